"""Coefficient tables, each written by the script of the same name in `tools/`."""

import functools
from importlib import resources

import numpy as np


@functools.cache
def load(name: str) -> dict[str, np.ndarray]:
    """Read a table as NumPy arrays, so that no JAX backend starts."""
    with (resources.files(__name__) / f"{name}.npz").open("rb") as file, np.load(file) as arrays:
        return dict(arrays)
