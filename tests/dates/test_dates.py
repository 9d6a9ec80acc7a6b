import io
import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jaxexpbm as eb
from jaxexpbm._dates import series as dates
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
    (pd.period_range("2019", periods=30, freq="Q").astype(str), 1 / 4),
    ([f"{year}-{(year + 1) % 100:02}" for year in range(1995, 2025)], 1.0),
    ([f"{year}/{(year + 1) % 100:02}" for year in range(1995, 2025)], 1.0),
    (pd.date_range("2019", periods=30, freq="W-FRI") - pd.to_timedelta(np.arange(30) % 9 // 8, "D"), 7 / 365),
    (pd.period_range("2019", periods=30, freq="W"), 7 / 365),
    (pd.date_range("2019", periods=30, freq="QE-JAN"), 1 / 4),
    (pd.period_range("2019", periods=30, freq="Q"), 1 / 4),
    (pd.date_range("1990", periods=30, freq="YE"), 1.0),
]


def read(series, horizon=None):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return dates.in_order(series, series.to_numpy(), horizon)[:2]


def refused(series, horizon=None, *, match):
    """Each error gives a line that settles it."""
    with pytest.raises(ValueError, match=match) as caught:
        read(series, horizon)
    assert "to_numpy()" in str(caught.value)


def through_csv(series):
    return pd.read_csv(io.StringIO(series.to_csv()), index_col=0).iloc[:, 0]


def walk(index):
    return pd.Series(100 * np.exp(0.01 * np.random.default_rng(1).standard_normal(len(index)).cumsum()), index)


@pytest.mark.parametrize(("index", "years"), CALENDARS)
def test_any_order_and_absent_periods(index, years):
    series = pd.Series(VALUES, index)
    kept = np.r_[:7, 15:30]
    for rows in (np.arange(30), np.arange(30)[::-1], np.random.default_rng(0).permutation(kept)):
        averages, horizon = read(series.iloc[rows])
        assert horizon == pytest.approx(years)
        is_absent = ~np.isin(np.arange(30), rows)
        assert_equal(averages, np.where(is_absent, np.nan, VALUES), nans=is_absent)
    assert read(series, 12.0)[1] == 12


def test_labels_backed_by_arrow():
    pytest.importorskip("pyarrow")
    for index in (MONTHS.astype("timestamp[s][pyarrow]"), MONTHS.astype(str).astype("string[pyarrow]")):
        test_any_order_and_absent_periods(index, 1 / 12)


@pytest.mark.parametrize("others", ["D", "W", "ME"])
def test_empty_rows_between_the_months_are_dropped(others):
    series = pd.Series(VALUES, MONTHS)
    wide = series.reindex(MONTHS.union(pd.date_range(MONTHS[0], MONTHS[-1], freq=others)))
    assert_equal(read(wide, 1 / 12)[0], VALUES)
    with pytest.raises(ValueError, match=r"empty rows .* dropna"):
        eb.averages_logpdf(wide, 0.0, 0.3, 1 / 12)


def test_the_horizon_tells_sparse_months_from_quarters():
    series = pd.Series(np.where(np.arange(28) % 3, np.nan, VALUES[:28]), MONTHS[:28])
    assert_equal(read(series, 1 / 12)[0], series, nans=series.isna())
    assert_equal(read(series, 1 / 4)[0], series.dropna())


def test_daily_data_have_no_gaps():
    series = pd.Series(VALUES.copy(), pd.bdate_range("2019", periods=31).delete(9))
    series.iloc[4] = np.nan
    assert_equal(read(series[::-1], 1 / 252)[0], series, nans=series.isna())
    assert_close(read(series)[1], 1 / 252, rtol=0.03)


@pytest.mark.parametrize("step", ["500ms", "18h", "20h", "23h", "28h", "10D", "14D", "28D"])
def test_even_steps_have_their_own_length(step):
    series = pd.Series(VALUES, pd.date_range("2019", periods=30, freq=step))
    averages, horizon = read(series[::-1])
    assert_equal(averages, VALUES)
    assert_close(horizon, pd.Timedelta(step) / pd.Timedelta("365D"), rtol=1e-12)
    refused(series.drop(series.index[7]), match="gaps")


def test_dates_of_no_calendar_need_a_horizon_for_each_row():
    series = pd.Series(VALUES, MONTHS[0] + pd.to_timedelta((np.arange(30) * 17 % 41 + 2).cumsum(), "D"))
    refused(series, 0.1, match="no calendar")
    assert_equal(read(series[::-1], np.full(30, 0.1))[0], VALUES)
    drifting = series.set_axis(pd.date_range("2019", periods=30, freq="20h") + pd.to_timedelta(np.arange(30) % 2, "h"))
    refused(drifting, match="no calendar")


def test_horizons_follow_their_rows():
    series = pd.Series(VALUES[:4], MONTHS[[9, 6, 3, 2]])
    averages, horizon = read(series, np.array([0.25, 0.25, 1 / 12, 1 / 12]))
    assert_equal([averages, horizon], [VALUES[3::-1], [1 / 12, 1 / 12, 0.25, 0.25]])
    refused(series, np.full(4, 30.0), match="add 4 missing periods to 4 rows")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (np.arange(30)[::-1], "sort_index"),
        (np.r_[:7, 9:30], "lacks a month after 2019-07-01.* Reindex"),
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


GAPPY = pd.Series(VALUES, MONTHS).iloc[np.r_[:7, 15:26]]
IS_IN_GAP = np.isin(np.arange(26), np.r_[7:15])


@pytest.mark.parametrize(
    "index",
    [
        (GAPPY.index - pd.Timestamp("1899-12-30")).days,
        GAPPY.index.year + (GAPPY.index.month - 1) / 12,
        pd.MultiIndex.from_arrays([GAPPY.index.year, GAPPY.index.month]),
        GAPPY.index.strftime("month %m of %Y"),
        list("abcdefghijklmnopqr"),
        [f"{k % 4 + 1}Q{10 + k // 4}" for k in range(18)][::-1],
        [f"FY{year}" for year in range(97, 79, -1)],
        MONTHS[:18][::-1].strftime("%y%m").astype(int),
        MONTHS[:18][::-1].strftime("%b%y"),
    ],
)
def test_labels_that_are_not_understood_are_refused(index):
    refused(GAPPY.set_axis(index), 1 / 12, match="neither dates")


@pytest.mark.parametrize("index", [range(18), range(1990, 2008), np.arange(18) / 12 + 2001, list(map(str, range(18)))])
def test_numbers_are_positions_only_if_they_rise_evenly(index):
    series = GAPPY.set_axis(index)
    assert_equal(read(series, 1.0)[0], GAPPY)
    for other in (series[::-1], series.drop(series.index[5])):
        refused(other, 1.0, match="neither dates")
        with pytest.raises(ValueError, match="neither dates"):
            eb.averages_logpdf(other, 0.0, 0.3, 1.0)


def test_a_footer():
    def with_footer(line):
        return pd.read_csv(io.StringIO(GAPPY.to_csv() + line), index_col=0).iloc[:, 0]

    assert_close(read(with_footer("Source: made up,"))[0], read(GAPPY)[0], nans=IS_IN_GAP)
    with pytest.raises(ValueError, match="'Total'"):
        read(with_footer("Total,2560.41"))


def test_horizons_by_row_hide_no_gap():
    weekdays = np.busday_count(GAPPY.index.to_numpy("M8[D]"), (GAPPY.index + pd.DateOffset(months=1)).to_numpy("M8[D]"))
    averages, horizon = read(GAPPY, weekdays / 252)
    assert_equal(averages, read(GAPPY)[0], nans=IS_IN_GAP)
    assert len(horizon) == 26
    with pytest.raises(ValueError, match="traced"):
        jax.jit(lambda horizon: dates.in_order(GAPPY, GAPPY.to_numpy(), horizon)[1])(weekdays / 252)


def test_fridays_among_empty_business_days():
    days = pd.bdate_range("2019-01-04", periods=30)
    series = pd.Series(np.where(days.day_of_week == 4, VALUES, np.nan), days)
    assert_equal(read(series, 1 / 252)[0], series, nans=series.isna())
    assert_equal(read(series, 1 / 52)[0], series.dropna())
    for horizon in (None, 3.0):
        refused(series, horizon, match=r"by the week or by the business day.*dropna")


def test_quarters_followed_by_months():
    series = pd.Series(VALUES, MONTHS).iloc[np.r_[0:15:3, 15:30]]
    refused(series, match="change their frequency")
    assert_equal(read(series, np.repeat([1 / 4, 1 / 12], [5, 15]))[0], series)


@pytest.mark.parametrize("spelling", ["%b-%y", "%d-%b-%y", "%m/%d/%y", "%d.%m.%y"])
@pytest.mark.parametrize("first", ["1960", "1880"])
def test_two_digit_years_keep_the_rows_in_order(spelling, first):
    series = walk(pd.date_range(first, "2024-12-31", freq="ME"))
    written = series.set_axis(series.index.strftime(spelling))
    shuffled = [written.sample(frac=1, random_state=0)] if first == "1960" else []
    for given in (written, written[::-1], *shuffled):
        got = dates.in_order(given, given.to_numpy(), None)
        assert_equal(got.averages, series)
        assert f"by the month, from {first}-01-" in got.dated.sentence(0, 0)


@pytest.mark.parametrize("spelling", ["%b %d", "%y/%m/%d"])
def test_januarys_days_may_be_years(spelling):
    january = walk(pd.date_range("2021-01-01", "2021-01-31").strftime(spelling))
    refused(january, match="by the (year|day) or by the (year|day).*pd.to_datetime")
    refused(walk(pd.date_range("2021", periods=40).strftime("%b %d")), match="no year")
    assert read(walk(pd.date_range("2021", periods=40).strftime("%y/%m/%d")))[1] == 1 / 365


def test_quarters_that_look_like_months():
    series = walk([100 * year + quarter for year in range(2010, 2020) for quarter in range(1, 5)])
    for horizon in (None, 0.25):
        refused(series, horizon, match="by the month or by the quarter")
    refused(series.set_axis([f"{n // 100}-0{n % 10}" for n in series.index]), match="add 72 missing periods")


def test_trading_hours_are_refused():
    times = pd.date_range("2024-03-04", "2024-03-07", freq="15min")
    bars = walk(times).between_time("09:30", "15:45")
    refused(bars, match="trading time")
    assert_close(read(walk(times))[1], 1 / 96 / 365)


def test_business_days_after_resampling():
    series = walk(pd.bdate_range("2023", periods=200).delete([9, 70]))
    daily = series.resample("D").mean()
    refused(daily, match="by the business day or by the day.*dropna")
    assert_equal(read(daily, 1 / 252)[0], series)
    refused(daily, 1 / 365, match="weekends are empty")
    assert_equal(read(daily, np.where(daily.isna(), 0.1, 1))[0], daily, nans=daily.isna())
    with pytest.raises(ValueError, match="dropna"):
        dates.check_consecutive(daily, daily.to_numpy(), 1.0)


def test_seven_days_a_week_with_some_absent():
    series = walk(pd.date_range("2023", periods=200))
    is_absent = np.isin(np.arange(200), np.r_[3:190:9, 50:70])
    averages, horizon = read(series[~is_absent])
    assert_equal(averages, series.mask(is_absent), nans=is_absent)
    assert horizon == 1 / 365
    assert_equal(read(series.mask(is_absent))[0], averages, nans=is_absent)


def test_other_business_weeks():
    days = pd.date_range("2023", periods=200)
    sunday_to_thursday = walk(days[~days.day_of_week.isin([4, 5])])
    assert_equal(read(sunday_to_thursday)[0], sunday_to_thursday)
    with_a_saturday = walk(days[(days.day_of_week < 5) | (days == "2023-02-04")])
    too_many_holidays = walk(days[(days.day_of_week < 5) & (days.day % 4 > 0)])
    for series in (with_a_saturday, too_many_holidays):
        refused(series, match="do not look like weekends")


@pytest.mark.parametrize("offset", [r"\1:00", r"\g<1>00", r"\1"])
def test_hours_through_the_autumn_clock_change(offset):
    series = walk(pd.date_range("2019-10-26 12:00", periods=30, freq="h", tz="Europe/London"))
    written = through_csv(series)
    written.index = written.index.str.replace(r"(\+\d\d):00", offset, regex=True)
    for given in (series, written, written[::-1]):
        averages, horizon = read(given)
        assert_close(averages, series, rtol=1e-15)
        assert_close(horizon, 1 / 24 / 365)
    refused(written.drop(written.index[5]), match="asfreq")


def test_a_data_array_is_read_as_a_series_is():
    xarray = pytest.importorskip("xarray")
    newest_first = xarray.DataArray(VALUES[::-1], {"time": MONTHS[::-1]}, "time")
    beside_the_index = xarray.DataArray(VALUES[::-1], {"time": ("row", MONTHS[::-1])}, "row")
    assert_equal([read(newest_first)[0], read(beside_the_index)[0]], [VALUES, VALUES])
    for given in (newest_first, beside_the_index, newest_first.expand_dims(market=2)):
        with pytest.raises(ValueError, match="not in calendar order"):
            eb.averages_logpdf(given, 0.0, 0.3, 1 / 12)


def test_the_result_says_what_was_read():
    result = eb.fit_averages(pd.Series([100, 104, 103, 110, 115, 121], MONTHS[[0, 1, 2, 4, 5, 6]]))
    reading = (
        "Read 6 averages by the month, from 2019-01-01 to 2019-07-01, with 1 missing period. "
        "The length of a period is 0.0833333 in years."
    )
    for same in (result, jax.jit(lambda result: result)(result), pickle.loads(pickle.dumps(result))):
        assert same.message == f"The search has converged. {reading}"
        assert str(same).endswith(f"\n{reading}")
    undated = eb.fit_averages([100, 104, np.nan, np.nan, 103, 110], 0.25)
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), result, undated)
    assert batch.message[0] == result.message
    assert "4 averages in the order of their rows, with 2 missing periods" in batch.message[1]
