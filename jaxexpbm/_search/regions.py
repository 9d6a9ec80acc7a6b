"""The trust region: where it starts, and how it follows the success of the model (Moré, 1978).

The factors of 2 and 4 below were chosen on NIST's regression problems, from their own starts and from random ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxexpbm._engine.forms import where
from jaxexpbm._search.quadratics import Newton, norm

# Shares of the promised decrease.
POOR = 0.25  # below it, the radius becomes a quarter of the step
_GOOD = 0.75  # above it, the radius becomes at least twice the step
_EXACT = 0.01  # within this of 1, four times
_STRIDE = 2.0


class Region(NamedTuple):
    """The steps s with |scale * s| <= radius."""

    scale: Array  # the largest effect that each parameter has had, so that one which loses it stays put
    radius: Array
    stride: Array  # the multiple of its own size by which a parameter may move

    @classmethod
    def first(cls, x: Array, gradient: Array, sizes: Array, newton: Newton) -> "Region":
        """As long as x, and as the step for independent parameters. A start of 0 has no length, and allows any step."""
        own = norm(sizes * x)
        independent = norm(gradient / where(sizes > 0, sizes, 1))
        whole = where((own == 0) & ~newton.is_flat & ~newton.curves_down, 2 * norm(sizes * newton.step), 0)
        radius = jnp.maximum(jnp.maximum(own, independent), whole)
        return cls(sizes, where(radius > 0, radius, 1), jnp.full_like(radius, _STRIDE))

    def length(self, s: Array) -> Array:
        return norm(self.scale * s)

    def after(self, step: Array, share: Array, sizes: Array) -> "Region":
        """After a trial that brought this share of its promise. `sizes` are those at the best point."""
        length = self.length(step)
        is_exact = abs(share - 1) < _EXACT
        radius = where(share > _GOOD, jnp.maximum(self.radius, where(is_exact, 4 * length, 2 * length)), self.radius)
        radius = where(share >= POOR, radius, jnp.fmin(length, self.radius) / 4)
        return Region(jnp.maximum(self.scale, sizes), radius, where(is_exact, 2 * self.stride, _STRIDE))

    def narrowed(self, x: Array) -> "Region":
        """So that no parameter moves by more than the stride, unless it is 0 and so has no size.

        One with little effect could otherwise leap to where it has none, as b does in exp(-b), and never come back.
        """
        least = self.radius / (self.stride * jnp.maximum(abs(x), 1))
        return self._replace(scale=where((x == 0) & (self.scale > 0), self.scale, jnp.maximum(self.scale, least)))
