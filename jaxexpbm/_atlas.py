"""Smooth functions of (d, m, t), tabulated offline as polynomial patches by `tools/atlas.py`.

`score` is W, with cdf = Phi(W / sqrt(t)) at u = d. `volatility` is the total Black volatility of an Asian
option over sqrt(t), at log(strike / forward) = d, with m + t in the place of m. Both stay smooth as
t -> 0. Outside the patches they are NaN.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxexpbm import _tables
from jaxexpbm._numerics.polynomials import chebyshev_to_monomial, horner, take
from jaxexpbm._tables.layout import ATLAS_GRID, ATLAS_QUANTUM, ATLAS_T, ATLAS_TERMS, atlas_terms


class _Atlas(NamedTuple):
    index: np.ndarray  # the patch of each box of the grid, or -1
    middles: np.ndarray  # [variable, patch]
    scales: np.ndarray  # [variable, patch]: one over the half-width
    coefficients: np.ndarray  # [patch, power of d, pair of powers of m and t]


@functools.cache
def _atlas(name: str, dtype: np.dtype) -> _Atlas:
    table, shape = _tables.load(name), ATLAS_TERMS[dtype.name]
    _, stored_j, stored_k = atlas_terms(*ATLAS_TERMS["float64"])
    n, j, k = atlas_terms(*shape)
    kept = stored_j * shape[2] + stored_k * shape[1] < shape[1] * shape[2]
    chebyshev = table["coefficients"].transpose(2, 0, 1)[:, :n, kept] * ATLAS_QUANTUM
    in_d, in_m, in_t = (chebyshev_to_monomial(terms, centred=True) for terms in shape)
    monomial = in_d @ chebyshev @ (in_m[np.ix_(j, j)] * in_t[np.ix_(k, k)]).T
    lo, hi = table["boxes"].T
    return _Atlas(
        table["index"].ravel(), *(np.ascontiguousarray(a, dtype) for a in ((lo + hi) / 2, 2 / (hi - lo), monomial))
    )


def _falling(powers: np.ndarray, order: int) -> np.ndarray:
    """The factor that `order` differentiations bring down from each power."""
    return np.prod([powers - i for i in range(order)], axis=0) * np.ones(len(powers))


def _powers(x: Array, exponents: np.ndarray) -> Array:
    result, square = jnp.ones((1, len(exponents)), x.dtype), x[:, None]
    for bit in range(int(exponents.max()).bit_length()):
        result, square = result * jnp.where(np.maximum(exponents, 0) >> bit & 1 == 1, square, 1), square * square
    return result


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _partial(name: str, order: tuple[int, int, int], d: Array, m: Array, tau: Array) -> Array:
    """A partial derivative of the tabulated function."""
    atlas, point = _atlas(name, d.dtype), jnp.broadcast_arrays(d, m, tau)
    box, outside = jnp.int32(0), jnp.asarray(False)
    for cells, v in zip(ATLAS_GRID, point, strict=True):
        cell, xi = cells.locate(v)
        box, outside = box * cells.size + cell, outside | jnp.isnan(xi)
    patch = take(atlas.index, box).astype(jnp.int32)
    factor = jnp.where(outside | (patch < 0), jnp.nan, jnp.ones_like(d))
    patch = jnp.maximum(patch, 0)
    local = []
    for v, middles, scales, count in zip(point, atlas.middles, atlas.scales, order, strict=True):
        local.append((v - take(middles, patch)) * take(scales, patch))
        factor *= take(scales, patch) ** count

    n, j, k = atlas_terms(*ATLAS_TERMS[d.dtype.name])
    basis = _powers(local[1], j - order[1]) * _powers(local[2], k - order[2])
    basis *= (_falling(j, order[1]) * _falling(k, order[2])).astype(d.dtype)
    in_d = jnp.einsum("nij,nj->ni", take(atlas.coefficients, patch), basis, precision=lax.Precision.HIGHEST)
    falling = _falling(np.arange(n), order[0]).tolist()
    return factor * horner([in_d[:, i] * falling[i] for i in range(order[0], n)], local[0])


def _partial_jvp(name: str, order: tuple[int, int, int], point: Any, tangents: Any) -> tuple[Array, Array]:
    # Each partial derivative is one more polynomial of the same gathered coefficients, however many
    # directions are asked for; the compiler merges the repeated parts.
    i, j, k = order
    raised = ((i + 1, j, k), (i, j + 1, k), (i, j, k + 1))
    terms = [
        _partial(name, higher, *point) * tangent
        for higher, tangent in zip(raised, tangents, strict=True)
        if not isinstance(tangent, SymbolicZero)
    ]
    return _partial(name, order, *point), functools.reduce(jnp.add, terms)


_partial.defjvp(_partial_jvp, symbolic_zeros=True)


def evaluate(name: str, d: Array, m: Array, t: Array, order_in_d: int = 0) -> Array:
    """A tabulated function, or a derivative of it in d, for one-dimensional arguments."""
    return _partial(name, (order_in_d, 0, 0), d, m, jnp.log1p(t / ATLAS_T))
