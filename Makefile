PYTHON ?= python3
VENV ?= .venv
RUN = $(VENV)/bin/python
QUICK = -n 2 --dist loadfile -m "not slow"
BENCHMARKS = jobs asian discrete baskets futures futures_book morning_run sabr averages large_fits bridge first_call corners exactness thresholds every_function

.PHONY: demo test test-lowest test-slow test-exhaustive lint docs benchmark gpu-check
.PRECIOUS: $(VENV)/.extra-%

demo: $(VENV)/.extra-examples
	$(RUN) examples/fit_oil_volatility.py

test: $(VENV)/.extra-test
	$(RUN) -m pytest $(QUICK)

# An environment of its own, with the lowest versions that are supported.
test-lowest:
	$(MAKE) VENV=$(VENV)-lowest $(VENV)-lowest/.extra-lowest
	$(VENV)-lowest/bin/python -m pytest $(QUICK)

test-slow: $(VENV)/.extra-test
	$(RUN) -m pytest -n 2 --dist worksteal -m "slow and not exhaustive"

test-exhaustive: $(VENV)/.extra-test
	$(RUN) -m pytest -n 2 --dist worksteal -m exhaustive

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
