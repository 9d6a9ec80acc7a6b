"""Loops over a long batch, so that work arrays stay in cache and slow points stay few.

Arguments are one-dimensional, of the batch's length or of length 1. Results are [output, point].
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._numerics.polynomials import take
from jaxexpbm._numerics.sharding import vary_together, while_loop

Batched = Callable[..., Array]

_COLUMNS = 1 << 15


def _for_device(chunk: int) -> int:
    """Chunks are sized for a CPU's cache. An accelerator needs far more points to a step."""
    return chunk if jax.default_backend() == "cpu" else 128 * chunk


def in_chunks(function: Batched, args: Sequence[Array], outputs: int, chunk: int) -> Array:
    """`function(*args)`, evaluated `chunk` points at a time."""
    n, chunk = max(a.size for a in args), _for_device(chunk)
    if n <= chunk:
        return function(*args)

    def step(k: Array, results: Array) -> Array:
        # The last chunk overlaps the one before it, which spares a padded copy of the batch.
        start = jnp.minimum(k * chunk, n - chunk)
        part = function(*(a if a.size == 1 else lax.dynamic_slice(a, (start,), (chunk,)) for a in args))
        return lax.dynamic_update_slice_in_dim(results, part, start, 1)

    results, _ = vary_together((jnp.zeros((outputs, n), args[0].dtype), args))
    return lax.fori_loop(0, -(-n // chunk), step, results)


def fill_gaps(function: Batched, args: Sequence[Array], results: Array, chunk: int) -> Array:
    """Replace the results by `function(*args)` where the first is NaN and no argument is.

    The cost follows the number of such gaps.
    """
    n = results[0].size
    # The points are dealt into columns, so that finding the next gaps reads only a count for each column.
    rows = -(-n // _COLUMNS) | 1
    columns = -(-n // rows)
    chunk = min(_for_device(chunk), columns)

    def fill_some(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        counts, gaps, results = state
        left, column = lax.top_k(counts, chunk)
        # Spare lanes repeat a gap. Slicing one out of `column` would make XLA sort all the counts.
        column = jnp.where(left > 0, column, jnp.where(left > 0, column, 0).max())
        index = column
        if rows > 1:
            candidates = jnp.arange(rows, dtype=jnp.int32)[None] * columns + column[:, None]
            index = jnp.where(take(gaps, candidates), candidates, 0).max(1)
            gaps = gaps.at[index].set(False, mode="promise_in_bounds")
        part = function(*(a if a.size == 1 else take(a, index) for a in args))
        results = results.at[:, index].set(part, mode="promise_in_bounds")
        return counts.at[column].add(-1, mode="promise_in_bounds"), gaps, results

    def fill_all(state: tuple[Array, Array]) -> tuple[Array, Array]:
        pending, results = state
        # Reading the arguments through `pending` keeps XLA from lifting this pass out of the loop.
        known = [~jnp.isnan(jnp.where(pending, a, 0)) for a in args]
        gaps = functools.reduce(jnp.logical_and, known, jnp.isnan(results[0]))
        gaps = jnp.pad(gaps, (0, rows * columns - n))
        counts = gaps.reshape(rows, columns).sum(0, dtype=np.min_scalar_type(rows)).astype(jnp.float32)
        return ~pending, while_loop(lambda state: state[0].max() > 0, fill_some, (counts, gaps, results))[2]

    # A sum is the cheapest test for a NaN. The loop runs at most once and, unlike `cond`, copies nothing.
    return while_loop(lambda state: state[0], fill_all, (jnp.isnan(results.sum()), results))[1]
