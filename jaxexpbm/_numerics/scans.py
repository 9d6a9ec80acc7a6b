"""Running operations along the last axis, over terms of which some may be padding."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine.forms import running_sum, where
from jaxexpbm._numerics.special import epsilon


def before(values: Array) -> Array:
    """The value at the term before, or 0."""
    return jnp.concatenate([jnp.zeros_like(values[..., :1]), values[..., :-1]], axis=-1)


def after(values: Array) -> Array:
    return jnp.concatenate([values[..., 1:], jnp.zeros_like(values[..., :1])], axis=-1)


def from_here_on(values: Array) -> Array:
    return running_sum(values, reverse=True)


def falls(values: Any, highest: Any) -> Any:
    """Where a value lies below the highest so far by more than rounding."""
    return values < highest - 8 * epsilon(values) * abs(highest)


def falling(values: np.ndarray, is_active: np.ndarray) -> np.ndarray:
    """`falls` along the last axis, in NumPy, among the active entries."""
    values, is_active = np.broadcast_arrays(np.atleast_1d(values), is_active)
    with np.errstate(invalid="ignore"):
        return is_active & falls(values, np.fmax.accumulate(np.where(is_active, values, -np.inf), axis=-1))


def in_order_mask(values: Array, is_active: Array, is_valid: Array) -> Array:
    """The valid terms that continue a rising sequence. Padding must also stay below the active terms after it."""
    values = lax.stop_gradient(values)
    axis = values.ndim - 1
    fits = is_valid & (is_active | (values <= lax.cummin(where(is_active, values, jnp.inf), axis, reverse=True)))
    return fits & ~falls(values, lax.cummax(where(fits, values, -jnp.inf), axis))


def latest(values: Array, is_kept: Array) -> Array:
    """Before each term, the last value that was kept, or 0. It takes a few passes, however many the terms."""
    values = before(where(is_kept, values, 0))
    is_found = before(is_kept)
    for bit in range(max(values.shape[-1] - 1, 1).bit_length()):
        shift = [(0, 0, 0)] * (values.ndim - 1) + [(1 << bit, -(1 << bit), 0)]
        values = where(is_found, values, lax.pad(values, np.zeros((), values.dtype), shift))
        is_found |= lax.pad(is_found, False, shift)
    return values


class Remainders(NamedTuple):
    """The shares of a backward recursion over a sum. It starts at the last term that has some width."""

    p: Array  # of each term in the sum from it on; 1 from the start on
    q: Array  # of the later terms
    sums: Array  # from each term on
    sum_at_start: Array
    is_start: Array
    is_later: Array

    @classmethod
    def of(cls, means: Array, has_width: Array) -> "Remainders":
        sums = from_here_on(means)
        term = np.arange(means.shape[-1], dtype=np.int32)
        start = where(has_width & (sums > 0), term, -1).max(-1, keepdims=True)
        is_earlier = term < start
        whole = where(is_earlier, sums, 1)
        p, q = where(is_earlier, means / whole, 1), where(is_earlier, after(sums) / whole, 0)
        at_start = where(start >= 0, where(term == start, sums, 0).sum(-1, keepdims=True), 1)
        return cls(p, q, sums, at_start, start == term, start < term)
