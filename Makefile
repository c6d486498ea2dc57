PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile --durations 10
# These tests spend their time compiling, which is twice as quick without optimisation.
QUICKLY := JAX_DISABLE_MOST_OPTIMIZATIONS=1 JAX_TRACEBACK_IN_LOCATIONS_LIMIT=0 $(PYTEST)
SLOW ?= slow
CUDA ?= /usr/local/cuda
CUDA_VENV ?= .venv-cuda

.PHONY: demo docs gallery check test test-slow lint benchmarks coverage check-gpu check-install check-lowest check-newest

demo: .venv/installed
	$(BIN)/jaxcov fit example:wagepan --model ar --bootstrap 1000

# A broken link is a warning, and any warning fails the build.
docs: .venv/installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --keep-going --fresh-env docs site

gallery: .venv/installed
	$(BIN)/python docs/gallery.py $(DATA)

# An answer in two minutes: ruff, the promises, and the way from a file to a fit.
check: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(QUICKLY) -m "not slow" tests/test_shape.py tests/promises tests/api tests/moments tests/solve \
		tests/inference/test_fit.py tests/cli/test_fit.py tests/data/test_reading.py

test: .venv/installed-dev
	$(QUICKLY) -m "not slow and not thorough"

test-slow: .venv/installed-dev
	$(QUICKLY) -m "thorough and not slow"
	$(PYTEST) -m "$(SLOW)"

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: .venv/installed-dev
	$(BIN)/python -m pip install --quiet --editable ".[benchmarks]"
	$(BIN)/python benchmarks/run.py --write

coverage: .venv/installed
	$(BIN)/python benchmarks/intervals.py --write --data $(DATA)

# Compiles the kernels for a GPU, with none present. CARD is XLA's description of one, in a file.
check-gpu: $(CUDA_VENV)/installed
	$(if $(CARD),,$(error Name the card's file, as in: make check-gpu CARD=h100.txtpb))
	JAXCOV_CARD=$(CARD) JAX_PLATFORMS=cpu XLA_FLAGS=--xla_gpu_cuda_data_dir=$(CUDA) \
		PYTHONPATH=src $(CUDA_VENV)/bin/pytest -v -s tests/runtime/test_cuda.py

# A wheel, and an install from git, must each run the demo and the tutorial from another folder.
check-install: .venv/installed-dev
	bash .ci/check-install $(CURDIR)/$(BIN)/python

# A short check on the lowest versions that pyproject.toml allows, or on the newest there are.
check-lowest check-newest: check-%: .venv/installed-dev
	bash .ci/check-versions $(BIN)/uv $*

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch .venv/installed $@

$(CUDA_VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(CUDA_VENV)
	$(CUDA_VENV)/bin/python -m pip install --quiet --editable ".[bayes]" "jax[cuda13-local]" hypothesis pytest
	touch $@
