"""The variable of the kernels, w = u - origin(m), where u = log(x / unit) and m is nu t or the end point.

A strong drift makes u large and the law narrow, so that float32 cannot hold u to a small part of the law's width.
There w is measured from the centre, and is formed without u. Elsewhere, and always in float64, the origin is 0.
The origin has no derivative: those of w are those of u.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._engine import rules
from jaxexpbm._engine.forms import where
from jaxexpbm._engine.rules import with_partials
from jaxexpbm._numerics.special import log_ratio, product_error, reciprocal, scaled_exp, smallest

# Up to this |m|, rounding u to float32 moves a result by less than 1e-4.
_STRONG = 4.0
# Beyond this m the centre lies far past the largest number, and to measure from there would lose the digits of u.
_OUT_OF_REACH = 1000.0


def is_used(x: Array) -> bool:
    return x.dtype != jnp.float64


def _is_shifted(m: Array) -> Array:
    return (abs(m) > _STRONG) & (m <= _OUT_OF_REACH)


def of(m: Array) -> Array | float:
    if not is_used(m):
        return 0.0
    m = lax.stop_gradient(m)
    return where(_is_shifted(m), 2 * jnp.maximum(m, 0) - jnp.log(2 * abs(m)), 0)


@with_partials(lambda dx, _, x, *__: dx * reciprocal(x), lambda dy, _, x, y, __: -dy * reciprocal(y), None)
def _log_over(x: Array, unit: Array, base: Array) -> Array:
    """log(x / base), with relative accuracy near 0, and with the derivatives of log(x / unit)."""
    ratio = x / base
    return log_ratio(x, base) + where(abs(ratio - 1) < 0.25, (x - base) / base - (ratio - 1), 0)


def offset(x: Array, unit: Array, m: Array, unit_error: Array | float = 0.0, m_error: Array | float = 0.0) -> Array:
    """w, for positive and finite x. The errors are the parts that rounding took from `unit` and from `m`."""
    if not is_used(x):
        return log_ratio(x, unit)
    fixed, m = lax.stop_gradient((unit, m))
    quotient = fixed / (2 * abs(m))
    # With a positive drift the base lies a little below the centre, which may be near overflow.
    below = where(m > 0, 3, 0).astype(m.dtype)
    base = scaled_exp(quotient, 2 * jnp.maximum(m, 0) - below)
    usable = _is_shifted(m) & (quotient > smallest(x)) & (base < 1 / smallest(x))
    lost = product_error(quotient, 2 * abs(m), fixed) - unit_error - m_error * (m + abs(m) - 1) - below
    return _log_over(x, unit, where(usable, base, fixed)) + where(usable, lost, -of(m))


def sharpen(d: Array, w: Array, m: Array, excess: Array | float = 0.0) -> Array:
    """d = |b| - zeta, at b = m + excess, freed of the rounding errors of u and of the table for zeta.

    With zeta + y = log(2 zeta / (1 - exp(-2 zeta))), d is a sum of small terms that barely depend on d itself.
    """
    if not is_used(d):
        return d
    rounded, w, m, excess = lax.stop_gradient((d, w, m, excess))
    outward = jnp.sign(m) * excess
    beyond = outward - rounded  # zeta - |m|
    tail = jnp.exp(-2 * (abs(m) + beyond))
    sharp = outward + excess - w - jnp.log1p(beyond / abs(m)) - tail * (1 + tail / 2)
    near = _is_shifted(m) & (abs(beyond) < abs(m) / 4) & (abs(rounded) < 1)
    return rules.corrected(near, sharp, d)
