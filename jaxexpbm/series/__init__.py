"""Tolmatz's (2008) series for the law of A without drift.

With `z = 1 / (2x)` and `beta = log(8x)`, the density is

    exp(-beta^2 / (8t)) / (x sqrt(2 pi t)) * sum_n sum_m p_n C[n, m] h_m,

where `p_n` are Poisson weights in z, `h_m` are scaled Hermite polynomials and C is a constant matrix.

By default each function has a value and gradients wherever the top-level one has. The series serves the body of the law
for t from 0.5, and the law's other methods serve the rest.

If you name a truncation, by `n_terms` rows from 1 to 256 or `m_terms` columns from 2 to 160, the result is that partial
sum. It is NaN where rounding spoils it: unless its relative error is below `eps^0.4` (5e-7 in float64) or, for `pdf`
and `cdf` in the left tail, its absolute error is below `eps^0.7` (1e-11).
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxexpbm._calls.arguments import promote
from jaxexpbm._calls.public import public
from jaxexpbm._checks import advice, faults
from jaxexpbm._engine.forms import where
from jaxexpbm._engine.kernel import Kernel
from jaxexpbm._law import density, moments
from jaxexpbm._numerics.domain import NARROW, WIDE, Domain
from jaxexpbm._numerics.special import nan_unless
from jaxexpbm.series import _formulas, _kernels
from jaxexpbm.series._kernels import Formula, Named

__all__ = ["cdf", "error_estimate", "logpdf", "pdf", "sf", "stop_loss"]


class _Function(NamedTuple):
    formula: Formula | None  # None for the estimate of the error
    of_law: Callable[..., Array] | None  # the same function at the top level
    at_zero: Callable[[Array, Array], Any]  # its value for x <= 0
    at_infinity: float
    domain: Domain = WIDE

    def kernel(self, named: Named) -> Kernel:
        if self.formula is None or self.of_law is None:
            return _kernels.relative_error(named)
        if any(named):
            return _kernels.partial_sum(self.formula, named)
        return _kernels.converged(self.formula, functools.partial(inspect.unwrap(self.of_law), nu=0.0, scale=1.0))


_PDF = _Function(_formulas.pdf, density.pdf, lambda x, t: 0, 0)
_LOGPDF = _Function(_formulas.logpdf, density.logpdf, lambda x, t: -jnp.inf, -jnp.inf)
_CDF = _Function(_formulas.cdf, density.cdf, lambda x, t: 0, 1)
_SF = _Function(_formulas.sf, density.sf, lambda x, t: 1, 0)
_STOP_LOSS = _Function(_formulas.stop_loss, moments.stop_loss, lambda x, t: jnp.expm1(2 * t) / 2 - x, 0, NARROW)
_ERROR = _Function(None, None, lambda x, t: 0, 0)


def _explain_nans(domain: Domain, arguments: dict[str, Any], value: Any) -> None:
    if advice.has(value, lambda v: v != v):
        x, t = np.asarray(arguments["x"]), np.asarray(arguments["t"])
        message = (
            "The partial sum has no value at x = {x:g}, t = {t:g}, so the result{entry} is NaN. Its terms cancel for a "
            "small t and in far tails, and a negative sum has no logarithm. Name no truncation to get the limit."
        )
        faults.warn_at(np.isnan(value) & ~np.isnan(x) & (t > 0) & (t <= domain.largest_t), message, x=x, t=t)


@functools.cache
def _public(of: _Function, named: Named) -> Callable[..., Array]:
    kernel = of.kernel(named)
    explain = functools.partial(_explain_nans, of.domain) if any(named) else None

    @public(functools.partial(advice.on_law, domain=of.domain), explain=explain)
    def function(x: ArrayLike, t: ArrayLike) -> Array:
        x, t = promote(x, t)
        t = nan_unless(of.domain.holds(t), t)
        value = kernel(where(x <= 0, jnp.inf, x), t)
        outside = where(x <= 0, jnp.asarray(of.at_zero(x, t), x.dtype), of.at_infinity)
        return where(((x <= 0) | (x == jnp.inf)) & ~jnp.isnan(value), outside, value)

    return function


def pdf(x: ArrayLike, t: ArrayLike, *, n_terms: int | None = None, m_terms: int | None = None) -> Array:
    """The density of A.

    Examples:
        >>> print(f"{pdf(0.2, 1.0):.5f}")
        0.42952
    """
    return _public(_PDF, Named.read(n_terms, m_terms))(x, t)


def logpdf(x: ArrayLike, t: ArrayLike, *, n_terms: int | None = None, m_terms: int | None = None) -> Array:
    """The log-density of A.

    Examples:
        >>> print(f"{logpdf(0.2, 1.0):.4f}")
        -0.8451
    """
    return _public(_LOGPDF, Named.read(n_terms, m_terms))(x, t)


def cdf(x: ArrayLike, t: ArrayLike, *, n_terms: int | None = None, m_terms: int | None = None) -> Array:
    """`P(A <= x)`. Its series is that of `1 - sf`.

    Examples:
        >>> print(f"{cdf(1.0, 1.0):.4f}")
        0.4333
    """
    return _public(_CDF, Named.read(n_terms, m_terms))(x, t)


def sf(x: ArrayLike, t: ArrayLike, *, n_terms: int | None = None, m_terms: int | None = None) -> Array:
    """`P(A > x)`: an erfc term, and a double sum like that of the density.

    Examples:
        >>> print(f"{sf(1.0, 1.0):.4f}")
        0.5667
    """
    return _public(_SF, Named.read(n_terms, m_terms))(x, t)


def stop_loss(x: ArrayLike, t: ArrayLike, *, n_terms: int | None = None, m_terms: int | None = None) -> Array:
    """`E (A - x)+`, the paper's Asian call, for t up to 100: three erfc terms, and a double sum.

    Examples:
        >>> print(f"{stop_loss(1.0, 1.0):.4f}")
        2.3931
    """
    return _public(_STOP_LOSS, Named.read(n_terms, m_terms))(x, t)


def error_estimate(x: ArrayLike, t: ArrayLike, *, n_terms: int | None = None, m_terms: int | None = None) -> Array:
    """The estimated relative error of the density's series, from truncation and rounding; inf where no digit is left.

    An order that is not named is the largest. This is the error of the series itself, also where `pdf` leaves it.

    Examples:
        >>> print(error_estimate(1.0, 1.0) < 1e-4, error_estimate(0.01, 0.01))
        True inf
    """
    return _public(_ERROR, Named.read(n_terms, m_terms))(x, t)
