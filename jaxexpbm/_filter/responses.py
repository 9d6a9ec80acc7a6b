"""How the ordinary rule responds to the `belief.probes`, to first order. A response is a relative change."""

import numpy as np
from jax import Array, lax

from jaxexpbm._engine.forms import matmul, where
from jaxexpbm._filter.belief import probes
from jaxexpbm._numerics.scans import before
from jaxexpbm._numerics.special import reciprocal


def probed(state: Array, middle: int, count: int) -> Array:
    """A state in units of its mass at the middle node, with the probes of the next link added to its changes.

    The first row of a state holds the masses, and the others their changes under each probe.
    """
    masses, unit = state[0, :count], state[0, middle]
    of_unit = np.array([0, 1, 1], state.dtype) * state[:, middle] / unit
    added = np.vstack([np.zeros(count, state.dtype), probes(count, state.dtype)])
    return (state[:, :count] + (added - of_unit[:, None]) * masses) * reciprocal(unit)


def of_terms(masses: Array, changes: Array, integrals: Array, of_units: Array) -> tuple[Array, Array]:
    """The responses of the terms and of the integrals, [period, probe]. A term's own rule is probed too."""
    masses, changes, integrals, of_units = lax.stop_gradient((masses, changes, integrals[:, None], of_units))
    count = masses.shape[-1]
    of_integrals = matmul(changes, np.ones(count, masses.dtype)) / integrals
    of_own_rule = matmul(masses, probes(count, masses.dtype).T) / integrals
    return of_integrals - before(of_integrals.T).T + of_units + of_own_rule, of_integrals


def of_belief(masses: Array, changes: Array, of_integral: Array) -> Array:
    """[probe, node]: of the masses over their integral."""
    masses, changes = lax.stop_gradient((masses, changes))
    return where(masses > 0, changes / masses - of_integral[:, None], 0)
