"""Arithmetic Asian options on discrete fixings, under Black-Scholes.

The last axis of `fixings`, `weights`, `observed`, `forwards`, `vols` and `expiries` runs over the fixings. Their
other axes broadcast with the remaining arguments. The total variance may be up to 16.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxexpbm._calls.public import Rewrite, public
from jaxexpbm._calls.terms import Arguments
from jaxexpbm._checks.options import (
    OWN_PRICERS,
    PER_FIXING,
    check_discrete,
    explain_futures,
    has_expired,
    is_running_average,
)
from jaxexpbm._engine.forms import where
from jaxexpbm._numerics.special import nan_unless
from jaxexpbm._options import inversion
from jaxexpbm._options.fixings import DiscreteOption, Fixings
from jaxexpbm._options.pricing import Greeks

__all__ = ["average_strike", "greeks", "implied_vol", "on_curve", "on_futures", "price"]

ArrayLike = Any  # numbers, lists, arrays or pandas columns; the body of a function receives arrays


def _spread_over_past(arguments: Arguments) -> Arguments:
    """A running average stands for each fixing before now."""
    return arguments | {"observed": where(arguments["fixings"] < 0, arguments["observed"], jnp.nan)}


def _check(arguments: Arguments) -> Rewrite | None:
    check_discrete(arguments)
    return _spread_over_past if is_running_average(arguments) else None


_POINTS = ("price", "spot", "strike", "discount", "is_call", "observed")
_TIMES = ("fixings", "payment", "expiry")
_pricer = functools.partial(public, _check, per_term=PER_FIXING, amounts="weights", points=_POINTS, times=_TIMES)


def _flat(vol: Array, option: DiscreteOption) -> Array:
    """The price at one volatility, which must be valid even where no fixing is left."""
    return nan_unless((vol >= 0) & (vol < jnp.inf), option.price(vol[..., None]))


@_pricer()
def price(
    spot: ArrayLike,
    strike: ArrayLike,
    fixings: ArrayLike,
    vol: ArrayLike,
    rate: ArrayLike = 0.0,
    dividend: ArrayLike = 0.0,
    *,
    is_call: ArrayLike = True,
    weights: ArrayLike | None = None,
    observed: ArrayLike | None = None,
    payment: ArrayLike | None = None,
) -> Array:
    """The price of a fixed-strike option on the weighted sum of the fixings.

    Args:
        spot: The price of the underlying now.
        strike: The strike.
        fixings: Their times in years from now, in order. Past ones are negative.
        vol: The annual volatility.
        rate: The continuously compounded interest rate.
        dividend: The continuous dividend or convenience yield.
        is_call: True or 1 for a call; False, 0 or -1 for a put.
        weights: 1 / n by default, and otherwise used as given. A fixing of weight 0 may hold anything.
        observed: The value of each past fixing. Entries for future fixings are ignored, and a fixing at 0 takes its
            entry if that is finite, and otherwise the spot. One number is the running average of the fixings before
            now, so a fixing at 0 then takes the spot.
        payment: The time of payment: the last fixing by default, or later.

    Raises:
        ValueError: For a past fixing without a value, fixings out of order, a negative weight or an early payment,
            naming the entry. Under `jit` the result is NaN instead.

    Examples:
        >>> months = [k / 12 for k in range(13)]
        >>> print(f"{price(spot=100.0, strike=100.0, fixings=months, vol=0.17801, rate=0.0367):.5f}")
        4.88196
    """
    dates = Fixings.of(fixings, weights, observed, payment)
    return _flat(vol, DiscreteOption.on_average(spot, strike, rate, dividend, is_call, dates))


@_pricer()
def greeks(
    spot: ArrayLike,
    strike: ArrayLike,
    fixings: ArrayLike,
    vol: ArrayLike,
    rate: ArrayLike = 0.0,
    dividend: ArrayLike = 0.0,
    *,
    is_call: ArrayLike = True,
    weights: ArrayLike | None = None,
    observed: ArrayLike | None = None,
    payment: ArrayLike | None = None,
) -> Greeks:
    """The Greeks of each option, by automatic differentiation of `price`, whose arguments it takes.

    Theta is the passage of time: the fixings and the payment all come nearer.

    Examples:
        >>> print(f"{greeks(spot=100.0, strike=100.0, fixings=[0.5, 1.0], vol=0.3, rate=0.05).delta:.4f}")
        0.5998
    """
    dates = Fixings.of(fixings, weights, observed, payment)

    def value(spot: Array, vol: Array, time: Array, rate: Array) -> Array:
        return _flat(vol, DiscreteOption.on_average(spot, strike, rate, dividend, is_call, dates.advanced(time)))

    # Each price depends on its own arguments alone, so a step in all of them at once gives every option's slope.
    def with_delta(spot: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda s: value(s, vol, now, rate), (spot,), (jnp.ones_like(spot),))

    def moved(step: Array) -> Array:
        return value(spot, vol + step[0], now + step[1], rate + step[2])

    now = jnp.zeros((1,) * spot.ndim, spot.dtype)
    (prices, delta), (_, gamma) = jax.jvp(with_delta, (spot,), (jnp.ones_like(spot),))
    others = jnp.unstack(jax.jacfwd(moved)(jnp.zeros(3, spot.dtype)), axis=-1)
    return Greeks(*(nan_unless(~jnp.isnan(prices), greek) for greek in (delta, gamma, *others)))


@_pricer()
def implied_vol(
    price: ArrayLike,
    spot: ArrayLike,
    strike: ArrayLike,
    fixings: ArrayLike,
    rate: ArrayLike = 0.0,
    dividend: ArrayLike = 0.0,
    *,
    is_call: ArrayLike = True,
    weights: ArrayLike | None = None,
    observed: ArrayLike | None = None,
    payment: ArrayLike | None = None,
) -> Array:
    """The volatility at which an option has the given price. The other arguments are those of `price`.

    A price equal to the discounted payoff on the forward, to within the rounding of the inputs, gives 0. The result
    is NaN outside the no-arbitrage bounds, where the price does not depend on the volatility, and for a time value
    too small to have relative accuracy.

    Examples:
        >>> months = [k / 12 for k in range(13)]
        >>> print(f"{implied_vol(4.8819616, spot=100.0, strike=100.0, fixings=months, rate=0.0367):.5f}")
        0.17801
    """
    dates = Fixings.of(fixings, weights, observed, payment)
    return inversion.implied_vol(price, DiscreteOption.on_average(spot, strike, rate, dividend, is_call, dates))


@_pricer()
def average_strike(
    spot: ArrayLike,
    fixings: ArrayLike,
    vol: ArrayLike,
    rate: ArrayLike = 0.0,
    dividend: ArrayLike = 0.0,
    *,
    is_call: ArrayLike = True,
    weights: ArrayLike | None = None,
    observed: ArrayLike | None = None,
    expiry: ArrayLike | None = None,
) -> Array:
    """The price of an option whose strike is the average. A call pays the final price less the average.

    `expiry` is the time of the final price and of payment: the last fixing by default, or later. The other arguments
    are those of `price`. A past fixing may be negative, but their weighted sum may not.

    Examples:
        >>> print(f"{average_strike(spot=100.0, fixings=[0.25, 0.5, 0.75, 1.0], vol=0.3, rate=0.05):.4f}")
        6.4820
    """
    dates = Fixings.of(fixings, weights, observed, expiry)
    return _flat(vol, DiscreteOption.against_average(spot, rate, dividend, is_call, dates))


@_pricer()
def on_curve(
    forwards: ArrayLike,
    strike: ArrayLike,
    fixings: ArrayLike,
    vols: ArrayLike,
    discount: ArrayLike = 1.0,
    *,
    is_call: ArrayLike = True,
    weights: ArrayLike | None = None,
) -> Array:
    """The price on a curve of forwards and of volatilities. Its gradient is the bucketed delta and vega.

    This is a one-factor model: one Brownian motion drives all the forwards. For futures, see `on_futures`.

    Args:
        forwards: The forward for each fixing. For a fixing that is past or now, its observed value.
        strike: The strike.
        fixings: Their times in years from now, in order.
        vols: The Black volatility to each fixing, ignored for past ones. `vols^2 * fixings` must not fall.
        discount: The discount factor to the payment.
        is_call: As for `price`.
        weights: Likewise.

    Raises:
        ValueError: As `price` does, and for a total variance that falls.

    Examples:
        >>> print(f"{on_curve([78.0, 80.0, 83.0], 80.0, [-0.1, 0.1, 0.3], [0.0, 0.4, 0.35], discount=0.99):.4f}")
        3.2921
    """
    return discount * DiscreteOption.on_forwards(forwards, strike, fixings, discount, is_call, weights).price(vols)


@_pricer(explain=explain_futures)
def on_futures(
    forwards: ArrayLike,
    strike: ArrayLike,
    fixings: ArrayLike,
    vols: ArrayLike,
    discount: ArrayLike = 1.0,
    *,
    is_call: ArrayLike = True,
    weights: ArrayLike | None = None,
    expiries: ArrayLike | None = None,
    decay: ArrayLike = 0.0,
) -> Array:
    """The price of an average over futures, each with its own volatility. It has absolute accuracy.

    The logarithms of two fixings have the covariance `s_i s_j exp(-decay |T_i - T_j|) min(t_i, t_j)`, where s are the
    volatilities, T the expiries and t the times of the fixings.

    The error is below 1e-10 of the forward, or 1e-6 where the volatilities jump widely between contracts. In float32 it
    is 1e-5 and 2e-4. Beyond that the price is NaN, with a warning outside `jit`.

    Args:
        forwards: For each fixing, the price now of the contract that it observes; or its value, if it is past or now.
        strike: The strike.
        fixings: Their times in years from now, in order.
        vols: The Black volatility of that contract, ignored for past fixings.
        discount: The discount factor to the payment.
        is_call: As for `price`.
        weights: Likewise.
        expiries: That contract's expiry, in years. They must not fall, and are needed unless `decay` is 0.
        decay: The rate at which correlation falls with the distance between two expiries, per year.

    Raises:
        ValueError: As `price` does, for expiries that fall, for a fixing more than five days after its expiry, and
            for a decay that is negative or has no expiries.

    Examples:
        >>> print(f"{on_futures(55.0, 55.0, [0.75, 0.75 + 1 / 365], [0.255, 0.25]):.5f}")
        4.79064
    """
    option = DiscreteOption.on_forwards(forwards, strike, fixings, discount, is_call, weights)
    if expiries is None:
        expiries = jnp.zeros_like(fixings)
        decay = nan_unless(decay == 0, decay)
    else:
        vols = nan_unless(~has_expired(fixings, expiries), vols)
    return discount * option.price_on_futures(vols, expiries, decay)


OWN_PRICERS.extend([price, implied_vol, average_strike, on_curve, on_futures])
