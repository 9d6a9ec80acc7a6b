"""When the trust-region search stops, and what it then says.

A point is near a minimum if it meets the objective's limits. From there the search goes on to the objective's goals,
or until it no longer gains. The objective's value may be too coarse to guide that, so what counts is the distance
that the model says is left.

`decide` asks three questions in turn, and the first answer stands. Each needs a "no" to the one before.

1. Is the point broken? Every other test would read its NaNs.
2. Is it stationary? The search has then succeeded, even at its last step or in a region that has collapsed.
3. Has the search failed? Of the possible causes, the most specific one is named.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxexpbm._engine.forms import where
from jaxexpbm._numerics.special import by_type, epsilon
from jaxexpbm._search import probes
from jaxexpbm._search.points import Point
from jaxexpbm._search.quadratics import norm, scale_of
from jaxexpbm._search.state import State
from jaxexpbm._search.status import Status, first_index, first_that_holds, largest_index

_CLOSER = 0.9  # a trial gains if it leaves no more than this share of the distance
_MAX_FAILURES = 50  # in a row, which shrink the region by 1e30
# At the end of a narrow valley, Newton's step is long while it promises little. There the goal is this much stricter.
# With 1, NIST's Lanczos problems stop 2% from their minimum in float32.
_IN_A_VALLEY = 0.2
_AFTER_A_TINY_STEP = 100  # where x is as good as final, it is this much looser. That saves a SABR smile a step in four
_LEAST_SIZE = 0.01  # in units of the start, for a parameter that ends near 0
_NEGLIGIBLE = 1e-3  # a share of a sum of squares. With 100 rows it is a third of a standard error
_MAX_FLAT_STEPS = 5
# Steps that shrink by such a factor add up to a finite way. At the minimum of x^4 it is 2/3, and at that of x^6, 4/5.
_SHRINKING = (0.6, 0.85)
_RUNAWAY = 1e6  # in units of the start


class Decision(NamedTuple):
    status: Array
    culprit: Array
    is_stationary: Array  # if the status is still RUNNING, probes must confirm the minimum


def is_closing_in(old: Point, new: Point) -> Array:
    factor = norm(new.newton.step) / norm(old.newton.step)
    return (factor > _SHRINKING[0]) & (factor < _SHRINKING[1])


def _is_stuck(old: Point, tried: Point, has_gained: Array, failures: Array) -> Array:
    """Whether the region has shrunk to the rounding of x."""
    moved = abs(tried.x - old.x) / epsilon(old.x)
    changes_nothing = abs(tried.expansion.value - old.expansion.value) <= old.expansion.rounding
    is_lost_in_x = (moved <= abs(old.x)).all() & (failures > 0)
    # On the way to 0 a step is never lost in x, but it is lost in the size of the start.
    is_futile = (moved <= jnp.maximum(abs(old.x), 1)).all() & changes_nothing & ~has_gained
    return is_lost_in_x | is_futile | (failures >= _MAX_FAILURES)


def _is_close_enough(best: Point, has_stalled: Array, is_stuck: Array) -> Array:
    """For a point near a minimum. If Newton's step is short, only noise can keep the search from gaining."""
    length = (abs(best.newton.step) / jnp.maximum(abs(best.x), _LEAST_SIZE)).max()
    is_short = length <= epsilon(best.x) ** (1 / 3)
    is_tiny = length <= by_type(length, float64=1e-8, float32=1e-5)
    meets_goal = (best.excess <= 1) | (is_tiny & (best.excess <= _AFTER_A_TINY_STEP))
    is_negligible = (best.excess <= 1) | (best.newton.promise <= _NEGLIGIBLE * abs(best.expansion.value))
    in_a_valley = (best.excess <= _IN_A_VALLEY) | (is_stuck & is_negligible)
    return where(is_short, meets_goal | has_stalled | is_stuck, in_a_valley)


def _if_broken(best: Point, otherwise: Array) -> Array:
    """A trial that is not finite is rejected, so only the start can be broken. Its value is tested first."""
    has_no_value = ~jnp.isfinite(best.expansion.value)
    return first_that_holds((has_no_value, Status.BAD_DATA), (~best.is_finite, Status.EDGE), otherwise=otherwise)


def _of_stationary(state: State) -> Array:
    """Converged, unless there is a doubt. Those that the curvature decides come before the one that costs probes."""
    best = state.best
    has_residuals = best.expansion.value > 10 * best.expansion.goal.promise
    return first_that_holds(
        (best.newton.is_flat, Status.PLATEAU),
        (best.newton.is_rank_unclear & has_residuals, Status.ILL_CONDITIONED),
        (state.is_settled & probes.is_needed(best), Status.RUNNING),
        otherwise=Status.CONVERGED,
    )


def _of_failure(state: State, is_stuck: Array) -> Array:
    """Of a search that is stuck or out of steps. Each cause can produce the signs of those after it."""
    best = state.best
    return first_that_holds(
        (_has_run_away(best), Status.NO_FINITE_OPTIMUM),  # such a run often ends in overflow
        (is_stuck & state.met_nan, Status.EDGE),  # NaNs shrink the region whatever the curvature is
        (best.is_near & best.newton.curves_down, Status.SADDLE),
        (is_stuck & best.is_near, Status.ILL_CONDITIONED),  # no slope is left, but Newton's step is still long
        (is_stuck, Status.NO_PROGRESS),
        otherwise=Status.STEP_LIMIT,
    )


def _has_run_away(best: Point) -> Array:
    return abs(best.x).max() > _RUNAWAY


def decide(state: State, old: Point, tried: Point, is_first: Array, is_last: Array) -> Decision:
    """After the trial of a point. `old` was the best before it, and the state has already taken it in."""
    best, counts, newton = state.best, state.counts, state.best.newton
    has_gained = is_first | (best.excess < _CLOSER * old.excess)
    is_stuck = ~is_first & _is_stuck(old, tried, has_gained, counts.failures)
    has_stalled = is_last | (old.is_near & ~has_gained)

    # If the curvature keeps collapsing, the minimum is like that of x^4, or like that of exp(-x), which has none.
    keeps_collapsing = counts.flat > _MAX_FLAT_STEPS
    has_limit = keeps_collapsing & (counts.closing > _MAX_FLAT_STEPS)
    is_done = where(state.is_settled, _is_close_enough(best, has_stalled, is_stuck), has_limit)
    is_stationary = best.is_near & ~newton.curves_down & is_done

    unless_broken = first_that_holds(
        (is_stationary, _of_stationary(state)),
        (keeps_collapsing, Status.NO_FINITE_OPTIMUM),
        (is_stuck | is_last, _of_failure(state, is_stuck)),
        otherwise=Status.RUNNING,
    )
    status = _if_broken(best, otherwise=unless_broken)
    slopes = where(best.free, best.expansion.gradient, 0)
    culprit = first_that_holds(
        (~best.is_finite, first_index(~jnp.isfinite(best.expansion.gradient + best.expansion.model.sizes))),
        (status == Status.NO_FINITE_OPTIMUM.value, largest_index(where(_has_run_away(best), best.x, newton.step))),
        (best.is_near, largest_index(newton.weakest)),
        otherwise=largest_index(slopes * scale_of(best.expansion.model.sizes)),
    )
    return Decision(status, culprit, is_stationary)
