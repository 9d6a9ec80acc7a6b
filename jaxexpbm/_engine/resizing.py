"""Padding and trimming that compile nothing outside `jit`, also under `grad`. `jnp.pad` compiles for each shape."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxexpbm._engine import devices
from jaxexpbm._engine.programs import lowering_by

_resize_p = Primitive("jaxexpbm_resize")


def resized(array: Any, length: int, fill: float = 0.0, at_start: bool = False) -> Array:
    """The last axis, cut or filled to a length: at its end, or else at its start."""
    more = length - array.shape[-1]
    return _resize_p.bind(array, edges=(more, 0) if at_start else (0, more), fill=float(fill)) if more else array


def _traced(array: Array, *, edges: tuple[int, int], fill: float) -> Array:
    return lax.pad(array, np.array(fill, array.dtype), [*[(0, 0, 0)] * (array.ndim - 1), (*edges, 0)])


def _in_numpy(array: Any, *, edges: tuple[int, int], fill: float) -> Array:
    committed = devices.committed_to([array])
    if len(committed) > 1:
        return _traced(array, edges=edges, fill=fill)
    (first, last), old = edges, np.asarray(array)
    new = np.full((*old.shape[:-1], old.shape[-1] + first + last), fill, old.dtype)
    kept = old[..., max(-first, 0) : old.shape[-1] + min(last, 0)]
    new[..., max(first, 0) : max(first, 0) + kept.shape[-1]] = kept
    return jax.device_put(new, next(iter(committed), None))


def _abstract_eval(array: Any, *, edges: tuple[int, int], fill: float) -> Any:
    return array.update(shape=(*array.shape[:-1], array.shape[-1] + sum(edges)))


def _transpose(cotangent: Any, _: Any, *, edges: tuple[int, int], fill: float) -> list[Array]:
    return [_resize_p.bind(ad.instantiate_zeros(cotangent), edges=(-edges[0], -edges[1]), fill=0.0)]


def _batch(args: Sequence[Array], dims: Sequence[int], **params: Any) -> tuple[Array, int]:
    return _resize_p.bind(jax.numpy.moveaxis(args[0], dims[0], 0), **params), 0


_resize_p.def_impl(_in_numpy)
_resize_p.def_abstract_eval(_abstract_eval)
mlir.register_lowering(_resize_p, lowering_by(_traced))
ad.defjvp(_resize_p, lambda tangent, _, edges, fill: _resize_p.bind(tangent, edges=edges, fill=0.0))
ad.primitive_transposes[_resize_p] = _transpose
batching.primitive_batchers[_resize_p] = _batch
