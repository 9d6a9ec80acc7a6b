"""The arguments of SABR, and the quotes of a smile."""

import functools
import warnings
from types import ModuleType
from typing import Any

import numpy as np

from jaxexpbm._calls.arguments import broadcast_shape, read
from jaxexpbm._calls.conversion import mask_of
from jaxexpbm._calls.terms import count_terms
from jaxexpbm._checks import advice, faults
from jaxexpbm._checks.faults import raise_at, readable
from jaxexpbm._checks.options import check_flag
from jaxexpbm._engine.programs import is_readable, primals
from jaxexpbm._numerics.special import epsilon, positive
from jaxexpbm._tables.layout import SABR_MAX_T

PARAMETERS = ("alpha", "rho", "volvol")
LARGEST_RHO = 0.999
PER_QUOTE = ("strikes", "vols", "weights")  # the arguments whose last axis runs over one smile

_OTHER_BETA = (
    "beta{entry} is {beta}, but only the normal model (0) and the lognormal (1) are exact. "
    "A shifted lognormal gives the skews in between: pass beta=1 and a shift."
)


def count_strikes(strikes: Any, is_quoted: Any) -> Any:
    """The number of different strikes that are quoted. It serves NumPy too."""
    place = np.arange(strikes.shape[-1])
    repeats = (strikes[..., None] == strikes[..., None, :]) & is_quoted[..., None, :] & (place[:, None] > place)
    return (is_quoted & ~repeats.any(-1)).sum(-1)


def is_at_forward(strikes: Any, forward: Any) -> Any:
    """To within the rounding of a smile's finite strikes. It serves NumPy too."""
    return abs(strikes - forward) <= 4 * epsilon(strikes) * abs(strikes).max(-1, keepdims=True)


def check_model(arguments: dict[str, Any]) -> int | None:
    """Returns beta, if Python can see that it is the same throughout."""
    broadcast_shape(arguments, PER_QUOTE)
    check_flag(arguments.get("is_call", True))
    advice.on_signs(arguments, "expiry", "alpha", "volvol", "discount")
    cause = f"but its size must not exceed {LARGEST_RHO}. The result is NaN there."
    advice.warn_where("rho", arguments.get("rho"), lambda rho: abs(rho) > LARGEST_RHO, cause)
    if "volvol" in arguments:
        terms = arguments["volvol"], arguments["expiry"]
        advice.on_size("volvol^2 expiry", lambda volvol, expiry: volvol * volvol * expiry, terms, SABR_MAX_T)
    if not is_readable(arguments["beta"]):
        return None
    beta = np.asarray(arguments["beta"])
    raise_at((beta != 0) & (beta != 1) & ~np.isnan(beta), _OTHER_BETA, beta=beta)
    advice.on_percentage(arguments, "alpha", beta == 1)
    if advice.may_have([arguments["forward"], arguments["shift"]], lambda forward, shift: forward + shift <= 0):
        shifted = np.asarray(arguments["forward"]) + np.asarray(arguments["shift"])
        cause = "but must be positive for beta = 1. Pass a larger shift."
        advice.warn_where("forward + shift", shifted, lambda f: f <= 0, cause, beta == 1)
    return next((known for known in (0, 1) if not (beta == 1 - known).any()), None)


def check_support(arguments: dict[str, Any], name: str, *, is_black: bool, is_quoted: Any = True) -> None:
    """A lognormal model, like a Black volatility, needs a positive shifted strike. `name` is that of the strikes."""
    may_be_below = advice.may_have([arguments[name], arguments["shift"]], lambda strike, shift: strike + shift <= 0)
    if not may_be_below or not is_readable(arguments["beta"]):
        return
    strike, shift, beta = (np.asarray(arguments[key]) for key in (name, "shift", "beta"))
    message = (
        f"{name}{{entry}} is {{strike:g}}, at or below minus the shift of {{shift:g}}, where a lognormal has no "
        "volatility. The result is NaN there. Pass a larger shift."
    )
    faults.warn_at((strike + shift <= 0) & (is_black | (beta == 1)) & is_quoted, message, strike=strike, shift=shift)


def are_percent(forward: Any, strikes: Any, vols: Any, is_quoted: Any, is_black: bool) -> Any:
    """For each strike, whether it cannot be meant as it stands. It serves NumPy too, and `forward` has a last axis.

    No quoted strike lies 15 yearly deviations away. Rates, as plain numbers, are below 0.2.
    """
    distance = abs(strikes - forward)
    if is_black:
        is_far = (distance > 0.2) & (distance > 20 * abs(forward)) | ((forward > 0.2) & (20 * abs(strikes) < forward))
        return is_quoted & (is_far | ~is_quoted).all(-1, keepdims=True)
    return is_quoted & (distance > 15 * vols) & (distance > 0.2) & (vols < 0.1)


def are_distances(xp: ModuleType, forward: Any, strikes: Any) -> Any:
    """For each smile, whether its strikes surround 0 and not the forward."""
    lowest, middle, highest = (f(strikes, axis=-1, keepdims=True) for f in (xp.nanmin, xp.nanmedian, xp.nanmax))
    surround_zero = (lowest < 0) & (highest > 0) & (abs(middle) < abs(forward - middle) / 3)
    return (surround_zero & (abs(forward) > (highest - lowest) / 20))[..., 0]


def _check_strikes(
    name: str, forward: np.ndarray, strikes: np.ndarray, vols: np.ndarray, is_quoted: np.ndarray
) -> None:
    """Cubes are published in percent, and by distance from the forward."""
    message = (
        "strikes{entry} is {strike:g}, too far from the forward of {forward:g} for a volatility of {vol:g}. "
        "They look like percent or basis points. A rate of 4% is 0.04."
    )
    is_far = are_percent(forward, strikes, vols, is_quoted, is_black=name == "black_vols")
    raise_at(is_far, message, strike=strikes, forward=forward, vol=vols)
    message = (
        "The strikes{entry} surround 0, and not the forward of {forward:g}. They look like distances from the forward. "
        "Pass forward + strikes."
    )
    with warnings.catch_warnings(action="ignore"):  # of a smile that is all padding
        is_distance = are_distances(np, forward, strikes)
    raise_at(is_distance, message, forward=forward[..., 0])


def _check_enough(
    seen: dict[str, Any], strikes: np.ndarray, is_quoted: np.ndarray, least: int, match_atm: bool
) -> None:
    if (count := count_strikes(strikes, is_quoted)) < least:
        raise ValueError(f"The smile has too few quotes: {count} strikes, where at least {least} are needed.")
    if match_atm and "forward" in seen and not is_at_forward(strikes[is_quoted], seen["forward"]).any():
        raise ValueError(f"match_atm needs a quote at the forward of {seen['forward']:g}, but the smile has none.")


def _check_units(name: str, seen: dict[str, Any], is_active: np.ndarray) -> None:
    if name == "black_vols":
        advice.on_percentage({name: seen["vols"]}, name, is_active)
    elif "forward" in seen:
        # A rate is a small number, and its normal volatility is a fraction of the largest strike.
        size = np.maximum(np.where(is_active, abs(seen["strikes"]), 0).max(-1), abs(seen["forward"]))[..., None]
        is_large = is_active & (seen["vols"] > np.maximum(0.1, np.where(size < 0.5, 2, 10) * size))
        message = "normal_vols{entry} is {vol}, which looks like basis points or a percentage. 100 bp is 0.01."
        faults.warn_at(is_large, message, vol=seen["vols"])


def read_smiles(name: str, given: dict[str, Any], match_atm: bool) -> dict[str, Any]:
    """The arguments of a fit, with the quotes under `vols`. A masked strike or weight leaves its quote out too."""
    per_quote = "strikes", name, "weights"
    arguments = read(per_quote, **given)
    count_terms(arguments, per_quote)
    arguments["vols"] = arguments.pop(name)
    masked = functools.reduce(np.logical_or, [mask_of(given[other]) for other in ("strikes", "weights")])
    if np.any(masked):
        arguments["vols"] = arguments["vols"] * np.where(masked, np.nan, 1).astype(np.float32)
    seen = readable(primals(arguments))
    if not set(PER_QUOTE) <= seen.keys():
        return arguments
    strikes, vols, weights = np.broadcast_arrays(*(np.atleast_1d(seen[other]) for other in PER_QUOTE))
    is_active = ~np.isnan(vols) & (weights != 0)
    raise_at(is_active & ~positive(weights), "weights{entry} is {w}, but must be finite and not negative.", w=weights)
    message = f"{name}{{entry}} is {{v}}, but must be positive. Mark a missing quote with NaN."
    raise_at(is_active & ~positive(vols), message, v=vols)
    raise_at(is_active & ~np.isfinite(strikes), "strikes{entry} is {k}, but has a quote.", k=strikes)
    _check_units(name, seen, is_active)
    shape = broadcast_shape(arguments, PER_QUOTE)
    by_smile = {key: seen[key][..., None] for key in ("forward", "shift", "beta") if key in seen}
    if "forward" in seen:
        _check_strikes(name, by_smile["forward"], strikes, vols, is_active)
    if {"shift", "beta"} <= seen.keys():
        check_support(by_smile | {"strikes": strikes}, "strikes", is_black=name == "black_vols", is_quoted=is_active)
    if not shape:
        _check_enough(seen, strikes, is_active, max(1, sum(key not in given for key in PARAMETERS)), match_atm)
    return arguments
