"""The secant method, on functions whose chords mislead."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxexpbm._numerics import roots
from tests.comparisons import assert_close

ROOTS = np.linspace(-0.9, 0.9, 37)


def solve(f, tolerance=1e-6):
    return roots.secant(lambda x: (f(x - ROOTS), x), jnp.zeros(37), -1.0, 1.0, tolerance)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: 10 * x,
        lambda x: jnp.expm1(20 * x),
        lambda x: jnp.where(x < 0, 1e9 * x, x) + x * abs(x),
        lambda x: jnp.where(abs(x) > 0.01, jnp.sign(x) * jnp.inf, x),
    ],
    ids=["straight", "steep", "kinked", "lost"],
)
def test_roots(f):
    root, last = solve(f)
    assert_close(root, ROOTS, rtol=0, atol=1e-6)
    assert_close(last, ROOTS, rtol=0, atol=2e-6)


@pytest.mark.parametrize("f", [lambda x: x * jnp.nan, lambda x: jnp.where(x < 0, -jnp.inf, jnp.inf), lambda x: x + 5])
def test_no_root_is_nan(f):
    assert np.isnan(solve(f)[0]).all()
