PYTHON ?= python3
BIN = .venv/bin
MINUTES ?= 30
SECONDS_EACH ?= 180

# Debian puts mosquitto, nats-server and ser2net here.
export PATH := $(PATH):/usr/sbin

# Each is a program or a file, and the Debian package that has it.
NODE = node:nodejs npm:npm
BROKER = mosquitto:mosquitto mosquitto_sub:mosquitto-clients
OTHER_PEERS = chromium:chromium mbpoll:mbpoll ser2net:ser2net systemd-analyze:systemd
LIBMODBUS = cc:gcc /usr/include/stdio.h:libc6-dev /usr/include/modbus/modbus.h:libmodbus-dev

PAGE_TOOLS = .ci/page/node_modules/.bin
PRETTIER = $(PAGE_TOOLS)/prettier --print-width 100 --log-level warn opcua_bridge/web/static

.PHONY: demo test peers cover lint format bench soak fuzz

demo: .venv/.installed
	$(BIN)/opcua-bridge demo

# Many tests start the command, which would otherwise be compiled each time.
# Tests wait for about half of their time, so it takes five workers to keep two cores busy.
test: .venv/.installed-test
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -q -n 5 --dist worksteal $(ONLY)

peers: tests/interop/node_modules/.installed
	.ci/install-programs $(BROKER) $(OTHER_PEERS) $(LIBMODBUS)

cover: .venv/.installed-test .venv/.installed-cover
	$(BIN)/coverage erase
	$(BIN)/coverage run -m pytest -q -n 3
	$(BIN)/coverage combine --quiet
	$(BIN)/coverage report
	$(BIN)/coverage html

lint: .venv/.installed-lint .ci/page/node_modules/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32
	$(BIN)/lint-imports
	$(PAGE_TOOLS)/tsc --checkJs --project .ci/page
	$(PRETTIER) --check

format: .venv/.installed-lint .ci/page/node_modules/.installed
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .
	$(PRETTIER) --write

bench: .venv/.installed-test benchmarks/node_modules/.installed tests/interop/node_modules/.installed
	.ci/install-programs $(BROKER) chromium:chromium nats-server:nats-server
	$(BIN)/python -m benchmarks $(ONLY)

soak: .venv/.installed-test tests/interop/node_modules/.installed
	.ci/install-programs $(BROKER)
	$(BIN)/python -m benchmarks.soak $(MINUTES)

fuzz: .venv/.installed-fuzz
	$(BIN)/python -m benchmarks.fuzz $(SECONDS_EACH)

%/node_modules/.installed: %/package.json
	.ci/install-programs $(NODE)
	@node -e 'if (parseInt(process.versions.node) < 20) { console.error("Node.js 20 or later is needed, and this is " + process.version); process.exit(1) }'
	npm install --prefix $* --no-audit --no-fund --no-package-lock --loglevel=error
	@touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed. Name one with: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q --disable-pip-version-check -e .
	@touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q --disable-pip-version-check -e '.[$*]'
	@touch $@ .venv/.installed
