"""The double sum of `_bilinear.py` as one vector loop over a constant array, in the box where few terms suffice.

`tools/series.py` finds the terms that matter there, and bounds the rest. Each column is summed by Horner's rule in z,
and the columns by Clenshaw's recurrence for the h_m. For use inside a kernel.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.polynomial import polyder

from jaxexpbm import _tables
from jaxexpbm._engine import rules
from jaxexpbm._engine.forms import as_data, materialise
from jaxexpbm._numerics.polynomials import horner
from jaxexpbm._tables.layout import SERIES_BOX
from jaxexpbm.series._bilinear import Order

_LEAST_T, _LARGEST_Z, _LARGEST_A = SERIES_BOX
_LARGEST_T = 1e20  # beyond which the slope of 1 / sqrt(t) underflows in float32
_UNIT = 8.0  # of z. In float32, C[n, m] / n! alone would underflow


def holds(x: Array, t: Array) -> Array:
    has_t = (t >= _LEAST_T) & (t <= _LARGEST_T)
    return has_t & (x >= 0.5 / _LARGEST_Z) & (jnp.log(x) <= 4 * _LARGEST_A * t - np.log(8).item())


@functools.cache
def _coefficients(name: str, dtype: np.dtype, orders: tuple[Order, ...]) -> np.ndarray:
    """Those of some partial derivatives, as [m, power of z over its unit, derivative]. Most are 0."""
    counts = _tables.load("series")[f"{name}_{dtype.name}_rows"]
    n = np.arange(counts.max())
    kept = _tables.load("series")[name][: len(n), : len(counts)].T * (n < counts[:, None])
    kept = kept * np.cumprod(np.append(1, _UNIT / n[1:]))

    def differentiated(in_z: int, in_a: int, in_b: int) -> np.ndarray:
        derived = (-0.5) ** in_b * polyder(polyder(kept, in_z, 1 / _UNIT, axis=1), in_a + 2 * in_b)
        return np.pad(derived, [(0, more) for more in np.subtract(kept.shape, derived.shape)])

    return np.stack([differentiated(*order) for order in orders], axis=-1).astype(dtype)


@rules.with_all_partials
def _partials(name: str, orders: tuple[Order, ...], z: Array, a: Array, b: Array) -> list[Array]:
    dense = _coefficients(name, z.dtype, orders)
    # Each column runs up to its last term that is not 0.
    is_used = np.logical_or.accumulate(np.asarray(dense.any(-1))[:, ::-1], axis=1)[:, ::-1]
    entries = iter(as_data(dense[is_used]))
    scaled = z * (1 / _UNIT)
    columns = [horner([next(entries) for _ in range(count)] or [0], scaled) for count in is_used.sum(1)]
    # h_(m+1) = a h_m - m b h_(m-1), with h_0 = 1 and h_1 = a.
    last, before = columns[-1], jnp.zeros_like(a)
    for m in reversed(range(len(columns) - 1)):
        last, before = columns[m] + a * last - (m + 1) * b * before, last
    return list(jnp.unstack(materialise(last)))


def double_sum(name: str, z: Array, a: Array, b: Array) -> tuple[Array, float]:
    """S, and 0 for its error: in the box that is known to be small."""
    return _partials(name, ((0, 0, 0),), z, a, b)[0], 0.0
