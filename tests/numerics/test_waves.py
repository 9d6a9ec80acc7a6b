"""The transforms of a step, in each of their forms, against plain trigonometry."""

import jax
import numpy as np
import pytest

from jaxexpbm._numerics.special import add_term
from jaxexpbm._numerics.waves import cosines
from jaxexpbm._numerics.waves.series import series
from tests.comparisons import assert_close

pytestmark = pytest.mark.usefixtures("default_promotion")


def tables(x, n):
    """pi k, and the cosines and sines of pi k x as [row, point, k]."""
    frequencies = np.pi * np.arange(n)
    return frequencies, np.cos(x[..., None] * frequencies), np.sin(x[..., None] * frequencies)


def with_derivatives(function, args, tangents, cotangent):
    return jax.jit(lambda *args: (jax.jvp(function, args, tangents), jax.vjp(function, *args)[1](cotangent)))(*args)


def assert_each_close(got, want, tolerance):
    for a, b in zip(jax.tree.leaves(got), want, strict=True):
        assert_close(a, b, rtol=0, atol=tolerance * abs(b).max())


@pytest.mark.parametrize(("rows", "n"), [(1, 56), (3, 56), (1, 160), (3, 160), (3, 512)])
def test_coefficients_and_their_derivatives(rows, n):
    rng = np.random.default_rng(n)
    x = rng.uniform(size=(rows, n))
    masses, dx, d_masses, cotangent = rng.standard_normal((4, rows, n))
    frequencies, cos, sin = tables(x, n)
    slope = -frequencies * sin * masses[..., None]
    want = (
        (cos * masses[..., None]).sum(1),
        (cos * d_masses[..., None] + slope * dx[..., None]).sum(1),
        (slope * cotangent[:, None]).sum(2),
        (cos * cotangent[:, None]).sum(2),
    )
    assert_each_close(with_derivatives(cosines.coefficients, (x, masses), (dx, d_masses), cotangent), want, 1e-11)


@pytest.mark.parametrize(("points", "n", "sines"), [(3, 56, True), (50, 56, False), (50, 84, True), (9000, 80, False)])
def test_series_and_their_derivatives(points, n, sines):
    rng = np.random.default_rng(n)
    x, dx, cotangent = rng.uniform(size=(3, 2, points))
    coefficients, d_coefficients = rng.standard_normal((2, 2, n))
    frequencies, cos, sin = tables(x, n)
    wave, slope = (sin, frequencies * cos) if sines else (cos, -frequencies * sin)
    slope = (slope * coefficients[:, None]).sum(2)
    want = (
        (wave * coefficients[:, None]).sum(2),
        (wave * d_coefficients[:, None]).sum(2) + slope * dx,
        slope * cotangent,
        (wave * cotangent[..., None]).sum(1),
    )
    got = with_derivatives(lambda *args: series(*args, sines=sines), (x, coefficients), (dx, d_coefficients), cotangent)
    assert_each_close(got, want, 1e-11)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_adding_a_term_keeps_the_digits_of_a_narrow_law_and_has_no_bias(dtype):
    y = (np.geomspace(1e-6, 20, 2000) * [[-1], [1]]).astype(dtype)
    p, q = np.full((2, 1, 1), [[[0.25]], [[0.75]]], dtype)
    g, in_q = jax.jit(lambda y, q: jax.jvp(lambda q: add_term(y, p, q), [q], [0 * q + 1]))(y, q)
    growth = np.expm1(y.astype(np.longdouble))
    errors = (np.asarray(g) / np.log1p(0.75 * growth) - 1) / np.finfo(dtype).eps
    assert abs(errors).max() < 5
    assert dtype == np.float64 or abs(errors.mean()) < 0.1
    assert_close(in_q, (growth / (1 + 0.75 * growth)).astype(float), rtol=30 * np.finfo(dtype).eps)
