import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxexpbm import sabr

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
    assert_array_equal(result.converged, np.arange(40) > 0)
    for name, want in truth.items():
        assert_allclose(result.params[name][1:], want[1:], rtol=1e-8)
    assert_array_equal(np.isnan(result.residuals)[1:], (np.isnan(vols) | mask)[1:])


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
    assert_allclose(result.residuals, vols(**result.params) - quotes, atol=1e-13)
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
    assert_allclose(list(result.params.values()), [0.009, 0.3, 0.4], rtol=1e-9)
