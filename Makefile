PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test quick thorough browser coverage lowest lint types

demo: $(VENV)/.installed
	$(BIN)/queuewright optimize studies/examples/bursty-link.toml --out runs/bursty-link

test: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist worksteal --durations=15

quick: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 -m "not slow and not thorough"

thorough: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 -m thorough

# Needs Chromium on the path, or its program in $CHROMIUM.
browser: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet playwright
	$(BIN)/pytest -q tests/browser/test_explorer.py

coverage: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --cov --cov-report=term --cov-report=html:build/coverage

# Every dependency at the floor that pyproject.toml states, in an environment of its own.
lowest:
	$(PYTHON) -m venv --clear build/lowest
	grep -oE '[a-z0-9]+(\[[a-z]+\])?>=[0-9.]+' pyproject.toml | grep -v setuptools | sed 's/>=/==/' > build/lowest/floors.txt
	build/lowest/bin/python -m pip install --quiet --requirement build/lowest/floors.txt --editable ".[dev]"
	NUMBA_CACHE_DIR=$(CURDIR)/build/lowest/kernels build/lowest/bin/pytest -q -n 2

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

types: $(VENV)/.dev
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml models/version.py | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml models/version.py | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed
