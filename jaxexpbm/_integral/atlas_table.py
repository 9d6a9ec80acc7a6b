"""An atlas as it is read from its file: polynomial patches, and the tables that find the patch of a point."""

import functools
from dataclasses import dataclass

import numpy as np

from jaxexpbm import _tables
from jaxexpbm._engine.tiles import MOST_TABLES
from jaxexpbm._numerics.cells import Cells
from jaxexpbm._numerics.polynomials import chebyshev_to_monomial
from jaxexpbm._tables.layout import ATLAS_GRID, ATLAS_QUANTUM, ATLAS_TERMS, atlas_terms

GRID = tuple(Cells(*axis) for axis in ATLAS_GRID)
Terms = tuple[int, int, int]


@dataclass(frozen=True, eq=False)
class Table:
    """Patch 0 is NaN. It stands for a cell without a patch, and so does a first row for a point off the grid.

    Attributes:
        terms: The number of powers of d, m and tau.
        patches: [1 + column, cell of d], where a column is a pair of cells of m and tau.
        frames: [patch]: three middles, and three inverse half-widths.
        coefficients: [patch, power of d, pair of powers of m and tau].
    """

    terms: Terms
    patches: np.ndarray
    frames: np.ndarray
    coefficients: np.ndarray

    @functools.cached_property
    def columns(self) -> tuple[np.ndarray, np.ndarray]:
        """The few patches of each column, as [1 + column, slot]; and the slot of each cell, shaped like `patches`."""
        is_new = (np.diff(self.patches, prepend=0) != 0) & (self.patches != 0)
        slots = np.where(self.patches == 0, 0, is_new.cumsum(1)).astype(np.uint8)
        members = np.zeros((len(slots), int(slots.max()) + 1), np.uint16)
        members[np.arange(len(slots))[:, None], slots] = self.patches
        return members, slots

    @functools.cached_property
    def layers(self) -> tuple[np.ndarray, np.ndarray]:
        """The patches over each cell of tau, as [cell, slot]; and the slot of each, as [cell, patch]."""
        by_tau = self.patches[1:].reshape(GRID[1].size, GRID[2].size, -1).swapaxes(0, 1).reshape(GRID[2].size, -1)
        cell = np.arange(len(by_tau))[:, None]
        is_member = np.zeros((len(by_tau), len(self.frames)), bool)
        is_member[cell, by_tau] = True
        slots = np.where(is_member, is_member.cumsum(1) - 1, 0).astype(np.uint16)
        members = np.zeros((len(slots), int(slots.max()) + 1), np.uint16)
        members[cell, slots] = np.where(is_member, np.arange(len(self.frames)), 0)
        return members, slots


@functools.cache
def load(name: str, dtype: np.dtype) -> Table:
    stored = _tables.load(name)
    terms = ATLAS_TERMS[name][dtype.name]
    lo, hi = stored["boxes"].transpose(2, 0, 1)
    assert len(lo) < MOST_TABLES, "a batch is sorted into tiles by the numbers of its patches"
    frames = np.hstack([(lo + hi) / 2, 2 / (hi - lo)])
    monomials = _monomials(stored["coefficients"], ATLAS_TERMS[name]["float64"], terms)
    with_nan = (np.concatenate([np.full_like(a[:1], np.nan), a], dtype=dtype) for a in (frames, monomials))
    return Table(terms, _patches(stored["boxes"]), *map(np.ascontiguousarray, with_nan))


def _monomials(chebyshev: np.ndarray, stored_terms: Terms, terms: Terms) -> np.ndarray:
    _, stored_j, stored_k = atlas_terms(*stored_terms)
    n, j, k = atlas_terms(*terms)
    kept = stored_j * terms[2] + stored_k * terms[1] < terms[1] * terms[2]
    in_d, in_m, in_t = (chebyshev_to_monomial(count, centred=True) for count in terms)
    in_pairs = in_m[np.ix_(j, j)] * in_t[np.ix_(k, k)] * ATLAS_QUANTUM
    return np.tensordot(in_d, in_pairs @ chebyshev[:n, kept].astype(float), 1).transpose(2, 0, 1)


def _patches(boxes: np.ndarray) -> np.ndarray:
    spans = np.stack([np.searchsorted(cells.edges, boxes[:, axis]) for axis, cells in enumerate(GRID)], axis=1)
    patches = np.zeros((GRID[1].size, GRID[2].size, GRID[0].size), np.uint16)
    for patch, (in_d, in_m, in_t) in enumerate(spans.tolist(), 1):
        patches[slice(*in_m), slice(*in_t), slice(*in_d)] = patch
    return np.pad(patches.reshape(-1, GRID[0].size), ((1, 0), (0, 0)))
