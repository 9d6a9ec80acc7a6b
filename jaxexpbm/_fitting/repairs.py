"""Keeps a user's row of weight 0 from spoiling the others. In reverse mode, its NaN would reach every derivative."""

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxexpbm._engine.forms import where
from jaxexpbm._engine.lifting import Lifted
from jaxexpbm._engine.sharding import varies_like
from jaxexpbm._fitting.sample import Sample
from jaxexpbm._numerics.special import epsilon, power_of_two
from jaxexpbm._search.box import Box, clip

_NUDGE = 0.01


def _without_nan(column: Array) -> Array:
    """With the entries of the first finite row in the place of NaN."""
    is_finite = jnp.isfinite(column).all(tuple(range(1, column.ndim)))
    return where(jnp.isnan(column), Sample(is_finite.astype(column.dtype)).repaired(column, is_finite), column)


def _beside(x: Array, box: Box | None) -> Array:
    """A point near the start. At the start itself, a coefficient of 0 could hide a change in its data."""
    step = _NUDGE * power_of_two(x) * np.linspace(0.5, 1, len(x), dtype=x.dtype)
    return clip(box, x + (step if box is None else where(x + step > box.upper, -step, step)))


def repaired(formula: Lifted, numbers: list, x: Array, box: Box | None, sample: Sample, defined: Array) -> list:
    """The formula's numbers, with a defined row in the place of each other one. A defined row never changes.

    Nothing says which arrays run over the rows, so two guesses are tried. The first takes each array that is as long
    as the rows, and the second replaces only its NaNs. A guess stands if it mends the rows and leaves the defined
    ones as they were. If neither does, the numbers stay.
    """
    columns = {
        i: jnp.asarray(a)
        for i, a in enumerate(numbers)
        if a.shape[:1] == defined.shape and jnp.issubdtype(a.dtype, jnp.floating)
    }
    if not columns:
        return numbers
    # Inside `shard_map`, an array that all shards share cannot follow the rows of one.
    by_rows = {i: sample.repaired(a, defined) if varies_like(a, x) else a for i, a in columns.items()}
    by_entries = {i: _without_nan(a) for i, a in columns.items()}

    def with_columns(chosen: dict[int, Array]) -> list:
        return [chosen.get(i, a) for i, a in enumerate(numbers)]

    def rows_of(chosen: dict[int, Array]) -> Array:
        return formula(*lax.stop_gradient((with_columns(chosen), _beside(x, box))))[0]

    rows = lax.map(rows_of, {i: jnp.stack([columns[i], by_rows[i], by_entries[i]]) for i in columns})
    before = rows[0]

    def stands(after: Array) -> Array:
        is_same = ~(abs(after - before) > 100 * epsilon(x) * abs(before))
        return where(defined, is_same, jnp.isfinite(after)).all() & ~defined.all()

    chosen = optax.tree.where(stands(rows[1]), by_rows, optax.tree.where(stands(rows[2]), by_entries, columns))
    return with_columns({i: chosen[i] if varies_like(a, x) else by_entries[i] for i, a in columns.items()})
