"""An elementwise function as one JAX primitive, with its rules for differentiation and batching.

A derivative is computed point by point in forward mode, as one more output of the same methods. Reverse
mode then only multiplies by it: it never passes through a loop or a gather, and stores no node.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching

from jaxexpbm._engine import programs, rules
from jaxexpbm._engine.forms import where
from jaxexpbm._engine.methods import Method, Orders, count_outputs, run
from jaxexpbm._engine.sharding import on_each_shard, vary_together

_kernel_p = Primitive("jaxexpbm_kernel")
_GROUP_FROM = 400  # points with the same parameters that repay a step of their own, as under `vmap` over parameters


class Kernel:
    """An elementwise function `f(v, *parameters)`, right under every transformation.

    It is NaN where an argument is NaN, and 0 where `v` is infinite: that is how a caller skips a point.

    Args:
        methods: In the order in which a point tries them. The last holds everywhere.
        sharing: The positions of the arguments that, when single, let all points share most of their work.
    """

    def __init__(self, *methods: Method, sharing: tuple[int, ...] = ()) -> None:
        self.methods = methods
        self.sharing = sharing

    def __call__(self, *args: Array) -> Array:
        return self._outputs((), *args)[0]

    def _outputs(self, orders: Orders, *args: Array) -> list[Array]:
        held = tuple(method for method in self.methods if method.effort in programs.effort())
        return _bind(*args, methods=held or self.methods, sharing=self.sharing, orders=orders)

    def linearised_miss(self, v: Array, args: Sequence[Array], tangents: rules.Tangents) -> tuple[Array, Array]:
        """`rules.linearised` for `f(v, *parameters) - target`, from one pass. An infinite target skips a point."""
        target, *parameters = args
        moving = {i: tangent for i, tangent in enumerate(tangents) if i > 0 and tangent is not None}
        is_skipped = jnp.isinf(target)
        _, slope, *partials = self._outputs(((0, *moving),), where(is_skipped, jnp.inf, v), *parameters)
        terms = [partial * tangent for partial, tangent in zip(partials, moving.values(), strict=True)]
        shift = rules.total(v, terms if tangents[0] is None else [*terms, -tangents[0]])
        return where(is_skipped, jnp.inf, slope), shift


def _bind(*args: Array, **params: Any) -> list[Array]:
    # The first argument takes the shape and the sharding of the result. The parameters keep theirs: to be
    # shared, they must be seen to be single.
    v = args[0]
    if any(a.size != 1 or a.ndim > v.ndim for a in args[1:]):
        with jax.numpy_rank_promotion("allow"):
            v = jnp.broadcast_arrays(*args)[0]
    return _kernel_p.bind(*vary_together((v, *args[1:])), **params)


def _evaluate(
    *args: Array, methods: Sequence[Method], sharing: Sequence[int], orders: Orders, on_cpu: bool
) -> list[Array]:
    v, *full = jnp.broadcast_arrays(*args)
    # An accelerator takes all groups at once, which needs a single method.
    may_group = (on_cpu or len(methods) == 1) and jax.typeof(v).sharding.mesh.empty
    if may_group and (axes := _axes_of_groups(sharing, args)):
        without_set_up = [method for method in methods if not method.has_set_up]
        return _by_groups(functools.partial(run, without_set_up, sharing, orders, on_cpu), axes, args, on_cpu)
    parameters = (a.reshape(()) if a.size == 1 else b for a, b in zip(args[1:], full, strict=True))
    return on_each_shard(functools.partial(run, methods, sharing, orders, on_cpu), v.ndim, v, *parameters)


def _axes_of_groups(sharing: Sequence[int], args: Sequence[Array]) -> int:
    """The number of leading axes along which the sharing arguments vary, if that leaves long groups of points."""
    shape = args[0].shape
    varies = [len(shape) - args[i].ndim + axis for i in sharing for axis, n in enumerate(args[i].shape) if n > 1]
    axes = max(varies, default=-1) + 1
    return axes if args[0].size and math.prod(shape[axes:]) >= _GROUP_FROM else 0


def _by_groups(function: Callable[..., list[Array]], axes: int, args: Sequence[Array], on_cpu: bool) -> list[Array]:
    shape = args[0].shape

    def grouped(a: Array) -> Array:
        a = lax.expand_dims(a, range(len(shape) - a.ndim))
        if math.prod(a.shape[axes:]) == 1:
            return jnp.broadcast_to(a.reshape(a.shape[:axes]), shape[:axes]).ravel()
        return jnp.broadcast_to(a, shape).reshape(math.prod(shape[:axes]), -1)

    groups = [grouped(a) for a in args]
    results = lax.map(lambda group: function(*group), groups) if on_cpu else jax.vmap(function)(*groups)
    return [r.reshape(shape) for r in results]


def _jvp(args: Sequence[Array], tangents: Sequence[Any], *, orders: Orders, **params: Any) -> tuple[list, list]:
    moving = {i: tangent for i, tangent in enumerate(rules.moving(tangents)) if tangent is not None}
    n = count_outputs(orders)
    results = _bind(*args, orders=(*orders, tuple(moving)), **params)
    with jax.numpy_rank_promotion("allow"):
        terms = [[results[n * k + j] * tangent for k, tangent in enumerate(moving.values(), 1)] for j in range(n)]
    return results[:n], [functools.reduce(jnp.add, parts) for parts in terms]


def _batch(_: Any, args: Sequence[Array], dims: Sequence[int | None], **params: Any) -> tuple[list, list]:
    """`vmap` only lengthens the batch, and so keeps its chunks and its methods."""
    rank = max(a.ndim - (dim is not None) for a, dim in zip(args, dims, strict=True))
    aligned = [
        a if dim is None else lax.expand_dims(jnp.moveaxis(a, dim, 0), range(1, 2 + rank - a.ndim))
        for a, dim in zip(args, dims, strict=True)
    ]
    results = _bind(*aligned, **params)
    return results, [None if all(dim is None for dim in dims) else 0] * len(results)


programs.define(_kernel_p, _evaluate)
_kernel_p.def_abstract_eval(lambda v, *_, orders, **__: [v.update(weak_type=False)] * count_outputs(orders))
ad.primitive_jvps[_kernel_p] = _jvp
batching.fancy_primitive_batchers[_kernel_p] = _batch


def inverse(solver: Kernel, function: Kernel, target: Array, *parameters: Array) -> Array:
    """`solver(target, *parameters)`, differentiated as the v with `function(v, *parameters) = target`."""
    v = solver(*lax.stop_gradient((target, *parameters)))
    return rules.implicit_root(function.linearised_miss, v, target, *parameters)
