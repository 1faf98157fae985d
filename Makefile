# Each target makes the environment first, if it is missing or out of date.
PYTHON ?= $(if $(filter Windows_NT,$(OS)),python,python3)
SCRIPTS := $(if $(filter Windows_NT,$(OS)),Scripts,bin)
VENV ?= .venv
BIN := $(VENV)/$(SCRIPTS)
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
# In the order of their names, the bound's tests come early, and it compiles while the other process needs no bound.
PYTEST := $(BIN)/python -m pytest --numprocesses=2 --dist=loadfile --no-loadscope-reorder

.PHONY: density test test-slow lint paper benchmark gpu-check gpu-check-short gpu-report

density: $(VENV)/ready
	$(BIN)/python -m hasgpu.run +sweep=density $(ARGS)

test: $(VENV)/ready
	$(PYTEST) -m 'not slow' $(ARGS)

test-slow: $(VENV)/ready
	$(PYTEST) -m slow $(ARGS)

lint: $(VENV)/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

paper: $(VENV)/ready
	$(BIN)/python -m experiments.paper $(ARGS)

# mealpy asks for a NumPy older than ours. The optimisers that the benchmark takes from it do not need that.
benchmark: $(VENV)/ready
	$(INSTALL) --editable '.[peers,scip]'
	$(INSTALL) --no-deps mealpy==3.0.3
	$(BIN)/python -m experiments.benchmark $(ARGS)

# Recent CUDA builds of torch bring NVRTC and its bindings. Beside a CPU build, they are installed here.
gpu-check: $(VENV)/ready
	$(BIN)/python -c 'import cuda.bindings' 2>/dev/null || $(INSTALL) --editable '.[nvrtc]'
	$(BIN)/python -m experiments.gpu_check $(ARGS)

gpu-check-short: $(VENV)/ready
	$(BIN)/python -m experiments.gpu_check short=true

gpu-report: $(VENV)/ready
	$(BIN)/python -m experiments.gpu_report $(ARGS)

$(VENV)/ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) "$$(grep '^torch==' constraints.txt)"
	$(INSTALL) --editable '.[dev]'
	touch $@
