"""Checks on the arguments of SABR, made where Python can see them. Under `jit` the same faults give NaN."""

import functools
from typing import Any

import numpy as np

from jaxexpbm._calls import advice
from jaxexpbm._calls.arguments import broadcast_shape, read
from jaxexpbm._calls.checks import is_readable, raise_at, readable
from jaxexpbm._calls.conversion import mask_of
from jaxexpbm._calls.terms import count_terms
from jaxexpbm._numerics.special import positive
from jaxexpbm._options.terms import check_flag
from jaxexpbm._sabr.smile import LARGEST_RHO, LEAST_QUOTES, count_strikes
from jaxexpbm._tables.layout import SABR_MAX_T

PER_QUOTE = ("strikes", "vols", "weights")  # the arguments whose last axis runs over one smile

_OTHER_BETA = (
    "beta{entry} is {beta}, but only the normal model (0) and the lognormal (1) are exact. "
    "A shifted lognormal gives the skews in between: pass beta=1 and a shift."
)


def check_model(arguments: dict[str, Any]) -> int | None:
    """Returns beta, if Python can see that it is the same throughout."""
    broadcast_shape(arguments, PER_QUOTE)
    check_flag(arguments.get("is_call", True))
    advice.on_signs(arguments, "expiry", "alpha", "volvol", "discount")
    cause = f"but its size must not exceed {LARGEST_RHO}. The result is NaN there."
    advice.warn_where("rho", arguments.get("rho"), lambda rho: abs(rho) > LARGEST_RHO, cause)
    if "volvol" in arguments and is_readable(arguments["volvol"], arguments["expiry"]):
        t = np.square(np.asarray(arguments["volvol"]), dtype=float) * np.asarray(arguments["expiry"])
        advice.warn_where(
            "volvol^2 expiry", t, lambda t: t > SABR_MAX_T, f"above {SABR_MAX_T:g}. The result is NaN there."
        )
    if not is_readable(arguments["beta"]):
        return None
    beta = np.asarray(arguments["beta"])
    raise_at((beta != 0) & (beta != 1) & ~np.isnan(beta), _OTHER_BETA, beta=beta)
    advice.on_percentage(arguments, "alpha", beta == 1)
    if is_readable(arguments["forward"], arguments["shift"]):
        shifted = np.asarray(arguments["forward"]) + np.asarray(arguments["shift"])
        cause = "but must be positive for beta = 1. Pass a larger shift."
        advice.warn_where("forward + shift", shifted, lambda f: f <= 0, cause, beta == 1)
    return next((known for known in (0, 1) if not (beta == 1 - known).any()), None)


def _check_units(name: str, seen: dict[str, Any], counts: np.ndarray) -> None:
    if name == "black_vols":
        advice.on_percentage({name: seen["vols"]}, name, counts)
    elif "forward" in seen:
        # A rate is a small number, and its normal volatility is a fraction of the largest strike.
        size = np.maximum(np.where(counts, abs(seen["strikes"]), 0).max(-1), abs(seen["forward"]))[..., None]
        is_large = counts & (seen["vols"] > np.maximum(0.1, np.where(size < 0.5, 2, 10) * size))
        message = "normal_vols{entry} is {vol}, which looks like basis points or a percentage. 100 bp is 0.01."
        advice.warn_at(is_large, message, vol=seen["vols"])


def read_smiles(name: str, given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of a fit, with the quotes under `vols`. A masked strike or weight leaves its quote out too."""
    arguments = read(**given)
    count_terms(arguments, ("strikes", name, "weights"))
    arguments["vols"] = arguments.pop(name)
    masked = functools.reduce(np.logical_or, [mask_of(given[other]) for other in ("strikes", "weights")])
    if np.any(masked):
        arguments["vols"] = arguments["vols"] * np.where(masked, np.nan, 1).astype(np.float32)
    seen = readable(arguments)
    if not set(PER_QUOTE) <= seen.keys():
        return arguments
    strikes, vols, weights = np.broadcast_arrays(*(np.atleast_1d(seen[other]) for other in PER_QUOTE))
    counts = ~np.isnan(vols) & (weights != 0)
    raise_at(counts & ~positive(weights), "weights{entry} is {w}, but must be finite and not negative.", w=weights)
    raise_at(
        counts & ~positive(vols),
        f"{name}{{entry}} is {{v}}, but must be positive. Mark a missing quote with NaN.",
        v=vols,
    )
    raise_at(counts & ~np.isfinite(strikes), "strikes{entry} is {k}, but has a quote.", k=strikes)
    _check_units(name, seen, counts)
    if not broadcast_shape(arguments, PER_QUOTE) and (count := count_strikes(strikes, counts)) < LEAST_QUOTES:
        raise ValueError(f"The smile has too few quotes: {count} strikes, where at least {LEAST_QUOTES} are needed.")
    return arguments
