"""The law of u from the atlas. Each function is NaN where the atlas does not reach.

`in_tiles` is that of `atlas.value`. The engine sets it when it has sorted a batch by the matching `*_patch`.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._engine.forms import where
from jaxexpbm._integral import atlas, origin, tails
from jaxexpbm._integral.shape import Outline, centre
from jaxexpbm._numerics.normal import LOG_SQRT_2PI, normal_log_odds, normal_score
from jaxexpbm._numerics.special import epsilon


def _offset(m: Array) -> Array:
    """The centre, from the origin."""
    return centre(m) - origin.of(m)


def _resolves(t: Array) -> Array:
    """Below t = epsilon the error of an atlas would show against the width of the law."""
    return t >= epsilon(t)


def _normal_score(u: Array, t: Array, m: Array, edge: Array, in_tiles: bool) -> tuple[Array, Array]:
    """Phi^-1(cdf) and its slope."""
    factor = where((u >= edge) & _resolves(t), lax.rsqrt(t), jnp.nan)
    w, slope = atlas.value_and_slope("score", u + origin.of(m), t, m, in_tiles=in_tiles)
    return w * factor, slope * factor


def score_patch(u: Array, t: Array, m: Array, _: Array) -> Array:
    return atlas.patch_of("score", u + origin.of(m), t, m)


def log_density(u: Array, t: Array, m: Array, edge: Array, in_tiles: bool = False) -> Array:
    z, slope = _normal_score(u, t, m, edge, in_tiles)
    return jnp.log(slope) - z * z / 2 - LOG_SQRT_2PI


def log_odds(u: Array, t: Array, m: Array, edge: Array, in_tiles: bool = False) -> Array:
    return normal_log_odds(_normal_score(u, t, m, edge, in_tiles)[0])


def _scaled_score(log_odds: Array, t: Array) -> Array:
    return normal_score(log_odds) * where(_resolves(t), jnp.sqrt(t), jnp.nan)


def quantile(target: Array, t: Array, m: Array, _: Array, in_tiles: bool = False) -> Array:
    return _offset(m) + atlas.value("quantile", _scaled_score(target, t), t, m, in_tiles=in_tiles)


def quantile_patch(target: Array, t: Array, m: Array, _: Array) -> Array:
    return atlas.patch_of("quantile", _scaled_score(target, t), t, m)


def quantile_by_search(target: Array, t: Array, m: Array, edge: Array) -> Array:
    """For large t, where the score needs far fewer patches than its inverse would."""
    outline = Outline.of_law(t, m)

    def bounded(u: Array) -> Array:
        value = log_odds(u, t, m, edge)
        # A step off the atlas is sent back towards the centre.
        return where(jnp.isnan(value), outline.side(u) / epsilon(t), value)

    return tails.invert(bounded, target, outline, max_steps=12)


def bridge_quantile(target: Array, b: Array, t: Array, in_tiles: bool = False) -> Array:
    """Reversing time turns b into -b, and leaves the law about its centre as it is."""
    return _offset(b) + atlas.value("bridge", _scaled_score(target, t), t, abs(b), in_tiles=in_tiles, with_slabs=True)


def bridge_patch(target: Array, b: Array, t: Array) -> Array:
    return atlas.patch_of("bridge", _scaled_score(target, t), t, abs(b))
