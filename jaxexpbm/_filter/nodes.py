"""Where the filter puts its nodes, and which periods need the fine rule. A poor choice shows in the filter's check."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxexpbm._engine.forms import where
from jaxexpbm._filter.kalman import Mass, Masses
from jaxexpbm._filter.periods import Periods
from jaxexpbm._numerics.special import by_type
from jaxexpbm._tables.layout import AVERAGES_MAX_T, AVERAGES_MAX_Y

RESOLVED_FROM = 1.5  # the standard deviation, in steps between nodes, from which the trapezoid rule is exact
_LARGEST_CHANGE = 1.5  # of the log average, beyond which the cliffs of the density matter at any t
_LARGEST_TILT = 4.0  # of y over sqrt(t). Beyond it the factors of the density leave the range of float32
_OWN_STEP = 1.6  # over a link's: the law of z alone has one cliff, and a long tail
_SKEW = 6.0  # times sqrt(t): the further standard deviations that the longer tail needs


class Rule(NamedTuple):
    """A trapezoid rule. Its numbers were found by trial against a dense filter."""

    nodes: int  # for a link
    own_nodes: int  # for the integral over a period's z that gives its term; 0 if the link's nodes serve
    reach: float  # that the nodes must have, in standard deviations
    step: float  # the longest


def ordinary_rule(periods: Periods) -> Rule:
    """Its step is in standard deviations. If all periods share t, their links share one step."""
    if periods.t.size == 1:
        return by_type(periods.t, float64=Rule(36, 0, 6.6, 0.76), float32=Rule(24, 0, 4.8, 1.0))
    return by_type(periods.t, float64=Rule(30, 22, 6.6, 0.7), float32=Rule(18, 14, 4.8, 0.95))


def fine_rule(like: Array) -> Rule:
    """Its step is absolute: the joint density has cliffs like exp(-exp(z)), which a longer one would not resolve."""
    return by_type(like, float64=Rule(80, 80, 15.0, 0.21), float32=Rule(40, 40, 10.0, 0.45))


class EvenNodes(NamedTuple):
    """Equally spaced, for each period."""

    middle: Array
    step: Array

    def points(self, count: int) -> Array:
        offsets = (np.arange(count) - (count - 1) / 2).astype(self.step.dtype)
        return self.middle[..., None] + self.step[..., None] * offsets


class Stage(NamedTuple):
    """What the filter needs to pass through each period."""

    z_before: EvenNodes
    u: EvenNodes  # they descend. Without missing periods, each is the change less a node of the z before
    z: EvenNodes
    own_z: EvenNodes  # for the fine rule's `own_nodes`
    ordinary_own_z: EvenNodes
    t: Array
    m: Array
    change: Array  # less the mean growth over missing periods
    missing_variance: Array


def _ordinary(mass: Mass, rule: Rule, t: Array, common_step: Array | None) -> tuple[EvenNodes, Array]:
    """The nodes of each link, and whether they suffice."""
    reach = rule.reach + _SKEW * jnp.sqrt(t)
    low = jnp.minimum(mass.filtered, mass.smoothed) - reach * mass.deviation
    high = jnp.maximum(mass.filtered, mass.smoothed) + reach * mass.deviation
    if not rule.own_nodes:
        low = jnp.minimum(low, mass.predicted - reach * mass.predicted_deviation)
        high = jnp.maximum(high, mass.predicted + reach * mass.predicted_deviation)
    longest = rule.step * mass.deviation
    step = longest if common_step is None else common_step + 0 * longest
    return EvenNodes((low + high) / 2, step), (high - low <= (rule.nodes - 1) * step) & (step <= longest)


def _fine(first: Array, second: Array, deviation: Array, count: int, longest: float, reach: float) -> EvenNodes:
    step = jnp.minimum((2 * reach * deviation + abs(first - second)) / (count - 1), longest)
    return EvenNodes((first + second) / 2, step)


def _next(tree: EvenNodes) -> EvenNodes:
    return jax.tree.map(lambda a: jnp.roll(a, -1), tree)


def place(periods: Periods, masses: Masses) -> tuple[Stage, Array]:
    """The stages, and for each whether it needs the fine rule.

    Both rules can use the nodes of an ordinary link: the fine one has more of them, at the same step.
    """
    zeros = jnp.zeros_like(periods.change)
    t, m = periods.t + zeros, periods.m + zeros
    fixed_t = lax.stop_gradient(t)
    rule, fine = ordinary_rule(periods), fine_rule(t)
    # Given its link, a z has a deviation of 0.79 sqrt(t). The step leaves some room for a crash to narrow it.
    common_step = None if rule.own_nodes else 0.72 * rule.step * jnp.sqrt(fixed_t)
    has_gap = periods.missing_variance > 0
    has_own_u = has_gap | ~periods.is_linked

    z, z_suffices = _ordinary(masses.z, rule, jnp.roll(fixed_t, 1), common_step)
    u, u_suffices = _ordinary(masses.u._replace(predicted=masses.u.filtered), rule, fixed_t, common_step)
    is_gap_resolved = periods.missing_variance >= (RESOLVED_FROM * jnp.maximum(z.step, u.step)) ** 2
    is_ordinary_link = z_suffices & (u_suffices | ~has_own_u) & (is_gap_resolved | ~has_gap)
    is_ordinary_link &= abs(periods.change) <= _LARGEST_CHANGE

    # The polynomial of the ordinary rule must hold wherever the mass of a period is.
    centre_y = abs(jnp.roll(masses.z.smoothed, -1) - masses.u.smoothed) / 2
    widest_y = centre_y + (rule.nodes - 1) / 2 * 0.58 * jnp.sqrt(fixed_t)
    is_nearly_normal = (fixed_t <= AVERAGES_MAX_T) & (widest_y <= AVERAGES_MAX_Y)
    is_nearly_normal &= centre_y <= _LARGEST_TILT * jnp.sqrt(fixed_t)
    is_ordinary_link &= is_nearly_normal & jnp.roll(is_nearly_normal, 1)

    fine_z, fine_u = (
        _fine(mass.filtered, mass.smoothed, mass.deviation, fine.nodes, fine.step, fine.reach)
        for mass in (masses.z, masses.u)
    )
    z, u = optax.tree.where(is_ordinary_link, (z, u), (fine_z, fine_u))
    change = periods.change - periods.missing_mean
    u = EvenNodes(where(has_own_u, u.middle, periods.change - z.middle), -where(has_own_u, u.step, z.step))

    mean, deviation = masses.z.predicted, masses.z.predicted_deviation
    own_z = _fine(mean, mean, deviation, fine.own_nodes, _OWN_STEP * fine.step, fine.reach)
    ordinary_own_z = EvenNodes(mean, 1.05 * rule.step * deviation)
    stages = Stage(z, u, _next(z), _next(own_z), _next(ordinary_own_z), t, m, change, periods.missing_variance)
    return stages, ~(is_ordinary_link & jnp.roll(is_ordinary_link, -1))
