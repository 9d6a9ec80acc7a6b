"""Benchmarks. Every figure is a ratio to a baseline or a peer that is timed in the same run."""
