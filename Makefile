PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt
# Numba's threads, once QuantEcon starts them, would raise torch's too, which then runs far slower.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 NUMBA_NUM_THREADS=1
PYTEST = $(ONE_THREAD) $(BIN)/pytest -q --numprocesses 2 --dist loadgroup
SOURCES := $(sort $(shell find app envs exact agents -type f -not -path '*/__pycache__/*'))

# pip compiles nothing, since most of torch is never imported. Python must then keep what it compiles.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs site animations test pytest quick test-learning test-long test-peers test-lowest test-newest lint format benchmarks install FORCE

demo: .venv/agents install
	$(BIN)/maintgym compare lot-sizing --train ppo

docs: .venv/docs install
	$(BIN)/python docs/tools/tables.py
	$(MAKE) site

site:
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/site

animations: install
	$(BIN)/python docs/tools/animations.py

test: .venv/dev install
	$(BIN)/ruff check .
	$(MAKE) --jobs 3 --output-sync=target lint site pytest

pytest:
	$(PYTEST)

quick: .venv/dev install
	$(BIN)/ruff check .
	$(PYTEST) -m 'not (slow or learning or long or peers)' -k 'not test_0_ or seeded_path or still_binds'

test-learning: .venv/dev install
	$(PYTEST) -m learning

test-long: .venv/dev install
	$(PYTEST) -m long

test-peers: .venv/peer-tests install
	$(PIP) --no-deps d3rlpy tianshou
	$(PYTEST) -m peers

# Every requirement at its lower bound. relife and Minari need newer ones, so their tests are skipped.
test-lowest: BIN := .venv-lowest/bin
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	grep -oE '[a-z0-9-]+>=[0-9.]+' pyproject.toml | grep -v setuptools | tr '>' '=' > .venv-lowest/pins
	rm -rf build/lib
	$(BIN)/python -m pip install --quiet --no-compile --constraint .venv-lowest/pins \
		".[agents,cluster,multiagent]" hypothesis pytest pytest-xdist
	$(PYTEST)

# The newest Python and libraries. A torch that comes with that Python is used, to spare its download.
NEWEST ?= python3.14
test-newest: BIN := .venv-newest/bin
test-newest:
	$(NEWEST) -m venv --clear --system-site-packages .venv-newest
	rm -rf build/lib
	$(BIN)/python -m pip install --quiet --no-compile --upgrade \
		".[agents,cluster,multiagent]" hypothesis pytest pytest-xdist
	$(PYTEST)

lint: .venv/dev install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p maintgym

format: .venv/dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

benchmarks: .venv/agents .venv/peers install
	$(BIN)/python benchmarks/run.py

install: .venv/installed

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/agents .venv/dev .venv/docs .venv/peers .venv/peer-tests: pyproject.toml constraints.txt | .venv/sources
	$(PIP) --editable ".[$(@F)]" --config-settings editable_mode=strict
	touch $@ .venv/installed

# A strict editable install links each file, so it is redone whenever the list of files changes.
.venv/sources: FORCE | $(BIN)/python
	@echo '$(SOURCES)' | cmp -s - $@ || echo '$(SOURCES)' > $@

.venv/installed: .venv/sources pyproject.toml
	$(PIP) --editable . --config-settings editable_mode=strict
	touch $@
