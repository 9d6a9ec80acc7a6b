"""The terms of an option."""

from typing import Any

import numpy as np

from jaxexpbm._calls.arguments import shape_of
from jaxexpbm._calls.terms import count_terms
from jaxexpbm._checks import advice, faults
from jaxexpbm._checks.faults import raise_at, readable
from jaxexpbm._engine.programs import is_readable
from jaxexpbm._numerics.scans import falling, falls

# The arguments whose last axis runs over the fixings.
PER_FIXING = ("fixings", "weights", "observed", "forwards", "vols", "expiries")
# The library's functions that `calibrate` may be given. None of them is ever negative.
OWN_PRICERS: list[Any] = []


def is_flag(is_call: Any) -> Any:
    """True and 1 are calls. False, 0 and QuantLib's -1 are puts."""
    return (is_call == 1) | (is_call == 0) | (is_call == -1)


def has_expired(fixings: Any, expiries: Any) -> Any:
    """A fixing may follow its contract's expiry by five days, for a weekend, settlement and rounding."""
    return fixings > expiries + 5.5 / 365


def check_flag(is_call: Any) -> None:
    if isinstance(is_call, bool) or not is_readable(is_call) or getattr(is_call, "dtype", None) == np.bool_:
        return
    flags = np.asarray(is_call)
    message = "is_call{entry} is {flag}. Pass True or 1 for a call, and False, 0 or -1 for a put."
    raise_at(~is_flag(flags) & ~np.isnan(flags), message, flag=flags)


def check_continuous(arguments: dict[str, Any]) -> None:
    check_flag(arguments["is_call"])
    advice.on_signs(arguments, "spot", "maturity", "elapsed", "average")
    advice.on_volatility(arguments, "vol")
    advice.on_rates(arguments, lambda: arguments["maturity"], "rate", "dividend")
    drift = arguments["rate"], arguments["dividend"]
    advice.on_price(drift, arguments.get("vol", 0.0), arguments["maturity"], ("rate - dividend", "vol", "maturity"))
    if arguments["average"] is None and advice.has(arguments["elapsed"], lambda elapsed: elapsed > 0):
        raise ValueError("elapsed is positive, so part of the average is past. Pass its value so far as average.")


def is_running_average(arguments: dict[str, Any]) -> bool:
    """Whether `observed` is one number for all the past, and not an entry for each fixing."""
    if arguments.get("observed") is None:
        return False
    last = shape_of(arguments["observed"])[-1:]
    return not last or last[0] < count_terms(arguments, PER_FIXING)


def check_discrete(arguments: dict[str, Any]) -> None:
    """Each check is made if Python can see what it needs. A fixing of weight 0 may hold anything."""
    count_terms(arguments, PER_FIXING)
    check_flag(arguments["is_call"])
    advice.on_column("fixings", arguments["fixings"])
    advice.on_signs(arguments, "spot", "discount")
    advice.on_volatility(arguments, "vol")
    seen = readable(arguments)
    if "fixings" not in seen or "weights" not in seen:
        return
    weights = 1.0 if seen["weights"] is None else seen["weights"]
    fixings, weights = np.broadcast_arrays(np.atleast_1d(seen["fixings"]), weights)
    is_active = weights != 0
    raise_at(weights < 0, "weights{entry} is {w}, but must not be negative.", w=weights)
    message = "fixings{entry} is {t}, earlier than one before it. Sort the fixings."
    raise_at(falling(fixings, is_active), message, t=fixings)
    if "observed" in seen:
        observed = np.nan if seen["observed"] is None else seen["observed"]
        _check_past(fixings, is_active & (fixings < 0), "observed", observed)
    if "forwards" in seen:
        _check_past(fixings, is_active & (fixings <= 0), "forwards", seen["forwards"])
    is_future = is_active & (fixings > 0)
    advice.on_rates(arguments, lambda: np.where(is_future, fixings, 0).max(-1), "rate", "dividend")
    advice.on_signs(arguments, "forwards", is_active=is_future)
    advice.on_volatility(arguments, "vols", is_future)
    if "decay" in arguments:
        _check_futures(arguments, seen, is_future)
    elif "vols" in seen:
        raise_at(
            falling(seen["vols"] ** 2 * fixings, is_future),
            "The total variance vols^2 * fixings falls at vols{entry} = {vol}. No single factor has such a curve: "
            "for futures with their own volatilities, use on_futures.",
            vol=seen["vols"],
        )
    for name in {"payment", "expiry"} & seen.keys():
        _check_end(name, seen[name], fixings, is_active)
    if "expiry" in arguments and seen.get("observed") is not None:
        is_observed = fixings < 0 if is_running_average(arguments) else fixings <= 0
        past = np.nansum(np.where(is_active & is_observed, weights * seen["observed"], 0), axis=-1)
        message = "The past fixings in observed{entry} sum to less than 0, which an average strike cannot take."
        raise_at(past < 0, message)


def _check_futures(arguments: dict[str, Any], seen: dict[str, Any], is_future: np.ndarray) -> None:
    if "decay" in seen:
        decay = seen["decay"]
        raise_at(decay < 0, "decay{entry} is {decay}, but must not be negative.", decay=decay)
        if arguments["expiries"] is None:
            message = "decay{entry} is {decay}, which needs expiries: that of the contract behind each fixing."
            raise_at(decay > 0, message, decay=decay)
    if (expiries := seen.get("expiries")) is not None:
        message = "expiries{entry} is {t}, earlier than one before it. No fixing may go back to an earlier contract."
        raise_at(falling(expiries, is_future), message, t=expiries)
        check_expiries(seen["fixings"], expiries, is_future)


def check_expiries(fixings: np.ndarray, expiries: np.ndarray, is_future: np.ndarray) -> None:
    message = (
        "fixings{entry} is {t}, but the contract that it observes expires at {expiry}. Check the dates on which the "
        "fixings roll to the next contract."
    )
    raise_at(is_future & has_expired(fixings, expiries), message, t=fixings, expiry=expiries)


def explain_futures(arguments: dict[str, Any], prices: Any) -> None:
    """Name the first price that is NaN although its arguments are valid. No resolution has sufficed for its law."""
    if not advice.has(prices, lambda price: price != price):
        return
    seen = {name: value for name, value in readable(arguments).items() if value is not None}
    weights = seen.get("weights", np.ones(()))
    market = seen["forwards"] + seen["vols"] + seen.get("expiries", 0)
    is_valid = np.isfinite(market) & (seen["forwards"] >= 0) & (seen["vols"] >= 0)
    is_valid = (weights == 0) | (np.isfinite(seen["fixings"] + weights) & (is_valid | (seen["fixings"] <= 0)))
    terms = seen["strike"] + seen["discount"] + seen["decay"] + seen["is_call"]
    has_terms = np.isfinite(terms) & (seen["discount"] >= 0)
    faults.warn_at(
        np.isnan(prices) & np.atleast_1d(is_valid).all(-1) & has_terms,
        "The price{entry} is NaN: on_futures cannot resolve that row's law to its stated accuracy. Its total variance "
        "is large, or its volatility jumps widely from one contract to the next. Check its vols, or simulate it.",
    )


def _check_past(fixings: np.ndarray, is_past: np.ndarray, name: str, values: Any) -> None:
    message = f"fixings{{entry}} is {{t}}, in the past, but has no value. Pass it in {name}."
    raise_at(is_past & ~np.isfinite(values), message, t=fixings)


def _check_end(name: str, end: np.ndarray | None, fixings: np.ndarray, is_active: np.ndarray) -> None:
    if end is None:
        message = f"The fixings{{entry}} are all past. Pass {name}, the time until the option pays."
        raise_at(np.fmax.reduce(fixings, axis=-1) < 0, message)
        return
    last = np.where(is_active, fixings, 0).max(-1, initial=0)
    message = f"{name}{{entry}} is {{end}}, but must not be before the last fixing, nor before now."
    raise_at(end < last * (1 - 1e-6), message, end=end)
    message = f"{name}{{entry}} is {{end}}, just before the last fixing at {{last}}. The result is NaN there."
    faults.warn_at(falls(end, last), message, end=end, last=last)
