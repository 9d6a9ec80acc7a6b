"""The time value of an option on many such sums. Each strike takes more factors and nodes only if it needs them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxexpbm._baskets import conditional, factors, nodes
from jaxexpbm._baskets.conditional import Search
from jaxexpbm._baskets.nodes import Level, Table, hermite, trapezoid
from jaxexpbm._engine.forms import matmul, take, where
from jaxexpbm._engine.row_methods import Attempt, RowMethod, in_blocks
from jaxexpbm._engine.rows import by_rows
from jaxexpbm._engine.sharding import counted_loop, vary_like
from jaxexpbm._numerics.special import by_type

_LARGEST_ESTIMATE = {"float64": 8e-8, "float32": 5e-6}  # for errors of 1e-7 and 2e-5


class Resolution(NamedTuple):
    """What one program holds."""

    table: Table
    search: Search
    block: int  # entries of a level's list to a step

    @property
    def has_one_level(self) -> bool:
        return len(self.table.roots) == 1

    def work(self, terms: int) -> int:
        """The numbers in the work arrays of one strike."""
        return self.block * (3 * terms + self.search.cells)

    def blocks(self, level: Array) -> Array:
        return take(-(-self.table.counts.prod(1, np.int32) * self.table.roots // self.block), level)


_COARSE = Search(cells=32, steps=1)
FOR_AVERAGES = Resolution(Table.of([Level([hermite(10)])]), _COARSE, block=10)  # for positive, closely correlated terms
_QUICK = Resolution(Table.of([Level([hermite(16)], sharpness=16)]), _COARSE, block=16)

# A thorough level has one of these ways with z and the first further factor, and one of these lists of other factors.
_WAYS = (
    Level([hermite(11)], sharpness=12),
    Level([trapezoid(0.3)], sharpness=50),
    Level([trapezoid(0.1)], sharpness=200),
    Level([trapezoid(0.1)], roots=3),
)
_OTHERS = ((5,), (7, 5), (9, 7, 7), (15, 11, 9))
_MOST_NODES = 100_000
_LEVELS = {
    (i, j): level
    for i, way in enumerate(_WAYS)
    for j, others in enumerate(_OTHERS)
    if (level := way._replace(rules=[*way.rules, *map(hermite, others)])).size <= _MOST_NODES
}
_THOROUGH = Resolution(Table.of(list(_LEVELS.values())), Search(cells=96, steps=5), block=55)


def _first_level(*choices: tuple[int, int]) -> int:
    return next((list(_LEVELS).index(choice) for choice in choices if choice in _LEVELS), -1)


# For each level, the next by way and the next by other factors; -1 where there is none.
_NEXT_WAY = np.array([_first_level((i + 1, j), (i + 1, j - 1), (i, j + 1)) for i, j in _LEVELS], np.int32)
_NEXT_OTHERS = np.array([_first_level((i, j + 1), (i + 1, j), (i + 1, j - 1)) for i, j in _LEVELS], np.int32)


class _Sums(NamedTuple):
    """Over the nodes."""

    at_nodes: conditional.AtNodes
    coefficients: Array  # [factor, 4]


class Estimate(NamedTuple):
    value: Array
    error_of_way: Array  # from the roots and the first further factor
    error_of_others: Array  # from the other factors and the series

    @property
    def needs_way(self) -> Array:
        return self.error_of_way > by_type(self.value, **_LARGEST_ESTIMATE) / 2

    def is_within(self, allowed: dict[str, float]) -> Array:
        return self.error_of_way + self.error_of_others <= by_type(self.value, **allowed)


def _over_strikes(
    resolution: Resolution, reduce: Callable[..., Any], level: Array, x: Array, amounts: Array, covariance: Array
) -> Any:
    """For each strike [row, point], `reduce` of its row's level and of a function from a block's number to its sums."""
    levels = jax.tree.map(lambda a: a.astype(x.dtype) if a.dtype == float else a, resolution.table)
    axis = None if resolution.has_one_level else 0  # all rows then share their table, and XLA folds it
    tables = jax.tree.map(lambda a: a[0] if axis is None else take(a, level), levels)
    laws = jax.vmap(factors.factored, (0, 0, axis))(amounts, covariance, tables.counts > 1)

    def of_strike(level: Array, table: Table, law: factors.Factored, x: Array) -> Any:
        if resolution.table.sharpness.any():
            law = factors.turned(law, factors.best_angle(law, x, table.sharpness))

        def sums(number: Array | int) -> _Sums:
            block = table.block(number * resolution.block + jnp.arange(resolution.block, dtype=np.int32), x.dtype)
            found = conditional.at_nodes(law, x, block.y, block.rank, table.roots.astype(x.dtype), resolution.search)
            totals = conditional.AtNodes(*matmul(jnp.stack(found), block.weights))
            return _Sums(totals, ((block.weights * found.value)[:, None, None] * block.probes).sum(0))

        return reduce(level, sums)

    of_rows = jax.vmap(jax.vmap(of_strike, (None, None, None, 0)), (0, axis, 0, 0))
    return in_blocks(functools.partial(of_rows, level, tables, laws), x, resolution.work(amounts.shape[-1]))


def value(resolution: Resolution, group: Array, x: Array, amounts: Array, covariance: Array, part: Any = 0) -> Array:
    """The share of one block of nodes."""
    return _over_strikes(resolution, lambda _, sums: sums(part).at_nodes.value, group[:, 0], x, amounts, covariance)


def estimate(resolution: Resolution, group: Array, x: Array, amounts: Array, covariance: Array) -> Estimate:
    def total(level: Array, sums: Callable[[Any], _Sums]) -> Estimate:
        if resolution.has_one_level:
            found, coefficients = sums(0)
        else:
            zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(sums, 0))
            found, coefficients = counted_loop(
                0, resolution.blocks(level), lambda k, old: jax.tree.map(jnp.add, old, sums(k)), vary_like(zero, x)
            )
        of_nodes = nodes.error(coefficients)
        # Rounding leaves a value that is 0 to absolute accuracy on either side of it.
        time_value = where(found.value < 0, 0, found.value)
        return Estimate(time_value, found.error_of_roots + of_nodes[0], found.error_of_series + of_nodes[1:].sum())

    return _over_strikes(resolution, total, group[:, 0], x, amounts, covariance)


class _Row(NamedTuple):
    amounts: Array
    covariance: Array  # flattened

    def arrays(self) -> tuple[Array, Array]:
        return self.amounts, self.covariance.reshape(*self.amounts.shape, -1)


def _try_quick(group: Array, x: Array, row: _Row) -> Attempt:
    found = estimate(_QUICK, group, x, *row.arrays())
    stays = found.is_within(_LARGEST_ESTIMATE)
    return Attempt(found.value, where(stays, 0, 1), where(~stays & found.needs_way, _first_level((1, 0)), 0))


def _try_thorough(group: Array, x: Array, row: _Row) -> Attempt:
    """A strike's group is its level."""
    found = estimate(_THOROUGH, group, x, *row.arrays())
    following = where(found.needs_way, take(_NEXT_WAY, group), take(_NEXT_OTHERS, group))
    following = where(found.is_within(_LARGEST_ESTIMATE), group, following)
    is_left = (following < 0) | ~jnp.isfinite(found.value)
    return Attempt(found.value, where(is_left, 2, 1), jnp.maximum(following, 0))


@functools.cache
def _methods(terms: int) -> tuple[RowMethod, ...]:
    def by(resolution: Resolution) -> Callable[..., Array]:
        return lambda group, x, row, **part: value(resolution, group, x, *row.arrays(), **part)

    return (
        RowMethod(_try_quick, by(_QUICK), terms**2 + _QUICK.work(terms)),
        RowMethod(_try_thorough, by(_THOROUGH), terms**2 + 8 * _THOROUGH.work(terms), parts=_THOROUGH.blocks),
    )


def time_value(amounts: Array, covariance: Array, x: Array, valid: Array) -> Array:
    """Of the option that is out of the money, at a strike x above the forward. The amounts' sizes sum to 1."""
    terms = amounts.shape[-1]
    batch = jnp.broadcast_shapes(amounts.shape[:-1], covariance.shape[:-2])
    flat = jnp.broadcast_to(covariance, (*batch, terms, terms)).reshape(*batch, terms * terms)
    return by_rows(_methods(terms), valid, x, _Row(jnp.broadcast_to(amounts, (*batch, terms)), flat))[0]
