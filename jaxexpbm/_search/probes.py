"""Trials around a stationary point, along the directions in which its model cannot vouch for a minimum."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxexpbm._engine.forms import matmul, take, where
from jaxexpbm._search.points import Point
from jaxexpbm._search.quadratics import Hessian, scale_of
from jaxexpbm._search.status import Status, first_that_holds

_ROUNDINGS = 30  # a change of the value by this many of its rounding errors is real
_AGREEMENT = 10  # the factor by which a probe may miss the rise that the Hessian predicts
_BLIND_PROBES = 16
_PROBES_TO_A_DECADE = 3


class Verdict(NamedTuple):
    status: Array  # RUNNING if more probes are needed
    direction: Array  # that is to blame


def is_needed(best: Point) -> Array:
    is_in_doubt = (best.newton.doubtful != 0).any()
    if isinstance(best.expansion.model, Hessian):
        return is_in_doubt
    # No sum of squares is lower than 0.
    return is_in_doubt & (best.expansion.value > _ROUNDINGS * best.expansion.rounding)


def step(best: Point, number: Array) -> Array:
    """The probe with this number, from 0."""
    doubtful = best.newton.doubtful
    if isinstance(best.expansion.model, Hessian):
        # To either side, as far as it takes for the model to rise measurably.
        length = jnp.sqrt(2 * _ROUNDINGS * best.expansion.rounding)
        return where(number == 0, length, -length) * doubtful[:, 0]
    # Random mixtures of the blind directions, from the size of x downwards.
    mixtures = np.random.default_rng(0).uniform(-1, 1, (_BLIND_PROBES, doubtful.shape[1])).astype(doubtful.dtype)
    lengths = (0.1 ** (np.arange(_BLIND_PROBES) / _PROBES_TO_A_DECADE)).astype(doubtful.dtype)
    number = jnp.clip(number, 0, _BLIND_PROBES - 1)
    direction = matmul(doubtful, take(mixtures, number))
    return take(lengths, number) * direction * scale_of((abs(direction) / jnp.maximum(abs(best.x), 1)).max())


def judge(best: Point, probe: Point, number: Array) -> Verdict:
    at = best.expansion
    moved = probe.x - best.x
    rise = probe.expansion.value - at.value
    if isinstance(at.model, Hessian):
        predicted = at.model.change(moved)
        disagrees = (rise < predicted / _AGREEMENT) | (rise > _AGREEMENT * predicted + at.rounding)
        cases = (disagrees, Status.NO_FINITE_OPTIMUM), (number == 1, Status.CONVERGED)
        return Verdict(first_that_holds(*cases, otherwise=Status.RUNNING), moved)

    slope = (probe.expansion.gradient * moved).sum()
    margin = _ROUNDINGS * at.rounding
    is_lower = (rise < -margin) & (slope < -margin)
    # Without any slope after a long step, the objective ignores these directions, or has frozen them.
    have_all_moved = ((moved != 0) == (best.newton.doubtful != 0).any(1)).all()
    is_ignored = (number < _PROBES_TO_A_DECADE) & have_all_moved & (slope == 0)
    cases = (is_lower, Status.SADDLE), (is_ignored | (number == _BLIND_PROBES - 1), Status.CONVERGED)
    return Verdict(first_that_holds(*cases, otherwise=Status.RUNNING), jnp.minimum(probe.expansion.gradient * moved, 0))
