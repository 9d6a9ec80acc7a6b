"""The filter's rule for a wide law, a crash or a very short gap. It has more nodes, and works in logarithms."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._engine.forms import matmul, where
from jaxexpbm._engine.recurrences import Layout
from jaxexpbm._filter import missing
from jaxexpbm._filter.belief import Belief, Output, doubt, probes
from jaxexpbm._filter.nodes import Stage, fine_rule
from jaxexpbm._integral import conditional, origin
from jaxexpbm._numerics.normal import LOG_SQRT_2PI
from jaxexpbm._numerics.special import log_sum_exp


def log_joint(u: Array, z: Array, t: Array, m: Array) -> Array:
    """The log-density of (u, z) for any t, from that of u given the end point b."""
    b = (u + z) / 2
    given_b = conditional.plain_log_density(u - origin.of(b), t, b)
    return given_b - (b - m) ** 2 / (2 * t) - (jnp.log(t) / 2 + LOG_SQRT_2PI + math.log(2))


@jax.checkpoint
def _over_gap(stage: Stage, belief: Belief) -> Belief:
    """From the nodes of the z before to those of u.

    It is checkpointed, so that reverse mode stores none of its many intermediates for the periods without a gap.
    """
    count = len(belief.log_masses)
    has_gap = stage.missing_variance > 0

    variance = where(has_gap, stage.missing_variance, 1)
    density, total = belief.log_masses - jnp.log(stage.z_before.step), stage.change - stage.u.points(count)
    log_masses = missing.add_growth(density, stage.z_before, total, variance) + jnp.log(-stage.u.step)
    shares = missing.shares(*lax.stop_gradient((density, stage.z_before, total, variance)))
    responses = matmul(belief.responses + probes(count, density.dtype), shares.T)
    return Belief(where(has_gap, log_masses, belief.log_masses), where(has_gap, responses, belief.responses))


def run(
    layout: Layout, may_have_missing: bool, keeps_weights: bool, belief: Belief, stages: Stage
) -> tuple[Belief, Output]:
    """Through some periods. The last columns of a period's matrix are its own nodes, which give its term."""
    rule = fine_rule(stages.t)
    count, dtype = rule.nodes, stages.t.dtype

    def step(state: Belief, inputs: tuple[Stage, Array]) -> tuple[Belief, Output]:
        stage, joint = inputs
        belief = state
        if may_have_missing:
            belief = layout.only_if(stage.missing_variance > 0, lambda: _over_gap(stage, state), lambda: state)
        parts = belief.log_masses[:, None] + joint
        of_z = log_sum_exp(parts, axis=0)
        own = of_z[count:] + jnp.log(stage.own_z.step)
        term = log_sum_exp(own, axis=0)

        shares, own_shares = lax.stop_gradient((jnp.exp(parts - of_z), jnp.exp(own - term)))
        responses = matmul(lax.stop_gradient(belief.responses) + probes(count, dtype), shares)
        of_term = matmul(responses[:, count:] + probes(rule.own_nodes, dtype), own_shares)
        after = Belief(of_z[:count] + jnp.log(stage.z.step) - term, responses[:, :count] - of_term[:, None])
        return after, Output(term, doubt(of_term), belief.log_masses - term if keeps_weights else None)

    z = jnp.hstack([stages.z.points(count), stages.own_z.points(rule.own_nodes)])
    joint = log_joint(stages.u.points(count)[:, :, None], z[:, None], stages.t[:, None, None], stages.m[:, None, None])
    return layout.scan(step, belief, (stages, joint))
