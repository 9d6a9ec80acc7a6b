"""The rough shape of the law of u = log(A / t), in terms of t and m = nu t: where its mass and its cliff lie."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._engine.forms import where
from jaxexpbm._engine.rules import with_partials
from jaxexpbm._integral import origin
from jaxexpbm._numerics import roots
from jaxexpbm._numerics.normal import LOG_SQRT_2PI, normal_log_odds
from jaxexpbm._numerics.special import epsilon, langevin_ratio, log_exprel, log_exprel_slope, smallest

# Below this m the body of the law is a perpetuity's, or else t is so large that no rounding of m shows.
_SETTLED = -200.0


def centre(m: Array) -> Array:
    """The limit of u as t -> 0. It lies in the body of the law for every t."""
    return log_exprel(2 * m)


@with_partials(lambda du, m, _: du / _centre_slope(m))
@jax.jit
def inverse_centre(u: Array) -> Array:
    """The m whose centre is u."""
    # The centre is convex, and tends to -log(-2m) on the left. From this guess the steps reach rounding.
    guess = where(u < -1, -jnp.exp(-u) / 2, u)
    return roots.iterate(lambda m: m - (centre(m) - u) / _centre_slope(m), guess, 7)


def _centre_slope(m: Array) -> Array:
    return 2 * log_exprel_slope(2 * m)


def variance_rate(m: Array) -> Array:
    """The limit of var(u) / t as t -> 0: 1 / |m| far left, 4/3 at 0, and 4 far right."""
    return _centre_slope(m) ** 2 + 4 * langevin_ratio(2 * m)


def spread(t: Array, m: Array) -> Array:
    """About the standard deviation of u."""
    return jnp.sqrt(t) * jnp.sqrt(variance_rate(m))


def cliff(t: Array) -> Array:
    """The u at which z = 1 / (2x) is 1. The density carries a factor exp(-z)."""
    return -math.log(2) - jnp.log(t)


def far_edge(t: Array, m: Array) -> Array:
    """The u below which -z dominates the log-density, and the density itself underflows.

    There the kernels leave -z out. It depends on x alone, and would drown the derivatives in t and nu.
    """
    t, m = lax.stop_gradient((t, m))
    # In terms of z t = exp(-u) / 2. The other terms of the log-density can offset most of z, hence the factor.
    underflows = -5.6 * math.log(smallest(t)) * t
    dominates = 4 + 4 * abs(m)
    return jnp.log(0.5 / jnp.maximum(underflows, dominates))


def condition(t: Array, m: Array) -> Array:
    """About the change in the log-density when u or m moves by one rounding error, over epsilon."""
    return (1 + abs(m)) / jnp.sqrt(t)


def is_normal(d: Array, t: Array) -> Array:
    """Whether the normal limit is nearer to the truth than rounding lets a quadrature come."""
    return jnp.maximum(t, (d / 100) ** 2) < epsilon(t)


@with_partials(None, lambda dt, sigma, _, t: dt / t * sigma / 2)
def _widen(sigma: Array, t: Array) -> Array:
    """`sigma`, with its derivative in t. That in m would add a part of relative size sqrt(t) to the normal limit's."""
    return sigma


class Outline(NamedTuple):
    """What a quadrature or a root finder needs to know in advance of a law. It has no derivative.

    Its positions, and those that its methods take, are measured from the kernels' origin.
    """

    t: Array
    drift: Array  # the size of m, as far as its rounding moves the law
    middle: Array
    divide: Array  # between the tails: neither holds nearly all the mass
    sigma: Array
    cliff: Array
    tail_variance: Array  # of the normal law that the right tail comes to follow

    @classmethod
    def of_law(cls, t: Array, m: Array) -> "Outline":
        t, m = lax.stop_gradient((t, m))
        # A very wide law spreads from its cliff over about sqrt(t), or 1 / |nu| if that is less and nu is negative.
        # Its middle then has next to no mass on its left. Up to t = 100 the middle divides the tails.
        divide = jnp.maximum(centre(m), centre(jnp.minimum(m, 0)) + t / jnp.maximum(2 * jnp.sqrt(t), -3 * m) - 5)
        middle, divide, drop = (u - origin.of(m) for u in (centre(m), divide, cliff(t)))
        return cls(t, abs(jnp.maximum(m, _SETTLED)), middle, divide, spread(t, m), drop, 4 * t)

    @classmethod
    def of_bridge(cls, t: Array, b: Array) -> "Outline":
        """Given the end point b. The variance tends to t (b coth b - 1) / b^2."""
        t, b = lax.stop_gradient((t, b))
        sigma = jnp.sqrt(t) * jnp.sqrt(4 * langevin_ratio(2 * b))
        drop = cliff(t) + 2 * jnp.logaddexp(b, 0)
        middle = centre(b) - origin.of(b)
        return cls(t, abs(b), middle, middle, sigma, drop - origin.of(b), t)

    def side(self, u: Array) -> Array:
        """The direction, -1 or 1, of the tail that is computed directly."""
        return where(u < self.divide, -1, 1).astype(u.dtype)

    def _normal(self, u: Array, t: Array, m: Array) -> tuple[Array, Array, Array]:
        """Whether the normal limit serves at u, its score there, and its width."""
        d = u - (centre(m) - origin.of(m))
        width = _widen(self.sigma, t)
        return is_normal(d, t), d / width, width

    def log_density_or_limit(self, u: Array, t: Array, m: Array, log_density: Array) -> Array:
        serves, z, width = self._normal(u, t, m)
        return where(serves, -0.5 * z**2 - jnp.log(width) - LOG_SQRT_2PI, log_density)

    def log_odds_or_limit(self, u: Array, t: Array, m: Array, log_odds: Array) -> Array:
        serves, z, _ = self._normal(u, t, m)
        return where(serves, normal_log_odds(z), log_odds)
