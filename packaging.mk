.PHONY: demo test-wheel test-packaging test-oldest test-newest

$(BIN)/beam-sketches:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .

# 128KB cannot hold this stream's items, so the report shows real estimates beside the exact answers.
demo: $(BIN)/beam-sketches
	mkdir -p build/demo
	rm -f build/demo/events.csv
	$(BIN)/beam-sketches demo build/demo/events.csv
	$(BIN)/beam-sketches report build/demo/events.csv --memory 128KB --exact --html build/demo/report.html \
		--save build/demo/local.avro
	@echo "The same job as a Beam pipeline:"
	$(BIN)/beam-sketches report build/demo/events.csv --memory 128KB --runner FnApiRunner --save build/demo/beam.avro
	cmp build/demo/local.avro build/demo/beam.avro
	@echo "Both saved the same bytes. The report with charts: build/demo/report.html"

# Installs the wheel into a new environment from the package index, and runs the tutorial there.
test-wheel: setup
	$(BIN)/pytest -m slow -k wheel tests/packaging

# The same, and an install from a git URL. test-staging installs the sdist.
test-packaging: setup
	$(BIN)/pytest -m slow tests/packaging

# What a Python release could break: stored forms, pickles, private parts of libraries, and a job of each kind.
ON_ANY_PYTHON := tests/released tests/test_private_parts.py tests/model tests/jobs tests/test_sql.py \
	tests/formats/test_saved.py
# The oldest Beam and PyArrow differ from the latest in much more.
ON_OLDEST := $(ON_ANY_PYTHON) tests/ingest tests/cli/test_many.py tests/formats/test_sorting.py \
	tests/transforms/test_store.py tests/transforms/test_questions.py tests/streams/test_updates.py \
	tests/combining/test_combine_fn.py tests/store/test_erasing.py tests/store/test_asking.py

test-oldest: | $(UV)
	UV=$(UV) TESTS="$(ON_OLDEST)" scripts/test-on 3.10 --constraint scripts/oldest.txt

test-newest: | $(UV)
	UV=$(UV) TESTS="$(ON_ANY_PYTHON)" scripts/test-on 3.13
