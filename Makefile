VENV := .venv
PYTHON := $(VENV)/bin/python
# The tests run one process to a core, so threads inside each would only compete.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 RAYON_NUM_THREADS=1

.PHONY: demo test lint

demo: $(VENV)/.installed
	$(PYTHON) examples/bakery.py

test: $(VENV)/.installed-dev
	$(ONE_THREAD) $(PYTHON) -m pytest -q -n auto

lint: $(VENV)/.installed-dev
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	$(PYTHON) -m mypy

$(PYTHON):
	python3 -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(PYTHON)
	$(PYTHON) -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(PYTHON)
	$(PYTHON) -m pip install --quiet --editable ".[$*]"
	touch $@

.PRECIOUS: $(VENV)/.installed-%
