"""The density of u = log(A / t), as the integral of the joint density of Yor (1992) over y = log(r t).

With b = y + u, Z = exp(-u) / 2 and W = exp(2y + u) / 2, the integrand is exp(R - E / t) / t, where

    E = (b - m)^2 / 2 + J(y, b) = F - rho + W + Z - m b + m^2 / 2.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._engine.forms import where
from jaxexpbm._integral import origin
from jaxexpbm._integral.theta import Remainder, Saddle, g_plus_rho
from jaxexpbm._numerics import roots, trapezoid
from jaxexpbm._numerics.special import epsilon, quotient

# Enough for every u and m. The equation for the peak has no t in it.
_NEWTON_STEPS = 9
# Far left of the centre, from this m on, the rounding of m^2 / 2 in E would hide the shape of the integrand.
_STRONG = 16.0


def peak(u: Array, m: Array) -> tuple[Array, Array]:
    """The y that minimises E, where 2W = G + m, and about the curvature of E there. Not differentiable."""
    u, m = lax.stop_gradient((u, m))

    def improve(y: Array) -> Array:
        # Each side is a sum of positive terms, and the log of their ratio is close to linear in y.
        w = jnp.exp(2 * y + u)
        rho = jnp.exp(y)
        p = g_plus_rho(y)
        left = w + rho + 1 + jnp.maximum(-m, 0)
        right = p + 1 + jnp.maximum(m, 0)
        # -d(G + rho)/dy, which is 0 / 0 at y = 0.
        fall = where(abs(y) < epsilon(y) ** 0.4, 1, p * (rho - 1) / (1 + rho - p))
        return y - jnp.log(left / right) / ((2 * w + rho) / left + fall / right)

    y = roots.iterate(improve, jnp.minimum(jnp.minimum(m, 2 - u / 2), 2), _NEWTON_STEPS)
    # -dG/dy exceeds rho by 1 to 1.2 wherever that matters.
    return y, 2 * jnp.exp(2 * y + u) + jnp.exp(y) + 1.15


class LeftOut(NamedTuple):
    """The points at which `log_density` leaves out a term of E / t that would drown the others."""

    z: Array  # Z / t
    drift: Array  # m^2 / (2t), if m is positive. This includes the points of `z`

    @classmethod
    def at(cls, w: Array, m: Array, edge: Array) -> "LeftOut":
        return cls(w < edge, (w < edge) | ((m > _STRONG) & (w + origin.of(m) < m / 4)))

    def drift_term(self, t: Array, m: Array) -> Array:
        return where(self.drift & (m >= 0), quotient(m, jnp.sqrt(t)) ** 2 / 2, 0)


def log_density(w: Array, t: Array, m: Array, remainder: Remainder, left_out: LeftOut | None = None) -> Array:
    """The log-density of u at w = u - origin(m), plus the terms that are left out."""
    u = w + origin.of(m)
    y0, curvature = peak(u, m)

    def log_integrand(s: Array) -> Array:
        # Sums that cancel are formed before the small offset of a node is added to them.
        y = y0 + s
        b_plus_y = 2 * y0 + u + 2 * s
        excess = y0 + u - m + s
        saddle = Saddle.at(y)
        exponent = excess**2 / 2 + saddle.bridge_rate(y + u, u, b_plus_y, lambda d: origin.sharpen(d, w, m, excess))
        if left_out is not None:
            exponent = where(left_out.drift, saddle.rate_without_z(y, m) + jnp.exp(b_plus_y) / 2, exponent)
        return remainder(y) - exponent / t

    log_t = jnp.log(t)
    cliff = jnp.minimum(log_t, (log_t - (u - math.log(2))) / 2) - y0
    value = trapezoid.log_integral(log_integrand, jnp.sqrt(t / curvature), cliff) - log_t
    if left_out is None:
        return value
    return value + where(left_out.drift, (m * u - where(left_out.z, 0, jnp.exp(-u) / 2)) / t, 0)
