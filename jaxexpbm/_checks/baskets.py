"""The arguments of a basket: its covariance, and the factors behind one."""

from types import ModuleType
from typing import Any

import numpy as np

from jaxexpbm._calls.arguments import shape_of
from jaxexpbm._calls.terms import Arguments, count_terms
from jaxexpbm._checks import advice, faults
from jaxexpbm._checks.faults import raise_at, readable
from jaxexpbm._checks.options import check_expiries, check_flag
from jaxexpbm._numerics.special import epsilon

OF_PRICE = {"forwards": ("terms",), "weights": ("terms",), "covariance": ("terms", "terms")}
OF_COVARIANCE = {
    "fixings": ("terms",),
    "expiries": ("terms",),
    "vols": ("terms", "factors"),
    "correlation": ("factors", "factors"),
    "reversion": ("factors",),
}
_MOST_TERMS = 2000


def slack(matrix: Any) -> float:
    """By which rounding may move an eigenvalue of a matrix of correlations, with room for how it was computed."""
    return max(4 * (matrix.shape[-1] + 2) * epsilon(matrix), 1e-11)


def unit_diagonal(matrix: Any, xp: ModuleType) -> Any:
    """A variance that is not positive cannot be scaled. Its row is magnified, since it must be 0."""
    variances = xp.diagonal(matrix, axis1=-2, axis2=-1)
    least = xp.maximum(epsilon(matrix) * variances.max(-1, keepdims=True), 1e-30)
    scales = xp.where(variances > 0, variances, least) ** -0.5
    return matrix * scales[..., None] * scales[..., None, :]


def _check_definite(name: str, matrix: np.ndarray) -> None:
    """A NaN entry is left to give a NaN result."""
    scaled = unit_diagonal(np.where(np.isfinite(matrix).all((-2, -1), keepdims=True), matrix, 0), np)
    message = f"{name} must be symmetric, but {name}{{entry}} is {{a}}, and its mirror image is {{b}}."
    raise_at(abs(scaled - scaled.swapaxes(-2, -1)) > slack(scaled), message, a=matrix, b=matrix.swapaxes(-2, -1))
    try:
        np.linalg.cholesky(scaled + slack(scaled) * np.eye(scaled.shape[-1]))
    except np.linalg.LinAlgError:
        lowest = np.linalg.eigvalsh(scaled.astype(float))[..., 0]
        message = (
            f"{name}{{entry}} is not positive semi-definite: scaled to variances of 1, it has the eigenvalue "
            "{lowest:.3g}. No prices can have these correlations. Check them, and do not round a singular matrix."
        )
        raise_at(lowest < -slack(scaled), message, lowest=lowest)


def _check_square(name: str, matrix: Any, size: int, kind: str) -> None:
    if shape_of(matrix)[-2:] != (size, size):
        raise ValueError(f"{name} has shape {shape_of(matrix)}, but must end in ({size}, {size}), for {size} {kind}.")


def _count(arguments: Arguments, axes: dict[str, Any]) -> int:
    if (count := count_terms(arguments, axes)) > _MOST_TERMS:
        raise ValueError(f"A basket takes at most {_MOST_TERMS:,} terms, but has {count:,}. Merge neighbouring dates.")
    return count


def _in_use(seen: Arguments) -> Any:
    """The entries of the covariance between terms that have a weight."""
    has_weight = np.atleast_1d(1 if seen["weights"] is None else seen["weights"]) != 0
    return has_weight[..., None] & has_weight[..., None, :]


def check_price(arguments: Arguments) -> None:
    _check_square("covariance", arguments["covariance"], _count(arguments, OF_PRICE), "terms")
    check_flag(arguments["is_call"])
    advice.on_signs(arguments, "discount")
    seen = readable(arguments)
    if "covariance" in seen and "weights" in seen:
        _check_definite("covariance", np.where(_in_use(seen), seen["covariance"], 0))


def explain_price(arguments: Arguments, prices: Any) -> None:
    """Name the first price that is NaN although its arguments are valid."""
    if not advice.has(prices, lambda price: price != price):
        return
    seen = readable(arguments)
    weights = 1 if seen["weights"] is None else seen["weights"]
    is_valid = np.atleast_1d(np.isfinite(np.where(weights == 0, 0, seen["forwards"]) + weights)).all(-1)
    is_valid = is_valid & np.isfinite(np.where(_in_use(seen), seen["covariance"], 0)).all((-2, -1))
    faults.warn_at(
        np.isnan(prices) & is_valid & np.isfinite(seen["strike"] + seen["is_call"]) & (seen["discount"] >= 0),
        "The price{entry} is NaN: basket.price cannot resolve that row's law to its stated accuracy. It has many "
        "independent terms of large variance, or its strike lies where a spread turns back. Check its covariance, "
        "or simulate it.",
    )


def check_covariance(arguments: Arguments) -> None:
    terms, vols = _count(arguments, OF_COVARIANCE), shape_of(arguments["vols"])
    if vols == (terms,) and terms > 1:
        raise ValueError(
            f"vols has shape {vols}, but needs an axis of terms and one of factors. For one factor pass "
            "vols[:, None]. For an asset to each term pass numpy.diag(vols), with their correlation."
        )
    if shape := shape_of(arguments["correlation"]):
        _check_square("correlation", arguments["correlation"], max((*vols[-1:], shape[-1])), "factors")
    seen = readable(arguments)
    is_future = np.atleast_1d(seen["fixings"] > 0 if "fixings" in seen else True)
    advice.on_volatility({"vols": abs(seen.get("vols", 0.0))}, "vols", is_future[..., None])
    if "fixings" in seen and seen.get("expiries") is not None:
        check_expiries(seen["fixings"], seen["expiries"], is_future)
    if (correlation := seen.get("correlation")) is not None:
        tolerance = slack(np.atleast_1d(correlation))
        message = "correlation{entry} is {rho}, but must lie in [-1, 1]."
        raise_at(abs(correlation) > 1 + tolerance, message, rho=correlation)
        factors = max((*vols[-1:], *shape_of(arguments["reversion"])[-1:], *shape[-1:]), default=1)
        matrix = correlation if shape else np.where(np.eye(factors, dtype=bool), 1, correlation)
        message = "correlation{entry} is {rho}, but must be 1 on the diagonal."
        raise_at(np.eye(factors, dtype=bool) & (abs(matrix - 1) > tolerance), message, rho=matrix)
        _check_definite("correlation", matrix)
