PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test lint bench constraints

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Overlane needs Python 3.11 or newer: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[dev]'
	touch $@

demo: install
	$(BIN)/overlane demo $(ARGS)

# More workers than cores, because tests of live agents mostly wait.
test: install
	$(BIN)/pytest -q -n 4 --dist worksteal $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

# make bench ONLY="agent placement" DATA=folder-of-public-data
bench: install
	BENCH_DATA="$(DATA)" $(BIN)/python -m tests.benchmarks $(ONLY)

constraints:
	$(BIN)/pip list --format freeze --exclude overlane --exclude pip --exclude setuptools >constraints.txt
