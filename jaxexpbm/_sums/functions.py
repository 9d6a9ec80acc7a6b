"""The functions of a `LognormalSum`. The last axis of `means` and `variances` runs over the terms."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._calls.public import public
from jaxexpbm._checks.advice import on_probability
from jaxexpbm._engine.forms import where
from jaxexpbm._numerics.odds import logit
from jaxexpbm._numerics.special import log_ratio, nan_unless, scaled_exp
from jaxexpbm._sums import kernels
from jaxexpbm._sums.schedule import Schedule

PER_TERM = ("means", "variances")
_public = public(on_probability, per_term=PER_TERM, amounts="means", points=("x", "q"))


class _Argument(NamedTuple):
    """x, as y = log((x - constant) / random mean)."""

    y: Array  # 0 outside the support
    excess: Array  # x - constant; the random mean outside the support
    log_mean: Array  # of the random part; 0 if there is none
    inside: Array
    above: Array  # whether all the mass lies at or below x
    one: Array  # 1, or NaN for a bad argument

    @classmethod
    def of(cls, x: Array, schedule: Schedule) -> "_Argument":
        excess = x - schedule.constant
        is_random = schedule.random_mean > 0
        inside = is_random & (excess > 0) & (excess < jnp.inf)
        above = ~inside & where(is_random, excess > 0, excess >= 0)
        one = nan_unless(~jnp.isnan(excess), jnp.ones_like(excess))
        mean = where(is_random, schedule.random_mean, 1)
        excess = where(inside, excess, mean)
        return cls(log_ratio(excess, mean), excess, jnp.log(mean), inside, above, one)

    def choose(self, inside: Array, outside: Array | float) -> Array:
        """A NaN at the stand-in y = 0 shows too. It would spoil the gradient, so a slower method must be tried."""
        return where(self.inside | jnp.isnan(inside), inside, outside)


def _tail(side: int, *, log: bool) -> Callable[..., Array]:
    @_public
    def tail(x: Array, means: Array, variances: Array) -> Array:
        schedule = Schedule.of(means, variances)
        at = _Argument.of(x, schedule)
        empty, full = np.array((-np.inf, 0) if log else (0, 1), x.dtype)
        value = kernels.tail(schedule, at.y, side, log=log)
        return at.one * at.choose(value, where(at.above == (side < 0), full, empty))

    return tail


cdf, sf = _tail(-1, log=False), _tail(1, log=False)
logcdf, logsf = _tail(-1, log=True), _tail(1, log=True)


def _density(x: Array, means: Array, variances: Array, *, log: bool) -> tuple[_Argument, Array, Array]:
    """The density of y, and that of x outside the support: infinite at the one value of a constant sum, else 0."""
    schedule = Schedule.of(means, variances)
    at = _Argument.of(x, schedule)
    outside = where(at.above & (x == schedule.constant), jnp.inf, 0 * at.one)
    return at, kernels.density(schedule, at.y, log=log), lax.stop_gradient(outside)


@_public
def pdf(x: Array, means: Array, variances: Array) -> Array:
    at, density, outside = _density(x, means, variances, log=False)
    return at.choose(density / at.excess, outside)


@_public
def logpdf(x: Array, means: Array, variances: Array) -> Array:
    at, log_density, outside = _density(x, means, variances, log=True)
    return at.choose(log_density - at.y - at.log_mean, where(outside == 0, -jnp.inf, outside))


def time_value(schedule: Schedule, d: Array, may_have_constants: bool = False) -> tuple[Array, Array]:
    """Over the random mean, the value of the option that is out of the money at d = log(strike / that mean).

    The second result marks the values that have absolute accuracy alone.
    """
    moves = schedule.moves_of_constants() if may_have_constants else None
    value, is_absolute_only = kernels.time_value(schedule.steps(), d, moves)
    return nan_unless(schedule.valid, value), is_absolute_only


@_public
def stop_loss(x: Array, means: Array, variances: Array) -> Array:
    schedule = Schedule.of(means, variances)
    at = _Argument.of(x, schedule)
    value = at.choose(schedule.random_mean * time_value(schedule, at.y, may_have_constants=True)[0], 0)
    in_the_money = where(at.inside, at.y < 0, ~at.above)
    return at.one * (value + where(in_the_money, schedule.constant + schedule.random_mean - x, 0))


def _quantile(log_odds: Array, means: Array, variances: Array) -> Array:
    schedule = Schedule.of(means, variances)
    is_random = schedule.random_mean > 0
    inside = is_random & jnp.isfinite(log_odds)
    y = kernels.quantile(schedule, where(inside, log_odds, 0))
    x = schedule.constant + where(inside | jnp.isnan(y), scaled_exp(schedule.random_mean, y), 0)
    # A constant sum spreads as the root of a variance, so its slope in that is infinite, and through sigma^2 it is NaN.
    is_steep = ~is_random & (schedule.constant > 0) & jnp.isfinite(log_odds) & (log_odds != 0)
    spread = jnp.sqrt(where(is_steep, where(schedule.means > 0, schedule.variances, 0).sum(-1), 1))
    x += where(is_steep, jnp.sign(log_odds) * spread, 0)
    return nan_unless(~jnp.isnan(log_odds), where(is_random & (log_odds == jnp.inf), jnp.inf, x))


@_public
def ppf(q: Array, means: Array, variances: Array) -> Array:
    return _quantile(logit(q), means, variances)


@_public
def isf(q: Array, means: Array, variances: Array) -> Array:
    return _quantile(-logit(q), means, variances)


@_public
def mean(means: Array, variances: Array) -> Array:
    schedule = Schedule.of(means, variances)
    return schedule.constant + schedule.random_mean


@_public
def var(means: Array, variances: Array) -> Array:
    return Schedule.of(means, variances).variance()


@_public
def std(means: Array, variances: Array) -> Array:
    # Dividing by the mean keeps the square from overflow.
    size = lax.stop_gradient(means.sum(-1))
    size = where(size > 0, size, 1)
    return size * jnp.sqrt(Schedule.of(means / size[..., None], variances).variance())


def sample(key: Array, shape: tuple[int, ...], means: Array, variances: Array) -> Array:
    """One path for each draw, a term at a time, so that memory does not grow with the terms."""
    schedule = Schedule.of(means, variances)
    d = schedule.increments
    deviations = where(d > 0, jnp.sqrt(where(d > 0, d, 1)), 0)

    def step(state: tuple[Array, Array], term: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        key, mean, deviation = term
        log_growth, total = state
        log_growth += deviation * (jax.random.normal(key, shape, d.dtype) - deviation / 2)
        return (log_growth, total + mean * jnp.exp(log_growth)), None

    zero = jnp.zeros(shape, d.dtype) * schedule.constant
    terms = jax.random.split(key, d.shape[-1]), jnp.moveaxis(schedule.means, -1, 0), jnp.moveaxis(deviations, -1, 0)
    return lax.scan(step, (zero, zero), terms)[0][1]
