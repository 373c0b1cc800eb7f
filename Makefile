VENV := .venv
PYTHON := $(VENV)/bin/python
# The tests run one process to a core, so threads inside each would only compete.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 RAYON_NUM_THREADS=1
# Workers take tests one at a time, in the order of tests/conftest.py, so they finish together.
PYTEST := pytest -q -n auto --maxschedchunk 1
# Each lower bound of the package's dependencies, as a pin.
OLDEST = $(shell sed -n '/^dependencies/,/^]/s/.*"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml)

.PHONY: demo test lint test-oldest notebooks benchmarks

demo: $(VENV)/.installed
	$(PYTHON) examples/bakery.py

test: $(VENV)/.installed-dev
	$(ONE_THREAD) $(PYTHON) -m $(PYTEST)

lint: $(VENV)/.installed-dev
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	$(PYTHON) -m mypy

test-oldest:
	python3 -m venv $(VENV)-oldest
	$(VENV)-oldest/bin/python -m pip install --quiet --editable ".[dev]" $(OLDEST)
	$(ONE_THREAD) $(VENV)-oldest/bin/python -m $(PYTEST) -m "not packaging"

notebooks: $(VENV)/.installed-notebooks
	$(ONE_THREAD) $(PYTHON) notebooks/run.py

benchmarks: $(VENV)/.installed-bench
	$(PYTHON) -m benchmarks all

$(PYTHON):
	python3 -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(PYTHON)
	$(PYTHON) -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(PYTHON)
	$(PYTHON) -m pip install --quiet --editable ".[$*]"
	touch $@

.PRECIOUS: $(VENV)/.installed-%
