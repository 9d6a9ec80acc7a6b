"""The recursion for the law of y_k times exp(h_k y), on intervals that follow its masses. Arrays are [row, ...].

A tilt moves a point of the tail into the body, where absolute accuracy is relative. It passes through the normal
step exactly, whatever its size, so the tilts and the intervals need no derivative.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine import rules
from jaxexpbm._engine.forms import materialise, where
from jaxexpbm._engine.sharding import vary_like
from jaxexpbm._numerics.normal import reach_of
from jaxexpbm._numerics.special import add_term, epsilon, exp_less_line
from jaxexpbm._numerics.waves import cosines
from jaxexpbm._numerics.waves.series import series
from jaxexpbm._sums.law import Bracket, Part
from jaxexpbm._sums.recursion import Spectrum, add_normal
from jaxexpbm._sums.schedule import Steps

_CAUTION = 10.0


class Tilted(NamedTuple):
    """The density of y is that of `spectrum` times `exp(log_factor(y))`. Its error is that of the `spectrum`."""

    spectrum: Spectrum
    tilt: Array  # [row, 1]
    log_scale: Array
    dropped: Array  # the mass that was taken for noise, over all steps

    @property
    def lo(self) -> Array:
        return self.spectrum.lo

    @property
    def hi(self) -> Array:
        return self.spectrum.hi

    @property
    def side(self) -> Array:
        """The tail that the tilt serves. Without a tilt it is the left."""
        return where(self.tilt > 0, 1, -1).astype(self.tilt.dtype)

    def log_factor(self, y: Array) -> Array:
        """It makes up for what was dropped. That is tiny, but in a derivative it need not be."""
        return self.log_scale + self.dropped - self.tilt * y

    def density(self, y: Array) -> Part:
        return self.spectrum.density(y)._replace(log_factor=self.log_factor(y))

    def bracket(self, log_odds: Array) -> Bracket:
        plain = self.spectrum.bracket(log_odds)
        is_plain = self.tilt == 0
        return plain._replace(
            guess=where(is_plain, plain.guess, plain.centre), amplification=where(is_plain, plain.amplification, 10)
        )

    def _waves(self, y: Array) -> tuple[Array, Array, Array, Array, Array]:
        """The position of y and its distance from the end on `side`; each wave's frequency, weight and sign there."""
        law = self.spectrum
        k = np.arange(law.coefficients.shape[-1])
        x = materialise(law.position(y))
        # The constant term is integrated apart. Its frequency is a stand-in.
        u = (math.pi * np.maximum(k, 1)).astype(y.dtype) / law.width
        weights = law.coefficients * np.where(k == 0, 0, 2).astype(y.dtype) / law.width
        at_end = where((self.side > 0) & (k % 2 == 1), -1, 1).astype(y.dtype)
        return x, where(self.side > 0, 1 - x, x) * law.width, u, weights, at_end

    def tail(self, y: Array) -> Part:
        """The integral of the series times exp(-a r), at distance r from y."""
        x, depth, u, weights, at_end = self._waves(y)
        a = abs(self.tilt)
        damped = weights / (a * a + u * u)
        waves = a * series(x, damped) - self.side * series(x, damped * u, sines=True)
        decay = materialise(jnp.expm1(-a * depth))
        end = a * (1 + decay) * (at_end * damped).sum(-1, keepdims=True)
        constant = _decayed(a, depth, decay) / self.spectrum.width
        return Part(constant + waves - end, self.log_factor(y), 1.0, self.side)

    def option(self, y: Array) -> Part:
        """The difference of two such integrals, with rates a and b, in closed form."""
        x, depth, u, weights, at_end = self._waves(y)
        a = abs(self.tilt)
        b = a - self.side
        damping = 1 / (a * a + u * u)
        real = (a * b - u * u) * damping / (b * b + u * u)
        imaginary = self.side * u * (a + b) * damping / (b * b + u * u)
        waves = series(x, weights * real) - series(x, weights * imaginary, sines=True)
        last_payoff = jnp.exp(-jnp.minimum(a, b) * depth) * -jnp.expm1(-depth)
        sums = (at_end * weights * jnp.stack([real, b / (b * b + u * u)])).sum(-1, keepdims=True)
        decay = jnp.expm1(-a * depth)
        end = jnp.exp(-a * depth) * sums[0] + last_payoff * sums[1]
        constant = where(a == 0, exp_less_line(-depth, jnp.exp(-depth)), (_decayed(a, depth, decay) - last_payoff) / b)
        reach = jnp.minimum(self.spectrum.width, 1 / jnp.maximum(a, 1))
        return Part(constant / self.spectrum.width + waves - end, self.log_factor(y), reach, self.side)


def _decayed(rate: Array, depth: Array, decay: Array) -> Array:
    """The integral of exp(-rate r) over [0, depth], given expm1(-rate depth)."""
    return where(rate > 0, -decay / where(rate > 0, rate, 1), depth)


def _interval(points: Array, masses: Array, d: Array, is_check: Array | bool) -> tuple[Array, Array]:
    """Where the masses, spread by a normal variable of variance d, stay above rounding; and a node more."""
    points, masses, d = lax.stop_gradient((points, masses, d))
    margin = materialise(reach_of(masses, epsilon(d) / 4, d))
    lo = (points - margin).min(-1, keepdims=True)
    width = -(-points - margin).min(-1, keepdims=True) - lo
    node = width / points.shape[-1]
    return lo - where(is_check, 1.5 * node, node), width + 2 * node


def _above_noise(coefficients: Array, is_check: Array | bool) -> Array:
    """The masses of a series. Those within its own noise are dropped, as a tilt would magnify them."""
    masses = cosines.masses(coefficients)
    noise = epsilon(masses) / 4 - 2 * jnp.minimum(lax.stop_gradient(masses).min(-1, keepdims=True), 0)
    return where(masses > jnp.minimum(where(is_check, _CAUTION * noise, noise), 0.5 / masses.shape[-1]), masses, 0)


@rules.recomputed
def _tilt(later: Tilted, masses: Array, at: Steps, h: Array) -> tuple[Array, Array, Array]:
    """Where a step takes the nodes; their masses under the tilt h; and the logarithm of what those were divided by."""
    p, q, d = at
    y = later.spectrum.nodes
    g = materialise(add_term(y, p, q))
    # The factors are taken relative to that at a middle node, which keeps them in range.
    middle = lax.stop_gradient(h * g[:, g.shape[1] // 2, None] - later.tilt * (later.lo + later.hi) / 2)
    weighted = masses * jnp.exp(where(masses > 0, h * g - later.tilt * y - middle, 0))
    total = weighted.sum(-1, keepdims=True)
    return g + d * (h - 0.5), weighted / total, middle + jnp.log(total) + d * h * (h - 1) / 2


def recurse(steps: Steps, tilts: Array, n: int, is_check: Array | bool = False) -> Tilted:
    """With n terms.

    Args:
        steps: Of the sum.
        tilts: One for each.
        n: The number of terms.
        is_check: Drop more of the smallest masses, and put the nodes halfway between the usual ones. That shows what
            both choices are worth.
    """

    def step(state: tuple[Tilted, Array], at: tuple[Steps, Array]) -> tuple[tuple[Tilted, Array], None]:
        later, masses = state
        (_, _, d), h = at
        points, weighted, log_total = _tilt(later, masses, *at)
        dropped = later.dropped + (1 - masses.sum(-1, keepdims=True))
        interval = _interval(points, weighted, d, is_check)
        law = add_normal(points, weighted, d, *interval, later.spectrum.truncation_error)
        masses = _above_noise(law.coefficients, is_check)
        return (Tilted(law, h, later.log_scale + log_total, dropped), masses), None

    zero = jnp.zeros_like(steps.d[:, :1])
    first = Spectrum.uniform(zero, n)
    # All its nodes coincide, so its coefficients, which sum to 1, serve as its masses.
    start = Tilted(first, zero, zero, zero), first.coefficients
    by_step = jax.tree.map(lambda a: a.T[..., None], (steps, tilts))
    return lax.scan(step, vary_like(start, by_step), by_step, reverse=True)[0][0]
