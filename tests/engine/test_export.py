"""What can be tested of accelerators without one: every kernel lowers for them."""

import re

import jax
import jax.numpy as jnp
import pytest

import jaxexpbm as eb
from jaxexpbm._engine.versions import enable_x64
from tests.helpers import SHARED_FROM

pytestmark = pytest.mark.slow


def of_law(function):
    return lambda x, t: function(x, t, 0.5)


KERNELS = {
    **{
        f.__name__: of_law(f)
        for f in (eb.pdf, eb.logpdf, eb.cdf, eb.logcdf, eb.sf, eb.logsf, eb.ppf, eb.isf, eb.moment, eb.laplace)
    },
    **{f"bridge.{f.__name__}": of_law(f) for f in (eb.bridge.logpdf, eb.bridge.cdf, eb.bridge.sf, eb.bridge.ppf)},
    **{f"series.{name}": getattr(eb.series, name) for name in eb.series.__all__},
    "mean": eb.mean,
    "var": eb.var,
    "bridge.mean": eb.bridge.mean,
    "joint_logpdf": of_law(eb.joint_logpdf),
    "log_hartman_watson": eb.log_hartman_watson,
    "asian.price": lambda x, t: eb.asian.price(x, 1.0, t, 0.2),
    "asian.implied_vol": lambda x, t: eb.asian.implied_vol(x, 1.0, 1.0, t),
    "asian.discrete.price": lambda x, t: eb.asian.discrete.price(1.0, 1.0, jnp.ones(3), x * t),
    "asian.discrete.on_futures": lambda x, t: eb.asian.discrete.on_futures(1.0, 1.0, jnp.ones(3), x[:, None] * t),
    "sabr.black_vol": lambda x, t: eb.sabr.black_vol(1.0, x, t, 0.2, t, 0.0, 0.5),
    "averages_logpdf": lambda x, t: eb.averages_logpdf(x, 0.0, t, 1.0),
}


def assert_portable(function, *args):
    text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*args).mlir_module()
    assert "callback" not in text
    assert not re.search(r"\bf64\b|xf64", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


@pytest.mark.parametrize("name", KERNELS)
def test_value_and_gradient_lower(name):
    x, t = jax.ShapeDtypeStruct((300,), jnp.float32), jax.ShapeDtypeStruct((), jnp.float32)
    with enable_x64(False):
        assert_portable(jax.value_and_grad(lambda x, t: KERNELS[name](x, t).sum(), (0, 1)), x, t)


def test_interpolant_and_fit_lower():
    with enable_x64(False):
        assert_portable(jax.grad(lambda t: eb.sample(jax.random.key(0), t, shape=SHARED_FROM).sum()), 0.1)
        assert_portable(lambda x: eb.fit_gbm(1.0, x, 1.0, x), jnp.ones(10))


def test_chunks_follow_the_platform_of_the_export():
    x = jax.ShapeDtypeStruct((10**6,), jnp.float64)
    texts = {p: jax.export.export(jax.jit(eb.logpdf), platforms=[p])(x, x).mlir_module() for p in ("cpu", "cuda")}
    # The atlas gathers a table for each point of a chunk.
    points = {p: max(map(int, re.findall(r"tensor<(\d+)x\d+x\d+xf64>", text))) for p, text in texts.items()}
    assert points["cuda"] > 10 * points["cpu"]


def test_a_symbolic_batch_size_is_refused_by_name():
    x = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), jnp.float64)
    with pytest.raises(NotImplementedError, match="fixed shapes"):
        jax.export.export(jax.jit(eb.logpdf))(x, 1.0)
