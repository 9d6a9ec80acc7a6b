"""The product of a vector and a Hankel matrix, which is never stored: result[j] = sum over i of v[i] h[i + j].

For a few dozen entries, the start of a matrix product would take longer than the sum. So it is one loop, in the form
that suits the platform. JAX would differentiate such a form term by term, so the product is a primitive, whose
derivatives and transposes are such products too.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching

from jaxexpbm._engine import programs, rules
from jaxexpbm._engine.forms import materialise
from jaxexpbm._engine.sharding import vary_together

_hankel_p = Primitive("jaxexpbm_hankel")


def times_hankel(vectors: Array, entries: Array) -> Array:
    """Along the last axes, of lengths n and n + m - 1. The other axes broadcast."""
    batch = jnp.broadcast_shapes(vectors.shape[:-1], entries.shape[:-1])
    return _hankel_p.bind(*vary_together([jnp.broadcast_to(a, (*batch, a.shape[-1])) for a in (vectors, entries)]))[0]


def _columns(vectors: Any, entries: Any) -> int:
    return entries.shape[-1] - vectors.shape[-1] + 1


def _by_shifts(vectors: Array, entries: Array) -> Array:
    """For a CPU, which would not vectorise a gather or a short reduction."""
    m = _columns(vectors, entries)
    vectors = materialise(vectors)
    terms = [vectors[..., i : i + 1] * entries[..., i : i + m] for i in range(vectors.shape[-1])]
    return materialise(functools.reduce(jnp.add, terms))


def _by_reduction(vectors: Array, entries: Array) -> Array:
    """For an accelerator, which would split the shifts over many launches."""
    index = np.add.outer(np.arange(_columns(vectors, entries)), np.arange(vectors.shape[-1]))
    return (vectors[..., None, :] * entries[..., index]).sum(-1)


def _evaluate(vectors: Array, entries: Array, *, on_cpu: bool) -> list[Array]:
    return [(_by_shifts if on_cpu else _by_reduction)(vectors, entries)]


def _jvp(args: Sequence[Array], tangents: Sequence[Any]) -> tuple[list, list]:
    (vectors, entries), (of_vectors, of_entries) = args, rules.moving(tangents)
    value = times_hankel(vectors, entries)
    pairs = (of_vectors, entries), (vectors, of_entries)
    return [value], [rules.total(value, [times_hankel(v, h) for v, h in pairs if v is not None and h is not None])]


def _transpose(cotangents: Sequence[Any], vectors: Any, entries: Any) -> list[Array | None]:
    cotangent = ad.instantiate_zeros(cotangents[0])
    if ad.is_undefined_primal(vectors):
        return [times_hankel(cotangent, entries), None]
    # Entry k gets the sum over i of v[i] cotangent[k - i]. That is such a product with v in reverse.
    margin = vectors.shape[-1] - 1
    padded = jnp.pad(cotangent, [*[(0, 0)] * (cotangent.ndim - 1), (margin, margin)])
    return [None, times_hankel(jnp.flip(vectors, -1), padded)]


def _batch(_: Any, args: Sequence[Array], dims: Sequence[int | None]) -> tuple[list, list]:
    in_front = [a if dim is None else jnp.moveaxis(a, dim, 0) for a, dim in zip(args, dims, strict=True)]
    return [times_hankel(*in_front)], [None if all(dim is None for dim in dims) else 0]


programs.define(_hankel_p, _evaluate)
_hankel_p.def_abstract_eval(lambda v, h: [v.update(shape=(*v.shape[:-1], _columns(v, h)))])
ad.primitive_jvps[_hankel_p] = _jvp
ad.primitive_transposes[_hankel_p] = _transpose
batching.fancy_primitive_batchers[_hankel_p] = _batch
