"""The library inside JAX's other contexts and tools."""

import copy
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxexpbm as eb
from jaxexpbm._engine.versions import enable_x64
from jaxexpbm.asian import discrete
from tests.comparisons import assert_close
from tests.helpers import soon
from tools.calls import CALLS, TIMES

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("default_promotion")]


# These share their kernel and their staging with another function.
TWINS = {
    "pdf",
    "logcdf",
    "sf",
    "logsf",
    "isf",
    "discrete.greeks",
    "discrete.on_curve",
    *(f"LognormalSum.{name}" for name in ("pdf", "cdf", "logcdf", "logsf", "isf")),
}
# One of each kind is compiled as a user's `jit` would, which the other tests trade for a shorter compilation.
AS_A_USER = {
    "logpdf",
    "ppf",
    "asian.price",
    "LognormalSum.sf",
    "discrete.on_futures",
    "averages_logpdf",
    "fit_gbm",
    "calibrate",
}
DEFAULT_EMITTERS = {"xla_cpu_use_fusion_emitters": True} if jax.__version_info__ < (0, 11) else {}


@pytest.mark.parametrize("name", [name for name, call in CALLS.items() if call.hard and name not in TWINS])
def test_eager_equals_jitted_on_the_slow_methods(name):
    call = CALLS[name]
    arguments = call.arguments | call.hard
    eager = call.function(**arguments)
    assert np.isfinite(eager).all()
    options = DEFAULT_EMITTERS if name in AS_A_USER else {"xla_backend_optimization_level": 0}
    assert_close(
        eager, jax.jit(call.function, compiler_options=options)(**arguments), rtol=1e-7 if call.is_fit else 1e-10
    )


@pytest.mark.parametrize(
    "name",
    [
        "logpdf",
        "ppf",
        "moment",
        "bridge.ppf",
        "asian.price",
        "asian.implied_vol",
        "LognormalSum.sf",
        "discrete.on_futures",
    ],
)
def test_each_fallback_under_vmap_grad_and_scan_as_a_user_compiles_it(name):
    call = CALLS[name]
    arguments = call.arguments | call.hard
    hard, *_ = call.hard

    def total(factor):
        return jax.vmap(lambda a: call.function(**a))(arguments | {hard: factor * arguments[hard]}).sum()

    def along(factors):
        return jax.lax.scan(lambda _, factor: (None, jax.value_and_grad(total)(factor)), None, factors)[1]

    (down, middle, up), slopes = jax.jit(along, compiler_options=DEFAULT_EMITTERS)(1 + np.array([-1e-4, 0, 1e-4]))
    assert_close(middle, call.function(**arguments).sum(), rtol=1e-10)
    assert_close(slopes[1], (up - down) / 2e-4, rtol=1e-5)


def test_sabr_and_a_gradient_with_the_default_emitters():
    call = CALLS["sabr.black_vol"]
    total = jax.jit(
        jax.value_and_grad(lambda alpha: call.function(**call.arguments | {"alpha": alpha}).sum()),
        compiler_options=DEFAULT_EMITTERS,
    )
    up, middle, down = (call.function(**call.arguments | {"alpha": 0.3 + h}).sum() for h in (1e-5, 0, -1e-5))
    assert_close(total(0.3), [middle, (up - down) / 2e-5], rtol=1e-8)


# JAX cannot lower its own 64-bit random numbers there.
@pytest.mark.parametrize("name", [name for name, call in CALLS.items() if name not in TWINS and not call.is_random])
def test_float64_inside_a_float32_program(name):
    call = CALLS[name]
    first, *_ = call.arguments

    def program(value):
        with enable_x64(True):
            result = call.function(**call.arguments | {first: value.astype(np.float64)})
            assert result.dtype == np.float64
            return result.astype(np.float32)

    with enable_x64(False):
        single = call.arguments[first].astype(np.float32)
        lowered = soon(program).lower(single)
        assert "f64" in lowered.as_text()
        got = lowered.compile()(single)
    assert_close(got, call.function(**call.arguments | {first: single.astype(np.float64)}), rtol=2e-7)


@pytest.mark.parametrize(
    "name",
    [
        "logpdf",
        "sample",
        "asian.price",
        "discrete.price",
        "LognormalSum.from_gbm",
        "fit_gbm",
        "fit_averages",
        "calibrate",
    ],
)
def test_a_small_call_on_device_arrays_passes_the_transfer_guard(name):
    call = CALLS[name]
    arguments = jax.device_put(call.arguments)
    key = jax.random.key(0)
    function = (lambda **a: eb.sample(key, **a)) if call.is_random else call.function
    with jax.transfer_guard("disallow"):
        got = function(**arguments)
    assert_close(got, call.function(**call.arguments))


@pytest.mark.parametrize("inner", ["forward over reverse", "reverse over forward"])
def test_a_hessian_vector_product_transposes(inner):
    def price(x):
        return discrete.price(x[0], 1.0, TIMES, x[1])

    def product(v):
        if inner == "forward over reverse":
            return jax.jvp(jax.grad(price), (x,), (v,))[1]
        return jax.grad(lambda x: jax.jvp(price, (x,), (v,))[1])(x)

    x, v = jnp.array([1.0, 0.3]), jnp.array([0.4, -2.0])
    want, (got,) = soon(lambda v: (product(v), jax.linear_transpose(product, v)(v)))(v)
    assert_close(got, want, rtol=1e-10)
    if inner == "forward over reverse":
        assert_close(soon(lambda b: jax.scipy.sparse.linalg.bicgstab(product, b, tol=1e-12)[0])(want), v, rtol=1e-8)


def records():
    one = jnp.ones(())
    return [
        eb.ExpFunctional(one, one, one),
        eb.LognormalSum(jnp.ones(2), jnp.ones(2)),
        eb.FitResult({"t": one}, {"t": one}, one, one, one, one),
        eb.Calibration({"vol": one}, one, one, one),
        eb.asian.Greeks(*[one] * 5),
    ]


def test_an_export_that_takes_and_returns_our_classes_is_serialised():
    stored = jax.export.export(jax.jit(lambda tree: jax.tree.map(lambda a: 2 * a, tree)))(records()).serialize()
    got = jax.export.deserialize(stored).call(records())
    assert list(map(type, got)) == list(map(type, records()))
    assert all((leaf == 2).all() for leaf in jax.tree.leaves(got))


def test_classes_show_their_source_and_are_copied():
    for record in records():
        assert f"class {type(record).__name__}(" in inspect.getsource(type(record))
        assert jax.tree.structure(copy.deepcopy(record)) == jax.tree.structure(record)
