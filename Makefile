PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TOOLS := .tools
# The checks need five environments, and uv fills one in seconds where pip takes minutes.
UV := $(TOOLS)/uv/bin/uv
INSTALL := $(UV) pip install --quiet
# uv writes no bytecode, so Python must, or every process that a test starts would compile Beam anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: setup test test-long test-slow coverage lint docs bench

setup: $(VENV)/.installed

$(UV):
	$(PYTHON) -m venv $(TOOLS)/uv
	$(TOOLS)/uv/bin/pip install --quiet uv

$(VENV)/.installed: setup.py | $(UV)
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --python $(BIN)/python --editable ".[test,lint,docs]"
	touch $@

test: setup
	$(BIN)/pytest -n 2 --dist worksteal

test-long: setup
	$(BIN)/pytest -n 2 --dist worksteal -m "long and not slow"

test-slow: setup
	$(BIN)/pytest -n 2 --dist worksteal -m slow -rP --ignore tests/packaging

# The lines that the default and the long tests do not reach. It cannot see into compiled loops.
coverage: setup
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow and not portable" --cov --cov-report=term-missing:skip-covered

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python scripts/check_style.py beam_sketches pipelines scripts
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: setup
	$(BIN)/mkdocs build --strict

# BENCH="speed accuracy" runs only those.
bench: setup
	$(INSTALL) --python $(BIN)/python --editable ".[test,bench]"
	$(BIN)/python -m benchmarks $(BENCH)

include packaging.mk runners.mk
