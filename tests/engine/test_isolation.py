"""A member of a batch that the loss leaves out adds nothing to a gradient, even if it is NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxexpbm as eb
from jaxexpbm._engine.programs import Effort, limited_to
from jaxexpbm.asian import discrete
from tests.comparisons import assert_close, assert_equal
from tools.calls import CALLS

pytestmark = pytest.mark.usefixtures("default_promotion")

X = np.array([0.1, 0.12, np.nan])
TIMES = np.array([0.3, 0.6, 1.0])


def test_padding_leaves_the_gradient_and_the_hessian_alone():
    def loss(t, x=X):
        return eb.logpdf(x, t)[:2].sum()

    assert_close(jax.grad(loss)(0.1), 5.184156, rtol=1e-6)
    assert_close(jax.grad(lambda t: eb.logpdf(X, t).sum())(0.1), np.nan)
    want = jax.hessian(loss)(0.1, np.nan_to_num(X, nan=0.1))
    assert_close([jax.hessian(loss)(0.1), jax.grad(jax.grad(loss))(0.1)], want, rtol=1e-12)


@pytest.mark.slow
def test_a_residual_of_0_keeps_its_curvature():
    target = eb.logpdf(0.1, 0.1)
    curvature = jax.hessian(lambda t: (eb.logpdf(0.1, t) - target) ** 2 / 2)(0.1)
    assert_close(curvature, jax.grad(eb.logpdf, 1)(0.1, 0.1) ** 2, rtol=1e-10)


def weighted_gradient(function):
    def loss(arguments, weights):
        return jnp.where(weights > 0, function(**arguments), 0).sum()

    return jax.jit(limited_to(Effort.FAST_PATH, jax.grad(loss)), compiler_options={"xla_backend_optimization_level": 0})


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, call in CALLS.items() if not call.is_fit])
def test_a_bad_member_spoils_only_a_loss_that_counts_it(name):
    """In turn, one argument differs among the members and is bad in the last. They share all the others."""
    call = CALLS[name]
    shared = {key: value[3] for key, value in call.arguments.items()}
    gradient = weighted_gradient(call.function)
    others, everyone = np.array([1.0, 1, 0]), np.ones(3)
    for key, value in call.arguments.items():
        want = gradient(shared | {key: value[2:5]}, others)
        for bad in (np.nan, -1.0, np.inf):
            arguments = shared | {key: np.concatenate([value[2:4], np.full_like(value[:1], bad)])}
            got = gradient(arguments, others)
            for other in want:
                assert_close(got[other], want[other], rtol=1e-9, atol=1e-12)
        arguments = shared | {key: np.concatenate([value[2:4], value[:1] * np.nan])}
        assert all(np.isnan(slopes).any() for slopes in gradient(arguments, everyone).values()), key


@pytest.mark.slow
def test_a_bad_data_set_leaves_the_gradient_of_the_other_fits_alone():
    averages = np.array([[1.04, 0.93, 1.01, 1.1], [1.0, -1.0, 1.0, 1.0]])

    def first_sigma(horizon, averages):
        return jax.vmap(lambda a: eb.fit_gbm(1.0, a, horizon).params["sigma"])(averages)[0]

    sigma, slope = jax.jit(limited_to(Effort.FAST_PATH, jax.value_and_grad(first_sigma)))(0.25, averages)
    assert_close(slope, -sigma / (2 * 0.25), rtol=1e-6)


PRICERS = {
    "asian": lambda vol, strike, **more: eb.asian.price(1.0, strike, 1.0, vol, 0.02, **more),
    "discrete": lambda vol, strike, **more: discrete.price(1.0, strike, TIMES, vol, 0.02, **more),
    "on_curve": lambda vol, strike, **more: discrete.on_curve(1 + TIMES, strike, TIMES, vol, **more),
    "on_futures": lambda vol, strike, **more: discrete.on_futures(1 + TIMES, strike, TIMES, vol, **more),
    "normal": lambda vol, strike, **more: eb.sabr.price(1.0, strike, 1.0, vol, 0, -0.3, 0.5, **more),
    "lognormal": lambda vol, strike, **more: eb.sabr.price(1.0, strike, 1.0, vol, 1, -0.3, 0.5, **more),
}


@pytest.mark.slow
@pytest.mark.parametrize("pricer", PRICERS)
def test_an_infinite_strike(pricer):
    strikes, is_call = np.array([np.inf, -np.inf, np.inf, -np.inf]), np.array([True, False, False, True])
    assert_equal(PRICERS[pricer](0.3, strikes, is_call=is_call), [0, 0, np.inf, np.inf])
    assert_equal(jax.grad(lambda *args: PRICERS[pricer](*args, is_call=is_call)[:2].sum())(0.3, strikes), 0)


@pytest.mark.slow
def test_an_infinite_strike_has_no_greeks_and_no_stop_loss():
    assert_equal(eb.asian.greeks(1.0, np.inf, 1.0, 0.3), 0)
    assert_equal(discrete.greeks(1.0, np.inf, TIMES, 0.3), 0)
    laws = eb.ExpFunctional(1.0), eb.LognormalSum(TIMES, TIMES)
    assert_equal([*(law.stop_loss(np.inf) for law in laws), eb.series.stop_loss(np.inf, 1.0)], 0)
