import contextlib
import gc
import weakref

import jax
import numpy as np
import pytest

import jaxexpbm as eb
from jaxexpbm._calls.padding import padded_length
from jaxexpbm._engine import programs
from jaxexpbm._engine.resizing import resized
from jaxexpbm.asian import discrete
from tests.comparisons import assert_close, assert_equal
from tests.helpers import soon

SERIES = 100 * np.exp(np.cumsum(0.05 * np.sin(np.arange(40.0))))


def times(n):
    return np.arange(1, n + 1) / n


BY_LENGTH = {
    "discrete.price": lambda n, vol: discrete.price(1.0, 1.0, times(n), vol, 0.05),
    "average_strike": lambda n, vol: discrete.average_strike(1.0, times(n), vol, 0.05, expiry=1.1),
    "from_deposits": lambda n, vol: eb.LognormalSum.from_deposits(1.0, times(n), 2.0, 0.05, vol).cdf(1.1 * n),
    "averages_logpdf": lambda n, vol: eb.averages_logpdf(SERIES[:n], 0.0, vol, times(n) / 9),
    "averages_residuals": lambda n, vol: eb.averages_residuals(SERIES[:n], 0.0, vol, 0.1),
    "averages_forecast": lambda n, vol: eb.averages_forecast(SERIES[:n], 0.0, vol, 0.1, 0.9, 2),
}


@contextlib.contextmanager
def no_compilation(caplog):
    with jax.log_compiles():
        yield
    assert not [record.message for record in caplog.records if "Compiling" in record.message]


def test_a_dozen_sizes_at_most_double_a_length():
    lengths = np.arange(1, 2049)
    sizes = np.array([padded_length(int(n), {}) for n in lengths])
    assert len(set(sizes)) <= 12
    assert ((sizes >= lengths) & (sizes <= np.maximum(2 * lengths, 4))).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", BY_LENGTH)
def test_a_new_length_compiles_nothing_and_changes_nothing(name, caplog):
    function = BY_LENGTH[name]
    function(9, 0.3)
    with no_compilation(caplog):
        results = {n: function(n, 0.3) for n in range(10, 17)}
    assert_close(results[11], soon(lambda vol: function(11, vol))(0.3), rtol=1e-9)


@pytest.mark.slow
def test_nor_does_its_gradient(caplog):
    def slopes(n):
        return jax.grad(lambda fixings: discrete.price(1.0, 1.0, fixings, 0.3, 0.05))(times(n))

    slopes(9)
    with no_compilation(caplog):
        got = [slopes(n) for n in range(10, 16)][1]
    step = 1e-6 * np.eye(11)
    up, down = (discrete.price(1.0, 1.0, times(11) + h, 0.3, 0.05) for h in (step, -step))
    assert_close(got, (up - down) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize("at_start", [False, True])
def test_resizing_is_linear(at_start):
    def function(x):
        return (resized(resized(x, 5, 2.0, at_start) ** 3, 4, at_start=at_start) * np.arange(4.0)).sum()

    x, factors = np.array([1.0, 2.0, 3.0]), np.arange(3.0) + at_start
    for transform in (lambda f: f, jax.jit):
        assert_equal(transform(function)(x), factors @ x**3 + (0 if at_start else 24))
        assert_equal(transform(jax.hessian(function))(x), np.diag(6 * factors * x))


def test_the_programs_of_old_shapes_are_freed(monkeypatch):
    made, jit = [], jax.jit
    monkeypatch.setattr(
        jax, "jit", lambda function, **options: made.append(weakref.ref(function)) or jit(function, **options)
    )
    monkeypatch.setattr(programs, "_KEPT_SHAPES", 3)
    double = programs.bounded_jit(lambda x: x + x)
    for n in range(8):
        assert_equal(double(np.ones(n)), np.full(n, 2))
    gc.collect()
    assert [reference() is not None for reference in made] == [False] * 5 + [True] * 3
