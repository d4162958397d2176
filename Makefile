# Every target sets up what it needs, in a virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CYTHON := $(shell find src/blockcd -name '*.pxd' -o -name '*.pyx')
SOURCES := pyproject.toml setup.py $(wildcard csrc/*) $(CYTHON)

.PHONY: example test docs sanitize lint clean

example: $(VENV)/built
	$(BIN)/python examples/lasso_path.py

test: $(VENV)/built $(VENV)/tools
	$(BIN)/python -m pytest -q -n 2

docs: $(VENV)/built $(VENV)/sphinx
	$(BIN)/python tools/build_docs.py

# The suite on a separate build with bounds checks, ASan and UBSan. Needs GCC on Linux. TESTS narrows it.
sanitize: $(VENV)/built $(VENV)/tools $(VENV)/builders
	BLOCKCD_CHECKED=1 $(BIN)/python setup.py -q build --build-base build/sanitize --build-lib build/sanitize/lib
	PYTHONPATH=$(CURDIR)/build/sanitize/lib PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 \
	LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so)" \
	$(BIN)/python -m pytest -q --capture=sys -W error::pytest.PytestUnraisableExceptionWarning $(TESTS)

# cython-lint looks for pycodestyle on the path.
lint: $(VENV)/built $(VENV)/tools
	$(BIN)/ruff check .
	PATH="$(abspath $(BIN)):$$PATH" cython-lint $(CYTHON)
	$(BIN)/mypy
	$(BIN)/lint-imports

clean:
	rm -rf $(VENV) build src/*.egg-info src/blockcd/*/*.so src/blockcd/*/*/*.so

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q "pip>=25.1"

$(VENV)/built: $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/tools: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --group test --group lint
	touch $@

$(VENV)/sphinx: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --group docs
	touch $@

$(VENV)/builders: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --upgrade setuptools Cython
	touch $@
