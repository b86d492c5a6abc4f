PYTHON ?= python3
BIN := .venv/bin
OLDEST ?= .venv-oldest
COMPOSE := docker compose -f docker/compose$(if $(filter-out 0,$(LOCKED)),.locked).yaml
PYTHON_IMAGE ?= $(shell sed -n 's/^ARG PYTHON_IMAGE=//p' docker/Dockerfile)
PLAN_TESTS := tests/planner tests/replay
MONITORING_TESTS := tests/monitoring tests/web
APART := tests/containers tests/packets tests/cluster/trust tests/servers tests/solvers tests/simulation \
	$(PLAN_TESTS) $(MONITORING_TESTS)

.PHONY: install demo image up down compose test test-solvers test-plan test-simulation test-monitoring test-trust test-servers test-packets test-oldest test-containers lint bench constraints

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Overlane needs Python 3.11 or newer: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[dev]'
	$(BIN)/python -m compileall -q agent protocol
	touch $@

demo: install
	$(BIN)/overlane demo $(ARGS)

image:
	$(COMPOSE) build

# `make up LOCKED=1` locks the overlay, until `make down`.
up: image
	$(COMPOSE) up --detach $(ARGS)
	@echo "Overlane    http://$$($(COMPOSE) port lisbon 7601)"
	@echo "  its token $$($(COMPOSE) exec -T lisbon cat /secrets/token)"
	@echo "Prometheus  http://$$($(COMPOSE) port prometheus 9090)"
	@if at=$$($(COMPOSE) port grafana 3000 2>/dev/null); then echo "Grafana     http://$$at"; fi

# Forgets the testbed's secrets, data and cut links too. The locked file names every volume.
down:
	docker compose -f docker/compose.locked.yaml down --volumes --remove-orphans
	rm -f docker/world/links.csv

# docker/compose*.yaml and docker/world are generated.
compose: install
	$(BIN)/python -m overlane.testbed.compose

# More workers than cores, because tests of live agents mostly wait.
test: install
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 4 --dist worksteal $(APART:%=--ignore %) $(ARGS)

# These four are apart, as they keep both cores busy, which slows the tests that wait on agents.
test-solvers: install
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal tests/solvers $(ARGS)

test-plan: install
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 3 --dist worksteal $(PLAN_TESTS) $(ARGS)

test-simulation: install
	$(BIN)/pytest -q -n 2 --dist worksteal tests/simulation $(ARGS)

test-monitoring: install
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 3 --dist worksteal $(MONITORING_TESTS) $(ARGS)

# Apart, as each of these waits out a lock.
test-trust: install
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 4 --dist worksteal tests/cluster/trust $(ARGS)

# Rooms, rollouts and the recipes, which wait for real servers to start and settle.
test-servers: install
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 4 --dist worksteal tests/servers $(ARGS)

# One at a time: they measure delays, and the network and the agents need the cores.
test-packets: install
	$(BIN)/pytest -q tests/packets $(ARGS)

# Each direct dependency at its lower bound. Some have wheels only for the oldest Python, 3.11.
$(OLDEST)/installed: pyproject.toml .ci/lower_bounds.py
	$(PYTHON) -m venv --clear $(OLDEST)
	$(PYTHON) .ci/lower_bounds.py >$(OLDEST)/bounds.txt
	$(OLDEST)/bin/pip install --quiet --disable-pip-version-check --no-compile --only-binary :all: \
		-r $(OLDEST)/bounds.txt $(shell grep -E '^(pytest|hypothesis|jsonschema=)' constraints.txt)
	$(OLDEST)/bin/pip install --quiet --disable-pip-version-check --no-deps --no-build-isolation -e .
	touch $@

# The tests that lean on the dependencies. Most of the others wait on agents' timers.
OLDEST_TESTS := tests/policy tests/replay/test_run.py tests/solvers tests/files tests/model tests/api tests/test_config.py \
	tests/test_client.py tests/cluster/test_agent.py tests/cluster/test_security.py \
	tests/formats/test_wire.py tests/formats/test_locked.py \
	tests/protocol/test_bad_input.py tests/protocol/test_calls.py \
	tests/protocol/test_envelope.py tests/hosting/test_engine_api.py tests/hosting/test_process.py \
	tests/hosting/test_load_monitor.py tests/monitoring/test_prometheus.py \
	-k 'not test_a_report_shows_text_as_text'  # it needs a browser

test-oldest: $(OLDEST)/installed
	OPENBLAS_NUM_THREADS=1 $(OLDEST)/bin/pytest -q -n 4 --dist worksteal $(OLDEST_TESTS) $(ARGS)

test-containers: install
	docker image inspect $(PYTHON_IMAGE) >/dev/null 2>&1 || docker pull $(PYTHON_IMAGE)
	PYTHON_IMAGE=$(PYTHON_IMAGE) $(BIN)/pytest -q -s tests/containers $(ARGS)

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
