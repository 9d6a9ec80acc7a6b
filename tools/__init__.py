"""Generators of the coefficient tables and of the figures in the manual."""
