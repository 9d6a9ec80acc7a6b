import jax
import jax.numpy as jnp
import numpy as np

from jaxexpbm._engine.forms import materialise


def test_xla_still_computes_a_materialised_value_in_one_place():
    """If this fails, XLA has learnt to drop the division. `materialise` then needs another form."""

    def two_users(x):
        shared = materialise(jnp.floor(x) * x)
        return shared[::2] + 1, shared[::3] * 2

    text = jax.jit(two_users).lower(np.ones(600)).compile().as_text()
    assert (text.count(" divide("), text.count(" floor(")) == (1, 1)
