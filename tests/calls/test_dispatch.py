"""Calls outside `jit`: which programs they compile, and that every way through gives the same numbers."""

import logging
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxexpbm as eb
from jaxexpbm._calls.fetching import Summary
from jaxexpbm._calls.public import public
from jaxexpbm._calls.staging import entry_point
from jaxexpbm._checks.advice import on_law
from jaxexpbm._engine import devices
from jaxexpbm._engine.kernel import Kernel
from jaxexpbm._engine.methods import InChunks
from jaxexpbm._engine.programs import Effort
from tests.comparisons import assert_close
from tests.helpers import call, gradient, jitted


def test_eager_calls_do_not_compile_again(caplog):
    eb.logpdf(1.0, 1.0)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        eb.logpdf(np.ones((3, 200)), t=0.5, nu=[[1], [2], [3]])
    assert not caplog.records


@pytest.fixture
def waits(monkeypatch):
    """Takes every JAX array to lie on an accelerator, and lists the sizes that each wait copies from there."""
    copies, device_get = [], jax.device_get

    def recorded(tree):
        copies.append([leaf.size for leaf in jax.tree.leaves(tree)])
        return device_get(tree)

    monkeypatch.setattr(devices, "on_cpu", lambda: False)
    monkeypatch.setattr(devices, "is_remote", lambda value: isinstance(value, jax.Array))
    monkeypatch.setattr(jax, "device_get", recorded)
    return copies


def test_on_an_accelerator_a_new_length_compiles_nothing_and_the_checks_wait_once(waits, caplog):
    device = jax.devices()[-1]
    books = [jax.device_put([np.full(n, v) for v in (100.0, 90.0, 1.0, 0.3)], device) for n in (3, 50, 5000)]
    want = eb.asian.price(*books[0])[0], eb.asian.price(*books[2])[0]
    waits.clear()
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        prices = eb.asian.price(*books[1])
    assert not caplog.records
    assert waits == [[50] * 4]
    assert prices.devices() == {device}
    assert_close(want, prices[0], rtol=1e-12)


def test_a_large_array_stays_on_its_accelerator_unless_it_has_a_fault(waits, monkeypatch):
    function = public(on_law)(lambda x, t, nu: x * t * nu)
    x = jnp.ones(10_000)
    with pytest.warns(UserWarning, match=r"t\[7\] is -1"):
        function(x, x.at[7].set(-1).at[3].set(np.nan), x)
    with pytest.warns(UserWarning, match=r"nu t\)\[8\] is -1e"):
        function(x, x, x.at[8].set(-1e35))
    monkeypatch.delattr(Summary, "__array__")
    waits.clear()
    function(x, x, x)
    assert waits == [[6, 6, 6], [1]]


def test_the_forms_follow_the_default_device_and_the_arguments(monkeypatch):
    cpu = jax.devices("cpu")[0]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    on_cpu = entry_point(lambda x: devices.on_cpu())
    assert not on_cpu(np.ones(2))
    assert on_cpu({"x": jax.device_put(np.ones(2), cpu)})
    with jax.default_device(cpu):
        assert on_cpu(np.ones(2))


def test_subnormal_numbers_are_0():
    assert_close(eb.logpdf([1e-310, 1.0], [1.0, 1e-310]), [-np.inf, np.nan])


@pytest.mark.parametrize("on_cpu", [True, False])
@pytest.mark.parametrize("n", [1, 100, 3000, 10_000])
def test_the_slow_method_is_compiled_only_when_a_point_needs_it(n, on_cpu, monkeypatch):
    monkeypatch.setattr(devices, "on_cpu", lambda: on_cpu)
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
    assert_close(function(x, 2.0), 2 * x, nans=np.isnan(x))
    assert not traced
    assert_close(function(jnp.asarray(x + 1), 2.0), 2 * x + 2, nans=np.isnan(x))
    assert_close(function(4 * x, x), 4 * x * x, nans=np.isnan(x))
    assert traced


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd, jax.hessian, lambda f: jax.grad(jax.grad(f))])
def test_a_derivative_outside_jit_compiles_the_slow_method_only_when_it_needs_it(derivative):
    traced = []

    def exact(x, a):
        traced.append(x)
        return a * x**3

    kernel = Kernel(
        InChunks(lambda x, a: a * x**3 * jnp.where(x < 1, 1, jnp.nan), effort=Effort.FAST_PATH), InChunks(exact, 8)
    )
    function = public()(lambda x, a: kernel(x, jnp.asarray(a)))
    got, want = derivative(lambda x: function(x, 2.0)), derivative(lambda x: 2 * x**3)
    assert_close(got(0.5), want(0.5))
    assert not traced
    assert_close(got(1.5), want(1.5))
    # The value is a constant here, but the program is only being recorded.
    assert_close(jax.jit(lambda: got(1.5))(), want(1.5))


def test_the_checks_speak_under_a_derivative():
    with pytest.warns(UserWarning, match="t is -1"):
        assert np.isnan(jax.grad(lambda t: eb.logpdf(1.0, t))(-1.0))
    with pytest.raises(ValueError, match="Sort the fixings"):
        jax.hessian(lambda first: eb.asian.discrete.price(1.0, 1.0, [first, 0.5], 0.3))(0.7)
    with pytest.raises(ValueError, match="horizon must be positive"):
        jax.grad(lambda horizon: eb.averages_logpdf([1.0, 1.1], 0.0, 0.3, horizon).sum())(-1.0)


@pytest.mark.slow
def test_derivatives_outside_jit_that_need_a_slow_method():
    def wide(vol):
        return eb.LognormalSum.from_gbm(1.0, 0.0, vol, np.array([0.3, 0.6, 1.0]))

    # The quantile lies on its atlas, but beyond that of the tails, which give its derivative.
    cases = [(lambda t: eb.isf(1e-60, t), 0.5), (lambda t: eb.logpdf(1.0, t), 50.0), (lambda v: wide(v).cdf(0.5), 3.0)]
    for function, at in cases:
        assert_close(jax.grad(function)(at), (function(at + 1e-5) - function(at - 1e-5)) / 2e-5, rtol=1e-6)
    assert jax.grad(lambda vol: wide(vol).cdf(-1.0))(3.0) == 0


def test_a_closed_over_book_is_not_folded():
    fixings = np.arange(1, 23) / 252 + np.linspace(0, 2, 200)[:, None]
    books = [
        lambda vol: eb.asian.discrete.price(100.0, 100.0, fixings, vol),
        lambda vol: eb.LognormalSum.from_gbm(1.0, 0.0, vol, fixings).mean(),
        lambda vol: eb.averages_logpdf(fixings.ravel(), 0.0, vol, 0.1),
    ]
    for book in books:
        assert re.search(r"f64\[(200,22|4400)\] = optimization_barrier", str(jax.make_jaxpr(book)(0.3)))


def test_eager_and_jitted_results_agree_in_and_beyond_the_atlas():
    t = np.array([0.1, 50.0, np.nan, -1.0, 3.0])
    assert_close(eb.logpdf(1.0, t), call(jitted(eb.logpdf), 1.0, t), rtol=1e-13, nans=~(t > 0))
    assert_close(eb.logpdf(1.0, 50.0), call(jitted(eb.logpdf), 1.0, 50.0), rtol=1e-13)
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
        assert_close([eb.mean(0.3, 1.0), eb.logpdf(1.0, 1.0)], want, rtol=1e-13)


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
