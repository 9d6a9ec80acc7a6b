"""The forward filter over z, by the trapezoid rule, as in Kitagawa (1987).

It runs in segments of a few periods. Each takes the ordinary rule if it can, so a crash costs only its own segment.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxexpbm._engine.programs import affordable
from jaxexpbm._engine.recurrences import Layout, with_layout
from jaxexpbm._filter import fine, kalman, nodes, ordinary
from jaxexpbm._filter.belief import Belief, Output
from jaxexpbm._filter.kalman import Masses
from jaxexpbm._filter.nodes import Stage
from jaxexpbm._filter.periods import Periods
from jaxexpbm._numerics.special import nan_unless


class Plan(NamedTuple):
    """What is fixed when a filter is compiled."""

    may_have_missing: bool  # without them the program is shorter
    batch_size: int = 1  # the number of series that are computed side by side
    keeps_weights: bool = False


class Filtered(NamedTuple):
    """An entry for each period. The terms and weights are NaN where the nodes did not suffice."""

    terms: Array  # the log-density of its change, given those before; 0 without a link
    log_weights: Array | None  # as in `belief.Output`
    stages: Stage
    masses: Masses


def run(periods: Periods, plan: Plan) -> Filtered:
    masses = kalman.locate(periods)
    stages, needs_fine = nodes.place(periods, masses)
    # The flat prior for the first log price gives every node of the first period the same weight.
    count = nodes.fine_rule(periods.t).nodes
    flat = jnp.full(count, jnp.log(-stages.u.step[0]))
    start = Belief(flat, jnp.zeros((2, count), flat.dtype))
    is_active = periods.is_linked.at[0].set(True)
    both: list[Callable[..., Any]] = [functools.partial(ordinary.run, nodes.ordinary_rule(periods)), fine.run]
    rules = affordable(both)

    def in_layout(layout: Layout) -> Output:
        runs = [functools.partial(rule, layout, plan.may_have_missing, plan.keeps_weights) for rule in rules]
        return layout.in_segments(runs, start, stages, is_active, needs_fine)

    output = with_layout(in_layout, len(is_active), plan.batch_size)
    stands = (output.doubt <= 1) | ~is_active
    if len(rules) == 1:
        stands &= ~(needs_fine & is_active).any()
    terms = nan_unless(stands, jnp.where(periods.is_linked, output.term, 0))
    log_weights = None if output.log_weights is None else nan_unless(stands[:, None], output.log_weights)
    if log_weights is not None and len(rules) == 1:
        # The ordinary rule weighs only the middle nodes, and a forecast pays for each node that it is given.
        margin = (count - nodes.ordinary_rule(periods).nodes) // 2
        log_weights = log_weights[:, margin:-margin]
    return Filtered(terms, log_weights, stages, masses)
