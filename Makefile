PYTHON ?= python3
BIN := .venv/bin
BUILT_FROM := pyproject.toml CMakeLists.txt $(wildcard gpu/*) $(shell find streamer -name '*.h' -o -name '*.cpp')

.PHONY: demo test bench lint clean

demo: .venv/with-demo
	$(BIN)/streamer demo $(ARGS)

test: .venv/with-dev
	$(BIN)/pytest -n 2 $(ARGS)

bench: .venv/with-bench .venv/libmf
	$(BIN)/python -m tests.benchmarks $(ARGS)

lint: .venv/with-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

clean:
	rm -rf .venv build dist

$(BIN)/pip:
	$(PYTHON) -m venv .venv

# Installs the checkout with one extra, and again whenever the native code changes.
.venv/with-%: $(BUILT_FROM) | $(BIN)/pip
	@echo "Building the kernels and installing into .venv, which takes a minute or two."
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@

# Built plainly, LIBMF is scalar and single-threaded, which would be no fair peer.
LIBMF_FLAGS := -O3 -march=native -DUSEAVX -DUSEOMP -fopenmp
.venv/libmf: | .venv/with-bench
	CFLAGS='$(LIBMF_FLAGS)' CXXFLAGS='$(LIBMF_FLAGS)' LDFLAGS=-fopenmp $(BIN)/pip install --quiet \
		--force-reinstall --no-deps --no-cache-dir --no-binary libmf libmf==0.9.2
	@touch $@
