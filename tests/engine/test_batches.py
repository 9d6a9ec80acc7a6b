import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxexpbm as eb
from jaxexpbm._engine import hankel, kernel, methods, programs, recurrences, rows
from jaxexpbm._engine.batches import fill_pending
from jaxexpbm._integral import kernels
from tests.comparisons import assert_close
from tests.helpers import call, gradient, near_body, soon


@pytest.mark.parametrize(("n", "chunk"), [(1, 16), (50, 16), (20_000, 4), (100_003, 16), (100_003, 100)])
def test_pending_points_are_filled_and_nothing_else(n, chunk):
    x = np.arange(n, dtype=float)
    pending = (x % 997 == 0) | (x > n - 40)
    others, answers = np.where(x % 5 == 0, np.nan, -1), np.where(x % 3 == 1, np.nan, x + 1)
    fill = jax.jit(lambda v, pending, r: fill_pending(lambda v: v[None], [v], pending, [r], chunk)[0])
    with jax.numpy_dtype_promotion("standard"):
        got = fill(answers, pending, others)
    assert_close(got, np.where(pending, answers, others), nans=np.where(pending, x % 3 == 1, x % 5 == 0))


@pytest.mark.slow
def test_no_array_grows_with_points_times_nodes():
    n = 10**7
    x = jax.ShapeDtypeStruct((n,), jnp.float64)
    summed = jax.value_and_grad(lambda x, t, nu: jax.vmap(eb.logpdf)(x, t, nu).sum(), (1, 2))
    memory = jax.jit(summed).lower(x, x, x).compile().memory_analysis()
    assert memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes < 2e9


@pytest.mark.slow
def test_a_loop_stores_no_partial_sums_in_the_arguments_that_it_never_changes():
    def price(maturity, vol):
        return eb.asian.price(1.0, 1.0, maturity, vol, 0.03)

    def loop(maturity, vol):
        return jax.lax.while_loop(lambda vol: vol.sum() > 1, functools.partial(price, maturity), vol)

    def stored(function):
        x = jax.ShapeDtypeStruct((10**6,), jnp.float64)
        fast = programs.limited_to(programs.Effort.POLYNOMIAL, function)
        return jax.jit(fast).lower(x, x).compile().memory_analysis().temp_size_in_bytes

    assert stored(loop) < 3 * stored(price)


@pytest.mark.slow
@pytest.mark.usefixtures("default_promotion")
def test_the_sizes_of_an_accelerator_give_the_same_values():
    rng = np.random.default_rng(0)
    n = 40_000
    t = np.where(np.arange(n) % 8 == 0, 20.0, rng.uniform(0.1, 1, n))  # more for the quadrature than a chunk holds
    u = rng.uniform(-1, 1, n)
    run = jax.jit(lambda *args: methods.run(kernels.log_density.methods, (), (), False, *args)[0])
    got = run(u, t, 0 * t, np.array(-np.inf))
    x = (t * np.exp(u))[::99]
    assert_close(got[::99], call(eb.logpdf, x, t[::99]) + np.log(x), atol=1e-12)


@pytest.mark.slow
@pytest.mark.usefixtures("default_promotion")
def test_one_law_on_an_accelerator_inside_and_beyond_the_box():
    run = jax.jit(lambda *args: methods.run(kernels.log_density.methods, (1, 2), (), False, *args)[0])
    for reach in (0.5, 3.0):
        u = np.linspace(-reach, reach, 200)
        x = 0.05 * np.exp(u)
        got = run(u, *map(np.array, (0.05, 0.1, -np.inf)))
        assert_close(got, call(eb.logpdf, x, 0.05, 2.0) + np.log(x), rtol=1e-12, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("function", "n"), [(eb.logpdf, 140_000), (eb.ppf, 9000), (gradient(eb.cdf), 9000)])
def test_points_sorted_into_tiles_keep_their_values(function, n):
    rng = np.random.default_rng(0)
    t = np.exp(rng.uniform(-8, 0.5, n))
    nu = rng.uniform(-8, 8, n) / t
    x = rng.uniform(size=n) if function is eb.ppf else near_body(rng, t, nu, spread=1.0)
    t[::1000], nu[::1000] = 20.0, 0.1
    x[::777] = np.nan
    some = np.r_[:200, :n:1000, :n:777, n - 100 : n]
    got = jax.tree.map(lambda a: np.asarray(a)[some], function(x, t, nu))
    assert_close(got, call(function, x[some], t[some], nu[some]), rtol=1e-9, atol=1e-12, nans=some % 777 == 0)


PRIMITIVES = (kernel._kernel_p, kernel), (rows._rows_p, rows), (hankel._hankel_p, hankel)


def not_on_cpu(evaluate, *args, **params):
    return evaluate(*args, **params | {"on_cpu": False})


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    """Lowers the primitives for a CPU in the forms that an accelerator gets."""
    for primitive, module in PRIMITIVES:
        programs.define(primitive, functools.partial(not_on_cpu, module._evaluate))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda cpu, default: default())
    monkeypatch.setattr(recurrences, "_ACCELERATOR_STEPS", 56)
    jax.clear_caches()
    yield
    for primitive, module in PRIMITIVES:
        programs.define(primitive, module._evaluate)
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.usefixtures("default_promotion")
def test_the_forms_of_an_accelerator_give_the_same_values(request):
    rng = np.random.default_rng(0)
    averages = np.exp(0.05 * rng.standard_normal(100).cumsum())
    averages[[20, 21, 40, 56]] = np.nan
    sigma = rng.uniform(0.3, 0.4, 100)
    x, vols = rng.uniform(0.2, 5, 50), rng.uniform(0.1, 0.5, 50)

    def results():
        terms, pullback = jax.vjp(lambda sigma: eb.averages_logpdf(averages, 0.0, sigma, 1 / 12), sigma)
        return (
            terms,
            pullback(terms)[0],
            jax.grad(lambda sigma: eb.averages_logpdf(averages, 0.0, sigma, 1 / 12).sum())(sigma[0]),
            eb.series.pdf(x, 1.0),
            eb.asian.discrete.price(1.0, 1.0, np.arange(1, 5) / 4, vols),
        )

    want = soon(results)()
    request.getfixturevalue("as_on_an_accelerator")
    for got, expected in zip(soon(results)(), want, strict=True):
        assert np.isfinite(expected).all()
        assert_close(got, expected, rtol=1e-9, atol=1e-10)
