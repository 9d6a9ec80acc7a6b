"""The density of u = log(A / t), as the integral of Yor's joint density over y = log(r t).

With b = y + u, Z = exp(-u) / 2 and W = exp(2y + u) / 2, the integrand is exp(R - E / t) / t, where

    E = (b - m)^2 / 2 + J(y, b) = F - rho + W + Z - m b + m^2 / 2.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxexpbm import _shape
from jaxexpbm._numerics import quadrature, roots
from jaxexpbm._numerics.special import epsilon
from jaxexpbm._theta import Remainder, Saddle, g_plus_rho


def peak(u: Array, t: Array, m: Array) -> tuple[Array, Array]:
    """The y that minimises E, where 2W = G + m, and the curvature of E there. Not differentiable."""
    u, t, m = jax.lax.stop_gradient((u, t, m))
    up, down = jnp.maximum(m, 0), jnp.maximum(-m, 0)

    def sides(y: Array) -> tuple[Array, Array]:
        return jnp.exp(2 * y + u) + jnp.exp(y) + down + 1, g_plus_rho(y) + up + 1

    def log_imbalance(y: Array) -> tuple[Array, Array]:
        # Each side is a sum of positive terms, and the log of their ratio is close to linear in y.
        (left, right), (d_left, d_right) = jax.jvp(sides, (y,), (jnp.ones_like(y),))
        return jnp.log(left / right), d_left / left - d_right / right

    lo = jnp.minimum(-down, -u / 2) - 2
    hi = jnp.minimum(jnp.log(up + 3), (jnp.log(abs(u) + up + 4) - u) / 2)
    tolerance = 0.03 * jnp.sqrt(jnp.sqrt(t) / (1 + abs(m))) + 30 * epsilon(t)
    y = roots.newton(log_imbalance, jnp.minimum(hi - 0.5, -down), lo, hi, tolerance)
    # -dG/dy is 3 at 0, and tends to 1 on the left and to rho on the right.
    return y, 2 * jnp.exp(2 * y + u) + jnp.exp(y) + 1 + 1 / (1 + 0.5 * abs(y))


def log_density(u: Array, t: Array, m: Array, remainder: Remainder, far: Array | None = None) -> Array:
    """The log-density of u, plus z = Z / t where `far`."""
    y0, curvature = peak(u, t, m)
    # Sums that cancel are formed once, before the small offset of a node is added to them.
    b0, c0, per_t = y0 + u, 2 * y0 + u, 1 / t
    excess0 = b0 - m
    constant, condition = -jnp.log(t), _shape.condition(t, abs(y0) + abs(m))
    if far is not None:
        constant += jnp.where(far, m * (u - m / 2) * per_t, 0)

    def log_integrand(s: Array) -> Array:
        y, c = y0 + s, c0 + 2 * s
        saddle = Saddle.at(y)
        exponent = (excess0 + s) ** 2 / 2 + saddle.bridge_rate(b0 + s, u, c)
        if far is not None:
            exponent = jnp.where(far, saddle.rate_minus_rho(y) + jnp.exp(c) / 2 - m * y, exponent)
        return remainder(y) - exponent * per_t

    cliff = jnp.minimum(jnp.log(t), (jnp.log(2 * t) - u) / 2) - y0
    return constant + quadrature.log_integral_around(
        log_integrand, jnp.sqrt(t / curvature), lambda s, side: quadrature.around_cliff((cliff - s) * side), condition
    )
