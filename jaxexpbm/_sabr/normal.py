"""The normal model, by one integral over the hyperbolic heat kernel (Antonov, Konikov and Spector, 2019).

With z = k tau / sigma, let s0 be the distance to the strike, and z0 = s0 / tau its score. In s^2 = s0^2 + t w^2,

    value = sigma phi(z0) sqrt(2 / pi) * integral over w > 0 of exp(-w^2 / 2) w^2 / (w^2 + z0^2) Psi(s),

where Psi is smooth. The poles at w = +-i z0 hold the payoff's kink, and their share of the error of the midpoint
rule is known in closed form.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxexpbm import _tables
from jaxexpbm._engine.forms import materialise, matmul, over_nodes, where
from jaxexpbm._numerics.normal import LOG_SQRT_2PI
from jaxexpbm._numerics.polynomials import chebyshev_series, chebyshev_values, horner
from jaxexpbm._numerics.special import by_type, sigmoid
from jaxexpbm._tables.layout import SABR_MAX_T, SABR_SHIFT, SABR_TERMS

_POLE_REACH = 9.0  # the score beyond which the poles are too far to matter
_ASINH = [(-0.25) ** n * math.comb(2 * n, n) / (2 * n + 1) for n in range(9)]
_DECAYED = [(-1) ** n / math.factorial(n + 1) for n in range(12)]


def distance_ratio(z: Array, rho: Array) -> tuple[Array, Array]:
    """s0 / z, which is Hagan's x(z) / z; and Q = sqrt(1 + 2 rho z + z^2)."""
    root = jnp.sqrt((z + rho) ** 2 + (1 - rho) * (1 + rho))
    lean = 1 + rho * z
    # sinh(s0 / 2) is z over the root of twice this sum.
    total = where(lean > 0, root + lean, (1 - rho) * (1 + rho) * z * z / (root + abs(lean)))
    per_z = (2 * total) ** -0.5
    x = z * per_z
    is_small = abs(x) < 0.1
    far = where(is_small, 1, abs(x))
    return 2 * per_z * where(is_small, horner(_ASINH, x * x), jnp.log(far + jnp.sqrt(1 + far * far)) / far), root


def _decayed(x: Array, exp: Array) -> Array:
    """E(x) = (1 - exp(-x)) / x, given exp(-x)."""
    return where(x < 0.25, horner(_DECAYED[: by_type(x, float64=12, float32=7)], x), (1 - exp) / x)


def _kernel(s: Array, t: Array) -> Array:
    """H, which is all of the heat kernel that is not elementary."""
    in_t, in_s = SABR_TERMS[s.dtype.name]
    table = _tables.load("sabr")["kernel"][:in_t, :in_s].astype(s.dtype)
    coefficients = matmul(table.T, chebyshev_values(t * (2 / SABR_MAX_T) - 1, in_t))
    return chebyshev_series(jnp.unstack(coefficients), materialise((s - SABR_SHIFT) / (s + SABR_SHIFT)))


def log_value(k: Array, sigma: Array, tau: Array, rho: Array, side: Array) -> Array:
    """Of the option that is out of the money."""
    # The step resolves the singularities at Im s = pi for the largest t, and the nodes reach 7 past the peak.
    step, count = by_type(k, float64=(0.24, 38), float32=(0.42, 18))
    w = ((np.arange(count) + 0.5) * step).astype(k.dtype)[:, None]
    t = tau * tau
    zeta = side * k / sigma
    ratio, root = distance_ratio(k / sigma * tau, rho)
    z0 = materialise(zeta * ratio)
    s0 = tau * z0

    excess = materialise(tau * w * w / (jnp.sqrt(w * w + z0 * z0) + z0))  # s - s0
    decay = jnp.exp(-excess)
    start = jnp.exp(-s0)
    both = _decayed(excess, decay) * _decayed(excess + 2 * s0, decay * start * start)
    width = root + (1 - rho) * (1 + rho) * t * w * w / 4 * both / (decay * start)
    psi = _kernel(s0 + excess, t) * jnp.sqrt(width * both * (1 + s0 + excess))
    terms = psi * (w * w * np.exp(-w * w / 2)) / (w * w + z0 * z0)
    by_rule = over_nodes(terms) * (step * math.sqrt(2 / math.pi)) * jnp.exp(-t / 8)

    is_near = z0 < _POLE_REACH
    near = where(is_near, z0, 0)
    by_poles = where(is_near, zeta * jnp.exp(near * near / 2 + LOG_SQRT_2PI) * sigmoid(-2 * math.pi / step * near), 0)
    return jnp.log(sigma * (by_rule - by_poles)) - z0 * z0 / 2 - LOG_SQRT_2PI
