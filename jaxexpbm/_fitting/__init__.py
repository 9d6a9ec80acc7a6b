"""The public fits. Each reads its data, and poses a problem for `_estimation/`."""
