PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint install

demo: .venv/$(if $(filter --gui,$(ARGS)),gui,core).installed
	$(BIN)/nlbpm demo $(ARGS)

test: lint
	$(BIN)/pytest $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: .venv/dev.installed

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/core.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/gui.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[gui]"
	touch $@ .venv/core.installed

.venv/dev.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/core.installed .venv/gui.installed
