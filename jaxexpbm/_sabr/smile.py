"""Prices and implied volatilities, from a user's arguments in one type and rank."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._checks.sabr import LARGEST_RHO
from jaxexpbm._engine import rules
from jaxexpbm._engine.forms import where
from jaxexpbm._numerics.polynomials import horner
from jaxexpbm._numerics.special import by_type, epsilon, log_ratio, nan_unless, scaled_exp
from jaxexpbm._sabr import kernels
from jaxexpbm._tables.layout import SABR_MAX_T

_UNDERFLOWS = 200.0  # a score beyond which every price is 0


class Market(NamedTuple):
    """The contract, and the kind of model. `beta` is 0 or 1 where that is known in advance, and else an array."""

    forward: Array
    strike: Array
    expiry: Array
    beta: Any
    shift: Array

    @property
    def is_lognormal(self) -> Array:
        return jnp.asarray(self.beta == 1)

    @property
    def side(self) -> Array:
        return where(self.strike < self.forward, -1, 1).astype(self.forward.dtype)

    @property
    def valid(self) -> Array:
        valid = jnp.isfinite(self.forward + self.strike + self.expiry + self.shift) & (self.expiry >= 0)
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


class Smile(NamedTuple):
    market: Market
    alpha: Array
    rho: Array
    volvol: Array

    @property
    def valid(self) -> Array:
        valid = self.market.valid & jnp.isfinite(self.alpha + self.volvol) & (self.alpha >= 0) & (self.volvol >= 0)
        return valid & (abs(self.rho) <= LARGEST_RHO) & (self.volvol**2 * self.market.expiry <= SABR_MAX_T)

    def _at(self, expiry: Array) -> "Smile":
        return self._replace(market=self.market._replace(expiry=expiry))

    def _log_value(self, valid: Array, may_skip: Array | None = None) -> tuple[Array, Array, Array]:
        """Whether the option out of the money has a value; its unit; and the logarithm of the value in that unit.

        With `may_skip`, a value that underflows counts as none, and so does any off the money where that is True.
        """
        market = self.market
        is_positive, forward, log_strike = market.shifted()
        k = where(market.is_lognormal, log_strike, market.strike - market.forward)
        sigma = nan_unless(valid, self.alpha * jnp.sqrt(market.expiry))
        tau = self.volvol * jnp.sqrt(market.expiry)
        has_value = is_positive | ~market.is_lognormal
        if may_skip is not None:
            has_value &= ~(abs(k) > where(may_skip, 0, _UNDERFLOWS * (sigma + abs(k) * tau)))
        log_value = kernels.log_value(market.beta, where(has_value, k, jnp.inf), sigma, tau, self.rho, market.side)
        return has_value, where(market.is_lognormal, forward, 1), log_value

    def price(self, sign: Array) -> Array:
        """Undiscounted. `sign` is 1 for a call and -1 for a put."""
        market = self.market
        # An infinite strike leaves the payoff on the forward alone.
        is_far = jnp.isinf(market.strike)
        near = market._replace(strike=where(is_far, market.forward, market.strike))
        value = self._replace(market=near)._time_value()
        value = where(is_far & ~jnp.isnan(value), 0, value)
        return value + where(market.side == sign, 0, sign * (market.forward - market.strike))

    def _time_value(self) -> Array:
        market = self.market
        # Without variance the formulas are 0 / 0. A tiny one gives the limit of their derivatives.
        eps = epsilon(self.alpha)
        is_still = (market.expiry == 0) | (self.alpha == 0)
        lifted = self._at(where(market.expiry == 0, market.expiry + eps**2, market.expiry))
        lifted = lifted._replace(alpha=where(self.alpha == 0, self.alpha + eps, self.alpha))
        has_value, unit, log_value = lifted._log_value(self.valid, may_skip=is_still)
        value = where(has_value | jnp.isnan(log_value), scaled_exp(unit, log_value), 0)
        return rules.corrected(is_still, 0, value)

    def normal_vol(self) -> Array:
        return self._to_the_ends(Smile._normal_vol)

    def black_vol(self) -> Array:
        return self._to_the_ends(Smile._black_vol)

    def _normal_vol(self, valid: Array) -> Array:
        market = self.market
        has_value, unit, log_value = self._log_value(valid)
        k = (market.strike - market.forward) / unit
        deviation = kernels.bachelier_deviation(nan_unless(has_value, log_value), k, market.side)
        return unit * deviation / jnp.sqrt(market.expiry)

    def _black_vol(self, valid: Array) -> Array:
        market = self.market
        _, unit, log_value = self._log_value(valid)
        is_positive, forward, k = market.shifted()
        log_value += jnp.log(unit / forward)
        # A normal model can give a price that no lognormal reaches.
        has_vol = is_positive & (log_value < jnp.minimum(k, 0))
        return kernels.black_deviation(nan_unless(has_vol, log_value), k, market.side) / jnp.sqrt(market.expiry)

    def _to_the_ends(self, vol: Callable[["Smile", Array], Array]) -> Array:
        """A volatility, also at alpha = 0 and at an expiry of 0, where its formula is 0 / 0."""
        is_zero = self.alpha == 0
        tiny = epsilon(self.alpha)
        lifted = rules.frozen_where(is_zero, self)._replace(alpha=where(is_zero, tiny, self.alpha))
        value = lifted._at_any_expiry(vol)
        # At alpha = 0 the limit is 0. Off the money it is reached as 1 / log(alpha), and the slope is infinite.
        is_steep = is_zero & (self.market.strike != self.market.forward) & (self.volvol > 0)
        rise = where(is_steep, jnp.sqrt(where(is_steep, self.alpha, 1)), self.alpha)
        return where(is_zero, rise * lax.stop_gradient(where(is_zero, value, 0)) / tiny, value)

    def _at_any_expiry(self, vol: Callable[["Smile", Array], Array]) -> Array:
        """The volatility differs from its limit by a part in `rate * expiry`, so the value at a tiny expiry serves.

        The slope there cancels to rounding error. It is taken from a polynomial through longer expiries instead.
        """
        market = self.market
        relative_alpha = where(market.is_lognormal, self.alpha, 0)
        rate = lax.stop_gradient(1 + self.volvol**2 + relative_alpha**2)
        nodes = np.array(by_type(rate, float64=[1e-10, 1e-3, 2e-3, 3e-3, 4e-3], float32=[1e-5, 0.05, 0.1]))
        is_short = rate * market.expiry < nodes[1].item()
        least = nodes[0].item() / rate
        expiry = where(is_short, lax.stop_gradient(jnp.maximum(market.expiry, least)), market.expiry)
        value = vol(self._at(expiry), self.valid)

        has_beta = not isinstance(market.beta, int)
        others, structure = jax.tree.flatten(self._replace(market=market if has_beta else market._replace(beta=None)))

        def polynomial(expiry: Array, rate: Array, wanted: Array, *others: Array) -> Array:
            smile = jax.tree.unflatten(structure, others)
            smile = smile if has_beta else smile._replace(market=smile.market._replace(beta=market.beta))
            samples = jax.vmap(lambda node: vol(smile._at(node / rate), smile.valid))(nodes.astype(rate.dtype))
            to_powers = np.linalg.inv(np.vander(nodes, increasing=True)).astype(rate.dtype)
            coefficients = jnp.tensordot(to_powers, samples - samples[:1], 1, precision=lax.Precision.HIGHEST)
            return where(wanted, horner(jnp.unstack(coefficients), rate * expiry), 0)

        return value + rules.slope_in_first(polynomial, value, market.expiry, rate, is_short, *others)
