"""The law of u = log(A / t) by quadrature. Slow, and valid on the whole domain.

Arguments are one-dimensional. Below `edge` the term -z = -1 / (2x) is left out of the result. The density
and the log-odds take u and `edge` from the origin that `origin` sets, and with the derivatives that
`perpetuity` describes.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxexpbm._engine.forms import where
from jaxexpbm._integral import mixture, origin, perpetuity, tails, vast
from jaxexpbm._integral.mixture import LeftOut
from jaxexpbm._integral.shape import Outline, cliff
from jaxexpbm._integral.theta import Remainder


def plain_log_density(u: Array, t: Array, m: Array, remainder: Remainder, left_out: LeftOut | None = None) -> Array:
    """Without the normal limit. Each integral gets NaN for the points that it need not serve, and skips them."""
    is_perpetuity = perpetuity.is_reached(u, t, m)
    u_of_finite, _, m_of_finite = perpetuity.released(where(is_perpetuity, jnp.nan, u), t, m)
    is_vast = t > vast.FROM_T
    tabulated = mixture.log_density(where(is_vast, jnp.nan, u_of_finite), t, m_of_finite, remainder, left_out)
    finite = where(is_vast, vast.log_density(where(is_vast, u_of_finite, jnp.nan), t, m_of_finite, left_out), tabulated)
    return where(is_perpetuity, perpetuity.log_density(u, t, m, left_out is not None and left_out.z), finite)


def log_density(u: Array, t: Array, m: Array, edge: Array) -> Array:
    left_out = LeftOut.at(u, m, edge)
    value = plain_log_density(u, t, m, Remainder.anywhere(t), left_out) - left_out.drift_term(t, m)
    limited = Outline.of_law(t, m).log_density_or_limit(*perpetuity.released(u, t, m), value)
    return where(perpetuity.is_reached(u, t, m), value, limited)


def log_odds(u: Array, t: Array, m: Array, edge: Array | None) -> Array:
    """log cdf - log sf. Without an edge nothing is left out, and no branch for that is compiled."""
    outline = Outline.of_law(t, m)
    remainder = Remainder.anywhere(t)
    side = outline.side(u)
    left_out = None if edge is None else LeftOut.at(u, m, edge)
    z = jnp.exp(cliff(perpetuity.held(t, m)) - origin.of(m) - u)

    def log_integrand(s: Array) -> Array:
        value = plain_log_density(u + s, t, m, remainder, left_out)
        return value if left_out is None else value - where(left_out.z, z * jnp.expm1(-s), 0)

    if left_out is not None:
        outline = outline._replace(drift=where(left_out.drift, jnp.minimum(outline.drift, 1), outline.drift))
    tail = tails.log_tail(log_integrand, u, outline, side)
    if left_out is None:
        odds = tails.log_odds(tail, side)
    else:
        tail -= left_out.drift_term(t, m)
        odds = where(left_out.z, tail, tails.log_odds(tail, side))
    return where(perpetuity.is_reached(u, t, m), odds, outline.log_odds_or_limit(*perpetuity.released(u, t, m), odds))


def quantile(target: Array, t: Array, m: Array, _: Array) -> Array:
    """The u whose log-odds are `target`; or else one at which x overflows, whatever its unit."""
    ceiling = 2.1 * math.log(jnp.finfo(t.dtype).max) - origin.of(m)
    return tails.invert(lambda u: log_odds(u, t, m, None), target, Outline.of_law(t, m), ceiling=ceiling)


def log_option(u: Array, t: Array, m: Array, side: Array) -> Array:
    """log E (side (A / x - 1))+ at x = t exp(u): a call for side = 1, a put for side = -1."""
    w = u - origin.of(m)
    remainder = Remainder.at(t)

    def log_integrand(s: Array) -> Array:
        return mixture.log_density(w + s, t, m, remainder) + tails.log_payoff(s)

    return tails.log_tail(log_integrand, w, Outline.of_law(t, m), side)
