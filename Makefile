# Every target sets up what it needs in a virtual environment. It takes Python 3.11 or newer.
PYTHON ?= python3
VENV ?= .venv
PYTEST_ARGS ?=

export PATH := $(abspath $(VENV))/bin:$(PATH)
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
# An editable install compiles nothing, and where Python may not cache bytecode each start would.
COMPILE := $(BIN)/python -m compileall -q protos common agent fusion_center client
BUILD_INPUTS := pyproject.toml constraints.txt $(wildcard agent/paracal_agent/kernels/c/*)

.PHONY: help setup demo test lint protos check-protos check-wheel constraints clean

help:  ## List the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' Makefile | expand -t 15

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: $(BUILD_INPUTS) | $(BIN)/python
	$(INSTALL) -e .
	@$(COMPILE)
	@touch $@

$(VENV)/.installed-dev: $(BUILD_INPUTS) | $(BIN)/python
	$(INSTALL) -e '.[dev]'
	@$(COMPILE)
	@touch $(VENV)/.installed $@

setup: $(VENV)/.installed-dev  ## Install paracal and the development tools

demo: $(VENV)/.installed  ## Calibrate the paper's scenario with a center and three agents
	$(BIN)/paracal demo

test: setup  ## Run the tests
	$(BIN)/pytest -n 2 --dist loadgroup $(PYTEST_ARGS)

lint: setup check-protos  ## Check style, types, import rules and the protos
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint
	$(BIN)/buf format --diff --exit-code

protos: setup  ## Regenerate the Python code for the .proto files
	protos/generate.sh protos

check-protos: setup  ## Check that the generated code is current
	@set -e; fresh=$$(mktemp -d); trap 'rm -rf "$$fresh"' EXIT; \
	protos/generate.sh "$$fresh"; \
	diff -ru -x '*.proto' -x '__*' -x py.typed protos/paracal_api "$$fresh/paracal_api" \
	|| { echo "The generated code is stale: run 'make protos'." >&2; exit 1; }

check-wheel: setup  ## Test a built wheel outside the checkout, on the oldest dependencies allowed
	.ci/check-wheel

constraints:  ## Pin the newest versions of all dependencies in constraints.txt
	@set -e; fresh=$$(mktemp -d); trap 'rm -rf "$$fresh"' EXIT; \
	$(PYTHON) -m venv "$$fresh"; "$$fresh/bin/pip" install --quiet '.[dev]'; \
	{ echo "# The versions that CI and the image use. Renew with 'make constraints'."; \
	  "$$fresh/bin/pip" freeze --exclude paracal; } >constraints.txt

clean:  ## Remove the virtual environment and caches
	rm -rf $(VENV) build dist .*_cache .hypothesis
