"""A function of long rows, at many points, as one JAX primitive. Each point takes the cheapest method that serves it.

A row has hundreds of inputs, so its derivatives are taken in reverse mode. The derivative and the transpose of the
primitive are the same primitive with another function, which runs each point by the method that served its value.
Reverse mode therefore stores the work of one chunk of rows at a time.

The primitive takes the statuses, and then its *arguments*. Every position in this file counts the arguments alone, from
the points at 0. For a function f(points, p, d) of rows (p, d), a gradient in d binds it three ways:

    bind(statuses, points, p, d)           derivative=None                                 gives served, f
    bind(served, points, p, d, dd)         _Derivative(None, arity=3, argnums=(2,))        gives df
    bind(served, points, p, d, df_bar)     the same, with transposed=True                  gives d_bar

The first is the call itself, and `_jvp` adds the second. `_transpose` turns that into the third, so the second never
runs. A second derivative has one of those as its `of`, with an arity of 4.

The rules assume that:

- An argument that runs over the points has their shape. One that runs over the terms has an axis more, and all of
  those share a batch shape that broadcasts to the points'. The first after the points is such a one.
- A point's value depends on that point and on its row alone, whatever else is computed beside it.
- Every result has the type of an operand, which `_results_like` names.
- The choice of method has no derivative: the methods agree where they meet.
- A method's function is smooth, and JAX can differentiate it in both modes.
- Only a derivative is transposed, and only in operands in which it is linear.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching

from jaxexpbm._engine import programs, row_methods, rules, status
from jaxexpbm._engine.forms import materialise, where
from jaxexpbm._engine.row_methods import Arrays, RowMethod
from jaxexpbm._engine.sharding import counted_loop, on_each_shard, vary_like, vary_together

_rows_p = Primitive("jaxexpbm_rows")


@dataclass(frozen=True)
class _Derivative:
    """The derivative of a function in the arguments `argnums`, or its transpose.

    It takes the function's `arity` arguments, and then their tangents or the cotangents of its results.
    """

    of: "_Derivative | None"  # None for the function of a method itself
    arity: int
    argnums: tuple[int, ...]
    transposed: bool = False

    def __call__(self, function: Callable[..., list[Array]], *args: Array) -> list[Array]:
        primals = args[: self.arity]
        linear = list(args[self.arity :])
        lower = function if self.of is None else functools.partial(self.of, function)
        moved = rules.in_arguments(lower, primals, self.argnums)
        chosen = [primals[i] for i in self.argnums]
        return list(jax.vjp(moved, *chosen)[1](linear)) if self.transposed else jax.jvp(moved, chosen, linear)[1]

    @property
    def operands(self) -> range:
        """The positions of its linear operands: the tangents, or the cotangents."""
        return range(self.arity, self.arity + (len(_results_like(self.of)) if self.transposed else len(self.argnums)))

    @property
    def flipped(self) -> "_Derivative":
        return replace(self, transposed=not self.transposed)

    @property
    def moves_linear_operands(self) -> bool:
        """Whether it is a derivative of a derivative, taken also in that one's tangents or cotangents."""
        return not self.transposed and self.of is not None and max(self.argnums) in self.of.operands

    @property
    def is_reversed(self) -> bool:
        return self.transposed or (self.of is not None and self.of.is_reversed)


def _results_like(derivative: _Derivative | None) -> tuple[int, ...]:
    """For each result, the position of an argument of its type. The points are the first."""
    if derivative is None:
        return (0,)
    return derivative.argnums if derivative.transposed else _results_like(derivative.of)


@functools.cache
def _on_leaves(method: RowMethod, structure: Any) -> RowMethod:
    def flat(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda group, x, *leaves, **part: function(group, x, jax.tree.unflatten(structure, leaves), **part)

    return method._replace(attempt=flat(method.attempt), function=method.function and flat(method.function))


def by_rows(
    methods: Sequence[RowMethod], valid: Array, points: Array, rows: Any, start: Array | int = 0
) -> tuple[Array, Array]:
    """The value at each point, and whether it has absolute accuracy alone. NaN, at no cost, where not `valid`.

    `rows` is a pytree of arrays whose last axis runs over the terms. Along an axis where only the points vary, they
    share one row. `start` is the method at which each row begins.

    A point that is NaN has the derivative 0, so that it spoils no other. `isolation.memberwise` gives it its NaN.
    """
    rank = max(points.ndim, valid.ndim)
    points, valid = jnp.broadcast_arrays(*(lax.expand_dims(a, range(rank - a.ndim)) for a in (points, valid)))
    leaves, structure = jax.tree.flatten(rows)
    leaves = [lax.expand_dims(a, range(rank + 1 - a.ndim)) for a in leaves]
    methods = tuple(_on_leaves(method, structure) for method in programs.affordable(methods))
    assert len(methods) <= status.MOST_METHODS, "a point's method must fit the bits of its status"
    first = where(valid & ~jnp.isnan(points) & (start < len(methods)), status.pending(start), status.FAILED)
    last, value = _bind(first, points, *leaves, methods=methods, derivative=None)
    return value, status.is_absolute_only(last)


def _bind(statuses: Array, *args: Array, **params: Any) -> list[Array]:
    """The function itself also returns the statuses in which the points end, and a derivative starts from those."""
    return _rows_p.bind(*vary_together((statuses, *args)), **params)


def _mask_padding(is_active: Array, points: Array) -> Array:
    """The points, with an active one in the place of each other, where the function could spoil a gradient."""
    substitute = where(is_active, lax.stop_gradient(points), -jnp.inf).max(1, keepdims=True)
    return points if points.shape[1] == 1 else materialise(where(is_active, points, substitute))


def _sorted(arrays: Sequence[Array], is_pointwise: Sequence[bool]) -> Arrays:
    pairs = list(zip(arrays, is_pointwise, strict=True))
    return Arrays([a for a, flag in pairs if flag], [a for a, flag in pairs if not flag])


def _unsorted(arrays: Arrays, is_pointwise: Sequence[bool]) -> list[Array]:
    by_point, by_term = map(iter, arrays)
    return [next(by_point if flag else by_term) for flag in is_pointwise]


def _derivatives(
    methods: Sequence[RowMethod],
    derivative: _Derivative,
    is_pointwise: list[bool],
    on_cpu: bool,
    served: Array,
    *args: Array,
) -> list[Array]:
    like = _results_like(derivative)
    is_result_pointwise = [is_pointwise[i] for i in like]

    def of_method(method: Any, group: Array, is_active: Array, args: Arrays) -> Arrays:
        operands = _unsorted(args, is_pointwise)

        def share(**part: Array) -> list[Array]:
            def masked(points: Array, *rows: Array) -> list[Array]:
                return [where(is_active, method.function(group, _mask_padding(is_active, points), *rows, **part), 0)]

            return derivative(masked, *operands)

        def add(part: Array, totals: list[Array]) -> list[Array]:
            return jax.tree.map(jnp.add, totals, share(part=part))

        if method.parts is None:
            return _sorted(share(), is_result_pointwise)
        zeros = vary_like([jnp.zeros_like(operands[i]) for i in like], operands)
        return _sorted(counted_loop(0, method.parts(group).max(), add, zeros), is_result_pointwise)

    stored_steps = args[1].shape[1] if derivative.is_reversed else 1
    tasks: dict[int, Any] = {
        index: (functools.partial(of_method, method), method.chunk(on_cpu, stored_steps))
        for index, method in enumerate(methods)
        if method.function is not None
    }
    shapes = _sorted([args[i] for i in like], is_result_pointwise)
    return _unsorted(row_methods.differentiate(tasks, served, _sorted(args, is_pointwise), shapes), is_result_pointwise)


def _evaluate(
    statuses: Array, *args: Array, methods: Sequence[RowMethod], derivative: _Derivative | None, on_cpu: bool
) -> list[Array]:
    rank = statuses.ndim

    def like_results(statuses: Array, *args: Array) -> list[Array]:
        results = [args[i] for i in _results_like(derivative)]
        return [statuses, *results] if derivative is None else results

    if not statuses.size:
        return [jnp.zeros_like(a) for a in like_results(statuses, *args)]

    def run(statuses: Array, *args: Array) -> list[Array]:
        """As [row, point] and [row, term]. The axes along which only the points vary go last, and so share a row."""
        batch = args[1].shape[:rank]
        order = sorted(range(rank), key=lambda axis: batch[axis] == 1)
        ordered = [a.transpose([*order, *range(rank, a.ndim)]) for a in (statuses, *args)]
        flat = [a.reshape(math.prod(batch), -1) for a in ordered]
        if derivative is None:
            results = row_methods.evaluate(methods, on_cpu, *flat)
        else:
            results = _derivatives(methods, derivative, [a.ndim == rank for a in args], on_cpu, *flat)
        back = np.argsort(order).tolist()
        return [
            result.reshape(like.shape).transpose([*back, *range(rank, like.ndim)])
            for like, result in zip(like_results(*ordered), results, strict=True)
        ]

    return on_each_shard(run, rank, statuses, *args, like=like_results(statuses, *args))


def _abstract_eval(statuses: Any, *args: Any, derivative: _Derivative | None, **_: Any) -> list[Any]:
    results = [args[i].update(weak_type=False) for i in _results_like(derivative)]
    return [statuses, *results] if derivative is None else results


def _jvp(inputs: Sequence[Array], tangents: Sequence[Any], *, derivative: _Derivative | None, **params: Any) -> Any:
    (statuses, *args), (_, *of_args) = inputs, tangents
    moving = {i: tangent for i, tangent in enumerate(rules.moving(of_args)) if tangent is not None}
    results = _bind(statuses, *args, derivative=derivative, **params)
    higher = _Derivative(derivative, len(args), tuple(moving))
    if derivative is not None:
        return results, _bind(statuses, *args, *moving.values(), derivative=higher, **params)
    served = results[0]
    no_tangent = ad.Zero(jax.typeof(served).to_tangent_aval())
    return results, [no_tangent, *_bind(served, *args, *moving.values(), derivative=higher, **params)]


# Write D(x; v) = J(x) v for a derivative, and D'(x; c) = J(x)' c for its transpose. Each is the other's transpose in
# its linear operand, so that case only flips a flag.
#
# A second derivative moves both x and v. By the product rule it is D2(x, v; dx, dv) = H(x)[v, dx] + D(x; dv), which is
# linear in (dx, dv). The cotangent of dv is D'(x; c), and that of dx is the transpose of the first term alone. One call
# could give both, but it would list v among the operands of the cotangent of dv. JAX would then take that cotangent to
# depend on v, and refuse to transpose it again. So `_pull_back` makes a call for each term.
#
# D2 is also linear in v, which a Hessian-vector product may transpose. A linear map is its own derivative at 0, so
# `_transpose` takes the transposed derivative of D2 in v, at v = 0.


def _pull_back(
    derivative: _Derivative, statuses: Array, primals: Sequence[Array], of_results: list, **params: Any
) -> list[Array]:
    """The cotangents of a derivative's linear operands, in their order."""
    if not derivative.moves_linear_operands:
        return _bind(statuses, *primals, *of_results, derivative=derivative.flipped, **params)
    lower = derivative.of
    assert lower is not None
    in_v = _pull_back(lower, statuses, primals[: lower.arity], of_results, **params)  # from D(x; dv)
    moved_v = [in_v[i - lower.arity] for i in derivative.argnums if i in lower.operands]
    if not (of_x := tuple(i for i in derivative.argnums if i not in lower.operands)):
        return moved_v
    in_x = _pull_back(replace(derivative, argnums=of_x), statuses, primals, of_results, **params)  # from H(x)[v, dx]
    return [*in_x, *moved_v]


def _transpose(cotangents: Sequence[Any], statuses: Array, *args: Any, derivative: _Derivative, **params: Any) -> list:
    wanted = tuple(i for i, a in enumerate(args) if ad.is_undefined_primal(a))
    of_results = list(map(ad.instantiate_zeros, cotangents))
    if min(wanted) in derivative.operands:
        positions: Sequence[int] = derivative.operands
        outputs = _pull_back(derivative, statuses, args[: derivative.arity], of_results, **params)
    else:
        positions = wanted
        at_zero = [ad.instantiate_zeros(ad.Zero(a.aval)) if i in wanted else a for i, a in enumerate(args)]
        in_v = _Derivative(derivative, len(args), wanted, transposed=True)
        outputs = _bind(statuses, *at_zero, *of_results, derivative=in_v, **params)
    by_position = dict(zip(positions, outputs, strict=True))
    return [None, *(by_position[i] if i in wanted else None for i in range(len(args)))]


def _by_partials(
    statuses: Array, args: Sequence[Array], dims: Sequence[int | None], derivative: _Derivative, **params: Any
) -> list:
    """A first derivative or its transpose, for many tangents or cotangents at once, from one reverse pass.

    Each row has one point, and the value there depends on that row alone. So a cotangent of ones gives every partial
    derivative. A tangent is then a dot product with them, and a cotangent a multiple of them.
    """
    arity = derivative.arity
    points = args[0]
    reverse = replace(derivative, transposed=True)
    partials = _bind(statuses, *args[:arity], jnp.ones_like(points), derivative=reverse, **params)

    def pushed(*tangents: Array) -> list[Array]:
        products = [partial * tangent for partial, tangent in zip(partials, tangents, strict=True)]
        return [functools.reduce(jnp.add, [a.sum(range(points.ndim, a.ndim)) for a in products])]

    def pulled(cotangent: Array) -> list[Array]:
        return [partial * lax.expand_dims(cotangent, range(points.ndim, partial.ndim)) for partial in partials]

    return jax.vmap(pulled if derivative.transposed else pushed, tuple(dims[arity:]))(*args[arity:])


def _is_jacobian_of_single_points(args: Sequence[Array], dims: Sequence[int | None], derivative: Any) -> bool:
    """Whether `vmap` runs over the linear arguments of a first derivative alone, and no two points share a row."""
    if derivative is None or derivative.of is not None or any(dim is not None for dim in dims[: derivative.arity]):
        return False
    points, row = args[:2]
    return row.shape[: points.ndim] == points.shape


def _batch(axis: Any, inputs: Sequence[Array], input_dims: Sequence[int | None], **params: Any) -> tuple[list, list]:
    """`vmap` adds an axis of points. The rows stay shared, unless they vary or a result runs over their terms."""
    if all(dim is None for dim in input_dims):
        results = _bind(*inputs, **params)
        return results, [None] * len(results)
    (statuses, *args), (status_dim, *dims) = inputs, input_dims
    if status_dim is None and _is_jacobian_of_single_points(args, dims, params["derivative"]):
        results = _by_partials(statuses, args, dims, **params)
        return results, [0] * len(results)

    def in_front(a: Array, dim: int | None) -> Array:
        return batching.bdim_at_front(a, dim, axis.size, axis.explicit_mesh_axis)

    ranks = [a.ndim - (dim is not None) for a, dim in zip(args, dims, strict=True)]
    of_rows = {i for i, rank in enumerate(ranks) if rank > ranks[0]}
    is_shared = all(dims[i] is None and i not in _results_like(params["derivative"]) for i in of_rows)
    stacked = [a[None] if is_shared and i in of_rows else in_front(a, dims[i]) for i, a in enumerate(args)]
    results = _bind(in_front(statuses, status_dim), *stacked, **params)
    return results, [0] * len(results)


programs.define(_rows_p, _evaluate)
_rows_p.def_abstract_eval(_abstract_eval)
ad.primitive_jvps[_rows_p] = _jvp
ad.primitive_transposes[_rows_p] = _transpose
batching.fancy_primitive_batchers[_rows_p] = _batch
