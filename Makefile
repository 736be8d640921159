PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-quick check hooks bench schemas lock test-tools check-floors check-deployments

demo: $(VENV)/.runtime
	$(BIN)/rangefeed demo $(ARGS)

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 $(ARGS)

# The layers below the service, which need no broker, browser or daemon.
test-quick: $(VENV)/.dev
	$(BIN)/pytest -n 2 $(addprefix tests/,codecs geometry pipeline products config files simulator) $(ARGS)

hooks: $(VENV)/.dev
	$(BIN)/pre-commit install

check: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy tools/make_schemas.py examples/subscriber.py
	$(BIN)/lint-imports

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks $(ARGS)

schemas: $(VENV)/.runtime
	$(BIN)/python tools/make_schemas.py

# The newest versions that suit every Python from 3.11 on.
lock: $(VENV)/.dev
	$(BIN)/uv pip compile --quiet --upgrade pyproject.toml --extra nitf --universal \
		--python-version 3.11 --fork-strategy fewest --annotation-style line \
		--custom-compile-command 'make lock' --output-file requirements.lock

# Large or tied to a platform, so not in the dev extra. Without them, their tests skip.
test-tools: $(VENV)/.dev
	$(BIN)/pip install --quiet --requirement tests/deploy/requirements.txt
	cd examples && npm install --silent --no-package-lock
	cd tests/integrators && npm install --silent --no-package-lock

check-floors: $(VENV)/.dev
	BIN=$(BIN) .ci/check-floors

check-deployments: $(VENV)/.dev
	BIN=$(BIN) .ci/check-deployments $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit("rangefeed needs Python 3.11 or later; try make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.runtime
