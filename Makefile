PYTHON ?= python3
VENV ?= .venv
CUDA_VENV ?= .venv-cuda
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 8 --dist loadgroup

.PHONY: demo test test-all lint site smoke oldest cuda benchmark dist

demo: $(VENV)/.core
	$(BIN)/mrmm demo

test: $(VENV)/.dev
	$(PYTEST) -m "not slow" $(ARGS)

test-all: test
	$(PYTEST) -m slow $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The variable hides a notice of the theme's own: docs/contributing.md has its gist.
site: $(VENV)/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

smoke: $(VENV)/.dev
	$(PYTEST) -m smoke $(ARGS)

# A fit with the lowest version of each core dependency that pyproject.toml allows.
oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet --editable . \
	  $$(sed -n '/^dependencies/,/^]/s/^ *"\(.*\)>=\([0-9.]*\).*/\1~=\2.0/p' pyproject.toml)
	.venv-oldest/bin/python -m tests.core_alone

# Compiles for an H100. It needs no GPU, and only the compiler's part of CUDA, some 600 MB.
# For the newest JAX that has its CUDA packages, name a newer PYTHON and another CUDA_VENV.
cuda: $(CUDA_VENV)/.cuda
	$(CUDA_VENV)/bin/python -m benchmarks cuda $(ARGS)

$(CUDA_VENV)/.cuda: pyproject.toml
	$(PYTHON) -m venv $(CUDA_VENV)
	$(CUDA_VENV)/bin/python -m pip install --quiet --editable .
	version() { $(CUDA_VENV)/bin/python -c "import importlib.metadata as m; print(m.version('$$1'))"; }; \
	  $(CUDA_VENV)/bin/python -m pip install --quiet --no-deps 'nvidia-cuda-nvcc==13.*' 'nvidia-nvvm==13.*' \
	    "jax-cuda13-pjrt<=$$(version jax)" "jax-cuda13-plugin<=$$(version jax)" && \
	  $(CUDA_VENV)/bin/python -m pip install --quiet "jax==$$(version jax-cuda13-plugin)"
	touch $@

dist: $(VENV)/.dev
	rm -rf dist
	$(BIN)/python -m build
	$(BIN)/twine check --strict dist/*

benchmark: $(VENV)/.dev
	$(BIN)/python -m benchmarks yardstick

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
