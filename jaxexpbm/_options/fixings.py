"""An option on discrete fixings, as a payoff and a sum over one path. Arrays per fixing have a last axis more."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._checks.options import is_flag
from jaxexpbm._engine import rules
from jaxexpbm._engine.forms import argmin, where
from jaxexpbm._futures import kernels as futures
from jaxexpbm._futures.links import Futures
from jaxexpbm._numerics.scans import falls
from jaxexpbm._numerics.special import epsilon, nan_unless, positive
from jaxexpbm._options.payoff import Payoff, sign_of
from jaxexpbm._sums import functions
from jaxexpbm._sums.schedule import Schedule


class Fixings(NamedTuple):
    """The fixings, split into the past and the rest."""

    valid: Array
    past: Array  # the weighted sum of the values observed
    past_size: Array  # and of their sizes
    today: Array  # the weight of a fixing now that takes the spot
    weights: Array  # 0 but for fixings after now
    times: Array  # 0 but for those
    end: Array  # of the contract

    @classmethod
    def of(cls, fixings: Array, weights: Array | None, observed: Array | None, end: Array | None) -> "Fixings":
        """A fixing of weight 0 may hold anything. Where it is valid, the slope in that weight is still right."""
        weights = jnp.full_like(fixings, 1 / fixings.shape[-1]) if weights is None else weights
        observed = jnp.full_like(fixings, jnp.nan) if observed is None else observed
        is_dated = jnp.isfinite(fixings)
        is_future = is_dated & (fixings > 0)
        is_observed = is_dated & ~is_future & jnp.isfinite(observed)
        is_today = (fixings == 0) & ~is_observed
        is_active = weights != 0
        end = last_of(fixings) if end is None else end
        is_valid = (weights > 0) & (weights < jnp.inf) & (is_future | is_observed | is_today)
        latest = lax.cummax(lax.stop_gradient(where(is_active, fixings, -jnp.inf)), fixings.ndim - 1)
        is_valid &= ~falls(fixings, latest) & ~falls(end[..., None], fixings)
        values = weights * where(is_observed, observed, 0)
        return cls(
            valid=(is_valid | ~is_active).all(-1) & (end >= 0) & (end < jnp.inf),
            past=values.sum(-1),
            past_size=abs(values).sum(-1),
            today=where(is_today, weights, 0).sum(-1),
            weights=where(is_future, weights, 0),
            times=where(is_future, fixings, 0),
            end=end,
        )

    def advanced(self, time: Array) -> "Fixings":
        """For the derivative as time passes, at `time` = 0."""
        return self._replace(times=where(self.times > 0, self.times - time[..., None], 0), end=self.end - time)


def last_of(fixings: Array) -> Array:
    """The latest date. Of several equal ones it is the last, which then has the whole derivative."""
    dates = where(jnp.isfinite(fixings), fixings, -jnp.inf)
    from_end = argmin(-dates[..., ::-1])[..., None]
    return where(np.arange(dates.shape[-1], dtype=np.int32)[::-1] == from_end, dates, 0).sum(-1)


class DiscreteOption(NamedTuple):
    """A payoff on a sum whose terms have means in proportion to `shares`, and variances `vols^2 times`."""

    payoff: Payoff
    shares: Array
    times: Array
    may_have_constants: bool = False  # terms whose time is 0, and can grow

    @classmethod
    def on_average(
        cls, spot: Array, strike: Array, rate: Array, dividend: Array, is_call: Array, dates: Fixings
    ) -> "DiscreteOption":
        spot = where(jnp.isfinite(spot), spot, -1)  # as invalid, but it spoils no derivative
        # The spot is kept out of the shares, so that all spots and strikes on one calendar share their law.
        shares = dates.weights * jnp.exp((rate - dividend)[..., None] * dates.times)
        forward = spot * shares.sum(-1)
        known = dates.past + dates.today * spot
        of_average = forward + dates.past_size + dates.today * spot
        growth = 2 + (abs(rate) + abs(dividend)) * dates.end
        valid = dates.valid & (spot >= 0) & is_flag(is_call) & jnp.isfinite(of_average * growth)
        size = (of_average + abs(strike)) * growth
        payoff = Payoff(nan_unless(valid, -rate * dates.end), forward, strike - known, sign_of(is_call), size)
        return cls(payoff, shares, dates.times)

    @classmethod
    def on_forwards(
        cls, forwards: Array, strike: Array, fixings: Array, discount: Array, is_call: Array, weights: Array | None
    ) -> "DiscreteOption":
        """Undiscounted; the discount is only checked. A fixing that is past or now has its value in `forwards`."""
        never = jnp.full_like(strike, jnp.finfo(strike.dtype).max / 2, shape=(1,) * strike.ndim)
        dates = Fixings.of(fixings, weights, forwards, never)
        is_valid = jnp.isfinite(forwards) & (dates.times > 0)
        shares = dates.weights * where(is_valid, forwards, 0)
        valid = dates.valid & (dates.today == 0) & (is_valid | (dates.weights == 0)).all(-1)
        valid &= is_flag(is_call) & jnp.isfinite(discount) & (discount >= 0)
        forward = shares.sum(-1)
        log_discount = nan_unless(valid, jnp.zeros_like(forward))
        return cls(Payoff(log_discount, forward, strike - dates.past, sign_of(is_call), forward), shares, dates.times)

    @classmethod
    def against_average(
        cls, spot: Array, rate: Array, dividend: Array, is_call: Array, dates: Fixings
    ) -> "DiscreteOption":
        """With the final price as the unit, the average is a sum read backwards from the end, and the strike is 1.

        The past is then one more term, at time 0. A call on the final price is a put on that sum.
        """
        spot = where(positive(spot), spot, -1)
        start = (dates.today + dates.past / spot)[..., None]
        start = start + jnp.zeros_like(dates.weights[..., :1])
        weights = jnp.broadcast_to(dates.weights, (*start.shape[:-1], dates.weights.shape[-1]))
        weights = jnp.concatenate([start, weights], axis=-1)[..., ::-1]
        times = jnp.concatenate([jnp.zeros_like(dates.times[..., :1]), dates.times], axis=-1)[..., ::-1]
        left = dates.end[..., None] - times
        is_open = left > 0
        means = weights * jnp.exp((dividend - rate)[..., None] * left)
        forward = spot * where(is_open, means, 0).sum(-1)
        strike = spot * (1 - where(is_open, 0, means).sum(-1))
        valid = dates.valid & (spot > 0) & is_flag(is_call) & jnp.isfinite(forward + rate + dividend)
        payoff = Payoff(nan_unless(valid, -dividend * dates.end), forward, strike, -sign_of(is_call), forward + spot)
        return cls(payoff, means, rules.corrected(~is_open, 0, left), may_have_constants=True)

    def _price(self, vols: Array, time_value: Callable[[Array, Array], Array]) -> Array:
        """`vols` has a last axis for the fixings. `time_value` takes them and d, and is over the forward."""
        is_used = (self.shares != 0) & (self.times > 0)
        is_valid = (vols >= 0) & (vols < jnp.inf)
        vols = where(is_valid, vols, 0)
        # At volatility 0 the price has a slope, but a variance has none. A tiny shift gives that limit.
        is_still = ((vols == 0) | ~is_used).all(-1, keepdims=True)
        vols = where(is_still, vols + epsilon(vols) ** 1.5, vols)
        optional = self.payoff.is_optional
        vols = nan_unless((is_valid | ~is_used).all(-1, keepdims=True), vols)
        value = time_value(vols, where(optional, self.payoff.d, 0))
        value = where(optional | jnp.isnan(value), value, 0)
        return self.payoff.price(rules.corrected(is_still[..., 0], 0, value))

    def price(self, vols: Array) -> Array:
        """With one Brownian motion for all the fixings."""

        def time_value(vols: Array, d: Array) -> Array:
            return functions.time_value(Schedule.of(self.shares, vols**2 * self.times), d, self.may_have_constants)[0]

        return self._price(vols, time_value)

    def price_on_futures(self, vols: Array, expiries: Array, decay: Array) -> Array:
        def time_value(vols: Array, d: Array) -> Array:
            return futures.time_value(Futures.of(self.shares, self.times, vols, expiries, decay[..., None]), d)

        return self._price(vols, time_value)
