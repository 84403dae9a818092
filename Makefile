PYTHON ?= python3
BIN := .venv/bin

# Packages are compiled on first use. With this set, every process would compile them again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test lint install dev

demo: install
	$(BIN)/streamer demo $(ARGS)

quick: lint
	$(BIN)/pytest --numprocesses=logical --maxprocesses=4 --dist=worksteal -m "not servers" \
		--ignore=tests/system $(ARGS)

test: .venv/.dev
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: .venv/.installed

dev: .venv/.dev

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[dev]'
	touch $@ .venv/.installed

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed. Name one with PYTHON=...")'
	$(PYTHON) -m venv .venv
