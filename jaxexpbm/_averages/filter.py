"""The forward filter over z, by the trapezoid rule. All densities are logarithms."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._averages import gaps, nodes
from jaxexpbm._averages.nodes import Nodes
from jaxexpbm._averages.periods import Periods
from jaxexpbm._engine.forms import where
from jaxexpbm._engine.programs import in_any_member, is_quick_only
from jaxexpbm._engine.sharding import vary_like
from jaxexpbm._integral import conditional, kernels, origin
from jaxexpbm._numerics.normal import LOG_SQRT_2PI
from jaxexpbm._numerics.special import by_type, log_sum_exp, nan_unless

_STORED_UP_TO = 32  # nodes, for which the joint density of all periods is computed at once


def _joint(u: Array, z: Array, t: Array, m: Array) -> Array:
    """The density of (u, z), from that of u given the end point b."""
    b = (u + z) / 2
    given_b = conditional.plain_log_density(u - origin.of(b), t, b)
    return given_b - (b - m) ** 2 / (2 * t) - (jnp.log(t) / 2 + LOG_SQRT_2PI + math.log(2))


def _probes(like: Array, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Two changes to the logarithms of a rule's weights, and the most that a term may respond to each.

    The first weighs the outermost nodes, which hold some thirty times the mass beyond them. The second alternates
    in sign, and so gives the error of a rule with twice the step: about the fourth root of the error itself.
    """
    place = np.arange(count)
    changes = [(place == 0) | (place == place[-1]), (-1) ** place]
    return np.array(changes, like.dtype), np.array(
        by_type(like, float64=[2e-9, 4e-3], float32=[1e-4, 6e-2]), like.dtype
    )


class _Grid(NamedTuple):
    u: Array
    z: Array
    t: Array
    m: Array


class _Link(NamedTuple):
    """What the filter needs to go from one period's nodes in u to those of the next."""

    joint: Array | _Grid  # of the earlier period, [u, z]; or its arguments, where it is too large to store
    for_z: Nodes
    total: Array  # z plus the centred growth over the gap, at each of the later period's nodes
    gap: Array
    log_step: Array  # between those nodes
    marginal: Array  # the density of u there


def _run(links: _Link, first_step: Array, probe: Array, may_have_gaps: bool) -> Array:
    """The terms, with `probe` added to the logarithms of the weights of every rule."""

    def step(weights: Array, link: _Link) -> tuple[Array, Array]:
        joint = _joint(*link.joint) if isinstance(link.joint, _Grid) else link.joint
        of_z = log_sum_exp(weights[:, None] + joint, axis=0) + probe

        def over_gap() -> Array:
            grown = gaps.add_growth(of_z, link.for_z, link.total, where(link.gap > 0, link.gap, 1))
            return where(link.gap > 0, grown + probe, of_z)

        of_u = lax.cond(in_any_member(link.gap > 0), over_gap, lambda: of_z) if may_have_gaps else of_z
        weights = link.log_step + of_u
        term = log_sum_exp(weights + link.marginal, axis=0)
        return weights - term, term

    # The flat prior for the first log price gives every node of the first period the same weight.
    start = vary_like(first_step + probe, links)
    return lax.scan(jax.checkpoint(step) if isinstance(links.joint, _Grid) else step, start, links)[1]


def _filter(count: int, may_have_gaps: bool, periods: Periods, for_z: Nodes, log_step: Array, *at_u: Array) -> Array:
    """On the middle `count` of the nodes in u, at which `at_u` gives u and its density."""
    first = (at_u[0].shape[1] - count) // 2
    u, marginal = (a[:, first : first + count] for a in at_u)
    t, m = ((a if len(a) == 1 else a[:-1])[:, None, None] for a in (periods.t, periods.m))
    grid = _Grid(u[:-1, :, None], for_z.points(count)[1:, None], t, m)
    by_period = _Grid(*(jnp.broadcast_to(a, (len(u) - 1, *a.shape[1:])) for a in grid))
    joint = _joint(*grid) if count <= _STORED_UP_TO else by_period
    total = (periods.change - periods.gap_mean)[:, None] - u
    links = _Link(joint, *jax.tree.map(lambda a: a[1:], (for_z, total, periods.gap, log_step, marginal)))
    no_probe = jnp.zeros(count, u.dtype)

    def response(change: Any) -> Array:
        return jax.jvp(
            lambda probe: _run(*lax.stop_gradient((links, log_step[0])), probe, may_have_gaps), (no_probe,), (change,)
        )[1]

    changes, bounds = _probes(u, count)
    is_resolved = (abs(jax.vmap(response)(changes)) <= bounds[:, None]).all(0)
    return nan_unless(is_resolved, _run(links, log_step[0], no_probe, may_have_gaps))


def log_likelihood(periods: Periods, may_have_gaps: bool) -> Array:
    """For each link, the density of its change given those before. NaN where the nodes did not suffice."""
    is_fine, for_u, for_z = nodes.place(periods)
    coarse, fine = (resolution.nodes for resolution in nodes.resolutions(periods.t))
    count = coarse if is_quick_only() else fine
    has_own_nodes = (periods.gap > 0) | ~periods.is_linked
    # Without a gap, u is the change less the z before, so one set of nodes serves both.
    u = where(has_own_nodes[:, None], for_u.points(count), periods.change[:, None] - for_z.points(count))
    log_step = jnp.log(where(has_own_nodes, for_u.step, for_z.step))
    # Both resolutions take the density of u from this one kernel, which is slow to compile.
    is_used = is_fine | (abs(np.arange(count) - (count - 1) / 2) < coarse / 2)
    t = periods.t[:, None]
    m = periods.m[:, None]
    marginal = kernels.log_density(where(is_used, u - origin.of(m), jnp.inf), t, m, kernels.no_edge(t))

    args = periods, for_z, log_step, u, marginal
    coarsely, finely = (functools.partial(_filter, n, may_have_gaps) for n in (coarse, fine))
    if is_quick_only():
        return nan_unless(~is_fine, coarsely(*args))
    # The checkpoint spares the usual branch from holding room for the other's derivative.
    return lax.cond(is_fine, jax.checkpoint(finely), coarsely, *args)
