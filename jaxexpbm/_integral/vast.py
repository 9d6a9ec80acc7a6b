"""The density of u for a t beyond the tables, where theta has a closed form.

theta(r, t) is the integral of I_mu(r) mu exp(mu^2 t / 2) over imaginary mu, over 2 pi i. For a vast t only a small mu
counts. For a small r, I_mu(r) is exp(-K mu - zeta(2) mu^2 / 2 + zeta(3) mu^3 / 3 - ...), with K = K_0(r). So

    theta = K exp(-K^2 / (2s) + zeta(3) (k^3 / 3 - 2k / s) - zeta(4) k^4 / 4) / sqrt(2 pi s^3),

where s = t - zeta(2) and k = K / s. At any other r this has a relative error of about 1 / t. That shows only for a
drift that makes the log-density itself larger than t.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._engine.forms import where
from jaxexpbm._integral import origin
from jaxexpbm._integral.mixture import LeftOut
from jaxexpbm._integral.theta import log_scaled_k0
from jaxexpbm._numerics import trapezoid
from jaxexpbm._numerics.normal import LOG_SQRT_2PI
from jaxexpbm._numerics.special import log, quotient

FROM_T = 1e6
_ZETA = {2: math.pi**2 / 6, 3: 1.2020569031595942, 4: math.pi**4 / 90}
_LARGEST_K = 0.1  # a hundred deviations out. The series in k must not overturn the normal factor beyond that


def log_density(w: Array, t: Array, m: Array, left_out: LeftOut | None = None) -> Array:
    """As `mixture.log_density`. Yor's density is exp(nu b - nu^2 t / 2 - z - r^2 x / 2) theta, with b = log(r x)."""
    # Each term is a product of numbers over sqrt(t). The slope of nu = m / t itself would underflow in float32.
    root, s = jnp.sqrt(t), t - _ZETA[2]
    drift = quotient(m, root)
    log_x = w + origin.of(m) + log(t)
    # Left of its peak the integrand may rise again, slowly. The nodes start where r^2 x + r = 1 + max(nu, 0).
    log_pull, fixed_log_x = lax.stop_gradient((jnp.log1p(jnp.maximum(m / t, 0)), log_x))
    peak = log_pull - jnp.logaddexp(0, jnp.logaddexp(0, math.log(4) + fixed_log_x + log_pull) / 2) + math.log(2)
    curvature = 2 * jnp.exp(2 * peak + fixed_log_x) + jnp.exp(peak)

    def log_integrand(offset: Array) -> Array:
        log_r = peak + offset
        log_k0 = log_scaled_k0(log_r) - jnp.exp(log_r)
        k0 = jnp.exp(log_k0)
        k = jnp.minimum(quotient(k0, s), _LARGEST_K)
        higher = _ZETA[3] * (k**3 / 3 - 2 * quotient(k, s)) - _ZETA[4] * k**4 / 4
        log_theta = log_k0 - quotient(k0, jnp.sqrt(s)) ** 2 / 2 + higher
        return drift * quotient(offset, root) - jnp.exp(2 * peak + log_x + 2 * offset) / 2 + log_theta

    value = trapezoid.log_integral(log_integrand, lax.rsqrt(curvature), jnp.zeros_like(peak))
    value += drift * quotient(peak + log_x, root) - 1.5 * log(s) - LOG_SQRT_2PI
    of_drift, z = drift * drift / 2, jnp.exp(-log_x) / 2
    if left_out is not None:
        of_drift, z = where(left_out.drift & (m >= 0), 0, of_drift), where(left_out.z, 0, z)
    return value - of_drift - z
