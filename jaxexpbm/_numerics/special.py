"""Elementary functions, in forms that keep their digits and their derivatives."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._engine import absorbing, rules
from jaxexpbm._engine.forms import materialise, where
from jaxexpbm._engine.rules import with_partials
from jaxexpbm._numerics.polynomials import horner

T = TypeVar("T")

# B_2k / (2k)!, for k = 1, 2, ...
_BERNOULLI = [
    b / math.factorial(2 * k)
    for k, b in enumerate((1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510, 43867 / 798), 1)
]
_STIRLING_FROM = 8  # from here on, the nine terms above leave less than 1e-17 of Stirling's series


def epsilon(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def smallest(x: Array) -> float:
    """The smallest normal number of the type of `x`. XLA flushes anything below it to zero."""
    return float(jnp.finfo(x.dtype).tiny)


def by_type(x: Array, *, float64: T, float32: T) -> T:
    """The choice that suits the type of `x`."""
    return float64 if x.dtype == jnp.float64 else float32


def positive(value: Any) -> Any:
    """Whether a value is positive and finite."""
    return (value > 0) & (value < jnp.inf)


def nan_unless(valid: Array, value: Array) -> Array:
    """A product rather than a selection, so that the derivative is NaN too, wherever it counts."""
    return _scaled(value, where(valid, jnp.ones((), value.dtype), jnp.nan))


@with_partials(lambda d, _, __, factor: absorbing.times(d, factor), None)
def _scaled(value: Array, factor: Array) -> Array:
    return value * factor


# JAX's rule for a quotient forms x^-2, which leaves the range of float32 for x beyond 1e19 or below 1e-19.
@with_partials(lambda dx, r, _: -(dx * r) * r)
def reciprocal(x: Array) -> Array:
    return 1 / x


@with_partials(lambda dx, _, x, y: dx / y, lambda dy, q, x, y: -quotient(q, y) * dy)
def quotient(x: Array, y: Array) -> Array:
    return x / y


@with_partials(lambda dx, _, x: dx * reciprocal(x))
def log(x: Array) -> Array:
    """The logarithm, with second derivatives in log x for an x of any size."""
    return jnp.log(x)


def scaled_exp(factor: Array, x: Array) -> Array:
    """`factor * exp(x)`, also where exp(x) alone overflows."""
    half = jnp.exp(x / 2)
    return factor * half * half


def product_error(a: Array, b: Array, rounded: Array) -> Array:
    """a b / `rounded` - 1, for a `rounded` within a few roundings of a b; 0 where that is 0. It has no derivative."""
    a, b, rounded = lax.stop_gradient((a, b, rounded))
    info = jnp.finfo(a.dtype)
    # Dividing by powers of 2 keeps the small terms from underflow. Products of half-length numbers are exact.
    per_a, per_b = (1 / lax.reduce_precision(v, info.nexp, 0) for v in (a, b))
    a = a * per_a
    b = b * per_b
    rounded = rounded * per_a * per_b
    a1, b1 = (lax.reduce_precision(v, info.nexp, (info.nmant - 1) // 2) for v in (a, b))
    error = (a1 * b1 - rounded + a1 * (b - b1) + (a - a1) * b1 + (a - a1) * (b - b1)) / rounded
    return where(jnp.isfinite(error), error, 0)


def log1p(x: Array) -> Array:
    # XLA's log1p loses two digits near -0.414, where the plain logarithm loses none.
    return where(x < -0.25, jnp.log(1 + x), jnp.log1p(x))


def log_exprel_near_zero(x: Array) -> Array:
    """`log_exprel`, for |x| <= 1."""
    return x * (0.5 + x * horner([c / (2 * k) for k, c in enumerate(_BERNOULLI, 1)], x * x))


@with_partials(lambda dx, _, x: dx * log_exprel_slope(x))
def log_exprel(x: Array) -> Array:
    """log((exp(x) - 1) / x), with relative accuracy at 0 and no overflow."""
    small = abs(x) < 1
    near = where(small, x, 0)
    far = where(small, 1, abs(x))
    return where(small, log_exprel_near_zero(near), jnp.maximum(x, 0) + jnp.log((1 - jnp.exp(-far)) / far))


def log_exprel_slope(x: Array) -> Array:
    small = abs(x) < 1
    near = where(small, x, 0)
    far = where(small, 1, x)
    return where(small, 0.5 + near * horner(_BERNOULLI, near * near), 0.5 + 0.5 / jnp.tanh(far / 2) - 1 / far)


def langevin_ratio(x: Array) -> Array:
    """(coth(x / 2) / 2 - 1 / x) / x, which is 1 / 12 at 0."""
    small = abs(x) < 1
    near = where(small, x, 0)
    far = where(small, 1, x)
    return where(small, horner(_BERNOULLI, near * near), (0.5 / jnp.tanh(far / 2) - 1 / far) / far)


# The usual slope, s (1 - s), has no digits left where s is near 1.
@with_partials(lambda dx, s, x: dx * (s * sigmoid(-x)))
def sigmoid(x: Array) -> Array:
    e = jnp.exp(-abs(x))
    return where(x < 0, e, 1) / (1 + e)


@with_partials(lambda dx, _, x: dx * sigmoid(-x))
def log_sigmoid(x: Array) -> Array:
    return jnp.minimum(x, 0) - jnp.log1p(jnp.exp(-abs(x)))


@with_partials(lambda dx, _, x, y: dx * reciprocal(x), lambda dy, _, x, y: -dy * reciprocal(y))
def log_ratio(x: Array, y: Array) -> Array:
    """log(x / y) for positive finite arguments: no cancellation near 1, no overflow far from it."""
    ratio = x / y
    usable = (ratio > smallest(x)) & (ratio < 1 / smallest(x))
    return jnp.log(where(usable, ratio, x)) - where(usable, 0, jnp.log(y))


def log_sum_exp(x: Array, axis: int) -> Array:
    top = lax.stop_gradient(x.max(axis, keepdims=True))
    return top.squeeze(axis) + jnp.log(jnp.exp(x - top).sum(axis))


def exp_less_line(x: Array, exp: Array) -> Array:
    """exp(x) - 1 - x, given exp(x)."""
    is_small = abs(x) < 0.25
    near = where(is_small, x, 0)
    degrees = range(2, by_type(x, float64=13, float32=8))
    return where(is_small, near**2 * horner([1 / math.factorial(k) for k in degrees], near), exp - 1 - x)


def stirling_error(a: Array) -> Array:
    """log Gamma(a) less Stirling's formula, (a - 1/2) log a - a + log(2 pi) / 2. A small a is first shifted up."""
    is_small = a < _STIRLING_FROM
    small = where(is_small, a, 1)
    shifted = where(is_small, a + _STIRLING_FROM, a)
    series = horner([b * math.factorial(2 * k) for k, b in enumerate(_BERNOULLI)], shifted**-2) / shifted
    # Gamma(a + n) = a (a + 1) ... (a + n - 1) Gamma(a). Each factor is taken over a + n, so that little cancels.
    top = small + _STIRLING_FROM
    product = math.prod((small + k) / top for k in range(_STIRLING_FROM))
    return series + where(is_small, (small - 0.5) * jnp.log(top / small) - _STIRLING_FROM - jnp.log(product), 0)


def add_term(y: Array, p: Array, q: Array) -> Array:
    """g = log(p + q exp(y)) for p + q = 1, with relative accuracy near 0, where a narrow law lies."""
    return rules.with_tangent(_tangent_of_term, _add_term(*lax.stop_gradient((y, p, q))), y, p, q)


def _add_term(y: Array, p: Array, q: Array) -> Array:
    growth = jnp.exp(y)
    # XLA's expm1 is biased by a rounding. In float32 that would show, after the many steps of a recursion.
    excess = q * (jnp.expm1(y) if y.dtype == jnp.float64 else y + exp_less_line(y, growth))
    is_near = excess > -0.5
    total = where(is_near, 1 + excess, p + q * growth)
    return jnp.log(total) + where(is_near, (excess - (total - 1)) / total, 0)


def slope_in_q(y: Array, g: Array) -> Array:
    """That of `add_term`, as p falls and q rises: expm1(y) / exp(g)."""
    return jnp.tanh(y / 2) * (jnp.exp(y - g) + jnp.exp(-g))


def _tangent_of_term(g: Array, args: Sequence[Array], tangents: rules.Tangents) -> Array:
    """The changes of p and q sum to 0, and that of the smaller has the more digits."""
    (y, p, q), (dy, dp, dq) = args, tangents
    g = materialise(g)
    if dp is not None:
        dq = -dp if dq is None else where(p < 0.5, -dp, dq)
    slopes = q * jnp.exp(y - g), slope_in_q(y, g)
    return rules.total(g, [slope * d for slope, d in zip(slopes, (dy, dq), strict=True) if d is not None])


def log_mean_exp(x: Array, weights: Array) -> Array:
    """log of the sum of `weights * exp(x)` along the last axis, for weights that sum to 1: likewise accurate near 0."""
    excess = (weights * jnp.expm1(x)).sum(-1)
    is_near = excess > -0.5
    return where(is_near, log1p(where(is_near, excess, 0)), jnp.log(where(is_near, 1, (weights * jnp.exp(x)).sum(-1))))
