"""Find the columns of a table that say when each row is, and read them.

A row's time stands in one column, or in a date beside a time of day, an hour or a numbered period. Other times may
stand beside it: when a forecast was issued, and when a row was last updated. The choice rests on the names of the
columns and on how evenly their times are spaced. What that leaves open is refused, with the flag that settles it.
"""

from __future__ import annotations

import calendar
import re
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from jccopf.errors import Fault, InputError, raise_faults, suggest
from jccopf.files.names import shown, squash
from jccopf.files.table import Table
from jccopf.timeseries.clock import LocalClock, may_come_twice, region_after, zone_in, zone_in_title, zone_offset
from jccopf.timeseries.dates import StatedOrder
from jccopf.timeseries.format import FileFormat
from jccopf.timeseries.periods import Periods, RowTimes, periods_of
from jccopf.timeseries.stamps import (
    DAY,
    FIRST_YEAR,
    HOUR,
    LAST_YEAR,
    Stamps,
    is_out_of_range,
    read_stamps,
    read_times_of_day,
    with_plain_times_of_day,
    zone_faults,
)

# The usual names of each kind of column, in order of preference.
_TIME = ("time", "timestamp", "datetime", "time_utc", "timestamp_utc", "datetime_utc", "valid_time", "start_time")
_RARER_TIME = ("snapshot", "interval_start", "interval_end", "mtu", "datum_von", "interval_datetime")
_ISSUED = ("issued", "issued_at", "issue_time", "issued_utc", "publish_time", "publish_time_utc")
_DATE = ("date", "settlement_date", "delivery_date", "opr_dt", "oper_day", "trading_date", "datum")
_HOUR_ENDING = ("hour_ending", "hr_end", "hour_end", "ending_hour", "delivery_hour", "opr_hr")
_HOUR = (*_HOUR_ENDING, "hour", "hour_beginning", "hours", "stunde", "heure", "he", "hr")
_PERIOD = ("period", "settlement_period", "trading_period", "interval", "delivery_interval", "opr_interval")
_REPEAT = ("dst_flag", "repeated_hour_flag", "repeat_hour_flag", "dst")
_ZONE = ("time_zone", "tz", "zeitzone", "zeitzone_von", "zeitzone_bis")
_PARTS = (*_DATE, *_HOUR, *_PERIOD, *_REPEAT, *_ZONE, "year", "month", "day", "minute")
TIME_NAMES = (*_TIME, *_RARER_TIME, *_ISSUED, *_PARTS)

# Words in a header.
_ENDS = re.compile(
    r"(interval|period|hour|hr|time|date|delivery|valid) ?(end|to\b)|end ?(time|date)|"
    r"\b(end|ending|ends|ende|endend|he|bis|fin|fine|einde?|to|until|till|tot|hasta)\b"
)
_AEMO_ENDS = ("settlementdate", "intervaldatetime")
_STARTS = re.compile(r"start|begin|\b(von|from|anfang|d[ée]but)\b")
_ISSUES = re.compile(r"issu|publi|evaluat|creat|vintage|\b(run|init|generated|as ?of|erstell)")
_PERIODS = re.compile(r"hour|period|interval|delivery|target|valid|mtu")
_UPDATES = re.compile(r"chang|updat|modif|revis|insert|ingest|download|retriev|export|fetch|aktualis")

# The first characters of a cell.
_DATE_SHAPES = (
    r"\d{4}([-./])\d\d?\1\d",
    r"\d\d?([-./])\d\d?\2\d\d",
    r"\d\d?\W+[a-z]{3,9}\W+\d\d",
    r"\d{8}T\d",
    r"[a-z]{3,9}\.? \d\d?\w*,? \d\d",
)
STARTS_WITH_DATE = re.compile(rf"(?:[a-z]+\.?,? )?(?:{'|'.join(_DATE_SHAPES)})", re.I)
_STARTS_WITH_TIME_OF_DAY = re.compile(r"\d\d?[:h]\d\d")

# For each number of periods in a day, the range of the highest one; a change of the clocks adds or takes an hour.
_HIGHEST_PERIOD = {24: (1, 25), 48: (46, 50), 96: (92, 100), 144: (138, 150), 288: (276, 300), 1440: (1380, 1500)}
_MOST_RIVALS = 10  # columns of times that are read in full to choose among them
_WIDEST_OFFSET = 14 * HOUR
# A larger share of repeated periods needs an explanation. A smaller one may be the hour that the clocks repeat.
_FEW_REPEATS = 0.05


class TimeColumns:
    """The times of a table's rows.

    names: all the columns that tell of time, whether they are read or not.
    used: the columns that give the periods.
    issue_column: the column of issue times, if any. The argument of that name overrules the table's usual one.
    """

    def __init__(self, table: Table, format: FileFormat, issue_column: str | None = None) -> None:
        self._table = table = with_plain_times_of_day(table, table.find(*_HOUR, "time"))
        self._format = format
        self._region: str | None = None  # that every cell names
        self._peeked: dict[str, tuple[Stamps, list[Fault]]] = {}
        self._held_warnings: dict[str, list[warnings.WarningMessage]] = {}
        self.faults: list[Fault] = []
        self.used: list[str] = []
        self.issue_column = issue_column or self._stated_column("issued_column") or table.find(*_ISSUED)
        if self.issue_column == self._stated_column("time_column"):
            self.issue_column = None

        first_cells = {name: table.text(name, 0) for name in table.names}
        self._all_dated = [name for name, text in first_cells.items() if STARTS_WITH_DATE.match(text)]
        self._dated = self._without_issues_and_updates(self._all_dated)
        self._clocks = [
            name
            for name, text in first_cells.items()
            if _STARTS_WITH_TIME_OF_DAY.match(text) and name not in self._all_dated
        ]
        times = self._read_times()
        times = replace(times, edge=self._edge(times), zone=self._zone())
        times = self._with_repeat_flags(self._with_zone_column(times))
        if self.issue_column:
            times = replace(times, issued=self._read(self.issue_column), issued_zone=zone_in(self.issue_column))
            self.used.pop()
        self.times = times
        self.names = self._time_names()

    def periods(self, positions: np.ndarray) -> Periods:
        """The periods of the rows at these positions, one for each period and issue."""
        times = self.times.take(positions)
        if not (self.times.stamps.wall % DAY).any() and repeated_share(times.keys) > 0.6:
            others = _listed([name for name in self._table.names if name not in self.used])
            cause = f"each date has many rows. Name the hour or period among {others} with --time-column."
            raise InputError(self._table.fault(None, self.used[0], cause))
        periods = periods_of(times)
        if times.into_day is not None and times.edge == "end":
            is_wrong = np.zeros(len(self._table), bool)
            is_wrong[positions] = (times.into_day >= DAY) & np.isnan(periods.start)
            cause = "there is an hour 25, on a day when the clocks are not known to go back. Give --zone."
            raise_faults(self._table.faults(is_wrong, self.used[-1], cause), self._table.file)
        return periods

    def unread_issue_column(self, positions: np.ndarray) -> str | None:
        """A column of issue times that is not read yet, and without which periods repeat among these rows.

        A column that tells the repeats apart, but whose name does not say that it holds issue times, is refused.
        """
        unread = [name for name in self._all_dated if name not in self.used]
        if self.issue_column or not unread:
            return None
        keys = self.times.take(positions).keys
        repeats = repeated_share(keys)
        if repeats <= _FEW_REPEATS or not (self.times.stamps.wall % DAY).any():
            return None
        wall = self.times.stamps.wall[positions]
        if may_come_twice(wall[pd.Index(wall).duplicated()]).all():
            return None
        rows = self._table.take(positions)
        telling = [name for name in unread if repeated_share([*keys, rows.texts(name)]) < repeats / 2]
        issues = [name for name in telling if _ISSUES.search(_words(name))]
        if issues:
            return _preferring(issues, self._is_in_utc)[0]
        if telling:
            cause = (
                f"periods have several rows, which differ in {_listed(telling)}. If that is when a forecast was made "
                "or a value was published, name it with --issued-column."
            )
            raise InputError(self._table.fault(None, None, cause))
        return None

    # Choosing the columns

    def _stated_column(self, setting: str) -> str | None:
        name = self._format.choose(setting)
        return self._table.find(name) if name else None

    def _without_issues_and_updates(self, dated: list[str]) -> list[str]:
        """The dated columns that may give the periods. An update stamp does so only where nothing else can."""
        issue_stem = self.issue_column and _without_zone(self.issue_column)
        dated = [name for name in dated if name != self.issue_column and _without_zone(name) != issue_stem]
        plain = [name for name in dated if not _ISSUES.search(_words(name)) and not _UPDATES.search(_words(name))]
        return plain if plain or self._has_calendar_columns() else dated

    def _has_calendar_columns(self) -> bool:
        return all(map(self._table.find, ("year", "month", "day")))

    def _read_times(self) -> RowTimes:
        table = self._table
        stated = self._stated_column("time_column")
        if stated and (stated in self._clocks or len(table.text(stated, 0)) <= 4):
            return self._within_day(self._days(), stated)
        sample = table.sample()
        timed = [name for name in self._dated if self._holds_time_of_day(sample, name)]
        name = stated or self._main_column(timed)
        if name is None:
            self._dated = [other for other in self._dated if other not in timed]
        stamps = self._days() if name is None else self._read(name)
        # A date that holds its time of day takes nothing from an hour beside it.
        has_time_of_day = name in timed or len(np.unique(stamps.wall[~np.isnan(stamps.wall)] % DAY)) > 2
        if has_time_of_day or (name and not stated and not self._clocks and not table.find(*_HOUR)):
            return self._whole_stamps(stamps, self.used[-1], timed)
        return self._within_day(stamps)

    def _holds_time_of_day(self, sample: Table, name: str) -> bool:
        """Beside a column of hours, midnight does not count, nor the one or two hours in UTC at which a day begins."""
        cells = pc.extract_regex(sample.strings(name), r"(?P<clock>\d\d?[:h]\d\d.*)").field("clock").unique()
        times_of_day = set(filter(None, cells.to_pylist()))
        return len(times_of_day) > (2 if self._has_part_of_day(beside=name) else 0)

    def _has_part_of_day(self, beside: str | None = None) -> bool:
        return bool(self._clocks) or self._table.find(*_HOUR, "time", *_PERIOD) not in (None, beside)

    def _main_column(self, timed: list[str]) -> str | None:
        """The column that holds each row's whole time. None means that a date and a part of the day give it."""
        table = self._table
        usual = table.find(*_TIME)
        if usual and (usual in self._clocks or len(table.text(usual, 0)) <= 2 or usual == self.issue_column):
            usual = None
        if {"start", "end"} <= set(map(_edge_in, timed)):
            usual = None
        if usual and usual in self._dated and usual not in timed:
            return usual
        rivals = [*timed, usual] if usual and usual not in timed else timed

        has_date = self._has_calendar_columns() or table.find(*_DATE) not in (None, *rivals)
        has_date_and_part = has_date and any(self._has_part_of_day(beside=name) for name in rivals)
        if len(rivals) > 1 or has_date_and_part:
            evenly_spaced = [name for name in rivals[:_MOST_RIVALS] if self._is_evenly_spaced(name)]
            if not evenly_spaced and has_date_and_part:
                return None
            rivals = _preferring(evenly_spaced, self._is_on_round_times) or rivals
        if usual and usual in rivals:
            # Operators also call the time of a row's last update its timestamp, or its datetime.
            has_named_rival = any(_PERIODS.search(_words(name)) for name in rivals if name != usual)
            if not ("stamp" in squash(usual) or (squash(usual).startswith("datetime") and has_named_rival)):
                return usual
            rivals = [name for name in rivals if "local" not in squash(name)]
        return self._one_of(rivals) if rivals else None

    def _peek(self, name: str) -> tuple[Stamps, list[Fault]]:
        """Read a column to judge it. Its faults and warnings count only once `_read` uses it."""
        if name not in self._peeked:
            with warnings.catch_warnings(action="always", record=True) as self._held_warnings[name]:
                self._peeked[name] = self._read_column(self._without_region(name)[0], name)
        return self._peeked[name]

    def _is_evenly_spaced(self, name: str) -> bool:
        """Whether nearly all gaps between its times are multiples or parts of one usual step."""
        stamps, faults = self._peek(name)
        gaps = np.diff(np.unique(stamps.wall[~np.isnan(stamps.wall)]))
        if faults or len(self._table) == 1:
            return True  # the faults are reported if it is chosen
        if not len(gaps):
            return False
        steps, counts = np.unique(gaps, return_counts=True)
        step = steps[counts.argmax()]
        is_usual_step = step >= 60 and (DAY % step == 0 or step % DAY == 0) and counts.max() >= 0.3 * len(gaps)
        return is_usual_step and ((gaps % step == 0) | (step % gaps == 0)).mean() >= 0.9

    def _is_on_round_times(self, name: str) -> bool:
        """Whether its times lie on the quarter hours, or on the multiples of a shorter step."""
        wall = self._peek(name)[0].wall
        step = np.diff(np.unique(wall)).min(initial=HOUR / 4)
        return not (wall % step).any()

    def _is_in_utc(self, name: str) -> bool:
        return zone_in(name) in ("UTC", "GMT") or not np.isnan(self._peek(name)[0].offset[0])

    def _one_of(self, names: list[str]) -> str:
        """Prefer a start to an end, and a time with a zone to one without. The columns that are left must agree."""
        starts, plain, ends = ([name for name in names if _edge_in(name) == edge] for edge in ("start", None, "end"))
        # A plain time beside an end in UTC may be that end on the local clock.
        zoned_ends = [] if any(map(zone_in, plain)) else [name for name in ends if zone_in(name)]
        names = starts or zoned_ends or plain or names
        if len(names) == 1:
            return names[0]
        if names[0] not in self._clocks:
            utc = {name: self._peek(name)[0].utc for name in names[:_MOST_RIVALS]}
            best = [name for name in utc if self._is_in_utc(name)] or _preferring(list(utc), zone_in)
            if self._peek(best[0])[1]:
                return best[0]  # its faults say more than a choice would
            differ_by_zones = all((abs(times - utc[best[0]]) <= _WIDEST_OFFSET).all() for times in utc.values())
            if differ_by_zones and all(np.array_equal(utc[name], utc[best[0]]) for name in best):
                return best[0]
        cause = (
            f"any of {_listed(names)} may be the time. Name it with --time-column, and a column of the times at which "
            "forecasts were made with --issued-column."
        )
        raise InputError(self._table.fault(None, None, cause))

    def _time_names(self) -> set[str]:
        table = self._table
        parts = {squash(name) for name in (*_TIME, *_PARTS)}
        names = {*self.used, *self._all_dated, *self._clocks, self.issue_column or "", ""}
        names |= {name for name in table.names if squash(name) in parts}
        # Beside a whole time, HE and HR may well be places.
        doubtful = [name for name in map(table.find, ("he", "hr")) if name and name not in self.used]
        places = {name for name, values in table.numbers(doubtful)[0].items() if not np.isin(values, range(26)).all()}
        return names - places

    # Reading them

    def _without_region(self, name: str) -> tuple[Table, str | None]:
        """The table without the name of a region's clock at the end of every cell of this column, and that name."""
        ending, region = region_after(self._table.text(name, 0)) or ("", None)
        if region and pc.all(pc.ends_with(cells := self._table.strings(name), ending)).as_py():
            return self._table.with_column(name, pc.utf8_slice_codeunits(cells, 0, -len(ending))), region
        return self._table, None

    def _read_column(self, table: Table, name: str) -> tuple[Stamps, list[Fault]]:
        if name in self._clocks:
            return read_times_of_day(table, name)
        order = self._format.choose("date_order")
        is_binding = bool(self._format.binding("date_order"))
        stamps, faults = read_stamps(table, name, StatedOrder(order.lower(), is_binding) if order else None)
        faults += table.faults(
            is_out_of_range(stamps.wall),
            name,
            lambda at: f"{shown(table.text(name, at))} lies outside the years {FIRST_YEAR} to {LAST_YEAR}.",
        )
        return stamps, faults

    def _read(self, name: str) -> Stamps:
        """Read a column of dates or times, and count it as used."""
        table, region = self._without_region(name)
        self._region = self._region or region
        stamps, faults = self._peek(name)
        for warning in self._held_warnings[name]:
            warnings.warn(warning.message, stacklevel=2)
        self.used.append(name)
        self.faults += faults
        if not (zone_in(name) or self._format.choose("zone")):
            self.faults += zone_faults(table, name, stamps)
        return stamps

    def _whole_numbers(self, name: str, least: int, most: int) -> np.ndarray:
        """Read a column of years, months, days, hours, minutes or periods, and count it as used."""
        table = self._table
        values = table.numbers([name])[0][name]
        if np.isnan(values).any():  # as in HE01, 02* and March
            months = {calendar.month_abbr[month].lower(): month for month in range(1, 13) if most == 12}
            texts = pd.Series(table.texts(name)).str.lower()
            digits = texts.str.extract(r"^(?:he? ?)?(\d+)(?: ?[*xabh]|\W?-\W?\d+)?$")[0]
            values = np.where(np.isnan(values), np.fmax(digits.astype(float), texts.str[:3].map(months)), values)
        if most == 25 and 2300 in values:  # hours as 100 to 2400
            values = values / 100
        is_wrong = ~((values >= least) & (values <= most) & (values == np.floor(values)))
        self.used.append(name)
        self.faults += table.faults(
            is_wrong, name, lambda at: f"{table.text(name, at)!r} is not a whole number from {least} to {most}."
        )
        return np.where(is_wrong, np.nan, values)

    def _is_end(self, edge_in_file: str | None) -> bool:
        return (self._format.choose("stamp", edge_in_file) or "").lower() == "end"

    def _whole_stamps(self, stamps: Stamps, name: str, timed: list[str]) -> RowTimes:
        """The times of a column that holds them whole. An hour beside it tells only whether they are ends."""
        times = self._with_end_column(stamps, name, timed)
        hour_column = next((other for other in map(self._table.find, _HOUR) if other and other != name), None)
        if hour_column and times.edge is None:
            hours = self._table.numbers([hour_column])[0][hour_column]
            hours_agree = (hours % 24 == np.ceil(stamps.wall % DAY / HOUR) % 24).all()
            if hours_agree and 24 in hours and 0 not in hours:
                return replace(times, edge="end")
        return times

    def _with_end_column(self, stamps: Stamps, name: str, others: Iterable[str]) -> RowTimes:
        """The times of a column, with the lengths that a column of ends among the others gives."""
        edge = _edge_in(name)
        ends = [other for other in others if _edge_in(other) == "end" and zone_in(other) == zone_in(name)]
        if edge == "end" or not ends:
            return RowTimes(stamps._replace(midnight_ends=stamps.midnight_ends * np.isnan(stamps.length)), edge)
        end = self._peek(ends[0])[0].utc
        edge = edge or ("end" if np.array_equal(end, stamps.utc) else "start")
        return RowTimes(stamps._replace(length=(end - stamps.utc) % DAY), edge)

    def _days(self) -> Stamps:
        """Each row's date, from its year, month and day or from a column of dates."""
        table = self._table
        year, month, day = map(table.find, ("year", "month", "day"))
        if year and month and day:
            parts = {
                "year": self._whole_numbers(year, FIRST_YEAR, LAST_YEAR),
                "month": self._whole_numbers(month, 1, 12),
                "day": self._whole_numbers(day, 1, 31),
            }
            days = pd.to_datetime(parts, errors="coerce")
            is_no_date = days.isna().to_numpy() & ~np.isnan(list(parts.values())).any(axis=0)
            self.faults += table.faults(is_no_date, day, "that month has no such day.")
            return Stamps.of((days - pd.Timestamp(0)).dt.total_seconds().to_numpy())
        name = table.find(*_DATE) or (self._one_of(self._dated) if self._dated else table.find(*_TIME, *_RARER_TIME))
        if name or "" in table.columns:
            return self._read(name or "")
        similar = next((name for name in table.names if suggest(name, ["time", "timestamp"])), None)
        hint = f"Is {similar!r} meant for it?" if similar else f"It has {_listed(table.names)}."
        cause = f"there is no time column. {hint} Name it with --time-column, or give year, month, day and period."
        raise InputError(table.fault(None, None, cause))

    def _within_day(self, days: Stamps, stated: str | None = None) -> RowTimes:
        """The days, with the time of day, the hour or the period that another column gives."""
        table = self._table
        clocks = [name for name in self._clocks if name not in self.used]
        if stated in clocks or (clocks and not stated):
            name = stated or table.find("time") or ""
            return self._at_times_of_day(days, name if name in clocks else self._one_of(clocks), clocks)

        hour = table.find(*_HOUR, "time")
        hour = None if hour in self.used else hour
        period = table.find(*_PERIOD)
        period = None if period in self.used else period
        if stated:
            hour = None if stated == period else stated
        elif not hour and not period and (counter := self._counter_of(days.wall)):
            if len(table.strings(counter).unique()) <= 25:
                hour = counter
            else:
                period = counter
        if hour:
            return self._in_numbered_hours(days, hour, period)
        return self._in_numbered_periods(days, period) if period else RowTimes(days)

    def _at_times_of_day(self, days: Stamps, name: str, clocks: list[str]) -> RowTimes:
        times = self._with_end_column(self._read(name), name, clocks)
        wall = days.wall + times.stamps.wall
        if self._is_end(times.edge):
            wall += DAY * _closes_its_date(days.wall, times.stamps.wall)
        offset = np.fmax(times.stamps.offset, days.offset)
        return replace(times, stamps=times.stamps._replace(wall=wall, offset=offset))

    def _counter_of(self, days: np.ndarray) -> str | None:
        """The one column that counts through each day, whatever its name."""
        names = [name for name in self._table.names[:12] if re.fullmatch(r"\d\d?", self._table.text(name, 0))]
        counters = []
        for name, values in self._table.numbers(names)[0].items():
            distinct = np.unique(values)
            is_run = len(distinct) >= 23 and distinct[0] in (0, 1) and (np.diff(distinct) == 1).all()
            if is_run and pd.Series(values).groupby(days).nunique().median() >= 0.92 * len(distinct):
                counters.append(name)
        return counters[0] if len(counters) == 1 else None

    def _in_numbered_hours(self, dates: Stamps, name: str, interval_column: str | None) -> RowTimes:
        """From a column of hours, and maybe one of minutes or of intervals within the hour."""
        table = self._table
        hours = self._whole_numbers(name, 0, 25)
        days = dates.wall
        minute_column = table.find("minute")
        if self._is_end(_edge_in(name)) and not minute_column and 24 not in hours:
            days = days - DAY * ((hours == 0) & ~_closes_its_date(days, hours))
            hours = np.where(hours == 0, 24, hours)
        seem_ends = table.find(*_HOUR_ENDING) == name or _edge_in(name) == "end" or (hours >= 24).any()
        edge = "end" if seem_ends and 0 not in hours else None
        # Some operators call the hour that comes again 25, and put it in its place.
        for row in np.flatnonzero((hours[:-1] == 25) & (hours[1:] == 3) & (days[:-1] == days[1:])):
            hours = np.where((days == days[row]) & (hours >= 3), np.where(hours == 25, 3, hours + 1), hours)

        into_day = HOUR * (hours - self._is_end(edge))
        step: float = HOUR
        if minute_column:
            step = np.nan
            into_day += 60 * self._whole_numbers(minute_column, 0, 59)
        elif interval_column:
            intervals = np.nanmax(table.numbers([interval_column])[0][interval_column], initial=0)
            if intervals in (2, 4, 6, 12):
                step = HOUR / intervals
                into_day += step * (self._whole_numbers(interval_column, 1, 12) - 1)
        return RowTimes(dates._replace(wall=days + into_day), edge, into_day=into_day, step=step)

    def _in_numbered_periods(self, days: Stamps, name: str) -> RowTimes:
        period = self._whole_numbers(name, 0, 1500)
        period += (period == 0).any()
        highest = int(np.nanmax(period, initial=1))
        per_day = next((count for count, (low, high) in _HIGHEST_PERIOD.items() if low <= highest <= high), None)
        if per_day is None:
            cause = (
                f"the periods run up to {highest}, so their length is not clear: a day has 24, 48, 96, 144, 288 or "
                "1440. Give whole days, or a time column."
            )
            self.faults.append(self._table.fault(None, name, cause))
        step = DAY / (per_day or highest)
        into_day = (period - 1) * step
        return RowTimes(days._replace(wall=days.wall + into_day), "start", into_day=into_day, step=step)

    # What holds for all the rows

    def _edge(self, times: RowTimes) -> str:
        """Times that run from 01:00 to 24:00 are ends, even where no header says so."""
        edge = times.edge
        is_24 = times.stamps.midnight_ends
        if edge is None and is_24.any() and is_24[times.stamps.wall % DAY == 0].all():
            edge = "end"
        return "end" if self._is_end(edge) else "start"

    def _zone(self) -> str | None:
        zones = [self._region, *map(zone_in, self.used), zone_in_title(self._table.title)]
        return self._format.choose("zone", next(filter(None, zones), None))

    def _with_zone_column(self, times: RowTimes) -> RowTimes:
        name = self._table.find(*_ZONE)
        if not name or times.zone or not np.isnan(times.stamps.offset).all():
            return times
        codes, zones = pd.factorize(pd.Series(self._table.texts(name)))
        offset = np.array([zone_offset(zone) for zone in zones])[codes]
        if len(zones) == 1 and np.isnan(offset[0]) and LocalClock.named(zones[0]):
            return replace(times, zone=zones[0])
        cause = "is no time zone that jccopf knows. Give --zone."
        self.faults += self._table.faults(np.isnan(offset), name, lambda at: f"{shown(zones[codes[at]])} {cause}")
        return replace(times, stamps=times.stamps._replace(offset=offset))

    def _with_repeat_flags(self, times: RowTimes) -> RowTimes:
        """Read a column that flags the hour which comes again. One that flags all of summer is passed over."""
        name = self._table.find(*_REPEAT)
        if not name:
            return times
        is_flagged = pd.Series(self._table.texts(name)).str.lower().isin(("y", "yes", "true", "1")).to_numpy()
        wall = times.stamps.wall
        if not np.isin(wall[is_flagged], wall[~is_flagged]).all():
            return times
        return replace(times, stamps=times.stamps._replace(repeat=is_flagged.astype(float)))


def repeated_share(columns: list) -> float:
    """The share of the rows that are the same as an earlier one in all these columns."""
    return pd.DataFrame(dict(enumerate(columns))).duplicated().mean()


def _words(header: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", header).lower()


def _without_zone(header: str) -> str:
    """What `made_utc`, `made_ept` and `Made (local)` have in common."""
    return " ".join(word for word in _words(header).split() if word != "local" and not zone_in(word.upper()))


def _edge_in(header: str) -> str | None:
    """Whether a column's name says that its times "start" their periods or "end" them."""
    words = _words(header)
    if _STARTS.search(words):
        return "start"
    return "end" if _ENDS.search(words) or squash(header) in _AEMO_ENDS else None


def _preferring(names: list[str], is_better: Callable[[str], object]) -> list[str]:
    """The better names, if there are any, and else all."""
    return [name for name in names if is_better(name)] or names


def _closes_its_date(days: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Mark the midnights of a file in which 23:00 is followed by 00:00 of the same date."""
    runs_forward = (np.diff(times) > 0).sum() >= (np.diff(times) < 0).sum()
    order = slice(None, None, 1 if runs_forward else -1)
    reaches_midnight = (times[order][1:] == 0) & (times[order][:-1] > 0)
    keeps_date = np.diff(days[order])[reaches_midnight] == 0
    return (times == 0) & (keeps_date.sum() > len(keeps_date) / 2)


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names[:10]))
