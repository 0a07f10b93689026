PYTHON ?= python3
BIN = .venv/bin
MINUTES ?= 30
SECONDS_EACH ?= 180

.PHONY: demo test lint bench soak fuzz

demo: .venv/.installed
	$(BIN)/opcua-bridge demo

test: .venv/.installed-test
	$(BIN)/pytest -q -n 3

lint: .venv/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32
	$(BIN)/lint-imports

bench: .venv/.installed-test
	npm install --prefix benchmarks --no-audit --no-fund --no-package-lock --loglevel=error
	$(BIN)/python -m benchmarks $(ONLY)

soak: .venv/.installed-test
	$(BIN)/python -m benchmarks.soak $(MINUTES)

fuzz: .venv/.installed-fuzz
	$(BIN)/python -m benchmarks.fuzz $(SECONDS_EACH)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed. Name one with: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q --disable-pip-version-check -e .
	@touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q --disable-pip-version-check -e '.[$*]'
	@touch $@ .venv/.installed
