"""Yor's joint density of A and the end point b = B_t + nu t, which needs no quadrature."""

import functools
import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxexpbm._calls.arguments import promote
from jaxexpbm._calls.public import public
from jaxexpbm._checks.advice import on_narrow_law
from jaxexpbm._engine.forms import where
from jaxexpbm._integral import conditional, origin
from jaxexpbm._law.parameters import Parameters
from jaxexpbm._numerics.domain import LARGEST_JOINT_END, NARROW
from jaxexpbm._numerics.normal import LOG_SQRT_2PI
from jaxexpbm._numerics.special import log, log_ratio, log_sigmoid, nan_unless, positive


def conditional_logpdf(x: Array, b: Array, t: Array, unit: Array, scale: Array) -> Array:
    """The log-density of `scale * A = unit * exp(u)` at x, given b. A bad parameter arrives as NaN."""
    outside = (x <= 0) | (x == jnp.inf)
    w = origin.offset(where(outside, unit, x), unit, b)
    u = w + origin.of(b)
    # r (1 + cosh b) does not depend on t at fixed x / scale, and where it is large it would drown the derivative.
    log_pull = -2 * log_sigmoid(-b) - math.log(2)
    far = lax.stop_gradient(log_pull - u > jnp.log(16 + 16 * abs(b))) & ~outside
    per_x = log(scale) - jnp.log(where(far, x, 1))
    pull = jnp.exp(where(far, log_pull + per_x, -jnp.inf))
    value = conditional.log_density(where(outside & positive(unit), jnp.inf, w), t, b, far.astype(u.dtype))
    return where(outside & ~jnp.isnan(value), -jnp.inf, value - pull - u - log(unit))


def log_joint(x: Array, b: Array, law: Parameters) -> Array:
    """The log-density of (scale * A, b)."""
    infinite = jnp.isinf(b)
    b = where(infinite, 0, nan_unless(infinite | (abs(b) <= LARGEST_JOINT_END), b))
    value = conditional_logpdf(where(infinite, 0 * x, x), b, law.t, law.unit, law.scale)
    return value - (b - law.m - law.m * law.m_error) ** 2 / (2 * law.t) - jnp.log(law.t) / 2 - LOG_SQRT_2PI


@public(functools.partial(on_narrow_law, largest_b=LARGEST_JOINT_END))
def joint_logpdf(x: ArrayLike, b: ArrayLike, t: ArrayLike, nu: ArrayLike = 0.0) -> Array:
    """The log-density of the pair `(A, B_t + nu t)`.

    With `r = exp(b) / x` it is `nu b - nu^2 t / 2 - r cosh(b) + log theta(r, t) - log x`.

    Args:
        x: The value of A.
        b: The end point. Beyond 7000 in size the result is NaN.
        t: The horizon, in (0, 100].
        nu: The drift, with `|nu| t <= 200`.

    Examples:
        >>> print(f"{joint_logpdf(1.0, b=0.0, t=1.0):.4f}")
        -1.3024
    """
    x, b, t, nu = promote(x, b, t, nu)
    return log_joint(x, b, Parameters.of(t, nu, jnp.ones_like(t), NARROW))


@public(on_narrow_law)
def log_hartman_watson(r: ArrayLike, t: ArrayLike) -> Array:
    """`log theta(r, t)`, where the Laplace transform of theta in t, at `mu^2 / 2`, is the Bessel function `I_mu(r)`.

    Args:
        r: Positive. 0 and inf give `-inf`, and a negative value gives NaN.
        t: In (0, 100].

    Examples:
        >>> print(f"{log_hartman_watson(0.5, t=0.1):.4f}")
        -89.0606
    """
    r, t = promote(r, t)
    t = nan_unless(NARROW.holds(t), t)
    end = (r == 0) | (r == jnp.inf)
    r = nan_unless(r >= 0, where(end, 1, r))
    y = log_ratio(r, 1 / t)
    far = y > 2
    value = conditional.log_density(-y, t, jnp.zeros_like(t), far.astype(y.dtype)) + where(far, -r, r)
    return where(end & ~jnp.isnan(value), -jnp.inf, value - jnp.log(t) / 2 - LOG_SQRT_2PI)
