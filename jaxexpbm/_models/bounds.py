"""Reads the bounds on parameters from a user's pytree."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxexpbm._calls.arguments import shape_of
from jaxexpbm._calls.conversion import as_array
from jaxexpbm._calls.records import name_of
from jaxexpbm._checks import faults
from jaxexpbm._engine.programs import is_readable
from jaxexpbm._search.box import Box


def _is_end(end: Any) -> bool:
    if isinstance(end, list):
        return all(entry is None or _is_end(entry) for entry in end)
    return not isinstance(end, (tuple, Mapping))


def _is_pair(bounds: Any, params: Any) -> bool:
    if not isinstance(bounds, (tuple, list)) or len(bounds) != 2 or not all(map(_is_end, bounds)):
        return False
    # For a sequence of parameters, a list inside the bounds is the pair of one of them.
    return not (isinstance(params, (tuple, list)) and any(isinstance(end, list) for end in bounds))


def _check_spelling(name: str, bounds: Any, params: Any) -> None:
    """Two lists of two may be the lower and the upper ends, or a pair for each of two parameters."""
    if sum(map(np.size, jax.tree.leaves(params))) != 2 or any(np.shape(end) != (2,) for end in bounds):
        return
    if not is_readable(*jax.tree.leaves(bounds)):
        return
    first, second = (list(end) for end in jax.tree.map(lambda end: np.asarray(end).tolist(), list(bounds)))
    could_be_pairs = all(None in (lower, upper) or lower < upper for lower, upper in (first, second))
    if could_be_pairs and (isinstance(bounds, list) or (isinstance(bounds[0], list) and first == second)):
        ends = tuple(map(list, zip(first, second, strict=True)))
        raise ValueError(
            f"{name} is {bounds!r}, which can be read in two ways. If it has a pair for each parameter, pass all the "
            f"lower and all the upper ends: {ends}. If it has those ends already, pass a tuple of them, "
            f"{(first, second)}; equal ends must then be NumPy arrays."
        )


def _children(tree: Any) -> dict[Any, Any]:
    """By name or by position. Empty for a leaf."""
    pairs = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    return {name_of(path): child for path, child in pairs if path}


def _pairs(bounds: Any, params: Any, name: str) -> list[tuple[Any, Any]]:
    """One pair for each leaf of `params`."""
    if bounds is None or _is_pair(bounds, params):
        if bounds is not None:
            _check_spelling(name, bounds, params)
        return [bounds or (None, None)] * len(jax.tree.leaves(params))
    wanted = _children(params)
    given = {str(key): pair for key, pair in bounds.items()} if isinstance(bounds, Mapping) else _children(bounds)
    if not wanted or not (isinstance(bounds, Mapping) or len(given) == len(wanted)):
        raise ValueError(f"{name} must be a pair (lower, upper), or pairs in the structure of params: got {bounds!r}.")
    if unknown := [key for key in given if key not in wanted]:
        raise ValueError(f"{name} names {unknown[0]!r}, which is not among the parameters {list(wanted)}.")
    return [pair for key, child in wanted.items() for pair in _pairs(given.get(key), child, f"{name}[{key!r}]")]


def _read_end(name: str, end: Any, default: float, shape: tuple[int, ...]) -> Any:
    if isinstance(end, list):
        end = [default if entry is None else entry for entry in end]
    end = default if end is None else as_array(f"A bound of {name}", end)
    try:
        return (jnp if isinstance(end, Array) and not is_readable(end) else np).broadcast_to(end, shape)
    except ValueError:
        raise ValueError(f"A bound of {name} has shape {shape_of(end)}, but {name} has shape {shape}.") from None


def _check(name: str, dtype: np.dtype, **given: Any) -> None:
    with np.errstate(over="ignore"):
        seen = {key: np.asarray(value, dtype) for key, value in given.items() if is_readable(value)}
    if not {"lower", "upper"} <= seen.keys():
        return
    name = name.replace("{", "{{").replace("}", "}}") + "{entry}"
    lower, upper = seen["lower"], seen["upper"]
    faults.raise_at(np.isnan(lower) | np.isnan(upper), f"A bound of {name} is NaN. Pass None for no bound.")
    faults.raise_at(lower > upper, f"The lower bound of {name}, {{lower:g}}, is above the upper, {{upper:g}}.", **seen)
    if "start" in seen:
        message = f"{name} starts at {{start:g}}, outside its bounds ({{lower:g}}, {{upper:g}})."
        # Equal ends hold a parameter at their value, wherever it starts.
        faults.raise_at(((seen["start"] < lower) | (seen["start"] > upper)) & (lower < upper), message, **seen)


def read_bounds(bounds: Any, params: Any, dtype: np.dtype) -> Box | None:
    """The box of the flattened `params`, whose leaves have been read. Raises for the faults that Python can see."""
    if bounds is None:
        return None
    lowers, uppers = [], []
    for (path, start), pair in zip(jax.tree.leaves_with_path(params), _pairs(bounds, params, "bounds"), strict=True):
        name = name_of(path)
        lowers.append(_read_end(name, pair[0], -np.inf, shape_of(start)))
        uppers.append(_read_end(name, pair[1], np.inf, shape_of(start)))
        _check(name, dtype, start=start, lower=lowers[-1], upper=uppers[-1])
    return Box(*(jnp.concatenate([jnp.asarray(end, dtype).ravel() for end in ends]) for ends in (lowers, uppers)))
