PYTHON ?= python3
BIN := .venv/bin
# Three keep two cores busy, since many tests wait for other processes.
WORKERS := -n 3 --dist worksteal

# On a lab PC this may name a real rig, and no target here may move a real coil.
unexport RTCTL_RIG
# Containers set this. Each of the tests' hundreds of commands would then compile rtctl's source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-long lint hil comedi paper bench docs

demo: .venv/installed
	@log=runs/demo_$$(date +%Y-%m-%d_%H%M%S).h5; \
	$(BIN)/rtctl run configs/chirp_chosm.yaml -o $$log && $(BIN)/rtctl replay $$log && $(BIN)/rtctl plot $$log

test: lint
	$(BIN)/pytest $(WORKERS) -m 'not long'

test-long: .venv/installed-dev
	$(BIN)/pytest $(WORKERS) -m long

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

hil: .venv/installed-dev
	$(BIN)/pytest hil --wall-clock

comedi: .venv/installed-dev
	$(BIN)/python -m hil.guest

paper: .venv/installed
	$(BIN)/python -m experiments runs/paper

bench: .venv/installed-dev
	$(BIN)/python -m benchmarks

docs: .venv/installed
	$(BIN)/python -m docs.generate_commands

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "rtctl needs Python 3.11 or later: try make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	@touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[dev]'
	@touch $@ .venv/installed
