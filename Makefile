# Each target sets up what it needs, given Python 3.11 or later and a C compiler.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := pyproject.toml setup.py $(wildcard fastiv_ext/*.pyx fastiv_ext/*.pxi fastiv_ext/*.h)

.PHONY: demo test test-slow test-long lint docs bench studies

demo: $(VENV)/core.installed
	$(BIN)/fastiv demo

test: $(VENV)/test.installed
	$(BIN)/pytest -q -n 2 -m "not slow"

test-slow: $(VENV)/test.installed
	$(BIN)/pytest -q -n 2 -m "slow and not long" --dist worksteal

test-long: $(VENV)/test.installed
	$(BIN)/pytest -q -n 2 -m long --dist worksteal

lint: $(VENV)/test.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(abspath $(BIN)):$$PATH" cython-lint fastiv_ext/*.pyx fastiv_ext/*.pxi
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/docs.installed
	PATH="$(abspath $(BIN)):$$PATH" NO_MKDOCS_2_WARNING=1 mkdocs build

bench: $(VENV)/bench.installed
	$(BIN)/python -m bench

studies: $(VENV)/bench.installed
	$(BIN)/python -m bench.studies

EXTRAS_test := [test,lint]
EXTRAS_docs := [docs]
EXTRAS_bench := [bench]

$(VENV)/%.installed: $(SOURCES)
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable ".$(EXTRAS_$*)"
	touch $@
