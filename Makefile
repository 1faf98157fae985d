# Each target makes the environment first, if it is missing or out of date.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: density test lint paper benchmark

density: $(VENV)/ready
	$(BIN)/python -m hasgpu.run +sweep=density $(ARGS)

test: $(VENV)/ready
	$(BIN)/python -m pytest --numprocesses=2 --dist=loadfile $(ARGS)

lint: $(VENV)/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

paper: $(VENV)/ready
	$(BIN)/python -m experiments.paper $(ARGS)

benchmark: $(VENV)/ready
	$(INSTALL) --editable '.[peers]'
	$(BIN)/python -m experiments.benchmark $(ARGS)

$(VENV)/ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) "$$(grep '^torch==' constraints.txt)"
	$(INSTALL) --editable '.[dev]'
	touch $@
