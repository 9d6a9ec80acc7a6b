"""Loops over a long batch, so that work arrays stay in cache and slow points stay few.

Arguments are one-dimensional, of the batch's length or of length 1. Results are lists of arrays.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._numerics.polynomials import take
from jaxexpbm._numerics.sharding import vary_together, while_loop

Batched = Callable[..., list[Array]]

_BLOCK = 128


def in_chunks(function: Batched, args: Sequence[Array], outputs: int, chunk: int) -> list[Array]:
    """`function(*args)`, evaluated `chunk` points at a time."""
    n = max(a.size for a in args)
    if n <= chunk:
        return function(*args)

    def step(k: Array, results: list[Array]) -> list[Array]:
        # The last chunk overlaps the one before it, which spares a padded copy of the batch.
        start = jnp.minimum(k * chunk, n - chunk)
        part = function(*(a if a.size == 1 else lax.dynamic_slice(a, (start,), (chunk,)) for a in args))
        return [lax.dynamic_update_slice(r, p, (start,)) for r, p in zip(results, part, strict=True)]

    results, _ = vary_together(([jnp.zeros(n, args[0].dtype)] * outputs, args))
    return lax.fori_loop(0, -(-n // chunk), step, results)


def fill_in(function: Batched, args: Sequence[Array], results: list[Array], wanted: Array, chunk: int) -> list[Array]:
    """Replace `results` by `function(*args)` where `wanted`, at a cost that follows the number wanted."""
    n = wanted.size
    chunk, block = min(chunk, n), min(_BLOCK, n)
    # Counting by blocks finds the k-th wanted point with one cheap pass over the batch.
    blocks = jnp.pad(wanted, (0, -n % block)).reshape(-1, block)

    def run(state: tuple[Array, Array, list[Array]]) -> tuple[Array, Array, list[Array]]:
        first, ends, results = state
        rank = jnp.minimum(first + jnp.arange(chunk, dtype=jnp.int32), ends[-1] - 1)
        row = jnp.searchsorted(ends, rank, side="right", method="scan").astype(jnp.int32)
        seen = jnp.cumsum(take(blocks, row), axis=1, dtype=jnp.int32)
        within = rank - take(ends, row) + seen[:, -1]
        index = row * block + (seen <= within[:, None]).sum(1, dtype=jnp.int32)
        part = function(*(a if a.size == 1 else take(a, index) for a in args))
        results = [r.at[index].set(p, mode="promise_in_bounds") for r, p in zip(results, part, strict=True)]
        return first + chunk, ends, results

    ends = jnp.cumsum(blocks.sum(1, dtype=jnp.int32))
    return while_loop(lambda state: state[0] < state[1][-1], run, (jnp.int32(0), ends, results))[2]
