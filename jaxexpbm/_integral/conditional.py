"""The law of u given the end point b = B_t + nu t. Its density needs no quadrature."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxexpbm._engine.forms import where
from jaxexpbm._engine.kernel import Kernel, inverse
from jaxexpbm._engine.methods import InChunks
from jaxexpbm._engine.programs import Effort
from jaxexpbm._engine.rules import with_partials
from jaxexpbm._integral import by_atlas, origin, tails
from jaxexpbm._integral.shape import Outline
from jaxexpbm._integral.theta import Remainder, Saddle, g_plus_rho, rate_excess, remainder_once
from jaxexpbm._numerics import quadrature
from jaxexpbm._numerics.normal import LOG_SQRT_2PI


def _rate_in_u(du: Array, _: Array, u: Array, b: Array, b_plus_y: Array, w: Array) -> Array:
    g = g_plus_rho(b - u) - jnp.exp(b - u)
    return (g - jnp.exp(b_plus_y) / 2 - jnp.exp(-u) / 2) * du


def _rate_in_b(db: Array, _: Array, u: Array, b: Array, b_plus_y: Array, w: Array) -> Array:
    g = g_plus_rho(b - u) - jnp.exp(b - u)
    return (jnp.exp(b_plus_y) - g - b) * db


# J is smooth, but the form that keeps its digits has a square root of y in it.
@with_partials(_rate_in_u, _rate_in_b, None, None)
def _bridge_rate(u: Array, b: Array, b_plus_y: Array, w: Array) -> Array:
    return Saddle.at(b - u).bridge_rate(b, u, b_plus_y, lambda d: origin.sharpen(d, w, b))


def _whole_log_density(
    w: Array, t: Array, b: Array, remainder: Callable[[Array], Array], s: Array | float = 0.0
) -> Array:
    """The log-density of log(A / t) at origin(b) + w + s, given the end point b."""
    u = w + origin.of(b)
    return remainder(b - u - s) - _bridge_rate(u + s, b, 2 * b - u - s, w + s) / t - jnp.log(t) / 2 + LOG_SQRT_2PI


def _log_density(w: Array, t: Array, b: Array, far: Array) -> Array:
    """`_whole_log_density`, plus r (1 + cosh b) where `far`."""
    y = b - (w + origin.of(b))
    remainder = remainder_once(y, t)
    rate = where(y < 0, (y * y + rate_excess(y)) / 2 - g_plus_rho(y), rate_excess(y) - 2)
    without_r = remainder + (b * b / 2 - rate) / t - jnp.log(t) / 2 + LOG_SQRT_2PI
    whole = Outline.of_bridge(t, b).log_density_or_limit(w, t, b, _whole_log_density(w, t, b, lambda _: remainder))
    return where(far > 0, without_r, whole)


def _log_odds(u: Array, b: Array, t: Array, remainder: Remainder) -> Array:
    outline = Outline.of_bridge(t, b)
    side = outline.side(u)
    tail = tails.log_tail(lambda s: _whole_log_density(u, t, b, remainder, s), u, outline, side)
    return outline.log_odds_or_limit(u, t, b, tails.log_odds(tail, side))


def quantile_by_quadrature(target: Array, b: Array, t: Array) -> Array:
    remainder = Remainder.at(t)
    return tails.invert(lambda u: _log_odds(u, b, t, remainder), target, Outline.of_bridge(t, b))


def _log_mean(b: Array, t: Array) -> Array:
    # Reversing time moves the larger end of the path to the start, where the march begins.
    down = where(b > 0, -b, b)
    width = quadrature.first_width(jnp.maximum(-2 * (down + t), 0), 0.5 / jnp.sqrt(t))
    integral = quadrature.log_integral(lambda s: 2 * s * (down + t * (1 - s)), width, lambda s: 1 - s, t)
    return integral + b - down


log_density = Kernel(InChunks(_log_density), sharing=(1,))
# The same for (w, t, b), without the forms for the far left tail and for a vanishing t, at half the cost.
plain_log_density = Kernel(InChunks(lambda w, t, b: _whole_log_density(w, t, b, Remainder.at(t))), sharing=(1,))
log_odds = Kernel(InChunks(lambda u, b, t: _log_odds(u, b, t, Remainder.at(t)), chunk=128))
log_mean = Kernel(InChunks(_log_mean, chunk=128))
_quantile = Kernel(
    InChunks(by_atlas.bridge_quantile, effort=Effort.FAST_PATH, table_of=by_atlas.bridge_patch),
    InChunks(quantile_by_quadrature, chunk=128),
    sharing=(2,),
)


def quantile(target: Array, b: Array, t: Array) -> Array:
    """The u whose log-odds are `target`."""
    return inverse(_quantile, log_odds, target, b, t) + origin.of(b)
