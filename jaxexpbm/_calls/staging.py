"""Outside `jit`, Python can see whether a call needs the slow methods, and compiles them only then.

That holds under `grad`, `jvp` and `hessian` too. A derivative is taken by the method that served the value, so it
stands wherever the value does.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp

from jaxexpbm._engine import devices
from jaxexpbm._engine.isolation import as_member
from jaxexpbm._engine.programs import Effort, bounded_jit, eager_jit, limited_to, primals, runs_at_once
from jaxexpbm._engine.sharding import in_mesh_of

P = ParamSpec("P")
R = TypeVar("R")

_WAYS = ("host_to_device", "device_to_device", "device_to_host")


def entry_point(function: Callable[P, R]) -> Callable[P, R]:
    """For a public function. It runs on the device of its arguments, in the forms that suit that device.

    What it moves is its own scalars, padding and flags, which a user's transfer guard is not about.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        with contextlib.ExitStack() as contexts:
            if any(getattr(jax.config, f"jax_transfer_guard_{way}") for way in _WAYS):
                contexts.enter_context(jax.transfer_guard("allow"))
            # JAX keys its caches on the default device, so that is set only where it makes a difference.
            device = min(devices.committed_to(primals((args, kwargs))), key=lambda d: d.id, default=None)
            if device is not None and (device.platform == "cpu") != devices.on_cpu():
                contexts.enter_context(jax.default_device(device))
            return function(*args, **kwargs)

    return call


def with_own_nans(function: Callable[P, R]) -> Callable[P, R]:
    """A fit works with open bounds, trials that give NaN, and errors that are NaN or infinite. None is a fault."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        with nans_allowed(), jax.debug_infs(False) if jax.debug_infs.value else contextlib.nullcontext():
            return function(*args, **kwargs)

    return call


def nans_allowed() -> contextlib.AbstractContextManager:
    """A NaN from the fast path, or in padding, is no fault for `jax.debug_nans` to report."""
    return jax.debug_nans(False) if jax.debug_nans.value else contextlib.nullcontext()


def in_doubt(output: Any, missing: Any = False) -> Any:
    """Where an output of the fast path does not stand. This is the one rule for every function.

    The fast path fails by a NaN, or by a status that is False. Bad input looks the same, so the complete program
    decides. Only a point for which an argument is `missing` needs no second opinion.
    """
    has_failed = ~output if output.dtype == bool else output != output
    return has_failed if missing is False else has_failed & ~missing


def staged_fit(function: Callable[..., Any], static: int) -> "Staged":
    """For a fit, whose static arguments come first. In a batch, one of bad data spoils no other's derivative."""

    @functools.wraps(function)
    def isolated(*args: Any) -> Any:
        return as_member(functools.partial(function, *args[:static]), *args[static:])

    return Staged(isolated, static)


class Staged:
    """A function, jitted for each `Effort`. Outside `jit` it compiles the slow methods only if it needs them.

    Args:
        function: Takes its static arguments first.
        static: Their number.
        missing: For an elementwise function, from the other arguments to the points at which one is NaN.
        is_final: Whether the function has no slow methods, so that its first result always stands.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        static: int = 0,
        missing: Callable[..., Any] = lambda *_: False,
        is_final: bool = False,
    ) -> None:
        @functools.wraps(function)
        def complete(*args: Any) -> Any:
            with in_mesh_of(args[static:]):
                return function(*args)

        def attempt(*args: Any) -> tuple[Any, jax.Array]:
            result = complete(*args)
            # What rides beside the fields of a fit's result may be NaN or False in a good fit.
            outputs = jax.tree.leaves(tuple(result) if isinstance(result, tuple) else result)
            with jax.numpy_rank_promotion("allow"):
                doubts = [jnp.any(in_doubt(output, missing(*args[static:]))) for output in outputs]
            return result, functools.reduce(operator.or_, doubts)

        self._complete = bounded_jit(complete, static)
        self._general = bounded_jit(limited_to(Effort.GENERAL, complete), static)
        self._attempts = {e: eager_jit(limited_to(e, attempt), static) for e in (Effort.POLYNOMIAL, Effort.FAST_PATH)}
        self._is_final = is_final

    def by_stages(self, attempts: Callable[[], Sequence[Effort]], *args: Any) -> Any:
        """Outside `jit`, the result of the first of the `attempts` that stands, or else that of the general methods.

        No attempt is skipped for having failed before. The programs round differently, and one call must always give
        the same bits.
        """
        if not runs_at_once(args):
            return self._complete(*args)
        for effort in attempts():
            with nans_allowed():
                result, doubt = self._attempts[effort](*args)
            if self._is_final or not jax.device_get(doubt):  # only this flag leaves the device
                return result
        return self._general(*args)

    @entry_point
    def __call__(self, *args: Any) -> Any:
        return self.by_stages(lambda: [Effort.FAST_PATH], *args)
