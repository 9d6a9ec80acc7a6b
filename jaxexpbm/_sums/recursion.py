"""The law of y = log R_1 as a cosine series, by one transform for each step. Arrays are [row, ...].

It is the backward recursion of Carverhill and Clewlow (1990), in cosines as in Zhang and Oosterlee (2013).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine import rules
from jaxexpbm._engine.forms import materialise, reciprocal_near_one, where
from jaxexpbm._engine.sharding import vary_like
from jaxexpbm._numerics.odds import rough_score
from jaxexpbm._numerics.scans import after
from jaxexpbm._numerics.special import add_term, by_type, exp_less_line
from jaxexpbm._numerics.waves import cosines
from jaxexpbm._numerics.waves.series import series
from jaxexpbm._sums.law import Bracket, Part
from jaxexpbm._sums.schedule import Steps

# The chords that bound g, between two scores in units of the `reach`. Of the four on the left, the best is used.
_CHORDS = np.array([(-0.16, -0.19), (-0.35, -0.38), (-0.6, -0.63), (-0.97, -1.0), (0.0, 1.0)]).T
_DRIFTS = np.array([0.5, 0.5, 0.5, 0.5, 0.25])
_LAST_TERMS = 4  # several, since a single coefficient may vanish by chance


def reach(like: Array) -> float:
    """The normal score beyond which a probability is lost in rounding."""
    return by_type(like, float64=8.0, float32=5.4)


def intervals(steps: Steps) -> tuple[Array, Array]:
    """For each step, the start and the width of the interval that holds the mass of log R. It has no derivative.

    g is convex. On the left, its short chords are like tangents: they give normal variables that lie below log R on
    every path. On the right, its chord from the middle to the end lies above it. Half of the drift is left out there,
    which more than makes up for the rise of the middle by convexity.
    """
    steps = lax.stop_gradient(steps)
    score = reach(steps.d)
    batch = tuple(range(1 - steps.d.ndim, 0))
    chords, drifts = (np.expand_dims(a, batch).astype(steps.d.dtype) for a in (score * _CHORDS, _DRIFTS))

    def step(state: tuple[Array, Array], at: Steps) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        mean, deviation = state
        g = materialise(add_term(mean + chords * deviation, at.p, at.q))
        deviation = (g[1] - g[0]) / (chords[1] - chords[0])
        mean = g[0] - chords[0] * deviation - drifts * at.d
        deviation = jnp.sqrt(deviation**2 + at.d)
        lo = (mean - score * deviation)[:-1].max(0)
        return (mean, deviation), (lo, (mean + score * deviation)[-1] - lo)

    zero = jnp.zeros_like(steps.d[..., 0]) * drifts
    by_step = Steps(*(jnp.moveaxis(a, -1, 0) for a in steps))
    lo, width = lax.scan(step, vary_like((zero, zero), steps), by_step, reverse=True)[1]
    return jnp.moveaxis(lo, 0, -1), jnp.moveaxis(width, 0, -1)


class Spectrum(NamedTuple):
    """A law on [lo, lo + width], by the means of cos(pi k (y - lo) / width). Its error is that of a probability."""

    coefficients: Array
    lo: Array  # [row, 1]
    width: Array
    truncation_error: Array  # the size of the last coefficients, at the worst step

    @classmethod
    def uniform(cls, zero: Array, n: int) -> "Spectrum":
        """On an interval of no width. The last step has q = 0, so any law serves as the start of a recursion."""
        return cls(zero + (np.arange(n) == 0), zero, zero, zero)

    @property
    def hi(self) -> Array:
        return self.lo + self.width

    @property
    def nodes(self) -> Array:
        return self.lo + self.width * cosines.midpoints(self.coefficients.shape[-1], self.lo.dtype)

    @property
    def centre(self) -> Array:
        """A point in the body of the law."""
        return self.lo + self.width * jnp.arccos(self.coefficients[:, 1:2]) / math.pi

    def position(self, y: Array) -> Array:
        return where(y <= self.lo, 0, where(y >= self.hi, 1, (y - self.lo) / self.width))

    @property
    def _per_frequency(self) -> np.ndarray:
        """1 / (pi k), and 0 for the constant term, which is integrated apart."""
        return np.r_[0, 1 / (math.pi * np.arange(1, self.coefficients.shape[-1]))].astype(self.lo.dtype)

    def density(self, y: Array) -> Part:
        in_interval = 2 * series(self.position(y), self.coefficients) - 1
        highest_frequency = math.pi * self.coefficients.shape[-1] / self.width
        return Part(where((y > self.lo) & (y < self.hi), in_interval / self.width, 0), 0.0, highest_frequency / 8)

    def tail(self, y: Array) -> Part:
        x = materialise(self.position(y))
        cdf = x + 2 * series(x, self.coefficients * self._per_frequency, sines=True)
        return Part(where(y <= self.lo, 0, where(y >= self.hi, 1, cdf)), 0.0, 1.0)

    def option(self, y: Array) -> Part:
        """The put, in a form whose terms are all as small as the law is narrow."""
        x = self.position(y)
        depth = x * self.width
        decay = jnp.exp(-depth)
        scale = self.width * self._per_frequency
        damped = 2 * self.coefficients * scale**2 / (1 + scale**2)
        waves = series(x, damped * scale, sines=True) - series(x, damped)
        put = (exp_less_line(-depth, decay) + waves + decay * damped.sum(-1, keepdims=True)) / self.width
        return Part(put, 0.0, jnp.minimum(self.width, 1))

    def bracket(self, log_odds: Array) -> Bracket:
        guess = self.centre + self.width * rough_score(log_odds) / 20
        return Bracket(self.lo, self.hi, self.centre, guess, 1 + jnp.exp(abs(log_odds)))


@rules.recomputed
def _damped(sums: Array, d: Array, width: Array) -> Array:
    frequencies = (math.pi * np.arange(sums.shape[-1])).astype(d.dtype)
    # The total mass is 1 but for rounding, which would add up over the steps.
    per_mass = reciprocal_near_one(lax.stop_gradient(sums[:, :1]))
    return sums * per_mass * jnp.exp(-d / 2 * (frequencies / width) ** 2)


def add_normal(points: Array, masses: Array, d: Array, lo: Array, width: Array, truncation_error: Array) -> Spectrum:
    """Masses that sum to 1, plus a centred normal variable of variance d. The error is that of earlier steps."""
    coefficients = _damped(cosines.coefficients(materialise((points - lo) / width), masses), d, width)
    last = abs(lax.stop_gradient(coefficients[:, -_LAST_TERMS:])).max(-1, keepdims=True)
    return Spectrum(coefficients, lo, width, jnp.maximum(truncation_error, last))


@rules.recomputed
def _images(law: Spectrum, p: Array, q: Array) -> Array:
    return add_term(law.nodes, p, q)


def spectrum(steps: Steps, lo: Array, width: Array, n: int) -> Spectrum:
    """With n terms, on the `intervals` of the steps."""

    def step(later: Spectrum, at: tuple) -> tuple[Spectrum, None]:
        (p, q, d), lo, width, later_lo, later_width = at
        points = _images(later._replace(lo=later_lo, width=later_width), p, q) - d / 2
        return add_normal(points, cosines.masses(later.coefficients), d, lo, width, later.truncation_error), None

    start = Spectrum.uniform(jnp.zeros_like(lo[:, :1]), n)
    # The intervals are known beforehand, so no step need wait for the last to hand one on.
    by_step = jax.tree.map(lambda a: a.T[..., None], (steps, lo, width, after(lo), after(width)))
    return lax.scan(step, vary_like(start, by_step), by_step, reverse=True)[0]
