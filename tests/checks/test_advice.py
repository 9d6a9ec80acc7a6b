"""Input that gives NaN, or a number that was hardly meant, is named in a warning at the caller's line."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jaxexpbm as eb
from jaxexpbm.asian import discrete
from tests.comparisons import assert_close

Sum = eb.LognormalSum
TIMES = np.array([0.3, 0.6, 1.0])


def warned(make, message):
    with pytest.warns(UserWarning, match=message) as caught:
        result = make()
    assert [warning.filename for warning in caught] == [__file__]
    return result


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Sum([1, -2, 1], TIMES).mean(), r"means\[1\] is -2.* not negative"),
        (lambda: Sum(TIMES, TIMES[[0, 2, 1]]).mean(), r"variances\[2\] is 0.6, less than one before"),
        (lambda: Sum.from_gbm(1.0, 0.0, 0.3, TIMES[::-1]).mean(), r"times\[1\] is 0.6, less than one before"),
        (lambda: Sum.from_gbm(1.0, 0.0, 0.3, TIMES - 0.5).mean(), r"times\[0\] is -0.2"),
        (lambda: Sum.from_gbm(1.0, 0.0, -0.3, TIMES).mean(), "sigma is -0.3"),
        (lambda: Sum.from_gbm(1.0, 0.0, 0.3, TIMES, [1, 1, -1]).mean(), r"weights\[2\]"),
        (lambda: Sum.from_payments([1, -1, 1], TIMES, 0.05, 0.1).mean(), r"payments\[1\]"),
        (lambda: Sum.from_payments(1.0, TIMES[::-1], 0.05, 0.1).mean(), r"times\[1\]"),
        (lambda: Sum.from_deposits(1.0, TIMES, 0.9, 0.05, 0.1).mean(), r"times\[2\] is 1.0, after the end"),
        (lambda: discrete.price(-100.0, 100.0, TIMES, 0.3), "spot is -100"),
        (lambda: discrete.price(100.0, 100.0, TIMES, -0.3), "vol is -0.3"),
        (lambda: discrete.on_curve([1.0, -1, 1], 1.0, TIMES, 0.3), r"forwards\[1\] is -1"),
        (lambda: discrete.price(1.0, 1.0, TIMES, 0.3, payment=1 - 1e-8), "payment is 0.99999999, just before"),
        (lambda: eb.pdf(1, -1), "t is -1.0, but must lie in"),
        (lambda: eb.mean(1.0, scale=-1.0), "scale is -1"),
        (lambda: eb.series.pdf(0.02, 0.02, n_terms=99), "cancel for a small t.*Name no truncation"),
        (lambda: eb.var(2e6), "t is 2000000.0, but must lie in"),
        (lambda: eb.pdf(1, 1.0, -2e34), "nu t is -2e.34, but its size must not exceed 1e"),
        (lambda: eb.laplace(1, 1.0, [1.0, 300.0])[1], r"\(nu t\)\[1\] is 300.0, but its size must not exceed 200"),
        (lambda: eb.moment(1, 101.0), r"t is 101.0, but must lie in \(0, 100\]"),
        (lambda: eb.bridge.logpdf(1, 2000.0, 1.0), "b is 2000.0"),
        (lambda: eb.joint_logpdf(1, 8000.0, 1.0), "b is 8000.0"),
        (lambda: eb.asian.price(1.0, 1.0, 26.0, 4.0), r"vol\^2 maturity is 416"),
        (lambda: eb.asian.price(100.0, 100.0, [1.0, -1.0], 0.3)[1], r"maturity\[1\] is -1"),
    ],
)
def test_a_nan_is_explained(make, message):
    assert np.isnan(warned(make, message))


@pytest.mark.parametrize(
    "make",
    [
        lambda: discrete.price(100.0, 100.0, TIMES / 1e4, 30.0),
        lambda: discrete.on_curve([1.0, 1, 1], 1.0, TIMES / 1e4, 30.0),
        lambda: eb.asian.price(100.0, 100.0, 1e-3, 30),
        lambda: eb.ExpFunctional.from_gbm(100.0, 0.05, 30.0, 0.1),
        lambda: Sum.from_gbm(100.0, 0.05, 30.0, TIMES),
        lambda: Sum.from_payments(1.0, TIMES, 0.05, 30.0),
        lambda: Sum.from_payments(1.0, TIMES, 30.0, 0.1),
        lambda: Sum.from_deposits(1.0, TIMES, 2.0, [0.05, 30.0, 0.05], 0.1),
        lambda: Sum.from_gbm(100.0, 30.0, 0.3, TIMES),
        lambda: eb.ExpFunctional.from_gbm(100.0, 30.0, 0.3, 1.0),
        lambda: eb.asian.price(100.0, 100.0, 0.05, 0.3, 30.0),
        lambda: discrete.price(100.0, 100.0, TIMES, 0.3, dividend=30.0),
    ],
)
def test_a_percentage_is_suspected(make):
    warned(make, "is 30.0, which looks like a percentage")


def test_a_column_of_fixings_is_many_options():
    for column in (TIMES[:, None], pd.DataFrame({"t": TIMES})):
        assert warned(lambda c=column: discrete.price(1.0, 1.0, c, 0.3), r"shape \(3, 1\).*ravel").shape == (3,)
    warned(lambda: Sum.from_gbm(1.0, 0.0, 0.3, TIMES[:, None]), "times has shape")


def test_valid_input_gives_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        Sum([1, 0, 1], [0.1, -np.inf, 0.2])
        Sum.from_gbm(1.0, 7.0, 0.3, TIMES / 100)
        eb.ExpFunctional.from_gbm(1.0, 7.0, 0.3, 0.01)
        Sum.from_gbm(1.0, -0.1, 0.3, [0.1, 0.2, 0], [1, 1, 0])
        Sum.from_deposits(1.0, [-1, 0, 0.1 + 0.2], 0.3, 0.05, 0.1)
        discrete.on_curve([-37.6, 20, 20], 1.0, TIMES - 0.5, [99, 0.3, 0.3])
        jax.eval_shape(discrete.price, -1.0, 1.0, TIMES[:, None], 30.0)
        assert_close(discrete.price(1.0, 1.0, TIMES, 0.3, payment=1 - 1e-16), discrete.price(1.0, 1.0, TIMES, 0.3))
