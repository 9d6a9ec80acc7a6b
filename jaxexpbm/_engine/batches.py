"""Loops over a long batch, so that work arrays stay in cache and slow points stay few.

Arguments are one-dimensional, of the batch's length or of length 1. Results are [output, point].
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine.forms import once, take, where
from jaxexpbm._engine.programs import is_quick_only
from jaxexpbm._engine.sharding import while_loop

Batched = Callable[..., Array]

_COLUMNS = 1 << 15
# Up to this many chunks, reading the whole batch again costs less than a chunk, and needs no code of its own.
_REMEASURE = 1200

_slice = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
_update = functools.partial(lax.dynamic_update_slice_in_dim, allow_negative_indices=False)


def gap(like: Array) -> np.floating:
    """The value that marks a result as still to be computed."""
    return np.finfo(like.dtype).max


def chunk_for(chunk: int, on_cpu: bool) -> int:
    """The points to a step, from the number that suits a CPU's cache.

    An accelerator needs far more: the lower bound keeps a million points under 250 steps, and the upper bounds memory.
    """
    return chunk if on_cpu else max(chunk, min(max(128 * chunk, 4096), _COLUMNS))


def _put(array: Array, index: Array, values: Array) -> Array:
    return array.at[..., index].set(values, mode="drop", wrap_negative_indices=False)


def in_chunks(function: Batched, args: Sequence[Array], outputs: int, chunk: int, arrays: int = 1) -> list[Array]:
    """`function(*args)`, evaluated `chunk` points at a time, with its outputs split evenly over some arrays.

    Separate arrays are faster to write for long chunks; a single one is faster to compile.
    """
    n = max(a.size for a in args)
    if n <= chunk:
        return jnp.split(function(*args), arrays)
    if n < 16 * chunk:
        chunk = -(-n // -(-n // chunk))  # equal chunks, since the last is computed whole

    def step(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        # A slice that would pass the end is moved back, which spares a padded copy of the batch.
        start, results = state
        parts = jnp.split(function(*(a if a.size == 1 else _slice(a, start, chunk) for a in args)), arrays)
        return start + chunk, [_update(r, part, start, 1) for r, part in zip(results, parts, strict=True)]

    empty = [jnp.broadcast_to(args[0], (outputs // arrays, n))] * arrays
    return while_loop(lambda state: state[0] < n, step, (jnp.asarray(0), empty))[1]


def fill_gaps(function: Batched, args: Sequence[Array], results: list[Array], chunk: int) -> list[Array]:
    """Replace the results by `function(*args)` where the first is `gap`. The cost follows the number of gaps.

    The outputs may be split evenly over several arrays.
    """
    n = results[0].shape[1]
    mark = gap(results[0])
    # The points are dealt into columns, so that finding the next gaps reads only one number for each column:
    # its height, which is 1 more than the row of its last gap, or 0. `top_k` is fast in float32 alone.
    rows = -(-n // _COLUMNS) | 1
    columns = -(-n // rows)
    chunk = min(chunk, columns)
    count = np.arange(1, rows + 1, dtype=np.min_scalar_type(rows))[:, None]

    def measure(first: Array) -> Array:
        is_gap = lax.pad(first[0] == mark, False, [(0, rows * columns - n, 0)]).reshape(rows, columns)
        return where(is_gap, count, 0).max(0).astype(np.float32)

    def fill_some(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        heights, results = state
        highest, column = lax.top_k(heights, chunk)
        row = highest.astype(np.int32) - 1
        # Spare lanes get NaN, which ends their loops at once, and their results are dropped.
        index = where(row < 0, n, row * columns + column)
        v = once(where(row < 0, jnp.nan, take(args[0], index, "clip")))
        part = function(v, *(a if a.size == 1 else take(a, index, "clip") for a in args[1:]))
        part = where(part == mark, np.nextafter(mark, 0 * mark), part)
        results = [_put(r, index, p) for r, p in zip(results, jnp.split(part, len(results)), strict=True)]
        if n <= _REMEASURE * chunk:
            return measure(results[0]), results
        lower = row[None] - count.astype(np.int32)
        is_gap = take(results[0].ravel(), lower * columns + column[None], "clip") == mark
        return _put(heights, column, where(is_gap, jnp.maximum(lower + 1, 0), 0).astype(np.float32).max(0)), results

    return while_loop(lambda state: state[0].max() > 0, fill_some, (measure(results[0]), results))[1]


def retry_gaps(function: Batched, args: Sequence[Array], results: list[Array], chunk: int) -> list[Array]:
    """`fill_gaps`, with a function that may leave gaps of its own."""
    mark = gap(results[0])

    def once_only(*part: Array) -> Array:
        values = function(*part)
        return where(values == mark, -mark, values)

    return [where(r == -mark, mark, r) for r in fill_gaps(once_only, args, results, chunk)]


def map_searches(function: Callable[[Any], Any], members: Any) -> Any:
    """`vmap` for a function whose loops run to different lengths. On a CPU none then waits for the slowest."""
    one_by_one, together = functools.partial(lax.map, function), jax.vmap(function)
    if is_quick_only():  # outside `jit`, where the platform is known
        return (one_by_one if jax.default_backend() == "cpu" else together)(members)
    return lax.platform_dependent(members, cpu=one_by_one, default=together)
