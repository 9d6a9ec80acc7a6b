"""Every public function, through first and second derivatives inside control flow, against differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxexpbm as eb
from jaxexpbm import asian, bridge, sabr, series
from jaxexpbm.asian import discrete
from tests.comparisons import assert_close
from tests.helpers import public_functions, soon

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("default_promotion")]

DATA = np.array([0.9, 1.3, 0.7, 1.1, 1.6])
TIMES = np.array([0.3, 0.6, 1.0])


def key():
    return jax.random.key(0)


def of_law(function):
    return lambda a, x: function(x * a, a, 0.3, 1 + a)


def of_sum(name):
    return lambda a, x: getattr(eb.LognormalSum(a * x * TIMES, a * x * TIMES / 9), name)(x * a)


def calibrated(a, x):
    book = {"spot": 1.0, "strike": DATA[:2] + a / 7, "maturity": 1.0}
    return eb.calibrate(lambda vol: {**book, "vol": vol}, 0.3, jnp.stack([0.1 * x * a + 0.02, 0.012])).params


# Each takes the variable a, near 0.7, and the loop's own value x, near 0.8. Where it can, it meets a kink at a = 0.7.
CASES = {
    **{f.__name__: of_law(f) for f in (eb.pdf, eb.logpdf, eb.cdf, eb.logcdf, eb.sf, eb.logsf, eb.ppf, eb.isf)},
    **{f.__name__: of_law(f) for f in (eb.moment, eb.laplace)},
    "sample": lambda a, x: eb.sample(key(), a * x, a),
    "mean": lambda a, x: eb.mean(x, a - 1.7, a),
    "var": lambda a, x: eb.var(a * x, a),
    "ExpFunctional.std": lambda a, x: eb.ExpFunctional.from_gbm(x, a, a, 1.0).std(),
    "ExpFunctional.stop_loss": lambda a, x: eb.ExpFunctional.from_gbm(x, a, a, 1.0).stop_loss(a),
    "joint_logpdf": lambda a, x: eb.joint_logpdf(0.01 * x, (a - 0.7) * x, a, a),
    "log_hartman_watson": lambda a, x: eb.log_hartman_watson(x * a, a),
    **{
        f"bridge.{f.__name__}": lambda a, x, f=f: f(x, a - 0.7, a)
        for f in (bridge.logpdf, bridge.cdf, bridge.sf, bridge.ppf)
    },
    "bridge.sample": lambda a, x: bridge.sample(key(), a * x, a),
    "bridge.mean": lambda a, x: bridge.mean(a - 0.7, a * x),
    **{
        f"series.{f.__name__}": lambda a, x, f=f: f(3 * x, 1 + a, n_terms=12)
        for f in (series.pdf, series.logpdf, series.cdf, series.sf, series.stop_loss)
    },
    "asian.price": lambda a, x: asian.price(a, x, a, a, a - 0.7),
    "asian.greeks": lambda a, x: asian.greeks(1.0, x * a, 1.0, 0.7).delta,
    "asian.implied_vol": lambda a, x: asian.implied_vol(0.1 * a, a, x, 1.0, a - 0.7),
    "calibrate": calibrated,
    "fit": lambda a, x: eb.fit(DATA * x, t=a).params["nu"],
    "fit_model": lambda a, x: eb.fit_model(lambda nu, x: eb.logpdf(x, a, nu), 0.0, DATA * x).params,
    "fit_gbm": lambda a, x: eb.fit_gbm(1.0, DATA * x, a, DATA**2).params["sigma"],
    **{f"LognormalSum.{name}": of_sum(name) for name in ("logpdf", "logsf", "ppf", "stop_loss")},
    "LognormalSum.sample": lambda a, x: eb.LognormalSum.from_gbm(x, a, a, TIMES).sample(key()),
    "discrete.price": lambda a, x: discrete.price(a, x, TIMES * a, a * x, a - 0.7),
    "discrete.greeks": lambda a, x: discrete.greeks(a, x, TIMES, 0.5).gamma,
    "discrete.implied_vol": lambda a, x: discrete.implied_vol(0.1 * a, a, x, TIMES),
    "discrete.average_strike": lambda a, x: discrete.average_strike(a, TIMES, a * x, a - 0.7),
    "discrete.on_curve": lambda a, x: discrete.on_curve(a + TIMES / 9, x, TIMES, a * x),
    "discrete.on_futures": lambda a, x: discrete.on_futures(
        a + TIMES / 9, x, 0.5 + TIMES / 9, a * x / 2 - TIMES / 50, expiries=0.6 + TIMES / 9, decay=a / 9
    ),
    "basket.price": lambda a, x: eb.basket.price(
        a + TIMES / 9, x / 3, a * x * np.minimum.outer(TIMES, TIMES) / 20, weights=[1, -1, 0.5]
    ),
    "basket.covariance": lambda a, x: eb.basket.covariance(a * TIMES, [x, a], a - 0.7, reversion=[a - 0.7, 1]).sum(),
    "sabr.price": lambda a, x: sabr.price(a, 0.7, x, a / 2, 1, a - 1, a * x),
    "sabr.normal_vol": lambda a, x: sabr.normal_vol(a, 0.7, x, a / 2, 0, a - 1, a * x),
    "sabr.black_vol": lambda a, x: sabr.black_vol(a, 0.7, x, a / 5, 0, a - 1, a * x),
    "sabr.fit": lambda a, x: sabr.fit(a + 0.3, DATA, 0.8, 0, normal_vols=x / 3 + (DATA - 1) ** 2 / 9).params["volvol"],
    "averages_logpdf": lambda a, x: eb.averages_logpdf(DATA**0.3, a, a * x, 0.1).sum(),
    "averages_residuals": lambda a, x: eb.averages_residuals(DATA**0.3, a, a * x, 0.1).sum(),
    "averages_forecast": lambda a, x: eb.averages_forecast(DATA**0.3, a, a * x, 0.1, a / 2, 2),
    "fit_averages": lambda a, x: eb.fit_averages(DATA**0.2, a * x).params["sigma"],
}


def in_control_flow(function):
    """The sum over eight values of x, under every transformation at once: one compilation then tries them all."""

    def total(a):
        def branch(x):
            return jax.checkpoint(lambda a: jax.vmap(lambda x: function(a, x))(x + np.array([0, 0.01])).sum())(a)

        def step(sum_so_far, x):
            def inner(i, part):
                return part + lax.cond(x > 0, branch, jnp.zeros_like, x + 0.02 * i)

            return lax.fori_loop(0, 2, inner, sum_so_far), None

        return lax.scan(step, 0.0, np.array([0.8, 0.84]))[0]

    return total


@pytest.mark.parametrize("name", CASES)
def test_first_and_second_derivatives(name):
    total = jax.value_and_grad(in_control_flow(CASES[name]))
    derivatives = soon(lambda a: jax.jvp(total, (a,), (1.0,)))
    h = 2e-3
    values, slopes = np.moveaxis([derivatives(0.7 + k * h) for k in range(-2, 3)], 1, 0)
    assert np.isfinite(slopes).all()
    # The differences hold forward mode to the value. Reverse mode must then agree with forward mode: its own
    # differences would not show a wrong factor.
    (_, in_reverse_mode), (in_forward_mode, _) = values[2], slopes[2]
    assert_close(in_reverse_mode, in_forward_mode, rtol=1e-9, atol=1e-12)
    assert_close(slopes[2], np.array([1, -8, 0, 8, -1]) @ values / (12 * h), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", [name for name in CASES if not name.startswith(("fit", "calibrate", "sabr.fit"))])
def test_no_rule_is_left_for_a_loop_to_drop(name):
    """The rule that isolates NaNs may go, since it changes no derivative that has a value."""
    program = str(jax.make_jaxpr(jax.value_and_grad(CASES[name]))(0.7, 0.8))
    assert program.count("custom_jvp_call") == program.count("name=isolated\n")


def test_every_public_function_has_a_case():
    assert public_functions() - set(CASES) == {"series.error_estimate"}


def test_known_second_derivatives():
    assert_close(
        soon(jax.hessian(lambda p: lax.map(lambda p: eb.laplace(p, 0.5), jnp.stack([p, p])).mean()))(0.7),
        0.3226064556,
        rtol=1e-9,
    )
    twice_reversed = jax.grad(jax.grad(lambda t: lax.map(lambda x: eb.logpdf(x, t), jnp.array([1.0, 2.0])).sum()))
    assert_close(jax.jit(twice_reversed)(0.7), -10.978646055, rtol=1e-10)


def test_rows_in_reverse_mode_twice():
    def value(a):
        return eb.LognormalSum(TIMES * a, TIMES * a / 4).stop_loss(1.0)

    def second(outer, inner):
        return soon(outer(inner(value)))(0.7)

    want = second(jax.jacfwd, jax.jacfwd)
    assert_close(second(jax.grad, jax.grad), want, rtol=1e-10)
