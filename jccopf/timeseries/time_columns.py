"""Find the columns of a table that say when each row is, and read them.

A row's time stands in one column, or in a date beside a time of day, an hour or a numbered period (`day_parts`). Other
times may stand beside it: when a forecast was issued, and when a row was last updated. `time_choice` tells them apart.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from jccopf.errors import InputError, raise_faults
from jccopf.files.names import quoted, shown, squash
from jccopf.files.table import Table
from jccopf.timeseries.clock import LocalClock, may_come_twice, zone_in, zone_in_title, zone_offset
from jccopf.timeseries.dates import DAY, HOUR
from jccopf.timeseries.day_parts import read_days, within_day
from jccopf.timeseries.format import FileFormat
from jccopf.timeseries.periods import Periods, RowTimes, periods_of, repeated_share
from jccopf.timeseries.stamps import Stamps
from jccopf.timeseries.time_choice import holds_time_of_day, main_column, period_candidates, preferring
from jccopf.timeseries.time_headers import (
    HOUR_NAMES,
    ISSUE_NAMES,
    PART_NAMES,
    REPEAT_NAMES,
    WHOLE_TIME_NAMES,
    ZONE_NAMES,
    speaks_of_issue,
)
from jccopf.timeseries.time_reader import TimeReader

# A larger share of repeated periods needs an explanation. A smaller one may be the hour that the clocks repeat.
_FEW_REPEATS = 0.05
# Where all times are midnights, a larger share of repeats means that a column of hours or periods was not recognised.
_MOST_REPEATED_DATES = 0.6


class TimeColumns:
    """The times of a table's rows.

    names: all the columns that tell of time, whether they are read or not.
    used: the columns that give the periods.
    issue_column: the column of issue times, if any. The argument of that name overrules the table's usual one.
    """

    def __init__(self, table: Table, format: FileFormat, issue_column: str | None = None) -> None:
        self._reader = reader = TimeReader(table, format)
        self.issue_column = issue_column or reader.stated_column("issued_column") or table.find(*ISSUE_NAMES)
        if self.issue_column == reader.stated_column("time_column"):
            self.issue_column = None

        times = _read_times(reader, self.issue_column)
        self.used = list(reader.used)
        times = replace(times, edge=_edge(reader, times), zone=_zone(reader))
        times = _with_repeat_flags(reader, _with_zone_column(reader, times))
        if self.issue_column:
            times = replace(times, issued=reader.read(self.issue_column), issued_zone=zone_in(self.issue_column))
        self.times = times
        self.faults = reader.faults
        self.names = self._time_names()

    def periods(self, positions: np.ndarray) -> Periods:
        """The periods of the rows at these positions, one for each period and issue."""
        table = self._reader.table
        times = self.times.take(positions)
        if not (self.times.stamps.wall % DAY).any() and repeated_share(times.keys) > _MOST_REPEATED_DATES:
            others = quoted(name for name in table.names if name not in self.used)
            cause = f"each date has many rows. Name the hour or period among {others} with --time-column."
            raise InputError(table.fault(None, self.used[0], cause))
        periods = periods_of(times)
        if times.into_day is not None and times.edge == "end":
            is_wrong = np.zeros(len(table), bool)
            is_wrong[positions] = (times.into_day >= DAY) & np.isnan(periods.start)
            cause = "there is an hour 25, on a day when the clocks are not known to go back. Give --zone."
            raise_faults(table.faults(is_wrong, self.used[-1], cause), table.file)
        return periods

    def unread_issue_column(self, positions: np.ndarray) -> str | None:
        """A column of issue times that is not read yet, and without which periods repeat among these rows.

        A column that tells the repeats apart, but whose name does not say that it holds issue times, is refused.
        """
        unread = [name for name in self._reader.dated if name not in self.used]
        if self.issue_column or not unread:
            return None
        keys = self.times.take(positions).keys
        repeats = repeated_share(keys)
        if repeats <= _FEW_REPEATS or not (self.times.stamps.wall % DAY).any():
            return None
        wall = self.times.stamps.wall[positions]
        if may_come_twice(wall[pd.Index(wall).duplicated()]).all():
            return None
        rows = self._reader.table.take(positions)
        distinguishing = [name for name in unread if repeated_share([*keys, rows.texts(name)]) < repeats / 2]
        issues = [name for name in distinguishing if speaks_of_issue(name)]
        if issues:
            return preferring(issues, self._reader.is_in_utc)[0]
        if distinguishing:
            cause = (
                f"periods have several rows, which differ in {quoted(distinguishing)}. If that is when a forecast "
                "was made or a value was published, name it with --issued-column."
            )
            raise InputError(self._reader.table.fault(None, None, cause))
        return None

    def _time_names(self) -> set[str]:
        table = self._reader.table
        parts = {squash(name) for name in (*WHOLE_TIME_NAMES, *PART_NAMES)}
        names = {*self.used, *self._reader.dated, *self._reader.times_of_day, self.issue_column or "", ""}
        names |= {name for name in table.names if squash(name) in parts}
        # Beside a whole time, HE and HR may well be places.
        ambiguous = [name for name in map(table.find, ("he", "hr")) if name and name not in self.used]
        places = {name for name, values in table.numbers(ambiguous)[0].items() if not np.isin(values, range(26)).all()}
        return names - places


def _read_times(reader: TimeReader, issue_column: str | None) -> RowTimes:
    """Each row's time, from the column that the user named or else from those that the table suggests."""
    table = reader.table
    dated = period_candidates(reader, issue_column)
    stated = reader.stated_column("time_column")
    if stated and (stated in reader.times_of_day or len(table.text(stated, 0)) <= 4):
        return within_day(reader, read_days(reader, dated), stated)
    sample = table.sample()
    timed = [name for name in dated if holds_time_of_day(reader, sample, name)]
    name = stated or main_column(reader, dated, timed, issue_column)
    if name is None:
        dated = [other for other in dated if other not in timed]
    stamps = read_days(reader, dated) if name is None else reader.read(name)
    # A date that holds its time of day takes nothing from an hour beside it.
    has_time_of_day = name in timed or len(np.unique(stamps.wall[~np.isnan(stamps.wall)] % DAY)) > 2
    if has_time_of_day or (name and not stated and not reader.times_of_day and not table.find(*HOUR_NAMES)):
        return _whole_stamps(reader, stamps, reader.used[-1], timed)
    return within_day(reader, stamps)


def _whole_stamps(reader: TimeReader, stamps: Stamps, name: str, timed: list[str]) -> RowTimes:
    """The times of a column that holds them whole. An hour beside it tells only whether they are ends."""
    times = reader.with_end_column(stamps, name, timed)
    hour_column = next((other for other in map(reader.table.find, HOUR_NAMES) if other and other != name), None)
    if hour_column and times.edge is None:
        hours = reader.table.numbers([hour_column])[0][hour_column]
        hours_agree = (hours % 24 == np.ceil(stamps.wall % DAY / HOUR) % 24).all()
        if hours_agree and 24 in hours and 0 not in hours:
            return replace(times, edge="end")
    return times


def _edge(reader: TimeReader, times: RowTimes) -> str:
    """Times that run from 01:00 to 24:00 are ends, even where no header says so."""
    edge = times.edge
    is_24 = times.stamps.midnight_ends
    if edge is None and is_24.any() and is_24[times.stamps.wall % DAY == 0].all():
        edge = "end"
    return "end" if reader.is_end(edge) else "start"


def _zone(reader: TimeReader) -> str | None:
    """The zone of the times that give no offset: from --zone, the cells, the headers or the title."""
    zones = [reader.region, *map(zone_in, reader.used), zone_in_title(reader.table.title)]
    return reader.format.choose("zone", next(filter(None, zones), None))


def _with_zone_column(reader: TimeReader, times: RowTimes) -> RowTimes:
    """Read a column that gives each row's zone, where nothing else does."""
    name = reader.table.find(*ZONE_NAMES)
    if not name or times.zone or not np.isnan(times.stamps.offset).all():
        return times
    codes, zones = pd.factorize(pd.Series(reader.table.texts(name)))
    offset = np.array([zone_offset(zone) for zone in zones])[codes]
    if len(zones) == 1 and np.isnan(offset[0]) and LocalClock.named(zones[0]):
        return replace(times, zone=zones[0])
    cause = "is no time zone that jccopf knows. Give --zone."
    reader.faults += reader.table.faults(np.isnan(offset), name, lambda at: f"{shown(zones[codes[at]])} {cause}")
    return replace(times, stamps=times.stamps._replace(offset=offset))


def _with_repeat_flags(reader: TimeReader, times: RowTimes) -> RowTimes:
    """Read a column that flags the hour which comes again. One that flags all of summer is passed over."""
    name = reader.table.find(*REPEAT_NAMES)
    if not name:
        return times
    is_flagged = pd.Series(reader.table.texts(name)).str.lower().isin(("y", "yes", "true", "1")).to_numpy()
    wall = times.stamps.wall
    if not np.isin(wall[is_flagged], wall[~is_flagged]).all():
        return times
    return replace(times, stamps=times.stamps._replace(repeat=is_flagged.astype(float)))
