"""The filter's rule for nearly normal periods: a product of a vector and a matrix, and a division by its sum."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._averages import factors
from jaxexpbm._averages.belief import NOTHING, Belief, Output, doubt, probes
from jaxexpbm._averages.nodes import EvenNodes, Rule, Stage
from jaxexpbm._engine.forms import matmul, where
from jaxexpbm._engine.hankel import times_hankel
from jaxexpbm._engine.recurrences import Layout
from jaxexpbm._numerics.normal import LOG_SQRT_2PI
from jaxexpbm._numerics.scans import before
from jaxexpbm._numerics.special import reciprocal, smallest


class _Transfer(NamedTuple):
    """The joint density of each period at its nodes, times the steps in z, is rows[i] * matrix[i, j] * columns[j]."""

    rows: Array
    matrix: Array  # or the distinct entries of a Hankel matrix
    columns: Array


def _transfer(stages: Stage, rule: Rule) -> _Transfer:
    count = rule.nodes
    log_t, m = jnp.log(stages.t)[:, None], stages.m[:, None]
    u, z = stages.u.points(count), stages.z.points(count)
    steps = stages.z.step[:, None]
    if rule.own_nodes:
        # The next link's nodes may be too narrow to give this period's term, so its own follow as further columns.
        own = stages.ordinary_own_z
        z = jnp.hstack([z, own.points(rule.own_nodes)])
        steps = where(np.arange(z.shape[1]) < count, steps, own.step[:, None])
        y = (z[:, None, :] - u[:, :, None]) / 2
        matrix = jnp.exp(factors.coupling(y.reshape(len(y), -1), log_t)).reshape(y.shape)
    else:
        # The nodes of u descend by the step by which those of z ascend, so y depends on the sum of their indices.
        # The matrix is then a Hankel matrix, and needs 2N - 1 values for its N^2 entries.
        y = EvenNodes((stages.z.middle - stages.u.middle) / 2, stages.z.step / 2).points(2 * count - 1)
        matrix = jnp.exp(factors.coupling(y, log_t))
    # With a strong drift, one factor is huge where the other is tiny.
    shift = lax.stop_gradient(factors.of_u(stages.u.middle[:, None], log_t, m))
    rows = jnp.exp(factors.of_u(u, log_t, m) - shift)
    return _Transfer(rows, matrix, jnp.exp(factors.of_z(z, log_t, m) + shift - log_t) * steps / 2)


def _growth(stages: Stage, count: int) -> Array:
    """The matrices from the nodes of the z before to those of u, over the normal growth in missing periods."""
    has_gap = stages.missing_variance[:, None, None] > 0
    deviation = jnp.sqrt(where(has_gap, stages.missing_variance[:, None, None], 1))
    growth = stages.change[:, None, None] - stages.z_before.points(count)[:, :, None] - stages.u.points(count)[:, None]
    density = jnp.exp(-((growth / deviation) ** 2) / 2 - LOG_SQRT_2PI) / deviation
    return where(has_gap, density * -stages.u.step[:, None, None], np.eye(count, dtype=density.dtype))


def _logarithm(masses: Array, count: int) -> Array:
    """On `count` nodes, of which the given ones are the middle. A mass whose square underflows counts as 0."""
    has_mass = ~(masses <= smallest(masses) ** 0.5)
    logarithms = where(has_mass, jnp.log(where(has_mass, masses, 1)), NOTHING)
    more = (count - masses.shape[-1]) // 2
    return jnp.pad(logarithms, [*[(0, 0)] * (masses.ndim - 1), (more, more)], constant_values=NOTHING)


def _relative(state: Array, node: int) -> Array:
    """The masses over that at one node, and their changes. This keeps them in range, and needs no sum."""
    fixed = lax.stop_gradient(state)
    of_node = np.array([0, 1, 1], state.dtype) * fixed[:, node] / fixed[0, node]
    return (state - of_node[:, None] * fixed[0]) * reciprocal(state[0, node])


def run(
    rule: Rule, layout: Layout, may_have_missing: bool, keeps_weights: bool, belief: Belief, stages: Stage
) -> tuple[Belief, Output]:
    """Through some periods. The belief is on the fine rule's nodes, and this rule uses the middle ones."""
    all_nodes, count, dtype = len(belief.log_masses), rule.nodes, stages.t.dtype
    transfer = _transfer(stages, rule)
    times = matmul if rule.own_nodes else times_hankel

    # The state has three rows: the masses, and their changes under each probe. One product moves them all. The loop
    # holds nothing that can be done for all periods at once, since each of its operations has a fixed cost.
    at_link = np.vstack([np.zeros(count, dtype), probes(count, dtype)])
    columns_before = jnp.vstack([jnp.ones(count, dtype), transfer.columns[:-1, :count]])
    more = (all_nodes - count) // 2
    masses = jnp.exp(belief.log_masses[more:-more])
    start = jnp.vstack([masses, lax.stop_gradient(masses) * belief.responses[:, more:-more]])

    def all_states(to_u: Callable[[Array, Array], Array], links: Array) -> Array:
        def step(state: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
            link, matrix = period
            state = _relative(state, count // 2)[:, :count]
            after = times(to_u(state + at_link * lax.stop_gradient(state[0]), link), matrix)
            return after, after

        return layout.scan(step, jnp.pad(start, ((0, 0), (0, rule.own_nodes))), (links, transfer.matrix))[1]

    def without_gaps() -> Array:
        return all_states(jnp.multiply, columns_before * transfer.rows)

    @jax.checkpoint
    def with_gaps() -> Array:
        return all_states(matmul, columns_before[:, :, None] * _growth(stages, count) * transfer.rows[:, None])

    has_gap = (stages.missing_variance > 0).any()
    states = layout.only_if(has_gap, with_gaps, without_gaps) if may_have_missing else without_gaps()

    # The integral over z, and its changes, before and after `_relative` took a factor out of the state.
    own = rule.own_nodes or count
    of_z = states * transfer.columns[:, None]
    sums = matmul(of_z[..., -own:], np.vstack([np.ones(own, dtype), probes(own, dtype)]).T)
    log_totals = jnp.log(sums[:, 0, 0])
    responses = lax.stop_gradient(sums[:, 1:, 0] / sums[:, :1, 0])
    middles = jnp.vstack([start[None, :, count // 2], states[:-1, :, count // 2]])
    terms = log_totals - before(log_totals) + jnp.log(middles[:, 0])
    of_terms = responses - before(responses.T).T + (middles[:, 1:] / middles[:, :1]) + sums[:, 0, 1:] / sums[:, :1, 0]

    beliefs = of_z[:, 0, :count] * reciprocal(sums[:, :1, 0])
    log_weights = None
    if keeps_weights:
        at_z = jnp.vstack([masses, beliefs[:-1]])
        at_u = matmul(at_z[:, None], _growth(stages, count))[:, 0] if may_have_missing else at_z
        log_weights = _logarithm(at_u * jnp.exp(-terms)[:, None], all_nodes)
    last = lax.stop_gradient(of_z[-1, :, :count])
    relative = where(last[0] > 0, last[1:] / last[0] - responses[-1][:, None], 0)
    after = Belief(_logarithm(beliefs[-1], all_nodes), jnp.pad(relative, ((0, 0), (more, more))))
    return after, Output(terms, doubt(of_terms), log_weights)
