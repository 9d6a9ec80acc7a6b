"""A series of averages. Its dates are read in `_dates/`."""

from typing import Any

import numpy as np

from jaxexpbm._calls.arguments import shape_of
from jaxexpbm._checks.faults import first_entry
from jaxexpbm._engine.programs import is_readable, primals
from jaxexpbm._numerics.special import positive


def in_use(averages: Any) -> Any:
    """The periods from the first published average to the last."""
    known = (averages == averages).cumsum(-1)
    return (known > 0) & ((known < known[..., -1:]) | (averages == averages))


def check_series(averages: Any, horizon: Any, least: int) -> None:
    """Raise for too few averages, or for a value that is not positive, where Python can see it."""
    n = shape_of(averages)[-1] if shape_of(averages) else 1
    if n < least:
        raise ValueError(f"averages has too few values: {n}, where at least {least} are needed.")
    averages, horizon = primals((averages, horizon))
    if not is_readable(averages):
        return
    averages = np.asarray(averages)
    is_known = ~np.isnan(averages)
    columns = {"averages": (averages, is_known, " Mark a missing period with NaN.")}
    if is_readable(horizon):
        columns["horizon"] = (np.asarray(horizon), in_use(averages), "")
    for name, (values, is_active, remedy) in columns.items():
        values, is_active = np.broadcast_arrays(values, is_active)
        if (breaks := is_active & ~positive(values)).any():
            index, spelled = first_entry(breaks)
            place = f"at index {spelled[1:-1]}"
            raise ValueError(f"{name} must be positive and finite, but is {values[index]} {place}.{remedy}")
    if (fewest := is_known.sum(-1).min(initial=least)) < least:
        raise ValueError(
            f"averages has too few values that are not missing: {fewest}, where at least {least} are needed."
        )
