PYTHON ?= python3
CORES ?= all
BIN := .venv/bin

.PHONY: run paper test test-cluster lint bench

run: .venv/installed  ## the Planck and Keck runs of config.yaml
	$(BIN)/snakemake --cores $(CORES)

paper: .venv/installed  ## every figure and number of the paper
	$(BIN)/snakemake --cores $(CORES) paper

test: .venv/installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

test-cluster: .venv/installed  ## needs root, and Debian's slurm-wlm, munge and iproute2
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[cluster]"
	tools/with_slurm.sh $(BIN)/python -m pytest tests/cluster/test_profiles.py

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/installed  ## all cases, or some: make bench CASES="sphere flat"
	$(BIN)/python -m benchmarks $(CASES)

.venv/installed: pyproject.toml setup.py constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "compconv needs Python 3.11 or later: make PYTHON=/path/to/python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[test,lint]"
	touch $@
