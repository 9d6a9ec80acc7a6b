"""From an objective to estimates with standard errors. Every fit passes through `optimise.py`."""
