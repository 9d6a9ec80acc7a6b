"""Checks on data. Eagerly they raise and name the first bad entry; under a transformation they give a flag."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxexpbm._compile import is_traced
from jaxexpbm._inputs import positive

Rule = tuple[Callable[[Any], Any], str]

POSITIVE: Rule = (positive, "positive and finite")
NON_NEGATIVE: Rule = (lambda v: (v >= 0) & (v < np.inf), "finite and not negative")
FINITE: Rule = (lambda v: abs(v) < np.inf, "finite")


def check_lengths(columns: dict[str, Any]) -> None:
    """The columns are scalars or vectors of one length. Shapes are static, so this raises under `jit` too."""
    for name, value in columns.items():
        if np.ndim(value) > 1:
            raise ValueError(
                f"{name} has shape {np.shape(value)}, but must be a vector. Use jax.vmap for many data sets."
            )
    lengths = {name: len(value) for name, value in columns.items() if np.ndim(value)}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {n}" for name, n in lengths.items())
        raise ValueError(
            f"The lengths differ ({listed}): index {min(lengths.values())} is the first without a partner."
        )


def check_values(columns: dict[str, Any], rules: dict[str, Rule], position: str = "index") -> None:
    """Raise at the first entry that breaks its rule, or for no data. Traced columns are left to `all_valid`."""
    if is_traced(columns):
        return
    # Data spread over several processes cannot be read here; they too are left to the flag.
    columns = {name: np.asarray(c) for name, c in columns.items() if getattr(c, "is_fully_addressable", True)}
    faults = []
    for name, values in columns.items():
        holds, wanted = rules[name]
        if values.size == 0:
            raise ValueError(f"{name} is empty: there is nothing at {position} 0.")
        if not holds(values).all():
            i = int(np.argmin(holds(values)))
            where = f" at {position} {i}" if values.ndim else ""
            faults.append((i, f"{name} must be {wanted}, but is {values.flat[i]}{where}."))
    if faults:
        raise ValueError(min(faults)[1])
    if "weights" in columns and not np.any(columns["weights"]):
        raise ValueError("All weights are 0.")


def all_valid(columns: dict[str, Array], rules: dict[str, Rule]) -> Array:
    return jnp.stack([rules[name][0](column).all() for name, column in columns.items()]).all()
