"""The means and variances of a sum, from a price or a plan."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxexpbm._engine import rules
from jaxexpbm._engine.forms import where
from jaxexpbm._engine.isolation import memberwise, pointwise
from jaxexpbm._numerics.scans import falls, in_order_mask, latest
from jaxexpbm._numerics.special import nan_unless

Terms = tuple[Array, Array]

_LARGEST_GROWTH = 80.0  # of padding, beyond which 0 times its exponential would be NaN in float32


def of_price(spot: Array, mu: Array, sigma: Array, times: Array, weights: Array | None = None) -> Terms:
    spot, mu, sigma = spot[..., None], mu[..., None], sigma[..., None]
    weights = jnp.full_like(times, 1 / times.shape[-1]) if weights is None else weights
    times = where((weights == 0) & ~jnp.isfinite(times), 0, times)
    is_valid = (sigma >= 0) & ((weights == 0) | (times >= 0))
    means = pointwise(lambda weights, spot, mu, times: weights * spot * jnp.exp(mu * times))(weights, spot, mu, times)
    return nan_unless(is_valid, means), pointwise(lambda sigma, times: sigma**2 * times)(sigma, times)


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


def _by_members(*terms: Array, is_cost: bool) -> Terms:
    compounded = functools.partial(_compounded, is_cost=is_cost)
    return memberwise(compounded, terms[0].ndim - 1, is_void=lambda terms: jnp.isnan(terms[0]).any(-1))(*terms)


def of_payments(payments: Array, times: Array, mu: Array, sigma: Array) -> Terms:
    return _by_members(payments, times, mu, sigma, is_cost=True)


def of_deposits(deposits: Array, times: Array, end: Array, mu: Array, sigma: Array) -> Terms:
    """Read backwards from the end, the growth of each deposit adds one period to that of the one after it."""
    end = end[..., None]
    left = end - times
    # A deposit that rounding puts just after the end is made at the end.
    left = rules.corrected((left < 0) & ~falls(end, times), 0, left)
    return _by_members(*(a[..., ::-1] for a in (deposits, left, mu, sigma)), is_cost=False)
