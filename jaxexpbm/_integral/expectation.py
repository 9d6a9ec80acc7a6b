"""E exp(k u - p exp(u)), which gives the moments and the Laplace transform."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine import rules
from jaxexpbm._engine.forms import materialise, over_nodes, where
from jaxexpbm._engine.kernel import Kernel
from jaxexpbm._engine.methods import InChunks
from jaxexpbm._engine.programs import Effort
from jaxexpbm._integral import atlas, box, mixture, origin, shape
from jaxexpbm._integral.theta import Remainder, g_plus_rho
from jaxexpbm._numerics import quadrature, roots
from jaxexpbm._numerics.normal import LOG_SQRT_2PI
from jaxexpbm._numerics.special import by_type, epsilon, log_exprel_near_zero
from jaxexpbm._tables.layout import QUANTILE_REACH

# u rises by at most 2 sqrt(t) for each unit of z, so on the cliff exp(-p exp(u)) the error of a step h in z is
# exp(-pi^2 / (2 sqrt(t) h)). These steps hold it to rounding up to this t.
_STEP = {"float64": 0.1, "float32": 0.2}
_LARGEST_T = 1.75
# In the box: the peak's largest z, and the most that the discount may add to its curvature of 1.
_FARTHEST_PEAK = 3.0
_SHARPEST_PEAK = 0.8


def _tilted_peak(k: Array, log_p: Array, t: Array, m: Array) -> tuple[Array, Array]:
    """About where exp(k u - p exp(u)) times the density of u peaks, and how wide that peak is."""
    k, log_pt, t, m = lax.stop_gradient((k, log_p + jnp.log(t), t, m))

    def slopes(u: Array) -> tuple[Array, Array, Array]:
        """The pull to the left and to the right, and the curvature, all times t."""
        y, curvature = mixture.peak(u, m)
        w = jnp.exp(2 * y + u) / 2
        z = jnp.exp(-u) / 2
        discount = jnp.exp(u + log_pt)
        # A large W magnifies the rounding of y, but at the peak 2W = G + m.
        w = where(w > 1, (g_plus_rho(y) - jnp.exp(y) + m) / 2, w)
        tilt = m + k * t
        bend = z + discount + w * jnp.maximum(1 - 4 * w / curvature, 1 / (1 + 8 * w))
        return w + discount + jnp.maximum(-tilt, 0), z + jnp.maximum(tilt, 0), bend

    def imbalance(u: Array) -> tuple[Array, Array]:
        left, right, bend = slopes(u)
        return jnp.log(left / right), 2 * bend / (left + right)

    middle = shape.centre(m)
    # Beyond these bounds the pull of the cliff, or that of the discount, exceeds all others.
    size = 1 + abs(m) + abs(k) * t + jnp.exp(log_pt / 2)
    lo = -jnp.log(8 * size)
    hi = jnp.minimum(middle + 4 * jnp.maximum(k, 0) * t + 2, jnp.log(1 + size) - log_pt)
    guess = jnp.minimum(middle + k * t * shape.variance_rate(m), -log_pt / 2)
    u = roots.newton(imbalance, guess, lo, hi, 0.01 * jnp.sqrt(t / (1 + abs(m))) + 30 * epsilon(t) * jnp.maximum(m, 1))
    return u, jnp.sqrt(t / slopes(u)[2])


def _by_quadrature(k: Array, log_p: Array, t: Array, m: Array) -> Array:
    """log E exp(k u - p exp(u))."""
    remainder = Remainder.at(t)
    middle = lax.stop_gradient(shape.centre(m))
    u, sigma = _tilted_peak(k, log_p, t, m)
    # The total mass is integrated alongside. For small t the rounding noise of the density is large, but
    # under a weak tilt both integrals can use the same nodes, and then it cancels.
    spread = lax.stop_gradient(shape.spread(t, m))
    weak = abs(u - middle) < spread / 2
    u = jnp.stack([u, where(weak, u, middle)])
    sigma = jnp.stack([sigma, where(weak, sigma, spread)])
    tilted = np.array([[1], [0]], u.dtype)
    k = k * tilted
    log_p = where(tilted > 0, log_p, -jnp.inf)

    def log_integrand(s: Array) -> Array:
        return mixture.log_density(u - origin.of(m) + s, t, m, remainder) + k * s - jnp.exp(log_p + u + s)

    def limit(s: Array, side: Array) -> Array:
        cliffs = (shape.cliff(t), -log_p)
        return jnp.minimum(*(quadrature.around_cliff((cliff - u - s) * side) for cliff in cliffs))

    integrals = quadrature.log_integral_around(log_integrand, sigma, limit, shape.condition(t, abs(m) + abs(u)))
    # Where rounding hides the width of the law, its normal limit serves.
    sharp = t < epsilon(t) ** 1.5
    sigma = shape.spread(t, m)
    normal = k[0] * shape.centre(m) + (k[0] * sigma) ** 2 / 2 - jnp.exp(log_p[0] + shape.centre(m))
    return where(sharp & (abs(k[0]) * sigma < 1), normal, k[0] * u[0] + integrals[0] - integrals[1])


def _in_box(k: Array, log_p: Array, t: Array, m: Array) -> Array:
    """The trapezoid rule over the normal score z, on a few dozen nodes about the peak, with u from the polynomial.

    With u taken as linear in z, the peak and its curvature have closed forms. The outer nodes lie beyond the box, but
    their weights fall faster than the polynomial's error grows.
    """
    count, step = by_type(t, float64=(32, 0.56), float32=(16, 0.8))  # which hold the rule's error to rounding
    middle = log_exprel_near_zero(2 * m)
    discount = jnp.exp(log_p + middle)
    slope = jnp.sqrt(4 * t / 3) * (1 + m / 4)
    bend = slope**2 * discount
    peak = lax.stop_gradient(slope * (k - discount) / (1 + bend))
    z = peak + (step * (np.arange(count) - (count - 1) / 2)).astype(t.dtype)[:, None]
    offset = box.continued("quantile", z * jnp.sqrt(t), t, m)
    top = lax.stop_gradient(peak**2 / 2 - discount)
    terms = materialise(jnp.exp(k * offset - discount * jnp.exp(offset) - z * z / 2 - top))
    total = over_nodes(terms)
    is_served = box.holds("quantile", t, m) & (abs(peak) <= _FARTHEST_PEAK) & (bend <= _SHARPEST_PEAK)
    is_served &= (terms[0] + terms[-1] < 30 * epsilon(t) * total) & (total < jnp.inf)
    return where(is_served, k * middle + top + jnp.log(total * step) - LOG_SQRT_2PI, jnp.nan)


def _by_atlas(k: Array, log_p: Array, t: Array, m: Array) -> Array:
    """The trapezoid rule over the normal score z, with u from the quantile atlas."""
    step = by_type(t, **_STEP)
    z = np.arange(*QUANTILE_REACH, step).astype(t.dtype)[:, None]
    middle = shape.centre(m)
    offset = atlas.value("quantile", z * jnp.sqrt(t), t, m)
    f = k * offset - jnp.exp(log_p + middle + offset) - z * z / 2
    is_known = ~jnp.isnan(offset)
    f = where(is_known, f, -jnp.inf)
    top = lax.stop_gradient(f.max(0))
    # The selection keeps 0 * inf out of the derivative at nodes that underflow.
    terms = where(f - top < 2 * math.log(epsilon(t)), 0, jnp.exp(f - top))
    # The integrand has one peak, so nothing is missed if it is negligible wherever the atlas ends.
    padded = jnp.pad(is_known, ((1, 1), (0, 0)))
    is_contained = where(padded[:-2] & padded[2:], 0, terms).max(0) < epsilon(t)
    value = k * middle + top + jnp.log(terms.sum(0) * step) - LOG_SQRT_2PI
    return where(is_contained & (t <= _LARGEST_T), value, jnp.nan)


log_expectation = Kernel(
    InChunks(_in_box, 256, Effort.FAST_PATH),
    InChunks(_by_atlas, 16, Effort.FAST_PATH),
    InChunks(_by_quadrature, chunk=2),
)


@dataclass(frozen=True)
class _Transform:
    """E exp(k u - p exp(u)), differentiated `in_t` times in t and `in_m` times in m."""

    k: int = 0
    in_t: int = 0
    in_m: int = 0

    def _value(self, log_p: Array, t: Array, m: Array) -> Array:
        if self.in_t:
            lower = _Transform(self.k, self.in_t - 1, self.in_m)
            return jax.jvp(lambda t: lower._value(log_p, t, m), (t,), (jnp.ones_like(t),))[1]
        if self.in_m:
            lower = _Transform(self.k, self.in_t, self.in_m - 1)
            return jax.jvp(lambda m: lower._value(log_p, t, m), (m,), (jnp.ones_like(m),))[1]
        return jnp.exp(log_expectation(jnp.full_like(log_p, self.k), log_p, t, m))

    def at(self, log_p: Array, p: Array, t: Array, m: Array) -> Array:
        return rules.with_tangent(self, self._value(*lax.stop_gradient((log_p, t, m))), log_p, p, t, m)

    def __call__(self, value: Array, args: Sequence[Array], tangents: rules.Tangents) -> Array:
        """The tangent. That in p is the next moment, which for small p draws on a part that this one's nodes miss."""
        _, dp, dt, dm = tangents
        terms = []
        if dp is not None:
            terms.append(-_Transform(self.k + 1, self.in_t, self.in_m).at(*args) * dp)
        if dt is not None:
            terms.append(_Transform(self.k, self.in_t + 1, self.in_m).at(*args) * dt)
        if dm is not None:
            terms.append(_Transform(self.k, self.in_t, self.in_m + 1).at(*args) * dm)
        return rules.total(value, terms)


def transform(log_p: Array, p: Array, t: Array, m: Array) -> Array:
    """E exp(-p exp(u)). p may have underflowed: `log_p` gives its value, and `p` its derivative."""
    return _Transform().at(log_p, p, t, m)
