"""What the filter carries from period to period, and how it checks its own nodes.

The check perturbs the weights of every trapezoid rule in two ways, and follows to first order how the terms respond.
"""

from typing import NamedTuple

import numpy as np
from jax import Array, lax

from jaxexpbm._numerics.special import by_type

NOTHING = -1e6  # a logarithm of 0 that keeps derivatives finite


class Belief(NamedTuple):
    """The law of the last z, given the averages so far."""

    log_masses: Array  # at its nodes. They sum to 1 if the nodes cover the whole law
    responses: Array  # [probe, node]: of those logarithms


class Output(NamedTuple):
    """Of each period."""

    term: Array  # the log-density of its change
    doubt: Array  # the term stands if this is at most 1
    log_weights: Array | None  # at the nodes of u: with the joint density, they give the law of the period's z


def probes(count: int, dtype: np.dtype) -> np.ndarray:
    """Two changes to the logarithms of a rule's weights.

    The first weighs the outermost nodes, which hold some thirty times the mass beyond them. The second alternates
    in sign, and so gives the error of a rule with twice the step: about the fourth root of the error itself.
    """
    place = np.arange(count)
    return np.array([(place == 0) | (place == count - 1), (-1) ** place], dtype)


def doubt(responses: Array) -> Array:
    """From a term's response to each probe, along the last axis."""
    bounds = np.array(by_type(responses, float64=[2e-9, 6e-3], float32=[1e-4, 1e-1]), responses.dtype)
    return lax.stop_gradient(abs(responses) / bounds).max(-1)
