"""Checks on the terms of a contract, made where Python can see them. Under `jit` the same faults give NaN."""

from typing import Any

import numpy as np

from jaxexpbm._calls.checks import first_entry, is_readable
from jaxexpbm._calls.terms import count_terms
from jaxexpbm._sums.schedule import falls

PER_FIXING = ("fixings", "weights", "observed", "forwards", "vols")  # the arguments whose last axis runs over fixings


def is_flag(is_call: Any) -> Any:
    """True and 1 are calls. False, 0 and QuantLib's -1 are puts."""
    return (is_call == 1) | (is_call == 0) | (is_call == -1)


def check_flag(is_call: Any) -> None:
    if isinstance(is_call, bool) or not is_readable(is_call) or getattr(is_call, "dtype", None) == np.bool_:
        return
    flags = np.asarray(is_call)
    unknown = ~is_flag(flags) & ~np.isnan(flags)
    if unknown.any():
        index, spelled = first_entry(unknown)
        raise ValueError(
            f"is_call{spelled} is {flags[index]}. Pass True or 1 for a call, and False, 0 or -1 for a put."
        )


def check_continuous(arguments: dict[str, Any]) -> dict[str, Any]:
    check_flag(arguments["is_call"])
    if arguments["average"] is not None:
        return arguments
    elapsed = arguments["elapsed"]
    is_seasoned = (
        elapsed > 0 if isinstance(elapsed, float) else is_readable(elapsed) and (np.asarray(elapsed) > 0).any()
    )
    if is_seasoned:
        raise ValueError("elapsed is positive, so part of the average is past. Pass its value so far as average.")
    return {**arguments, "average": np.nan}


def _raise_at(faults: np.ndarray, message: str, **arrays: np.ndarray) -> None:
    """`message` may name any of the arrays, for its entry at the first fault; and `entry`, for that index."""
    if faults.any():
        index, spelled = first_entry(faults)
        values = {name: np.broadcast_to(array, faults.shape)[index] for name, array in arrays.items()}
        raise ValueError(message.format(entry=spelled, **values))


def _falls(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    highest = np.fmax.accumulate(np.where(counts, values, -np.inf), axis=-1)
    return counts & falls(values.astype(np.result_type(values, np.float32)), highest)


def check_discrete(arguments: dict[str, Any]) -> None:
    """Each check is made if Python can see what it needs. A fixing of weight 0 may hold anything."""
    count_terms(arguments, PER_FIXING)
    check_flag(arguments["is_call"])
    seen: dict[str, Any] = {
        name: None if v is None else np.asarray(v) for name, v in arguments.items() if is_readable(v)
    }
    if "fixings" not in seen or "weights" not in seen:
        return
    weights = 1.0 if seen["weights"] is None else seen["weights"]
    fixings, weights = np.broadcast_arrays(np.atleast_1d(seen["fixings"]), weights)
    counts = weights != 0
    _raise_at(weights < 0, "weights{entry} is {w}, but must not be negative.", w=weights)
    _raise_at(
        _falls(fixings, counts), "fixings{entry} is {t}, earlier than one before it. Sort the fixings.", t=fixings
    )
    if "observed" in seen:
        observed = np.nan if seen["observed"] is None else seen["observed"]
        _check_past(fixings, counts & (fixings < 0), "observed", observed)
    if "forwards" in seen:
        _check_past(fixings, counts & (fixings <= 0), "forwards", seen["forwards"])
    if "vols" in seen:
        _raise_at(
            _falls(*np.broadcast_arrays(seen["vols"] ** 2 * fixings, counts & (fixings > 0))),
            "The total variance vols^2 * fixings falls at vols{entry} = {vol}. No single factor has such a curve.",
            vol=seen["vols"],
        )
    for name in {"payment", "expiry"} & seen.keys():
        _check_end(name, seen[name], fixings, counts)
    if "expiry" in arguments and seen.get("observed") is not None:
        past = np.nansum(np.where(counts & (fixings <= 0), weights * seen["observed"], 0), axis=-1)
        _raise_at(
            past < 0, "The past fixings in observed{entry} sum to less than 0, which an average strike cannot take."
        )


def _check_past(fixings: np.ndarray, is_past: np.ndarray, name: str, values: Any) -> None:
    message = f"fixings{{entry}} is {{t}}, in the past, but has no value. Pass it in {name}."
    _raise_at(is_past & ~np.isfinite(values), message, t=fixings)


def _check_end(name: str, end: np.ndarray | None, fixings: np.ndarray, counts: np.ndarray) -> None:
    if end is None:
        message = f"The fixings{{entry}} are all past. Pass {name}, the time until the option pays."
        _raise_at(np.fmax.reduce(fixings, axis=-1) < 0, message)
        return
    last = np.where(counts, fixings, 0).max(-1, initial=0)
    message = f"{name}{{entry}} is {{end}}, but must not be before the last fixing, nor before now."
    _raise_at(end < last * (1 - 1e-6), message, end=end)
