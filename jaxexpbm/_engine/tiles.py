"""Sorts points by the table that each reads, so that a tile of them shares one copy of it.

Copying a table for every point costs a CPU more than using it: without tiles the atlas takes 1.8 times as long in
float64. An accelerator fuses the two, and needs none of this.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine.batches import in_chunks
from jaxexpbm._engine.forms import materialise, take
from jaxexpbm._engine.sharding import counted_loop

TILE = 32
_TILES_TO_A_STEP = 16
_INDEX_BITS = 17  # a point's index and its table share one sort key
MOST_TABLES = 4096
assert MOST_TABLES << _INDEX_BITS < 1 << 32, "the key is a uint32"


def _tiles(table: Array) -> tuple[Array, Array, Array, Array]:
    """The points in order of their tables; each tile's first and last place in that order; and the number of tiles."""
    n = len(table)
    keys = lax.sort(table.astype(np.uint32) << _INDEX_BITS | lax.iota(np.uint32, n), is_stable=False)
    borders = jnp.searchsorted(keys, np.arange(MOST_TABLES + 1, dtype=np.uint32) << _INDEX_BITS)
    counts = -(-jnp.diff(borders) // TILE)
    ends = jnp.cumsum(counts)
    tile = jnp.minimum(lax.iota(ends.dtype, n // TILE + MOST_TABLES + _TILES_TO_A_STEP), ends[-1] - 1)
    owner = jnp.searchsorted(ends, tile, side="right")
    first = take(borders[:-1] - TILE * (ends - counts), owner) + TILE * tile
    return (keys & (1 << _INDEX_BITS) - 1).astype(np.int32), first, take(borders[1:], owner) - 1, ends[-1]


def by_tiles(
    function: Callable[..., Array], table_of: Callable[..., Array], args: Sequence[Array], outputs: int
) -> Array:
    """`function(*args)` as [output, point]. It is called on whole tiles, in which a table's last point pads its run."""

    def in_order(*args: Array) -> Array:
        order, first, last, count = _tiles(table_of(*args))
        packed = jnp.stack([a for a in args if a.size > 1], axis=1)  # one cache line serves a point

        def step(number: Array, results: Array) -> Array:
            start = number * _TILES_TO_A_STEP
            lo, hi = (lax.dynamic_slice_in_dim(a, start, _TILES_TO_A_STEP)[:, None] for a in (first, last))
            index = take(order, jnp.minimum(lo + np.arange(TILE, dtype=lo.dtype), hi).ravel())
            own = iter(jnp.unstack(materialise(take(packed, index)), axis=1))
            part = function(*(a if a.size == 1 else next(own) for a in args))
            return results.at[index].set(part.T, mode="promise_in_bounds", wrap_negative_indices=False)

        empty = jnp.broadcast_to(args[0][:, None], (len(order), outputs))
        return counted_loop(0, -(-count.astype(np.int32) // _TILES_TO_A_STEP), step, empty).T

    return in_chunks(in_order, args, outputs, 1 << _INDEX_BITS)[0]
