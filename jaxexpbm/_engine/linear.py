"""A linear map with a transpose of its own, in the place of the one that JAX would derive. For use inside `rows`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from jaxexpbm._engine import rules

Map = Callable[..., Array]  # (*coefficients, v), linear in v, with a result in the shape of v

_linear_p = Primitive("jaxexpbm_linear")


def with_transpose(function: Map, transpose: Map, *args: Array) -> Array:
    """`function(*args)`."""
    return _linear_p.bind(*args, function=function, transpose=transpose)


def transposed_whole(function: Map) -> Map:
    """Transposed as one operation, which stores only its coefficients.

    `jax.checkpoint` would do so too, but cannot always be transposed.
    """

    def transpose(*args: Array) -> Array:
        *coefficients, cotangent = args
        return jax.vjp(functools.partial(function, *coefficients), cotangent)[1](cotangent)[0]

    return functools.partial(with_transpose, function, transpose)


def _evaluate(*args: Array, function: Map, transpose: Map) -> Array:
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return function(*args)


def _jvp(args: Sequence[Array], tangents: Sequence[Any], *, function: Map, transpose: Map) -> tuple[Array, Array]:
    return with_transpose(function, transpose, *args), rules.pushforward(function, args, rules.moving(tangents))


def _transpose(cotangent: Any, *args: Any, function: Map, transpose: Map) -> list[Array | None]:
    coefficients = args[:-1]
    transposed = with_transpose(transpose, function, *coefficients, ad.instantiate_zeros(cotangent))
    return [*(None for _ in coefficients), transposed]


_linear_p.def_impl(_evaluate)
_linear_p.def_abstract_eval(lambda *args, **_: args[-1])
mlir.register_lowering(_linear_p, mlir.lower_fun(_evaluate, multiple_results=False))
ad.primitive_jvps[_linear_p] = _jvp
ad.primitive_transposes[_linear_p] = _transpose
