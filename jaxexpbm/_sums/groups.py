"""The groups of points that share a tilt. Each spans a fixed range of normal scores."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxexpbm._engine import status
from jaxexpbm._engine.forms import where
from jaxexpbm._numerics.odds import rough_score
from jaxexpbm._numerics.special import by_type
from jaxexpbm._sums import paths
from jaxexpbm._sums.schedule import Steps

PLAIN = 0  # the group of a point that has not been placed. The others count from the left, from 1.
_BODY = 2.2  # the score at which the body ends. It has a group on each side.
_SPACING = 3.0


def _borders(like: Array) -> np.ndarray:
    """The outermost is a probability of 1e-90, or beyond the range of float32."""
    right = _BODY + _SPACING * np.arange(by_type(like, float64=7, float32=5))
    borders = np.r_[-right[::-1], 0, right].astype(like.dtype)
    # There is a group between each two borders, and `PLAIN`. In float64 they take every number that is free.
    assert len(borders) <= status.MOST_GROUPS, "a point's group must fit the bits of its status"
    return borders


@jax.jit
def _paths(steps: Steps, is_needed: Array) -> paths.Paths:
    """To the borders, and a group farther out: a second path matters before it is the more likely one."""
    borders = _borders(steps.d)
    return paths.search(steps, np.r_[borders, borders[-1:] + _SPACING], is_needed)


def place(steps: Steps, points: Array, are_log_odds: bool) -> tuple[Array, Array, Array]:
    """For each point: its group; its side if it lies beyond them all, or else 0; and whether two paths lead to it."""
    borders = _borders(points)
    _, ends, is_forked = _paths(steps, np.True_)
    is_past = rough_score(points)[..., None] > borders if are_log_odds else points[..., None] > ends[:, None, :-1]
    group = is_past.sum(-1, dtype=np.int32)
    first_fork = where(is_forked, np.arange(len(borders) + 1, dtype=np.int32), 2 * len(borders)).min(1, keepdims=True)
    return group, where(group == 0, -1, where(group == len(borders), 1, 0)), group + 1 >= first_fork


def tilts(steps: Steps, group: Array, least: float = 0.0) -> Array:
    """Halfway between those of the group's borders. A positive h_1 is at least `least`."""
    has_tilt = group != PLAIN
    # The same search as in `place`, so that it is compiled once.
    at_borders = _paths(steps, has_tilt.any()).tilts
    border = np.arange(at_borders.shape[1], dtype=np.int32)
    h = where((has_tilt & ((border == group - 1) | (border == group)))[..., None], at_borders, 0).sum(1) / 2
    return h * where(h[:, :1] > 0, jnp.maximum(1, least / h[:, :1]), 1) if least else h
