"""One series of averages, rearranged so that the published ones come first."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxexpbm._engine.forms import pick, unfolded, where
from jaxexpbm._numerics.special import log_ratio


def law_of_period(mu: Array, sigma: Array, horizon: Array) -> tuple[Array, Array]:
    """t and m. Over the period, the log price grows by a normal variable of mean 2 m and variance 4 t."""
    return sigma**2 * horizon / 4, (mu - sigma**2 / 2) * horizon / 2


class Periods(NamedTuple):
    """Each array has an entry for each period, and describes the link to the one before; t and m may have one for all.

    The entries after the published periods are padding.
    """

    t: Array
    m: Array
    change: Array  # the log-ratio of the averages
    missing_mean: Array  # of the growth over the missing periods in between
    missing_variance: Array
    is_linked: Array  # False for the first period, and for padding

    @classmethod
    def of(cls, averages: Array, t: Array, m: Array, may_have_missing: bool) -> "Periods":
        """NaN marks a missing average."""
        averages, t, m = map(unfolded, (averages, t, m))
        n = len(averages)
        is_known = ~jnp.isnan(averages)
        place = jnp.arange(n)
        count = is_known.sum()
        order = jnp.argsort(~is_known)
        order = where(place < count, order, order[0])
        is_linked = (place > 0) & (place < count)

        def over_missing(values: Array) -> Array:
            if not may_have_missing:
                return jnp.zeros_like(averages)
            sums = jax.ops.segment_sum(where(is_known, 0, values), jnp.cumsum(is_known), n)
            return where(is_linked, sums, 0)

        known = where(is_known, averages, 1)[order]
        own_t, own_m = (a if a.size == 1 else pick(a, order) for a in (t, m))
        change = where(is_linked, log_ratio(known, jnp.roll(known, 1)), 0)
        return cls(own_t, own_m, change, over_missing(2 * m), over_missing(4 * t), is_linked)

    def scaled(self, variance_rate: Array, growth_rate: Array) -> "Periods":
        """From those of a price whose logarithm has both rates 1."""
        return self._replace(
            t=variance_rate * self.t,
            m=growth_rate * self.m,
            missing_mean=growth_rate * self.missing_mean,
            missing_variance=variance_rate * self.missing_variance,
        )


def in_calendar_order(terms: Array, averages: Array) -> Array:
    """From a value for each link, to one for each period but the first: 0 where it is missing or has none before."""
    is_known = ~jnp.isnan(averages)
    before = jnp.cumsum(is_known)[:-1]
    return where(is_known[1:] & (before > 0), pick(terms, jnp.maximum(before - 1, 0)), 0)
