"""Warnings for input that gives NaN, or a number that was hardly meant."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxexpbm._calls.arguments import shape_of
from jaxexpbm._calls.fetching import Summary, extremes_of
from jaxexpbm._checks.faults import warn, warn_at
from jaxexpbm._engine.programs import is_readable
from jaxexpbm._numerics.domain import LARGEST_END, NARROW, WIDE, Domain

_LARGEST_VOL = 5.0
_ROUNDING = 5e-7  # of a product in float32


def has(value: Any, is_bad: Callable[[Any], Any]) -> bool:
    """Whether Python can see a bad entry."""
    if isinstance(value, float):
        return is_bad(value)
    return value is not None and is_readable(value) and is_bad(np.asarray(extremes_of(value))).any()


def may_have(values: Sequence[Any], is_bad: Callable[..., Any]) -> bool:
    """For a fault of several arguments together. Of those on an accelerator, it tries each combination of extremes."""
    if not is_readable(*values):
        return False
    if not any(isinstance(value, Summary) for value in values):
        return True
    ends = [[np.nanmin(some), np.nanmax(some)] for some in map(extremes_of, values)]
    with np.errstate(all="ignore"):
        return not np.isfinite(ends).all() or is_bad(*np.ix_(*ends)).any()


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


def on_probability(arguments: Mapping[str, Any]) -> None:
    cause = "but must be a probability: 95% is 0.95. The result is NaN there."
    warn_where("q", arguments.get("q"), lambda q: (q < 0) | (q > 1), cause)


def on_law(arguments: Mapping[str, Any], domain: Domain = WIDE) -> None:
    """For a function of t, and perhaps of nu and a scale."""
    t, nu = arguments["t"], arguments.get("nu")
    cause = f"but must lie in (0, {domain.largest_t:g}]. The result is NaN there."
    warn_where("t", t, lambda t: (t <= 0) | (t > domain.largest_t), cause)
    warn_where("scale", arguments.get("scale"), lambda s: s <= 0, "but must be positive. The result is NaN there.")
    on_probability(arguments)
    if nu is not None:
        on_size("nu t", lambda nu, t: nu * t, (nu, t), domain.largest_m)


def on_narrow_law(arguments: Mapping[str, Any], largest_b: float = LARGEST_END) -> None:
    on_law(arguments, NARROW)
    if "b" in arguments:
        on_size("b", lambda b: b, [arguments["b"]], largest_b)


def on_price(drift: Sequence[Any], vol: Any, time: Any, names: tuple[str, str, str], is_active: Any = True) -> None:
    """For the average of a price, whose law must lie in the narrow domain. Its drift is the first less the others."""
    of_drift, of_vol, of_time = names
    on_size(f"{of_vol}^2 {of_time}", lambda vol, time: vol * vol * time, (vol, time), 4 * NARROW.largest_t, is_active)
    name = f"({of_drift} - {of_vol}^2 / 2) {of_time}"
    on_size(
        name,
        lambda vol, time, mu, *less: (mu - sum(less) - vol * vol / 2) * time,
        (vol, time, *drift),
        2 * NARROW.largest_m,
        is_active,
    )


def on_size(
    name: str, formula: Callable[..., Any], values: Sequence[Any], largest: float, is_active: Any = True
) -> None:
    """For a quantity that several arguments make up."""
    if not may_have(values, lambda *ends: abs(formula(*ends)) > largest):
        return
    try:
        with np.errstate(all="ignore"):
            value = formula(*(v if isinstance(v, float) else np.asarray(v) for v in values))
    except ValueError:  # the shapes do not broadcast, and a later error names them
        return
    cause = f"but its size must not exceed {largest:g}. The result is NaN there."
    warn_where(
        f"({name})" if np.ndim(value) else name,
        value,
        lambda v: (abs(v) > largest * (1 + _ROUNDING)) & (abs(v) < np.inf),
        cause,
        is_active,
    )


def on_column(name: str, dates: Any) -> None:
    shape = shape_of(dates)
    if len(shape) == 2 and shape[0] > 1 and shape[1] == 1 and is_readable(dates):
        warn(
            f"{name} has shape {shape}. Its last axis runs over the dates, so this is {shape[0]} schedules of one date "
            f"each. For one schedule, pass np.ravel({name})."
        )
