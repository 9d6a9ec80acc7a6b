"""Warnings for input that gives NaN, or a number that was hardly meant."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxexpbm._calls.arguments import shape_of
from jaxexpbm._checks.faults import warn, warn_at
from jaxexpbm._engine.programs import is_readable

_LARGEST_VOL = 5.0


def has(value: Any, is_bad: Callable[[Any], Any]) -> bool:
    """Whether Python can see a bad entry. An array on an accelerator stays there."""
    if isinstance(value, float):
        return is_bad(value)
    if value is None or not is_readable(value):
        return False
    if isinstance(value, jax.Array) and jax.default_backend() != "cpu":
        with jax.ensure_compile_time_eval():
            return bool(jax.device_get(is_bad(value).any()))
    return is_bad(np.asarray(value)).any()


def warn_where(name: str, value: Any, is_bad: Callable[[Any], Any], cause: str, is_active: Any = True) -> None:
    """For the first entry of one argument that is bad, among the active ones."""
    if not is_readable(is_active) or not has(value, is_bad):
        return
    value = np.asarray(value)
    faults = is_bad(value) & np.asarray(is_active)
    # Name the entry in the argument's own shape.
    faults = faults.any(tuple(range(faults.ndim - value.ndim)))
    faults = faults.any(tuple(axis for axis, n in enumerate(value.shape) if n == 1), keepdims=True)
    warn_at(faults, f"{name}{{entry}} is {{value}}, {cause}", value=value)


def on_signs(arguments: Mapping[str, Any], *names: str, is_active: Any = True) -> None:
    """For those of the named arguments that are present."""
    for name in names:
        cause = "but must be finite and not negative. The result is NaN there."
        warn_where(name, arguments.get(name), lambda v: (v < 0) | (v == np.inf), cause, is_active)


def on_volatility(arguments: Mapping[str, Any], name: str, is_active: Any = True) -> None:
    on_signs(arguments, name, is_active=is_active)
    on_percentage(arguments, name, is_active)


def on_percentage(arguments: Mapping[str, Any], name: str, is_active: Any = True) -> None:
    cause = "which looks like a percentage. A volatility of 30% is 0.3."
    warn_where(name, arguments.get(name), lambda v: (v > _LARGEST_VOL) & (v < np.inf), cause, is_active)


def on_rates(arguments: Mapping[str, Any], time: Callable[[], Any], *names: str, is_active: Any = True) -> None:
    """A rate above 1 is suspect if it holds for long enough to multiply by e. `time` is asked only for such a rate."""
    for name in names:
        rate = arguments.get(name)
        if has(rate, lambda r: abs(r) > 1) and (years := time()) is not None and is_readable(years, is_active):
            is_long = abs(np.asarray(rate)) * np.asarray(years) > 1
            cause = "which looks like a percentage. A rate of 5% is 0.05."
            warn_where(name, rate, lambda r: (abs(r) > 1) & (abs(r) < np.inf), cause, is_active & is_long)


def on_law(arguments: Mapping[str, Any]) -> None:
    """For a function of t, and perhaps of a scale."""
    cause = "but must lie in (0, 100]. The result is NaN there."
    warn_where("t", arguments["t"], lambda t: (t <= 0) | (t > 100), cause)
    warn_where("scale", arguments.get("scale"), lambda s: s <= 0, "but must be positive. The result is NaN there.")


def on_column(name: str, dates: Any) -> None:
    shape = shape_of(dates)
    if len(shape) == 2 and shape[0] > 1 and shape[1] == 1 and is_readable(dates):
        warn(
            f"{name} has shape {shape}. Its last axis runs over the dates, so this is {shape[0]} schedules of one date "
            f"each. For one schedule, pass np.ravel({name})."
        )
