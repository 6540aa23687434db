# Each target installs what it needs into $(VENV). PYTHON must be 3.11 or newer.
PYTHON ?= python3
VENV ?= .venv
SLOW ?= slow or compiles
BIN := $(VENV)/bin

.PHONY: run test test-slow test-stack lint docs notebooks bench
.PRECIOUS: $(VENV)/has-%

run: $(VENV)/has-package
	$(BIN)/mberglg reproduce

test: $(VENV)/has-test
	$(BIN)/python -m pytest -n 2 --dist loadfile

test-slow: $(VENV)/has-test $(VENV)/has-notebooks
	$(BIN)/python -m pytest -n 2 --dist worksteal -m '$(SLOW)'

test-stack: $(VENV)/has-test
	$(BIN)/python -m pytest -m 'stack and not slow'

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

notebooks: $(VENV)/has-notebooks
	$(BIN)/python notebooks/execute.py

bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks

$(VENV)/has-package: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(None if sys.version_info >= (3, 11) else "Python 3.11 or newer is needed. Name one: make PYTHON=python3.12")'
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e .
	@touch $@

$(VENV)/has-%: $(VENV)/has-package
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e '.[$*]'
	@touch $@
