"""A product in which 0 absorbs even a NaN. It is a primitive, so that its derivative and its transpose do the same."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxexpbm._engine.forms import where
from jaxexpbm._engine.programs import lowering_by
from jaxexpbm._engine.sharding import vary_together

_times_p = Primitive("jaxexpbm_times")


def times(tangent: Array, factor: Array) -> Array:
    """`tangent * factor`, in the type of the factor; but 0 wherever either is 0. In reverse mode one is a cotangent."""
    with jax.numpy_rank_promotion("allow"):
        return _times_p.bind(*vary_together(jnp.broadcast_arrays(tangent.astype(factor.dtype), factor)))


def _evaluate(a: Array, b: Array) -> Array:
    return where((a == 0) | (b == 0), 0, a * b)


def _transpose(cotangent: Any, a: Any, b: Any) -> list[Array | None]:
    if isinstance(cotangent, ad.Zero):
        return [None, None]
    return [times(cotangent, b), None] if ad.is_undefined_primal(a) else [None, times(cotangent, a)]


def _batch(axis: Any, args: Sequence[Array], dims: Sequence[int | None]) -> tuple[Array, int | None]:
    if all(dim is None for dim in dims):
        return times(*args), None
    pairs = zip(args, dims, strict=True)
    return times(*(batching.bdim_at_front(a, dim, axis.size, axis.explicit_mesh_axis) for a, dim in pairs)), 0


_times_p.def_impl(_evaluate)
_times_p.def_abstract_eval(lambda a, b: a.update(weak_type=False))
mlir.register_lowering(_times_p, lowering_by(_evaluate))
ad.defjvp(_times_p, lambda da, a, b: times(da, b), lambda db, a, b: times(a, db))
ad.primitive_transposes[_times_p] = _transpose
batching.fancy_primitive_batchers[_times_p] = _batch
