"""Quantiles and samples of `scale * A`."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxexpbm._calls.arguments import promote, read
from jaxexpbm._calls.public import public
from jaxexpbm._checks.advice import on_law
from jaxexpbm._checks.draws import uniform_log_odds
from jaxexpbm._engine.forms import where
from jaxexpbm._integral import kernels
from jaxexpbm._law.parameters import Parameters, point_and_law, t_and_m
from jaxexpbm._numerics.odds import from_log_odds, logit


def _overflows(log_odds: Array, law: Parameters) -> Array:
    """Whether the quantile is infinite for any unit, by the bound that u lies within 2 max |B| of its centre.

    Such a u need not be found, and may be too large for the type to resolve the law's width.
    """
    room = law.m - 1.1 * math.log(jnp.finfo(law.m.dtype).max)
    return (room > 0) & (room * room > law.t * (4 * abs(log_odds) + 6))


def _quantile(log_odds: ArrayLike, t: ArrayLike, nu: ArrayLike, scale: ArrayLike) -> Array:
    log_odds, law = point_and_law(log_odds, t, nu, scale)
    log_odds = where(_overflows(log_odds, law), jnp.inf, log_odds)
    return from_log_odds(log_odds, kernels.quantile(log_odds, law.t, law.m), law.unit)


@public(on_law, shares=True, law_of=t_and_m)
def at_log_odds(log_odds: ArrayLike, t: ArrayLike, nu: ArrayLike, scale: ArrayLike) -> Array:
    """The quantile whose log-odds, log cdf - log sf, are given."""
    return _quantile(log_odds, t, nu, scale)


@public(on_law, shares=True, law_of=t_and_m)
def ppf(q: ArrayLike, t: ArrayLike, nu: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
    """The x with `cdf(x) = q`, differentiable in every argument.

    Args:
        q: A probability. 0 gives 0, 1 gives inf, and anything outside gives NaN. An x that overflows is inf.
        t: The horizon, in (0, 1e30].
        nu: The drift, with `|nu| t <= 1e34`.
        scale: A positive factor.

    Examples:
        >>> print(f"{ppf(0.5, t=1.0):.4f}")
        1.2117
    """
    q, t, nu, scale = promote(q, t, nu, scale)
    return _quantile(logit(q), t, nu, scale)


@public(on_law, shares=True, law_of=t_and_m)
def isf(q: ArrayLike, t: ArrayLike, nu: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
    """The x with `sf(x) = q`. The arguments are those of `ppf`.

    Examples:
        >>> print(f"{isf(1e-20, t=0.01):.5f}")
        0.03262
    """
    q, t, nu, scale = promote(q, t, nu, scale)
    return _quantile(-logit(q), t, nu, scale)


def sample(
    key: Array, t: ArrayLike, nu: ArrayLike = 0.0, scale: ArrayLike = 1.0, shape: int | Sequence[int] | None = None
) -> Array:
    """Exact draws of `scale * A`, by inversion, so that they are differentiable in the parameters.

    Args:
        key: A JAX random key.
        t: The horizon, in (0, 1e30].
        nu: The drift, with `|nu| t <= 1e34`.
        scale: A positive factor.
        shape: The shape of the result, to which the parameters must broadcast. By default, theirs.

    Examples:
        >>> import jax
        >>> sample(jax.random.key(0), t=0.01, nu=[0.0, 5.0], shape=(3, 2)).shape
        (3, 2)
    """
    parameters = read(t=t, nu=nu, scale=scale)
    return at_log_odds(uniform_log_odds(key, shape, parameters), **parameters)
