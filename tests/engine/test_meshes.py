"""Every public function on the default kind of mesh, whose axes are explicit."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxexpbm as eb
from jaxexpbm._engine.programs import Effort, limited_to
from tests.comparisons import assert_close
from tests.helpers import public_functions, soon
from tools.calls import CALLS, DATA, TIMES

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("default_promotion", "four_devices")]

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

        for context in (contextlib.nullcontext, jax.set_mesh):
            with context(mesh()):
                result, slopes = jax.jit(with_gradient(function)).trace({argument: spread(value)}).out_info
            assert slopes[argument].sharding.spec[0] == "d"
            assert call.is_fit or result.sharding.spec[0] == "d"


@pytest.mark.parametrize("name", FUNCTIONS)
def test_vmap_over_a_split_axis(name):
    call = CALLS[name]
    for argument, value in call.arguments.items():
        others = {other: v[0] for other, v in call.arguments.items()}
        mapped = one_by_one(lambda others=others, **given: call.function(**others | given))
        traced = jax.jit(limited_to(Effort.FAST_PATH, with_gradient(mapped))).trace({argument: spread(value)})
        assert traced.out_info[0].sharding.spec[0] == "d"
    assert "sdy" in traced.lower().as_text()


@pytest.mark.parametrize("name", CALLS)
def test_split_values_are_those_of_one_device(name):
    call = CALLS[name]
    first, *_ = call.arguments
    got = soon(call.function)(**call.arguments | {first: spread(call.arguments[first])})
    assert np.isfinite(got).all()
    assert_close(got, call.function(**call.arguments), rtol=1e-7 if call.is_fit else 1e-11)


@pytest.mark.parametrize("name", ["logpdf", "LognormalSum.cdf", "discrete.price", "sabr.normal_vol", "averages_logpdf"])
def test_split_gradients_match_differences(name):
    call = CALLS[name]
    first, *others = call.arguments
    split = {first: spread(call.arguments[first])}
    shared = {other: call.arguments[other][0] for other in others}
    program = soon(with_gradient(call.function))
    _, slopes = program(split | shared)
    for argument, value in (split | shared).items():
        up, down = (np.asarray(program(split | shared | {argument: value * (1 + h)})[0]).sum() for h in (1e-6, -1e-6))
        assert_close((np.asarray(slopes[argument]) * np.asarray(value)).sum(), (up - down) / 2e-6, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_inside_shard_map(name):
    call = CALLS[name]
    local = jax.shard_map(lambda a: call.function(**a), mesh=mesh(), in_specs=SPLIT, out_specs=SPLIT)
    split = jax.tree.map(spread, call.arguments)
    assert jax.jit(with_gradient(lambda **a: local(a))).trace(split).out_info[0].sharding.spec[0] == "d"
    assert "manual_computation" in jax.jit(local).lower(split).as_text()


@pytest.mark.parametrize("name", FITS)
def test_independent_fits_inside_shard_map(name):
    call = CALLS[name]
    first, *_ = call.arguments
    sets = call.arguments[first] ** np.linspace(1, 1.2, 4)[:, None]

    def fit(data):
        return call.function(**call.arguments | {first: data})

    got = soon(jax.shard_map(lambda a: fit(a[0])[None], mesh=mesh(), in_specs=SPLIT, out_specs=SPLIT))(spread(sets))
    assert_close(got, [fit(data) for data in sets], rtol=1e-7)


@pytest.mark.parametrize("kind", [jax.sharding.AxisType.Explicit, jax.sharding.AxisType.Auto])
def test_points_of_one_sum_are_split(kind):
    """The gradient in the law is a sum over the devices."""
    layout = jax.NamedSharding(jax.make_mesh((4,), ("d",), axis_types=(kind,)), SPLIT)
    x = DATA + 1

    def total(scale, x):
        return jax.vmap(eb.LognormalSum(TIMES, scale * TIMES).logsf)(x).sum()

    value, slope = soon(jax.value_and_grad(total))(0.1, jax.device_put(x, layout))
    up, middle, down = (eb.LognormalSum(TIMES, (0.1 + h) * TIMES).logsf(x).sum() for h in (1e-6, 0, -1e-6))
    assert_close([value, slope], [middle, (up - down) / 2e-6], rtol=1e-6)


def test_an_axis_of_terms_may_be_split():
    times = np.arange(1, 9) / 8
    got = eb.asian.discrete.price(1.0, 1.0, spread(times), 0.3), eb.averages_logpdf(spread(DATA**0.3), 0.0, 0.5, 0.1)
    want = eb.asian.discrete.price(1.0, 1.0, times, 0.3), eb.averages_logpdf(DATA**0.3, 0.0, 0.5, 0.1)
    jax.tree.map(assert_close, got, want)


@pytest.mark.parametrize("name", ["logpdf", "LognormalSum.cdf", "discrete.price"])
def test_inside_a_shard_map_over_one_of_two_axes(name):
    call = CALLS[name]
    grid = jax.make_mesh((2, 2), ("d", "e"))
    split = jax.device_put(call.arguments, jax.NamedSharding(grid, jax.P(("d", "e"))))
    with jax.set_mesh(grid):
        local = jax.shard_map(lambda a: call.function(**a), in_specs=SPLIT, out_specs=SPLIT, axis_names={"d"})
        got = soon(with_gradient(lambda **a: local(a)))(split)
    want = soon(with_gradient(call.function))(call.arguments)
    jax.tree.map(lambda a, b: assert_close(a, b, rtol=1e-10, atol=1e-14), got, want)
