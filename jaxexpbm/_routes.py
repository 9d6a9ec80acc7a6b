"""The law of u = log(A / t): each function's routes, by atlas, by shared interpolant and by quadrature."""

import jax.numpy as jnp
from jax import Array

from jaxexpbm import _atlas, _exact, _shared, _tails
from jaxexpbm._numerics.kernel import Kernel
from jaxexpbm._numerics.special import LOG_SQRT_2PI, epsilon, normal_log_odds
from jaxexpbm._shape import Outline


def _normal_score(u: Array, t: Array, m: Array, edge: Array | float = -jnp.inf) -> Array:
    """Phi^-1(cdf), from the atlas. Below t = epsilon its absolute error would show against sqrt(t)."""
    return _atlas.evaluate("score", u, m, t) * jnp.where((u < edge) | (t < epsilon(t)), jnp.nan, t**-0.5)


def _quick_log_density(u: Array, t: Array, m: Array, edge: Array) -> Array:
    slope = _atlas.evaluate("score", u, m, t, order_in_d=1)
    return jnp.log(slope * slope / t) / 2 - _normal_score(u, t, m, edge) ** 2 / 2 - LOG_SQRT_2PI


def _quick_log_odds(u: Array, t: Array, m: Array, edge: Array | float = -jnp.inf) -> Array:
    return normal_log_odds(_normal_score(u, t, m, edge))


def _quick_quantile(target: Array, t: Array, m: Array) -> Array:
    outline = Outline.of_law(t, m)

    def log_odds(u: Array) -> Array:
        value = _quick_log_odds(u, t, m)
        # A step off the atlas is sent back towards the centre.
        return jnp.where(jnp.isnan(value), jnp.sign(u - outline.middle) / epsilon(t), value)

    covered = ~jnp.isnan(_normal_score(outline.middle, t, m))
    return _tails.invert(log_odds, jnp.where(covered, target, jnp.nan), outline, max_steps=12)


def _exact_quantile(target: Array, t: Array, m: Array) -> Array:
    return _tails.invert(lambda u: _exact.log_odds(u, t, m, None), target, Outline.of_law(t, m))


# Arguments (u, t, m, edge); below the edge the result leaves out -z.
log_density = Kernel(_exact.log_density, 32, _quick_log_density, _shared.grid_for_density, _shared.log_density, floor=3)
log_odds = Kernel(_exact.log_odds, 4, _quick_log_odds, _shared.grid_for_tails, _shared.log_odds, floor=3)
# Arguments (log-odds, t, m).
quantile = Kernel(_exact_quantile, 4, _quick_quantile, _shared.grid_for_quantiles, _shared.quantile)
