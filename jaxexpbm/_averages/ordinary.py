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
from jaxexpbm._engine.forms import matmul, over_nodes, where
from jaxexpbm._engine.hankel import times_hankel
from jaxexpbm._engine.recurrences import Layout
from jaxexpbm._numerics.normal import LOG_SQRT_2PI
from jaxexpbm._numerics.scans import before
from jaxexpbm._numerics.special import reciprocal, smallest

Product = Callable[[Array, Array], Array]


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
    of_node = np.array([0, 1, 1], state.dtype) * state[:, node] / state[0, node]
    return (state - of_node[:, None] * state[0]) * reciprocal(state[0, node])


class _Path(NamedTuple):
    """After each period, at its nodes of z. The factor `_Transfer.columns` is still to come."""

    masses: Array  # [period, node]
    probed: Array  # [period, 3, node]: the masses again, and their changes under each probe. It has no derivatives


def _follow(layout: Layout, start: Array, to_u: Product, links: Array, to_z: Product, matrices: Array) -> _Path:
    """`start` is an entry of `_Path.probed`. Each period takes the masses to its nodes of u, and then to those of z.

    The loop holds nothing that can be done for all periods at once, since each of its operations has a fixed cost.
    """
    count = links.shape[-1]
    at_link = np.vstack([np.zeros(count, start.dtype), probes(count, start.dtype)])

    def move(masses: Array, link: Array, matrix: Array) -> Array:
        return to_z(to_u(masses[:count] * reciprocal(masses[count // 2]), link), matrix)

    def move_probed(state: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        """The move is linear but for its scale, so one product takes the masses and their changes."""
        link, matrix = period
        state = _relative(state, count // 2)[:, :count]
        after = to_z(to_u(state + at_link * state[0], link), matrix)
        return after, after

    _, probed = layout.scan(move_probed, *lax.stop_gradient((start, (links, matrices))))
    return _Path(layout.as_states_of(move, probed[:, 0], start[0], links, matrices), probed)


def _responses(rule: Rule, start: Array, probed: Array, columns: Array) -> tuple[Array, Array]:
    """To each probe: those of the terms, [period, probe], and those of the last `Belief`, [probe, node].

    A term is log(integral) - log(the integral before) + log(scale), where the scale is what `_relative` took out of the
    state. The response of a logarithm is the change over the value. The term's own integral is probed too.
    """
    count, own, dtype = rule.nodes, rule.own_nodes or rule.nodes, probed.dtype
    of_z = probed * columns[:, None]
    sums = matmul(of_z[..., -own:], np.vstack([np.ones(own, dtype), probes(own, dtype)]).T)
    of_integrals, of_own_rule = sums[:, 1:, 0] / sums[:, :1, 0], sums[:, 0, 1:] / sums[:, :1, 0]
    scales = jnp.vstack([start[None, :, count // 2], probed[:-1, :, count // 2]])
    of_terms = of_integrals - before(of_integrals.T).T + scales[:, 1:] / scales[:, :1] + of_own_rule
    last = of_z[-1, :, :count]
    return of_terms, where(last[0] > 0, last[1:] / last[0] - of_integrals[-1][:, None], 0)


def run(
    rule: Rule, layout: Layout, may_have_missing: bool, keeps_weights: bool, belief: Belief, stages: Stage
) -> tuple[Belief, Output]:
    """Through some periods. The belief is on the fine rule's nodes, and this rule uses the middle ones."""
    all_nodes, count = len(belief.log_masses), rule.nodes
    more = (all_nodes - count) // 2
    transfer = _transfer(stages, rule)
    to_z = matmul if rule.own_nodes else times_hankel
    columns_before = jnp.vstack([jnp.ones(count, stages.t.dtype), transfer.columns[:-1, :count]])
    masses = jnp.exp(belief.log_masses[more:-more])
    start = jnp.pad(jnp.vstack([masses, masses * belief.responses[:, more:-more]]), ((0, 0), (0, rule.own_nodes)))

    def without_gaps() -> _Path:
        return _follow(layout, start, jnp.multiply, columns_before * transfer.rows, to_z, transfer.matrix)

    @jax.checkpoint
    def with_gaps() -> _Path:
        links = columns_before[:, :, None] * _growth(stages, count) * transfer.rows[:, None]
        return _follow(layout, start, matmul, links, to_z, transfer.matrix)

    has_gap = (stages.missing_variance > 0).any()
    path = layout.only_if(has_gap, with_gaps, without_gaps) if may_have_missing else without_gaps()

    of_z = path.masses * transfer.columns
    integrals = over_nodes(of_z[:, -(rule.own_nodes or count) :].T)
    scales = jnp.append(masses[count // 2], path.masses[:-1, count // 2])
    terms = jnp.log(integrals) - before(jnp.log(integrals)) + jnp.log(scales)
    beliefs = of_z[:, :count] * reciprocal(integrals[:, None])

    log_weights = None
    if keeps_weights:
        at_z = jnp.vstack([masses, beliefs[:-1]])
        at_u = matmul(at_z[:, None], _growth(stages, count))[:, 0] if may_have_missing else at_z
        log_weights = _logarithm(at_u * jnp.exp(-terms)[:, None], all_nodes)
    of_terms, of_belief = _responses(rule, *lax.stop_gradient((start, path.probed, transfer.columns)))
    after = Belief(_logarithm(beliefs[-1], all_nodes), jnp.pad(of_belief, ((0, 0), (more, more))))
    return after, Output(terms, doubt(of_terms), log_weights)
