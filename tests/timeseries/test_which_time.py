"""Dates in any order, times as programs hold them, and the other times that stand beside a row's own."""

from datetime import date, time, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jccopf import InputError, SeriesFormat, read_history
from jccopf.timeseries.reading import read_series

HOUR = pd.Timedelta(hours=1)
MINUTE = pd.Timedelta(minutes=1)
START = pd.date_range("2022-05-17", periods=48, freq="h")
VALUES = 100.0 + np.arange(48) ** 2 % 31

pytestmark = pytest.mark.filterwarnings("ignore::jccopf.errors.JccopfWarning")


def times_of(columns, **flags):
    table = pd.DataFrame(columns).assign(forecast=1.0, actual=2.0)
    return read_history(table, series_format=SeriesFormat(**flags)).time


def load_of(table, **flags):
    return read_series({"load": (pd.DataFrame(table), "load")}, SeriesFormat(**flags))["load"]


def seconds(times):
    return times.as_unit("s").asi8.tolist()


SPELLINGS = {
    "day-first": ["%d.%m.%Y", "%d/%m/%y", "%d.%m.%y", "%d-%b-%y"],
    "month-first": ["%m.%d.%Y", "%m/%d/%y", "%m-%d-%Y"],
    "year-first": ["%y-%m-%d", "%y/%m/%d", "%y.%m.%d", "%y-%b-%d"],
}


@settings(max_examples=40, deadline=None)
@given(st.dates(date(2001, 1, 1), date(2031, 1, 1)), st.integers(2, 40), st.sampled_from(list(SPELLINGS)), st.data())
def test_a_run_of_days_is_read_rightly_or_refused_and_the_flag_always_settles_it(first, days, order, data):
    truth = pd.date_range(first, periods=24 * days, freq="h")
    column = {"time": truth.strftime(data.draw(st.sampled_from(SPELLINGS[order])) + " %H:%M")}
    np.testing.assert_array_equal(times_of(column, date_order=order), truth.to_numpy())
    try:
        np.testing.assert_array_equal(times_of(column), truth.to_numpy())
    except InputError as error:
        assert "--date-order" in str(error)


@pytest.mark.parametrize("spelling", ["%y-%m-%d", "%y.%m.%d", "%d/%m/%y", "%m.%d.%Y"])
def test_days_that_follow_each_other_need_no_flag(spelling):
    np.testing.assert_array_equal(times_of({"time": START.strftime(f"{spelling} %H:%M")}), START.to_numpy())


def test_a_date_that_does_not_fit_the_order_is_refused():
    texts = START.strftime("%d/%m/%y %H:%M").tolist()
    with pytest.raises(InputError, match="'17/05/22 00:00' is no month-first date"):
        times_of({"time": texts}, date_order="month-first")
    texts[5] = "31/04/22 05:00"  # a date only if the year comes first
    with pytest.raises(InputError, match="row 6, column time: '31/04/22 05:00' is not a time"):
        times_of({"time": texts})


@pytest.mark.parametrize("as_index", [False, True])
@pytest.mark.parametrize("dtype", ["timestamp[us, tz=Asia/Tokyo][pyarrow]", "category", object])
def test_times_keep_their_zone_whatever_holds_them(dtype, as_index, tmp_path):
    table = pd.DataFrame({"time": START.tz_localize("Asia/Tokyo"), "forecast": 1.0, "actual": 2.0})
    table = table.astype({"time": dtype})
    table = table.set_index("time") if as_index else table
    table.to_parquet(tmp_path / "history.parquet")
    for source in (table, tmp_path / "history.parquet"):
        np.testing.assert_array_equal(read_history(source).time, (START - 9 * HOUR).to_numpy())


@pytest.mark.parametrize("number_format", ["h:mm", "[h]:mm", "hh:mm:ss", "General"])
def test_a_workbooks_hour_24_ends_its_day(tmp_path, number_format):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", "forecast", "actual"])
    for start in START:
        book.active.append([start.date(), (start.hour + 1) / 24, 1, 2])
        book.active.cell(book.active.max_row, 2).number_format = number_format
    book.save(tmp_path / "history.xlsx")
    for source in (tmp_path / "history.xlsx", pd.read_excel(tmp_path / "history.xlsx")):
        np.testing.assert_array_equal(read_history(source).time, START.to_numpy())


@pytest.mark.parametrize(
    "clock",
    [
        [timedelta(hours=hour + 1) for hour in START.hour],
        [time(hour) for hour in START.hour],
        pd.to_datetime(START.strftime("%H:%M"), format="%H:%M"),
    ],
)
def test_a_time_of_day_may_be_a_duration_or_bear_a_dummy_date(clock):
    np.testing.assert_array_equal(times_of({"Date": START.date, "Time": clock}), START.to_numpy())


@pytest.mark.parametrize("far", ["9999-12-31", "0001-01-01", "1899-12-30"])
@pytest.mark.parametrize("form", ["plain", "zoned", "text"])
def test_a_far_time_is_refused_by_its_row(far, form):
    times = START.to_numpy().astype("datetime64[s]")
    times[7] = np.datetime64(far)
    zoned = pd.DatetimeIndex(times).tz_localize("UTC")
    column = {"plain": times, "zoned": zoned, "text": np.datetime_as_string(times)}[form]
    with pytest.raises(InputError, match=f"row 8, column time: '{far}.* lies outside the years"):
        times_of({"time": column})


JITTER = np.random.default_rng(0).integers(-9, 9, 48) * MINUTE


@pytest.mark.parametrize(
    "columns",
    [
        {"Timestamp": START + JITTER, "Delivery": START},
        {"datetime": START + JITTER, "Delivery": START},
        {"Timestamp": START + 70 * MINUTE, "Interval End": START + HOUR},
        {"Timestamp": START[-1] + 5 * HOUR, "HourUTC": START},
        {"Timestamp": START + JITTER, "Date": START.date, "Hour Ending": START.hour + 1},
        {"Last Updated": START + HOUR, "Date": START.date, "Hour Ending": START.hour + 1},
        {"modified": START + HOUR, "year": 2022, "month": 5, "day": START.day, "hour": START.hour},
    ],
)
def test_an_update_stamp_is_not_taken_for_the_time(columns):
    np.testing.assert_array_equal(times_of(columns), START.to_numpy())


@pytest.mark.parametrize(("name", "hours_later"), [("TimestampUTC", 1), ("datetime", 24)])
def test_an_update_stamp_that_looks_like_a_time_is_not_guessed(name, hours_later):
    with pytest.raises(InputError, match="--time-column"):
        times_of({name: START + hours_later * HOUR, "HourUTC": START})


def two_issues(name, zone=None):
    issues = pd.DatetimeIndex(["2022-05-16 18:00", "2022-05-16 06:00"]).repeat(48)
    return {name: issues, f"target{zone or ''}": START.append(START), "load": np.r_[VALUES, VALUES - 50]}


@pytest.mark.parametrize(("name", "flags"), [("ModelRun", {}), ("created_at", {}), ("made", {"issued_column": "made"})])
def test_the_last_issue_is_read_whatever_its_column_is_called(name, flags):
    series = load_of(two_issues(name), **flags).latest()
    assert series.side("forecast")["load"].tolist() == VALUES.tolist()


def test_rows_that_differ_in_an_unknown_time_point_to_the_flag():
    for flags in ({}, {"time_column": "target"}):
        with pytest.raises(InputError, match="--issued-column"):
            load_of(two_issues("made"), **flags)


def test_two_issues_an_hour_apart_are_not_taken_for_another_clock():
    table = {"time": START.append(START), "made": (START - 3 * HOUR).append(START - 2 * HOUR), "load": 5}
    with pytest.raises(InputError, match="--issued-column"):
        load_of(table)


def test_a_load_that_is_published_as_its_period_starts_is_measured():
    assert load_of({"time": START, "Publish Time": START, "load": VALUES}).issued is None


def test_issue_times_keep_their_own_zone():
    series = load_of(two_issues("issued_utc", " (EST)"))
    assert (series.start[0], series.issued[0]) == tuple(
        seconds(pd.DatetimeIndex(["2022-05-17 05:00", "2022-05-16 18:00"]))
    )


def test_measurements_count_whenever_they_were_published_and_the_last_revision_holds():
    first = pd.DataFrame({"Publish Time": START + HOUR, "time": START, "load": VALUES - 1})
    revised = first[10:].assign(**{"Publish Time": START[-1] + 24 * HOUR, "load": VALUES[10:]})
    series = load_of(pd.concat([revised, first])).latest(known_at=seconds(START)[0])
    means = series.means(np.array(seconds(START)), 3600)
    assert next(iter(means.values())).tolist() == [*(VALUES[:10] - 1), *VALUES[10:]]


def test_each_issue_is_averaged_by_itself():
    quarters = pd.date_range(START[0], periods=8, freq="15min")
    issues = [
        pd.DataFrame({"time": quarters, "issued": START[0] - lead * HOUR, "forecast": lead + np.arange(8.0)})
        for lead in (2, 1)
    ]
    series = read_series({"f": (pd.concat(issues), "forecast")})["f"].averaged(3600)
    assert series.side("forecast")[""].tolist() == [3.5, 7.5, 2.5, 6.5]
    assert ((series.start - series.issued) / 3600).tolist() == [2, 3, 1, 2]


def test_a_written_history_keeps_its_local_clock(tmp_path):
    local = pd.date_range("2022-03-12", periods=72, freq="h", tz="America/Denver")
    read_history(pd.DataFrame({"time": local, "forecast": 1.0, "actual": 2.0})).write(tmp_path / "history.csv")
    history = read_history(tmp_path / "history.csv")
    assert history.time.astype(int).tolist() == seconds(local)
    assert history.clock.shown(history.time.astype(float)).tolist() == seconds(local.tz_localize(None))
