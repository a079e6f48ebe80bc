PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint types

demo: $(VENV)/.installed
	$(BIN)/queuewright optimize studies/examples/fair-delay.toml --out runs/fair-delay

test: $(VENV)/.dev
	$(BIN)/pytest -q -n 2

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy cannot follow setuptools' package-dir mapping, so it reads the packages through links.
types: $(VENV)/.dev
	mkdir -p build/types/queuewright
	for p in models optimize studies; do ln -sfn ../../../$$p build/types/queuewright/$$p; done
	MYPYPATH=build/types $(BIN)/mypy -p queuewright

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed
