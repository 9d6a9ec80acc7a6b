"""Why a search stopped. The numbers are public, as `result.status`, so they never change."""

import enum

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxexpbm._engine.forms import where

NOBODY = -1  # in the place of an index, where no parameter or row is to blame


class Status(enum.IntEnum):
    RUNNING = -1
    CONVERGED = 0
    STEP_LIMIT = 1
    SADDLE = 2
    PLATEAU = 3
    NO_FINITE_OPTIMUM = 4
    EDGE = 5
    BAD_DATA = 6
    NO_PROGRESS = 7
    ILL_CONDITIONED = 8
    OUT_OF_RANGE = 9


def first_that_holds(*cases: tuple[Array | bool, Array | int], otherwise: Array | int) -> Array:
    """The integer of the first case whose condition holds."""
    chosen = jnp.asarray(otherwise, np.int32)
    for condition, number in reversed(cases):
        chosen = where(condition, jnp.asarray(number, np.int32), chosen)
    return chosen


def first_index(flags: Array) -> Array:
    """The position of the first flag that is set, or `NOBODY`."""
    first = where(flags, np.arange(len(flags), dtype=np.int32), len(flags)).min()
    return where(first < len(flags), first, NOBODY)


def largest_index(values: Array) -> Array:
    """The position of the entry of largest size, or `NOBODY` if all are 0."""
    return first_index((abs(values) == abs(values).max()) & (values != 0))
