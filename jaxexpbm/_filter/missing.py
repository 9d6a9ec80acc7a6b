"""Carries the density of z over missing periods, by adding their normal growth. All densities are logarithms."""

import functools
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import hermite_e, polynomial

from jaxexpbm._engine.forms import matmul, powers, take, where
from jaxexpbm._filter.belief import NOTHING
from jaxexpbm._filter.nodes import RESOLVED_FROM, EvenNodes
from jaxexpbm._numerics.normal import LOG_SQRT_2PI
from jaxexpbm._numerics.special import by_type, log_sum_exp

_HERMITE_NODES = 20


@functools.cache
def _stencil(n: int) -> np.ndarray:
    """From values at n points a step apart to the monomial coefficients, about their middle, of their interpolant."""
    points = [Fraction(2 * i - n + 1, 2) for i in range(n)]
    bases = [polynomial.polyfromroots([other for other in points if other != point]) for point in points]
    return np.array([basis / polynomial.polyval(p, basis) for basis, p in zip(bases, points, strict=True)], float).T


def _interpolate(values: Array, nodes: EvenNodes, z: Array) -> Array:
    """By the polynomial through the nearest nodes. A log-density is close to a parabola, so that is accurate."""
    n = by_type(values, float64=16, float32=8)
    last = len(values) - 1
    windows = values[np.arange(last + 2 - n)[:, None] + np.arange(n)]
    position = (z - nodes.middle) / nodes.step + last / 2
    first = jnp.clip(jnp.floor(lax.stop_gradient(position)) + 1 - n // 2, 0, last + 1 - n)
    is_inside = (position >= 0) & (position <= last)
    local = where(is_inside, position - first - (n - 1) / 2, 0)
    coefficients = take(matmul(windows, _stencil(n).T.astype(z.dtype)), first.astype(np.int32).ravel())
    value = (coefficients * powers(local.ravel(), np.arange(n))).sum(1).reshape(z.shape)
    return where(is_inside, value, NOTHING)


def _over_z(density: Array, nodes: EvenNodes, total: Array, deviation: Array) -> Array:
    score = (total[:, None] - nodes.points(len(density))) / deviation
    return log_sum_exp(density - score**2 / 2, axis=1) + jnp.log(nodes.step / deviation) - LOG_SQRT_2PI


def _over_growth(density: Array, nodes: EvenNodes, total: Array, deviation: Array) -> Array:
    scores, weights = (a.astype(total.dtype) for a in hermite_e.hermegauss(_HERMITE_NODES))
    values = _interpolate(density, nodes, total[:, None] - deviation * scores)
    return log_sum_exp(values + np.log(weights), axis=1) - LOG_SQRT_2PI


def add_growth(density: Array, nodes: EvenNodes, total: Array, variance: Array) -> Array:
    """The density at `total` of z plus a centred normal variable, by a rule in whichever of the two is narrower."""
    deviation = jnp.sqrt(variance)
    is_wide = deviation >= RESOLVED_FROM * nodes.step
    return where(is_wide, _over_z(density, nodes, total, deviation), _over_growth(density, nodes, total, deviation))


def shares(density: Array, nodes: EvenNodes, total: Array, variance: Array) -> Array:
    """[total, node]: the part of each node of z in the result of `add_growth`, as far as the nodes resolve it."""
    parts = density - (total[:, None] - nodes.points(len(density))) ** 2 / (
        2 * jnp.maximum(variance, nodes.step**2 / 4)
    )
    return jnp.exp(parts - log_sum_exp(parts, axis=1)[:, None])
