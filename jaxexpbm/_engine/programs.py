"""Which program a function stands for: with or without its slow methods, and for which platform.

The slow methods take most of the time to compile. Outside `jit` Python can see whether a call needs them, so it first
tries a program without them. Such a program gives the same values where it can, and NaN elsewhere.
"""

import contextlib
import enum
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxexpbm._engine import devices, rules
from jaxexpbm._engine.versions import enable_x64, get_opaque_trace_state

P = ParamSpec("P")
R = TypeVar("R")

OWN_NAME = "jaxexpbm_"  # begins the name of each of the library's programs, also inside a user's
_KEPT_SHAPES = 24  # of each function


class Effort(enum.Flag):
    """The kinds of method that a program holds."""

    POLYNOMIAL = enum.auto()  # the fastest, for large batches of everyday points
    FAST_PATH = enum.auto()  # serves most points, and compiles soon
    SLOW = enum.auto()
    GENERAL = FAST_PATH | SLOW  # enough for any point
    COMPLETE = POLYNOMIAL | GENERAL  # as under a user's `jit`


# JAX keys its caches on this context, so a function is traced anew for each effort. Only the engine reads it.
_effort = jax.make_user_context(Effort.COMPLETE)

with jax.core.eval_context():
    _NO_TRACE = get_opaque_trace_state()


def is_eager() -> bool:
    """Whether no transformation is open, so that Python can look at results."""
    return get_opaque_trace_state() == _NO_TRACE


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def primals(tree: R) -> R:
    """With the value in the place of each tracer that has one, as those of `grad` and `jvp` have outside `jit`."""

    def primal(leaf: Any) -> Any:
        value = leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else None
        return leaf if value is None else value

    return tree if is_eager() else jax.tree.map(primal, tree)


def runs_at_once(args: Any) -> bool:
    """Whether a function of these arguments has a value that Python can see: outside `jit`, also under `grad`.

    Under `jit` or in a loop even an operation on constants is only recorded. One that computes nothing shows that.
    """
    if is_traced(primals(args)):
        return False
    zero: Any = np.zeros((), np.float32)
    return is_eager() or not is_traced(rules.as_value_of(np.positive, zero))


def is_readable(*values: Any) -> bool:
    """Whether Python can see the values: none is traced, or spread over several processes."""
    arrays = [v for v in values if type(v) is not float and type(v) is not np.ndarray]  # spares the slower tests
    return not arrays or all(
        not isinstance(v, jax.core.Tracer) and getattr(v, "is_fully_addressable", True) for v in arrays
    )


def is_on_one_device(values: Any) -> bool:
    """Whether no mesh is set, and no array among the values is traced or spread over devices."""
    arrays = [v for v in jax.tree.leaves(values) if isinstance(v, jax.Array)]
    is_local = not arrays or (is_readable(*arrays) and len(devices.committed_to(arrays)) <= 1)
    return is_local and jax.sharding.get_abstract_mesh().empty


def effort() -> Effort:
    return _effort.value


def affordable(choices: Sequence[R]) -> tuple[R, ...]:
    """Of some choices in order of cost, those that the present program holds."""
    return tuple(choices if Effort.SLOW in effort() else choices[:1])


def by_platform(function: Callable[[bool], R]) -> R:
    """`function(on_cpu)`. Outside `jit` the platform is known, which spares tracing the other form."""
    if effort() != Effort.COMPLETE:
        return function(devices.on_cpu())
    return jax.lax.platform_dependent(cpu=lambda: function(True), default=lambda: function(False))


@functools.cache
def _for_short_compilation() -> dict[str, Any]:
    """XLA's older CPU emitters compile in 0.6 of the time, to code as fast. Not every version has the option."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def limited_to(effort: Effort, function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with NaN wherever it would take a method of another kind."""

    def limited(*args: Any, **kwargs: Any) -> Any:
        with _effort(effort):
            return function(*args, **kwargs)

    return limited


def bounded_jit(
    function: Callable[..., Any], static: int = 0, options: Callable[[], Any] = lambda: None
) -> Callable[..., Any]:
    """`jax.jit` with the first arguments static, which keeps the programs of the latest shapes alone.

    JAX keeps thousands. Each holds hundreds of memory maps, of which Linux allows 65,530 before LLVM aborts.
    """

    @functools.lru_cache(_KEPT_SHAPES)
    def jitted(*_: Any) -> Callable[..., Any]:
        def own(*args: Any) -> Any:  # JAX's caches live as long as this does
            return function(*args)

        own.__name__ = own.__qualname__ = OWN_NAME + getattr(function, "__name__", "call")
        return jax.jit(own, static_argnums=range(static), compiler_options=options())

    def call(*args: Any) -> Any:
        shapes = [getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(args[static:])]
        return jitted(bool(options()), args[:static], *shapes)(*args)

    return call


def eager_jit(function: Callable[..., Any], static: int = 0) -> Callable[..., Any]:
    """`bounded_jit` for use outside any other. JAX allows no options under `grad`."""
    return bounded_jit(function, static, lambda: (_for_short_compilation() or None) if is_eager() else None)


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


in_any_member.def_vmap(lambda _, __, flags: (in_any_member(flags.any(0)), False))


def in_precision_of(values: Iterable[Any]) -> contextlib.AbstractContextManager:
    """A primitive's rules run later than its call, when the caller's `jax.enable_x64` block may have ended."""
    has_float64 = any(value.dtype == np.float64 for value in values)
    return enable_x64(True) if has_float64 else contextlib.nullcontext()


def lowering_by(function: Callable[..., Any], multiple_results: bool = False) -> Callable[..., Any]:
    """A primitive's lowering rule, which traces `function` in the precision of its operands."""

    def lowering(context: Any, *args: Any, **params: Any) -> Any:
        with in_precision_of(context.avals_in):
            return mlir.lower_fun(function, multiple_results=multiple_results)(context, *args, **params)

    return lowering


def define(primitive: Primitive, evaluate: Callable[..., list[jax.Array]]) -> None:
    """Let `evaluate(*args, on_cpu=..., **params)` be the primitive. It is traced only when a program is lowered."""

    def lowered(*args: jax.Array, **params: Any) -> list[jax.Array]:
        if any(jax.export.is_symbolic_dim(n) for a in args for n in a.shape):
            raise NotImplementedError("jaxexpbm needs fixed shapes: export for one batch size, and pad with NaN.")
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"), jax.disable_jit(False):
            return evaluate(*args, **params)

    @functools.partial(jax.jit, static_argnums=0)
    def alone(params: tuple[tuple[str, Any], ...], *args: jax.Array) -> list[jax.Array]:
        return primitive.bind(*args, **dict(params))

    def eagerly(*args: jax.Array, **params: Any) -> list[jax.Array]:
        with jax.disable_jit(False):
            return alone(tuple(params.items()), *args)

    lowering = lowering_by(lowered, multiple_results=True)
    primitive.multiple_results = True
    primitive.def_impl(eagerly)
    mlir.register_lowering(primitive, functools.partial(lowering, on_cpu=False))
    mlir.register_lowering(primitive, functools.partial(lowering, on_cpu=True), platform="cpu")
