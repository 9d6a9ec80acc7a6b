"""Loops over a long batch, so that work arrays stay in cache and slow points stay few.

Arguments are one-dimensional, of the batch's length or of length 1. Results are [output, point].
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine.forms import materialise, take, where
from jaxexpbm._engine.programs import by_platform
from jaxexpbm._engine.sharding import counted_loop, while_loop

Batched = Callable[..., Array]

_COLUMNS = 1 << 15
_HEAVY_ON_CPU, _HEAVY_ON_ACCELERATOR = 4, 512  # members at once

_slice = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
_update = functools.partial(lax.dynamic_update_slice_in_dim, allow_negative_indices=False)


def chunk_for(chunk: int, on_cpu: bool) -> int:
    """The points to a step, from the number that suits a CPU's cache.

    An accelerator needs far more: the lower bound keeps a million points under 250 steps, and the upper bounds memory.
    """
    return chunk if on_cpu else max(chunk, min(max(128 * chunk, 4096), _COLUMNS))


def equal_chunk(count: int, at_most: int) -> int:
    """The shortest chunk that needs no more steps than `at_most` would. The last step is computed whole."""
    steps = math.ceil(count / at_most)
    return math.ceil(count / steps)


def in_chunks(
    function: Batched, args: Sequence[Array], outputs: int, chunk: int, arrays: int = 1, skips_padding: bool = False
) -> list[Array]:
    """`function(*args)`, evaluated `chunk` points at a time, with its outputs split evenly over some arrays.

    Separate arrays are faster to write for long chunks; a single one is faster to compile. With `skips_padding`, the
    steps end where the rest of the first argument is NaN, and the results there are NaN.
    """
    n = max(a.size for a in args)
    if n <= chunk:
        return jnp.split(function(*args), arrays)
    if n < 16 * chunk:
        chunk = equal_chunk(n, at_most=chunk)

    def step(index: Array, results: list[Array]) -> list[Array]:
        # A slice that would pass the end is moved back, which spares a padded copy of the batch.
        start = index * chunk
        parts = jnp.split(function(*(a if a.size == 1 else _slice(a, start, chunk) for a in args)), arrays)
        return [_update(r, part, start, 1) for r, part in zip(results, parts, strict=True)]

    used = where(jnp.isnan(args[0]), 0, lax.iota(np.int32, n) + 1).max() if skips_padding else n
    return counted_loop(0, -(-used // chunk), step, [jnp.broadcast_to(args[0], (outputs // arrays, n))] * arrays)


class _Filling(NamedTuple):
    heights: Array  # for each column, 1 more than the row of its last pending point, or 0
    results: list[Array]


def fill_pending(
    function: Batched, args: Sequence[Array], pending: Array, results: list[Array], chunk: int
) -> list[Array]:
    """The results, with `function(*args)` at the pending points. The cost follows their number.

    The points are dealt into columns, so that finding the next chunk of them reads one number for each column.
    """
    n = len(pending)
    rows = -(-n // _COLUMNS) | 1  # an odd number, so that pending points at a regular stride spread over the columns
    columns = -(-n // rows)
    pending = lax.pad(pending, False, [(0, rows * columns - n, 0)]).reshape(rows, columns)
    row_numbers = np.arange(1, rows + 1, dtype=np.min_scalar_type(rows))[:, None]

    def height(is_pending: Array) -> Array:
        return where(is_pending, row_numbers, 0).max(0).astype(np.float32)  # `top_k` is fast in float32 alone

    def put(array: Array, index: Array, values: Array) -> Array:
        return array.at[index].set(values, mode="drop", wrap_negative_indices=False)

    def fill_chunk(state: _Filling) -> _Filling:
        heights, column = lax.top_k(state.heights, min(chunk, columns))
        # A chunk that is not full is padded with NaN, which ends loops at once. Those results are dropped.
        index = where(heights > 0, (heights.astype(np.int32) - 1) * columns + column, n)
        v = materialise(where(heights > 0, take(args[0], index, "clip"), jnp.nan))
        values = function(v, *(a if a.size == 1 else take(a, index, "clip") for a in args[1:]))
        results = [put(result, index, new) for result, new in zip(state.results, values, strict=True)]
        left = take(pending.ravel(), (row_numbers - 1).astype(np.int32) * columns + column[None])
        return _Filling(put(state.heights, column, height(left & (row_numbers < heights[None]))), results)

    return while_loop(lambda state: state.heights.max() > 0, fill_chunk, _Filling(height(pending), results)).results


def map_heavy(function: Callable[[Array], Array], members: Array, batch_size: int) -> Array:
    """`vmap` over a vector, for a function with large work arrays, in one of `batch_size` such maps side by side."""

    def on_platform(on_cpu: bool) -> Array:
        at_once = min(len(members), max(1, (_HEAVY_ON_CPU if on_cpu else _HEAVY_ON_ACCELERATOR) // batch_size))
        chunks = jnp.pad(members, (0, -len(members) % at_once), "edge").reshape(-1, at_once)
        return lax.map(jax.vmap(function), chunks).ravel()[: len(members)]

    return by_platform(on_platform)


def map_searches(function: Callable[[Any], Any], members: Any) -> Any:
    """`vmap` for a function whose loops run to different lengths. On a CPU none then waits for the slowest."""
    return by_platform(lambda on_cpu: lax.map(function, members) if on_cpu else jax.vmap(function)(members))
