import jax
import numpy as np
import pytest

import jaxexpbm as eb
from tests.comparisons import assert_close, assert_equal
from tests.helpers import call, error, gradient, reference


@pytest.mark.parametrize(
    "name", ["pdf", "logpdf", "cdf", "logcdf", "sf", "logsf", "ppf", "isf", "moment", "laplace", "mean", "var"]
)
def test_methods_are_the_functions(name):
    args, parameters = () if name in ("mean", "var") else ([[0.3], [0.6]],), ([0.1, 0.2], 2.0, 3.0)
    assert_equal(getattr(eb.ExpFunctional(*parameters), name)(*args), getattr(eb, name)(*args, *parameters))


@pytest.mark.filterwarnings("ignore:.*NaN there")
def test_from_gbm_crosses_jit_vmap_and_grad():
    mu = np.array([-0.1, 0.05, 0.3])
    laws = jax.jit(jax.vmap(lambda mu: eb.ExpFunctional.from_gbm(100, mu, 0.2, 2)))(mu)
    assert laws.batch_shape == (3,)
    assert_close(jax.vmap(eb.ExpFunctional.mean)(laws), 100 * np.expm1(2 * mu) / (2 * mu), rtol=1e-14)
    assert_close(jax.grad(eb.ExpFunctional.mean)(eb.ExpFunctional(0.5, -1.0)).scale, 0.5)
    assert np.isnan(eb.ExpFunctional.from_gbm([1, -1, 1], 0, [-0.2, 0.2, 0.2], [1, 1, -1]).mean()).all()


def test_gradient_of_a_sample_mean():
    slope = jax.grad(lambda law: law.sample(jax.random.key(0), 1000).mean())(eb.ExpFunctional(0.05, 2.0))
    assert_close([slope.t, slope.nu, slope.scale], call(gradient(eb.mean), 0.05, 2.0, 1.0), rtol=0.05)


def test_sample_shapes():
    law, key = eb.ExpFunctional([0.1, 0.2], [[0.0], [1.0], [2.0]]), jax.random.key(0)
    assert jax.eval_shape(law.sample, key).shape == (3, 2)
    assert jax.eval_shape(lambda key: law.sample(key, (0, 3, 2)), key).shape == (0, 3, 2)
    with pytest.raises(ValueError, match="does not broadcast"):
        law.sample(key, 5)


def test_std_and_stop_loss():
    rows = reference("law")
    rows = rows[~np.isnan(rows["log_call"])]
    assert (
        error(np.log(eb.ExpFunctional(rows["t"], rows["nu"]).stop_loss(rows["x"])), rows["log_call"], rows["t"]) < 1e-11
    )
    law = eb.ExpFunctional(0.5, -1.0, 2.0)
    assert_close(law.stop_loss([-1, 0, np.inf, np.nan]), [2, 1, 0, np.nan])
    assert_close(law.std() ** 2, law.var())
    assert_close(eb.ExpFunctional(0.5, -1.0, 2e200).std(), 1e200 * law.std())
