PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: setup test test-long test-slow lint docs bench

setup: $(VENV)/.installed

$(VENV)/.installed: setup.py
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[test,lint,docs]"
	touch $@

test: setup
	$(BIN)/pytest -n 2

test-long: setup
	$(BIN)/pytest -n 2 -m "long and not slow"

test-slow: setup
	$(BIN)/pytest -n 2 -m slow -rP --ignore tests/packaging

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
	$(BIN)/pip install --quiet --editable ".[test,bench]"
	$(BIN)/python -m benchmarks $(BENCH)

include packaging.mk runners.mk
