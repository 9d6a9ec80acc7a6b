"""Integrals of a log-density in u over one tail, and their inversion. They serve the law and the bridge."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._engine.forms import where
from jaxexpbm._integral.shape import Outline, condition
from jaxexpbm._numerics import quadrature, roots
from jaxexpbm._numerics.odds import rough_score
from jaxexpbm._numerics.special import epsilon, log1p


def log_tail(
    log_integrand: Callable[[Array], Array], u: Array, outline: Outline, side: Array, room: Array | float = jnp.inf
) -> Array:
    """The log-integral, from u towards `side` for at most `room`, of a function shaped like the density.

    `log_integrand` takes the signed offset from u.
    """
    u, room = lax.stop_gradient((u, room))
    sigma = outline.sigma
    distance = jnp.maximum(side * (u - outline.middle), 0)
    # Both tails start as a normal one. The left then falls off the cliff, and the right flattens.
    left = jnp.maximum(distance / sigma**2, jnp.exp(outline.cliff - u) * -jnp.expm1(-distance))
    right = jnp.maximum(jnp.minimum(distance, 1) / sigma**2, distance / outline.tail_variance)
    # On the cliff of a wide law, the slope z magnifies the rounding of u. `log_integral` supplies a factor sqrt(z).
    on_cliff = where(sigma > 1, abs(u) * jnp.exp(jnp.minimum((outline.cliff - u) / 2, 3)), 0)
    of_narrow = abs(outline.middle) / sigma  # a perpetuity of huge shape is narrower than its t says
    return quadrature.log_integral(
        lambda s: log_integrand(side * s),
        quadrature.first_width(where(side < 0, left, right), sigma) * (1 + (side > 0) * jnp.minimum(2 * sigma, 0.25)),
        lambda s: jnp.minimum(quadrature.around_cliff((outline.cliff - u) * side - s), room - s),
        jnp.maximum(condition(outline.t, outline.drift + jnp.maximum(u, 0)), of_narrow) + on_cliff,
    )


def log_odds(log_tail: Array, side: Array) -> Array:
    """log cdf - log sf, from the tail on `side`."""
    return side * (log1p(-jnp.exp(log_tail)) - log_tail)


def log_payoff(s: Array) -> Array:
    """log |exp(s) - 1|: an option's payoff over its strike, at log-distance s from the strike."""
    return jnp.maximum(s, 0) + jnp.log(-jnp.expm1(-abs(s)))


def _bracket(target: Array, outline: Outline) -> tuple[Array, Array]:
    """Bounds on the u whose log-odds are `target`."""
    # u lies within 2 max |B| of its middle; on the left the cliff cuts the law off sooner.
    reach = 2 * jnp.sqrt(outline.t) * (jnp.sqrt(2 * abs(target) + 2) + 1) + 64 * epsilon(target) * abs(outline.middle)
    largest_z = 8 * (1 + outline.drift) / outline.t + 4 * jnp.exp(outline.cliff - outline.middle) + 2 * abs(target) + 20
    return jnp.maximum(outline.middle - reach, outline.cliff - jnp.log(largest_z)), outline.middle + reach


def _guess(target: Array, outline: Outline) -> Array:
    """The quantile of the normal law, or on the left that of the cliff if it is nearer."""
    step = outline.sigma * rough_score(target)
    log_z = outline.cliff - outline.middle + jnp.log1p(abs(step) * (1 + abs(step)))
    on_cliff = jnp.minimum(outline.cliff - jnp.logaddexp(log_z, jnp.log(abs(target))), outline.middle)
    return where(step < 0, jnp.maximum(outline.middle + step, on_cliff), outline.middle + step)


def invert(
    log_odds: Callable[[Array], Array],
    target: Array,
    outline: Outline,
    max_steps: int = 100,
    ceiling: Array | float = math.inf,
) -> Array:
    """The u at which `log_odds(u) = target`, or one within 1 of the `ceiling` if that is less. Not differentiable."""
    eps = epsilon(target)
    # The last Newton step squares the first term. The others are the rounding of u and of the quadrature.
    tolerance = math.sqrt(eps) * jnp.minimum(outline.sigma, 1)
    tolerance += 16 * eps * jnp.minimum(outline.drift + outline.sigma, jnp.abs(ceiling))
    tolerance += where(outline.t < eps, 0, 16 * eps)
    score = rough_score(target)

    def miss(u: Array) -> Array:
        value = rough_score(log_odds(u)) - score
        return where((u >= ceiling - 1) & (value < 0), 0, value)

    lo, hi = _bracket(target, outline)
    bracket = jnp.minimum(lo, ceiling - 1), jnp.minimum(hi, ceiling)
    return roots.search(miss, _guess(target, outline), *bracket, tolerance, max_steps=max_steps)
