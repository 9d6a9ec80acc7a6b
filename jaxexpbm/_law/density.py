"""The density and the tails of `scale * A`, where A is the integral of exp(2 (B_s + nu s)) over [0, t]."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxexpbm._calls.public import public
from jaxexpbm._checks.advice import on_law
from jaxexpbm._engine.forms import where
from jaxexpbm._engine.kernel import Kernel
from jaxexpbm._integral import kernels, origin, shape
from jaxexpbm._law.parameters import Parameters, point_and_law, t_and_m
from jaxexpbm._numerics.special import log, log_sigmoid, positive, sigmoid


class _Evaluation(NamedTuple):
    """A kernel's value at x, in pieces whose derivatives are finite for every x."""

    value: Array  # 0 outside the support; NaN for a bad argument
    log_x: Array  # inf outside the support
    z: Array  # what `value` lacks in the far left tail, else 0
    inside: Array
    high: Array  # x is infinite


def _evaluate(kernel: Kernel, x: Array, law: Parameters, *, far: bool) -> _Evaluation:
    """Without `far`, the far left tail counts as outside the support: there only logarithms are representable."""
    edge = shape.far_edge(law.t, law.m)
    outside = (x <= 0) | (x == jnp.inf)
    if not far:
        outside |= x < lax.stop_gradient(law.unit * jnp.exp(edge))
    w = origin.offset(where(outside, 1, x), law.unit, law.m, law.unit_error, law.m_error)
    w = where(outside & positive(law.unit), jnp.inf, w)
    edge = edge - origin.of(law.m) if far else kernels.no_edge(law.t)
    value = kernel(w, law.t, law.m, edge)
    z = jnp.zeros_like(w)
    if far:
        beyond = w < edge
        z = where(beyond, law.scale / 2, 0) / where(beyond, x, 1)
    log_x = w + (origin.of(law.m) + log(law.unit))
    return _Evaluation(value, log_x, z, inside=~outside | jnp.isnan(value), high=x == jnp.inf)


def log_density(x: Array, law: Parameters) -> Array:
    at = _evaluate(kernels.log_density, x, law, far=True)
    return where(at.inside, at.value - at.log_x - at.z, -jnp.inf)


@public(on_law, shares=True, law_of=t_and_m)
def logpdf(x: ArrayLike, t: ArrayLike, nu: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
    """The log-density of `scale * A`, where A is the integral of `exp(2 (B_s + nu s))` over [0, t].

    Args:
        x: Any real number. The result is `-inf` for x <= 0 and for x = inf.
        t: The horizon, in (0, 1e30].
        nu: The drift, with `|nu| t <= 1e34`.
        scale: A positive factor.

    Returns:
        An array of the arguments' broadcast shape; NaN where one is NaN or unsupported.

    Examples:
        >>> print(f"{logpdf(0.011, t=0.01, nu=2.0):.4f}")
        5.5340
    """
    return log_density(*point_and_law(x, t, nu, scale))


@public(on_law, shares=True, law_of=t_and_m)
def pdf(x: ArrayLike, t: ArrayLike, nu: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
    """The density of `scale * A`. The arguments are those of `logpdf`.

    Examples:
        >>> print(f"{pdf(0.2, t=1.0):.5f}")
        0.42952
    """
    at = _evaluate(kernels.log_density, *point_and_law(x, t, nu, scale), far=False)
    return jnp.exp(where(at.inside, at.value - at.log_x, -jnp.inf))


def _probability(at: _Evaluation, sign: int) -> Array:
    return where(at.inside, sigmoid(sign * at.value), (at.high == (sign > 0)).astype(at.value.dtype))


@public(on_law, shares=True, law_of=t_and_m)
def cdf(x: ArrayLike, t: ArrayLike, nu: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
    """`P(scale * A <= x)`, with relative accuracy in the left tail. The arguments are those of `logpdf`.

    Examples:
        >>> print(f"{cdf(1.0, t=1.0):.4f}")
        0.4333
    """
    return _probability(_evaluate(kernels.log_odds, *point_and_law(x, t, nu, scale), far=False), 1)


@public(on_law, shares=True, law_of=t_and_m)
def sf(x: ArrayLike, t: ArrayLike, nu: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
    """`P(scale * A > x)`, with relative accuracy in the right tail. The arguments are those of `logpdf`.

    Examples:
        >>> print(f"{sf(1e6, t=1.0):.3e}")
        2.201e-16
    """
    return _probability(_evaluate(kernels.log_odds, *point_and_law(x, t, nu, scale), far=False), -1)


@public(on_law, shares=True, law_of=t_and_m)
def logcdf(x: ArrayLike, t: ArrayLike, nu: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
    """The logarithm of `cdf`, also where that underflows or rounds to 1.

    Examples:
        >>> print(f"{logcdf(0.001, t=1.0):.2f}")
        -505.90
    """
    at = _evaluate(kernels.log_odds, *point_and_law(x, t, nu, scale), far=True)
    value = where(at.z > 0, at.value - at.z, log_sigmoid(at.value))
    return where(at.inside, value, where(at.high, 0, -jnp.inf))


@public(on_law, shares=True, law_of=t_and_m)
def logsf(x: ArrayLike, t: ArrayLike, nu: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
    """The logarithm of `sf`, also where that underflows or rounds to 1.

    Examples:
        >>> print(f"{logsf(1e50, t=1.0):.1f}")
        -1793.0
    """
    at = _evaluate(kernels.log_odds, *point_and_law(x, t, nu, scale), far=False)
    return where(at.inside, log_sigmoid(-at.value), where(at.high, -jnp.inf, 0))
