"""The parameters for which the functions hold."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxexpbm._numerics.special import epsilon


class Domain(NamedTuple):
    largest_t: float
    largest_m: float  # in size

    def holds(self, t: Array, m: Array | float = 0.0) -> Array:
        # The margin admits nu = largest_m / t, whose product with t may round up.
        return (t > 0) & (t <= self.largest_t) & (jnp.abs(m) <= self.largest_m * (1 + 4 * epsilon(t)))


WIDE = Domain(1e30, 1e34)  # of the density, the tails, the quantiles and the mean: what float32 can hold
OF_VARIANCE = Domain(1e6, 1e8)
NARROW = Domain(100.0, 200.0)  # of all else
LARGEST_END = 1000.0  # of b = B_t + nu t in size, for the bridge
LARGEST_JOINT_END = 7000.0  # and for the joint density
