"""The joint density of a period's (u, z), as a product of three functions of one variable. With y = (z - u) / 2,

    log p(u, z) = B(u) + T(y) + A(z) - log(2t)

    A(z) = -(exp(z) - 1 - z - m z + m^2 / 2) / (2t)
    B(u) = -(exp(-u) - 1 + u - m u + m^2 / 2) / (2t)
    T(y) = -H(y) / t + R(y, t),      H = 1 + y + F - exp(y)

F and R are those of `_integral/theta.py`. H is about y^2. For an ordinary series, T is a polynomial in y.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import polynomial

from jaxexpbm import _tables
from jaxexpbm._engine.forms import matmul, spread
from jaxexpbm._engine.rules import with_partials
from jaxexpbm._numerics.polynomials import chebyshev_to_monomial, horner
from jaxexpbm._numerics.special import exp_less_line
from jaxexpbm._tables.layout import AVERAGES_MAX_T, AVERAGES_MAX_Y

# Terms in y and in t. With more, a term of the likelihood changes by less than 1e-11, or 1e-6 in float32.
_TERMS = {"float64": (22, 6), "float32": (9, 3)}


def of_z(z: Array, log_t: Array, m: Array) -> Array:
    """A(z)."""
    return (m * (z - m / 2) - exp_less_line(z, jnp.exp(z))) * jnp.exp(-log_t) / 2


def of_u(u: Array, log_t: Array, m: Array) -> Array:
    """B(u). Reversing time turns u into -z, and m into -m."""
    return of_z(-u, log_t, -m)


@functools.cache
def _coefficients(in_y: int, in_log_t: int, dtype: np.dtype) -> np.ndarray:
    """Of y^j t^(k - 1), at [j, k], in a derivative of T of these orders."""
    rows, columns = _TERMS[dtype.name]
    table = _tables.load("averages")
    to_y = chebyshev_to_monomial(rows, centred=True) / AVERAGES_MAX_Y ** np.arange(rows)[:, None]
    to_t = chebyshev_to_monomial(columns) / AVERAGES_MAX_T ** np.arange(columns)[:, None]
    whole = np.zeros((rows + 2, columns + 1))
    whole[2:, 0] = -to_y @ table["rate"][:rows]
    whole[:rows, 1:] = to_y @ table["remainder"][:rows, :columns] @ to_t.T
    return (polynomial.polyder(whole, in_y) * np.arange(-1.0, columns) ** in_log_t).astype(dtype)


@functools.cache
def _derivative_of_coupling(in_y: int, in_log_t: int) -> Callable[[Array, Array], Array]:
    """Each derivative is another polynomial. Reverse mode through Horner's rule would store all its steps."""

    @with_partials(
        lambda dy, _, y, log_t: _derivative_of_coupling(in_y + 1, in_log_t)(y, log_t) * dy,
        lambda d_log_t, _, y, log_t: (
            _derivative_of_coupling(in_y, in_log_t + 1)(y, log_t) * spread(d_log_t, y.shape[1])
        ),
    )
    def evaluate(y: Array, log_t: Array) -> Array:
        table = _coefficients(in_y, in_log_t, y.dtype)
        powers = jnp.exp(log_t[..., None] * np.arange(-1, table.shape[1] - 1, dtype=y.dtype))
        return horner(jnp.unstack(matmul(powers, table.T), axis=-1), y)

    return evaluate


def coupling(y: Array, log_t: Array) -> Array:
    """T(y) at y[period, point] and log_t[period, 1], within the bounds of the table."""
    return _derivative_of_coupling(0, 0)(y, log_t)
