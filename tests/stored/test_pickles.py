import pickle
import re

import jax
import pytest

import jaxexpbm as eb
from tests.comparisons import assert_equal
from tests.helpers import ROOT, finish, start_python


def stored(release):
    return pickle.loads((ROOT / "tests" / "reference" / f"release_{release}.pickle").read_bytes())


@pytest.mark.parametrize("release", ["0_1", "0_2", "0_3", "0_4"])
def test_released_pickles_load_whole(release):
    objects = stored(release)
    if release != "0_1":
        assert objects.pop("sum").std() == eb.LognormalSum.from_gbm(100.0, 0.05, 0.3, [0.25, 0.5, 0.75, 1.0]).std()
    kinds = [eb.ExpFunctional, eb.ExpFunctional, eb.FitResult, eb.asian.Greeks, eb.Calibration]
    assert list(map(type, objects.values())) == kinds
    assert objects["law"].pdf(100.0) == pytest.approx(0.023028, abs=1e-6)
    assert_equal(objects["plain_law"].t, [0.1, 0.2])
    assert objects["fit"].params["sigma"] == pytest.approx(0.30895633)
    assert objects["fit"].covariance.shape == (2, 2)
    assert objects["greeks"].rho == pytest.approx(0.35170489)
    assert objects["calibration"].params["vol"] == pytest.approx(0.3)
    fit, calibration = objects["fit"], objects["calibration"]
    assert {fit.status, fit.message, fit.nobs, fit.aic, fit.bic, calibration.stderr, calibration.covariance} == {None}
    assert fit.conf_int()[1]["sigma"] == pytest.approx(0.30895633 + 1.959964 * 0.01384609)
    assert "Residuals of 2 quotes" in str(calibration)


def test_the_pickle_of_release_0_5_keeps_its_reports():
    objects = stored("0_5")
    kinds = [eb.ExpFunctional, eb.LognormalSum, eb.FitResult, eb.asian.Greeks, eb.Calibration]
    assert list(map(type, objects.values())) == [*kinds, str, str]
    assert objects["law"].pdf(100.0) == pytest.approx(0.023028, abs=1e-6)
    assert objects["sum"].mean() == pytest.approx(103.18, abs=0.005)
    assert (str(objects["fit"]), str(objects["calibration"])) == (objects["fit_text"], objects["calibration_text"])
    assert (objects["fit"].status, objects["fit"].nobs) == (0, 5)
    assert objects["calibration"].stderr["vol"] > 0
    assert "Calibration" not in eb.asian.__all__


def test_released_pickles_load_before_the_package_is_imported():
    code = "import pickle; print(pickle.load(open('tests/reference/release_0_1.pickle', 'rb'))['fit'])"
    assert "converged in 3 steps" in finish(start_python("-c", code))


def test_new_pickles_name_public_paths():
    for original in stored("0_2").values():
        data = pickle.dumps(original)
        assert not re.search(rb"jaxexpbm[.a-z]*\._", data)
        jax.tree.map(assert_equal, pickle.loads(data), original)
