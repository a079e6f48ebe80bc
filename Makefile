PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test quick coverage lint types

demo: $(VENV)/.installed
	$(BIN)/queuewright optimize studies/examples/fair-delay.toml --out runs/fair-delay

test: $(VENV)/.dev
	$(BIN)/pytest -q -n 2

quick: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 -m "not slow"

coverage: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --cov --cov-report=term --cov-report=html:build/coverage

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

types: $(VENV)/.dev
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed
