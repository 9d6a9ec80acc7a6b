"""A user's key and shape, and the draws that they stand for."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxexpbm._calls.arguments import broadcast_shape, common_dtype
from jaxexpbm._numerics.odds import logistic

Shape = int | Sequence[int] | None


def check_key(key: Any) -> None:
    is_raw = isinstance(key, np.ndarray) and key.dtype == np.uint32
    if not (isinstance(key, Array) or is_raw) or key.dtype in (np.int32, np.int64, np.float32, np.float64):
        raise TypeError(f"key must be a JAX random key, not {type(key).__name__}. Make one with jax.random.key(seed).")


def sample_shape(shape: Shape, batch: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of the draws, for parameters of shape `batch`."""
    if shape is None:
        return batch
    try:
        size = tuple(map(operator.index, np.atleast_1d(shape)))
    except TypeError:
        raise TypeError(f"shape must be an integer or a tuple of integers, but is {shape!r}.") from None
    if len(batch) > len(size) or any(b not in (1, n) for b, n in zip(batch[::-1], size[::-1], strict=False)):
        raise ValueError(f"The parameters have shape {batch}, which does not broadcast to shape={size}.")
    return size


def uniform_log_odds(key: Array, shape: Shape, parameters: Mapping[str, Any]) -> Array:
    """The log-odds of uniform draws, in the type of the parameters."""
    check_key(key)
    return logistic(key, sample_shape(shape, broadcast_shape(parameters)), common_dtype(*parameters.values()))
