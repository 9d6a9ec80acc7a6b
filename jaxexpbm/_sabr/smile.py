"""Prices and implied volatilities, from a user's arguments in one type and rank."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine.forms import where
from jaxexpbm._numerics.special import epsilon, log_ratio, nan_unless, scaled_exp
from jaxexpbm._sabr import kernels
from jaxexpbm._tables.layout import SABR_MAX_T

LARGEST_RHO = 0.999
LEAST_QUOTES = 3  # at different strikes, to fit a smile
_UNDERFLOWS = 200.0  # a score beyond which every price is 0


def count_strikes(strikes: Any, counts: Any) -> Any:
    """The number of different strikes among the quotes that count. It serves NumPy too."""
    place = np.arange(strikes.shape[-1])
    repeats = (strikes[..., None] == strikes[..., None, :]) & counts[..., None, :] & (place[:, None] > place)
    return (counts & ~repeats.any(-1)).sum(-1)


def _at_least(value: Array, least: Array | float) -> Array:
    """The derivative is that at the larger value."""
    return where(value < least, value - lax.stop_gradient(value - least), value)


class Smile(NamedTuple):
    """`beta` is 0 or 1 where that is known in advance, and else an array."""

    forward: Array
    strike: Array
    expiry: Array
    alpha: Array
    beta: Array | int
    rho: Array
    volvol: Array
    shift: Array

    @property
    def is_lognormal(self) -> Array:
        return jnp.asarray(self.beta == 1)

    @property
    def side(self) -> Array:
        return where(self.strike < self.forward, -1, 1).astype(self.forward.dtype)

    @property
    def valid(self) -> Array:
        valid = jnp.isfinite(self.forward + self.strike + self.expiry + self.alpha + self.volvol + self.shift)
        valid &= (self.expiry >= 0) & (self.alpha >= 0) & (self.volvol >= 0) & (abs(self.rho) <= LARGEST_RHO)
        valid &= self.volvol**2 * self.expiry <= SABR_MAX_T
        return valid & ((self.beta == 0) | (self.is_lognormal & (self.forward + self.shift > 0)))

    def shifted(self) -> tuple[Array, Array, Array]:
        """Whether both are positive; and if so the shifted forward, and the logarithm of the strike over it."""
        forward = self.forward + self.shift
        strike = self.strike + self.shift
        is_positive = (forward > 0) & (strike > 0)
        forward = where(is_positive, forward, 1)
        # Near the money the difference has digits that adding the shift would round away.
        excess = where(is_positive, self.strike - self.forward, 0) / forward
        is_near = abs(excess) < 0.2
        k = where(is_near, jnp.log1p(where(is_near, excess, 0)), log_ratio(where(is_positive, strike, 1), forward))
        return is_positive, forward, k

    def _log_value(self, expiry: Array, alpha: Array, *, skips_zeros: bool) -> tuple[Array, Array, Array]:
        """Whether the option out of the money has a value; its unit; and the logarithm of the value in that unit."""
        is_positive, forward, log_strike = self.shifted()
        k = where(self.is_lognormal, log_strike, self.strike - self.forward)
        sigma = nan_unless(self.valid, alpha * jnp.sqrt(expiry))
        tau = self.volvol * jnp.sqrt(expiry)
        has_value = is_positive | ~self.is_lognormal
        if skips_zeros:
            has_value &= ~(abs(k) > _UNDERFLOWS * (sigma + abs(k) * tau))
        log_value = kernels.log_value(self.beta, where(has_value, k, jnp.inf), sigma, tau, self.rho, self.side)
        return has_value, where(self.is_lognormal, forward, 1), log_value

    def price(self, sign: Array) -> Array:
        """Undiscounted. `sign` is 1 for a call and -1 for a put."""
        # Without variance the formulas are 0 / 0. A tiny one gives the limit of their derivatives.
        tiny = epsilon(self.alpha) ** 2
        is_still = (self.expiry == 0) | (self.alpha == 0)
        expiry, alpha = (where(a == 0, a + tiny, a) for a in (self.expiry, self.alpha))
        has_value, unit, log_value = self._log_value(expiry, alpha, skips_zeros=True)
        value = where(has_value | jnp.isnan(log_value), scaled_exp(unit, log_value), 0)
        value -= where(is_still, lax.stop_gradient(value), 0)
        return value + where(self.side == sign, 0, sign * (self.forward - self.strike))

    def _implied(self) -> tuple[Array, Array, Array]:
        """The root of the expiry; and the unit and the log-value there, which is NaN if the value is 0."""
        # The volatility differs from its limit by a part in `rate * expiry`, and its slope in the expiry rounds by
        # epsilon over that. This expiry balances the two.
        rate = 1 + self.volvol**2 + where(self.is_lognormal, self.alpha**2, 0)
        expiry = _at_least(self.expiry, epsilon(rate) ** 0.65 / lax.stop_gradient(rate))
        has_value, unit, log_value = self._log_value(expiry, self.alpha, skips_zeros=False)
        return jnp.sqrt(expiry), unit, nan_unless(has_value, log_value)

    def normal_vol(self) -> Array:
        root, unit, log_value = self._implied()
        return unit * kernels.bachelier_deviation(log_value, (self.strike - self.forward) / unit, self.side) / root

    def black_vol(self) -> Array:
        root, unit, log_value = self._implied()
        is_positive, forward, k = self.shifted()
        log_value += jnp.log(unit / forward)
        # A normal model can give a price that no lognormal reaches.
        has_vol = is_positive & (log_value < jnp.minimum(k, 0))
        return kernels.black_deviation(nan_unless(has_vol, log_value), k, self.side) / root
