# Each target creates the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
# A requirement that pins JAX, such as "jax==0.10.*". By default pip takes the newest it can.
JAX ?= jax
# More requirements, without blanks in them.
PINS ?=
BIN := $(VENV)/bin

.PHONY: demo test lint docs device bench bench-gpu accuracy clean
.PRECIOUS: $(VENV)/.has-%

demo: $(VENV)/.has-examples
	$(BIN)/python examples/align_trajectory.py $(ARGS)

test: $(VENV)/.has-tests
	$(BIN)/python -m pytest -n auto --maxprocesses 8 --dist worksteal $(ARGS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-docs
	$(BIN)/python -m docs.build

device: $(VENV)/.has-device
	$(BIN)/python -m benchmarks.device $(ARGS)

bench: $(VENV)/.has-benchmarks
	$(BIN)/python -m benchmarks.core $(ARGS)

bench-%: $(VENV)/.has-benchmarks
	$(BIN)/python -m benchmarks.$* $(ARGS)

bench-gpu: $(VENV)/.has-benchmarks
	version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)') && \
	$(BIN)/python -m pip install --quiet jax-cuda13-plugin==$$version jax-cuda13-pjrt==$$version
	$(BIN)/python -m benchmarks.gpu $(ARGS)

accuracy: $(VENV)/.has-benchmarks
	$(BIN)/python -m benchmarks.accuracy

clean:
	rm -rf $(VENV) build dist site .cache .jax_cache

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]" "$(JAX)" $(PINS)
	touch $@
