PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow examples test-all lint docs bench

demo: .venv/.installed
	$(BIN)/python experiments/demo.py

test: .venv/.installed-dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow and not example"

examples: .venv/.installed-dev
	$(BIN)/pytest -q -n 2 -m example tests/examples

# Tests compile with fewer optimisations, to save time. The slow ones repay them, but for those
# that do little else than compile. Those that pin numbers have exactly a user's XLA flags.
COMPILING := tests/properties tests/numerics/test_derivatives.py tests/test_own_classes.py \
	tests/inference/test_posterior.py tests/inference/test_clocks.py tests/spatial
PINNING := test_pinned or test_likelihood or test_excitation or adjoint
OPTIMISED := JAX_DISABLE_MOST_OPTIMIZATIONS=0 $(BIN)/pytest -q -n 2 -m "slow and not example" \
	$(addprefix --ignore ,$(COMPILING))
test-slow: .venv/.installed-dev
	$(OPTIMISED) -k "not ($(PINNING))"
	XLA_FLAGS= $(OPTIMISED) -k "$(PINNING)"
	$(BIN)/pytest -q -n 2 --dist loadgroup -m slow $(COMPILING)

test-all: test test-slow examples

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.installed-dev
	$(BIN)/mkdocs build --strict

bench: .venv/.installed .venv-peers/.installed
	$(BIN)/python experiments/bench/run.py --peers .venv-peers/bin/python $(BENCH)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[dev]"
	touch $@ .venv/.installed

.venv-peers/.installed:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install -q numpy
	for peer in "tick numpydoc six" intensify hawkes-rs hawkesbook "Hawkes Cython setuptools"; do \
		.venv-peers/bin/pip install -q $$peer || echo "Could not install $$peer"; \
	done
	touch $@
