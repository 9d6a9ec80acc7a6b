"""The law under a strong negative drift. It is then that of a perpetuity: z = 1 / (2x) is gamma, of shape a = -nu.

That law (Dufresne, 1990) does not depend on t. But u = log(x / t) and m = nu t do, so the chain rule through them
would give its derivative in t as a difference of huge terms. Under a strong drift a kernel's arguments therefore
carry other derivatives: those of u and m are taken with t held, and t alone carries all that depends on t.

    caller:      u = log(x / held(t)),  m = nu held(t)        or `holding`, from the ordinary u and m
    quadrature:  `released` gives the ordinary u and m back
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._engine import rules
from jaxexpbm._engine.forms import where
from jaxexpbm._integral import origin
from jaxexpbm._numerics.normal import LOG_SQRT_2PI
from jaxexpbm._numerics.special import epsilon, exp_less_line, stirling_error

# The polynomials and the atlases end at this m, so only the quadrature meets the other derivatives.
_STRONG = -10.0
_MARGIN = 3.0  # nats below rounding, for the factors that the bound in `is_reached` leaves out


def held(t: Array, m: Array) -> Array:
    """t, without a derivative under a strong drift."""
    return where(m < _STRONG, lax.stop_gradient(t), t)


def growth(t: Array, m: Array) -> Array:
    """t over `held`. It is 1, and only its derivative counts."""
    fixed = lax.stop_gradient(t)
    return 1 + where(m < _STRONG, (t - fixed) / fixed, 0)


def holding(u: Array, t: Array, m: Array) -> tuple[Array, Array, Array]:
    factor = growth(t, m)
    return u + jnp.log(factor), t, m / factor


def released(u: Array, t: Array, m: Array) -> tuple[Array, Array, Array]:
    factor = growth(t, m)
    return u - jnp.log(factor), t, m * factor


def is_reached(w: Array, t: Array, m: Array) -> Array:
    """Whether the density at w = u - origin(m) is the perpetuity's, to rounding.

    The density is an integral over the order mu of a Kummer function, and the perpetuity is its residue at mu = a. On
    the line mu = a - k, for k up to min(a, 2), the rest is smaller by about exp(-k room + k^2 t / 2). There
    room = |m| - log(X) / 2, with X = (1 + a) (1 + (1 + a) / z). To the right the log-density falls as a log(a / z), and
    its rounding error grows with it.
    """
    w, t, m = lax.stop_gradient((w, t, m))
    a = -m / t
    to_right = jnp.logaddexp(0, w + origin.of(m) + jnp.log(2 * (t - m)))
    room = -m - (jnp.log(1 + a) + to_right) / 2
    k = jnp.clip(room / t, 0, jnp.minimum(a, 2))
    rounding = epsilon(t) * jnp.maximum(a * (to_right - 1), 1)
    return (m < _STRONG) & (k * (k * t / 2 - room) < jnp.log(rounding) - _MARGIN)


def log_density(w: Array, t: Array, m: Array, far: Array | bool) -> Array:
    """That of u, which is a log z - z - log Gamma(a); plus z where `far`. It is written in d = log(a / z)."""
    a = -m / lax.stop_gradient(t)
    # float32 has its origin at d = 0 already, so there this shift only has a derivative.
    d = w + rules.corrected(jnp.asarray(origin.is_used(w)), 0, origin.of(m) + jnp.log(-2 * m))
    exponent = where(far, d - 1, exp_less_line(-d, jnp.exp(-d)))
    return jnp.log(a) / 2 - LOG_SQRT_2PI - stirling_error(a) - a * exponent
