PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-quick lint constraints

demo: .venv/.product
	$(BIN)/tieline demo

test: .venv/.development
	$(BIN)/pytest -n 4 --dist worksteal

# Needs no system tool, no ../shared and no network. Mark a test `slow` if it takes seconds.
test-quick: .venv/.development
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow" --durations 5

lint: .venv/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Pins today's versions of everything, for every Python from 3.11 and every platform.
constraints: .venv/.development
	$(BIN)/uv pip compile pyproject.toml --extra dev --universal --python-version 3.11 \
		--no-header --no-annotate --quiet -o constraints.txt

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet -c constraints.txt -e .
	touch $@

.venv/.development: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet -c constraints.txt -e '.[dev]'
	touch $@ .venv/.product
