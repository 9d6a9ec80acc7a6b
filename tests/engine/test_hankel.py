import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import hankel

from jaxexpbm._engine.hankel import _by_reduction, _by_shifts, times_hankel
from tests.comparisons import assert_close

RNG = np.random.default_rng(0)
VECTORS, ENTRIES = RNG.standard_normal((3, 4)), RNG.standard_normal(9)


@pytest.mark.parametrize("form", [_by_shifts, _by_reduction])
def test_each_platform_gives_the_product_with_the_matrix(form):
    assert_close(form(VECTORS, jnp.tile(ENTRIES, (3, 1))), VECTORS @ hankel(ENTRIES[:4], ENTRIES[3:]), 1e-13)


@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_derivatives_are_those_of_the_stored_matrix(outer, inner):
    def stored(vectors, entries):
        return vectors @ entries[np.add.outer(np.arange(4), np.arange(6))]

    def second_derivatives(times):
        def function(x):
            return jnp.sin(times(x[:12].reshape(3, 4), x[12:]))

        return jax.jit(outer(inner(function)))(np.append(VECTORS, ENTRIES))

    assert_close(second_derivatives(times_hankel), second_derivatives(stored), 1e-12, 1e-13)
