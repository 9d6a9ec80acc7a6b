"""Tolmatz's (2008) series for the law of A without drift.

With `z = 1 / (2x)` and `alpha = log(8x) - 2t`, the density is

    z^1.5 exp(t/2 - alpha^2 / (8t)) / sqrt(2 pi t) * sum_n sum_m p_n C[n, m] h_m,

where `p_n` are Poisson weights in z, `h_m` are scaled Hermite polynomials and C is a constant matrix.
It cancels for small t. A value is NaN unless its estimated relative error is below `eps^0.4` (5e-7 in
float64) or, for `pdf` and `cdf` in the left tail, its absolute error is below `eps^0.7` (1e-11).

Every function takes x, t and two static truncation orders: `n_terms` rows, from 1 to 256, and `m_terms` columns, from 2
to 160. An order that you name is used as given. Otherwise each point gets one that suffices, which in float64 reaches
t = 0.1. `jaxexpbm.pdf` and its kin hold for every t, and with drift.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxexpbm._calls.arguments import promote, read
from jaxexpbm._calls.public import public
from jaxexpbm._checks import faults
from jaxexpbm._checks.advice import on_law
from jaxexpbm._engine.forms import where
from jaxexpbm._engine.programs import is_readable, primals
from jaxexpbm._integral.domain import MAX_T, supported
from jaxexpbm._numerics.special import nan_unless
from jaxexpbm.series import _formulas
from jaxexpbm.series._truncations import Formula, Named, kernel, read_truncation

__all__ = ["cdf", "error_estimate", "logpdf", "pdf", "sf"]


@functools.cache
def _function(formula: Formula, ends: tuple[float, float], named: Named) -> Callable[..., Array]:
    """The formula as a function of (x, t) that takes the values `ends` at x <= 0 and at x = inf."""

    @public(on_law)
    def function(x: ArrayLike, t: ArrayLike) -> Array:
        x, t = promote(x, t)
        value = kernel(formula, named, x.dtype.name)(where(x <= 0, jnp.inf, x), nan_unless(supported(t), t))
        return where(((x <= 0) | (x == jnp.inf)) & ~jnp.isnan(value), where(x <= 0, *ends), value)

    return function


def _explain_nans(value: np.ndarray, x: Any, t: Any) -> None:
    if np.isnan(value).any():
        x, t = np.asarray(x), np.asarray(t)
        message = (
            "The series has no trustworthy value at x = {x:g}, t = {t:g}, so the result{entry} is NaN. It cancels for "
            "a small t and in far tails, and a truncation that you name may be too short. jaxexpbm.pdf and its kin "
            "hold for any x, and any t up to 100."
        )
        faults.warn_at(np.isnan(value) & ~np.isnan(x) & (t > 0) & (t <= MAX_T), message, x=x, t=t)


def _call(
    formula: Formula, ends: tuple[float, float], x: ArrayLike, t: ArrayLike, n_terms: int | None, m_terms: int | None
) -> Array:
    value = _function(formula, ends, read_truncation(n_terms, m_terms))(x, t)
    if is_readable(seen := primals(value)):
        _explain_nans(np.asarray(seen), **primals(read(x=x, t=t)))
    return value


def pdf(x: ArrayLike, t: ArrayLike, *, n_terms: int | None = None, m_terms: int | None = None) -> Array:
    """The density of A.

    Examples:
        >>> print(f"{pdf(0.2, 1.0):.5f}")
        0.42952
    """
    return _call(_formulas.pdf, (0.0, 0.0), x, t, n_terms, m_terms)


def logpdf(x: ArrayLike, t: ArrayLike, *, n_terms: int | None = None, m_terms: int | None = None) -> Array:
    """The log-density of A; NaN wherever the density lacks relative accuracy.

    Examples:
        >>> print(f"{logpdf(0.2, 1.0):.4f}")
        -0.8451
    """
    return _call(_formulas.logpdf, (-jnp.inf, -jnp.inf), x, t, n_terms, m_terms)


def cdf(x: ArrayLike, t: ArrayLike, *, n_terms: int | None = None, m_terms: int | None = None) -> Array:
    """`P(A <= x)`, as `1 - sf`.

    Examples:
        >>> print(f"{cdf(1.0, 1.0):.4f}")
        0.4333
    """
    return _call(_formulas.cdf, (0.0, 1.0), x, t, n_terms, m_terms)


def sf(x: ArrayLike, t: ArrayLike, *, n_terms: int | None = None, m_terms: int | None = None) -> Array:
    """`P(A > x)`: an erfc term, and a double sum like that of the density.

    Examples:
        >>> print(f"{sf(1.0, 1.0):.4f}")
        0.5667
    """
    return _call(_formulas.sf, (1.0, 0.0), x, t, n_terms, m_terms)


def error_estimate(x: ArrayLike, t: ArrayLike, *, n_terms: int | None = None, m_terms: int | None = None) -> Array:
    """The estimated relative error of `pdf` from truncation and rounding; inf where no digit is left.

    Examples:
        >>> print(error_estimate(1.0, 1.0) < 1e-4, error_estimate(0.01, 0.01))
        True inf
    """
    return _call(_formulas.relative_error, (0.0, 0.0), x, t, n_terms, m_terms)
