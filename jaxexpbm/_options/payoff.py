"""An option on an average, reduced to a forward and a strike on the part of that average still to come."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxexpbm._engine.forms import where
from jaxexpbm._engine.isolation import pointwise
from jaxexpbm._numerics.special import epsilon, log_ratio, positive, scaled_exp

_discounted = pointwise(scaled_exp)
_product = pointwise(jnp.multiply)


class Payoff(NamedTuple):
    log_discount: Array  # NaN for a bad argument
    forward: Array
    strike: Array
    sign: Array  # 1 for a call, -1 for a put
    size: Array  # of the terms of forward - strike, times the growth of their rounding errors

    @property
    def is_optional(self) -> Array:
        """Whether the option may still end on either side of its strike."""
        return (self.forward > 0) & positive(self.strike)

    @property
    def d(self) -> Array:
        """log(strike / forward), or infinity where no optionality is left."""
        optional = self.is_optional
        return where(optional, log_ratio(where(optional, self.strike, 1), where(optional, self.forward, 1)), jnp.inf)

    @property
    def side(self) -> Array:
        """1 where the call is out of the money, -1 where the put is."""
        return where(self.strike < self.forward, -1, 1).astype(self.forward.dtype)

    @property
    def intrinsic(self) -> Array:
        """The payoff on the forward."""
        return where(self.side == self.sign, 0, self.sign * (self.forward - self.strike))

    def discounted(self, value: Array) -> Array:
        """Also where the discount factor alone underflows."""
        return _discounted(value, self.log_discount)

    def price(self, time_value: Array) -> Array:
        """From the value, over the forward, of the option that is out of the money."""
        return self.discounted(self.intrinsic + _product(self.forward, time_value))

    def time_value(self, price: Array) -> Array:
        """The inverse of `price`: 0 within the rounding of the inputs, and NaN outside the no-arbitrage bounds."""
        rounding = 4 * epsilon(price) * self.size
        # Out of the money nothing is subtracted, so even the smallest price has all its digits.
        may_be_in = self.sign * (self.forward - self.strike) >= -rounding
        excess = price - self.discounted(self.intrinsic)
        is_none = abs(excess) <= where(may_be_in, self.discounted(rounding), 0)
        inside = (excess > 0) & (excess < self.discounted(jnp.minimum(self.forward, self.strike)))
        value = excess / where(inside, self.discounted(self.forward), 1)
        return where(self.is_optional & (is_none | inside), where(is_none, 0, value), jnp.nan)


def sign_of(is_call: Array) -> Array:
    return where(is_call > 0, 1, -1).astype(is_call.dtype)
