PYTHON ?= python3
BIN := .venv/bin
RUNTIME := .venv/.runtime
DEVELOPMENT := .venv/.development
# requirements.txt pins every version; pyproject.toml says which packages each target needs.
INSTALL := $(BIN)/python -m pip install --quiet --constraint requirements.txt --editable

.PHONY: install figures test test-oldest bench docs pins

install: $(RUNTIME)

figures: $(RUNTIME)
	$(BIN)/offgrid figures

test: $(DEVELOPMENT)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist worksteal

# Each dependency at the lowest version that pyproject.toml allows, in an environment of its own.
test-oldest:
	$(PYTHON) -m venv --clear .venv-oldest
	sed -n '/^dependencies/,/^test = /p' pyproject.toml | grep -o '"[^"]*>=[^"]*"' \
		| sed 's/"//g; s/\[.*\]//; s/>=/==/' > .venv-oldest/constraints.txt
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/constraints.txt --editable ".[dask,test]"
	.venv-oldest/bin/pytest -q -n 2 --dist worksteal

# make bench PARTS="solvers runner"
bench: $(DEVELOPMENT)
	$(BIN)/python -m benchmarks $(PARTS)

# The tables of options, and the README's pictures from the last `make figures`.
docs: $(RUNTIME)
	$(BIN)/python docs/write_options.py
	cp results/figures/fig3_rmse_vs_snr.png results/figures/beyond_*.png docs/figures/

# Needs uv.
pins:
	uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 --no-header --no-annotate -o requirements.txt

$(BIN)/python:
	$(PYTHON) -m venv .venv

$(RUNTIME): pyproject.toml requirements.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

$(DEVELOPMENT): pyproject.toml requirements.txt | $(BIN)/python
	$(INSTALL) ".[dask,test,bench]"
	touch $@ $(RUNTIME)
