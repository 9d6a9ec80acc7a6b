"""Derivative rules that hold under every transformation.

JAX drops the rule of a `custom_jvp` when `scan` partially evaluates its body, and second derivatives are then wrong.
Here the rule rides on a primitive that is the identity on the value, and a primitive is never dropped.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Tangents = Sequence[Array | None]  # None for an argument that does not move
Rule = Callable[[Array, Sequence[Array], Tangents], Array]

_with_tangent_p = Primitive("jaxexpbm_with_tangent")


def with_tangent(rule: Rule, value: Array, *args: Array) -> Array:
    """`value`, with the tangent `rule(value, args, their tangents)`. Compute it from `lax.stop_gradient(args)`."""
    return _with_tangent_p.bind(value, *args, rule=rule)


def with_partials(*partials: Callable[..., Array] | None) -> Callable[[Callable[..., Array]], Callable[..., Array]]:
    """Give an elementwise function its derivatives: for each argument None, or `partial(tangent, value, *args)`."""

    def rule(value: Array, args: Sequence[Array], tangents: Tangents) -> Array:
        pairs = zip(partials, tangents, strict=True)
        return total(value, [partial(d, value, *args) for partial, d in pairs if partial and d is not None])

    def decorate(function: Callable[..., Array]) -> Callable[..., Array]:
        return functools.wraps(function)(lambda *args: with_tangent(rule, function(*lax.stop_gradient(args)), *args))

    return decorate


def total(value: Array, terms: Sequence[Array]) -> Array:
    """The sum of the terms of a tangent, in the shape of its value."""
    if not terms:
        return jnp.zeros_like(value)
    result = functools.reduce(jnp.add, terms)
    return result if jax.typeof(result) == jax.typeof(value) else result + jnp.zeros_like(value)


def in_arguments(function: Callable[..., Any], args: Sequence[Array], argnums: Sequence[int]) -> Callable[..., Any]:
    """`function` of the arguments `argnums` alone, with the others held at `args`."""

    def moved(*chosen: Array) -> Any:
        given = dict(zip(argnums, chosen, strict=True))
        return function(*(given.get(i, a) for i, a in enumerate(args)))

    return moved


def pushforward(function: Callable[..., Any], args: Sequence[Array], tangents: Tangents) -> Any:
    """The tangent of `function(*args)`."""
    argnums = [i for i, tangent in enumerate(tangents) if tangent is not None]
    moved = in_arguments(function, args, argnums)
    return jax.jvp(moved, [args[i] for i in argnums], [tangents[i] for i in argnums])[1]


def as_value_of(function: Callable[..., Array], value: Array, *args: Array) -> Array:
    """A `value` already computed, with the derivatives of `function(*args)`."""
    return with_tangent(lambda _, args, tangents: pushforward(function, args, tangents), value, *args)


def linearised(f: Callable[..., Array], x: Array, args: Sequence[Array], tangents: Tangents) -> tuple[Array, Array]:
    """The slope of an elementwise `f(x, *args)` in x, and its tangent at a fixed x."""
    return partial_derivative(f, 0)(x, *args), pushforward(f, (x, *args), (None, *tangents))


@dataclass(frozen=True)
class _Implicit:
    linearise: Callable[..., tuple[Array, Array]]

    def __call__(self, root: Array, args: Sequence[Array], tangents: Tangents) -> Array:
        slope, shift = self.linearise(root, args, tangents)
        is_fixed = jnp.isinf(slope)
        return shift * jnp.where(is_fixed, 0, -1 / jnp.where(is_fixed, 1, slope))


def implicit_root(linearise: Callable[..., tuple[Array, Array]], root: Array, *args: Array) -> Array:
    """A root of an equation, differentiated by the implicit function theorem. Find it from `stop_gradient(args)`.

    `linearise` is like `partial(linearised, f)`. Where it gives an infinite slope, the root does not move.
    """
    return with_tangent(_Implicit(linearise), root, *args)


def frozen_where(condition: Array, tree: Any) -> Any:
    """The arrays of a pytree, without derivatives where the condition holds. No NaN passes back through them there."""
    return jax.tree.map(lambda a: jnp.where(condition, lax.stop_gradient(a), a) if isinstance(a, Array) else a, tree)


def corrected(condition: Array, new: Array | float, value: Array) -> Array:
    """`where(condition, new, value)`, with the derivatives of `value` throughout. It must be finite there."""
    return value + jnp.where(condition, lax.stop_gradient(new - value), 0)


@dataclass(frozen=True)
class _SlopeInFirst:
    """The partial derivative, in the arguments `argnums`, of f(x, ...) - f(stop_gradient(x), ...). It is 0."""

    function: Callable[..., Array]
    argnums: tuple[int, ...] = ()

    def __call__(self, zero: Array, args: Sequence[Array], tangents: Tangents) -> Array:
        def factor(i: int) -> Array:
            if i > 0:
                return with_tangent(_SlopeInFirst(self.function, (*self.argnums, i)), lax.stop_gradient(zero), *args)
            return functools.reduce(partial_derivative, (*self.argnums, 0), self.function)(*args)

        return total(zero, [factor(i) * tangent for i, tangent in enumerate(tangents) if tangent is not None])


def partial_derivative(function: Callable[..., Any], argnum: int) -> Callable[..., Any]:
    """Of an elementwise function."""

    def derivative(*args: Array) -> Any:
        return pushforward(function, args, [jnp.ones_like(a) if i == argnum else None for i, a in enumerate(args)])

    return derivative


def slope_in_first(function: Callable[..., Array], like: Array, *args: Array) -> Array:
    """0, with those derivatives of an elementwise `function(*args)` that involve its first argument.

    The function is traced only when such a derivative is asked for.
    """
    return with_tangent(_SlopeInFirst(function), jnp.zeros_like(like), *args)


def recomputed(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a cheap stage of a `scan`. Reverse mode stores only its arguments, so the forward loops stay as they were."""
    return jax.checkpoint(function, prevent_cse=False)


def moving(tangents: Sequence[Any]) -> list[Array | None]:
    """The tangents that JAX hands to a primitive, with None for its symbolic zeros."""
    return [None if isinstance(d, ad.Zero) or d.dtype == jax.dtypes.float0 else d for d in tangents]


def raised(order: tuple[int, ...], tangents: Sequence[Any]) -> list[tuple[Any, Array]]:
    """For the `custom_jvp` of a partial derivative: each tangent that moves, with the order that multiplies it."""
    orders = [(*order[:i], order[i] + 1, *order[i + 1 :]) for i in range(len(order))]
    return [(higher, d) for higher, d in zip(orders, tangents, strict=True) if not isinstance(d, SymbolicZero)]


def with_all_partials(evaluate: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    """For `evaluate(name, orders, *point)`, which gives several partial derivatives of one function at once.

    Its own derivatives are then further orders of the same call. For a polynomial that is up to three times as fast
    as a tangent through Horner's rule. For use inside a kernel.
    """
    partials = jax.custom_jvp(evaluate, nondiff_argnums=(0, 1))

    def jvp(name: str, orders: tuple[tuple[int, ...], ...], point: Any, tangents: Any) -> tuple[list, list]:
        chain_rules = [raised(order, tangents) for order in orders]
        needed = tuple(sorted({*orders, *(higher for terms in chain_rules for higher, _ in terms)}))
        values = dict(zip(needed, partials(name, needed, *point), strict=True))
        return [values[order] for order in orders], [sum(values[k] * d for k, d in terms) for terms in chain_rules]

    partials.defjvp(jvp, symbolic_zeros=True)
    return partials


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, rule: Rule) -> tuple[Array, Array]:
    value = with_tangent(rule, *primals)
    with jax.numpy_rank_promotion("allow"):
        return value, rule(value, primals[1:], moving(tangents[1:]))


@dataclass(frozen=True)
class _Mapped:
    """A rule under `vmap`. It keeps the name of the axis, which a collective inside the rule may use."""

    rule: Rule
    axes: tuple[int | None, ...]
    name: Hashable

    def __call__(self, value: Array, args: Sequence[Array], tangents: Tangents) -> Array:
        mapped = jax.vmap(self.rule, (0, self.axes, self.axes), axis_name=self.name)
        return mapped(value, tuple(args), tuple(tangents))


def _batch(axis: Any, args: Sequence[Array], dims: Sequence[int | None], *, rule: Rule) -> tuple[Array, int | None]:
    if all(dim is None for dim in dims):
        return with_tangent(rule, *args), None
    value = batching.bdim_at_front(args[0], dims[0], axis.size, axis.explicit_mesh_axis)
    return with_tangent(_Mapped(rule, tuple(dims[1:]), axis.name), value, *args[1:]), 0


_with_tangent_p.def_impl(lambda value, *_, rule: value)
_with_tangent_p.def_abstract_eval(lambda value, *_, rule: value)
mlir.register_lowering(_with_tangent_p, lambda _, value, *__, rule: [value], cacheable=False)
ad.primitive_jvps[_with_tangent_p] = _jvp
batching.fancy_primitive_batchers[_with_tangent_p] = _batch
