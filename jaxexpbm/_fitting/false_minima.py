"""Points at which Gauss-Newton stops, though they are no minimum: plateaus and saddles."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxexpbm._engine.forms import matmul, take, where
from jaxexpbm._engine.sharding import while_loop
from jaxexpbm._fitting import bounds
from jaxexpbm._fitting.bounds import Box
from jaxexpbm._fitting.curvature import LEAST_EIGENVALUE, Curvature, Jacobian, random_vectors
from jaxexpbm._fitting.objectives import Squares
from jaxexpbm._fitting.optimise import Minimum
from jaxexpbm._numerics.special import epsilon

_PROBES = 32
_PROBES_TO_A_DECADE = 6


def is_on_plateau(objective: Squares, found: Minimum, box: Box | None) -> Array:
    """Whether the gradient vanishes only because prices have ceased to respond, as they do at a tiny volatility.

    The second result of the objective's formula holds the pricer's arguments, end to end.
    """
    x = found.x
    may_move = jnp.ones_like(x, bool) if box is None else box.lower < box.upper
    moves_a_price = jnp.asarray(found.response) * (1 + abs(x)) > epsilon(x) ** 0.75
    # A parameter that the model ignores is no sign of a plateau.
    arguments, jacobian = objective.linearise(lambda x: objective.formula(objective.numbers, x * objective.unit)[1], x)
    if isinstance(jacobian, Jacobian):
        jacobian = Jacobian(where(jnp.isfinite(jacobian.matrix), jacobian.matrix, 0))
    moves_an_argument = jacobian.column_sizes(jnp.ones_like(arguments)) > 0
    is_numb = may_move & moves_an_argument & ~moves_a_price
    nothing_moves = may_move.any() & ~(may_move & moves_a_price).any() & bounds.is_inside(box, x).any()
    return nothing_moves | (is_numb.any() & (found.value > epsilon(x)))


def _blind_directions(found: Minimum, box: Box | None) -> Array:
    """Random vectors [probe, parameter] along which no residual changes to first order, or 0 if there is none."""
    may_move = jnp.ones_like(found.x, bool) if box is None else box.lower < box.upper
    mixtures = random_vectors(_PROBES, found.x)
    if found.curvature.ndim == 1:
        return where((may_move & (found.curvature == 0))[None], mixtures, 0)
    scale, values, vectors = Curvature(found.curvature).spectrum(may_move)
    is_null = values < LEAST_EIGENVALUE * epsilon(values)
    return matmul(where(is_null[None], mixtures, 0), vectors.T) * scale[None]


class _Probing(NamedTuple):
    probes: Array
    is_lower: Array
    is_done: Array


def is_saddle(objective: Squares, found: Minimum, box: Box | None) -> Array:
    """Whether the sum of squares falls along a direction to which the Jacobian is blind, as it is to b at b^2 = 0."""
    directions = _blind_directions(found, box)
    reach = abs(directions / jnp.maximum(abs(found.x), 1)[None]).max(1)
    margin = 100 * objective.rounding(found.value)

    def probe(state: _Probing) -> _Probing:
        length = 0.1 ** (state.probes.astype(reach.dtype) / _PROBES_TO_A_DECADE) / take(reach, state.probes)
        step = length * take(directions, state.probes)
        x = bounds.clip(box, found.x + step)
        value, slope = objective.value_and_slope(x, x - found.x)
        change = value - found.value
        # Without a slope after a long step, the model ignores these directions, or has frozen them.
        is_ignored = (state.probes == 0) & (slope == 0) & (x == found.x + step).all()
        is_lower = (change < -margin) & (slope < -margin)
        return _Probing(state.probes + 1, is_lower, is_lower | is_ignored | (state.probes + 1 == _PROBES))

    is_suspect = found.converged & (reach > 0).all() & (found.value > margin)
    first = _Probing(jnp.int32(0), jnp.zeros_like(is_suspect), ~is_suspect)
    return while_loop(lambda state: ~state.is_done, probe, first).is_lower
