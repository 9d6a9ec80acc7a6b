"""A time within rounding of 0 is 0. As a calendar advances, `1 - i / 50` at i = 50 may come out as -2e-17."""

from collections.abc import Collection
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxexpbm._calls.arguments import common_dtype
from jaxexpbm._calls.fetching import extremes_of
from jaxexpbm._engine.forms import where
from jaxexpbm._engine.programs import is_readable
from jaxexpbm._engine.rules import with_partials

# In years. Such a time is a difference of two dates, so its error is an epsilon or so of theirs. float64 allows for
# dates of a century. In float32 that would swallow real times, so there it is a minute before now, and 16 s after.
_ROUNDING = {"float64": (-3e-14, 3e-14), "float32": (-2e-6, 5e-7)}


def _is_lost(time: Any, dtype: str, is_schedule: bool = False) -> Any:
    earliest, latest = _ROUNDING[dtype]
    is_lost = (time >= earliest) & (time <= latest)
    if is_schedule and dtype == "float32" and np.ndim(time):
        # The first fixings of a new trade may really be seconds away. Only a schedule that has begun was moved.
        is_lost &= (time <= 0) | (time < earliest).any(-1, keepdims=True)
    return is_lost


def as_checked(arguments: dict[str, Any], names: Collection[str], per_term: Collection[str]) -> dict[str, Any]:
    """For the checks: the arguments, with 0 for those of the named times that Python can see to be lost."""
    for name in names:
        time = arguments.get(name)
        if time is None or not is_readable(time):
            continue
        some = time if isinstance(time, float) else np.asarray(extremes_of(time))
        # The wider range comes first, since to find the type takes longer than the rest of a scalar call's checks.
        is_suspect = _is_lost(some, "float32") & (some != 0)
        if is_suspect is not False and np.any(is_suspect):
            time = time if isinstance(time, float) else np.asarray(time)
            is_lost = _is_lost(time, common_dtype(*arguments.values()).name, name in per_term)
            arguments = arguments | {name: np.where(is_lost, np.zeros_like(time), time)}
    return arguments


@with_partials(lambda d_time, *_: d_time, None)
def _zero_where(time: Array, is_lost: Array) -> Array:
    return where(is_lost, 0, time)


def as_computed(arguments: dict[str, Any], names: Collection[str], per_term: Collection[str]) -> dict[str, Any]:
    """The same, inside a program. A time keeps its derivative."""
    dtype = common_dtype(*arguments.values())
    times = {name: arguments[name] for name in names if arguments.get(name) is not None}
    floats = {name: jnp.asarray(time).astype(dtype) for name, time in times.items()}
    return arguments | {
        name: _zero_where(time, _is_lost(time, dtype.name, name in per_term)) for name, time in floats.items()
    }
