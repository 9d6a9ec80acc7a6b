import importlib
import sys

import jax
import numpy as np
import pytest
from numpyro import distributions
from scipy import stats

import jaxexpbm as eb
import jaxexpbm.numpyro
import jaxexpbm.scipy
from jaxexpbm._engine.versions import enable_x64
from tests.comparisons import assert_close
from tests.helpers import simulate


@pytest.mark.parametrize(("extra", "module"), [("numpyro", "numpyro.distributions"), ("scipy", "scipy.stats")])
def test_missing_extra_is_named(extra, module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delitem(sys.modules, f"jaxexpbm.{extra}")
    with pytest.raises(ImportError, match=rf"jaxexpbm\[{extra}\]"):
        importlib.import_module(f"jaxexpbm.{extra}")


@pytest.mark.usefixtures("default_promotion")
def test_numpyro_contract():
    t, nu = np.array([0.1, 0.5]), np.array([[0.0], [1.0], [-2.0]])
    law, key = jaxexpbm.numpyro.ExpFunctional(t, nu, 2.0, validate_args=True), jax.random.key(0)
    assert isinstance(law, distributions.Distribution)
    assert (law.batch_shape, law.event_shape, law.has_rsample) == ((3, 2), (), True)
    x = law.sample(key, (5,))
    assert x.shape == (5, 3, 2)
    assert law.support(x).all()
    assert_close(law.log_prob(x), eb.logpdf(x, t, nu, 2.0))
    assert_close(law.icdf(law.cdf(x)), x, rtol=1e-10)
    assert_close(np.exp(law.log_cdf(x)), eb.cdf(x, t, nu, 2.0))
    assert_close([law.mean, law.variance], [eb.mean(t, nu, 2.0), eb.var(t, nu, 2.0)])
    assert law.expand((4, 3, 2)).to_event(1).log_prob(x[0]).shape == (4, 3)
    assert_close(jax.jit(lambda law: law)(law).mean, law.mean)
    assert_close(jax.vmap(lambda t: jaxexpbm.numpyro.ExpFunctional(t, 1.0))(t).mean, eb.mean(t, 1.0))
    with pytest.raises(ValueError, match="invalid t"):
        jaxexpbm.numpyro.ExpFunctional(-1.0, validate_args=True)


def test_scipy_is_float64_with_64_bit_mode_off():
    with enable_x64(False):
        got = jaxexpbm.scipy.ExpFunctional(t=0.3, nu=1.0).logpdf([0.2, 0.7])
        assert not jax.config.jax_enable_x64
    assert got.dtype == np.float64
    assert_close(got, eb.logpdf([0.2, 0.7], 0.3, 1.0), rtol=1e-15)


@pytest.mark.slow
def test_scipy_tools():
    law = jaxexpbm.scipy.ExpFunctional(t=0.3, nu=1.0)
    paths, _ = simulate(np.random.default_rng(0), 0.3, 1.0, 2000, 300)
    assert stats.kstest(paths, law.cdf).pvalue > 0.01
    assert stats.ks_2samp(law.sample(2000, rng=np.random.default_rng(1)), paths).pvalue > 0.01
    truncated = stats.truncate(law, 0.2, 1.0)
    assert_close(truncated.cdf(0.5), (law.cdf(0.5) - law.cdf(0.2)) / law.cdf(0.2, 1.0), rtol=1e-9)
    mixture = stats.Mixture([law, 2 * jaxexpbm.scipy.ExpFunctional(t=0.1)], weights=[0.25, 0.75])
    assert_close(mixture.mean(), 0.25 * eb.mean(0.3, 1.0) + 1.5 * eb.mean(0.1))
    assert_close(law.logccdf(law.ilogccdf(-2000.0)), -2000, rtol=1e-12)
    assert_close(law.logcdf(law.ilogcdf([-2000.0, -1e-9])), [-2000, -1e-9], rtol=1e-10)
    assert np.isnan(jaxexpbm.scipy.ExpFunctional(t=[-1, 1], nu=[0, np.inf]).pdf(1.0)).all()


@pytest.mark.slow
def test_scipy_plots_the_law():
    axes = pytest.importorskip("matplotlib.figure").Figure().subplots()
    assert len(jaxexpbm.scipy.ExpFunctional(t=0.3).plot(ax=axes).lines) == 1


@pytest.mark.slow
def test_scipy_skewness_does_not_cancel():
    assert_close(jaxexpbm.scipy.ExpFunctional(t=1e-10, nu=0.0).skewness(), 12 * np.sqrt(3) / 5 * 1e-5, rtol=1e-4)
    assert_close(jaxexpbm.scipy.ExpFunctional(t=20.0, nu=-8.0).skewness(), stats.invgamma(8).stats("s"), rtol=1e-10)


@pytest.mark.slow
def test_scipy_entropy_and_mode_of_narrow_and_wide_laws():
    narrow, dufresne = jaxexpbm.scipy.ExpFunctional(t=1e-6), jaxexpbm.scipy.ExpFunctional(t=100.0, nu=-2.0)
    assert_close(narrow.entropy(), stats.norm.entropy(scale=np.sqrt(4e-18 / 3)), atol=1e-5)
    assert_close(narrow.mode(), 1e-6, rtol=1e-5)
    assert_close([dufresne.entropy(), dufresne.mode()], [stats.invgamma.entropy(2, scale=0.5), 1 / 6], rtol=1e-10)
    assert_close(np.exp(narrow.logentropy()), narrow.entropy())
    wide = jaxexpbm.scipy.ExpFunctional(t=100.0, nu=[1.0, 2.0, 0.0])
    assert_close(wide.mode()[0], 2.5, rtol=0.2)
    assert (wide.logpdf(wide.mode()) > wide.logpdf(wide.mode() * np.array([[0.99], [1.01]]))).all()


@pytest.mark.slow
@pytest.mark.usefixtures("default_promotion")
def test_numpyro_sum():
    times, sigma = np.array([0.0, 0.5, 1.0]), np.array([0.2, 0.3])
    law, plain = (module.LognormalSum.from_gbm(3.0, 0.05, sigma, times) for module in (jaxexpbm.numpyro, eb))
    assert (law.batch_shape, law.event_shape, law.has_rsample) == ((2,), (), True)
    x = law.sample(jax.random.key(0), (5,))
    assert law.support(x).all()
    assert not law.support(1.0).any()
    assert_close(law.log_prob(x), plain.logpdf(x))
    assert_close(law.icdf(law.cdf(x)), x, rtol=1e-9)
    assert_close([jax.jit(lambda law: law)(law).mean, law.variance], [plain.mean(), plain.var()])
    assert law.expand((5, 2)).to_event(1).log_prob(x).shape == (5,)
    padded = jaxexpbm.numpyro.LognormalSum([1.0, 0, 0], [0.1, np.nan, -1], validate_args=True)
    assert_close(padded.variance, np.expm1(0.1))
    with pytest.raises(ValueError, match="invalid means"), pytest.warns(UserWarning, match="means"):
        jaxexpbm.numpyro.LognormalSum([-1.0, 1], [0.1, 0.2], validate_args=True)
