"""The law as a SciPy random variable. Needs the `scipy` extra.

`ExpFunctional(t=..., nu=...)` is a `ContinuousDistribution` from `scipy.stats.make_distribution`. Multiply it
by a number to scale it. It computes in float64 whether or not JAX's 64-bit mode is on, and leaves that
setting as it was.

Examples:
    >>> X = ExpFunctional(t=0.5, nu=-1.0)
    >>> print(f"{X.mean():.12f} {X.cdf(X.median()):.12f}")
    0.500000000000 0.500000000000
"""

import copyreg
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxexpbm._checks import faults
from jaxexpbm._engine.versions import enable_x64
from jaxexpbm._law import density, moments, quantiles
from jaxexpbm._numerics.domain import WIDE

try:
    from scipy.special import log_ndtr
    from scipy.stats import make_distribution
except ImportError as error:
    raise ImportError("jaxexpbm.scipy needs SciPy 1.17 or later: install the extra jaxexpbm[scipy].") from error

__all__ = ["ExpFunctional"]

_BISECTIONS = 63  # from a range of 1000 in log x down to rounding
_WIDEST_T = 1e4  # a law whose quantiles do not overflow has no sharper bend than one of this t
_LOG_LARGEST = 708.0  # of an x whose reciprocal is a normal number


def _call(function: Callable[..., jax.Array], first: Any, *rest: Any) -> np.ndarray:
    # SciPy broadcasts the parameters. One that is constant goes back to a scalar, for the interpolant.
    first, *arrays = np.broadcast_arrays(*(np.asarray(a, np.float64) for a in (first, *rest)))
    arrays = [a.flat[0] if a.size and (a == a.flat[0]).all() else a for a in arrays]
    # Nothing is differentiated or traced through SciPy, so a scope for 64-bit mode is safe here.
    with enable_x64(True):
        return np.array(function(first, *arrays))


def _method(function: Callable[..., jax.Array]) -> Callable[..., np.ndarray]:
    return lambda self, x, *, t, nu: _call(function, x, t, nu)


def _quantile(log_odds: Any, t: Any, nu: Any) -> np.ndarray:
    return _call(quantiles.at_log_odds, log_odds, t, nu, 1.0)


def _at_score(z: np.ndarray, t: Any, nu: Any) -> np.ndarray:
    return _quantile(log_ndtr(z) - log_ndtr(-z), t, nu)


def _entropy(t: np.ndarray, nu: np.ndarray) -> np.ndarray:
    """By the trapezoid rule in the normal score, in which the law is as smooth whether it is narrow or wide."""
    t, nu = (a[..., None] for a in np.broadcast_arrays(t, nu))
    # The step resolves the bend at the cliff, which is 1 / (2 sqrt(t)) wide in the score.
    z = np.linspace(-8, 8, 1 + 16 * math.ceil(2 + 3 * math.sqrt(min(np.nanmax(t, initial=0), _WIDEST_T))))
    weights = np.exp(-z * z / 2)
    x = _at_score(z, t, nu)
    faults.warn_at(np.isinf(x[..., -1]), "The entropy{entry} is NaN, since the quantiles of that law overflow.")
    return -_call(density.logpdf, np.where(np.isinf(x), np.nan, x), t, nu) @ weights / weights.sum()


def _mode(t: np.ndarray, nu: np.ndarray) -> np.ndarray:
    """By bisection on the slope of the log-density in log x, which keeps the digits that a search by value loses."""
    t, nu = np.broadcast_arrays(t, nu)
    # The density of x peaks left of the median, and never so far down the cliff as this.
    lo = np.log(t / (8 * (1 + abs(nu * t) + t)))
    hi = np.minimum(np.log(_quantile(1.0, t, nu)), _LOG_LARGEST)
    for _ in range(_BISECTIONS):
        middle = (lo + hi) / 2
        rises = _call(_slope, np.exp(middle), t, nu) > 0
        lo = np.where(rises, middle, lo)
        hi = np.where(rises, hi, middle)
    return np.where(hi < _LOG_LARGEST, np.exp((lo + hi) / 2), np.inf)


@jax.jit
def _slope(x: jax.Array, t: jax.Array, nu: jax.Array) -> jax.Array:
    return jax.jvp(lambda x: density.logpdf(x, t, nu), (x,), (x,))[1]


def _log_odds(log_p: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return log_p - np.log(-np.expm1(log_p))


def _central_moment(order: int, t: np.ndarray, nu: np.ndarray) -> np.ndarray:
    t, nu = (a[..., None] for a in np.broadcast_arrays(t, nu))
    mean = _call(moments.mean, t, nu)
    k = np.arange(order + 1)
    terms = np.array([math.comb(order, j) for j in k]) * _call(moments.moment, k, t, nu) * (-mean) ** (order - k)
    # The binomial sum cancels for a narrow law, whose quantiles are all the smoother in the normal score.
    narrow = t * order**2 < 0.5
    z, weights = np.polynomial.hermite_e.hermegauss(32)
    deviations = _at_score(z, np.where(narrow, t, np.nan), nu) - mean
    return np.where(narrow[..., 0], deviations**order @ weights / weights.sum(), terms.sum(-1))


def _highest_nu(*, t: np.ndarray, **_: np.ndarray) -> np.ndarray:
    return WIDE.largest_m / np.asarray(t)


def _lowest_nu(*, t: np.ndarray, **_: np.ndarray) -> np.ndarray:
    return -_highest_nu(t=t)


_T = {"endpoints": (0, WIDE.largest_t), "inclusive": (False, True), "typical": (0.01, 1)}
_NU = {"endpoints": (_lowest_nu, _highest_nu), "inclusive": (True, True), "typical": (-2, 2)}


class _Definition:
    __make_distribution_version__ = "1.16.0"

    parameters = ({"t": _T, "nu": _NU}, {"t": _T})
    support = (0, np.inf)

    def process_parameters(self, t: np.ndarray, nu: np.ndarray | None = None) -> dict[str, np.ndarray]:
        return {"t": t, "nu": np.zeros_like(t) if nu is None else nu}

    pdf = _method(density.pdf)
    logpdf = _method(density.logpdf)
    cdf = _method(density.cdf)
    logcdf = _method(density.logcdf)
    ccdf = _method(density.sf)
    logccdf = _method(density.logsf)
    icdf = _method(quantiles.ppf)
    iccdf = _method(quantiles.isf)

    def ilogcdf(self, log_p: np.ndarray, *, t: np.ndarray, nu: np.ndarray) -> np.ndarray:
        return _quantile(_log_odds(log_p), t, nu)

    def ilogccdf(self, log_p: np.ndarray, *, t: np.ndarray, nu: np.ndarray) -> np.ndarray:
        return _quantile(-_log_odds(log_p), t, nu)

    def entropy(self, *, t: np.ndarray, nu: np.ndarray) -> np.ndarray:
        return _entropy(t, nu)

    def logentropy(self, *, t: np.ndarray, nu: np.ndarray) -> np.ndarray:
        return np.log(_entropy(t, nu) + 0j)

    def mode(self, *, t: np.ndarray, nu: np.ndarray) -> np.ndarray:
        return _mode(t, nu)

    def moment(self, order: int, kind: str = "raw", *, t: np.ndarray, nu: np.ndarray) -> np.ndarray | None:
        if kind == "raw":
            return _call(moments.mean, t, nu) if order == 1 else _call(moments.moment, order, t, nu)
        if order < 2:
            return None
        central = _call(moments.var, t, nu) if order == 2 else _central_moment(int(order), t, nu)
        return central if kind == "central" else central / _call(moments.var, t, nu) ** (order / 2)


# SciPy shows the name of the defining class.
_Definition.__name__ = "ExpFunctional"
ExpFunctional = make_distribution(_Definition())
ExpFunctional.__module__, ExpFunctional.__qualname__ = __name__, "ExpFunctional"  # where pickle looks for it


def _reduce(variable: Any) -> tuple:
    """By its arguments. A variable that has been used also holds methods, which pickle cannot name."""
    names = "t", "nu", "tol", "validation_policy", "cache_policy"
    return functools.partial(ExpFunctional, **{name: getattr(variable, name) for name in names}), ()


copyreg.pickle(ExpFunctional, _reduce)
