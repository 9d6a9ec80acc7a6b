"""The search for the minimum of a smooth function of a vector, within bounds."""
