PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --constraint constraints.txt --editable
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: run demo test test-slow test-statistical lint bench docs dashboard

run: .venv/.run
	$(BIN)/photonlock serve $(ARGS)

demo: .venv/.run
	$(BIN)/photonlock demo $(ARGS)

# The tests start hundreds of processes, which would each compile the source if they may not save it.
test: TIER := not slow and not statistical
test-slow: TIER := slow and not statistical
test-statistical: TIER := statistical
test test-slow test-statistical: .venv/.test
	$(BIN)/python -m compileall -q core hardware service
	$(PYTEST) -m "$(TIER)" $(ARGS)

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright
	$(BIN)/lint-imports

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(ARGS)

docs: .venv/.run
	$(BIN)/python -m docs.write_settings

dashboard: .venv/.test
	$(BIN)/python deploy/grafana/write_dashboard.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[all,test,$*]"
	touch $@ .venv/.run .venv/.test
