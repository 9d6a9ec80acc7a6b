"""Moments of `scale * A`, and its Laplace transform."""

import functools
import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxexpbm._calls.arguments import promote
from jaxexpbm._calls.public import public
from jaxexpbm._checks.advice import on_law, on_narrow_law
from jaxexpbm._engine.forms import where
from jaxexpbm._engine.kernel import Kernel
from jaxexpbm._engine.methods import InChunks
from jaxexpbm._integral import expectation, option
from jaxexpbm._law.parameters import Parameters
from jaxexpbm._numerics.divided import log_exp_divided_difference
from jaxexpbm._numerics.domain import NARROW, OF_VARIANCE, WIDE
from jaxexpbm._numerics.special import log, log_exprel, log_ratio, nan_unless, positive, scaled_exp

_on_variance = functools.partial(on_law, domain=OF_VARIANCE)


def _point_and_law(x: ArrayLike, t: ArrayLike, nu: ArrayLike, scale: ArrayLike) -> tuple[Array, Parameters]:
    x, t, nu, scale = promote(x, t, nu, scale)
    return x, Parameters.of(t, nu, scale, NARROW)


def _mean(law: Parameters) -> Array:
    return scaled_exp(law.unit, log_exprel(2 * (law.m + law.t)))


@public(on_law)
def mean(t: ArrayLike, nu: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
    """`E(scale * A) = scale * (exp(2 (nu + 1) t) - 1) / (2 (nu + 1))`, which is `scale * t` at nu = -1.

    Examples:
        >>> print(f"{mean(t=0.5, nu=-1.0):.4f}")
        0.5000
    """
    t, nu, scale = promote(t, nu, scale)
    return _mean(Parameters.of(t, nu, scale, WIDE))


@public(_on_variance)
def var(t: ArrayLike, nu: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
    """The variance of `scale * A`, without the cancellation of `E A^2 - (E A)^2`. It takes t up to 1e6.

    Examples:
        >>> print(f"{var(t=1e-10):.4e}")
        1.3333e-30
    """
    return jnp.exp(_log_variance(t, nu, scale))


@public(_on_variance)
def std(t: ArrayLike, nu: ArrayLike, scale: ArrayLike) -> Array:
    return jnp.exp(_log_variance(t, nu, scale) / 2)


def _log_variance(t: ArrayLike, nu: ArrayLike, scale: ArrayLike) -> Array:
    t, nu, scale = promote(t, nu, scale)
    law = Parameters.of(t, nu, scale, OF_VARIANCE)
    # With c = 2 (m + t): E a^2 = 2 exp[0, c, 2c + 4t] and (E a)^2 = 2 exp[0, c, 2c], in divided differences.
    c = 2 * (law.m + law.t)
    return _log_divided(c, law.t) + jnp.log(8 * law.t) + 2 * log(law.unit)


_log_divided = Kernel(InChunks(lambda c, t: log_exp_divided_difference([jnp.zeros_like(c), c, 2 * c, 2 * c + 4 * t])))


@public(on_narrow_law)
def moment(k: ArrayLike, t: ArrayLike, nu: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
    """`E (scale * A)^k`, for any real order k. All are finite, though they may overflow.

    Like `laplace`, it takes t up to 100 and `|nu| t` up to 200.

    Examples:
        >>> print(f"{moment(-0.5, t=4.0):.4f}")
        0.5000
    """
    k, law = _point_and_law(k, t, nu, scale)
    k = nan_unless(jnp.isfinite(k), k)
    # A moment is at least that of the geometric average. Some that overflow lie beyond the tables.
    overflows = (k > 0) & (k * (law.m + 2 * k * law.t / 3 + log(law.unit)) > math.log(jnp.finfo(k.dtype).max))
    no_discount = jnp.full_like(law.t, -jnp.inf)
    log_moment = expectation.log_expectation(where(overflows, jnp.inf, k), no_discount, law.t, law.m)
    return jnp.exp(where(overflows, jnp.inf, log_moment + k * log(law.unit)))


@public(on_narrow_law)
def laplace(p: ArrayLike, t: ArrayLike, nu: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
    """`E exp(-p scale A)`, the price of a bond in Dothan's model. It is infinite for p < 0.

    Examples:
        >>> print(f"{laplace(1.0, t=1.0):.4f}")
        0.3278
    """
    p, law = _point_and_law(p, t, nu, scale)
    outside = (p < 0) | (p == jnp.inf)
    inner = where(outside, 1, p)
    value = expectation.transform(lax.stop_gradient(log_ratio(inner, 1 / law.unit)), inner * law.unit, law.t, law.m)
    return where(outside & ~jnp.isnan(value), where(p < 0, jnp.inf, 0), value)


@public(on_narrow_law)
def stop_loss(x: ArrayLike, t: ArrayLike, nu: ArrayLike, scale: ArrayLike) -> Array:
    """`E (scale * A - x)+`, from the option that is out of the money."""
    x, law = _point_and_law(x, t, nu, scale)
    forward = _mean(law)
    inside = positive(x) & positive(forward)
    d = where(inside, log_ratio(where(inside, x, 1), where(inside, forward, 1)), jnp.inf)
    side = where(x < forward, -1, 1).astype(x.dtype)
    value = forward * option.time_value(d, jnp.sqrt(law.t), law.m + law.t, side)
    return nan_unless(~jnp.isnan(x), value + where(x < forward, forward - x, 0))
