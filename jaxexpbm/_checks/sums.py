"""The terms of a sum, or of the plan behind it."""

from typing import Any

import numpy as np

from jaxexpbm._checks import advice, faults
from jaxexpbm._checks.faults import readable
from jaxexpbm._numerics.scans import falling, falls


def _time_at_high_rate(seen: dict[str, Any], is_active: np.ndarray, is_one_rate: bool) -> np.ndarray:
    """How long a `mu` above 1 holds, in the shape of `mu`."""
    times = np.atleast_1d(seen["times"])
    is_forward = "end" not in seen
    lengths = np.diff(times, prepend=0) if is_forward else -np.diff(seen["end"][..., None] - times, append=0)
    if is_one_rate:
        return np.where(is_active, lengths, 0).sum(-1)
    return np.where(is_active & (abs(seen["mu"]) > 1), lengths, 0).sum(-1, keepdims=True)


def check_terms(arguments: dict[str, Any], amounts: str, order: str) -> None:
    """Name the first entry that makes the law NaN. `amounts` and `order` name the arguments with those roles."""
    seen = readable(arguments)
    advice.on_signs(arguments, "spot", amounts)
    if order == "times":
        advice.on_column(order, arguments[order])
    if amounts in arguments and amounts not in seen:
        return
    is_active = seen.get(amounts, np.ones(())) != 0
    advice.on_volatility(arguments, "sigma", True if "spot" in arguments else is_active)
    if order not in seen:
        return
    values = seen[order]
    advice.on_rates(arguments, lambda: _time_at_high_rate(seen, is_active, "spot" in arguments), "mu")
    message = f"{order}{{entry}} is {{value}}, {{cause}}. The law is NaN."
    faults.warn_at(falling(values, is_active), message, value=values, cause="less than one before it: sort the terms")
    if "end" not in arguments:
        advice.on_signs(arguments, order, is_active=is_active)
    elif "end" in seen:
        faults.warn_at(is_active & falls(seen["end"][..., None], values), message, value=values, cause="after the end")
