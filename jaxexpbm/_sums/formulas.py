"""What a law of y = log R_1 gives at points [row, point], and how much of its error each result can bear."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxexpbm._engine.forms import materialise, where
from jaxexpbm._numerics import roots
from jaxexpbm._numerics.odds import rough_score
from jaxexpbm._numerics.special import by_type, epsilon, log1p
from jaxexpbm._sums.law import Law, Part

_HEAVIEST = 3.0  # the most by which a heavy tail falls more slowly than a normal one of its width


class Estimate(NamedTuple):
    value: Array
    amplification: Array  # from the error of the law to that of the value
    allowed: Array  # the error that leaves relative accuracy


class Formula(NamedTuple):
    """One function of a sum.

    Attributes:
        estimate: Takes a law, the points, and the error of that law.
        limits: The values far to the left and far to the right.
        is_linear: Whether absolute accuracy is better than nothing, which it is not for a logarithm or a quantile.
        truncation: The error of a probability, over the last coefficients of a series. Found by trial.
        agreement: The most by which a coarser check may differ, over the allowed error. Likewise.
        is_smooth: Whether it bears a shorter series. A price does, as a probability integrated once more.
        least_tilt: The least positive tilt. The payoff of a call is itself a tilt of 1, which the law's must outweigh.
        takes_log_odds: Whether its points are probabilities, as log-odds, and its values are y.
    """

    estimate: Callable[[Law, Array, Array], Estimate]
    limits: tuple[float, float]
    is_linear: bool
    truncation: float = 0.04
    agreement: float = 0.5
    is_smooth: bool = False
    least_tilt: float = 0.0
    takes_log_odds: bool = False

    def error(self, last_coefficients: Array, rounding: Array | float) -> Array:
        """That of a series."""
        return self.truncation * last_coefficients + rounding


def tolerance(like: Array) -> float:
    """The relative error of a tail, a density or a price."""
    return by_type(like, float64=1e-8, float32=2e-3)


def _scaled(part: Part, log: bool) -> Estimate:
    value, log_factor, amplification, _ = part
    if log:
        return Estimate(jnp.log(value) + log_factor, amplification / abs(value), jnp.full_like(value, tolerance(value)))
    factor = jnp.exp(log_factor)
    return Estimate(factor * value, factor * amplification, tolerance(value) * factor * value)


def density(*, log: bool) -> Formula:
    def estimate(law: Law, y: Array, _: Array) -> Estimate:
        return _scaled(law.density(y), log)

    return Formula(estimate, (jnp.nan, jnp.nan) if log else (0, 0), is_linear=not log, truncation=1.0)


def tail(side: int, *, log: bool) -> Formula:
    """The probability on one side of y. The smaller of the two tails must have relative accuracy."""

    def estimate(law: Law, y: Array, _: Array) -> Estimate:
        part = law.tail(y)
        own, amplification, _ = _scaled(part, log=False)
        # Rounding leaves a probability that is 0 or 1 to absolute accuracy on either side of it.
        own = where(own < 0, 0, where(own > 1, 1, own))
        is_own = part.side == side
        value = where(is_own, own, 1 - own)
        allowed = tolerance(y) * jnp.minimum(own, 1 - own)
        if not log:
            return Estimate(value, amplification, allowed + 2 * epsilon(y) * value)
        of_own = _scaled(part._replace(value=where(is_own, part.value, 1)), log)
        return Estimate(
            where(is_own, of_own.value, log1p(-where(is_own, 0, own))),
            where(is_own, of_own.amplification, amplification / abs(value)),
            where(value < 0.5, of_own.allowed, allowed / value),
        )

    empty, full = (jnp.nan, 0.0) if log else (0.0, 1.0)
    return Formula(estimate, (empty, full) if side < 0 else (full, empty), is_linear=not log)


def _time_value(law: Law, y: Array, _: Array) -> Estimate:
    """The value of the option that is out of the money. Where the law gives the other, E R = 1 turns it round."""
    is_inside = (y > law.lo) & (y < law.hi)
    y = where(is_inside, y, (law.lo + law.hi) / 2)
    part = law.option(y)
    value, amplification, _ = _scaled(part._replace(log_factor=y + part.log_factor), log=False)
    value -= where((y >= 0) == (part.side > 0), 0, -part.side * jnp.expm1(y))
    value = where(is_inside, value, 0)
    return Estimate(value, amplification, tolerance(y) * value)


def _quantile(law: Law, log_odds: Array, error: Array) -> Estimate:
    """Not differentiable."""
    score = rough_score(log_odds)
    lo, hi, centre, guess, amplification = law.bracket(log_odds)

    def miss(y: Array) -> tuple[Array, Array]:
        part = law.tail(y)
        own, amplification, _ = _scaled(part, log=False)
        is_lost = ~(jnp.minimum(own, 1 - own) > amplification * error / 2)
        reached = materialise(
            where(is_lost, where(y < centre, -jnp.inf, jnp.inf), -part.side * jnp.log(own / (1 - own)))
        )
        return rough_score(reached) - score, amplification + jnp.zeros_like(y)

    width = hi - lo
    # About the step in y that changes the tail by a factor of e.
    reach = width * (by_type(width, float64=1 / 14, float32=1 / 10) / (1 + abs(score)))
    noise = error * amplification
    close = width * epsilon(width) ** 0.7 + noise * reach
    y, amplification = roots.secant(miss, where(noise < 1, guess, jnp.nan), lo, hi, close)
    allowed = jnp.minimum(by_type(width, float64=1e-9, float32=1e-4), 10 * tolerance(y) * reach)
    return Estimate(y, amplification * (1 + jnp.exp(abs(log_odds))) * _HEAVIEST * reach, allowed)


time_value = Formula(_time_value, (0, 0), is_linear=True, truncation=0.01, is_smooth=True, least_tilt=1.2)
quantile = Formula(_quantile, (jnp.nan, jnp.nan), is_linear=False, agreement=1.0, takes_log_odds=True)
