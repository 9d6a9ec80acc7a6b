"""Errors and warnings that name the first bad entry of an array."""

import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxexpbm._calls.arguments import common_dtype
from jaxexpbm._engine.programs import is_readable

_BETWEEN = ("jaxexpbm", "jax", "contextlib")  # the packages that may lie between a user's line and a warning


def warn(message: str) -> None:
    """At the user's own line."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _BETWEEN:
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)


def warn_at(faults: np.ndarray, message: str, **arrays: Any) -> None:
    """For the first fault, if there is one. `message` is as for `raise_at`."""
    if faults.any():
        warn(at_first(faults, message, **arrays))


def first_entry(faults: np.ndarray) -> tuple[tuple[int, ...], str]:
    """The index of the first fault, and its spelling in a message."""
    index = tuple(int(i) for i in np.unravel_index(np.argmax(faults), faults.shape))
    return index, f"[{', '.join(map(str, index))}]" if index else ""


def at_first(faults: np.ndarray, message: str, **arrays: Any) -> str:
    index, spelled = first_entry(faults)
    entries = {name: np.broadcast_to(a, faults.shape)[index] for name, a in arrays.items()}
    return message.format(entry=spelled, **entries)


def raise_at(faults: np.ndarray, message: str, **arrays: Any) -> None:
    """`message` may name any of the arrays, for its entry at the first fault; and `entry`, for that index."""
    if faults.any():
        raise ValueError(at_first(faults, message, **arrays))


def readable(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those that Python can see, as NumPy arrays in the type of the computation. None stays None."""
    dtype = common_dtype(*arguments.values())
    with np.errstate(over="ignore"):
        return {name: None if v is None else np.asarray(v, dtype) for name, v in arguments.items() if is_readable(v)}
