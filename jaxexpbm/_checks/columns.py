"""The columns of a data set. Outside a transformation a bad entry raises; under one it clears a flag."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxexpbm._calls.arguments import read, shape_of
from jaxexpbm._calls.conversion import mask_of
from jaxexpbm._engine.programs import is_readable, primals
from jaxexpbm._numerics.special import positive


class Rule(NamedTuple):
    holds: Callable[[Any], Any]
    wanted: str


POSITIVE = Rule(positive, "positive and finite")
NON_NEGATIVE = Rule(lambda v: (v >= 0) & (v < np.inf), "finite and not negative")
FINITE = Rule(lambda v: abs(v) < np.inf, "finite")


def read_columns(**given: Any) -> dict[str, Any]:
    """Scalars, and vectors of one length. A row with a masked entry gets weight 0."""
    columns = {name: as_column(name, value) for name, value in read(**given).items()}
    check_lengths(columns)
    masked = functools.reduce(np.logical_or, [np.ravel(mask_of(value)) for value in given.values()])
    if masked.any():
        weights = columns.get("weights", 1)
        columns["weights"] = (jnp.where if isinstance(weights, Array) else np.where)(masked, 0, weights)
    return columns


def as_column(name: str, value: Any) -> Any:
    """A scalar or a vector, which may come as a table of one column."""
    shape = shape_of(value)
    if len(shape) == 2 and shape[1] == 1:
        return value[:, 0]
    if len(shape) > 1:
        raise ValueError(f"{name} has shape {shape}, but must be a vector. Use jax.vmap for many data sets.")
    return value


def check_lengths(columns: Mapping[str, Any]) -> None:
    """Shapes are static, so this raises under `jit` too."""
    lengths = {name: len(value) for name, value in columns.items() if np.ndim(value)}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {n}" for name, n in lengths.items())
        raise ValueError(
            f"The lengths differ ({listed}): index {min(lengths.values())} is the first without a partner."
        )


def check_values(columns: Mapping[str, Any], rules: Mapping[str, Rule], position: str = "index") -> None:
    """Raise for no data, or at the first entry that breaks its rule in a row whose weight is not 0."""
    columns = primals(dict(columns))
    if not is_readable(*columns.values()):
        return
    is_active = np.asarray(columns.get("weights", 1)) != 0
    faults = []
    for name, column in columns.items():
        values = np.asarray(column)
        if values.size == 0:
            raise ValueError(f"{name} is empty: there is nothing at {position} 0.")
        breaks = ~rules[name].holds(values) & (is_active if values.ndim else is_active.any())
        if breaks.any():
            i = int(np.argmax(breaks))
            place = f" at {position} {i}" if values.ndim else ""
            faults.append((i, f"{name} must be {rules[name].wanted}, but is {values.flat[i]}{place}."))
    if faults:
        raise ValueError(min(faults)[1])
    if not is_active.any():
        raise ValueError("All weights are 0, or all rows are masked.")


def valid_rows(columns: Mapping[str, Array], rules: Mapping[str, Rule]) -> Array:
    return functools.reduce(jnp.logical_and, [rules[name].holds(column) for name, column in columns.items()])
