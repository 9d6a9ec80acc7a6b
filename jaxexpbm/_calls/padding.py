"""Outside `jit`, an axis of terms or periods is padded to one of a few sizes, so that a new length seldom compiles."""

from collections.abc import Collection
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxexpbm._calls.arguments import common_dtype, shape_of
from jaxexpbm._calls.terms import Arguments, count_terms
from jaxexpbm._engine.programs import is_on_one_device, is_traced, primals, runs_at_once
from jaxexpbm._engine.resizing import resized

LEAST_SIZE = 4
_YEAR = 320  # a size between the powers of 2, for a year of daily fixings


def _may_pad(arguments: Any) -> bool:
    """Not under `jit` or `vmap`, nor for arguments that are spread over devices."""
    return runs_at_once(arguments) and is_on_one_device(primals(arguments))


def _size_for(length: int, least: int = LEAST_SIZE) -> int:
    length = max(length, least)
    power = 1 << (length - 1).bit_length()
    return _YEAR if power // 2 < length <= _YEAR < power else power


def padded_length(length: int, arguments: Any, least: int = LEAST_SIZE) -> int:
    return _size_for(length, least) if _may_pad(arguments) else length


def padded(value: Any, size: int, dtype: np.dtype, at_start: bool = False) -> Any:
    """With NaN. A last axis of length 1 is left to broadcast."""
    if shape_of(value)[-1:] in ((), (1,)):
        return value
    if not jnp.issubdtype(value.dtype, jnp.floating):
        value = value.astype(dtype) if is_traced(value) else np.asarray(value, dtype)
    return resized(value, size, np.nan, at_start)


def with_padded_terms(
    arguments: Arguments, per_term: Collection[str], amounts: str, at_start: bool = False
) -> Arguments:
    """The new terms have 0 in the argument `amounts`, which is 1 / n if it is None. They are NaN in all others."""
    if not _may_pad(arguments):
        return arguments
    count = count_terms(arguments, per_term)
    size, dtype = _size_for(count), common_dtype(*arguments.values())
    given: Any = 1 / count if arguments.get(amounts) is None else arguments[amounts]
    if shape_of(given)[-1:] != (count,):
        shape = (*shape_of(given)[:-1], count)
        given = jnp.broadcast_to(given, shape) if is_traced(given) else np.full(shape, given, dtype)
    elif not jnp.issubdtype(given.dtype, jnp.floating):
        given = np.asarray(given, dtype)
    others = {
        name: padded(arguments[name], size, dtype, at_start)
        for name in per_term
        if name in arguments and name != amounts
    }
    return arguments | others | {amounts: resized(given, size, 0, at_start)}
