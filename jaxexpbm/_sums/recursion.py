"""The law of y = log R_1 as a cosine series, by one transform for each step. Arrays are [row, ...]."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine.forms import once, where
from jaxexpbm._engine.sharding import vary_like
from jaxexpbm._numerics import cosines
from jaxexpbm._numerics.odds import rough_score
from jaxexpbm._numerics.special import add_term, by_type, exp_less_line, sigmoid
from jaxexpbm._sums.law import Bracket, Part
from jaxexpbm._sums.schedule import Steps

# The scores at which the bounds on the left tail take their tangents. The best of them is used.
_TANGENTS = np.array([1.5, 3.0, 5.0, 8.0])
LAST_TERMS = 4  # several, since a single coefficient may vanish by chance


def reach(like: Array) -> float:
    """The normal score beyond which a probability is lost in rounding."""
    return by_type(like, float64=8.0, float32=5.4)


def intervals(steps: Steps) -> tuple[Array, Array]:
    """For each step, the interval outside which log R has no mass that matters. It has no derivative.

    g is convex. On the left, its tangents give normal variables that lie below log R on every path. On the right,
    its chord from the middle to the end lies above it. Half of the drift is left out there, which more than makes
    up for the rise of the middle by convexity.
    """
    steps = lax.stop_gradient(steps)
    score = reach(steps.d)
    tangents = (_TANGENTS * (score / _TANGENTS[-1])).astype(steps.d.dtype).reshape(-1, *[1] * (steps.d.ndim - 1))

    def step(state: tuple, at: Steps) -> tuple[tuple, tuple]:
        mean, deviation, middle, hi = state
        touch = mean - tangents * deviation
        g = once(add_term(jnp.concatenate([touch, middle[None], hi[None]]), at.p, at.q))
        deviation = at.q * jnp.exp(touch - g[:-2]) * deviation
        mean = g[:-2] + tangents * deviation - at.d / 2
        deviation = jnp.sqrt(deviation**2 + at.d)
        middle = g[-2] - at.d / 4
        hi = middle + jnp.sqrt((g[-1] - g[-2]) ** 2 + score**2 * at.d)
        return (mean, deviation, middle, hi), ((mean - score * deviation).max(0), hi)

    zero = jnp.zeros_like(steps.d[..., 0])
    start = (zero * tangents, zero * tangents, zero, zero)
    _, (lo, hi) = lax.scan(step, vary_like(start, steps), Steps(*(jnp.moveaxis(a, -1, 0) for a in steps)), reverse=True)
    return jnp.moveaxis(lo, 0, -1), jnp.moveaxis(hi, 0, -1)


class Spectrum(NamedTuple):
    """A law on [lo, lo + width], by the means of cos(pi k (y - lo) / width). Its error is that of a probability."""

    coefficients: Array
    lo: Array  # [row, 1]
    width: Array
    neglected: Array  # the size of the last coefficients, at the worst step

    @property
    def hi(self) -> Array:
        return self.lo + self.width

    @property
    def nodes(self) -> Array:
        return self.lo + self.width * cosines.midpoints(self.coefficients.shape[-1], self.lo.dtype)

    @property
    def mode(self) -> Array:
        masses = cosines.masses(self.coefficients)
        return where(masses == masses.max(-1, keepdims=True), self.nodes, -jnp.inf).max(-1, keepdims=True)

    def position(self, y: Array) -> Array:
        return where(y <= self.lo, 0, where(y >= self.hi, 1, (y - self.lo) / self.width))

    @property
    def _per_frequency(self) -> np.ndarray:
        """1 / (pi k), and 0 for the constant term, which is integrated apart."""
        return np.r_[0, 1 / (math.pi * np.arange(1, self.coefficients.shape[-1]))].astype(self.lo.dtype)

    def density(self, y: Array) -> Part:
        series = 2 * cosines.series(self.position(y), self.coefficients) - 1
        highest_frequency = math.pi * self.coefficients.shape[-1] / self.width
        return Part(where((y > self.lo) & (y < self.hi), series / self.width, 0), 0.0, highest_frequency / 8)

    def tail(self, y: Array) -> Part:
        x = self.position(y)
        cdf = x + 2 * cosines.series(x, self.coefficients * self._per_frequency, sines=True)
        return Part(where(y <= self.lo, 0, where(y >= self.hi, 1, cdf)), 0.0, 1.0)

    def option(self, y: Array) -> Part:
        """The put, in a form whose terms are all as small as the law is narrow."""
        x = self.position(y)
        depth = x * self.width
        decay = jnp.exp(-depth)
        scale = self.width * self._per_frequency
        damped = 2 * self.coefficients * scale**2 / (1 + scale**2)
        waves = cosines.series(x, damped * scale, sines=True) - cosines.series(x, damped)
        put = (exp_less_line(-depth, decay) + waves + decay * damped.sum(-1, keepdims=True)) / self.width
        return Part(put, 0.0, jnp.minimum(self.width, 1))

    def bracket(self, log_odds: Array) -> Bracket:
        mode = self.mode
        guess = mode + self.width * rough_score(log_odds) / 20
        return Bracket(self.lo, self.hi, mode, guess, 1 / sigmoid(-abs(log_odds)))


def add_normal(points: Array, masses: Array, d: Array, lo: Array, width: Array) -> Array:
    """The coefficients of masses at points, after a centred normal variable of variance d is added."""
    frequencies = (math.pi * np.arange(points.shape[-1])).astype(d.dtype)
    sums = cosines.coefficients((points - lo) / width, masses)
    # Rounding would otherwise change the total mass a little at every step.
    return sums / sums[:, :1] * jnp.exp(-d / width**2 / 2 * frequencies**2)


def spectrum(steps: Steps, lo: Array, hi: Array, n: int) -> Spectrum:
    """With n terms, on the `intervals` of the steps."""
    dtype = steps.d.dtype

    def step(law: Spectrum, at: tuple[Steps, Array, Array]) -> tuple[Spectrum, None]:
        (p, q, d), lo, width = at
        g = add_term(law.nodes, p, q)
        coefficients = add_normal(g - d / 2, cosines.masses(law.coefficients), d, lo, width)
        last = abs(lax.stop_gradient(coefficients[:, -LAST_TERMS:]))
        return Spectrum(coefficients, lo, width, jnp.maximum(law.neglected, last)), None

    # The last step has q = 0, so any law serves as the start.
    zero = jnp.zeros_like(lo[:, :1])
    start = Spectrum(zero + (np.arange(n) == 0), zero, zero, zero * np.zeros(LAST_TERMS, dtype))
    by_step = jax.tree.map(lambda a: a.T[..., None], (steps, lo, hi - lo))
    # With many terms, reverse mode computes the tables of waves again, rather than hold them for every step.
    body = step if n <= cosines.FEW else jax.checkpoint(step)
    law, _ = lax.scan(body, vary_like(start, by_step), by_step, reverse=True)
    return law._replace(neglected=law.neglected.max(-1, keepdims=True))
