"""The search on hard problems, and what it says when it stops."""

import functools
import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from jax.scipy.stats import bernoulli, norm
from scipy import optimize

import jaxexpbm as eb
from tests.comparisons import assert_close, assert_equal

pytestmark = pytest.mark.usefixtures("default_promotion")

SINGLE = functools.partial(np.asarray, dtype=np.float32)
T = np.arange(1.0, 11)
Z = np.random.default_rng(0).normal(size=50)
START = {"mean": 1.0, "sd": 1.0}


def curve_fit(curve, start, quotes, **options):
    return eb.calibrate(lambda b: {"b": b}, start, quotes, pricer=curve, **options)


def normal(p, y):
    return norm.logpdf(y, p["mean"], p["sd"])


X = SINGLE(np.linspace(0.5, 8, 30))
# For each curve, its true parameters and a far start.
HARD = {
    "saturation": (lambda b: b[0] * (1 - jnp.exp(-b[1] * X)), [300, 0.4], [1, 1.5]),
    "two decays": (lambda b: b[0] * jnp.exp(-b[1] * X) + b[2] * jnp.exp(-b[3] * X**2), [1, 0.5, 3, 1], [5, 0.1, 9, 4]),
    "Arrhenius": (lambda b: b[0] * jnp.exp(b[1] / (X + b[2])), [0.05, 100, 15], [1, 500, 100]),
}


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", HARD)
def test_far_starts_reach_the_minimum_with_scipys_errors(name, dtype):
    curve, truth, start = HARD[name]
    quotes = np.asarray(curve(np.array(truth, float))) * (1 + 1e-3 * Z[:30])
    want, covariance = optimize.curve_fit(
        lambda _, *b: np.asarray(curve(np.array(b))), X, quotes, truth, ftol=1e-15, xtol=1e-15
    )
    result = curve_fit(curve, np.array(start, dtype), quotes.astype(dtype), max_steps=1000)
    assert result.converged
    errors = np.sqrt(np.diag(covariance))
    assert_close((result.params - want) / errors, 0, atol=1e-4 if dtype == np.float64 else 0.2)
    assert_close(result.stderr, errors, rtol=1e-4 if dtype == np.float64 else 0.05)


@pytest.mark.slow
def test_weak_directions_in_float32():
    years = SINGLE(np.arange(2000, 2025))
    quotes = 50 + SINGLE(0.05) * (years - 2012) ** 2
    quadratic = curve_fit(lambda b: b[0] + b[1] * years + b[2] * years * years, SINGLE([0, 0, 0]), quotes)
    assert quadratic.converged
    assert (quadratic.residuals**2).sum() < 0.03
    cubic = curve_fit(lambda b: jnp.polyval(b, years), SINGLE([0] * 4), quotes + (years - 2012) ** 3 / 100)
    assert not cubic.converged
    assert "ill-conditioned" in cubic.message

    quotes = SINGLE(eb.asian.price(100.0, 100.0, T, 0.3 - 0.01 * T) + 0.1 * (-1) ** T)
    book = {"spot": 100.0, "strike": 100.0, "maturity": SINGLE(T)}
    result = eb.calibrate(lambda p: {**book, "vol": p[0] + p[1] * SINGLE(2026 + T)}, SINGLE([0.3, 0]), quotes)
    assert result.converged
    assert result.params[1] == pytest.approx(-0.00988968, rel=2e-4)


@pytest.mark.slow
def test_a_minimum_of_the_likelihood_on_a_bound_is_left():
    z = np.array([-4.0, -1, 2, 5, 3])
    result = eb.fit_model(lambda b: norm.logpdf(z, 0, jnp.sqrt(1 + b**2)), 0.0, bounds=(0, None))
    assert result.converged
    assert_close(result.params, 10**0.5, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()])
def test_separated_data_have_no_optimum_from_any_start(optimizer):
    x, y = np.array([-2.0, -1, 1, 2]), np.array([0.0, 0, 1, 1])
    for start in (0.0, 20.0, 36.0, 38.0, 50.0):
        result = eb.fit_model(
            lambda p: y * p["b"] * x - jnp.logaddexp(0, p["b"] * x), {"b": start}, optimizer=optimizer
        )
        assert not result.converged
        # Far out, the curvature itself rounds to 0.
        assert "as b runs off" in result.message or (start > 36 and "does not respond to b" in result.message)


@pytest.mark.slow
def test_each_way_to_stop_has_its_status_and_names_its_cause():
    def fit(curve, b, quotes, **options):
        return curve_fit(lambda b: b["a"] * T + curve(b["b"]), {"a": 1.0, "b": b}, 2 * T + quotes, **options)

    def at_the_money(p):
        return {"spot": 100.0, "strike": 150.0, "maturity": 1.0, "vol": p["b"]}

    results = {
        "step limit": fit(jnp.exp, 3.0, 1.0, max_steps=1),
        "saddle: the slope is 0, but moving b": fit(jnp.square, 0.0, 1.0),
        "plateau: the fit does not respond to b": eb.calibrate(at_the_money, {"b": 1e-3}, [1.0]),
        "no finite optimum: the fit keeps improving as b": fit(jnp.reciprocal, 1.0, -1.0),
        "edge of the model's range: a further step in b": curve_fit(lambda b: jnp.sqrt(b["b"]), {"b": 1.0}, [-1.0]),
        "bad in row 3": jax.jit(lambda quotes: fit(jnp.exp, 0.0, quotes))(np.where(T == 4, np.nan, 1)),
    }
    assert [int(result.status) for result in results.values()] == [1, 2, 3, 4, 5, 6]
    for words, result in results.items():
        assert not result.converged
        assert words in result.message
        assert words in str(result)


@pytest.mark.slow
def test_a_batch_has_a_message_for_each_fit_and_takes_the_same_steps(capsys):
    y = np.stack([Z, np.where(np.arange(50) == 7, np.nan, Z), 3 + 2 * Z])
    batch = jax.jit(jax.vmap(lambda y: eb.fit_model(normal, START, y, progress=True)))(y)
    assert_equal(batch.status, [0, 6, 0])
    assert "row 7" in batch.message[1]
    assert not capsys.readouterr().out
    single = eb.fit_model(normal, START, y[2], progress=True)
    assert single.steps == batch.steps[2]
    lines = capsys.readouterr().out.splitlines()
    assert [line.split(":")[0] for line in lines] == [f"step {k}" for k in range(single.steps + 1)]
    assert float(lines[-1].split()[-1]) == pytest.approx(single.loglik)


ENDLESS = """
import jax.numpy as jnp, numpy as np, jaxexpbm as eb
x = np.linspace(1, 2, 2_000_000)
def fit(steps):
    return eb.fit_model(lambda b: b * x, 1.0, max_steps=steps)
fit(1)
print("ready", flush=True)
fit(10**6)
"""


@pytest.mark.slow
def test_ctrl_c_stops_a_long_fit():
    code = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + ENDLESS
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        time.sleep(1)
        process.send_signal(signal.SIGINT)
        assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer", [optax.rmsprop(1e-3), optax.sgd(1e-7), optax.adam(optax.exponential_decay(0.01, 10, 0.5))]
)
def test_an_optimiser_that_stalls_hands_over(optimizer):
    for max_steps in (None, 150):
        result = eb.fit_model(normal, START, 3 + 2 * Z, optimizer=optimizer, max_steps=max_steps)
        assert result.converged
        assert_close(result.params["sd"], 2 * Z.std(), rtol=1e-8)


def test_an_optimiser_that_cannot_work_is_refused():
    with pytest.raises(TypeError, match="lookahead"):
        eb.fit_model(normal, START, Z, optimizer=optax.lookahead(optax.sgd(0.1), 3, 0.5))


@pytest.mark.slow
def test_optima_that_are_not_regular():
    for y in (0.0, 1.0):
        result = eb.fit_model(lambda p, y: bernoulli.logpmf(y, p), 0.5, np.full(10, y), bounds=(0, 1))
        assert result.converged
        assert_close([result.params, result.stderr], [y, np.nan], atol=1e-14)

    def powell(b):
        return jnp.stack([b[0] + 10 * b[1], 5**0.5 * (b[2] - b[3]), (b[1] - 2 * b[2]) ** 2, 3 * (b[0] - b[3]) ** 2])

    start = np.array([3.0, -1, 0, 1])
    for result in (curve_fit(powell, start, np.zeros(4)), eb.fit_model(lambda b: -(powell(b) ** 2), start)):
        assert result.converged
        assert_close(result.params, 0, atol=1e-4)

    far = eb.fit_model(lambda centre: -optax.huber_loss(1e4 + Z - centre), 0.0)
    assert far.converged
    assert abs(np.clip(1e4 + Z - far.params, -1, 1).sum()) < 1e-6


def test_equal_bounds_hold_a_parameter_and_a_frame_keeps_its_columns():
    frame = pd.DataFrame({"z": Z, "name": "a"})
    with jax.debug_nans(True), jax.debug_infs(True):
        result = eb.fit_model(lambda p, d: normal(p, d["z"]), START, frame, bounds={"mean": (0.5, 0.5)})
    assert_close([result.params["mean"], result.params["sd"]], [0.5, np.mean((Z - 0.5) ** 2) ** 0.5], rtol=1e-8)
    assert_close(result.aic, 2 - 2 * result.loglik)


@pytest.mark.slow
@pytest.mark.parametrize("has_bad_row", [False, True])
def test_a_valid_row_keeps_its_nan(has_bad_row):
    z, y = np.where(Z > 1, np.nan, Z + 1), np.append(Z[:-1] ** 2, np.nan if has_bad_row else 1)
    used = np.isfinite(y)

    def slope(z, y, weights):
        return eb.fit_model(lambda b: norm.logpdf(y, b * jnp.nan_to_num(z)), 0.0, weights=weights).params

    x = np.nan_to_num(z)[used]
    got, in_y = jax.jit(jax.value_and_grad(slope, 1))(z, y, 1.0 * used)
    assert_close(got, x @ y[used] / (x @ x), rtol=1e-9)
    assert_close(in_y[used], x / (x @ x), rtol=1e-9)


@pytest.mark.slow
def test_a_model_that_swallows_the_fast_paths_nan():
    x = np.append(0.1 * np.exp(0.3 * Z), 5e-5)
    result = eb.fit_model(lambda t: jnp.nan_to_num(eb.logpdf(x, t)), 0.1)
    assert result.converged
    assert_close(result.loglik, eb.logpdf(x, result.params).sum(), rtol=1e-10)
