PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal

.PHONY: demo data test test-long test-studies lint docs notebooks

demo: $(VENV)/.installed
	$(BIN)/python -m bayes2sre demo

data: $(VENV)/.installed
	$(BIN)/python benchmarks/fetch_data.py

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not long and not study"

test-long: $(VENV)/.installed-dev
	$(PYTEST) -m long

test-studies: $(VENV)/.installed-dev
	$(PYTEST) -m study

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-docs
	rm -rf build/site
	$(BIN)/python docs/site/build.py build/site
	@echo "Open build/site/index.html in a browser."

notebooks: $(VENV)/.installed-dev
	$(BIN)/python -m pip install --quiet --editable '.[jax]'
	$(BIN)/python docs/site/run_notebooks.py notebooks/*.ipynb

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "bayes2sre needs Python 3.11 or later. Try: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	@echo "Installing into $(VENV); the first time takes a few minutes."
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	@touch $@ $(VENV)/.installed

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	@touch $@ $(VENV)/.installed
