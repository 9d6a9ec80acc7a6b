"""Where a point of a row stands among the methods. It is one byte, so that a minimum finds the cheapest work left.

From the top, its bits say whether the point is finished, its method, and its group. The points of a row that are in one
group are computed together.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxexpbm._engine.forms import where

_GROUPS = 16
_ABSOLUTE_ONLY = _GROUPS - 1  # a group that no method uses
FINISHED = 128  # the status of a pending point is below this
FAILED = 255  # finished, without a value


def pending(method: Array | int, group: Array | int = 0) -> Array:
    return jnp.asarray(method * _GROUPS + group, np.uint8)


def served(method: int, group: Array | int, is_absolute_only: Array | bool) -> Array:
    return pending(method, where(is_absolute_only, _ABSOLUTE_ONLY, group)) + FINISHED


def pending_again(status: Array) -> Array:
    """At the method and in the group that served it."""
    return where(status == FAILED, FAILED, status - FINISHED)


def method_of(pending: Array) -> Array:
    """For a finished point, a number beyond all methods."""
    return pending // _GROUPS


def group_of(status: Array) -> Array:
    return (status % _GROUPS).astype(np.int32)


def is_absolute_only(status: Array) -> Array:
    return (status != FAILED) & (group_of(status) == _ABSOLUTE_ONLY)
