"""A function of long rows, at many points, as one JAX primitive. Each point takes the lowest tier that serves it.

A row has hundreds of inputs, so its derivatives are taken in reverse mode. The derivative and the transpose of the
primitive are the same primitive with another function, which runs each point at the level that served its value.
Reverse mode therefore stores the work of one chunk of rows at a time.

The rules assume that:

- The operands are the levels, the points, and then other arrays. One that runs over the points has their shape. One
  that runs over the terms has an axis more, and all of those share a batch shape that broadcasts to the points'.
- A point's value depends on that point and on its row alone, and is the same in whatever company it is computed.
- Every result has the type of an operand, which `_results_like` names.
- The levels have no derivative: the tiers agree where they meet.
- A tier's function is smooth, and JAX can differentiate it in both modes.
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

from jaxexpbm._engine import programs, rules, tiers
from jaxexpbm._engine.forms import once, where
from jaxexpbm._engine.sharding import on_each_shard, vary_together
from jaxexpbm._engine.tiers import GROUPS, UNSERVED, Task, Tier

_rows_p = Primitive("jaxexpbm_rows")


@dataclass(frozen=True)
class _Derivative:
    """The derivative of a function in the arguments `argnums`, or its transpose.

    It takes the function's `arity` arguments, and then their tangents or the cotangents of its results.
    """

    of: "_Derivative | None"  # None for the function of a tier itself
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
    def is_reversed(self) -> bool:
        return self.transposed or (self.of is not None and self.of.is_reversed)


def _results_like(derivative: _Derivative | None) -> tuple[int, ...]:
    """For each result, the position of an argument of its type. The points are the first."""
    if derivative is None:
        return (0,)
    return derivative.argnums if derivative.transposed else _results_like(derivative.of)


def by_rows(
    ladder: Sequence[Tier], valid: Array, points: Array, *rows: Array, start: Array | int = 0
) -> tuple[Array, Array]:
    """The value at each point, and the group that served it. NaN, at no cost, for a row that is not `valid`.

    The last axis of the rows runs over the terms. Along an axis where only the points vary, they share one row.
    `start` is the tier at which each row begins.
    """
    rank = max(points.ndim, valid.ndim)
    points, valid = (lax.expand_dims(a, range(rank - a.ndim)) for a in (points, valid))
    rows = tuple(lax.expand_dims(a, range(rank + 1 - a.ndim)) for a in rows)
    points, valid = jnp.broadcast_arrays(points, valid)
    ladder = programs.affordable(ladder)
    level = where(valid & ~jnp.isnan(points) & (start < len(ladder)), start * GROUPS, UNSERVED).astype(np.uint8)
    level, value = _bind(level, points, *rows, ladder=ladder, derivative=None)
    return value, where(level == UNSERVED, 0, level % GROUPS)


def _bind(level: Array, *args: Array, **params: Any) -> list[Array]:
    """`level` is where each point starts. The value's first result is where it was served; a derivative has none."""
    return _rows_p.bind(*vary_together((level, *args)), **params)


def _harmless(counts: Array, points: Array) -> Array:
    """The points, with one that counts in each other lane, where the function could spoil a gradient."""
    substitute = where(counts, lax.stop_gradient(points), -jnp.inf).max(1, keepdims=True)
    return points if points.shape[1] == 1 else once(where(counts, points, substitute))


def _derivatives(
    ladder: Sequence[Tier], derivative: _Derivative, is_pointwise: list[bool], on_cpu: bool, level: Array, *args: Array
) -> list[Array]:
    def at_tier(function: Callable[..., Array], group: Array, counts: Array, *args: Array) -> list[Array]:
        def masked(points: Array, *rows: Array) -> list[Array]:
            return [where(counts, function(group, _harmless(counts, points), *rows), 0)]

        return derivative(masked, *args)

    like = _results_like(derivative)
    stored_steps = args[1].shape[1] if derivative.is_reversed else 1
    tasks = {
        index: Task(functools.partial(at_tier, tier.function), tiers.chunk_of(tier, on_cpu, stored_steps))
        for index, tier in enumerate(ladder)
        if tier.function is not None
    }
    totals = tiers.replay(tasks, is_pointwise, like, level, *args)
    return [
        where((level if is_pointwise[i] else level.max(1, keepdims=True)) == UNSERVED, jnp.nan, total)
        for i, total in zip(like, totals, strict=True)
    ]


def _evaluate(*inputs: Array, ladder: Sequence[Tier], derivative: _Derivative | None, on_cpu: bool) -> list[Array]:
    rank = inputs[0].ndim
    like = (0, 1) if derivative is None else tuple(1 + i for i in _results_like(derivative))
    if not inputs[0].size:
        return [jnp.zeros_like(inputs[i]) for i in like]

    def run(*parts: Array) -> list[Array]:
        batch = parts[2].shape[:rank]
        order = sorted(range(rank), key=lambda axis: batch[axis] == 1)
        ordered = [a.transpose([*order, *range(rank, a.ndim)]) for a in parts]
        flat = [a.reshape(math.prod(batch), -1) for a in ordered]
        if derivative is None:
            results = tiers.serve(ladder, on_cpu, *flat)
        else:
            results = _derivatives(ladder, derivative, [a.ndim == rank for a in parts[1:]], on_cpu, *flat)
        back = np.argsort(order).tolist()
        return [
            result.reshape(ordered[i].shape).transpose([*back, *range(rank, parts[i].ndim)])
            for i, result in zip(like, results, strict=True)
        ]

    return on_each_shard(run, rank, *inputs, like=[inputs[i] for i in like])


def _abstract_eval(level: Any, *args: Any, derivative: _Derivative | None, **_: Any) -> list[Any]:
    results = [args[i].update(weak_type=False) for i in _results_like(derivative)]
    return [level, *results] if derivative is None else results


def _jvp(inputs: Sequence[Array], tangents: Sequence[Any], *, derivative: _Derivative | None, **params: Any) -> Any:
    args = inputs[1:]
    moving = {i: tangent for i, tangent in enumerate(rules.moving(tangents[1:])) if tangent is not None}
    results = _bind(*inputs, derivative=derivative, **params)
    higher = _Derivative(derivative, len(args), tuple(moving))
    if derivative is not None:
        return results, _bind(inputs[0], *args, *moving.values(), derivative=higher, **params)
    served = results[0]
    no_tangent = ad.Zero(jax.typeof(served).to_tangent_aval())
    return results, [no_tangent, *_bind(served, *args, *moving.values(), derivative=higher, **params)]


def _pull_back(derivative: _Derivative, level: Array, primals: Sequence[Array], given: list, **params: Any) -> dict:
    """The cotangents of a derivative's linear operands, by their positions."""
    lower = derivative.of
    arity = derivative.arity
    if derivative.transposed or lower is None or max(derivative.argnums) < lower.arity:
        transposed = replace(derivative, transposed=not derivative.transposed)
        return dict(enumerate(_bind(level, *primals, *given, derivative=transposed, **params), arity))
    # The cotangent of a tangent does not depend on that tangent. JAX must see so, to transpose it again.
    results = _pull_back(lower, level, primals[: lower.arity], given, **params)
    if others := tuple(i for i in derivative.argnums if i < lower.arity):
        cotangents = _pull_back(replace(derivative, argnums=others), level, primals, given, **params)
        results |= dict(zip(others, cotangents.values(), strict=True))
    return {place: results[i] for place, i in enumerate(derivative.argnums, arity)}


def _transpose(cotangents: Sequence[Any], level: Array, *args: Any, derivative: _Derivative, **params: Any) -> list:
    wanted = tuple(i for i, a in enumerate(args) if ad.is_undefined_primal(a))
    given = list(map(ad.instantiate_zeros, cotangents))
    if min(wanted) >= derivative.arity:
        results = _pull_back(derivative, level, args[: derivative.arity], given, **params)
    else:
        # A second derivative is linear in the first one's tangents too. A linear map is its own derivative at 0.
        at_zero = [ad.instantiate_zeros(ad.Zero(a.aval)) if i in wanted else a for i, a in enumerate(args)]
        transposed = _Derivative(derivative, len(args), wanted, transposed=True)
        results = dict(zip(wanted, _bind(level, *at_zero, *given, derivative=transposed, **params), strict=True))
    return [None, *(results[i] if i in wanted else None for i in range(len(args)))]


def _batch(axis: Any, inputs: Sequence[Array], dims: Sequence[int | None], **params: Any) -> tuple[list, list]:
    """`vmap` adds an axis of points. The rows stay shared, unless they vary or a result runs over their terms."""
    if all(dim is None for dim in dims):
        results = _bind(*inputs, **params)
        return results, [None] * len(results)
    ranks = [a.ndim - (dim is not None) for a, dim in zip(inputs, dims, strict=True)]
    of_rows = {i for i, rank in enumerate(ranks) if rank > ranks[0]}
    is_shared = all(dims[i] is None and i - 1 not in _results_like(params["derivative"]) for i in of_rows)
    stacked = [
        a[None] if is_shared and i in of_rows else batching.bdim_at_front(a, dim, axis.size, axis.explicit_mesh_axis)
        for i, (a, dim) in enumerate(zip(inputs, dims, strict=True))
    ]
    results = _bind(*stacked, **params)
    return results, [0] * len(results)


programs.define(_rows_p, _evaluate)
_rows_p.def_abstract_eval(_abstract_eval)
ad.primitive_jvps[_rows_p] = _jvp
ad.primitive_transposes[_rows_p] = _transpose
batching.fancy_primitive_batchers[_rows_p] = _batch
