"""Weighted sums over the rows of a data set, in which a row of weight 0 does no harm."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._engine.forms import where


def _along_rows(flags: Array, like: Array) -> Array:
    return lax.expand_dims(flags, range(flags.ndim, like.ndim))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sample:
    """The weights of the rows, which may lie on several shards of `axis_name`. Rows run along the first axis."""

    weights: Array
    axis_name: Hashable | None = field(default=None, metadata={"static": True})

    def mask_padding(self, values: Array) -> Array:
        """0 for what is not finite in a row of weight 0. Other values stay, for the derivative in that weight."""
        return where(_along_rows(self.weights == 0, values) & ~jnp.isfinite(values), 0, values)

    def total(self, values: Array) -> Array:
        return self.over_shards((_along_rows(self.weights, values) * self.mask_padding(values)).sum(0))

    def over_shards(self, part: Array) -> Array:
        return part if self.axis_name is None else lax.psum(part, self.axis_name)

    def count(self) -> Array:
        return self.total(jnp.ones_like(self.weights))

    def mean(self, values: Array) -> Array:
        return self.total(values) / self.count()

    def repaired(self, column: Array, valid: Array) -> Array:
        """The column, with the first active row in the place of invalid ones, which poison gradients."""
        row = jnp.arange(len(self.weights))
        is_first = row == where(self.weights > 0, row, len(row)).min()
        substitute = where(_along_rows(is_first, column), lax.stop_gradient(column), 0).sum(0, keepdims=True)
        # A shard may hold padding alone.
        substitute = where(is_first.any(), substitute, 1).astype(column.dtype)
        return where(_along_rows(valid, column), column, substitute)
