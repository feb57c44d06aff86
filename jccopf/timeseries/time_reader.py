"""Read single columns of times from a table, and keep the faults of those that are used."""

from __future__ import annotations

import calendar
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from jccopf.errors import Fault
from jccopf.files.names import shown
from jccopf.files.table import Table
from jccopf.timeseries.clock import region_after, zone_in
from jccopf.timeseries.dates import DAY, StatedOrder
from jccopf.timeseries.format import FileFormat
from jccopf.timeseries.periods import RowTimes
from jccopf.timeseries.stamps import (
    FIRST_YEAR,
    LAST_YEAR,
    STARTS_WITH_DATE,
    STARTS_WITH_TIME_OF_DAY,
    Stamps,
    is_out_of_range,
    read_stamps,
    read_times_of_day,
    with_plain_times_of_day,
    zone_faults,
)
from jccopf.timeseries.time_headers import (
    HOUR_NAMES,
    edge_in,
)


class TimeReader:
    """Reads each column once. A column may be looked at with `peek` before it is chosen and counted with `read`.

    dated: the columns whose cells start with a date.
    times_of_day: the columns whose cells are a time with no date.
    used: the columns that have been read, in that order.
    faults: those of the columns that have been read.
    region: the region whose clock every cell of a used column names, if there is one.
    """

    def __init__(self, table: Table, format: FileFormat) -> None:
        self.table = table = with_plain_times_of_day(table, table.find(*HOUR_NAMES, "time"))
        self.format = format
        first_cells = {name: table.text(name, 0) for name in table.names}
        self.dated = [name for name, text in first_cells.items() if STARTS_WITH_DATE.match(text)]
        self.times_of_day = [
            name for name, text in first_cells.items() if STARTS_WITH_TIME_OF_DAY.match(text) and name not in self.dated
        ]
        self.used: list[str] = []
        self.faults: list[Fault] = []
        self.region: str | None = None
        self._peeked: dict[str, tuple[Stamps, list[Fault]]] = {}
        self._held_warnings: dict[str, list[warnings.WarningMessage]] = {}

    def stated_column(self, setting: str) -> str | None:
        """The column that the user named with this setting, if the table has it."""
        name = self.format.choose(setting)
        return self.table.find(name) if name else None

    def has_calendar_columns(self) -> bool:
        return all(map(self.table.find, ("year", "month", "day")))

    def is_end(self, edge_in_file: str | None) -> bool:
        """Whether the times end their periods, by --stamp or else by what the file says."""
        return (self.format.choose("stamp", edge_in_file) or "").lower() == "end"

    def is_in_utc(self, name: str) -> bool:
        """Whether the column can be put in UTC as it stands: its header says UTC, or its cells give offsets."""
        return zone_in(name) in ("UTC", "GMT") or not np.isnan(self.peek(name)[0].offset[0])

    def peek(self, name: str) -> tuple[Stamps, list[Fault]]:
        """Read a column to judge it. Its faults and warnings count only once `read` uses it."""
        if name not in self._peeked:
            with warnings.catch_warnings(action="always", record=True) as self._held_warnings[name]:
                self._peeked[name] = self._read_column(self._without_region(name)[0], name)
        return self._peeked[name]

    def read(self, name: str) -> Stamps:
        """Read a column of dates or times, and count it as used."""
        table, region = self._without_region(name)
        self.region = self.region or region
        stamps, faults = self.peek(name)
        for warning in self._held_warnings[name]:
            warnings.warn(warning.message, stacklevel=2)
        self.used.append(name)
        self.faults += faults
        if not (zone_in(name) or self.format.choose("zone")):
            self.faults += zone_faults(table, name, stamps)
        return stamps

    def whole_numbers(self, name: str, least: int, most: int) -> np.ndarray:
        """Read a column of years, months, days, hours, minutes or periods, and count it as used."""
        table = self.table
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

    def with_end_column(self, stamps: Stamps, name: str, others: Iterable[str]) -> RowTimes:
        """The times of a column, with the lengths that a column of ends among the others gives."""
        edge = edge_in(name)
        ends = [other for other in others if edge_in(other) == "end" and zone_in(other) == zone_in(name)]
        if edge == "end" or not ends:
            return RowTimes(stamps._replace(midnight_ends=stamps.midnight_ends * np.isnan(stamps.length)), edge)
        end = self.peek(ends[0])[0].utc
        edge = edge or ("end" if np.array_equal(end, stamps.utc) else "start")
        return RowTimes(stamps._replace(length=(end - stamps.utc) % DAY), edge)

    def _without_region(self, name: str) -> tuple[Table, str | None]:
        """The table without the name of a region's clock at the end of every cell of this column, and that name."""
        ending, region = region_after(self.table.text(name, 0)) or ("", None)
        if region and pc.all(pc.ends_with(cells := self.table.strings(name), ending)).as_py():
            return self.table.with_column(name, pc.utf8_slice_codeunits(cells, 0, -len(ending))), region
        return self.table, None

    def _read_column(self, table: Table, name: str) -> tuple[Stamps, list[Fault]]:
        if name in self.times_of_day:
            return read_times_of_day(table, name)
        order = self.format.choose("date_order")
        is_binding = bool(self.format.binding("date_order"))
        stamps, faults = read_stamps(table, name, StatedOrder(order.lower(), is_binding) if order else None)
        faults += table.faults(
            is_out_of_range(stamps.wall),
            name,
            lambda at: f"{shown(table.text(name, at))} lies outside the years {FIRST_YEAR} to {LAST_YEAR}.",
        )
        return stamps, faults
