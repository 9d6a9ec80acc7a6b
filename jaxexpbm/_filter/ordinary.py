"""The filter's rule for nearly normal periods: a product of a vector and a matrix, and a division by its sum."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine.forms import matmul, over_nodes, where
from jaxexpbm._engine.hankel import times_hankel
from jaxexpbm._engine.recurrences import Layout
from jaxexpbm._filter import factors, responses
from jaxexpbm._filter.belief import NOTHING, Belief, Output, doubt
from jaxexpbm._filter.nodes import EvenNodes, Rule, Stage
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


class _Step(NamedTuple):
    """One period's map of the masses: from the nodes of the z before to those of u, and on to those of its own z."""

    to_u: Product
    to_z: Product
    nodes: int  # of a link. A period's own nodes may follow them, and are not carried on

    @property
    def middle(self) -> int:
        """The node whose mass is the unit before each step. That keeps the masses in range, and needs no sum."""
        return self.nodes // 2

    def carry(self, masses: Array, link: Array, matrix: Array) -> Array:
        return self.to_z(self.to_u(masses[..., : self.nodes], link), matrix)

    def move(self, masses: Array, link: Array, matrix: Array) -> Array:
        return self.carry(masses * reciprocal(masses[self.middle]), link, matrix)


class _Path(NamedTuple):
    """After each period, at its nodes of z. The factor `_Transfer.columns` is still to come."""

    masses: Array  # [period, node]
    changes: Array  # [period, probe, node]: of those masses, as `responses.py` follows them. They have no derivatives


def _follow(layout: Layout, step: _Step, start: _Path, links: Array, matrices: Array) -> _Path:
    """The loop holds nothing that can be done for all periods at once, since each operation has a fixed cost."""

    def advance(state: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        """`step.move` and its derivative along the probes. It is linear but for its unit, so one product serves."""
        after = step.carry(responses.probed(state, step.middle, step.nodes), *period)
        return after, after

    first = jnp.vstack([start.masses, start.changes])
    _, states = layout.scan(advance, *lax.stop_gradient((first, (links, matrices))))
    return _Path(layout.as_states_of(step.move, states[:, 0], start.masses, links, matrices), states[:, 1:])


def run(
    rule: Rule, layout: Layout, may_have_missing: bool, keeps_weights: bool, belief: Belief, stages: Stage
) -> tuple[Belief, Output]:
    """Through some periods. The belief is on the fine rule's nodes, and this rule uses the middle ones."""
    all_nodes, count = len(belief.log_masses), rule.nodes
    margin = (all_nodes - count) // 2
    in_use, of_link, of_term = np.s_[margin:-margin], np.s_[:count], np.s_[-(rule.own_nodes or count) :]
    transfer = _transfer(stages, rule)
    step = _Step(jnp.multiply, matmul if rule.own_nodes else times_hankel, count)
    columns_before = jnp.vstack([jnp.ones(count, stages.t.dtype), transfer.columns[:-1, of_link]])
    masses = jnp.exp(belief.log_masses[in_use])
    for_own_nodes = (0, rule.own_nodes)
    start = _Path(
        jnp.pad(masses, for_own_nodes), jnp.pad(masses * belief.responses[:, in_use], ((0, 0), for_own_nodes))
    )

    def without_gaps() -> _Path:
        return _follow(layout, step, start, columns_before * transfer.rows, transfer.matrix)

    @jax.checkpoint
    def with_gaps() -> _Path:
        links = columns_before[:, :, None] * _growth(stages, count) * transfer.rows[:, None]
        return _follow(layout, step._replace(to_u=matmul), start, links, transfer.matrix)

    has_gap = (stages.missing_variance > 0).any()
    path = layout.only_if(has_gap, with_gaps, without_gaps) if may_have_missing else without_gaps()

    # A term is the logarithm of a period's integral over the one before, times the unit that the step took out.
    of_z = path.masses * transfer.columns
    integrals = over_nodes(of_z[:, of_term].T)
    units = jnp.append(masses[step.middle], path.masses[:-1, step.middle])
    terms = jnp.log(integrals) - before(jnp.log(integrals)) + jnp.log(units)
    beliefs = of_z[:, of_link] * reciprocal(integrals[:, None])

    log_weights = None
    if keeps_weights:
        at_z = jnp.vstack([masses, beliefs[:-1]])
        at_u = matmul(at_z[:, None], _growth(stages, count))[:, 0] if may_have_missing else at_z
        log_weights = _logarithm(at_u * jnp.exp(-terms)[:, None], all_nodes)

    changes = path.changes * transfer.columns[:, None]
    of_units = jnp.vstack([start.changes[None, :, step.middle], path.changes[:-1, :, step.middle]]) / units[:, None]
    of_terms, of_integrals = responses.of_terms(of_z[:, of_term], changes[..., of_term], integrals, of_units)
    of_belief = responses.of_belief(of_z[-1, of_link], changes[-1, :, of_link], of_integrals[-1])
    after = Belief(_logarithm(beliefs[-1], all_nodes), jnp.pad(of_belief, ((0, 0), (margin, margin))))
    return after, Output(terms, doubt(of_terms), log_weights)
