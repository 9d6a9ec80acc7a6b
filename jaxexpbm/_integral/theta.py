"""The Hartman-Watson function, and the exponent of Yor's joint density that it enters.

With rho = r t = exp(y), and zeta the root of zeta / sinh(zeta) = rho (imaginary for y > 0),

    log theta(r, t) = r - F(y) / t - log t + R(y, t),      F = zeta^2 / 2 - G + rho,      G = zeta coth zeta.

F and the smooth remainder R come from the tables of `tools/theta.py`.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxexpbm import _tables
from jaxexpbm._engine.forms import materialise, take, where
from jaxexpbm._numerics.cells import Cells
from jaxexpbm._numerics.polynomials import chebyshev_to_monomial, differentiate, horner, piecewise
from jaxexpbm._tables import layout

THETA_Y = Cells(*layout.THETA_Y)
THETA_T = Cells(*layout.THETA_T)
NEAR_Y = Cells(*layout.THETA_NEAR_Y)
NEAR_T = Cells(*layout.THETA_NEAR_T)

# Every tabulated function of y is constant, to rounding, above this.
_FLAT_FROM = 60.0
_ORDERS = range(5)  # of the derivatives in t
# The terms, and the factors of R, that float32 can use.
_FLOAT32_TERMS = 8
_FLOAT32_FACTORS = {"near": 15, "far": 24}


@functools.cache
def _table(name: str, dtype: np.dtype) -> np.ndarray:
    """Monomial coefficients [degree, ...], with as many terms as the type can use."""
    chebyshev = _tables.load("theta")[name][: None if dtype == np.float64 else _FLOAT32_TERMS]
    return np.tensordot(chebyshev_to_monomial(len(chebyshev)), chebyshev, 1).astype(dtype)


def _locate(y: Array) -> tuple[Array, Array]:
    return THETA_Y.locate(jnp.minimum(y, _FLAT_FROM))


def _positive(y: Array) -> Array:
    """max(y, 0), with the derivative at 0 taken on the side of the cell that holds 0."""
    return where(y < 0, 0, y)


class _Factors(NamedTuple):
    """R, or a derivative in t, as a sum of products of a function of t and one of y. Both are 0 beyond their part."""

    in_t: np.ndarray  # [cell of t, degree, factor]
    in_y: np.ndarray  # [degree and cell of y, factor]


@functools.cache
def _factors(parts: tuple[str, ...], cells_of_y: int, order: int, dtype: np.dtype) -> _Factors:
    """For the "near" cells of t, or also the "far" ones; and for the last cells of y. All orders have one shape."""
    kept = [np.s_[: None if dtype == np.float64 else _FLOAT32_FACTORS[part]] for part in parts]
    blocks = [_table(f"{part}_t", dtype)[..., factors] for part, factors in zip(parts, kept, strict=True)]
    in_t = blocks[0]
    for block in blocks[1:]:
        beside = np.zeros((*in_t.shape[:2], block.shape[2])), np.zeros((*block.shape[:2], in_t.shape[2]))
        in_t = np.block([[in_t, beside[0]], [beside[1], block]])
    widths = np.diff(THETA_T.edges)[: in_t.shape[1], None]
    in_t = np.pad(np.polynomial.polynomial.polyder(in_t, order) / widths**order, ((0, order), (0, 0), (0, 0)))
    in_y = np.hstack([_table(f"{part}_y", dtype)[:, factors] for part, factors in zip(parts, kept, strict=True)])
    in_y = in_y[..., -cells_of_y:].transpose(0, 2, 1).reshape(-1, in_t.shape[2])
    return _Factors(in_t.swapaxes(0, 1).astype(dtype, order="C"), in_y)


@jax.jit
def _remainder_table(factors: _Factors, cell: Array, xi: Array) -> Array:
    """As coefficients [degree and cell of y, point]. The low rank makes it one product."""
    powers = xi[:, None] ** np.arange(factors.in_t.shape[1], dtype=xi.dtype)
    weights = (take(factors.in_t, cell) * powers[:, :, None]).sum(1)
    return lax.dot_general(factors.in_y, weights, (((1,), (1,)), ((), ())), lax.Precision.HIGHEST)


@jax.custom_jvp
def _remainder(tables: tuple[Array, ...], t: Array, cell: Array, xi: Array) -> Array:
    return piecewise(tables[0], cell, xi)


def _remainder_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    tables, t, cell, xi = primals
    _, dt, _, d_xi = tangents
    terms = []
    if not isinstance(dt, SymbolicZero):
        if len(tables) == 1:
            raise NotImplementedError(f"jaxexpbm has derivatives in t up to order {_ORDERS[-1]}.")
        terms.append(_remainder(tables[1:], t, cell, xi) * dt)
    if not isinstance(d_xi, SymbolicZero):
        terms.append(_remainder(tuple(map(differentiate, tables)), t, cell, xi) * d_xi)
    return _remainder(*primals), functools.reduce(jnp.add, terms)


_remainder.defjvp(_remainder_jvp, symbolic_zeros=True)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Remainder:
    """R(y, t) at given values of t, as piecewise polynomials in y. It is NaN beyond its cells."""

    t: Array
    # R and its derivatives in t, prepared outside the loops over y. The compiler drops those not used.
    tables: tuple[Array, ...]
    cells: Cells = field(metadata={"static": True})

    @classmethod
    def at(cls, t: Array) -> "Remainder":
        """For one-dimensional `t` up to 127, and y from -8190."""
        place = NEAR_T.locate(lax.stop_gradient(t))
        return cls(
            t, tuple(_remainder_table(_factors(("near",), NEAR_Y.size, k, t.dtype), *place) for k in _ORDERS), NEAR_Y
        )

    @classmethod
    def anywhere(cls, t: Array) -> "Remainder":
        """On all the cells. Only a batch with a larger t pays for the factors of those."""
        cell, xi = THETA_T.locate(lax.stop_gradient(t))

        def table(parts: tuple[str, ...], order: int) -> Callable[[], Array]:
            return lambda: _remainder_table(_factors(parts, THETA_Y.size, order, t.dtype), cell, xi)

        is_near = (cell < NEAR_T.size).all()
        return cls(
            t, tuple(lax.cond(is_near, table(("near",), k), table(("near", "far"), k)) for k in _ORDERS), THETA_Y
        )

    def __call__(self, y: Array) -> Array:
        """The last axis of `y` runs over the values of t."""
        cell, xi = self.cells.locate(jnp.minimum(y, _FLAT_FROM))
        column = cell * self.t.size + np.arange(self.t.size, dtype=np.int32)
        tables = tuple(table.reshape(-1, self.cells.size * self.t.size) for table in self.tables)
        return _remainder(tables, self.t, column, xi) - _positive(y) / 2


@functools.cache
def _patches(dtype: np.dtype) -> np.ndarray:
    """R on the near cells, as coefficients [cell of t and cell of y, degree in t, degree in y]."""
    in_t, in_y = _factors(("near",), NEAR_Y.size, 0, dtype)
    patches = np.einsum("aif,jbf->abij", in_t, in_y.reshape(-1, NEAR_Y.size, in_y.shape[1]), optimize=True)
    return patches.reshape(-1, *patches.shape[2:])


def remainder_once(y: Array, t: Array) -> Array:
    """`Remainder.at(t)(y)` for one y to each t, which would not repay a table for that t."""
    if t.size == 1:
        return Remainder.at(t)(y)
    (of_t, in_t), (of_y, in_y) = NEAR_T.locate(t), NEAR_Y.locate(jnp.minimum(y, _FLAT_FROM))
    patch = take(_patches(t.dtype), of_t * NEAR_Y.size + of_y)
    in_powers_of_y = materialise(horner(jnp.unstack(patch, axis=1), in_t[:, None]))
    return materialise(horner(jnp.unstack(in_powers_of_y, axis=1), in_y)) - _positive(y) / 2


def g_plus_rho(y: Array) -> Array:
    """G + rho, which is positive and falls to 0."""
    return piecewise(_table("slope", y.dtype), *_locate(y))


def log_scaled_k0(log_r: Array) -> Array:
    """log(K_0(r) exp(r)), for the Bessel function K_0. For a tiny r it is log(2 / r) less Euler's constant."""
    is_tiny = log_r < -_FLAT_FROM
    place = NEAR_Y.locate(jnp.clip(log_r, -_FLAT_FROM, _FLAT_FROM))
    tabulated = piecewise(_table("bessel", log_r.dtype), *place) - _positive(log_r) / 2
    return where(is_tiny, jnp.log(math.log(2) - np.euler_gamma - where(is_tiny, log_r, -1)), tabulated)


def rate_excess(y: Array) -> Array:
    """F - 2 (rho - 1) for y >= 0, and zeta^2 - y^2 for y < 0. Both vanish exactly at 0."""
    return jnp.minimum(y, _FLAT_FROM) * piecewise(_table("rate", y.dtype), *_locate(y))


class Saddle(NamedTuple):
    """What the exponents need of y. For y >= 0, where zeta is imaginary, 0 stands in for it."""

    zeta: Array
    zeta_plus_y: Array
    rest: Array  # F for y >= 0, else 0

    @classmethod
    def at(cls, y: Array) -> "Saddle":
        """Not differentiable at y = 0."""
        excess = rate_excess(y)
        real = y < 0
        zeta = jnp.sqrt(where(real, y * y + excess, 0))
        rest = where(real, 0, 2 * jnp.expm1(y) + excess)
        return cls(zeta, where(real, excess / (zeta - y), y), rest)

    def bridge_rate(self, b: Array, u: Array, b_plus_y: Array, sharpen: Callable[[Array], Array]) -> Array:
        """J = F + rho (cosh b - 1) - b^2 / 2 >= 0, with u = b - y.

        The three terms are of size b^2 and J vanishes at |b| = zeta, so J is written in d = |b| - zeta.
        Its rounding error is then of the order of epsilon |d|, which stays small after division by t.
        `sharpen` may correct the rounding of d itself.
        """
        negative = b < 0
        d = sharpen(where(negative, -u, b_plus_y) - self.zeta_plus_y)
        e = jnp.expm1(d)
        bend = e - d
        if d.dtype != jnp.float64:
            # In float32 this difference loses too much, so a small d takes the series.
            bend = where(abs(d) < 0.25, d * d * horner([1 / math.factorial(k) for k in range(2, 8)], d), bend)
        lesser = jnp.exp(where(negative, b_plus_y, -u)) / 2
        return self.rest + self.zeta * bend - d * d / 2 + lesser * e * e

    def rate_without_z(self, y: Array, m: Array) -> Array:
        """F - rho - m y, plus m^2 / 2 for a negative m. Its large terms then gather into one square."""
        falling = where(m < 0, m, 0)
        square = (self.zeta + falling) ** 2 / 2 - falling * self.zeta_plus_y
        return self.rest + square - (m - falling) * y - self.zeta - jnp.exp(y - self.zeta)
