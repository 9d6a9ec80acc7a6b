"""Keeps the members of a batch apart in reverse mode: one that the loss leaves out adds nothing, even if it is NaN.

JAX multiplies such a member's cotangent of 0 by its NaN, and adds that to the gradient of whatever the members share.
Here the last step of each derivative is `absorbing.times`. A NaN member that the loss counts still gives NaN.
"""

import contextlib
import functools
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxexpbm._engine import programs, rules
from jaxexpbm._engine.absorbing import times
from jaxexpbm._engine.forms import power_of_two, where
from jaxexpbm._engine.sharding import in_mesh_of
from jaxexpbm._engine.versions import enable_x64

Function = Callable[..., Any]
Moving = dict[int, Array]  # the tangents of some arguments, by position


def _with_rule(function: Function, rule: Callable[[Function, Sequence[Array], Moving], tuple[Any, Any]]) -> Function:
    """JAX traces the rule later than the call, when the caller's contexts may have ended.

    `scan` may drop the rule from a second derivative. The function's own derivatives then serve, which are the same.
    """
    has_x64 = jax.config.read("jax_enable_x64")
    # The value keeps the methods of the call. It is traced whole, so that its derivative may still take others.
    as_called = jax.jit(programs.limited_to(programs.effort(), function), inline=True)

    @contextlib.contextmanager
    def as_at_call(args: Sequence[Array]) -> Iterator[None]:
        with enable_x64(has_x64), jax.numpy_rank_promotion("allow"), in_mesh_of(args):
            yield

    def jvp(args: Sequence[Array], tangents: Sequence[Any]) -> tuple[Any, Any]:
        moving = {i: d for i, d in enumerate(tangents) if not isinstance(d, SymbolicZero) and _is_float(d)}
        with as_at_call(args):
            return rule(as_called, args, moving)

    @jax.custom_jvp
    def isolated(*args: Array) -> Any:
        return function(*args)

    isolated.defjvp(jvp, symbolic_zeros=True)
    return isolated


def _is_float(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def _unit(argument: Array, is_size: bool) -> Array:
    return power_of_two(argument) if is_size else jnp.ones_like(argument)


def _with_partials(function: Function, sizes: Collection[int], argnums: Sequence[int], *args: Array) -> tuple[Any, Any]:
    """The function is traced once, so that its kernel gives all the partial derivatives in one pass."""
    value, linear = jax.linearize(rules.in_arguments(function, args, argnums), *(args[i] for i in argnums))
    units = [_unit(args[i], i in sizes) for i in argnums]

    def partial(k: int) -> Any:
        # The derivative of the linear map, for its symbolic zeros. A real 0 would meet the others' infinities.
        slopes = jax.jvp(rules.in_arguments(linear, units, [k]), [units[k]], [units[k]])[1]
        return jax.tree.map(lambda v, slope: where(jnp.isnan(v), jnp.nan, slope), value, slopes)

    return value, [partial(k) for k in range(len(argnums))]


def pointwise(function: Function, sizes: Collection[int] = ()) -> Function:
    """For an elementwise function of arrays. Each of its results must have the shape of all the arguments together.

    `sizes` are the positions of positive arguments of any magnitude. Their partial derivatives are taken per unit of
    that magnitude, so that the second ones stay within the range of the type.
    """

    def rule(function: Function, args: Sequence[Array], moving: Moving) -> tuple[Any, Any]:
        value, partials = pointwise(functools.partial(_with_partials, function, sizes, list(moving)), sizes)(*args)
        steps = [d / _unit(args[i], True) if i in sizes else d for i, d in moving.items()]

        def tangent(value: Array, *partials: Array) -> Array:
            return rules.total(value, list(map(times, steps, partials)))

        return value, jax.tree.map(tangent, value, *partials)

    return functools.wraps(function)(lambda *args: _with_rule(function, rule)(*args))


def _along(flags: Array, like: Array) -> Array:
    return lax.expand_dims(flags, range(flags.ndim, like.ndim))


def _voided(is_void: Array, tangent: Array, moving: Collection[Array]) -> Array:
    """A result's tangent. That of a void member is NaN times the tangents of its arguments."""
    if not _is_float(tangent):
        return tangent
    sums = [d.sum(range(is_void.ndim, d.ndim)).astype(tangent.dtype) for d in moving]
    factor = where(is_void, jnp.nan, jnp.zeros_like(is_void, tangent.dtype))
    spoiled = [_along(times(d, factor), tangent) for d in sums]
    return functools.reduce(jnp.add, spoiled, where(_along(is_void, tangent), 0, tangent))


def is_nan(result: Any) -> Array:
    """Of the first array of a result."""
    return jnp.isnan(jax.tree.leaves(result)[0])


def memberwise(
    function: Function, rank: int, points: Collection[int] = (), is_void: Callable[[Any], Array] = is_nan
) -> Function:
    """For a function of arrays whose first `rank` axes run over a batch, and broadcast. Others are a member's own.

    An argument gets no derivative from members that are all void. So the arguments are first spread over the batch,
    except along the axes where only the `points` vary. There the members still share their work, and the function
    itself must keep one NaN from the others.

    Args:
        function: Each of its results has the whole batch as its first axes.
        rank: The number of those axes.
        points: The positions of some arguments.
        is_void: From the results to the members that have none.
    """

    def rule(function: Function, args: Sequence[Array], moving: Moving) -> tuple[Any, Any]:
        batches = [jnp.shape(a)[:rank] for i, a in enumerate(args) if i not in points]
        laws = jnp.broadcast_shapes((1,) * rank, *batches)

        def spread(i: int, a: Array) -> Array:
            return jnp.broadcast_to(a, jnp.broadcast_shapes(laws, jnp.shape(a)[:rank]) + jnp.shape(a)[rank:])

        moved = rules.in_arguments(function, args, list(moving))
        value, linear = jax.linearize(moved, *(spread(i, args[i]) for i in moving))
        void = is_void(value)

        def masked(d: Array) -> Array:
            is_idle = void.all([axis for axis in range(rank) if d.shape[axis] == 1], keepdims=True)
            return where(_along(is_idle, d), 0, d)

        tangents = linear(*(masked(spread(i, d)) for i, d in moving.items()))
        return value, jax.tree.map(lambda tangent: _voided(void, tangent, moving.values()), tangents)

    return lambda *args: _with_rule(function, rule)(*args)


def as_member(function: Callable[..., Any], *args: Any) -> Any:
    """`memberwise` for one fit, which `vmap` may put in a batch. It is void unless it has converged."""
    leaves, structure = jax.tree.flatten(args)

    def of_leaves(*leaves: Array) -> Any:
        return function(*jax.tree.unflatten(structure, leaves))

    return memberwise(of_leaves, 0, is_void=lambda result: ~result.converged)(*leaves)


def unless_void(is_void: Array, function: Function, *args: Array) -> Array:
    """`memberwise` for one member, of which the arguments show whether it is void. Forward mode then stores nothing."""
    value = function(*rules.frozen_where(is_void, args))
    return rules.with_tangent(_tangent_unless_void, value, is_void, value, *args)


def _tangent_unless_void(value: Array, args: Sequence[Array], tangents: rules.Tangents) -> Array:
    _, of_value, *of_args = tangents
    of_value = jnp.zeros_like(value) if of_value is None else of_value
    return _voided(args[0], of_value, [d for d in of_args if d is not None])
