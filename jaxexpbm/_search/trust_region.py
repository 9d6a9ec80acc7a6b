"""The trust-region search in which every fit ends, for likelihoods and least squares alike.

A pass expands the objective at one trial point. It accepts the point if enough of the promised decrease came, resizes
the region, decides whether to stop, and chooses the next trial. The objective is thus compiled once, also for the
probes that end a doubtful search. The state holds all that a later pass needs, so a search can pause between any two.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxexpbm._engine.forms import where
from jaxexpbm._engine.programs import in_any_member
from jaxexpbm._engine.sharding import vary_like
from jaxexpbm._numerics.special import by_type
from jaxexpbm._search import box as boxes
from jaxexpbm._search import probes, regions, steps, stopping
from jaxexpbm._search.box import Box
from jaxexpbm._search.points import Expand, Point, visit
from jaxexpbm._search.regions import Region
from jaxexpbm._search.state import NOT_PROBING, Counts, Limits, State, Trial
from jaxexpbm._search.status import Status, first_that_holds, largest_index

_ACCEPTABLE = 1e-4  # the least share of the promised decrease
_ROUNDINGS = 3  # a change of the value by fewer of its rounding errors says nothing
_SHORT_OF_BOUND = 0.99


def begin(expand: Expand, start: Array, box: Box | None) -> State:
    """The state before the first pass. Nothing is evaluated."""
    shapes = jax.eval_shape(functools.partial(visit, expand, box), start)
    nowhere = jax.tree.map(lambda a: vary_like(jnp.zeros_like(a), a), shapes)
    no, none, zero = vary_like((jnp.asarray(False), jnp.int32(0), jnp.zeros((), start.dtype)), start)
    return State(
        best=nowhere,
        has_begun=no,
        trial=Trial(start, zero, no),
        region=Region(jnp.zeros_like(start), zero, zero),
        counts=Counts(none, none, none, none, none + NOT_PROBING),
        is_settled=no,
        met_nan=no,
        status=none + Status.RUNNING.value,
        culprit=none,
    )


def starting_from(state: State, x: Array, steps: Array) -> State:
    """A state that has not begun, with the start to which another method came in so many steps."""
    return state._replace(trial=state.trial._replace(x=x), counts=state.counts._replace(steps=steps))


def is_running(state: State) -> Array:
    return state.status == Status.RUNNING.value


def _share_of_promise(old: Point, new: Point, promise: Array) -> Array:
    """Where rounding hides the decrease, the trapezoid rule on the slopes gives it (Hager and Zhang, 2005)."""
    hidden = _ROUNDINGS * old.expansion.rounding
    by_value = old.expansion.value - new.expansion.value
    by_slopes = ((old.expansion.gradient + new.expansion.gradient) * (old.x - new.x)).sum() / 2
    decrease = where((abs(by_value) <= hidden) & (abs(by_slopes) <= 2 * hidden), by_slopes, by_value)
    share = where(new.is_finite & (promise > 0), decrease / promise, -1)
    # Close to a minimum the slopes may be noise too. A point that leaves less to do is then the better one.
    is_closer = old.is_level & new.is_level & (by_value >= -hidden) & (new.excess < old.excess)
    return where(is_closer & ~old.newton.curves_down, jnp.maximum(share, regions.POOR), share)


def _has_settled(old: Point, new: Point) -> Array:
    """A likelihood that only flattens out, with no maximum, loses much of its curvature at each step."""
    change = abs(new.newton.log_determinant - old.newton.log_determinant)
    return change < by_type(change, float64=0.01, float32=0.1)


def _after_step(state: State, new: Point, limits: Limits) -> State:
    """Accept or reject the trial, and decide whether the search is over."""
    old, is_first = state.best, ~state.has_begun
    share = _share_of_promise(old, new, state.trial.promise)
    is_accepted = is_first | (share > _ACCEPTABLE)
    best = optax.tree.where(is_accepted, new, old)
    at = best.expansion

    first_region = Region.first(best.x, at.gradient, at.model.sizes, best.newton)
    region = optax.tree.where(is_first, first_region, state.region.after(new.x - old.x, share, at.model.sizes))
    is_settled = where(new.is_finite, ~is_first & _has_settled(old, new), state.is_settled) | at.model.may_be_singular
    counts = state.counts._replace(
        steps=state.counts.steps + (is_accepted & ~is_first).astype(np.int32),
        failures=where(is_accepted, 0, state.counts.failures + 1),
        flat=where(best.is_near & ~best.newton.curves_down & ~is_settled, state.counts.flat + 1, 0),
        closing=where(is_accepted & stopping.is_closing_in(old, new), state.counts.closing + 1, 0),
    )
    met_nan = ~new.is_finite | (state.met_nan & (state.counts.failures > 0))
    state = state._replace(
        best=best,
        has_begun=is_accepted | ~is_first,
        region=region,
        counts=counts,
        is_settled=is_settled,
        met_nan=met_nan,
    )

    decision = stopping.decide(state, old, new, is_first, is_last=counts.steps >= limits.max_steps)
    counts = counts._replace(probes=first_that_holds((decision.is_stationary, 0), otherwise=NOT_PROBING))
    return state._replace(status=decision.status, culprit=decision.culprit, counts=counts)


def _after_probe(state: State, probe: Point) -> State:
    verdict = probes.judge(state.best, probe, state.counts.probes)
    counts = state.counts._replace(probes=state.counts.probes + 1)
    return state._replace(counts=counts, status=verdict.status, culprit=largest_index(verdict.direction))


def _step(state: State, limits: Limits, is_wanted: Array) -> Trial:
    best = state.best
    x, promise = steps.propose(best, limits.box, state.region.narrowed(best.x), is_wanted)
    # The model falls along the whole of a step, at least in proportion if it is convex.
    share = jnp.minimum(limits.longest_step / abs(x - best.x).max(), 1)
    return Trial(where(share < 1, best.x + share * (x - best.x), x), share * promise, jnp.zeros_like(is_wanted))


def _with_next_trial(state: State, previous: State, tried: Point, limits: Limits) -> State:
    best, box = state.best, limits.box
    is_probing = state.counts.probes != NOT_PROBING
    trial, region = _step(state, limits, is_wanted=is_running(state) & ~is_probing), state.region

    if box is not None:
        # If the objective is not finite on a bound that the last trial reached, try just short of it.
        has_reached_bound = (~boxes.is_inside(box, tried.x) & (tried.x != best.x)).any()
        retreats = ~tried.is_finite & has_reached_bound & ~previous.trial.is_retreat & ~is_probing
        short = best.x + _SHORT_OF_BOUND * (tried.x - best.x)
        retreat = Trial(short, _SHORT_OF_BOUND * previous.trial.promise, retreats)
        trial, region = optax.tree.where(retreats, (retreat, previous.region), (trial, region))

    x = where(is_probing, best.x + probes.step(best, state.counts.probes), trial.x)
    x = where(is_running(state) & jnp.isfinite(x).all(), boxes.clip(box, x), best.x)
    return state._replace(trial=trial._replace(x=x), region=region)


def advance(expand: Expand, limits: Limits, state: State, passes: Array | None = None) -> State:
    """Go on until the search stops, or for so many passes."""

    def one_pass(loop: tuple[Array, State]) -> tuple[Array, State]:
        done, state = loop
        new = visit(expand, limits.box, state.trial.x)
        is_probe = state.counts.probes != NOT_PROBING
        judged = optax.tree.where(is_probe, _after_probe(state, new), _after_step(state, new, limits))
        # Under `vmap` the loop goes on for the other searches.
        return done + 1, optax.tree.where(is_running(state), _with_next_trial(judged, state, new, limits), state)

    def goes_on(loop: tuple[Array, State]) -> Array:
        done, state = loop
        return in_any_member(is_running(state)) & (True if passes is None else done < passes)

    return lax.while_loop(goes_on, one_pass, (jnp.int32(0), state))[1]
