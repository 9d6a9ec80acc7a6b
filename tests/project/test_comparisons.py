import numpy as np
import pytest

from tests.comparisons import assert_close, assert_equal

COMPUTED = np.array([1.0, np.nan])


@pytest.mark.parametrize("compare", [assert_close, assert_equal])
def test_a_nan_passes_only_where_it_is_named(compare):
    compare(COMPUTED, [1.0, np.nan])
    compare(COMPUTED, COMPUTED, nans=[False, True])
    for got, want in ((COMPUTED, COMPUTED), (COMPUTED, list(COMPUTED)), (COMPUTED[1], float(COMPUTED[1]))):
        with pytest.raises(AssertionError, match="not the named ones"):
            compare(got, want)
    with pytest.raises(AssertionError, match="not the named ones"):
        compare([1.0, 2.0], [1.0, 2.0], nans=[False, True])
    with pytest.raises(AssertionError):
        compare([1.0, 2.0], [1.0, np.nan])
