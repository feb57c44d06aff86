"""Where the windows of a series start, and what each may see of it. Times are whole seconds since 1970."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jccopf.case.case import Case
from jccopf.case.history import History
from jccopf.elements.availability import period_seconds
from jccopf.errors import InputError
from jccopf.files.text import file_error

_SECONDS_PER_DAY = 86_400


def seconds(times: np.ndarray) -> np.ndarray:
    """Convert datetimes to seconds since 1970."""
    return np.asarray(times, "datetime64[s]").view(np.int64)


def datetimes(times: Any) -> np.ndarray:
    """Convert seconds since 1970 to datetimes."""
    return np.asarray(times, np.int64).view("datetime64[s]")


def iso_time(time: int) -> str:
    """Write a time in ISO format, without its seconds if they are 0."""
    return str(np.datetime64(int(time), "s")).removesuffix(":00")


def parse_time(name: str, value: Any) -> int:
    """Read the time that the user gave for the option `name`. One with a zone is taken to UTC, as in a history."""
    if type(value) is datetime:  # as a case's start is; every window asks, and pandas is slow
        return int((value if value.tzinfo else value.replace(tzinfo=UTC)).timestamp())
    try:
        stamp = pd.NaT if isinstance(value, int | float) else pd.to_datetime(value, format="ISO8601", utc=True)
        return int(stamp.timestamp())
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"{name} is {value!r}; it must be a time such as 2020-07-15T06:00.") from None


def gate_periods(case: Case, gate_hours: float) -> int:
    """The periods before a window whose actuals come too late for its plan. One that is under way counts too."""
    return -(-round(3600 * gate_hours) // period_seconds(case))


def repeated_rows(case: Case, length: int, run_start: int, window_start: int) -> np.ndarray:
    """The rows that a window takes from a table of `length` periods, which repeats.

    A run enters the table at its own time if the table covers that, else at its time of day if the table holds whole
    days, and else at period 1.
    """
    step = period_seconds(case)
    entry = 0 if case.start is None else run_start - parse_time("start", case.start)
    if not 0 <= entry < length * step:
        holds_whole_days = length * step % _SECONDS_PER_DAY == 0
        entry = entry % _SECONDS_PER_DAY if holds_whole_days else 0
    return ((entry + window_start - run_start) // step + np.arange(case.periods)) % length


class Outlook(NamedTuple):
    """What is expected of a window's periods. It holds no actual."""

    time: np.ndarray
    issued: np.ndarray | None
    forecast: np.ndarray  # periods x variables
    columns: dict[str, np.ndarray]  # profiles and commitment
    held_periods: int  # how many have no forecast of their own, which keep the one before
    later_columns: dict[str, np.ndarray]  # the same columns over as many periods after the window; NaN where unknown


class SeriesTimeline:
    """The forecasts and actuals of a series, as `read_series` gives it, looked up by time.

    starts: the times at which a window can start, because a whole forecast was issued by its gate.
    measured: the times that have all their actuals.
    """

    def __init__(self, case: Case, series: History, gate_hours: float = 0.0) -> None:
        self._period_seconds = period_seconds(case)
        self._gate = round(3600 * gate_hours)
        self._periods = case.periods
        self._source = series.source

        forecasts = series.select(np.isfinite(series.forecast).all(axis=1))
        self._time = seconds(forecasts.time)
        self._forecast = forecasts.forecast
        self._issued = None if forecasts.issued is None else seconds(forecasts.issued)
        others = pd.DataFrame() if forecasts.others is None else forecasts.others
        self._columns = {str(name): column.to_numpy(float) for name, column in others.items()}
        is_in_time = slice(None) if self._issued is None else self._issued <= self._time - self._gate
        self.starts = np.unique(self._time[is_in_time])

        has_actual = np.isfinite(series.actual)
        self.measured = seconds(series.time)[has_actual.all(axis=1)]
        # Of the rows of one time, the last with the most actuals counts.
        order = np.lexsort((has_actual.sum(axis=1), seconds(series.time)))
        self._actual_time = seconds(series.time)[order]
        self._actual = series.actual[order]

    def windows(self, first: int, step: int) -> Iterator[tuple[int, int]]:
        """Each window's start, and how many periods it carries out: `step`, or fewer before a gap.

        The last window still ends within the series.
        """
        place = int(np.searchsorted(self.starts, first))
        latest_start = self._time[-1] - (self._periods - 1) * self._period_seconds if len(self._time) else 0
        while place < len(self.starts) and self.starts[place] <= latest_start:
            ahead = self.starts[place : place + step]
            count = int(np.sum(ahead == ahead[0] + self._period_seconds * np.arange(len(ahead))))
            yield int(ahead[0]), count
            place += count

    def outlook(self, start: int) -> Outlook:
        """For each period of a window, the latest forecast that was issued by its gate."""
        time = start + self._period_seconds * np.arange(self._periods)
        rows = np.arange(*np.searchsorted(self._time, [start, time[-1] + 1]))
        if self._issued is not None:
            rows = rows[self._issued[rows] <= start - self._gate]
        if not len(rows) or self._time[rows[0]] != start:
            gate = f"its gate, {iso_time(start - self._gate)}" if self._gate else "then"
            raise file_error(self._source, f"it has no forecast for {iso_time(start)} that was issued by {gate}.")
        rows = rows[np.searchsorted(self._time[rows], time, side="right") - 1]

        columns = {}
        for name, column in self._columns.items():
            values = column[rows]
            if np.isnan(values[0]):
                raise file_error(self._source, f"it gives no {name} for {iso_time(start)}.")
            last_filled = np.maximum.accumulate(np.arange(len(rows)) * ~np.isnan(values))
            columns[name] = values[last_filled]
        issued = None if self._issued is None else self._issued[rows]
        held_periods = int(np.sum(self._time[rows] != time))
        return Outlook(time, issued, self._forecast[rows], columns, held_periods, self._later_columns(start))

    def _later_columns(self, start: int) -> dict[str, np.ndarray]:
        if not self._columns:
            return {}
        first = start + self._period_seconds * self._periods
        rows = np.arange(*np.searchsorted(self._time, [first, first + self._period_seconds * self._periods]))
        if self._issued is not None:
            rows = rows[self._issued[rows] <= start - self._gate]
        values = np.full((len(self._columns), self._periods), np.nan)
        values[:, (self._time[rows] - first) // self._period_seconds] = [
            column[rows] for column in self._columns.values()
        ]
        return dict(zip(self._columns, values, strict=True))

    def actuals(self, start: int, count: int) -> np.ndarray:
        """The actuals of `count` periods (periods x variables); NaN where one is not known."""
        time = start + self._period_seconds * np.arange(count)
        past_last_row = np.searchsorted(self._actual_time, time, side="right")
        has_row = past_last_row > np.searchsorted(self._actual_time, time)
        actual = np.full((count, self._actual.shape[1]), np.nan)
        actual[has_row] = self._actual[past_last_row[has_row] - 1]
        return actual
