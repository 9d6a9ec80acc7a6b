"""Which program a function stands for: with or without its slow routes, and for which platform."""

import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import Primitive, get_opaque_trace_state
from jax.interpreters import mlir

P = ParamSpec("P")
R = TypeVar("R")

# JAX keys its caches on this context, so a function that was traced with its slow routes is traced again without.
_quick_only = jax.make_user_context(False)
_for_cpu = jax.make_user_context(True)

with jax.core.eval_context():
    _NO_TRACE = get_opaque_trace_state()


def is_eager() -> bool:
    """Whether no transformation is open, so that Python can look at results."""
    return get_opaque_trace_state() == _NO_TRACE


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_readable(*values: Any) -> bool:
    """Whether Python can see the values: none is traced, or spread over several processes."""
    return all(not isinstance(v, jax.core.Tracer) and getattr(v, "is_fully_addressable", True) for v in values)


def is_quick_only() -> bool:
    return _quick_only.value


def is_for_cpu() -> bool:
    """Inside a primitive: the platform that it is being lowered for."""
    return _for_cpu.value


@functools.cache
def _for_short_compilation() -> dict[str, Any]:
    """XLA's older CPU emitters compile in 0.6 of the time, to code as fast. Not every version has the option."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def quick_only(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with NaN wherever it would take a slow route."""

    def quick(*args: Any, **kwargs: Any) -> Any:
        with _quick_only(True):
            return function(*args, **kwargs)

    return quick


def eager_jit(function: Callable[..., Any], static: int = 0) -> Callable[..., Any]:
    """`jax.jit` for use outside any transformation, with the first arguments static."""

    @functools.cache
    def jitted() -> Callable[..., Any]:
        return jax.jit(function, static_argnums=range(static), compiler_options=_for_short_compilation())

    return lambda *args: jitted()(*args)


def with_rank_promotion(function: Callable[P, R]) -> Callable[P, R]:
    """Let formulas broadcast as NumPy does, also for a user who has made that an error."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.numpy_rank_promotion("allow"):
            return function(*args, **kwargs)

    return call


@jax.custom_batching.custom_vmap
def in_any_member(flag: jax.Array) -> jax.Array:
    """The flag; under `vmap`, whether any member has it. A `cond` on the result still runs one branch only."""
    return flag


in_any_member.def_vmap(lambda _, __, flags: (in_any_member(flags.any()), False))


def in_precision_of(values: Iterable[Any]) -> contextlib.AbstractContextManager:
    """A primitive's rules run later than its call, when the caller's `jax.enable_x64` block may have ended."""
    has_float64 = any(value.dtype == np.float64 for value in values)
    return jax.enable_x64(True) if has_float64 else contextlib.nullcontext()


def define(primitive: Primitive, evaluate: Callable[..., list[jax.Array]]) -> None:
    """Let `evaluate(*args, on_cpu=..., **params)` be the primitive. It is traced only when a program is lowered."""

    def lowered(*args: jax.Array, **params: Any) -> list[jax.Array]:
        if any(jax.export.is_symbolic_dim(n) for a in args for n in a.shape):
            raise NotImplementedError("jaxexpbm needs fixed shapes: export for one batch size, and pad with NaN.")
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.disable_jit(False),
            _for_cpu(params["on_cpu"]),
        ):
            return evaluate(*args, **params)

    def lowering(context: Any, *args: Any, **params: Any) -> Any:
        with in_precision_of(context.avals_in):
            return mlir.lower_fun(lowered)(context, *args, **params)

    @functools.partial(jax.jit, static_argnums=0)
    def alone(params: tuple[tuple[str, Any], ...], *args: jax.Array) -> list[jax.Array]:
        return primitive.bind(*args, **dict(params))

    def eagerly(*args: jax.Array, **params: Any) -> list[jax.Array]:
        with jax.disable_jit(False):
            return alone(tuple(params.items()), *args)

    primitive.multiple_results = True
    primitive.def_impl(eagerly)
    mlir.register_lowering(primitive, functools.partial(lowering, on_cpu=False))
    mlir.register_lowering(primitive, functools.partial(lowering, on_cpu=True), platform="cpu")
