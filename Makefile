PYTHON ?= python3
BIN := .venv/bin
# Tests wait for Slurm and for their own processes, so there are more of them at once than a small machine has cores.
WORKERS ?= 5

.PHONY: install demo quick test lint

install: .venv/installed

.venv/light: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --editable '.[mpich]'
	touch $@

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[mpich,dev]'
	touch $@ .venv/light

demo: .venv/light
	$(BIN)/fewsim run launch/demo/campaign.toml --dir runs/demo

quick: install
	$(BIN)/python -m pytest -q -rfE --quick --numprocesses auto --maxprocesses $(WORKERS) --dist worksteal

test: install
	$(BIN)/python -m pytest -m "not mpi" --numprocesses $(WORKERS) --dist loadgroup --durations 20
	$(BIN)/mpiexec -n 3 $(BIN)/python -m pytest -q --only-mpi -m mpi -p no:cacheprovider tests/simkernels

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
