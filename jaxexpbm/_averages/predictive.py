"""The law of a change of the log average: the z before, plus the normal growth over any gap, plus the next u.

The three are independent, so the moment generating function M of their sum is a product. z and u enter by their
densities on nodes. Their widths may differ by any factor, which would defeat a convolution on a common grid. A tail is

    P(X > c) = 1 / pi  integral over w > 0 of  Re[M(s) exp(-s c) / s] dw,      s = tilt + i w,

for any tilt > 0, and a tilt < 0 gives minus the other tail. Near the saddle point the integrand does not oscillate, so
the smaller tail has relative accuracy. The midpoint rule with a step dw adds copies of the tail from 2 pi / dw away,
which the tilt damps by exp(-2 pi |tilt| / dw).
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine import rules
from jaxexpbm._engine.forms import matmul, where
from jaxexpbm._engine.kernel import Kernel
from jaxexpbm._engine.methods import InChunks
from jaxexpbm._engine.programs import Effort
from jaxexpbm._filter import fine
from jaxexpbm._filter.nodes import EvenNodes
from jaxexpbm._integral import kernels, origin, perpetuity
from jaxexpbm._numerics import roots
from jaxexpbm._numerics.normal import far_normal_score, normal_log_odds
from jaxexpbm._numerics.special import by_type, epsilon, log_sum_exp, nan_unless

_SADDLE_STEPS = 6

# It reads a table, which under `vmap` over a mesh only a kernel can. Like any kernel, it gives 0 at infinity.
score_of_log_odds = Kernel(InChunks(far_normal_score, effort=Effort.FAST_PATH))


class _Resolution(NamedTuple):
    """Lengths are in standard deviations, and tilts and frequencies in their inverse."""

    nodes: int
    reach: float
    frequencies: int
    frequency_step: float
    least_tilt: float  # with that step, it damps the copies by 2e-14, or 1e-7 in float32
    negligible: float  # at the outermost nodes, and at the last frequency


def _resolution(like: Array) -> _Resolution:
    return by_type(
        like, float64=_Resolution(160, 15.0, 64, 0.26, 1.3, 1e-9), float32=_Resolution(64, 10.0, 24, 0.39, 1.0, 2e-5)
    )


class Part(NamedTuple):
    """One of the variables, on nodes that have no derivative."""

    nodes: EvenNodes
    log_masses: Array

    @staticmethod
    def _nodes(middle: Array, deviation: Array) -> tuple[EvenNodes, Array]:
        resolution = _resolution(middle)
        nodes = lax.stop_gradient(EvenNodes(middle, 2 * resolution.reach * deviation / (resolution.nodes - 1)))
        return nodes, nodes.points(resolution.nodes)

    @classmethod
    def of_z(cls, middle: Array, deviation: Array, u: EvenNodes, log_weights: Array, t: Array, m: Array) -> "Part":
        """From the filter's weights at the nodes of the same period's u."""
        nodes, z = cls._nodes(middle, deviation)
        joint = fine.log_joint(u.points(len(log_weights))[:, None], z, t, m)
        return cls(nodes, log_sum_exp(log_weights[:, None] + joint, axis=0) + jnp.log(nodes.step))

    @classmethod
    def of_u(cls, middle: Array, deviation: Array, t: Array, m: Array) -> "Part":
        nodes, u = cls._nodes(middle, deviation)
        log_density = kernels.log_density(*perpetuity.holding(u - origin.of(m), t, m), kernels.no_edge(t))
        return cls(nodes, log_density + jnp.log(nodes.step))

    def or_zero(self, is_wanted: Array) -> "Part":
        """Otherwise the constant 0. Its nodes all lie there, and the one in the middle has the mass."""
        place = np.arange(len(self.log_masses))
        at_zero = np.where(place == len(place) // 2, 0, -1e3).astype(self.log_masses.dtype)
        return jax.tree.map(functools.partial(where, is_wanted), self, Part(EvenNodes(0.0, 0.0), at_zero))  # type: ignore[arg-type]

    @property
    def offsets(self) -> Array:
        return self.nodes._replace(middle=0 * self.nodes.step).points(len(self.log_masses))

    def tilted(self, tilt: Array) -> tuple[Array, Array]:
        """log M(tilt) of the offset from the middle, and the masses of the tilted law."""
        log_masses = self.log_masses + tilt * self.offsets
        total = log_sum_exp(log_masses, axis=0)
        return total, jnp.exp(log_masses - total)


class _Tail(NamedTuple):
    """One tail at any offset c near the saddle point: exp(level - tilt c) sum(Re[terms exp(-i w c)])."""

    level: Array
    real: Array
    imaginary: Array
    tilt: Array
    frequencies: Array

    def log_odds(self, c: Array) -> Array:
        """Of an offset below c."""
        phases = self.frequencies * c
        total = (self.real * jnp.cos(phases) + self.imaginary * jnp.sin(phases)).sum()
        log_tail = self.level - self.tilt * c + jnp.log(total)
        return jnp.sign(self.tilt) * (jnp.log1p(-jnp.exp(log_tail)) - log_tail)


class Change(NamedTuple):
    """The sum. Its offset is its distance from `middle`."""

    z: Part
    u: Part
    gap_mean: Array
    gap_variance: Array

    @property
    def middle(self) -> Array:
        return self.z.nodes.middle + self.u.nodes.middle + self.gap_mean

    def _cumulants(self, tilt: Array) -> tuple[Array, Array, Array]:
        """log M(tilt) of the offset, and the mean and the variance of the tilted law."""
        level, mean, variance = tilt**2 * self.gap_variance / 2, tilt * self.gap_variance, self.gap_variance
        for part in (self.z, self.u):
            own_level, masses = part.tilted(tilt)
            own_mean = (masses * part.offsets).sum()
            level, mean = level + own_level, mean + own_mean
            variance = variance + (masses * (part.offsets - own_mean) ** 2).sum()
        return level, mean, variance

    def _tail(self, saddle: Array) -> tuple[_Tail, Array]:
        """The smaller tail near this saddle point, and whether the nodes and the frequencies suffice."""
        resolution = _resolution(saddle)
        deviation = jnp.sqrt(lax.stop_gradient(self._cumulants(saddle)[2]))
        side = where(saddle < 0, -1, 1).astype(saddle.dtype)
        tilt = side * jnp.maximum(abs(saddle), resolution.least_tilt / deviation)
        # Nodes with a step h do not tell frequencies above pi / h.
        highest = math.pi / jnp.maximum(self.z.nodes.step, self.u.nodes.step)
        step = jnp.minimum(resolution.frequency_step / deviation, highest / resolution.frequencies)
        frequencies = step * (np.arange(resolution.frequencies, dtype=saddle.dtype) + 0.5)

        level = tilt**2 * self.gap_variance / 2
        transform = jnp.exp(
            lax.complex(-(frequencies**2) / 2 * self.gap_variance, frequencies * tilt * self.gap_variance)
        )
        at_edges = []
        for part in (self.z, self.u):
            own_level, masses = part.tilted(tilt)
            phases = part.offsets[:, None] * frequencies
            transform *= lax.complex(matmul(masses, jnp.cos(phases)), matmul(masses, jnp.sin(phases)))
            level += own_level
            at_edges += [masses[0], masses[-1]]
        suffices = jnp.stack([*at_edges, abs(transform[-1])]).max() <= resolution.negligible
        terms = transform / lax.complex(side * tilt / step + 0 * frequencies, side * frequencies / step) / math.pi
        return _Tail(level, terms.real, terms.imag, tilt, frequencies), suffices

    def normal_score(self, change: Array, tilt: Array) -> Array:
        """The standard normal quantile of P(X <= change). `tilt` is a guess of the saddle point."""
        c = change - self.middle
        fixed, target = lax.stop_gradient((self, c))

        def improve(tilt: Array) -> Array:
            _, mean, variance = fixed._cumulants(tilt)
            return tilt + (target - mean) / variance

        tail, suffices = self._tail(roots.iterate(improve, lax.stop_gradient(tilt), _SADDLE_STEPS))
        log_odds = tail.log_odds(c)
        return nan_unless(suffices & jnp.isfinite(log_odds), score_of_log_odds(log_odds))

    def quantile(self, score: Array, tilt: Array) -> Array:
        """The inverse of `normal_score`."""
        fixed, fixed_score = lax.stop_gradient((self, score))

        def improve(tilt: Array) -> Array:
            """At the saddle point, tilt * mean - level is about score^2 / 2. Near the median any small tilt serves."""
            level, mean, variance = fixed._cumulants(tilt)
            reached = jnp.sign(tilt) * jnp.sqrt(2 * jnp.maximum(tilt * mean - level, 0))
            return tilt + (fixed_score - where(abs(fixed_score) > 1, reached, tilt * jnp.sqrt(variance))) / jnp.sqrt(
                variance
            )

        saddle = roots.iterate(improve, lax.stop_gradient(tilt), _SADDLE_STEPS)
        tail, suffices = self._tail(saddle)
        _, mean, variance = fixed._cumulants(saddle)

        def miss(c: Array, target: Array, *tail: Array) -> Array:
            return _Tail(*tail).log_odds(c) - target

        args = (normal_log_odds(score), *tail)
        fixed_args, deviation = lax.stop_gradient(args), jnp.sqrt(variance)
        tolerance = epsilon(mean) ** 0.5 * deviation
        root = roots.search(lambda c: miss(c, *fixed_args), mean, mean - deviation, mean + deviation, tolerance, 20)
        return nan_unless(
            suffices, self.middle + rules.implicit_root(functools.partial(rules.linearised, miss), root, *args)
        )
