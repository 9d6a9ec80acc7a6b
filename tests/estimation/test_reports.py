"""Penalties, robust losses, standard errors, and what a result reports."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, special, stats

import jaxexpbm as eb
from tests.comparisons import assert_close, assert_equal

pytestmark = pytest.mark.usefixtures("default_promotion")

RNG = np.random.default_rng(2)
X = np.linspace(0, 2, 25)
QUOTES = 2 * np.exp(-1.3 * X) + 1 + 0.02 * RNG.normal(size=25) + 0.7 * (np.arange(25) % 11 == 3)
WEIGHTS = RNG.uniform(0.5, 2, 25)
START = np.array([1.0, 0.5, 0.5])
SCALE = 0.03


def decay(b):
    return b[0] * jnp.exp(-b[1] * X.astype(b.dtype)) + b[2]


def penalty(b):
    return 0.1 * jnp.diff(b)


def fit(quotes=QUOTES, start=START, **options):
    return eb.calibrate(lambda b: {"b": b}, start, quotes, pricer=decay, **options)


def by_scipy(loss, bounds):
    """Rows whose squares are the loss, so that the penalty stays outside it."""
    rho = {"linear": lambda z: z, "huber": lambda z: np.where(z > 1, 2 * np.sqrt(z) - 1, z), "cauchy": np.log1p}[loss]

    def rows(b):
        scaled = np.sqrt(WEIGHTS) * (np.asarray(decay(b)) - QUOTES) / SCALE
        return np.append(SCALE * np.sign(scaled) * np.sqrt(rho(scaled**2)), penalty(b))

    return optimize.least_squares(rows, START, "3-point", bounds, ftol=1e-15, xtol=1e-15, gtol=1e-15).x


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["linear", "huber", "cauchy"])
def test_losses_and_a_penalty_agree_with_scipy(loss):
    options = {"loss": loss, "loss_scale": SCALE, "penalty": penalty, "weights": WEIGHTS}
    for bounds in ((0, 9), (0, 1.9)):
        want = by_scipy(loss, bounds)
        for optimizer in (None, optax.adam(0.05)):
            result = fit(**options, bounds=bounds, optimizer=optimizer)
            assert result.converged
            assert_close(result.params, want, rtol=1e-6)
            assert_close(result.residuals, decay(result.params) - QUOTES, atol=1e-14)
    single = [a.astype(np.float32) for a in (QUOTES, START, WEIGHTS)]
    result = jax.jit(lambda q, s, w: fit(q, s, **options | {"weights": w}, bounds=bounds))(*single)
    assert result.converged
    assert result.stderr.dtype == np.float32
    assert_close(result.params, want, rtol=1e-3)


@pytest.mark.slow
def test_a_robust_fit_and_its_errors_are_differentiable_in_the_quotes():
    def outputs(quotes):
        result = fit(quotes, loss="cauchy", loss_scale=SCALE, penalty=penalty)
        return jnp.append(result.params, result.stderr)

    direction = RNG.normal(size=25)
    ends = jax.jit(jax.vmap(outputs))(QUOTES + 1e-4 * np.outer([1, -1], direction))
    assert_close(jax.jit(jax.jacrev(outputs))(QUOTES) @ direction, (ends[0] - ends[1]) / 2e-4, rtol=1e-3, atol=1e-5)


@pytest.mark.slow
def test_the_covariance_follows_its_definition():
    weights = WEIGHTS * (np.arange(25) > 1)
    result = fit(weights=weights, loss="huber", loss_scale=SCALE, penalty=penalty, bounds=(0, [9, 9, 0.9]))
    r = np.asarray(result.residuals)
    psi = np.clip(np.sqrt(weights) * r, -SCALE, SCALE)[2:]
    slopes = abs(psi) < SCALE
    correction = 1 + 2 / 23 * slopes.var() / slopes.mean() ** 2
    of_quotes, of_penalty = (np.asarray(jax.jacfwd(f)(result.params))[:, :2] for f in (decay, penalty))
    information = slopes.mean() * of_quotes.T * weights @ of_quotes + of_penalty.T @ of_penalty
    want = correction**2 * (psi @ psi) / (23 - 2) / slopes.mean() * np.linalg.inv(information)
    is_on_bound = np.array([False, False, True])
    nans = is_on_bound | is_on_bound[:, None]
    assert_close(result.covariance, np.pad(want, (0, 1), constant_values=np.nan), rtol=1e-9, nans=nans)
    assert_close(result.stderr, np.sqrt(np.diag(result.covariance)), rtol=1e-12, nans=is_on_bound)
    assert "Residuals of 23 quotes" in str(result)


def test_parameters_that_the_quotes_do_not_identify():
    def curve(p):
        return p["slope"] * X + p["one"] + p["other"] + p["late"] * (X > 1.9)

    start = {"late": 0.3, "one": 1.0, "other": 2.0, "slope": 0.0}
    result = eb.calibrate(lambda p: {"p": p}, start, QUOTES, pricer=curve, weights=1.0 * (X < 1.9))
    assert result.converged
    assert [name for name, error in result.stderr.items() if np.isinf(error)] == ["late", "one", "other"]
    line = stats.linregress(X[X < 1.9], QUOTES[X < 1.9])
    assert_close(result.stderr["slope"], line.stderr * (21 / 19) ** 0.5, rtol=1e-9)
    assert str(result).endswith("Moves no price that has a quote: late")


@pytest.mark.slow
def test_a_large_robust_fit_has_no_errors():
    truth = np.linspace(1, 2, 700)
    quotes = np.repeat(truth, 3) ** 2 + np.tile([0, 0, 1.0], 700)
    result = eb.calibrate(
        lambda b: {"b": b},
        np.full(700, 1.5),
        quotes,
        pricer=lambda b: jnp.repeat(b, 3) ** 2,
        loss="huber",
        loss_scale=0.1,
        penalty=lambda b: 0 * b,
    )
    assert result.converged
    assert_close(result.params**2, truth**2 + 0.05, rtol=1e-7)
    assert result.stderr is result.covariance is None
    assert "std. error" not in str(result)


@pytest.mark.slow
def test_the_errors_of_a_smile_are_curve_fits():
    strikes = np.linspace(0.01, 0.05, 9)

    def vols(_, alpha, volvol):
        return np.asarray(eb.sabr.normal_vol(0.03, strikes, 5.0, alpha, 0, 0.3, volvol))

    quotes = vols(None, 0.009, 0.4) + 2e-5 * RNG.normal(size=9)
    result = eb.sabr.fit(0.03, strikes, 5.0, 0, normal_vols=quotes, rho=0.3)
    covariance = optimize.curve_fit(vols, strikes, quotes, [0.009, 0.4])[1]
    assert_close(result.covariance[::2, ::2], covariance, rtol=1e-4)
    assert np.isnan(result.stderr["rho"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "soft_l1"}, "loss must be .* 'soft_l1'"),
        ({"loss_scale": 0.0}, "loss_scale must be positive"),
        ({"loss_scale": np.nan}, "loss_scale must be positive"),
        ({"loss_scale": np.ones(25)}, "loss_scale has shape"),
        ({"penalty": lambda b: jnp.log(b - 0.7)}, r"penalty\[1\] is nan at the start"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


@pytest.fixture(scope="module")
def logit():
    """Two groups, so that the estimates are log odds: 3 of 10, and 12 of 20."""
    group, y, counts = np.array([0, 0, 1, 1]), np.array([1.0, 0, 1, 0]), np.array([3, 7, 12, 8])
    with jax.numpy_dtype_promotion("standard"):
        return eb.fit_model(lambda b: y * b[group] - jnp.logaddexp(0, b[group]), np.zeros(2), weights=counts)


def test_criteria_and_intervals_of_a_logit(logit):
    loglik = special.xlogy([3, 7, 12, 8], [0.3, 0.7, 0.6, 0.4]).sum()
    assert_close([logit.nobs, logit.aic, logit.bic], [30, 4 - 2 * loglik, 2 * np.log(30) - 2 * loglik])
    want = stats.norm.interval(0.9, special.logit([0.3, 0.6]), np.sqrt([1 / 3 + 1 / 7, 1 / 12 + 1 / 8]))
    assert_close(logit.conf_int(0.9), want, rtol=1e-7)
    assert_close(jax.jit(eb.FitResult.conf_int)(logit, 0.9), want, rtol=1e-7)
    for level in (0, 1, 95, np.nan):
        with pytest.raises(ValueError, match="level must be between 0 and 1"):
            logit.conf_int(level)


def test_a_result_stays_a_tuple_and_keeps_its_attributes(logit):
    pytest.importorskip("flatbuffers")
    params, *_, steps = logit
    assert len(logit) == 6
    assert list(logit._asdict()) == ["params", "stderr", "covariance", "loglik", "converged", "steps"]
    exported = jax.export.deserialize(jax.export.export(jax.jit(lambda result: result))(logit).serialize())
    for same in (
        pickle.loads(pickle.dumps(logit)),
        copy.deepcopy(logit),
        exported.call(logit),
        logit._replace(steps=steps),
    ):
        assert type(same) is eb.FitResult
        assert_equal(same.params, params)
        assert (same.status, same.nobs, same.aic, same.message) == (0, 30, logit.aic, logit.message)


@pytest.mark.slow
def test_robust_errors_of_the_ready_made_fits():
    x = np.exp(0.3 * RNG.standard_t(5, 60))
    gbm = {"mu": 0.0, "sigma": 0.5}
    pairs = [
        (eb.fit(x / 10, robust=True), lambda p: eb.logpdf(x / 10, **p), {"nu": 0.0, "t": 0.1}),
        (
            eb.fit_gbm(1.0, x, 1.0, robust=True),
            lambda p: eb.ExpFunctional.from_gbm(1.0, **p, horizon=1.0).logpdf(x),
            gbm,
        ),
        (
            eb.fit_averages(x**0.2, 1.0, robust=True),
            lambda p: eb.averages_logpdf(x**0.2, **p, horizon=1.0),
            gbm | {"sigma": 0.1},
        ),
    ]
    for got, loglik, start in pairs:
        want = eb.fit_model(loglik, start, robust=True)
        assert got.converged
        assert_close(got.covariance, want.covariance, rtol=1e-6)
        assert_close(got.bic, want.bic, rtol=1e-10)


@pytest.mark.slow
def test_robust_errors_compile_no_search_again(caplog):
    x = np.random.default_rng(0).lognormal(0, 0.2, 40)

    def loglik(p, x):
        return -((x - p[0]) ** 2) / (2 * p[1] ** 2) - jax.numpy.log(p[1])

    plain = eb.fit_gbm(1.0, x, 0.5), eb.fit_model(loglik, np.ones(2), x)
    with jax.log_compiles():
        robust = eb.fit_gbm(1.0, x, 0.5, robust=True), eb.fit_model(loglik, np.ones(2), x, robust=True)
    assert [r.message.split()[1] for r in caplog.records if r.message.startswith("Compiling")] == [
        "jit(jaxexpbm_limited)"
    ]
    assert all((a.covariance != b.covariance).any() for a, b in zip(plain, robust, strict=True))
