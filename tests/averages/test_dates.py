import io
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jaxexpbm as eb
from jaxexpbm._averages import dates
from tests.comparisons import assert_close, assert_equal

VALUES = 100 * np.exp(0.05 * np.random.default_rng(0).standard_normal(30).cumsum())
MONTHS = pd.date_range("2019-01-01", periods=30, freq="MS")
CALENDARS = [
    (MONTHS, 1 / 12),
    (MONTHS + pd.Timedelta(days=14), 1 / 12),
    (MONTHS + pd.to_timedelta(np.arange(30) * 11 % 28, "D"), 1 / 12),
    (pd.date_range("2019", periods=30, freq="BME"), 1 / 12),
    (pd.date_range("2019", periods=30, freq="WOM-3FRI"), 1 / 12),
    (MONTHS.tz_localize("Europe/London"), 1 / 12),
    (MONTHS.tz_localize("Europe/London").tz_convert("UTC"), 1 / 12),
    (MONTHS.to_period("M"), 1 / 12),
    (MONTHS.strftime("%Y-%m-%d"), 1 / 12),
    (MONTHS.strftime("%Y-%m"), 1 / 12),
    (MONTHS.tz_localize("America/New_York").astype(str), 1 / 12),
    (pd.Index(MONTHS.date), 1 / 12),
    *(
        ((MONTHS + pd.Timedelta(days=14)).strftime(spelling), 1 / 12)
        for spelling in ("%d/%m/%Y", "%d.%m.%Y", "%m/%d/%Y", "%Y/%m/%d", "%d %b %Y", "%b %Y", "%b-%y", "%YM%m")
    ),
    (MONTHS.strftime("%d/%m/%Y"), 1 / 12),
    (MONTHS.strftime("%Y%m%d").astype(int), 1 / 12),
    (MONTHS.strftime("%Y%m").astype(int), 1 / 12),
    (MONTHS.to_period("M").astype(object), 1 / 12),
    (pd.CategoricalIndex(MONTHS.to_period("M")), 1 / 12),
    (pd.MultiIndex.from_arrays([MONTHS.year, MONTHS.month], names=["year", "month"]), 1 / 12),
    (pd.IntervalIndex.from_arrays(MONTHS, MONTHS.shift(1)), 1 / 12),
    (MONTHS.astype("timestamp[s][pyarrow]"), 1 / 12),
    (MONTHS.astype(str).astype("string[pyarrow]"), 1 / 12),
    (pd.period_range("2019", periods=30, freq="Q").astype(str), 1 / 4),
    (pd.date_range("2019-10-26 12:00", periods=30, freq="h", tz="Europe/London"), 1 / 24 / 365),
    (pd.date_range("2019", periods=30, freq="W-FRI") - pd.to_timedelta(np.arange(30) % 9 // 8, "D"), 7 / 365),
    (pd.period_range("2019", periods=30, freq="W"), 7 / 365),
    (pd.date_range("2019", periods=30, freq="QE-JAN"), 1 / 4),
    (pd.period_range("2019", periods=30, freq="Q"), 1 / 4),
    (pd.date_range("1990", periods=30, freq="YE"), 1.0),
]


def read(series, horizon=None):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return dates.in_order(series, series.to_numpy(), horizon)


@pytest.mark.parametrize(("index", "years"), CALENDARS)
def test_any_order_and_absent_periods(index, years):
    series = pd.Series(VALUES, index)
    kept = np.r_[:7, 19:30]
    for rows in (np.arange(30), np.arange(30)[::-1], np.random.default_rng(0).permutation(kept)):
        averages, horizon = read(series.iloc[rows])
        assert horizon == pytest.approx(years)
        is_absent = ~np.isin(np.arange(30), rows)
        assert_equal(averages, np.where(is_absent, np.nan, VALUES), nans=is_absent)
    assert read(series, 12.0)[1] == 12


@pytest.mark.parametrize("others", ["D", "W", "ME"])
def test_empty_rows_between_the_months_are_dropped(others):
    series = pd.Series(VALUES, MONTHS)
    wide = series.reindex(MONTHS.union(pd.date_range(MONTHS[0], MONTHS[-1], freq=others)))
    assert_equal(read(wide, 1 / 12)[0], VALUES)
    with pytest.raises(ValueError, match=r"empty rows .* dropna"):
        eb.averages_logpdf(wide, 0.0, 0.3, 1 / 12)


def test_the_horizon_tells_sparse_months_from_quarters():
    series = pd.Series(np.where(np.arange(28) % 3, np.nan, VALUES[:28]), MONTHS[:28])
    assert_equal(read(series, 1 / 12)[0], series)
    assert_equal(read(series, 1 / 4)[0], series.dropna())


def test_daily_data_have_no_gaps():
    series = pd.Series(VALUES, pd.bdate_range("2019", periods=31).delete(9))
    series.iloc[4] = np.nan
    assert_equal(read(series[::-1], 1 / 252)[0], series)
    assert_close(read(series)[1], 1 / 252, rtol=0.03)


@pytest.mark.parametrize("gaps", [np.full(30, 10), np.full(30, 14), np.full(30, 28), np.arange(30) * 17 % 41 + 2])
def test_dates_of_no_calendar_are_taken_by_position(gaps):
    series = pd.Series(VALUES, MONTHS[0] + pd.to_timedelta(gaps.cumsum(), "D"))
    with pytest.warns(UserWarning, match="fit no calendar"):
        assert_equal(dates.in_order(series, VALUES, 0.1)[0], VALUES)
    with pytest.raises(ValueError, match="Pass it as horizon"):
        eb.fit_averages(series)


def test_horizons_follow_their_rows():
    series = pd.Series(VALUES[:4], MONTHS[[9, 6, 3, 2]])
    averages, horizon = read(series, np.array([0.25, 0.25, 1 / 12, 1 / 12]))
    assert_equal([averages, horizon], [VALUES[3::-1], [1 / 12, 1 / 12, 0.25, 0.25]])
    assert_equal(read(series, np.full(4, 30.0))[1], np.full(8, 30.0))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (np.arange(30)[::-1], "sort_index"),
        (np.r_[:7, 19:30], "lacks a month after 2019-07-01.* Reindex"),
        (np.r_[:7, 6:30], "2019-07-01 .*twice"),
    ],
)
def test_terms_by_position_need_consecutive_dates(rows, message):
    series = pd.Series(VALUES, MONTHS).iloc[rows]
    for given in (series, series.to_frame(), pd.DataFrame({"a": series, "b": series}).T):
        with pytest.raises(ValueError, match=message):
            eb.averages_logpdf(given, 0.0, 0.3, 1 / 12)


def test_a_table_with_dates_down_its_rows_is_refused():
    with pytest.raises(ValueError, match=r"averages\.T"):
        eb.averages_logpdf(pd.DataFrame({"brent": VALUES, "wti": VALUES}, MONTHS), 0.0, 0.3, 1 / 12)


def test_a_fit_reads_the_dates():
    newest_first = pd.Series([121, 115, 110, 103, 104, 100], MONTHS[5::-1])
    assert_close(eb.fit_averages(newest_first).params["mu"], 0.483, atol=5e-4)
    assert_close(eb.fit_averages(newest_first.to_frame(), 1.0).params["mu"], 0.483 / 12, atol=5e-5)
    with pytest.raises(ValueError, match="has no dates"):
        eb.fit_averages(newest_first.to_numpy())
    with pytest.raises(ValueError, match=r"2019-01-01 .*twice"):
        eb.fit_averages(newest_first.iloc[[0, 1, 2, 5, 5]])


GAPPY = pd.Series(VALUES, MONTHS).iloc[np.r_[:7, 19:30]]


@pytest.mark.parametrize(
    "index",
    [
        (GAPPY.index - pd.Timestamp("1899-12-30")).days,
        GAPPY.index.year + (GAPPY.index.month - 1) / 12,
        pd.MultiIndex.from_arrays([GAPPY.index.year, GAPPY.index.month]),
        GAPPY.index.strftime("month %m of %Y"),
    ],
)
def test_labels_that_may_be_dates_get_a_warning(index):
    with pytest.warns(UserWarning, match="may be dates"):
        dates.in_order(GAPPY.set_axis(index), GAPPY.to_numpy(), 1 / 12)


@pytest.mark.parametrize(
    "index", [np.r_[:7, 19:30], np.r_[250:257, 269:280][::-1], list("abcdefghijklmnopqr"), range(1990, 2008)]
)
def test_other_labels_are_quiet(index):
    assert_equal(read(GAPPY.set_axis(index), 1.0)[0], GAPPY)


def test_a_footer():
    def with_footer(line):
        return pd.read_csv(io.StringIO(GAPPY.to_csv() + line), index_col=0).iloc[:, 0]

    assert_close(read(with_footer("Source: made up,"))[0], read(GAPPY)[0])
    with pytest.raises(ValueError, match="'Total'"):
        read(with_footer("Total,2560.41"))


def test_horizons_by_row_hide_no_gap():
    weekdays = np.busday_count(GAPPY.index.to_numpy("M8[D]"), (GAPPY.index + pd.DateOffset(months=1)).to_numpy("M8[D]"))
    averages, horizon = read(GAPPY, weekdays / 252)
    assert_equal(averages, read(GAPPY)[0])
    with pytest.warns(UserWarning, match="traced"):
        traced = jax.jit(lambda horizon: dates.in_order(GAPPY, GAPPY.to_numpy(), horizon))(weekdays / 252)
    assert_close(traced, (averages, horizon))


def test_fridays_among_empty_business_days():
    days = pd.bdate_range("2019-01-04", periods=30)
    series = pd.Series(np.where(days.weekday == 4, VALUES, np.nan), days)
    assert_equal(read(series, 1 / 252)[0], series)
    assert_equal(read(series, 1 / 52)[0], series.dropna())
    for horizon in (None, 3.0):
        with pytest.warns(UserWarning, match=r"by the week or by the day.*dropna.*to_numpy"):
            dates.in_order(series, series.to_numpy(), horizon)


def test_quarters_followed_by_months():
    series = pd.Series(VALUES, MONTHS).iloc[np.r_[0:15:3, 15:30]]
    with pytest.warns(UserWarning, match="change their frequency"):
        dates.in_order(series, series.to_numpy(), None)
    assert_equal(read(series, np.repeat([1 / 4, 1 / 12], [5, 15]))[0], series)
