"""The one-sided derivatives of a sum's law in the variances of its constant terms, which are 0.

Let a step of variance d come before constant terms that sum to a. It multiplies them and the random part R alike, so
to first order it adds d (R + a)^2 f''(S) / 2 to the mean of any f(S). The recursion has the share of R^2. The rest
is a diffusion of y = log(R / E R) with the coefficient w = e1 exp(-y) + e2 exp(-2y) / 2, where e1 sums d a and e2 sums
d a^2, in units of E R. With rho the density of y and D its derivative, that adds

    w rho to an option over its strike,      (D + 1) w rho to the cdf,      D (D + 1) w rho to the density.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._engine.forms import where
from jaxexpbm._sums.law import Bracket, Law, Part


def _with_slope(function: Callable[[Array], Array], y: Array) -> tuple[Array, Array]:
    return jax.jvp(function, (y,), (jnp.ones_like(y),))


class WithConstants(NamedTuple):
    """A law, with those additions. They are 0, so only derivatives need it."""

    law: Law
    e1: Array  # [row, 1]
    e2: Array

    @property
    def lo(self) -> Array:
        return self.law.lo

    @property
    def hi(self) -> Array:
        return self.law.hi

    def bracket(self, log_odds: Array) -> Bracket:
        return self.law.bracket(log_odds)

    def _added(self, part: Part, y: Array, order: int, sign: Array | float = 1.0) -> Part:
        """For w = exp(-k y), (D + 1) w rho is w (D + 1 - k) rho, and D of that is w (D - k) (D + 1 - k) rho."""

        def density(y: Array) -> Array:
            own = self.law.density(y)
            return own.value * jnp.exp(own.log_factor - lax.stop_gradient(part.log_factor))

        if order == 0:
            first = second = density(y)
        elif order == 1:
            rho, slope = _with_slope(density, y)
            first, second = slope, slope - rho
        else:
            (rho, slope), (_, bend) = _with_slope(lambda y: _with_slope(density, y), y)  # type: ignore
            first, second = bend - slope, bend - 3 * slope + 2 * rho
        inverse = jnp.exp(-where(y > self.lo, y, 0))
        per_e1, per_e2 = (where(jnp.isfinite(a), a, 0) for a in (inverse * first, inverse**2 / 2 * second))
        return part._replace(value=part.value + sign * (self.e1 * per_e1 + self.e2 * per_e2))

    def density(self, y: Array) -> Part:
        return self._added(self.law.density(y), y, 2)

    def tail(self, y: Array) -> Part:
        part = self.law.tail(y)
        return self._added(part, y, 1, -part.side)

    def option(self, y: Array) -> Part:
        return self._added(self.law.option(y), y, 0)
