"""What a law of y = log R_1 gives at points [row, point], and how much of its error each result can bear."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxexpbm._engine.forms import where
from jaxexpbm._numerics import roots
from jaxexpbm._numerics.odds import rough_score
from jaxexpbm._numerics.special import by_type, epsilon, log1p, sigmoid
from jaxexpbm._sums.first_step import Mixture
from jaxexpbm._sums.recursion import Spectrum
from jaxexpbm._sums.tilted import Tilted


class Plain(NamedTuple):
    """A law without a tilt, with the methods of a `Tilted` one."""

    spectrum: Spectrum | Mixture

    @property
    def side(self) -> Array:
        return -jnp.ones_like(self.spectrum.lo)

    @property
    def tilt(self) -> Array:
        return jnp.zeros_like(self.spectrum.lo)

    def log_factor(self, y: Array) -> Array:
        return jnp.zeros_like(y)

    def tail(self, y: Array) -> Array:
        law = self.spectrum
        return where(y <= law.lo, 0, where(y >= law.hi, 1, law.cdf(y)))

    def option(self, y: Array) -> Array:
        return self.spectrum.put(y)


Law = Plain | Tilted


class Estimate(NamedTuple):
    value: Array
    gain: Array  # from an error in a probability of the tilted law, to the error of the value
    allowed: Array  # the error that leaves relative accuracy


class Formula(NamedTuple):
    """One function of a sum.

    Attributes:
        estimate: Takes a law, the points, and the error of a probability.
        limits: The values far to the left and far to the right.
        is_linear: Whether absolute accuracy is better than nothing, which it is not for a logarithm or a quantile.
        truncation: The error of a probability, over the last coefficients of a series. Found by trial.
    """

    estimate: Callable[[Law, Array, Array], Estimate]
    limits: tuple[float, float]
    is_linear: bool
    truncation: float = 0.01


def tolerance(like: Array) -> float:
    """The relative error of a tail, a density or a price."""
    return by_type(like, float64=1e-8, float32=2e-3)


def _scaled(value: Array, gain: Array, log_factor: Array, log: bool) -> Estimate:
    if log:
        return Estimate(jnp.log(value) + log_factor, gain / abs(value), jnp.full_like(value, tolerance(value)))
    factor = jnp.exp(log_factor)
    return Estimate(factor * value, factor * gain, tolerance(value) * factor * value)


def density(*, log: bool) -> Formula:
    def estimate(law: Law, y: Array, _: Array) -> Estimate:
        return _scaled(law.spectrum.density(y), law.spectrum.bandwidth / 8, law.log_factor(y), log)

    return Formula(estimate, (jnp.nan, jnp.nan) if log else (0, 0), not log, truncation=0.08)


def tail(side: int, *, log: bool) -> Formula:
    """The probability on one side of y. The smaller of the two tails must have relative accuracy."""

    def estimate(law: Law, y: Array, _: Array) -> Estimate:
        scaled = law.tail(y)
        factor = jnp.exp(law.log_factor(y))
        # Rounding leaves a probability that is 0 or 1 to absolute accuracy on either side of it.
        own = where(scaled < 0, 0, where(factor * scaled > 1, 1, factor * scaled))
        is_own = law.side == side
        value = where(is_own, own, 1 - own)
        allowed = tolerance(y) * jnp.minimum(own, 1 - own)
        if not log:
            return Estimate(value, factor, allowed + 2 * epsilon(y) * value)
        of_own = _scaled(where(is_own, scaled, 1), jnp.ones_like(y), law.log_factor(y), log)
        return Estimate(
            where(is_own, of_own.value, log1p(-where(is_own, 0, own))),
            where(is_own, of_own.gain, factor / abs(value)),
            where(value < 0.5, of_own.allowed, allowed / value),
        )

    return Formula(estimate, ((jnp.nan, 0) if log else (0, 1))[::-side], not log)  # type: ignore[arg-type]


def _time_value(law: Law, y: Array, _: Array) -> Estimate:
    """The value of the option that is out of the money. Where the law gives the other, E R = 1 turns it round."""
    series = law.spectrum
    is_inside = (y > series.lo) & (y < series.hi)
    y = where(is_inside, y, (series.lo + series.hi) / 2)
    factor = jnp.exp(y + law.log_factor(y))
    value = factor * law.option(y) - where((y >= 0) == (law.side > 0), 0, -law.side * jnp.expm1(y))
    value = where(is_inside, value, 0)
    reach = jnp.minimum(series.hi - series.lo, 1 / jnp.maximum(abs(law.tilt), 1))
    return Estimate(value, factor * reach, tolerance(y) * value)


def _quantile(law: Law, log_odds: Array, error: Array) -> Estimate:
    """Not differentiable."""
    series = law.spectrum
    probability = sigmoid(-abs(log_odds))
    score = rough_score(log_odds)
    mode = series.mode

    def miss(y: Array) -> Array:
        factor = jnp.exp(law.log_factor(y))
        own = factor * law.tail(y)
        is_lost = ~(jnp.minimum(own, 1 - own) > factor * error / 2)
        return where(
            is_lost, where(y < mode, -jnp.inf, jnp.inf), rough_score((log1p(-own) - jnp.log(own)) * law.side) - score
        )

    width = series.hi - series.lo
    is_plain = law.tilt == 0
    # About the step in y that changes the tail by a factor of e.
    reach = width / by_type(width, float64=14, float32=10) / (1 + abs(score))
    noise = error * where(is_plain, 1 / probability, 10)
    guess = where(noise < 1, mode + where(is_plain, width * score / 20, 0), jnp.nan)
    y = roots.search(miss, guess, series.lo, series.hi, width * epsilon(width) ** 0.7 + noise * reach)
    allowed = jnp.minimum(by_type(width, float64=1e-9, float32=1e-4), 10 * tolerance(y) * reach)
    return Estimate(y, jnp.exp(law.log_factor(y)) / probability * reach, allowed)


time_value = Formula(_time_value, (0, 0), True)
quantile = Formula(_quantile, (jnp.nan, jnp.nan), False)
