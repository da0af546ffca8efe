PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --constraint constraints.txt
# Three processes of one thread each keep two cores busy, since the service's tests often wait.
PYTEST := POLYTOMO_THREADS=1 OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 \
	$(BIN)/pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder

.PHONY: setup demo test test-slow test-gpu lint benchmark clean

setup: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Polytomo needs Python 3.11 or later: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(PIP) --editable .
	touch $@

.venv/installed-%: .venv/installed
	$(PIP) --editable '.[$*]'
	touch $@

demo: .venv/installed
	$(BIN)/polytomo demo

# Choose tests with, for instance, make test ARGS='tests/unit/scan -x'.
test: .venv/installed-test
	$(PYTEST) -m 'not slow' $(ARGS)

test-slow: .venv/installed-test
	$(PYTEST) -m slow $(ARGS)

test-gpu: .venv/installed-test
	$(BIN)/python -m benchmarks.gpu $(ARGS)

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/installed-benchmarks
	$(BIN)/polytomo benchmark

clean:
	rm -rf .venv demo-output build dist
