"""The one way to compare numbers in a test. NaN is the library's signal of failure, so it never passes unnamed."""

import numpy as np


def _written_nans(want):
    """Where the test itself wrote `np.nan`, alone or in a list. No computed NaN is that object."""
    if isinstance(want, (list, tuple)):
        return np.array([_written_nans(entry) for entry in want], bool).reshape(np.shape(want))
    return np.full(np.shape(want), want is np.nan)


def assert_close(got, want, rtol=1e-7, atol=0, *, nans=False):
    """Within `atol + rtol * abs(want)`. Both must be NaN exactly where `nans` is True, or `want` spells `np.nan`."""
    __tracebackhide__ = True
    is_named = _written_nans(want) | np.asarray(nans)
    np.testing.assert_allclose(got, want, rtol=rtol, atol=atol)  # noqa: TID251
    _assert_nans(got, want, is_named)


def assert_equal(got, want, *, nans=False):
    """Exactly, with NaNs named as for `assert_close`."""
    __tracebackhide__ = True
    is_named = _written_nans(want) | np.asarray(nans)
    np.testing.assert_array_equal(got, want)  # noqa: TID251
    _assert_nans(got, want, is_named)


def _assert_nans(got, want, is_named):
    """The two sides already have their NaNs in the same places."""
    __tracebackhide__ = True
    got, _ = np.broadcast_arrays(np.asarray(got), np.asarray(want))
    is_wrong = (got != got) != is_named
    if is_wrong.any():
        raise AssertionError(f"The NaNs are not the named ones. They differ at {np.argwhere(is_wrong)[:10].tolist()}.")
