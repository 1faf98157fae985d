# Each target makes the environment first, if it is missing or out of date.
PYTHON ?= $(if $(filter Windows_NT,$(OS)),python,python3)
SCRIPTS := $(if $(filter Windows_NT,$(OS)),Scripts,bin)
VENV ?= .venv
GPU_VENV ?= .venv-gpu
BIN := $(VENV)/$(SCRIPTS)
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: density test lint paper benchmark gpu-check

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

# Triton comes with torch's CUDA build, which is several GB, so this has an environment of its own.
gpu-check: $(GPU_VENV)/ready
	$(GPU_VENV)/$(SCRIPTS)/python -m experiments.gpu_check $(ARGS)

$(GPU_VENV)/ready: pyproject.toml
	$(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/$(SCRIPTS)/python -m pip install --quiet torch==2.14.1 --editable .
	touch $@

$(VENV)/ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) "$$(grep '^torch==' constraints.txt)"
	$(INSTALL) --editable '.[dev]'
	touch $@
