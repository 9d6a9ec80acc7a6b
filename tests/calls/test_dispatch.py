"""Calls outside `jit`: which programs they compile, and that every way through gives the same numbers."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxexpbm as eb
from jaxexpbm._calls import dispatch
from jaxexpbm._calls.public import public
from jaxexpbm._engine.kernel import Kernel
from jaxexpbm._engine.methods import InChunks
from jaxexpbm._engine.programs import Effort
from tests.helpers import call, gradient, jitted


def test_eager_calls_do_not_compile_again(caplog):
    eb.logpdf(1.0, 1.0)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        eb.logpdf(np.ones((3, 200)), t=0.5, nu=[[1], [2], [3]])
    assert not caplog.records


@pytest.mark.parametrize("on_host", [True, False])
@pytest.mark.parametrize("n", [1, 100, 3000, 10_000])
def test_the_slow_method_is_compiled_only_when_a_point_needs_it(n, on_host, monkeypatch):
    monkeypatch.setattr(dispatch, "on_host", lambda: on_host)
    if not on_host:
        monkeypatch.delattr(dispatch.Elementwise, "_through_numpy")
    traced = []

    def exact(x, a):
        traced.append(x)
        return a * x

    kernel = Kernel(
        InChunks(lambda x, a: jnp.where(x < 1, a * x, jnp.nan), effort=Effort.FAST_PATH), InChunks(exact, 8)
    )
    function = public(shares=True)(lambda x, a: kernel(x, a))
    x = np.linspace(0, 0.5, n)
    x[1:2] = np.nan
    assert_allclose(function(x, 2.0), 2 * x)
    assert not traced
    assert_allclose(function(jnp.asarray(x + 1), 2.0), 2 * x + 2)
    assert_allclose(function(4 * x, x), 4 * x * x)
    assert traced


def test_eager_and_jitted_results_agree_in_and_beyond_the_atlas():
    t = np.array([0.1, 50.0, np.nan, -1.0, 3.0])
    assert_allclose(eb.logpdf(1.0, t), call(jitted(eb.logpdf), 1.0, t), rtol=1e-13)
    assert_allclose(eb.logpdf(1.0, 50.0), call(jitted(eb.logpdf), 1.0, 50.0), rtol=1e-13)
    assert np.isfinite(eb.asian.price(100.0, 100.0, 1.0, 4.0))


def test_valid_input_passes_debug_nans():
    with jax.debug_nans():
        law = eb.ExpFunctional.from_gbm(100.0, 0.05, 0.3, 1.0)
        values = [law.pdf(100.0), law.ppf(0.5), law.sample(jax.random.key(0)), eb.logpdf(1.0, 50.0)]
        values += [
            eb.asian.price(100.0, 100.0, 1.0, 0.2),
            *gradient(eb.logpdf)(np.ones(256), np.ones(256), np.ones(256)),
        ]
        values += [jax.grad(lambda sigma: eb.ExpFunctional.from_gbm(1.0, 0.0, sigma, 1.0).mean())(0.3)]
        values += [eb.fit_gbm(100.0, [104.0, 93.0, 101.0], 0.25).loglik]
    assert all(np.isfinite(value).all() for value in values)


def test_disable_jit():
    want = eb.mean(0.3, 1.0), eb.logpdf(1.0, 1.0)
    with jax.disable_jit():
        assert_allclose([eb.mean(0.3, 1.0), eb.logpdf(1.0, 1.0)], want, rtol=1e-13)


def test_a_wrong_call_raises_as_python_does():
    with pytest.raises(TypeError, match="missing a required argument: 't'"):
        eb.pdf(1.0)
    with pytest.raises(TypeError, match="unexpected keyword argument 'mu'"):
        eb.pdf(1.0, 1.0, mu=0.0)


@pytest.mark.slow
def test_a_call_gives_the_same_bits_whatever_came_before():
    key = jax.random.key(0)
    first = eb.sample(key, 0.3, shape=10_000)
    eb.sample(key, 30.0, shape=10_000)
    assert (eb.sample(key, 0.3, shape=10_000) == first).all()
