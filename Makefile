PYTHON ?= python3
VENV ?= .venv
TORCH ?= torch==2.13.0
BIN := $(VENV)/bin

.PHONY: demo test test-versions test-oldest test-newest lint docs paper benchmarks

demo: $(VENV)/.package
	$(BIN)/diffinv demo --plot out/demo.png

test: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile

# Each takes a fresh environment with PyPI's PyTorch, which on Linux is the CUDA build.
test-versions: test-oldest test-newest

test-oldest: PINS = $(shell grep -oE '"[a-z-]+>=[0-9.]+"' pyproject.toml | grep -v setuptools | tr '">' ' =')
test-oldest test-newest: test-%:
	$(PYTHON) -m venv --clear $(VENV)-$*
	printf '%s\n' $(PINS) > $(VENV)-$*/pins.txt
	$(VENV)-$*/bin/pip install --quiet --constraint $(VENV)-$*/pins.txt --editable '.[dev,cuda]'
	$(VENV)-$*/bin/pytest -q -n 2 --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/python -m examples
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --quiet

paper: $(VENV)/.package
	$(BIN)/python -m experiments.paper

benchmarks: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks

$(VENV)/.package: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet '$(TORCH)' --editable .
	touch $@

$(VENV)/.dev $(VENV)/.benchmarks: $(VENV)/.%: $(VENV)/.package
	$(BIN)/pip install --quiet '$(TORCH)' --editable '.[$*]'
	touch $@
