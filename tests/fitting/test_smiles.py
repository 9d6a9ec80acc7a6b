import logging
import warnings

import jax
import numpy as np
import pytest
from scipy import optimize

from jaxexpbm import sabr
from tests.comparisons import assert_close, assert_equal
from tests.helpers import soon

STRIKES = 0.03 + np.array([-400, -200, -100, -50, -25, 0, 25, 50, 100, 200, 400]) / 1e4


def cube(n=40):
    rng = np.random.default_rng(0)
    expiry = np.exp(rng.uniform(np.log(1 / 12), np.log(30), n))
    truth = {
        "alpha": rng.uniform(0.004, 0.015, n),
        "rho": rng.uniform(-0.9, 0.9, n),
        "volvol": rng.uniform(0.2, 2.5, n) / np.sqrt(expiry),
    }
    vols = sabr.normal_vol(0.03, STRIKES, expiry[:, None], beta=0, **{name: v[:, None] for name, v in truth.items()})
    return expiry, truth, np.array(vols)


@pytest.mark.slow
def test_a_cube_is_recovered_without_a_start():
    expiry, truth, vols = cube()
    vols[0, 2:], vols[1, ::2] = np.nan, np.nan
    mask = np.zeros(vols.shape, bool)
    vols[2, 3], mask[2, 3] = 9999, True
    result = sabr.fit(0.03, STRIKES, expiry, 0, normal_vols=np.ma.array(vols, mask=mask))
    assert_equal(result.converged, np.arange(40) > 0)
    for name, want in truth.items():
        assert_close(result.params[name][1:], want[1:], rtol=1e-8)
    assert_equal(np.isnan(result.residuals)[1:], (np.isnan(vols) | mask)[1:])


@pytest.mark.slow
def test_noisy_quotes_are_fitted_at_the_weighted_minimum():
    rng = np.random.default_rng(1)
    truth = {"alpha": 0.15, "rho": -0.3, "volvol": 0.5}
    weights = rng.uniform(0.5, 2, 11)

    def vols(**params):
        return np.asarray(sabr.black_vol(0.03, STRIKES, 5.0, beta=1, shift=0.03, **params))

    quotes = vols(**truth) + 1e-3 * rng.standard_normal(11)
    result = sabr.fit(0.03, STRIKES, 5.0, 1, black_vols=quotes, shift=0.03, weights=weights)
    assert result.converged
    assert "volvol" in str(result)
    assert_close(result.residuals, vols(**result.params) - quotes, atol=1e-13)
    for name, value in result.params.items():
        slope = (vols(**result.params | {name: value + 1e-6}) - vols(**result.params | {name: value - 1e-6})) / 2e-6
        assert abs((weights * slope * result.residuals).sum()) < 1e-8


def test_faults_are_named():
    vols = np.full(11, 0.01)
    with pytest.raises(ValueError, match="too few quotes: 2"):
        sabr.fit(0.03, [0.02, 0.02, 0.03, 0.04], 1.0, 0, normal_vols=[0.01, 0.01, 0.01, None])
    with pytest.raises(ValueError, match=r"normal_vols\[0\] is -0.01"):
        sabr.fit(0.03, STRIKES, 1.0, 0, normal_vols=-vols)
    with pytest.raises(TypeError, match="normal_vols or as black_vols"):
        sabr.fit(0.03, STRIKES, 1.0, 0)
    with pytest.raises(ValueError, match="shifted lognormal"):
        sabr.fit(0.03, STRIKES, 1.0, 0.5, normal_vols=vols)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [100, 10_000])
def test_basis_points_and_percentages_get_a_warning(unit):
    expiry, _, vols = cube()
    with pytest.warns(UserWarning, match="looks like basis points or a percentage"):
        sabr.fit(0.03, STRIKES, expiry, 0, normal_vols=unit * vols)


def test_one_smile_is_recovered():
    result = sabr.fit(0.03, STRIKES, 5.0, 0, normal_vols=sabr.normal_vol(0.03, STRIKES, 5.0, 0.009, 0, 0.3, 0.4))
    assert result.converged
    assert_close(list(result.params.values()), [0.009, 0.3, 0.4], rtol=1e-9)


FIVE = np.array([0.02, 0.03, 0.04, 0.05, 0.06])
SMILE = np.array([0.0098, 0.0094, 0.0096, 0.0104, 0.0114])
AWAY = (FIVE - 0.04) / 0.02
HARD = [
    np.array([0.0051, 0.0068, 0.0072, 0.0077, 0.0086]),
    0.008 + 0 * AWAY,
    0.008 * (1 + 1e-3 * AWAY),
    0.008 * (1 - 0.01 * AWAY**2),
    0.008 * (1 - 0.1 * AWAY**2 - 0.05 * AWAY),
]


def root_mean_square(result):
    return np.sqrt(np.mean(np.square(result.residuals)))


@pytest.mark.slow
@pytest.mark.parametrize("held", [{}, {"rho": 0.0}, {"rho": 0.5}, {"volvol": 0.2}, {"alpha": 0.007}])
def test_hard_smiles_are_fitted_as_well_as_by_scipy(held):
    limits = {"alpha": (1e-4, 1), "rho": (-0.999, 0.999), "volvol": (0, 0.77)}
    free = [name for name in limits if name not in held]

    def by_scipy(vols, rho):
        def residuals(p):
            return 1e4 * np.asarray(
                sabr.normal_vol(0.04, FIVE, 20.0, beta=0, **held, **dict(zip(free, p, strict=True))) - vols
            )

        start = {"alpha": 0.007, "rho": rho, "volvol": 0.2}
        found = optimize.least_squares(
            residuals, [start[n] for n in free], bounds=np.transpose([limits[n] for n in free])
        )
        return np.sqrt(np.mean(found.fun**2)) / 1e4

    for vols in HARD:
        result = sabr.fit(0.04, FIVE, 20.0, 0, normal_vols=vols, **held)
        assert result.converged
        assert all(result.params[name] == value for name, value in held.items())
        assert root_mean_square(result) <= min(by_scipy(vols, rho) for rho in (-0.7, 0.7)) * (1 + 1e-8) + 1e-12


@pytest.mark.slow
def test_the_largest_volvol_is_reached_but_has_not_converged():
    result = sabr.fit(0.025, FIVE - 0.015, 30.0, 1, black_vols=[0.136, 0.105, 0.087, 0.085, 0.091], shift=0.02)
    assert not result.converged
    assert_close([30 * result.params["volvol"] ** 2, root_mean_square(result)], [12, 0.00139], rtol=5e-3)
    with pytest.warns(UserWarning, match=r"strikes\[0\] is -0.02, at or below"):
        result = sabr.fit(0.001, FIVE - 0.04, 30.0, 1, black_vols=np.full(5, 0.1), shift=0.02)
    assert not result.converged
    with pytest.warns(UserWarning, match=r"strike is -0.01, at or below"):
        assert np.isnan(sabr.black_vol(0.02, -0.01, 1.0, 0.01, 0, 0.0, 0.3))


@pytest.mark.slow
def test_a_smile_that_cannot_be_fitted_spoils_no_other(caplog):
    vols = np.stack([SMILE, SMILE * [1, 1, np.nan, np.nan, np.nan], SMILE, SMILE])
    beta = np.array([0, 0, np.nan, 1])

    def volvol(forward, vols):
        return sabr.fit(forward, FIVE, 5.0, beta, normal_vols=vols).params["volvol"]

    result = sabr.fit(0.04, FIVE, 5.0, beta, normal_vols=vols)
    assert_equal(result.converged, [True, False, False, True])
    for i in (0, 3):
        assert_close(result.residuals[i], sabr.fit(0.04, FIVE, 5.0, beta[i], normal_vols=SMILE).residuals, atol=1e-10)
    beta = np.array([0, 0, np.nan, 0])
    in_forward, in_vols = soon(jax.grad(lambda *args: volvol(*args)[0], (0, 1)))(0.04, vols)
    assert_close(in_forward, (volvol(0.04001, vols) - volvol(0.03999, vols))[0] / 2e-5, rtol=1e-3)
    assert_equal(in_vols[1:], 0)
    assert sabr.fit(0.04, FIVE, 5.0, 0, normal_vols=SMILE).converged
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        assert sabr.fit(0.04, FIVE, 5.0, 0, normal_vols=SMILE * [np.nan, 1, 1, 1, 1]).converged
    assert "Compiling" not in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(("beta", "held"), [(0, {}), (1, {"rho": 0.2, "volvol": 0.4})])
def test_the_quote_at_the_forward_is_matched(beta, held):
    def fit(vols):
        return sabr.fit(0.04, FIVE, 5.0, beta, normal_vols=vols, match_atm=True, **held)

    vols = SMILE * ([np.nan, np.nan, 1, np.nan, np.nan] if held else 1)
    result = fit(vols)
    assert result.converged
    assert_close(sabr.normal_vol(0.04, 0.04, 5.0, beta=beta, **result.params), SMILE[2], rtol=1e-13)
    without = SMILE * [1, 1, np.nan, 1, 1]
    with pytest.raises(ValueError, match="needs a quote at the forward"):
        fit(without)
    if not held:
        assert_equal(fit(np.stack([vols, without])).converged, [True, False])
        slope = soon(jax.grad(lambda factor: fit(factor * vols).params["alpha"]))(1.0)
        assert_close(slope, (fit(1.001 * vols).params["alpha"] - fit(0.999 * vols).params["alpha"]) / 0.002, rtol=1e-4)


def test_strikes_in_percent_or_by_distance_are_refused():
    def fit(forward, strikes, vols=SMILE):
        return jax.eval_shape(lambda: sabr.fit(forward, strikes, 5.0, 0, normal_vols=vols))

    with pytest.raises(ValueError, match="look like percent"):
        fit(4.0, 100 * FIVE)
    with pytest.raises(ValueError, match="look like percent"):
        sabr.fit(0.04, 100 * FIVE, 5.0, 1, black_vols=np.full(5, 0.2))
    with pytest.raises(ValueError, match="distances from the forward"):
        fit(0.04, FIVE - 0.04)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit(0.0, FIVE - 0.04)
        fit(0.005, FIVE - 0.035)
        fit(80.0, 2000 * FIVE, 2500 * SMILE)
