"""The forward filter over z, by the trapezoid rule, as in Kitagawa (1987). All densities are logarithms."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._averages import missing, nodes
from jaxexpbm._averages.nodes import EvenNodes, Placement
from jaxexpbm._averages.periods import Periods
from jaxexpbm._engine.forms import where
from jaxexpbm._engine.programs import by_platform
from jaxexpbm._engine.recurrences import Layout, layout_for
from jaxexpbm._engine.sharding import vary_like
from jaxexpbm._integral import conditional, kernels, origin
from jaxexpbm._numerics.normal import LOG_SQRT_2PI
from jaxexpbm._numerics.special import by_type, log_sum_exp, nan_unless


def _joint(u: Array, z: Array, t: Array, m: Array) -> Array:
    """The density of (u, z), from that of u given the end point b."""
    b = (u + z) / 2
    given_b = conditional.plain_log_density(u - origin.of(b), t, b)
    return given_b - (b - m) ** 2 / (2 * t) - (jnp.log(t) / 2 + LOG_SQRT_2PI + math.log(2))


def _probes(zeros: Array) -> tuple[Array, np.ndarray]:
    """Two changes to the logarithms of a rule's weights, and the most that a term may respond to each.

    The first weighs the outermost nodes, which hold some thirty times the mass beyond them. The second alternates
    in sign, and so gives the error of a rule with twice the step: about the fourth root of the error itself.
    """
    place = np.arange(len(zeros))
    changes = [(place == 0) | (place == place[-1]), (-1) ** place]
    bounds = by_type(zeros, float64=[2e-9, 4e-3], float32=[1e-4, 6e-2])
    return zeros + np.array(changes, zeros.dtype), np.array(bounds, zeros.dtype)


class _Link(NamedTuple):
    """What the filter needs to go from one period's nodes in u to those of the next."""

    u: Array  # of the earlier period
    for_z: EvenNodes
    t: Array | None  # of that period; None if all periods share it
    m: Array
    total: Array  # z plus the centred growth over missing periods, at each of the later period's nodes
    missing_variance: Array
    log_step: Array  # between those nodes
    marginal: Array  # the density of u there


def _advance(
    layout: Layout, may_have_missing: bool, link: _Link, joint: Array, weights: Array, probe: Array
) -> tuple[Array, Array]:
    """The next weights and the term, with `probe` added to the logarithms of the weights of every rule."""
    of_z = log_sum_exp(weights[:, None] + joint, axis=0) + probe
    is_missing = link.missing_variance > 0

    def over_missing() -> Array:
        grown = missing.add_growth(of_z, link.for_z, link.total, where(is_missing, link.missing_variance, 1))
        return where(is_missing, grown + probe, of_z)

    weights = link.log_step + (layout.only_if(is_missing, over_missing, lambda: of_z) if may_have_missing else of_z)
    term = log_sum_exp(weights + link.marginal, axis=0)
    return weights - term, term


def _filter(
    layout: Layout,
    count: int,
    may_have_missing: bool,
    periods: Periods,
    placement: Placement,
    log_step: Array,
    *at_u: Array,
) -> Array:
    """On the middle `count` of the nodes in u, at which `at_u` gives u and its density."""
    first = (at_u[0].shape[1] - count) // 2
    u, marginal = (a[:, first : first + count] for a in at_u)
    total = (periods.change - periods.missing_mean)[:, None] - u
    no_probe = vary_like(jnp.zeros(count, u.dtype), u)
    changes, bounds = _probes(no_probe)

    def with_joint(links: _Link) -> tuple[_Link, Array]:
        t = periods.t if links.t is None else links.t
        return links, _joint(
            links.u[:, :, None], links.for_z.points(count)[:, None], t[:, None, None], links.m[:, None, None]
        )

    def step(state: tuple[Array, Array], link: tuple[_Link, Array]) -> tuple[tuple[Array, Array], Array]:
        weights, responses = state
        probed = functools.partial(_advance, layout, may_have_missing, *lax.stop_gradient(link))

        def respond(response: Array, change: Array) -> tuple[Array, Array]:
            return jax.jvp(probed, (lax.stop_gradient(weights), no_probe), (response, change))[1]

        responses, of_term = jax.vmap(respond)(responses, changes)
        weights, term = _advance(layout, may_have_missing, *link, weights, no_probe)
        return (weights, responses), jnp.stack([term, lax.stop_gradient(abs(of_term) / bounds).max()])

    earlier = u[:-1], jax.tree.map(lambda a: a[1:], placement.for_z), None if len(periods.t) == 1 else periods.t[:-1]
    m = jnp.broadcast_to(periods.m, log_step.shape)[:-1]
    links = _Link(*earlier, m, *(a[1:] for a in (total, periods.missing_variance, log_step, marginal)))
    # The flat prior for the first log price gives every node of the first period the same weight.
    start = jnp.log(placement.for_u.step[0]) + no_probe, changes
    scan = layout.for_work(count**2).forgetful_scan
    terms, response = scan(with_joint, step, start, links, periods.is_linked[1:], outputs=2).T
    return nan_unless(response <= 1, terms)


def _nodes_in_u(periods: Periods, placement: Placement, count: int) -> tuple[Array, Array]:
    """So many nodes for each period, and the logarithm of their step."""
    _, for_u, for_z, _ = placement
    # Without a missing period, u is the change less the z before, so one set of nodes serves both.
    has_own_nodes = (periods.missing_variance > 0) | ~periods.is_linked
    u = where(has_own_nodes[:, None], for_u.points(count), periods.change[:, None] - for_z.points(count))
    return u, jnp.log(where(periods.missing_variance > 0, for_u.step, for_z.step))


class Plan(NamedTuple):
    """What is fixed when a filter is compiled."""

    may_have_missing: bool  # without them the program is shorter
    node_counts: tuple[int, ...]  # of the coarse resolution, and perhaps of the fine. Without that its series are NaN.
    batch_size: int = 1  # the number of series that are computed side by side


def _terms(periods: Periods, placement: Placement, plan: Plan, *at_u: Array) -> Array:
    """At the resolution that the placement asks for."""

    def on_platform(on_cpu: bool) -> Array:
        layout = layout_for(len(periods.change) - 1, plan.batch_size, on_cpu)
        coarsely, *finely = (functools.partial(_filter, layout, n, plan.may_have_missing) for n in plan.node_counts)
        if not finely:
            return nan_unless(~placement.is_fine, coarsely(periods, placement, *at_u))
        return lax.cond(placement.is_fine, finely[0], coarsely, periods, placement, *at_u)

    return by_platform(on_platform)


def log_likelihood(periods: Periods, plan: Plan) -> Array:
    """For each link, the density of its change given those before. NaN where the nodes did not suffice."""
    placement = nodes.place(periods)
    # Both resolutions take the density of u from this one kernel, which is slow to compile.
    count = plan.node_counts[-1]
    u, log_step = _nodes_in_u(periods, placement, count)
    is_used = placement.is_fine | (abs(np.arange(count) - (count - 1) / 2) < plan.node_counts[0] / 2)
    t, m = periods.t[:, None], periods.m[:, None]
    marginal = kernels.log_density(where(is_used, u - origin.of(m), jnp.inf), t, m, kernels.no_edge(t))
    return _terms(periods, placement, plan, log_step, u, marginal)


def parts_of_total(periods: Periods, plan: Plan) -> Array:
    """Terms with the same sum, for periods that end in padding. They are 0 in it, but for its first link.

    Each term is divided out of the next, so the density of u cancels from the sum, and any stand-in serves. The link
    into the padding integrates the last period's z, and so supplies the true one.
    """
    placement = nodes.place(periods)
    u, log_step = _nodes_in_u(periods, placement, plan.node_counts[-1])
    marginal = where(periods.is_linked[:, None], placement.log_normal(lax.stop_gradient(u)), 0)
    is_active = periods.is_linked | jnp.roll(periods.is_linked, 1)
    terms = _terms(periods._replace(is_linked=is_active), placement, plan, log_step, u, marginal)
    return where(is_active[1:], terms, 0)
