"""Every public function on the default kind of mesh, whose axes are explicit."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxexpbm as eb
from jaxexpbm._engine.programs import quick_only
from tests.helpers import public_functions, soon
from tools.calls import CALLS, DATA, TIMES

pytestmark = pytest.mark.usefixtures("default_promotion")

SPLIT = jax.P("d")
FUNCTIONS = [name for name, call in CALLS.items() if not call.is_fit]
FITS = [name for name, call in CALLS.items() if call.is_fit]


def mesh():
    return jax.make_mesh((4,), ("d",))


def spread(array, spec=SPLIT):
    return jax.device_put(array, jax.NamedSharding(mesh(), spec))


def with_gradient(function):
    def both(arguments):
        value, pullback = jax.vjp(lambda arguments: function(**arguments), arguments)
        return value, pullback(jnp.ones_like(value))[0]

    return both


def one_by_one(function):
    return lambda **arguments: jax.vmap(lambda arguments: function(**arguments))(arguments)


def test_every_public_function_has_a_call():
    assert public_functions() <= set(CALLS)


@pytest.mark.parametrize("name", CALLS)
def test_any_one_argument_may_be_split(name):
    """Layouts are types, so a fault shows in tracing. The other arguments are constants, with or without a batch."""
    call = CALLS[name]
    for k, (argument, value) in enumerate(call.arguments.items()):
        others = {other: v if k % 2 or call.is_fit else v[0] for other, v in call.arguments.items()}

        def function(others=others, **given):
            return call.function(**others | given)

        for context in (contextlib.nullcontext(), jax.set_mesh(mesh())):
            with context:
                result, slopes = jax.jit(with_gradient(function)).trace({argument: spread(value)}).out_info
            assert slopes[argument].sharding.spec[0] == "d"
            assert call.is_fit or result.sharding.spec[0] == "d"


@pytest.mark.parametrize("name", FUNCTIONS)
def test_vmap_over_a_split_axis(name):
    call = CALLS[name]
    for argument, value in call.arguments.items():
        others = {other: v[0] for other, v in call.arguments.items()}
        mapped = one_by_one(lambda others=others, **given: call.function(**others | given))
        traced = jax.jit(quick_only(with_gradient(mapped))).trace({argument: spread(value)})
        assert traced.out_info[0].sharding.spec[0] == "d"
    assert "sdy" in traced.lower().as_text()


@pytest.mark.parametrize("name", CALLS)
def test_values_and_gradients_are_those_of_one_device(name):
    call = CALLS[name]
    first, *_ = call.arguments
    split = jax.tree.map(spread, call.arguments)

    def three_ways(whole, split):
        results = [with_gradient(call.function)(arguments) for arguments in (whole, whole | {first: split[first]})]
        if not (call.is_fit or call.is_random):
            local = jax.shard_map(lambda a: call.function(**a), mesh=mesh(), in_specs=SPLIT, out_specs=SPLIT)
            results.append(with_gradient(lambda **a: local(a))(split))
        return results

    want, *others = soon(three_ways)(call.arguments, split)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(want))
    for got in others:
        jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-8, atol=1e-10), got, want)


@pytest.mark.parametrize("name", FITS)
def test_independent_fits_inside_shard_map(name):
    call = CALLS[name]
    first, *_ = call.arguments
    sets = call.arguments[first] ** np.linspace(1, 1.2, 4)[:, None]

    def fit(data):
        return call.function(**call.arguments | {first: data})

    got = soon(jax.shard_map(lambda a: fit(a[0])[None], mesh=mesh(), in_specs=SPLIT, out_specs=SPLIT))(spread(sets))
    assert_allclose(got, [fit(data) for data in sets], rtol=1e-7)


@pytest.mark.parametrize("kind", [jax.sharding.AxisType.Explicit, jax.sharding.AxisType.Auto])
def test_points_of_one_sum_are_split_with_the_slow_routes(kind):
    """The gradient in the law is a sum over the devices."""
    layout = jax.NamedSharding(jax.make_mesh((4,), ("d",), axis_types=(kind,)), SPLIT)
    x = DATA**5

    def total(scale, x):
        return jax.vmap(eb.LognormalSum(TIMES, scale * TIMES).logsf)(x).sum()

    value, slope = jax.jit(jax.value_and_grad(total))(0.1, jax.device_put(x, layout))
    up, middle, down = (eb.LognormalSum(TIMES, (0.1 + h) * TIMES).logsf(x).sum() for h in (1e-6, 0, -1e-6))
    assert_allclose([value, slope], [middle, (up - down) / 2e-6], rtol=1e-6)


def test_an_axis_of_terms_may_be_split():
    times = np.arange(1, 9) / 8
    got = eb.asian.discrete.price(1.0, 1.0, spread(times), 0.3), eb.averages_logpdf(spread(DATA**0.3), 0.0, 0.5, 0.1)
    want = eb.asian.discrete.price(1.0, 1.0, times, 0.3), eb.averages_logpdf(DATA**0.3, 0.0, 0.5, 0.1)
    jax.tree.map(assert_allclose, got, want)
