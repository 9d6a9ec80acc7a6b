"""Checks on data. Outside a transformation they raise and name the first bad entry; under one they give a flag."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxexpbm._calls.arguments import common_dtype, read, shape_of
from jaxexpbm._calls.conversion import mask_of
from jaxexpbm._engine.programs import is_readable
from jaxexpbm._numerics.special import positive


class Rule(NamedTuple):
    holds: Callable[[Any], Any]
    wanted: str


POSITIVE = Rule(positive, "positive and finite")
NON_NEGATIVE = Rule(lambda v: (v >= 0) & (v < np.inf), "finite and not negative")
FINITE = Rule(lambda v: abs(v) < np.inf, "finite")


def first_entry(faults: np.ndarray) -> tuple[tuple[int, ...], str]:
    """The index of the first fault, and its spelling in a message."""
    index = tuple(int(i) for i in np.unravel_index(np.argmax(faults), faults.shape))
    return index, f"[{', '.join(map(str, index))}]" if index else ""


def at_first(faults: np.ndarray, message: str, **arrays: Any) -> str:
    index, spelled = first_entry(faults)
    return message.format(
        entry=spelled, **{name: np.broadcast_to(a, faults.shape)[index] for name, a in arrays.items()}
    )


def raise_at(faults: np.ndarray, message: str, **arrays: Any) -> None:
    """`message` may name any of the arrays, for its entry at the first fault; and `entry`, for that index."""
    if faults.any():
        raise ValueError(at_first(faults, message, **arrays))


def readable(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those that Python can see, as NumPy arrays in the type of the computation. None stays None."""
    dtype = common_dtype(*arguments.values())
    with np.errstate(over="ignore"):
        return {name: None if v is None else np.asarray(v, dtype) for name, v in arguments.items() if is_readable(v)}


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
