"""When each row of a history is: from one column, or from a date and a time, an hour or a period."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import numpy as np

from jccopf.errors import Fault, InputError, suggest
from jccopf.files.dates import month_number
from jccopf.files.table import Table
from jccopf.files.times import DAY, calendar_seconds, clock_seconds, read_seconds, unread_times

_TIME = ("time", "timestamp", "datetime", "time_utc", "timestamp_utc", "datetime_utc", "valid_time", "start_time")
_ISSUED = ("issued", "issued_at", "issue_time", "issued_utc")
_PERIOD = ("period", "settlement_period", "interval")
_DATE = ("date", "settlement_date")
TIME_NAMES = (*_TIME, *_ISSUED, *_PERIOD, *_DATE, "year", "month", "day", "hour", "hour_ending", "minute")
_DATED = re.compile(r"\d[-./]\w+[-./]\d+[T\s,]+\d\d?:\d\d")
# For each number of periods in a day, the range of the highest one; a change of the clocks adds or takes an hour.
_HIGHEST_PERIOD = {24: (1, 25), 48: (46, 50), 96: (92, 100), 144: (138, 150), 288: (276, 300), 1440: (1380, 1500)}


@dataclass
class Timing:
    """Seconds since 1970, and the columns that gave them."""

    table: Table
    columns: list[str] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)

    def _seconds(self, name: str) -> np.ndarray:
        seconds, faults = read_seconds(self.table, name)
        self.columns.append(name)
        self.faults += faults
        return seconds

    def _whole(self, name: str, least: int, most: int) -> np.ndarray:
        table = self.table
        values = table.numbers([name])[0][name]
        if most == 12 and np.isnan(values).all():
            values = np.array([month_number(text.lower()) for text in table.texts(name)], dtype=float)
        wrong = ~((values >= least) & (values <= most) & (values == np.floor(values)))
        self.columns.append(name)
        self.faults += table.faults(
            wrong, name, lambda at: f"{table.text(name, at)!r} is not a whole number from {least} to {most}."
        )
        return np.where(wrong, np.nan, values)

    def _midnights(self) -> np.ndarray | None:
        year, month, day = (self.table.find(name) for name in ("year", "month", "day"))
        if year and month and day:
            parts = self._whole(year, 1900, 2200), self._whole(month, 1, 12), self._whole(day, 1, 31)
            seconds = calendar_seconds(*parts)
            wrong = np.isnan(seconds) & ~np.isnan(parts).any(0)
            self.faults += self.table.faults(wrong, day, lambda _: "that month has no such day.")
            return seconds
        date = self.table.find(*_DATE)
        return self._seconds(date) if date else None

    def _period_start(self, name: str) -> np.ndarray:
        period = self._whole(name, 0, 1500)
        period += (period == 0).any()
        highest = int(np.nanmax(period, initial=1))
        a_day = next((count for count, (low, high) in _HIGHEST_PERIOD.items() if low <= highest <= high), None)
        if a_day is None:
            cause = (
                f"the periods run up to {highest}, so their length is not clear: a day has 24, 48, 96, 144, 288 or "
                "1440. Give whole days, or a time column."
            )
            self.faults.append(self.table.fault(None, name, cause))
        return (period - 1) * DAY / (a_day or highest)

    def _clock(self, name: str) -> np.ndarray:
        seconds, faults = clock_seconds(self.table, name, self.table.strings(name))
        self.columns.append(name)
        self.faults += faults + unread_times(self.table, name, seconds, "13:00")
        return seconds

    def _time_of_day(self) -> np.ndarray | float:
        table = self.table
        if (name := table.find("time", "hour")) and self._is_clock(name):
            return self._clock(name)
        if name := table.find("hour_ending"):
            return (self._clock(name) if self._is_clock(name) else 3600 * self._whole(name, 1, 25)) - 3600
        if name := table.find("hour", "time"):
            hour, minute = self._whole(name, 0, 25), table.find("minute")
            hour -= (hour == 24).any() and not (hour == 0).any()  # hours counted 1 to 24
            return 3600 * hour + (60 * self._whole(minute, 0, 59) if minute else 0)
        period = table.find(*_PERIOD)
        return self._period_start(period) if period else 0.0

    def _is_clock(self, name: str) -> bool:
        return 0 < self.table.text(name, 0).find(":") <= 2

    def _is_dated(self, name: str) -> bool:
        """Whether a column, whatever it is called, starts with a date and a time of day."""
        return bool(_DATED.search(self.table.text(name, 0)))

    def time(self) -> np.ndarray:
        table = self.table
        name = table.find(*_TIME)
        if name and not self._is_clock(name) and len(table.text(name, 0)) > 2:
            self.columns += [part for part in map(table.find, TIME_NAMES) if part and part != table.find(*_ISSUED)]
            return self._seconds(name)
        if (midnights := self._midnights()) is not None:
            return midnights + self._time_of_day()
        if name or "" in table.columns:
            return self._seconds(name or "")
        dated = [given for given in table.names[:20] if given != table.find(*_ISSUED) and self._is_dated(given)]
        if len(dated) == 1 and not any(self._is_clock(given) for given in table.names[:20]):
            return self._seconds(dated[0])
        near = next((given for given in table.names if suggest(given, ["time", "timestamp"])), None)
        hint = f" Is {near!r} meant for it?" if near else " It may also be given as year, month, day and period."
        raise InputError(table.fault(None, None, f"there is no time column.{hint}"))

    def issued(self) -> np.ndarray | None:
        name = self.table.find(*_ISSUED)
        return self._seconds(name) if name else None
