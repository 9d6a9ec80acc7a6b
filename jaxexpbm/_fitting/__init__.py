"""Maximum likelihood, least squares, and the optimiser loop."""
