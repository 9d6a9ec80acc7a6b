"""The product of a vector and a Hankel matrix, which is never stored: result[j] = sum over i of v[i] h[i + j].

It is written out as a sum of shifted copies of h, which XLA compiles to one vector loop. For a few dozen entries that
takes less time than it does to start a matrix product. JAX would differentiate each copy by itself, so the product is a
primitive, whose derivatives and transposes are such products too.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxexpbm._engine.forms import materialise
from jaxexpbm._engine.sharding import vary_together

_hankel_p = Primitive("jaxexpbm_hankel")


def times_hankel(vectors: Array, entries: Array) -> Array:
    """Along the last axes, of lengths n and n + m - 1. The other axes broadcast."""
    batch = jnp.broadcast_shapes(vectors.shape[:-1], entries.shape[:-1])
    return _hankel_p.bind(*vary_together([jnp.broadcast_to(a, (*batch, a.shape[-1])) for a in (vectors, entries)]))


def _columns(vectors: Any, entries: Any) -> int:
    return entries.shape[-1] - vectors.shape[-1] + 1


def _evaluate(vectors: Array, entries: Array) -> Array:
    m = _columns(vectors, entries)
    vectors = materialise(vectors)
    terms = [vectors[..., i : i + 1] * entries[..., i : i + m] for i in range(vectors.shape[-1])]
    return materialise(functools.reduce(jnp.add, terms))


def _in_vectors(cotangent: Array, _: Any, entries: Array) -> Array:
    return times_hankel(cotangent, entries)


def _in_entries(cotangent: Array, vectors: Array, _: Any) -> Array:
    """Entry k gets the sum over i of v[i] cotangent[k - i], a convolution."""
    margin = vectors.shape[-1] - 1
    padded = jnp.pad(cotangent, [*[(0, 0)] * (cotangent.ndim - 1), (margin, margin)])
    return times_hankel(jnp.flip(vectors, -1), padded)


def _batch(args: Sequence[Array], dims: Sequence[int | None]) -> tuple[Array, int]:
    return times_hankel(*(a if dim is None else jnp.moveaxis(a, dim, 0) for a, dim in zip(args, dims, strict=True))), 0


_hankel_p.def_impl(jax.jit(_evaluate))
_hankel_p.def_abstract_eval(lambda v, h: v.update(shape=(*v.shape[:-1], _columns(v, h))))
mlir.register_lowering(_hankel_p, mlir.lower_fun(_evaluate, multiple_results=False))
ad.defbilinear(_hankel_p, _in_vectors, _in_entries)
batching.primitive_batchers[_hankel_p] = _batch
