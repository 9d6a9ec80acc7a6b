"""Functions of (d, t, m) in the box of everyday points, each as one polynomial from `tools/polynomials.py`.

| Name | d | Value |
|---|---|---|
| `density` | u - centre(m) | t times the log-density of u, plus t log(t) / 2 |
| `score` | u - centre(m) | W, where cdf = Phi(W / sqrt(t)) |
| `quantile` | W | u - centre(m) |
| `volatility` | log(strike / forward), with m + t for m | An Asian option's total Black volatility, over sqrt(t) |

The coefficients are constant, so there is nothing to look up, and XLA makes one vector loop of Horner's rule. That is
some ten times as fast as an atlas. Outside the box the value is NaN. For use inside a kernel.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial.polynomial import polyder

from jaxexpbm import _tables
from jaxexpbm._engine import rules
from jaxexpbm._engine.forms import as_data, materialise, matmul, powers, where
from jaxexpbm._numerics.polynomials import horner
from jaxexpbm._numerics.special import epsilon

Order = tuple[int, int, int]  # of a derivative in d, t and m

_RECOMPUTED_FROM = 1 << 18  # points with one law, from which to store a short polynomial costs more than to repeat it


class _Fit(NamedTuple):
    powers: np.ndarray  # [term, variable]
    coefficients: np.ndarray
    box: np.ndarray  # the largest t, and the least and the largest m
    faces: np.ndarray  # for each side, the bound on d / sqrt(t) as a combination of 1, m, sqrt(t) and t


def _load(name: str, dtype: np.dtype) -> _Fit:
    return _Fit(*(_tables.load("polynomials")[f"{name}_{dtype.name}_{part}"] for part in _Fit._fields))


@functools.cache
def _coefficients(name: str, dtype: np.dtype, orders: tuple[Order, ...]) -> np.ndarray:
    """Those of some partial derivatives, as [power of d, of t, of m, derivative]. Most are 0."""
    fit = _load(name, dtype)

    def differentiated(order: Order) -> np.ndarray:
        dense = np.zeros(fit.powers.max(0) + 1)
        dense[tuple(fit.powers.T)] = fit.coefficients
        for axis, count in enumerate(order):
            dense = polyder(dense, count, axis=axis)
        return np.pad(dense, [(0, n) for n in fit.powers.max(0) + 1 - dense.shape])

    return np.stack([differentiated(order) for order in orders], axis=-1).astype(dtype)


def _by_horner(dense: np.ndarray, d: Array, t: Array, m: Array) -> list[Array]:
    """All the derivatives share one loop, which takes a second to compile."""
    is_used = np.asarray(dense.any(-1))
    used = zip(np.argwhere(is_used).tolist(), as_data(dense[is_used]), strict=True)
    coefficients = {tuple(exponents): coefficient for exponents, coefficient in used}

    def polynomial(exponents: tuple[int, ...], variables: tuple[Array, ...]) -> Any:
        """The factor of the terms with these exponents of the first variables, as a polynomial in the others."""
        if not is_used[exponents].any():
            return 0
        if not variables:
            return coefficients[exponents]
        degree = is_used[exponents].nonzero()[0].max()
        return horner([polynomial((*exponents, k), variables[1:]) for k in range(degree + 1)], variables[0])

    return list(jnp.unstack(materialise(polynomial((), (d, t, m)))))


def _for_each_law(dense: np.ndarray, d: Array, t: Array, m: Array) -> list[Array]:
    """The sums over t and m are done once for all the points of a law, and leave a short polynomial in d."""
    of_t, of_m = np.nonzero(dense.any((0, 3)))
    in_d = matmul(powers(t, of_t) * powers(m, of_m), dense[:, of_t, of_m])
    if d.size >= _RECOMPUTED_FROM or d.ndim > 1:
        return [horner(jnp.unstack(column), d) for column in jnp.unstack(in_d, axis=2)]
    return list(jnp.unstack(materialise(horner(jnp.unstack(in_d.swapaxes(1, 2)), d))))


@rules.with_all_partials
def _partials(name: str, orders: tuple[Order, ...], d: Array, t: Array, m: Array) -> list[Array]:
    evaluate = _for_each_law if t.size == m.size == 1 or d.ndim > 1 else _by_horner
    return evaluate(_coefficients(name, d.dtype, orders), d, t, m)


def holds(name: str, t: Array, m: Array) -> Array:
    """Not below t = epsilon, since the error of the fit would show against the width of the law."""
    largest_t, least_m, largest_m = (_load(name, t.dtype).box * (1 + 4 * epsilon(t))).tolist()
    return (t >= epsilon(t)) & (t <= largest_t) & (m >= least_m) & (m <= largest_m)


def continued(name: str, d: Array, t: Array, m: Array) -> Array:
    """The polynomial itself, also outside the box. d may have a leading axis of many points for each law."""
    return _partials(name, ((0, 0, 0),), d, t, m)[0]


def value(name: str, d: Array, t: Array, m: Array) -> Array:
    root = lax.stop_gradient(jnp.sqrt(t))
    lo, hi = (root * (c[0] + c[1] * m + c[2] * root + c[3] * t) for c in _load(name, d.dtype).faces.tolist())
    return where(holds(name, t, m) & (d >= lo) & (d <= hi), continued(name, d, t, m), jnp.nan)
