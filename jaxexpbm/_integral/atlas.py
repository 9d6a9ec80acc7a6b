"""Smooth functions of (d, t, m), tabulated offline as polynomial patches by `tools/atlas.py`. Elsewhere they are NaN.

| Atlas | d | Value |
|---|---|---|
| `score` | u | W, where cdf = Phi(W / sqrt(t)) |
| `quantile` | W | u - centre(m) |
| `bridge` | W, given the end point b = m >= 0 | u - centre(b) |
| `volatility` | log(strike / forward), with m + t for m | An Asian option's total Black volatility, over sqrt(t) |

All stay smooth as t -> 0. Most of the cost is the contraction over m and t, which is done once for all the points
that share them. `_locate` chooses among four layouts. For use inside a kernel.

| Layout | d | t and m | Contracted once |
|---|---|---|---|
| `_Own.of` | [point] | [point] | Nothing |
| `_Own.of_tiles` | [tile, point] | The same | Nothing, but a tile reads one patch |
| `_Section` | [point, law], or [point] for one law | [law] | m and t, for each patch along d |
| `_Slab` | [point] | One t; m is [point] | t, for each patch along d and m |

The functions here take (d, t, m), as all others do. A table's own axes are d, m and tau = log(1 + t / ATLAS_T), and
`_on_axes` is the one place that turns the first into the second.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine import rules
from jaxexpbm._engine.forms import materialise, matmul, powers, take, where
from jaxexpbm._integral.atlas_table import GRID, Table, Terms, load
from jaxexpbm._numerics.polynomials import horner, piecewise
from jaxexpbm._tables.layout import ATLAS_T, atlas_terms, is_fitted

Order = tuple[int, int, int]  # of a derivative in d, m and tau

# The numbers of points that repay contracting a column of patches over (m, t), and all patches over t.
_SECTION_FROM = 32
_SLAB_FROM = 1024
_FACE = 1 + 1e-4  # of a patch, with a margin that lets either of two patches take a point on their common face


def _tau(t: Array) -> Array:
    return jnp.log1p(t * (1 / ATLAS_T))


def _on_axes(d: Array, t: Array, m: Array) -> tuple[Array, Array, Array]:
    return d, m, _tau(t)


def _falling(exponents: np.ndarray, order: int) -> np.ndarray:
    """The factor that `order` differentiations bring down from each power."""
    return np.prod([exponents - i for i in range(order)], axis=0) * np.ones(len(exponents))


def _monomials(x: Array, exponents: np.ndarray, order: int) -> Array:
    """A derivative of x**exponents, along a new second axis."""
    lowered = powers(x, np.maximum(exponents - order, 0))
    factors = _falling(exponents, order).astype(x.dtype).reshape(-1, *[1] * (x.ndim - 1))
    return lowered * factors if order else lowered


def _derived(coefficients: Sequence[Array], order: int) -> list[Array]:
    """The coefficients of a polynomial's derivative."""
    factors = _falling(np.arange(len(coefficients)), order).tolist()
    return [c * factor for c, factor in zip(coefficients, factors, strict=True)][order:]


class _Frame(NamedTuple):
    """One variable's map to the local coordinate of a patch, which runs over [-1, 1]."""

    middle: Array
    scale: Array

    def local(self, v: Array) -> Array:
        return (v - self.middle) * self.scale

    def take(self, index: Array) -> "_Frame":
        return _Frame(take(self.middle.ravel(), index), take(self.scale.ravel(), index))


def _frames(rows: Array) -> list[_Frame]:
    columns = jnp.unstack(rows, axis=-1)
    return [_Frame(columns[axis], columns[axis + 3]) for axis in range(3)]


def _column(m: Array, tau: Array) -> Array:
    j, has_m = GRID[1].find(m)
    k, has_tau = GRID[2].find(tau)
    return where(has_m & has_tau, 1 + j * GRID[2].size + k, 0)


def _look_up(by_cell: np.ndarray, d: Array, column: Array) -> Array:
    i, has_d = GRID[0].find(d)
    return take(by_cell.ravel(), where(has_d, column * GRID[0].size + i, 0)).astype(np.int32)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _over_m_and_tau(terms: Terms, order: tuple[int, int], coefficients: Array, m: Array, tau: Array) -> Array:
    """The coefficients of the powers of d, [patch, power, ...]."""
    _, j, k = atlas_terms(*terms)
    if m.ndim == 1:
        pairs = _monomials(m, j, order[0]) * _monomials(tau, k, order[1])
    else:
        # Tiles repay a table of powers for each variable.
        of_m = materialise(_monomials(m, np.arange(terms[1]), order[0]))
        of_tau = materialise(_monomials(tau, np.arange(terms[2]), order[1]))
        pairs = jnp.concatenate([of_m[:, :n] * of_tau[:, i, None] for i, n in enumerate(np.bincount(k))], axis=1)
    return jnp.einsum("nij,nj...->ni...", coefficients, pairs, precision=lax.Precision.HIGHEST)


class _Patches(NamedTuple):
    """Some patches, each with the local m and tau at which it is read. For tiles those are [patch, point]."""

    coefficients: Array  # [patch, power of d, pair of powers of m and tau]
    local: tuple[Array, Array]
    scales: tuple[Array, Array]

    def in_d(self, terms: Terms, order: Order) -> Array:
        """The coefficients of the powers of d, [patch, power, ...], in local coordinates."""
        return _over_m_and_tau(terms, order[1:], self.coefficients, *self.local)


class _Own(NamedTuple):
    """Each point has its own patch; or each tile, if the points are [tile, point]."""

    patches: _Patches
    d: Array  # local
    d_scale: Array

    @classmethod
    def _in(cls, coefficients: Array, local: list[Array], frames: list[_Frame]) -> "_Own":
        (d, m, tau), (in_d, in_m, in_tau) = local, frames
        return cls(_Patches(coefficients, (m, tau), (in_m.scale, in_tau.scale)), d, in_d.scale)

    @classmethod
    def of(cls, table: Table, d: Array, m: Array, tau: Array) -> "_Own":
        patch = _look_up(table.patches, d, _column(m, tau))
        frames = _frames(take(table.frames, patch))
        local = [frame.local(v) for frame, v in zip(frames, (d, m, tau), strict=True)]
        return cls._in(take(table.coefficients, patch), local, frames)

    @classmethod
    def of_tiles(cls, table: Table, *point: Array) -> "_Own":
        point = tuple(jnp.broadcast_arrays(*point))
        d, m, tau = (v[:, 0] for v in point)
        patch = _look_up(table.patches, d, _column(m, tau))
        frames = _frames(take(table.frames, patch[:, None]))
        local = [frame.local(v) for frame, v in zip(frames, point, strict=True)]
        # Rounding may take the first point across a face that the others are far from.
        local = [materialise(where(abs(v) <= _FACE, v, jnp.nan)) for v in local]
        return cls._in(take(table.coefficients, patch), local, frames)

    def partial(self, terms: Terms, order: Order) -> Array:
        in_d = _derived(jnp.unstack(self.patches.in_d(terms, order), axis=1), order[0])
        return _scaled(horner(in_d, self.d), (self.d_scale, *self.patches.scales), order)


class _Section(NamedTuple):
    """Many points share a *column*: the patches along d that hold their m and tau."""

    patches: _Patches  # of all the columns, end to end
    slot: Array  # each point's place among those
    d: Array  # local
    d_scale: Array

    @classmethod
    def of(cls, table: Table, d: Array, m: Array, tau: Array) -> "_Section":
        members, slots = table.columns
        column = _column(m, tau)
        patch = take(members, column)  # [law, patch]
        in_d, in_m, in_tau = _frames(take(table.frames, patch))
        local = in_m.local(m[:, None]).ravel(), in_tau.local(tau[:, None]).ravel()
        patches = _Patches(take(table.coefficients, patch.ravel()), local, (in_m.scale.ravel(), in_tau.scale.ravel()))
        slot = _look_up(slots, d, column) + members.shape[1] * np.arange(len(column), dtype=np.int32)
        frame = in_d.take(slot)
        return cls(patches, slot, frame.local(d), frame.scale)

    def partial(self, terms: Terms, order: Order) -> Array:
        in_d = _scaled(self.patches.in_d(terms, order).T, self.patches.scales, order[1:])  # [power, patch]
        in_d = (in_d * _falling(np.arange(len(in_d)), order[0]).astype(in_d.dtype)[:, None])[order[0] :]
        return _scaled(piecewise(in_d, self.slot, self.d), [self.d_scale], order[:1])


class _Slab(NamedTuple):
    """All points share t, as the draws of a simulation step do. That makes them 15 times as fast."""

    coefficients: Array  # as for `_Patches`, of the patches that hold that t
    slot: Array  # each point's place among those
    local: list[Array]  # d and m, [point]; and tau, [patch]
    scales: list[Array]  # likewise

    @classmethod
    def of(cls, table: Table, d: Array, m: Array, tau: Array) -> "_Slab":
        members, slots = table.layers
        layer = jnp.clip(GRID[2].find(tau)[0], 0, len(members) - 1).reshape(())
        patches = take(members, layer)
        slot = take(take(slots, layer), _look_up(table.patches, d, _column(m, tau))).astype(np.int32)
        in_d, in_m, in_tau = _frames(take(table.frames, patches))
        in_d = in_d.take(slot)
        in_m = in_m.take(slot)
        local = [in_d.local(d), in_m.local(m), in_tau.local(tau)]
        return cls(take(table.coefficients, patches), slot, local, [in_d.scale, in_m.scale, in_tau.scale])

    def partial(self, terms: Terms, order: Order) -> Array:
        _, j, k = atlas_terms(*terms)
        in_tau = _scaled(_monomials(self.local[2], k, order[2]).T, self.scales[2:], order[2:]).T
        by_power = (j[:, None] == np.arange(terms[1])).astype(in_tau.dtype)
        plane = matmul(self.coefficients * in_tau[:, None], by_power).transpose(1, 2, 0)  # [d, m, patch]

        def in_m(i: int) -> Array:
            # The fit leaves out the corner of high powers in both variables.
            row = [take(plane[i, j], self.slot) for j in range(terms[1]) if is_fitted(terms, i, j, 0)]
            return horner(_derived(row, order[1]) or [0], self.local[1])

        value = horner(_derived([in_m(i) for i in range(terms[0])], order[0]), self.local[0])
        return _scaled(value, self.scales[:2], order[:2])


def _scaled(value: Array, scales: Sequence[Array], order: Sequence[int]) -> Array:
    """A derivative in local coordinates, as one in the variables themselves."""
    for scale, count in zip(scales, order, strict=True):
        value = value * scale**count if count else value
    return value


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _partial(terms: Terms, order: Order, place: _Own | _Section | _Slab, *point: Array) -> Array:
    """A partial derivative at the `place` of a point, which itself only carries the tangents."""
    return place.partial(terms, order)


def _partial_jvp(terms: Terms, order: Order, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Each partial derivative is one more polynomial of the same coefficients, however many directions are asked for.
    parts = [_partial(terms, higher, *primals) * d for higher, d in rules.raised(order, tangents[1:])]
    return _partial(terms, order, *primals), functools.reduce(jnp.add, parts)


_partial.defjvp(_partial_jvp, symbolic_zeros=True)


def _locate(table: Table, point: tuple[Array, ...], in_tiles: bool, with_slabs: bool) -> _Own | _Section | _Slab:
    """The form in which the points share the most."""
    d, m, tau = lax.stop_gradient(point)
    if in_tiles:
        return _Own.of_tiles(table, d, m, tau)
    if d.size >= _SECTION_FROM * max(m.size, tau.size):
        return _Section.of(table, d, *jnp.broadcast_arrays(m, tau))
    if with_slabs and tau.size == 1 and d.size >= _SLAB_FROM:
        return _Slab.of(table, d, m, tau)
    return _Own.of(table, d, m, tau)


def patch_of(name: str, d: Array, t: Array, m: Array) -> Array:
    d, m, tau = _on_axes(d, t, m)
    return _look_up(load(name, d.dtype).patches, d, _column(m, tau))


def value(name: str, d: Array, t: Array, m: Array, *, in_tiles: bool = False, with_slabs: bool = False) -> Array:
    """A tabulated function. t and m are vectors, and d may have a leading axis of many points for each pair.

    Args:
        name: Of the atlas.
        d: Its first variable.
        t: The horizon.
        m: The drift, or what stands in its place.
        in_tiles: Whether the arguments are [tile, point] instead, with one `patch_of` to a tile.
        with_slabs: Whether many points with one t and their own m should share the sum over t. That suits an atlas
            with few terms in d and m.
    """
    table, point = load(name, d.dtype), _on_axes(d, t, m)
    return _partial(table.terms, (0, 0, 0), _locate(table, point, in_tiles, with_slabs), *point)


def value_and_slope(name: str, d: Array, t: Array, m: Array, *, in_tiles: bool = False) -> tuple[Array, Array]:
    """`value`, and its derivative in d."""
    table, point = load(name, d.dtype), _on_axes(d, t, m)
    place = _locate(table, point, in_tiles, with_slabs=False)
    return _partial(table.terms, (0, 0, 0), place, *point), _partial(table.terms, (1, 0, 0), place, *point)


class AlongT(NamedTuple):
    """A tabulated function of t alone, on the patch that holds a first t. It has no derivative in d and m."""

    coefficients: Array
    frame: _Frame

    @classmethod
    def of(cls, name: str, d: Array, t: Array, m: Array) -> "AlongT":
        table = load(name, d.dtype)
        n, j, k = atlas_terms(*table.terms)
        patch = patch_of(name, d, t, m)
        in_d, in_m, in_tau = _frames(take(table.frames, patch))
        of_d = powers(in_d.local(d), np.arange(n))
        pairs = jnp.einsum("nij,ni->nj", take(table.coefficients, patch), of_d, precision=lax.Precision.HIGHEST)
        by_power = (k[:, None] == np.arange(table.terms[2])).astype(d.dtype)
        return cls(matmul(pairs * powers(in_m.local(m), j), by_power), in_tau)

    def __call__(self, t: Array) -> Array:
        return horner(jnp.unstack(self.coefficients, axis=1), self.frame.local(_tau(t)))

    def holds(self, t: Array) -> Array:
        return abs(self.frame.local(_tau(t))) <= _FACE
