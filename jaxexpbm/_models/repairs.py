"""Keeps a user's row of weight 0 from spoiling the others. In reverse mode, its NaN would reach every derivative."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxexpbm._engine.forms import power_of_two, where
from jaxexpbm._engine.lifting import Lifted
from jaxexpbm._engine.sharding import varies_like
from jaxexpbm._estimation.sample import Sample
from jaxexpbm._numerics.special import epsilon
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

    Nothing says which arrays run over the rows, so guesses are tried. They take each array with an axis as long as the
    rows, by its first such axis or its last; and then replace only the NaNs. A guess stands if it mends the rows and
    leaves the defined ones as they were. If none does, the numbers stay.
    """
    n = len(defined)
    columns = {
        i: jnp.asarray(a) for i, a in enumerate(numbers) if n in a.shape and jnp.issubdtype(a.dtype, jnp.floating)
    }
    if not columns:
        return numbers

    def along(repair: Callable[[Array], Array], a: Array, which: int = 0) -> Array:
        axis = np.flatnonzero(np.array(a.shape) == n)[which].item()
        return jnp.moveaxis(repair(jnp.moveaxis(a, axis, 0)), 0, axis)

    def by_rows(which: int) -> dict[int, Array]:
        # Inside `shard_map`, an array that all shards share cannot follow the rows of one.
        repair = functools.partial(sample.repaired, valid=defined)
        return {i: along(repair, a, which) if varies_like(a, x) else a for i, a in columns.items()}

    by_entries = {i: along(_without_nan, a) for i, a in columns.items()}
    is_square = any(a.shape.count(n) > 1 for a in columns.values())
    guesses = [by_rows(0), *([by_rows(-1)] if is_square else []), by_entries]

    def with_columns(chosen: dict[int, Array]) -> list:
        return [chosen.get(i, a) for i, a in enumerate(numbers)]

    def rows_of(chosen: dict[int, Array]) -> Array:
        return formula(*lax.stop_gradient((with_columns(chosen), _beside(x, box))))[0]

    rows = lax.map(rows_of, {i: jnp.stack([guess[i] for guess in (columns, *guesses)]) for i in columns})
    before = rows[0]

    def stands(after: Array) -> Array:
        is_same = ~(abs(after - before) > 100 * epsilon(x) * abs(before))
        return where(defined, is_same, jnp.isfinite(after)).all() & ~defined.all()

    chosen = columns
    for guess, after in reversed(list(zip(guesses, rows[1:], strict=True))):
        chosen = optax.tree.where(stands(after), guess, chosen)
    return with_columns({i: chosen[i] if varies_like(a, x) else by_entries[i] for i, a in columns.items()})
