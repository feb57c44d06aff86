"""Times that are spread over several columns: a date, and a time of day, an hour or a numbered period."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from jccopf.errors import InputError, suggest
from jccopf.files.names import quoted
from jccopf.timeseries.dates import DAY, HOUR
from jccopf.timeseries.periods import RowTimes
from jccopf.timeseries.stamps import FIRST_YEAR, LAST_YEAR, Stamps
from jccopf.timeseries.time_choice import one_of
from jccopf.timeseries.time_headers import (
    DATE_NAMES,
    HOUR_ENDING_NAMES,
    HOUR_NAMES,
    PERIOD_NAMES,
    RARER_TIME_NAMES,
    WHOLE_TIME_NAMES,
    edge_in,
)
from jccopf.timeseries.time_reader import TimeReader

# For each number of periods in a day, the range of the highest one; a change of the clocks adds or takes an hour.
_HIGHEST_PERIOD = {24: (1, 25), 48: (46, 50), 96: (92, 100), 144: (138, 150), 288: (276, 300), 1440: (1380, 1500)}
# A column counts through the day if a typical day has this share of its values. That allows for 23 hours of 25.
_COUNTER_SHARE = 0.92


def read_days(reader: TimeReader, dated: list[str]) -> Stamps:
    """Each row's date, from its year, month and day or from a column of dates, such as one of the `dated`."""
    table = reader.table
    year, month, day = map(table.find, ("year", "month", "day"))
    if year and month and day:
        parts = {
            "year": reader.whole_numbers(year, FIRST_YEAR, LAST_YEAR),
            "month": reader.whole_numbers(month, 1, 12),
            "day": reader.whole_numbers(day, 1, 31),
        }
        days = pd.to_datetime(parts, errors="coerce")
        is_no_date = days.isna().to_numpy() & ~np.isnan(list(parts.values())).any(axis=0)
        reader.faults += table.faults(is_no_date, day, "that month has no such day.")
        return Stamps.of((days - pd.Timestamp(0)).dt.total_seconds().to_numpy())
    name = table.find(*DATE_NAMES) or (
        one_of(reader, dated) if dated else table.find(*WHOLE_TIME_NAMES, *RARER_TIME_NAMES)
    )
    if name or "" in table.columns:
        return reader.read(name or "")
    similar = next((name for name in table.names if suggest(name, ["time", "timestamp"])), None)
    hint = f"Is {similar!r} meant for it?" if similar else f"It has {quoted(table.names)}."
    cause = f"there is no time column. {hint} Name it with --time-column, or give year, month, day and period."
    raise InputError(table.fault(None, None, cause))


def within_day(reader: TimeReader, days: Stamps, stated: str | None = None) -> RowTimes:
    """The days, with the time of day, the hour or the period that another column gives."""
    table = reader.table
    times_of_day = [name for name in reader.times_of_day if name not in reader.used]
    if stated in times_of_day or (times_of_day and not stated):
        name = stated or table.find("time") or ""
        if name not in times_of_day:
            name = one_of(reader, times_of_day)
        return _at_times_of_day(reader, days, name, times_of_day)

    hour = table.find(*HOUR_NAMES, "time")
    hour = None if hour in reader.used else hour
    period = table.find(*PERIOD_NAMES)
    period = None if period in reader.used else period
    if stated:
        hour = None if stated == period else stated
    elif not hour and not period and (counter := _counter_of(reader, days.wall)):
        if len(table.strings(counter).unique()) <= 25:
            hour = counter
        else:
            period = counter
    if hour:
        return _in_numbered_hours(reader, days, hour, period)
    return _in_numbered_periods(reader, days, period) if period else RowTimes(days)


def _at_times_of_day(reader: TimeReader, days: Stamps, name: str, times_of_day: list[str]) -> RowTimes:
    times = reader.with_end_column(reader.read(name), name, times_of_day)
    wall = days.wall + times.stamps.wall
    if reader.is_end(times.edge):
        wall += DAY * _closes_its_date(days.wall, times.stamps.wall)
    offset = np.fmax(times.stamps.offset, days.offset)
    return replace(times, stamps=times.stamps._replace(wall=wall, offset=offset))


def _counter_of(reader: TimeReader, days: np.ndarray) -> str | None:
    """The one column that counts through each day, whatever its name."""
    names = [name for name in reader.table.names[:12] if re.fullmatch(r"\d\d?", reader.table.text(name, 0))]
    counters = []
    for name, values in reader.table.numbers(names)[0].items():
        distinct = np.unique(values)
        is_run = len(distinct) >= 23 and distinct[0] in (0, 1) and (np.diff(distinct) == 1).all()
        if is_run and pd.Series(values).groupby(days).nunique().median() >= _COUNTER_SHARE * len(distinct):
            counters.append(name)
    return counters[0] if len(counters) == 1 else None


def _in_numbered_hours(reader: TimeReader, dates: Stamps, name: str, interval_column: str | None) -> RowTimes:
    """From a column of hours, and maybe one of minutes or of intervals within the hour."""
    table = reader.table
    hours = reader.whole_numbers(name, 0, 25)
    days = dates.wall
    minute_column = table.find("minute")
    if reader.is_end(edge_in(name)) and not minute_column and 24 not in hours:
        days = days - DAY * ((hours == 0) & ~_closes_its_date(days, hours))
        hours = np.where(hours == 0, 24, hours)
    seem_ends = table.find(*HOUR_ENDING_NAMES) == name or edge_in(name) == "end" or (hours >= 24).any()
    edge = "end" if seem_ends and 0 not in hours else None
    # Some operators call the hour that comes again 25, and put it in its place.
    for row in np.flatnonzero((hours[:-1] == 25) & (hours[1:] == 3) & (days[:-1] == days[1:])):
        hours = np.where((days == days[row]) & (hours >= 3), np.where(hours == 25, 3, hours + 1), hours)

    into_day = HOUR * (hours - reader.is_end(edge))
    step: float = HOUR
    if minute_column:
        step = np.nan
        into_day += 60 * reader.whole_numbers(minute_column, 0, 59)
    elif interval_column:
        intervals = np.nanmax(table.numbers([interval_column])[0][interval_column], initial=0)
        if intervals in (2, 4, 6, 12):
            step = HOUR / intervals
            into_day += step * (reader.whole_numbers(interval_column, 1, 12) - 1)
    return RowTimes(dates._replace(wall=days + into_day), edge, into_day=into_day, step=step)


def _in_numbered_periods(reader: TimeReader, days: Stamps, name: str) -> RowTimes:
    period = reader.whole_numbers(name, 0, 1500)
    period += (period == 0).any()
    highest = int(np.nanmax(period, initial=1))
    per_day = next((count for count, (low, high) in _HIGHEST_PERIOD.items() if low <= highest <= high), None)
    if per_day is None:
        cause = (
            f"the periods run up to {highest}, so their length is not clear: a day has 24, 48, 96, 144, 288 or "
            "1440. Give whole days, or a time column."
        )
        reader.faults.append(reader.table.fault(None, name, cause))
    step = DAY / (per_day or highest)
    into_day = (period - 1) * step
    return RowTimes(days._replace(wall=days.wall + into_day), "start", into_day=into_day, step=step)


def _closes_its_date(days: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Mark the midnights of a file in which 23:00 is followed by 00:00 of the same date."""
    runs_forward = (np.diff(times) > 0).sum() >= (np.diff(times) < 0).sum()
    order = slice(None, None, 1 if runs_forward else -1)
    reaches_midnight = (times[order][1:] == 0) & (times[order][:-1] > 0)
    keeps_date = np.diff(days[order])[reaches_midnight] == 0
    return (times == 0) & (keeps_date.sum() > len(keeps_date) / 2)
