PYTHON ?= python3
VENV ?= .venv
RUN = $(VENV)/bin/python
PYTEST = $(RUN) -m pytest -n 2
BENCHMARKS = jobs asian discrete futures futures_book sabr averages large_fits bridge first_call corners

.PHONY: demo test test-slow lint docs benchmark gpu-check
.PRECIOUS: $(VENV)/.extra-%

demo: $(VENV)/.extra-examples
	$(RUN) examples/fit_oil_volatility.py

test: $(VENV)/.extra-test
	$(PYTEST) --dist loadfile -m "not slow"

test-slow: $(VENV)/.extra-test
	$(PYTEST) --dist worksteal -m slow

lint: $(VENV)/.extra-lint
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(VENV)/bin/lint-imports --no-cache

docs: $(VENV)/.extra-docs
	$(RUN) -m mkdocs build --strict

benchmark: $(VENV)/.extra-benchmarks
	for name in $(BENCHMARKS); do $(RUN) -m benchmarks.$$name || exit; done

# An environment of its own, since JAX's CUDA plugin complains wherever it finds no GPU.
gpu-check:
	$(MAKE) VENV=$(VENV)-gpu $(VENV)-gpu/.extra-gpu-check
	$(VENV)-gpu/bin/python -m tools.gpu_check $(ONLY)

$(VENV)/.extra-%: pyproject.toml | $(RUN)
	$(RUN) -m pip install --quiet --editable ".[$*]"
	touch $@

$(RUN):
	$(PYTHON) -m venv $(VENV)
