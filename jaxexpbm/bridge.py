"""The law of A given the end point `B_t + nu t = b`. It does not depend on nu.

In SABR the volatility is `sigma_s = alpha exp(volvol W_s - volvol^2 s / 2)`. The variance integrated over [0, T] is
`(alpha / volvol)^2 A`, with `t = volvol^2 T` and `b = log(sigma_T / alpha)`.

Every function takes 0 < t <= 100 and |b| <= 1000, gives NaN elsewhere, and broadcasts.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxexpbm._calls.arguments import promote, read
from jaxexpbm._calls.public import public
from jaxexpbm._checks.advice import on_narrow_law
from jaxexpbm._checks.draws import uniform_log_odds
from jaxexpbm._engine.forms import where
from jaxexpbm._integral import conditional, origin
from jaxexpbm._law.joint import conditional_logpdf
from jaxexpbm._numerics.domain import LARGEST_END, NARROW
from jaxexpbm._numerics.odds import from_log_odds, logit
from jaxexpbm._numerics.special import log_sigmoid, nan_unless, scaled_exp, sigmoid, smallest

__all__ = ["cdf", "logpdf", "mean", "ppf", "sample", "sf"]


def _checked(b: Array, t: Array) -> tuple[Array, Array]:
    return nan_unless(abs(b) <= LARGEST_END, b), nan_unless(NARROW.holds(t), t)


@public(on_narrow_law)
def logpdf(x: ArrayLike, b: ArrayLike, t: ArrayLike) -> Array:
    """The log-density of A at x, given b.

    Examples:
        >>> print(f"{logpdf(1.0, b=0.0, t=1.0):.4f}")
        -0.3834
    """
    x, b, t = promote(x, b, t)
    b, t = _checked(b, t)
    return conditional_logpdf(x, b, t, t, jnp.ones_like(t))


def _probability(x: ArrayLike, b: ArrayLike, t: ArrayLike, sign: int) -> Array:
    x, b, t = promote(x, b, t)
    b, t = _checked(b, t)
    # This far down the cliff the cdf underflows, as it does for x <= 0.
    depth = jnp.log(16 * (1 + abs(b)) - 8 * jnp.log(smallest(t)) * t)
    underflows = x < lax.stop_gradient(jnp.exp(jnp.log(t) - 2 * log_sigmoid(-b) - depth))
    outside = underflows | (x <= 0) | (x == jnp.inf)
    odds = conditional.log_odds(where(outside, jnp.inf, origin.offset(where(outside, 1, x), t, b)), b, t)
    return where(outside & ~jnp.isnan(odds), ((x == jnp.inf) == (sign > 0)).astype(x.dtype), sigmoid(sign * odds))


@public(on_narrow_law)
def cdf(x: ArrayLike, b: ArrayLike, t: ArrayLike) -> Array:
    """`P(A <= x | b)`, with relative accuracy in the left tail.

    Examples:
        >>> print(f"{cdf(1.0, b=0.0, t=1.0):.4f}")
        0.4107
    """
    return _probability(x, b, t, 1)


@public(on_narrow_law)
def sf(x: ArrayLike, b: ArrayLike, t: ArrayLike) -> Array:
    """`P(A > x | b)`, with relative accuracy in the right tail.

    Examples:
        >>> print(f"{sf(100.0, b=0.0, t=1.0):.3e}")
        6.781e-10
    """
    return _probability(x, b, t, -1)


@public(on_narrow_law)
def _quantile(log_odds: ArrayLike, b: ArrayLike, t: ArrayLike) -> Array:
    log_odds, b, t = promote(log_odds, b, t)
    b, t = _checked(b, t)
    return from_log_odds(log_odds, conditional.quantile(log_odds, b, t), t)


@public(on_narrow_law)
def ppf(q: ArrayLike, b: ArrayLike, t: ArrayLike) -> Array:
    """The x with `cdf(x, b, t) = q`. 0 gives 0, 1 gives inf, and anything outside gives NaN.

    Examples:
        >>> print(f"{ppf(0.5, b=0.0, t=1.0):.4f}")
        1.1393
    """
    q, b, t = promote(q, b, t)
    return _quantile(logit(q), b, t)


def sample(key: Array, b: ArrayLike, t: ArrayLike, shape: int | Sequence[int] | None = None) -> Array:
    """Exact draws of A given b, differentiable in b and t. `shape` defaults to that of the parameters.

    Examples:
        >>> import jax
        >>> sample(jax.random.key(0), b=[-0.1, 0.0, 0.1], t=0.04).shape
        (3,)
    """
    parameters = read(b=b, t=t)
    return _quantile(uniform_log_odds(key, shape, parameters), **parameters)


@public(on_narrow_law)
def mean(b: ArrayLike, t: ArrayLike) -> Array:
    """`E(A | b)`, which is t times the integral of `exp(2 b s + 2 t s (1 - s))` over s in [0, 1].

    Examples:
        >>> print(f"{mean(b=0.0, t=1.0):.4f}")
        1.4107
    """
    b, t = _checked(*promote(b, t))
    return scaled_exp(t, conditional.log_mean(b, t))
