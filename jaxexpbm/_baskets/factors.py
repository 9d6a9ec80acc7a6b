"""One law, as X = z b + y U + a remainder. The factors z and y are standard normal, and all three are independent."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine.forms import argmin, matmul, power_of_two, where
from jaxexpbm._numerics.special import epsilon

_POWER_STEPS = 2
_ROUNDINGS = 30  # of a variance that cancels, below which it counts as 0

# The search for a direction: a grid in each of two factors, and the angles to choose from.
_GRID, _SPACING = np.linspace(-5.6, 5.6, 15, retstep=True)
_ANGLES = np.linspace(0, 2 * np.pi, 32, endpoint=False)


class Factored(NamedTuple):
    """The remainder has the covariance R. The last two fields hold the only product of two matrices."""

    amounts: Array  # [term]
    first: Array  # b: [term]
    further: Array  # U: [factor, term]
    links: Array  # Q = expm1(R): [term, term]
    triangles: Array  # at (i, j), the sum over k of a_i a_j a_k Q_ij Q_jk Q_ki
    loops: Array  # at i, the like sum over closed paths through four terms, with their counts in the fourth cumulant


def _loadings(rest: Array, weights: Array, deviations: Array) -> Array:
    """Of the standardised `weights @ X`; 0 if that has no variance."""
    covariances = matmul(rest, weights)
    variance = matmul(weights, covariances)
    has_variance = variance > _ROUNDINGS * epsilon(rest) * matmul(abs(weights), deviations) ** 2
    return covariances * where(has_variance, lax.rsqrt(where(has_variance, variance, 1)), 0)


def _leading_weights(rest: Array, sizes: Array) -> Array:
    """By the power method, from the term with the most variance left. Any weights are exact, so they are held."""
    rest = lax.stop_gradient(rest)
    start = argmin(-sizes * jnp.diagonal(rest))
    weights = (np.arange(len(sizes), dtype=np.int32) == start).astype(rest.dtype)
    for _ in range(_POWER_STEPS):
        weights = sizes * matmul(rest, weights)
    return weights / power_of_two(abs(weights).max())


def factored(amounts: Array, covariance: Array, is_taken: Array) -> Factored:
    """z is the standardised `amounts @ X`, so the remainder does not move S to first order.

    `is_taken` has an entry for each further factor. One that is not taken has loadings of 0.
    """
    sizes, variances = lax.stop_gradient((abs(amounts), jnp.diagonal(covariance)))
    unit = power_of_two(jnp.sqrt(matmul(sizes, variances)))  # in which nothing underflows
    deviations = jnp.sqrt(variances) / unit

    def without(rest: Array, weights: Array) -> tuple[Array, Array]:
        loadings = _loadings(rest, weights, deviations)
        return rest - jnp.outer(loadings, loadings), loadings * unit

    def take(rest: Array, is_taken: Array) -> tuple[Array, Array]:
        return without(rest, where(is_taken, _leading_weights(rest, sizes), 0))

    rest, first = without(covariance / unit**2, lax.stop_gradient(amounts))
    if len(is_taken) == 1:
        rest, further = take(rest, is_taken[0])
    else:
        rest, further = lax.scan(take, rest, is_taken)
    links = jnp.expm1(rest * unit**2)
    paths = matmul(links * amounts, links)
    pairs = jnp.outer(amounts, amounts) * paths
    loops = matmul(pairs * paths * (3 + 6 * links), np.ones(len(amounts), amounts.dtype))
    return Factored(amounts, first, jnp.atleast_2d(further), links, pairs * links, loops)


def best_angle(law: Factored, x: Array, sharpness: Array) -> Array:
    """By which to turn z towards the next factor y, for a strike that lies x above the forward.

    In the plane of the two, the option is exercised on one side of a curve. For a spread that curve bends. Where it
    runs along z, the integral over z has a singularity in y. So z should cross it steeply wherever it is probable.
    A rule in y is taken to err by exp(-sharpness cos^2), for the angle between z and the curve's normal.
    """
    a, b, u, x = lax.stop_gradient((law.amounts, law.first, law.further[0], x))
    grid = _GRID.astype(a.dtype)[:, None]
    along_z, along_y = a * jnp.exp(b * (grid - b / 2)), jnp.exp(u * (grid - u / 2))
    mean, in_z, in_y = matmul(jnp.stack([along_z, along_z * b, along_z * u]), along_y.T)[..., None]
    steepness = jnp.hypot(in_z, in_y)
    is_on_curve = abs(mean - a.sum() - x) < 0.75 * _SPACING.item() * steepness
    angles = _ANGLES.astype(a.dtype)
    cosine = jnp.maximum(in_z * np.cos(angles) + in_y * np.sin(angles), 0) / steepness
    log_density = -(grid**2 + grid.T**2)[..., None] / 2
    log_error = where(is_on_curve, log_density - sharpness * cosine**2, -jnp.inf).max((0, 1))
    return argmin(log_error).astype(a.dtype) * angles[1]


def turned(law: Factored, angle: Array) -> Factored:
    """The same law. The remainder does not change."""
    b, u, cosine, sine = law.first, law.further[0], jnp.cos(angle), jnp.sin(angle)
    further = jnp.concatenate([(cosine * u - sine * b)[None], law.further[1:]])
    return law._replace(first=cosine * b + sine * u, further=further)
