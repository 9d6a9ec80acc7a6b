"""Forms of `where`, indexing and reuse that shape what XLA is given."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxexpbm._engine import rules

T = TypeVar("T")

# Of a running sum that XLA keeps in one loop, and of one that is a single matrix product.
_LONGEST_LOOP = 16
_LONGEST_PRODUCT = 64
_LARGEST_FOLDED = 100  # entries. What depends on so few is folded at once, and then costs nothing at run time


def where(condition: ArrayLike, if_true: ArrayLike, if_false: ArrayLike) -> Array:
    """`jnp.where` without its nested jit, which would be traced, differentiated and lowered for each signature."""
    with jax.disable_jit():
        return jnp.where(condition, if_true, if_false)


def take(table: ArrayLike, index: Array, mode: str = "promise_in_bounds") -> Array:
    """`table[index]`, without the wrap and the clamp of indexing. `mode` is that of `lax.gather`."""
    table = jnp.asarray(table)
    numbers = lax.GatherDimensionNumbers(
        offset_dims=tuple(range(index.ndim, index.ndim + table.ndim - 1)),
        collapsed_slice_dims=(0,),
        start_index_map=(0,),
    )
    return lax.gather(table, lax.expand_dims(index, [index.ndim]), numbers, (1, *table.shape[1:]), mode=mode)


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    """A matrix product at full precision. Recent GPUs would otherwise keep 10 bits of a float32."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def spread(column: Array, count: int) -> Array:
    """A column, repeated `count` times. The transpose is then a matrix product, and XLA's is faster than its sum."""
    return matmul(column, np.ones((1, count), column.dtype))


def powers(x: Array, exponents: np.ndarray) -> Array:
    """x**exponents along a new second axis, for integer exponents that are not negative."""
    exponents = exponents.reshape(-1, *[1] * (x.ndim - 1))
    result = jnp.ones_like(x, shape=exponents.shape)
    square = x[:, None]
    for bit in range(max(int(exponents.max()), 1).bit_length()):
        result = result * where(exponents >> bit & 1 == 1, square, 1)
        square = square * square
    # A selection changes nothing here, but keeps XLA from parting the products into a loop each.
    return where(exponents == 0, 1, result)


@rules.with_partials(lambda d, *_: d)
def materialise(value: Array) -> Array:
    """`value`, computed in one place.

    XLA copies a cheap chain of operations into each of its users. Each copy is compiled, the costly steps that feed
    it are stranded in loops of their own, and the copies may round differently. XLA does not copy a division, and
    does not see that this one changes nothing. Without it the library takes up to 2.5 times as long.
    """
    return lax.div(value, lax.eq(value, value).astype(value.dtype))


@rules.with_partials(lambda d, *_: d)
def flushed(x: Array) -> Array:
    """x, or 0 if it is subnormal. A CPU reads such a number as 0 by itself, and a GPU does not."""
    return where(abs(x) < jnp.finfo(x.dtype).tiny, 0, x)


def power_of_two(x: Array) -> Array:
    """The power of 2 nearest to |x|, or 1 if there is none. To divide by it is exact. It has no derivative."""
    rounded = lax.reduce_precision(abs(lax.stop_gradient(x)), jnp.finfo(jnp.result_type(x)).nexp, 0)
    return where((rounded > 0) & (rounded < jnp.inf), rounded, 1)


def as_data(table: np.ndarray) -> tuple[Array, ...]:
    """Each row of a table, as an array [entry, 1]. As literals in one loop, they could exhaust LLVM's memory."""
    return jnp.unstack(lax.optimization_barrier(jnp.asarray(table[..., None])))


def unfolded(array: Array) -> Array:
    """An array that XLA takes as data, even if it is a constant of the program.

    XLA would compute all that depends on constants alone while it compiles, by a slow interpreter. For the running
    sums over a book of schedules that takes many seconds.
    """
    return lax.optimization_barrier(array) if array.size > _LARGEST_FOLDED else array


def ones_from(x: Array) -> Array:
    """Ones that XLA computes in the loop that gives x. A constant would get a loop of its own."""
    return x**0


def reciprocal_near_one(x: Array) -> Array:
    """1 / x for an x within rounding of 1. XLA would give a division a loop of its own."""
    return 2 - x


def over_nodes(terms: Array) -> Array:
    """The sum along the first axis. XLA would fuse a short reduction with its terms, and compute those one by one."""
    return matmul(np.ones(len(terms), terms.dtype), terms.reshape(len(terms), -1)).reshape(terms.shape[1:])


def flattened(*arrays: Array) -> list[Array]:
    """Broadcast, and stored as vectors. XLA vectorises a loop only along its last axis, and only if that is long."""
    return [materialise(a).ravel() for a in jnp.broadcast_arrays(*arrays)]


def mapped_like(tables: T, index: Array) -> T:
    """The tables, unchanged. Under `vmap` over a mesh, a gather needs its table to be mapped wherever its index is."""
    return jax.tree.map(lambda table: where(index >= 0, table, 0), tables)


def pick(values: Array, index: Array) -> Array:
    """`values[index]`, for vectors of one length."""
    return take(mapped_like(values, index), index)


def argmin(values: Array) -> Array:
    """Along the last axis. JAX's own fails in lowering, once a user's `jax.enable_x64` block has ended."""
    place = np.arange(values.shape[-1], dtype=np.int32)
    return where(values == values.min(-1, keepdims=True), place, place[-1]).min(-1)


def running_sum(values: Array, reverse: bool = False) -> Array:
    """`cumsum` of finite values along the last axis, by matrix products: 1.3 times as fast in the tails of sums."""
    *batch, n = values.shape
    if n <= _LONGEST_LOOP:
        return lax.cumsum(values, len(batch), reverse)
    if n <= _LONGEST_PRODUCT:
        below = np.tri(n, dtype=values.dtype)
        return matmul(values, below if reverse else below.T)
    padded = jnp.pad(values, [*[(0, 0)] * len(batch), (0, -n % 32)])
    blocks = padded.reshape(*batch, -1, 32)
    others = np.tri(blocks.shape[-2], k=-1, dtype=values.dtype)
    offsets = matmul(blocks.sum(-1), others if reverse else others.T)
    return (running_sum(blocks, reverse) + offsets[..., None]).reshape(padded.shape)[..., :n]
