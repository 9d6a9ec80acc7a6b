"""`converged` is true at an optimum, and nowhere else."""

import functools
import logging

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jaxexpbm as eb
from tests.comparisons import assert_close
from tests.helpers import finish, start_python

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("default_promotion")]

SINGLE = functools.partial(np.asarray, dtype=np.float32)


@pytest.mark.parametrize("large", [5e3, 1e7])
def test_a_parameter_that_moves_only_small_quotes(large):
    spot = SINGLE([large, 1.0])
    quotes = eb.asian.price(spot, spot, 1.0, SINGLE([0.2, 0.1]))
    result = eb.calibrate(
        lambda v: {"spot": spot, "strike": spot, "maturity": 1.0, "vol": v}, SINGLE([0.2, 0.5]), quotes
    )
    assert result.converged
    assert_close(result.params, [0.2, 0.1], rtol=2e-5)


def test_a_saddle_is_no_minimum_but_a_minimum_with_a_blind_direction_is():
    maturity = np.array([0.5, 1, 2])

    def model(p):
        return {"spot": 100.0, "strike": 100.0, "maturity": maturity, "vol": jnp.sqrt(p[0] ** 2 + p[1] ** 2 * maturity)}

    start = np.array([0.2, 0.0])
    assert not eb.calibrate(model, start, eb.asian.price(**model([0.2, 0.2]))).converged
    assert eb.calibrate(model, start, eb.asian.price(100.0, 100.0, maturity, [0.3, 0.25, 0.2])).converged


def test_many_observations_in_float32():
    result = eb.fit(SINGLE([0.1, 0.2, 0.3, 0.5, 0.8, 1.3]), weights=SINGLE(1e6 * np.array([8, 35, 30, 18, 7, 2])))
    assert result.converged
    assert result.params["nu"] == pytest.approx(1.3023, abs=1e-4)


def test_a_likelihood_that_flattens_out():
    for factor in np.linspace(0.5, 1.2, 15):
        result = eb.fit(factor * np.array([0.05, 0.06, 0.08, 0.1, 0.3]))
        assert not result.converged or result.stderr["t"] < 1e3
    assert not eb.fit([0.05, 0.06, 0.08, 0.1, 0.3]).converged


def test_a_scale_of_any_size_in_float32():
    x = np.array([0.08, 0.11, 0.09, 0.15, 0.1, 0.2])
    want = eb.fit(SINGLE(x), nu=0.0, scale=None)
    for size in (1e21, 1e-20):
        got = eb.fit(SINGLE(size * x), nu=0.0, scale=None)
        assert got.converged
        assert_close(
            [got.params["scale"] / size, got.stderr["scale"] / size], [want[0]["scale"], want[1]["scale"]], 1e-3
        )


TIMES = np.linspace(0, 2, 12)
CURVE = 2 * np.exp(-1.3 * TIMES) - 1 + 0.05 * np.sin(9 * TIMES)


def decay(p, **_):
    return p[0] * jnp.exp(-p[1] * TIMES) + p[2]


@jax.custom_vjp
def reversed_decay(p):
    return decay(p)


reversed_decay.defvjp(lambda p: (decay(p), p), lambda p, cotangent: jax.vjp(decay, p)[1](cotangent))


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs, lambda: optax.adam(0.05)])
def test_bounded_least_squares_agree_with_scipy(optimizer, caplog):
    pricer = decay if optimizer is None else reversed_decay
    start = np.array([1.0, 0.5, 0.0])

    def check(lower, upper):
        options = {
            "pricer": pricer,
            "bounds": (np.array(lower), np.array(upper)),
            "optimizer": optimizer and optimizer(),
        }
        result = eb.calibrate(lambda p: {"p": p}, start, CURVE, **options)
        peer = optimize.least_squares(
            lambda p: np.asarray(decay(p)) - CURVE, start, bounds=(lower, upper), gtol=1e-14, ftol=1e-15, xtol=1e-15
        )
        assert result.converged
        assert_close(result.params, peer.x, atol=1e-6)

    check([-9, -9, -9], [9, 9, 9])
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        check([0, 0, 0], [9, 9, 9])
        check([0, 0, -9], [1, 1, 9])
    assert "Compiling" not in caplog.text


def test_a_random_key_zero_quotes_and_an_ignored_leaf():
    def fitted(shift):
        def model(p):
            return {"p": p["used"], "key": jax.random.key(0)}

        params = {"used": np.array([1.0, 0.5, 0.0]), "ignored": 1.0}
        return eb.calibrate(model, params, np.zeros(12), pricer=lambda p, key: decay(p) - CURVE - shift)

    assert fitted(0.0).converged
    slopes = jax.jacrev(lambda shift: fitted(shift).params)(0.0)
    assert_close([*slopes["used"], slopes["ignored"]], [0, 0, 1, 0], atol=1e-7)


def test_any_pricer_may_have_an_empty_row():
    strike = np.array([0.02, 0.03, np.nan, 0.04])
    pricer = functools.partial(eb.sabr.price, beta=0)

    def alpha(forward, rows):
        book = {"forward": forward, "strike": strike[rows], "expiry": 2.0, "rho": 0.0, "volvol": 0.3}
        quotes = np.array([0.012, 0.005, np.nan, 0.002])[rows]
        return eb.calibrate(
            lambda a: {**book, "alpha": a}, 0.01, quotes, pricer=pricer, weights=1.0 * (quotes > 0)
        ).params

    with_row, without = (jax.jit(jax.grad(functools.partial(alpha, rows=r)))(0.03) for r in ([0, 1, 2, 3], [0, 1, 3]))
    assert_close(with_row, without, rtol=1e-8)


def test_forward_volatilities_with_one_quote_each():
    maturity = np.arange(1, 301) / 100
    truth = 0.25 + 0.05 * np.sin(5 * maturity)

    def model(v):
        return {
            "spot": 100.0,
            "strike": 100.0,
            "maturity": maturity,
            "vol": jnp.sqrt(jnp.cumsum(v**2) / (100 * maturity)),
        }

    result = eb.calibrate(model, np.full(300, 0.25), eb.asian.price(**model(truth)), max_steps=6)
    assert result.converged
    assert_close(result.params, truth, atol=1e-9)


LARGE = """
import jax
jax.config.update("jax_enable_x64", True)
import jaxexpbm as eb
from benchmarks.large_fits import book
model, start, truth, quotes = book(2000)
for upper in (1.0, 0.28):
    result = eb.calibrate(model, start, quotes, bounds=(0, upper))
    assert result.converged
    assert (result.params == upper).any() if upper < truth.max() else abs(result.params - truth).max() < 1e-6
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def test_two_thousand_parameters_need_little_memory():
    assert int(finish(start_python("-c", LARGE)).split()[-1]) < 1.5e6


@pytest.mark.parametrize("knots", [3, 1500])
@pytest.mark.usefixtures("four_devices")
def test_bounded_fits_inside_shard_map(knots):
    """The larger has no stored Jacobian."""
    quotes = np.linspace(1, 2, 4 * knots).reshape(4, knots)

    def fit(quotes):
        return eb.calibrate(
            lambda p: {"x": p}, np.ones(knots), quotes[0], pricer=lambda x: x**3, bounds=(0, 1.2)
        ).params[None]

    mesh = jax.make_mesh((4,), ("d",), axis_types=(jax.sharding.AxisType.Auto,))
    got = jax.jit(jax.shard_map(fit, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d")))(quotes)
    assert_close(got, np.minimum(np.cbrt(quotes), 1.2), rtol=1e-12)
