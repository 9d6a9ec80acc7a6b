import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jaxexpbm as eb
from tests.comparisons import assert_close, assert_equal
from tests.helpers import call, domain, error, gradient, near_body, reference


@pytest.mark.parametrize("name", ["law", "corners"])
def test_reference_values(name):
    rows = reference(name)
    assert error(call(eb.logpdf, rows["x"], rows["t"], rows["nu"]), rows["logpdf"], rows["t"]) <= 1e-12


def test_reference_gradients():
    rows = reference("law")
    x, t, s = rows["x"], rows["t"], np.sqrt(np.minimum(rows["t"], 1))
    got = call(gradient(eb.logpdf), x, t, rows["nu"])
    for value, name, unit in zip(got, ("x", "t", "nu"), (x * s, t * s, 1), strict=True):
        assert error(value * unit, rows[f"dlogpdf_d{name}"] * unit, t) <= 1e-9


def test_second_derivatives_satisfy_the_forward_equation_and_match_differences():
    """The points fall in the atlas and outside it, so the identity also rules out a jump between them."""
    rng = np.random.default_rng(0)
    t, nu = domain(rng, 128, lowest_t=1e-3, largest_m=20)
    x, s = near_body(rng, t, nu), np.sqrt(np.minimum(t, 1))
    in_logs = lambda v, t, nu: eb.logpdf(jnp.exp(v), t, nu)  # noqa: E731
    step = np.stack([s, t * s, 1 / np.sqrt(t + t * t)])[:, None] * np.eye(3)[..., None]

    @jax.jit
    def derivatives(*point):
        ones, zeros = jnp.ones_like(point[0]), jnp.zeros_like(point[0])
        return jax.jvp(gradient(in_logs), point, (ones, zeros, zeros))

    point = np.stack([np.log(x), t, nu])
    (f_v, f_t, _), (f_vv, *mixed) = call(derivatives, *point)
    terms = np.stack([2 * f_vv, 2 * f_v**2, (4 - 2 * nu - 1 / x) * f_v, 2 - 2 * nu, -f_t])
    assert np.max(abs(terms.sum(0)) / abs(terms).sum(0)) < 1e-8
    for k, second in enumerate(mixed, 1):
        h = 1e-5 * step[:, k]
        difference = (call(derivatives, *(point + h))[0][0] - call(derivatives, *(point - h))[0][0]) / (2 * h[k])
        assert_close(second * s * step[k, k], difference * s * step[k, k], rtol=1e-5, atol=1e-5)


def test_normal_limit():
    t, z = 1e-12, np.linspace(-3, 3, 7)
    sigma = t * np.sqrt(4 * t / 3)
    assert_close(call(eb.logpdf, t + sigma * z, t, 0), stats.norm.logpdf(z) - np.log(sigma), atol=2e-5)
    assert_close(call(eb.logpdf, 1e-100, 1e-100, 0), stats.norm.logpdf(0, scale=np.sqrt(4e-300 / 3)), rtol=1e-14)


def test_dufresne_limit():
    x = np.geomspace(1e-3, 100, 30)
    assert error(call(eb.logpdf, x, 60, -3), stats.invgamma.logpdf(x, 3, scale=0.5), 60) <= 1e-12


def test_extreme_x():
    t, nu = np.array([1e-6, 0.01, 1, 100]), np.array([1e3, -50, 0, 2])
    assert_close(call(eb.logpdf, 1e-300, t, nu), -5e299, rtol=1e-12)
    assert_close(call(eb.logpdf, 1e300, t[:3], nu[:3]), -(np.log(1e300) ** 2) / (8 * t[:3]), rtol=0.1)
    assert not np.isnan(call(gradient(eb.logpdf), np.array([[1e-300], [1e300]]), t, nu)).any()


def test_far_left_derivative_in_t_is_not_drowned():
    """Without drift, the density is exp(-1 / (2x)) / sqrt(x) times a function of t as x -> 0."""
    _, in_t, _ = call(gradient(eb.logpdf), [1e-30, 1e-100, 1e-300], 1.0, 0.0)
    assert_close(in_t, -0.5 - np.pi**2 / 8, rtol=1e-9)


def test_outside_the_support():
    x = np.array([-np.inf, -1, 0, np.inf])
    assert_equal(call(eb.logpdf, x, 0.3, 1), -np.inf)
    assert_equal(call(gradient(eb.logpdf), x, 0.3, 1), 0)
    value, slopes = jax.jit(jax.vmap(jax.value_and_grad(eb.pdf, (0, 1, 2)), (0, None, None)))(
        np.append(x, [1e-300, 1e300]), 0.3, 1.0
    )
    assert_equal([value, *slopes], 0)


def test_bad_arguments_give_nan():
    bad = [
        (np.nan, 1, 0),
        (1, np.nan, 0),
        (1, 1, np.nan),
        (1, 0, 0),
        (1, -1, 0),
        (1, 1.001e30, 0),
        (1, 1, 1.001e34),
        (0, -1, 0),
    ]
    assert np.isnan(call(eb.logpdf, *zip(*bad, strict=True))).all()
    assert np.isnan(call(gradient(eb.logpdf), 1, -1, 0)[1])
    got = call(eb.logpdf, 3.0, 0.07, 200 / 0.07, [0, -1, np.nan, np.inf, 3, 1])
    assert np.isnan(got[:4]).all()
    assert_close(got[4], call(eb.logpdf, 1, 0.07, 200 / 0.07) - np.log(3), rtol=1e-13)


def test_kinds_of_input():
    want = call(eb.logpdf, [1, 2], 1, 0)
    for x in ([1, 2], (1.0, 2.0), np.array([1, 2]), pd.Series([1.0, 2.0], index=[5, 3])):
        assert_close(eb.logpdf(x, 1), want, rtol=1e-13)
    assert eb.pdf(np.empty((0, 3)), [1, 2, 3]).shape == (0, 3)
    assert jax.eval_shape(eb.logpdf, np.ones((2, 1), np.float32), 1, np.arange(3)) == jax.ShapeDtypeStruct(
        (2, 3), np.float32
    )
    with pytest.raises(TypeError, match="complex"):
        eb.pdf(1j, 1.0)


def test_hartman_watson():
    rows = reference("hartman_watson")
    assert error(call(eb.log_hartman_watson, rows["r"], rows["t"]), rows["log_theta"], rows["t"]) <= 1e-12
    assert_equal(call(eb.log_hartman_watson, [0, np.inf, -1, 1], [1, 1, 1, 0]), [-np.inf, -np.inf, np.nan, np.nan])


def test_hartman_watson_transform_is_bessel():
    log_t = np.linspace(-7, np.log(99), 500)
    for r in (0.01, 1.0, 30.0):
        t = np.exp(log_t)
        integral = integrate.trapezoid(np.exp(call(eb.log_hartman_watson, r, t) - 2 * t) * t, log_t)
        assert_close(integral, special.iv(2, r), rtol=1e-12)


def test_hartman_watson_satisfies_its_heat_equation():
    """2 theta_t = theta_yy - r^2 theta. At r t = 1 two forms of the exponent meet."""
    t = np.array([[0.01], [0.5], [30]])
    r = np.array([1e-40, 0.3, 1 - 1e-9, 1, 1 + 1e-9, 4, 50]) / t
    in_log_r = gradient(lambda y, t: eb.log_hartman_watson(jnp.exp(y), t))
    (f_y, f_t), (f_yy, _) = call(
        jax.jit(lambda y, t: jax.jvp(in_log_r, (y, t), (jnp.ones_like(y), 0 * t))), np.log(r), t
    )
    assert np.max(abs(2 * f_t - f_yy - f_y**2 + r**2) / (f_y**2 + r**2 + 1)) < 1e-10


@pytest.mark.parametrize(("x", "t", "nu"), [(0.011, 0.01, 5.0), (3.0, 1.0, -2.0), (1e-3, 0.5, 0.0), (1e20, 2.0, 10.0)])
def test_joint_density_has_the_reference_marginal(x, t, nu):
    b = np.arange(-20, 30, 0.02)
    assert error(special.logsumexp(call(eb.joint_logpdf, x, b, t, nu), b=0.02), call(eb.logpdf, x, t, nu), t) <= 1e-12


def test_joint_density_at_the_edges():
    got = call(eb.joint_logpdf, [0, np.inf, 1, 1, 1e-300, 1], [0, 0, np.inf, np.nan, 0, 0], [1, 1, 1, 1, 1, -1], 0)
    assert_close(got, [-np.inf, -np.inf, -np.inf, np.nan, -2e300, np.nan], rtol=1e-12)
