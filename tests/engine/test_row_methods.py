"""The way of points through methods that are simple to follow."""

import functools

import jax
import numpy as np
import pytest

from jaxexpbm._engine.forms import where
from jaxexpbm._engine.row_methods import Attempt, RowMethod
from jaxexpbm._engine.rows import by_rows
from tests.comparisons import assert_equal


def scaled(index, _, points, row):
    return (index + 1) * points * row.sum(-1, keepdims=True)


def attempt(index, group, points, row):
    return Attempt(scaled(index, group, points, row), where(points < index + 1, index, index + 1), group)


@pytest.mark.parametrize("count", [1, 3])
def test_a_point_that_the_last_method_sends_onward_is_nan(count):
    methods = [RowMethod(functools.partial(attempt, i), functools.partial(scaled, i), 1) for i in range(count)]
    points = np.array([0.5, 1.5, 2.5, 3.5])

    def values(points):
        return by_rows(methods, np.array(True), points, np.ones(2))[0]

    value, slope = jax.jit(lambda points: jax.jvp(values, [points], [np.ones(4)]))(points)
    factor = np.where(points < count, 2 * np.ceil(points), np.nan)
    assert_equal(value, factor * points, nans=points > count)
    assert_equal(slope, np.nan_to_num(factor))
