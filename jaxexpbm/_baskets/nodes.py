"""Product rules over the further factors. Each factor's rule also measures its own error, from the same values."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import hermite_e

from jaxexpbm._engine.forms import where
from jaxexpbm._numerics.special import smallest

_REACH = 7.2  # of the trapezoid rule, in deviations
_OF_ENDS = 16  # times its outermost terms, for the mass beyond them


class Rule(NamedTuple):
    """For a standard normal variable. The weighted sums of the values times the `probes` are four coefficients.

    The first two are the highest that the rule resolves, and the others lie half way to them. The error is that of
    a coefficient twice as high, which `error` extrapolates.
    """

    nodes: np.ndarray
    weights: np.ndarray
    probes: np.ndarray  # [node, 4]


def hermite(count: int) -> Rule:
    y, w = hermite_e.hermegauss(count)
    if count == 1:
        return Rule(y, np.ones(1), np.zeros((1, 4)))
    polynomials = hermite_e.hermevander(y, count - 1) / np.sqrt([math.factorial(k) for k in range(count)])
    return Rule(y, w / w.sum(), polynomials[:, [-1, -2, count // 2, count // 2 - 1]])


def trapezoid(step: float) -> Rule:
    """For an integrand with a sharp bend. Its probes are a wave just below the highest frequency.

    A quarter of that coefficient is the error. That holds even for the slowest decay, which is the power -5/2 of a
    fold, so there are no probes half way.
    """
    y = step * np.arange(-round(_REACH / step), round(_REACH / step) + 1)
    w, phase = np.exp(-y * y / 2), 0.9 * np.pi / step * y
    sizes = np.pad(np.full(len(y) - 2, 1 / 4), 1, constant_values=_OF_ENDS)
    return Rule(y, w / w.sum(), np.column_stack([sizes * np.cos(phase), sizes * np.sin(phase), 0 * y, 0 * y]))


def error(coefficients: Array) -> Array:
    """For each factor, from its four coefficients.

    A geometric decay would let the highest fall by the square of their ratio. A fold, which meets the first factor,
    makes it as slow as a power of the degree. They then fall by the ratio itself. The other factors lie between.
    """
    highest, half_way = (jnp.hypot(*pair) for pair in coefficients.T.reshape(2, 2, -1))
    powers = np.where(np.arange(len(highest)), 1.5, 1).astype(highest.dtype)
    return highest * jnp.minimum(highest / (half_way + smallest(highest)), 1) ** powers


class Level(NamedTuple):
    rules: Sequence[Rule]  # for each further factor
    roots: int = 1  # in z, at each node
    sharpness: float = 0.0  # as for `factors.best_angle`; with 0, z keeps its direction

    @property
    def size(self) -> int:
        return self.roots * math.prod(len(rule.nodes) for rule in self.rules)


class Block(NamedTuple):
    """Some entries of a level's list of nodes and roots."""

    y: Array  # [entry, factor]
    rank: Array  # of the root
    weights: Array  # 0 past the end of the list
    probes: Array  # [entry, factor, 4]


class Table(NamedTuple):
    """Some levels, as arrays [level, ...]. A factor that a level does not take has one node there."""

    counts: Any  # [level, factor]
    entries: Any  # [level, factor, node, 6]: the node, its weight and its probes
    roots: Any
    sharpness: Any

    @classmethod
    def of(cls, levels: Sequence[Level]) -> "Table":
        factors = max(len(level.rules) for level in levels)
        rules = [[*level.rules, *[hermite(1)] * (factors - len(level.rules))] for level in levels]
        counts = np.array([[len(rule.nodes) for rule in row] for row in rules], np.int32)
        entries = np.zeros((*counts.shape, counts.max(), 6))
        for level, factor in np.ndindex(counts.shape):
            entries[level, factor, : counts[level, factor]] = np.column_stack(rules[level][factor])
        roots = np.array([level.roots for level in levels], np.int32)
        return cls(counts, entries, roots, np.array([level.sharpness for level in levels]))

    def block(self, index: Array, dtype: np.dtype) -> Block:
        """Of the arrays of one level. An index has a digit for each factor, and its highest is the rank of the root."""
        places = jnp.cumprod(self.counts)
        digits = index[:, None] // (places // self.counts) % self.counts
        chosen = jnp.asarray(self.entries, dtype)[np.arange(len(self.counts), dtype=np.int32), digits]
        rank = index // places[-1]
        weights = where(rank < self.roots, chosen[..., 1].prod(1), 0)
        return Block(chosen[..., 0], rank.astype(dtype), weights, chosen[..., 2:])
