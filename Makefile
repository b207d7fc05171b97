# Each target makes the virtual environment and installs what it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := pip install --quiet --disable-pip-version-check --no-compile
INSTALL := $(BIN)/$(PIP) --editable
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile
SOURCE := $(wildcard jaxnt/*.py jaxnt/*/ experiments/*.py experiments/*/)
TORCH_SOURCE := jaxnt/torch/
BENCHMARKS := benchmark $(addprefix benchmark_,models first_answers interfaces poly)
FLOOR := .venv-floor
# Packages are installed without bytecode. Unless it may be kept, each process that a test starts
# spends seconds on parsing JAX.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-more test-torch test-floor test-all lint lint-torch docs benchmark clean
.PRECIOUS: $(VENV)/has-%

demo: $(VENV)/has-jaxnt
	$(BIN)/jaxnt demo

test: $(VENV)/has-test
	$(PYTEST) $(TESTS)

test-more: $(VENV)/has-test $(VENV)/has-benchmarks $(VENV)/has-assembler
	$(PYTEST) -m "(thorough or compiled) and not (slow or optimised or torch)"
	$(PYTEST) -m optimised --optimise --dist load

test-torch: $(VENV)/has-test $(VENV)/has-torch
	$(PYTEST) -m "torch and not slow"

# These tests reach every import, a CVXPY layer and training, and need no `np.matvec`.
test-floor: $(FLOOR)/has-floor
	$(FLOOR)/bin/python -m pytest -m "" tests/project/test_floor.py tests/project/test_examples.py -k "test_floor or equinox"

# This includes PyTorch's tests if it is installed.
test-all: $(VENV)/has-test $(VENV)/has-benchmarks $(VENV)/has-assembler
	$(PYTEST) -m "" --optimise $(TESTS)

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python $(filter-out $(TORCH_SOURCE),$(SOURCE))

lint-torch: $(VENV)/has-lint $(VENV)/has-test $(VENV)/has-torch
	$(BIN)/pyright --pythonpath $(BIN)/python $(TORCH_SOURCE)

# Any warning, such as one for a broken link, is an error.
docs: $(VENV)/has-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs

benchmark: $(VENV)/has-benchmarks $(VENV)/has-torch
	for config in $(BENCHMARKS); do $(BIN)/python -m experiments.benchmark configs/$$config.toml --out docs/benchmark || exit; done
	$(BIN)/python -m experiments.benchmark_chart --out docs/figures

clean:
	rm -rf $(VENV) $(FLOOR) .cache build dist results *.egg-info

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxnt needs Python 3.11 or newer: set PYTHON")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-jaxnt: pyproject.toml | $(BIN)/pip
	$(INSTALL) .
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/pip
	$(INSTALL) ".[$*]"
	touch $@

$(FLOOR)/has-floor: pyproject.toml .ci/floor.py
	$(MAKE) VENV=$(FLOOR) $(FLOOR)/bin/pip
	$(FLOOR)/bin/python .ci/floor.py > $(FLOOR)/floor.txt
	$(FLOOR)/bin/$(PIP) --requirement $(FLOOR)/floor.txt --editable . hypothesis pytest
	touch $@
