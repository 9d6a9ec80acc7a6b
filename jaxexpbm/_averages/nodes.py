"""Where the filter puts its nodes: where a normal model of (u, z), smoothed over the whole series, puts the mass.

For small t that is Working's (1960) model. It is linearised anew about the smoothed end points, which follows the
law through a crash. Nothing here has a derivative, and a poor placement shows in the filter's own check.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._averages.periods import Periods
from jaxexpbm._engine.forms import where
from jaxexpbm._engine.programs import in_any_member
from jaxexpbm._integral.shape import centre
from jaxexpbm._numerics import roots
from jaxexpbm._numerics.scans import after
from jaxexpbm._numerics.special import by_type, langevin_ratio, log_exprel_slope

_LINEARISATIONS = 4
_SWEEPS = 10
# The coarse resolution serves up to this t, this change of the average, and this shift in standard deviations.
_NEARLY_NORMAL_T = 0.04
_NEARLY_NORMAL_CHANGE = 1.5
_LARGEST_SHIFT = 3.0


class _Resolution(NamedTuple):
    nodes: int
    reach: float  # in standard deviations
    longest_step: float  # the joint density has cliffs like exp(-exp(z)), which a longer one would not resolve


def resolutions(like: Array) -> tuple[_Resolution, _Resolution]:
    """For a nearly normal series, and for any other. Both were found by trial against a dense filter."""
    return by_type(
        like,
        float64=(_Resolution(32, 9.0, 0.36), _Resolution(80, 15.0, 0.21)),
        float32=(_Resolution(20, 6.0, 0.6), _Resolution(40, 10.0, 0.45)),
    )


def node_counts(like: Array) -> list[int]:
    return [resolution.nodes for resolution in resolutions(like)]


class EvenNodes(NamedTuple):
    """Equally spaced, for each period."""

    middle: Array
    step: Array

    def points(self, count: int) -> Array:
        offsets = (np.arange(count) - (count - 1) / 2).astype(self.step.dtype)
        return self.middle[..., None] + self.step[..., None] * offsets


class _Mass(NamedTuple):
    """Round the means given the data so far and given all data. The terms of the likelihood need both."""

    middle: Array
    shift: Array  # between those two
    deviation: Array

    @classmethod
    def between(cls, first: Array, second: Array, variance: Array) -> "_Mass":
        return cls((first + second) / 2, abs(first - second), jnp.sqrt(variance))

    def as_wide_as(self, other: "_Mass") -> "_Mass":
        return self._replace(deviation=jnp.maximum(self.deviation, other.deviation))

    def nodes(self, is_fine: Array) -> EvenNodes:
        coarse, fine = (
            jnp.minimum((2 * r.reach * self.deviation + self.shift) / (r.nodes - 1), r.longest_step)
            for r in resolutions(self.middle)
        )
        return EvenNodes(self.middle, where(is_fine, fine, coarse))


class _Normal(NamedTuple):
    """The moments of (u, z) in each period."""

    u: Array
    z: Array
    var_u: Array
    var_z: Array
    covariance: Array

    @classmethod
    def about(cls, b: Array, t: Array, m: Array) -> "_Normal":
        """Given the end point b = (u + z) / 2, u is its centre plus the noise of a bridge."""
        slope = 2 * log_exprel_slope(2 * b)
        noise = 4 * t * langevin_ratio(2 * b)
        u = centre(b) + slope * (m - b) + noise / 2
        return cls(u, 2 * m - u, slope**2 * t + noise, (2 - slope) ** 2 * t + noise, slope * (2 - slope) * t - noise)


def _smooth(periods: Periods, b: Array) -> tuple[Array, _Mass, _Mass]:
    """Kalman's filter and smoother: new end points, and the mass of each period's u and of the z before it."""
    model = _Normal.about(b, periods.t, periods.m)

    change = periods.change - periods.missing_mean

    def pulls(z: Array, var_z: Array) -> tuple[Array, Array]:
        precision = where(periods.is_linked, 1 / (var_z + periods.missing_variance + model.var_u), 0)
        return (change - z - model.u) * precision, precision

    def forward(state: tuple[Array, Array]) -> tuple[Array, Array]:
        pull, precision = pulls(*state)
        z, var_z = model.z + model.covariance * pull, model.var_z - model.covariance**2 * precision
        return jnp.roll(z, 1), jnp.roll(var_z, 1)

    # Both recurrences forget so fast that a few sweeps over all periods at once replace a loop over the periods.
    z, var_z = roots.iterate(forward, (model.z, model.var_z), _SWEEPS)
    pull, precision = pulls(z, var_z)
    whole_pull = roots.iterate(lambda whole: pull - model.covariance * precision * after(whole), pull, _SWEEPS)
    next_pull = after(whole_pull)
    smooth_u = model.u + model.var_u * whole_pull + model.covariance * next_pull
    smooth_z = model.z + model.covariance * whole_pull + model.var_z * next_pull
    # Each variance given the link is written without a difference, which would cancel between unequal periods.
    left_in_u = where(periods.is_linked, (var_z + periods.missing_variance) * precision, 1)
    left_in_z = where(periods.is_linked, (model.var_u + periods.missing_variance) * precision, 1)
    for_u = _Mass.between(model.u + model.var_u * pull, smooth_u, model.var_u * left_in_u)
    for_z = _Mass.between(z + var_z * pull, z + var_z * whole_pull, var_z * left_in_z)
    return (smooth_u + smooth_z) / 2, for_u, for_z


class Placement(NamedTuple):
    is_fine: Array  # whether the fine resolution is needed
    for_u: EvenNodes
    for_z: EvenNodes  # of the period before
    model: _Normal

    def log_normal(self, u: Array) -> Array:
        """The model's density of u, up to a factor."""
        mean, variance = self.model.u[:, None], self.model.var_u[:, None]
        return -((u - mean) ** 2) / (2 * variance) - jnp.log(variance) / 2


def place(periods: Periods) -> Placement:
    periods = lax.stop_gradient(periods)
    b = periods.m + jnp.zeros_like(periods.change)
    unknown = _Mass(b, b, 0 * b)

    def improve(state: tuple[Array, _Mass, _Mass]) -> tuple[Array, _Mass, _Mass]:
        # A model that is linearised about a crash is too narrow for the terms before it, so the widest is kept.
        b, earlier_u, earlier_z = state
        b, of_u, of_z = _smooth(periods, b)
        return b, of_u.as_wide_as(earlier_u), of_z.as_wide_as(earlier_z)

    b, of_u, of_z = roots.iterate(improve, (b, unknown, unknown), _LINEARISATIONS)
    is_far = (abs(periods.change) > _NEARLY_NORMAL_CHANGE) | (of_z.shift > _LARGEST_SHIFT * of_z.deviation)
    is_fine = in_any_member(((periods.t > _NEARLY_NORMAL_T) | (is_far & periods.is_linked)).any())
    return Placement(is_fine, of_u.nodes(is_fine), of_z.nodes(is_fine), _Normal.about(b, periods.t, periods.m))
