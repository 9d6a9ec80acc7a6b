"""The filter's rule for nearly normal periods: a product of a vector and a matrix, and a division by its sum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._averages import factors
from jaxexpbm._averages.belief import NOTHING, Belief, Output, doubt, probes
from jaxexpbm._averages.nodes import EvenNodes, Rule, Stage
from jaxexpbm._engine.forms import hankel, matmul, where
from jaxexpbm._engine.recurrences import Layout
from jaxexpbm._numerics.normal import LOG_SQRT_2PI
from jaxexpbm._numerics.special import reciprocal, smallest


class _Transfer(NamedTuple):
    """The joint density of each period at its nodes, times the steps in z, is rows[i] * matrix[i, j] * columns[j]."""

    rows: Array
    matrix: Array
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
        matrix = hankel(jnp.exp(factors.coupling(y, log_t)))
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


@jax.checkpoint
def _after_gaps(stages: Stage, transfer: _Transfer) -> _Transfer:
    growth = _growth(stages, transfer.rows.shape[1]) * transfer.rows[:, None]
    return _Transfer(jnp.ones_like(transfer.rows), matmul(growth, transfer.matrix), transfer.columns)


def _logarithm(masses: Array, count: int) -> Array:
    """On `count` nodes, of which the given ones are the middle. A mass whose square underflows counts as 0."""
    has_mass = ~(masses <= smallest(masses) ** 0.5)
    logarithms = where(has_mass, jnp.log(where(has_mass, masses, 1)), NOTHING)
    more = (count - masses.shape[-1]) // 2
    return jnp.pad(logarithms, [*[(0, 0)] * (masses.ndim - 1), (more, more)], constant_values=NOTHING)


def run(
    rule: Rule, layout: Layout, may_have_missing: bool, keeps_weights: bool, belief: Belief, stages: Stage
) -> tuple[Belief, Output]:
    """Through some periods. The belief is on the fine rule's nodes, and this rule uses the middle ones."""
    all_nodes, count, dtype = len(belief.log_masses), rule.nodes, stages.t.dtype
    plain = transfer = _transfer(stages, rule)
    if may_have_missing:
        has_gap = (stages.missing_variance > 0).any()
        transfer = layout.only_if(has_gap, lambda: _after_gaps(stages, plain), lambda: plain)

    # The state has three rows: the masses, and their changes under each probe. One product moves them all.
    is_change = np.array([0, 1, 1], dtype)
    at_link = np.vstack([np.zeros(count, dtype), probes(count, dtype)])
    own = rule.own_nodes or count
    at_own = np.pad(np.vstack([np.ones(own, dtype), probes(own, dtype)]), ((0, 0), (plain.columns.shape[1] - own, 0)))

    def step(state: Array, period: _Transfer) -> tuple[Array, tuple]:
        probed = state + at_link * lax.stop_gradient(state[0])
        of_z = matmul(probed * period.rows, period.matrix) * period.columns
        sums = matmul(of_z, at_own.T)
        fixed_sums, fixed_masses = lax.stop_gradient((sums, of_z[0, :count]))
        of_term = is_change * (fixed_sums[:, 0] + fixed_sums[0]) / fixed_sums[0, 0]
        after = (of_z[:, :count] - of_term[:, None] * fixed_masses) * reciprocal(sums[0, 0])
        return after, (sums, state[0] if keeps_weights else None)

    more = (all_nodes - count) // 2
    masses = jnp.exp(belief.log_masses[more:-more])
    start = jnp.vstack([masses, lax.stop_gradient(masses) * belief.responses[:, more:-more]])
    end, (sums, before) = layout.scan(step, start, transfer)

    totals = sums[:, 0, :1]
    log_weights = None
    if keeps_weights:
        at_u = matmul(before[:, None], _growth(stages, count))[:, 0] if may_have_missing else before
        log_weights = _logarithm(at_u / totals, all_nodes)
    responses = lax.stop_gradient(where(end[0] > 0, end[1:] / end[0], 0))
    last = Belief(_logarithm(end[0], all_nodes), jnp.pad(responses, ((0, 0), (more, more))))
    return last, Output(jnp.log(totals[:, 0]), doubt((sums[:, 1:, 0] + sums[:, 0, 1:]) / totals), log_weights)
