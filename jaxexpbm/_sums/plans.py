"""The means and variances of a sum, from a price or a plan; and warnings for input that makes them NaN."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxexpbm._calls import advice
from jaxexpbm._calls.checks import readable
from jaxexpbm._engine import rules
from jaxexpbm._engine.forms import where
from jaxexpbm._numerics.scans import falling, falls, in_order_mask, latest
from jaxexpbm._numerics.special import nan_unless

Terms = tuple[Array, Array]

_LARGEST_GROWTH = 80.0  # of padding, beyond which 0 times its exponential would be NaN in float32


def of_price(spot: Array, mu: Array, sigma: Array, times: Array, weights: Array | None = None) -> Terms:
    spot, mu, sigma = spot[..., None], mu[..., None], sigma[..., None]
    weights = jnp.full_like(times, 1 / times.shape[-1]) if weights is None else weights
    times = where((weights == 0) & ~jnp.isfinite(times), 0, times)
    is_valid = (sigma >= 0) & ((weights == 0) | (times >= 0))
    return nan_unless(is_valid, weights * spot * jnp.exp(mu * times)), sigma**2 * times


def _compounded(amounts: Array, times: Array, mu: Array, sigma: Array, *, is_cost: bool) -> Terms:
    """Each amount times the fund's growth up to its time, or over it. mu and sigma hold since the term before.

    A term of amount 0 may hold anything. It ends a period only if it is valid and fits between the others.
    """
    amounts, times, mu, sigma = jnp.broadcast_arrays(amounts, times, mu, sigma)
    is_active = amounts != 0
    is_kept = in_order_mask(times, is_active, jnp.isfinite(times + mu + sigma) & (times >= 0) & (sigma >= 0))
    times, mu, sigma = (where(is_kept, a, 0) for a in (times, mu, sigma))
    lengths = where(is_kept, times - latest(times, is_kept), 0)
    growth = jnp.cumsum((sigma**2 - mu if is_cost else mu) * lengths, -1)
    growth = where(is_active | (growth < _LARGEST_GROWTH), growth, 0)
    return nan_unless(is_kept | ~is_active, amounts * jnp.exp(growth)), jnp.cumsum(sigma**2 * lengths, -1)


def of_payments(payments: Array, times: Array, mu: Array, sigma: Array) -> Terms:
    return _compounded(payments, times, mu, sigma, is_cost=True)


def of_deposits(deposits: Array, times: Array, end: Array, mu: Array, sigma: Array) -> Terms:
    """Read backwards from the end, the growth of each deposit adds one period to that of the one after it."""
    end = end[..., None]
    left = end - times
    # A deposit that rounding puts just after the end is made at the end.
    left = rules.corrected((left < 0) & ~falls(end, times), 0, left)
    return _compounded(*(a[..., ::-1] for a in (deposits, left, mu, sigma)), is_cost=False)


def _time_at_high_rate(seen: dict[str, Any], is_active: np.ndarray, is_one_rate: bool) -> np.ndarray:
    """How long a `mu` above 1 holds, in the shape of `mu`."""
    times = np.atleast_1d(seen["times"])
    is_forward = "end" not in seen
    lengths = np.diff(times, prepend=0) if is_forward else -np.diff(seen["end"][..., None] - times, append=0)
    if is_one_rate:
        return np.where(is_active, lengths, 0).sum(-1)
    return np.where(is_active & (abs(seen["mu"]) > 1), lengths, 0).sum(-1, keepdims=True)


def advise(arguments: dict[str, Any], amounts: str, order: str) -> None:
    """Name the first entry that makes the law NaN. `amounts` and `order` name the arguments with those roles."""
    seen = readable(arguments)
    advice.on_signs(arguments, "spot", amounts)
    if order == "times":
        advice.on_column(order, arguments[order])
    if amounts in arguments and amounts not in seen:
        return
    is_active = seen.get(amounts, np.ones(())) != 0
    advice.on_volatility(arguments, "sigma", True if "spot" in arguments else is_active)
    if order not in seen:
        return
    values = seen[order]
    advice.on_rates(arguments, lambda: _time_at_high_rate(seen, is_active, "spot" in arguments), "mu")
    message = f"{order}{{entry}} is {{value}}, {{cause}}. The law is NaN."
    advice.warn_at(falling(values, is_active), message, value=values, cause="less than one before it: sort the terms")
    if "end" not in arguments:
        advice.on_signs(arguments, order, is_active=is_active)
    elif "end" in seen:
        advice.warn_at(is_active & falls(seen["end"][..., None], values), message, value=values, cause="after the end")
