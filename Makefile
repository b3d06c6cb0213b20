PYTHON ?= python3
VENV ?= .venv
# A file's tests share compiled programs, so each file stays in one process.
PYTEST = $(VENV)/bin/pytest --numprocesses auto --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-all lint docs notebooks benchmark

demo: $(VENV)/.package
	$(VENV)/bin/jaxmoments demo --overwrite

test: $(VENV)/.test
	$(PYTEST) -m "not slow"

test-all: $(VENV)/.test
	$(PYTEST)

lint: $(VENV)/.lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

docs: $(VENV)/.docs
	$(VENV)/bin/sphinx-build --quiet --fail-on-warning --conf-dir docs . build/site

notebooks: $(VENV)/.docs
	$(VENV)/bin/python tools/run_notebooks.py notebooks/*.ipynb

benchmark: $(VENV)/.benchmark
	$(VENV)/bin/python benchmarks/pixels.py
	JAXMOMENTS_EXECUTOR=xla $(VENV)/bin/python benchmarks/pixels.py W1c W2 --rounds 3
	$(VENV)/bin/python benchmarks/startup.py
	$(VENV)/bin/python benchmarks/models.py
	$(VENV)/bin/python benchmarks/bands.py
	$(VENV)/bin/python benchmarks/gradients.py
	$(VENV)/bin/python benchmarks/memory.py
	$(VENV)/bin/python benchmarks/files.py
	$(VENV)/bin/python benchmarks/orders.py
	$(VENV)/bin/python benchmarks/convergence.py
	$(VENV)/bin/python benchmarks/calibration.py
	$(VENV)/bin/python benchmarks/shared.py pulls
	$(VENV)/bin/python benchmarks/shared.py smoothed --pixels 12288
	$(VENV)/bin/python benchmarks/shared.py speed
	$(VENV)/bin/python benchmarks/posteriors.py
	$(VENV)/bin/python benchmarks/likelihood.py
	$(VENV)/bin/python benchmarks/files.py --sample 64
	$(VENV)/bin/python benchmarks/analysis.py
	$(VENV)/bin/python benchmarks/bmodes.py
	$(VENV)/bin/python benchmarks/masked.py
	$(VENV)/bin/python benchmarks/masked.py --filtered --r 0
	$(VENV)/bin/python benchmarks/whole_sky.py --first 100 --skies 120
	$(VENV)/bin/python benchmarks/compare_routes.py
	$(VENV)/bin/python benchmarks/bk15.py
	$(VENV)/bin/python benchmarks/tables.py
	$(VENV)/bin/python benchmarks/photometry.py

$(VENV)/.package: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs $(VENV)/.benchmark: $(VENV)/.%: $(VENV)/.package
	$(VENV)/bin/python -m pip install --quiet --editable '.[$*]'
	touch $@
