"""Where a point of a row stands among the methods. It is one byte, so that a minimum finds the cheapest work left.

From the top, its bits say whether the point is finished, its method, and its group. The points of a row that are in one
group are computed together. For a point at method 2, in group 5:

    0 010 0101    pending
    1 010 0101    served
    1 010 1111    served, with absolute accuracy alone
    1 111 1111    failed
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxexpbm._engine.forms import where

_GROUPS = 16
_ABSOLUTE_ONLY = _GROUPS - 1  # a group that no method uses
FINISHED = 128  # the least status of a point for which nothing is left to do
FAILED = 255  # finished, without a value

MOST_GROUPS = _ABSOLUTE_ONLY  # that methods may use, from 0
MOST_METHODS = FINISHED // _GROUPS - 1  # one more would be served with the status of a failure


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
