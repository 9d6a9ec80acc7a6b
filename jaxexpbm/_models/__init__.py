"""A user's own model, read and run: its parameters, bounds and data. Start at `running.py`."""
