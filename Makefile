PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test install lint format stubs bench

demo: install
	$(BIN)/python examples/demo.py out

test: install
	$(BIN)/pytest

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

lint: install
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint
	$(BIN)/buf format --diff --exit-code
	$(BIN)/python scripts/stubs.py --check

format: install
	$(BIN)/ruff format
	$(BIN)/ruff check --fix
	$(BIN)/buf format --write

stubs: install
	$(BIN)/python scripts/stubs.py

bench: install
	$(BIN)/python -m benchmarks $(TABLES)
