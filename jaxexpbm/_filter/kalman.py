"""A normal model of (u, z), filtered and smoothed over the whole series. It tells the filter where the mass lies.

For small t that is Working's (1960) model. It is linearised anew about the smoothed end points, which follows the
law through a crash. Nothing here has a derivative.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine.forms import where
from jaxexpbm._engine.programs import in_any_member
from jaxexpbm._engine.recurrences import with_passes
from jaxexpbm._filter.periods import Periods
from jaxexpbm._integral.shape import centre
from jaxexpbm._numerics import roots
from jaxexpbm._numerics.scans import after
from jaxexpbm._numerics.special import langevin_ratio, log_exprel_slope

_LINEARISATIONS = 4
_SWEEPS = 10


class Normal(NamedTuple):
    """The moments of (u, z) in each period."""

    u: Array
    z: Array
    var_u: Array
    var_z: Array
    covariance: Array

    @classmethod
    def about(cls, b: Array, t: Array, m: Array) -> "Normal":
        """Given the end point b = (u + z) / 2, u is its centre plus the noise of a bridge."""
        slope = 2 * log_exprel_slope(2 * b)
        noise = 4 * t * langevin_ratio(2 * b)
        u = centre(b) + slope * (m - b) + noise / 2
        return cls(u, 2 * m - u, slope**2 * t + noise, (2 - slope) ** 2 * t + noise, slope * (2 - slope) * t - noise)


class Mass(NamedTuple):
    """Where one of the two variables of each link lies: a period's u, or the z before it."""

    predicted: Array  # its mean, given the links before
    filtered: Array  # given this link too
    smoothed: Array  # given all links
    predicted_deviation: Array
    deviation: Array  # given this link

    def as_wide_as(self, other: "Mass") -> "Mass":
        return self._replace(
            predicted_deviation=jnp.maximum(self.predicted_deviation, other.predicted_deviation),
            deviation=jnp.maximum(self.deviation, other.deviation),
        )


class Masses(NamedTuple):
    u: Mass
    z: Mass  # of the period before. The first entry is that of the last period
    b: Array  # the smoothed end points


def _smooth(periods: Periods, b: Array) -> Masses:
    """Kalman's filter and smoother, on the model about the end points b."""
    model = Normal.about(b, periods.t, periods.m)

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
    filtered_u = model.u + model.var_u * pull
    of_u = Mass(model.u, filtered_u, smooth_u, jnp.sqrt(model.var_u), jnp.sqrt(model.var_u * left_in_u))
    of_z = Mass(z, z + var_z * pull, z + var_z * whole_pull, jnp.sqrt(var_z), jnp.sqrt(var_z * left_in_z))
    return Masses(of_u, of_z, (smooth_u + smooth_z) / 2)


def locate(periods: Periods) -> Masses:
    periods = lax.stop_gradient(periods)
    b = periods.m + jnp.zeros_like(periods.change)
    unknown = Mass(b, b, b, 0 * b, 0 * b)

    def improve(earlier: Masses) -> Masses:
        # A model that is linearised about a crash is too narrow for the terms before it, so the widest is kept.
        new = _smooth(periods, earlier.b)
        return Masses(new.u.as_wide_as(earlier.u), new.z.as_wide_as(earlier.z), new.b)

    # The model misses by about b^2 / 6, so one pass serves while that is well below the deviations.
    is_curved = in_any_member((periods.is_linked & ((periods.change - 2 * periods.m) ** 4 > 10 * periods.t)).any())
    first = Masses(unknown, unknown, b)
    few = where(is_curved, np.int32(_LINEARISATIONS), np.int32(1))
    return with_passes(lambda passes: roots.iterate(improve, first, passes), few, _LINEARISATIONS)
