"""Lets the checks see arrays that lie on an accelerator, for one wait in all."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxexpbm._engine import devices


@dataclass(frozen=True)
class Summary:
    """Stands for a large array. A check looks at its extremes, and copies the whole only to name a fault."""

    array: Array
    extremes: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.array, dtype)


def extremes_of(value: Any) -> Any:
    """Entries among which there is a bad one, if the value has any."""
    return value.extremes if isinstance(value, Summary) else value


@jax.jit
def _extremes(arrays: dict[str, Array]) -> dict[str, Array]:
    """The least and the largest entry, the same among the finite ones, the least positive one, and any NaN."""

    def of(array: Array) -> Array:
        array = array.astype(array.dtype if jnp.issubdtype(array.dtype, jnp.floating) else np.float32)
        least, largest = jnp.nanmin(array), jnp.nanmax(array)
        is_finite = jnp.isfinite(array)
        lows = (jnp.where(is_kept, array, largest).min() for is_kept in (is_finite, array > 0))
        return jnp.stack([least, largest, *lows, jnp.where(is_finite, array, least).max(), array.max()])

    return jax.tree.map(of, arrays)


def fetched(values: dict[str, Any], largest_copy: float = np.inf) -> dict[str, Any]:
    """With a NumPy array in the place of each remote one, or a `Summary` if it has more entries than are copied."""
    remote = {name: value for name, value in values.items() if devices.is_remote(value)}
    if not remote:
        return values
    large = {name: array for name, array in remote.items() if array.size > largest_copy}
    with jax.ensure_compile_time_eval():
        copies = jax.device_get(remote | (_extremes(large) if large else {}))
    return values | copies | {name: Summary(array, copies[name]) for name, array in large.items()}
