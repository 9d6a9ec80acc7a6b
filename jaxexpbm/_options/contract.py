"""A fresh or seasoned option on the continuous average, in the variables of the mathematics."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxexpbm._checks.options import is_flag
from jaxexpbm._engine.forms import where
from jaxexpbm._numerics.special import log_exprel, nan_unless, smallest
from jaxexpbm._options.payoff import Payoff, sign_of


class Contract(NamedTuple):
    payoff: Payoff
    mu: Array  # (rate - dividend) maturity / 2
    s_per_vol: Array  # sqrt(maturity) / 2

    @classmethod
    def of(
        cls,
        spot: Array,
        strike: Array,
        maturity: Array,
        rate: Array,
        dividend: Array,
        is_call: Array,
        elapsed: Array,
        average: Array,
    ) -> "Contract":
        average = where((elapsed == 0) & jnp.isnan(average), 0, average)
        valid = (spot >= 0) & (maturity >= 0) & (elapsed >= 0) & (average >= 0) & is_flag(is_call)
        valid &= jnp.isfinite(spot + strike + maturity + rate + dividend + elapsed + average)
        # An option with no period at all pays on the spot.
        period = where(maturity + elapsed > 0, maturity + elapsed, 1)
        past = elapsed / period
        future = where(elapsed > 0, maturity / period, 1 - past)
        growth = (rate - dividend) * maturity
        forward = future * spot * jnp.exp(log_exprel(growth))
        size = (forward + abs(strike) + past * average) * (1 + (abs(rate) + abs(dividend)) * maturity)
        payoff = Payoff(nan_unless(valid, -rate * maturity), forward, strike - past * average, sign_of(is_call), size)
        # The shift keeps the derivative of the root finite at maturity 0.
        shift = where(maturity == 0, jnp.asarray(smallest(spot) ** 0.5, spot.dtype), 0)
        return cls(payoff, growth / 2, jnp.sqrt(maturity + shift) / 2)
