"""Read the series of one job from its files: onto one clock, in MW, and with each row's period."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from jccopf.errors import Fault, InputError, counted, raise_faults, suggest
from jccopf.files.names import quoted
from jccopf.files.numbers import DECIMAL_MARKS
from jccopf.files.reading import read_table
from jccopf.files.table import Table
from jccopf.files.text import StrPath, file_error
from jccopf.timeseries.clock import LocalClock
from jccopf.timeseries.columns import LONG_TABLE_NAMES, ValueColumns, read_columns
from jccopf.timeseries.dates import HOUR
from jccopf.timeseries.format import UNITS, FileFormat, SeriesFormat
from jccopf.timeseries.headers import SIDES
from jccopf.timeseries.labels import locate_label
from jccopf.timeseries.periods import lengths_of
from jccopf.timeseries.series import TimeSeries
from jccopf.timeseries.stamps import STARTS_WITH_DATE
from jccopf.timeseries.time_columns import TimeColumns
from jccopf.timeseries.time_headers import TIME_NAMES
from jccopf.timeseries.units import MEGAWATTS, unit_in, unit_of_table

TableSource: TypeAlias = StrPath | pd.DataFrame

_TIME_SETTINGS = ("time_column", "issued_column")
_VALUE_SETTINGS = ("forecast_column", "actual_column", "load_column")
_LOGGERS_GAP_CODES = (-999, -9999, -99999, -999999, -999.9, -999.99, -9999.9, -9999.99)
_MOST_FOOTER_ROWS = 10  # more would allow longer disclaimers, and could drop bad rows without a fault
# A series is of measurements if this share of its periods were first published after they began.
_MEASURED_SHARE = 0.9


def read_series(
    sources: Mapping[str, tuple[TableSource, str]],
    format: SeriesFormat | None = None,
    *,
    undated: Collection[str] = (),
    actuals_of: Collection[str] = (),
) -> dict[str, TimeSeries]:
    """The series of one job, each by its label, with its source and what is needed of it.

    `jccopf.timeseries.columns` lists the needs. The sources whose labels are `undated` may have no times. A column
    with a plain name among `actuals_of` holds actuals.
    """
    format = format or SeriesFormat()
    if not isinstance(format, SeriesFormat):
        raise InputError(f"series_format is a {type(format).__name__}; it must be a jccopf.SeriesFormat.")
    named = [column for setting in (*_TIME_SETTINGS, *_VALUE_SETTINGS) for column in format.values(setting)]
    expected = (*TIME_NAMES, *LONG_TABLE_NAMES, *named)
    tables = {label: _series_table(source, label, expected) for label, (source, _) in sources.items()}
    format.require_files([*tables, *(table.file for table in tables.values())])
    _require_named_columns(tables, {label: need for label, (_, need) in sources.items()}, format)

    series_by_label = {}
    faults: list[Fault] = []
    for label, table in tables.items():
        file_format = FileFormat(format, (table.file, label), is_only_file=len(tables) == 1)
        try:
            series_by_label[label] = _read_one(table, file_format, sources[label][1], actuals_of, label in undated)
        except InputError as error:
            faults += error.faults
    raise_faults(faults, " and ".join(dict.fromkeys(fault.file or "The input" for fault in faults)))
    return _on_one_clock(series_by_label)


def _series_table(source: TableSource, label: str, expected: Collection[str]) -> Table:
    if isinstance(source, pd.DataFrame):
        return Table.of_frame(source, label, is_series=True)
    return read_table(source, expected, is_series=True)


def _require_named_columns(tables: dict[str, Table], needs: dict[str, str], format: SeriesFormat) -> None:
    """Refuse a flag that names nothing in the files that it may be for."""
    loads = [table for label, table in tables.items() if needs[label] == "load"]
    for setting in (*_TIME_SETTINGS, *_VALUE_SETTINGS):
        candidates = loads if setting == "load_column" and loads else list(tables.values())
        for name in format.values(setting):
            if any(table.find(name) for table in candidates):
                continue
            if setting in _VALUE_SETTINGS and any(len(table) and locate_label(table, name) for table in candidates):
                continue
            headers = [header for table in candidates for header in table.names]
            hint = suggest(name, headers) or f" There are {quoted(headers, 20)}."
            files = " or ".join(table.file for table in candidates)
            nor_label = ", nor a label in one" if setting in _VALUE_SETTINGS else ""
            raise InputError(f"{setting} is {name!r}, which is no column of {files}{nor_label}.{hint}")


# One file


def _read_one(
    table: Table, format: FileFormat, need: str, actuals_of: Collection[str], may_be_undated: bool
) -> TimeSeries:
    if not len(table):
        raise file_error(table.file, "it has no rows.")
    table = _with_stated_decimal(_without_footer(table), format)
    table_unit, unit_columns = unit_of_table(table)

    def read_values(time_names: Collection[str], time_keys: list[np.ndarray], time_faults: list[Fault]) -> ValueColumns:
        headers = [name for name in table.names if name not in time_names and name not in unit_columns]
        columns = read_columns(table, headers, time_keys, format, need, actuals_of)
        raise_faults([*time_faults, *columns.faults], table.file)
        return columns

    stated_time = format.choose("time_column")
    counters = _row_counters(table) if may_be_undated and not (stated_time and table.find(stated_time)) else None
    if counters is not None:
        columns = read_values(counters, [], [])
        series = TimeSeries(table.file, columns.values, table.rows, None, np.full(len(table), np.nan))
        return _with_values_reviewed(series, columns, format, table_unit, need)

    times = TimeColumns(table, format)
    columns = read_values(times.names, times.times.keys, times.faults)
    if issue_column := times.unread_issue_column(columns.positions):
        times = TimeColumns(table, format, issue_column)
        columns = read_values(times.names, times.times.keys, times.faults)
    series = TimeSeries(table.file, columns.values, table.rows[columns.positions], *times.periods(columns.positions))
    time_names = ", ".join(repr(name) if name else "the index" for name in times.used)
    series = series.with_remark(f"each period's {times.times.edge} from {time_names}")
    series = _with_values_reviewed(series, columns, format, table_unit, need).without_skipped_hour()
    if times.issue_column:
        series = _with_issues_reviewed(series, times.issue_column, need)
    return _without_padding_rows(series) if need == "load" else series


def _without_footer(table: Table) -> Table:
    """Operators end a file with a disclaimer or a count of its rows: a line of text, with most of its cells empty."""

    def cells(position: int) -> list[str]:
        return [table.text(name, position) for name in table.names[:50]]

    first = cells(0)
    end = len(table)
    while end > max(1, len(table) - _MOST_FOOTER_ROWS) and len(table.columns) > 1:
        last = cells(end - 1)
        is_sparse = 2 * sum(map(bool, last)) <= sum(map(bool, first))
        is_prose = last[0] != first[0] and re.match(r"\W*[^\W\d]\D*($|\D{12})", last[0])
        if not (is_sparse and is_prose):
            break
        end -= 1
    return table if end == len(table) else table.take(np.arange(end))


def _with_stated_decimal(table: Table, format: FileFormat) -> Table:
    """Apply --decimal, unless it is for several files and this one proves a mark of its own."""
    stated = format.choose("decimal")
    if not stated or (not format.binding("decimal") and table.proved_decimal_marks()):
        return table
    return replace(table, decimal=DECIMAL_MARKS[stated.lower()], is_decimal_stated=True)


def _row_counters(table: Table) -> list[str] | None:
    """For a table with no times, the column that numbers its rows, if it has one. None for a table with times."""
    names = {name for name in map(table.find, TIME_NAMES) if name} | ({""} & {*table.names})
    if len(names) > 1 or any(STARTS_WITH_DATE.match(table.text(name, 0)) for name in table.names):
        return None
    for name in names:
        counts = table.numbers([name])[0][name]
        if name != table.find("period") and counts[0] not in (0, 1):
            return None
        is_wrong = counts != np.arange(len(table)) + (counts[0] != 0)
        raise_faults(table.faults(is_wrong, name, "with no date, the rows must count up by one, from 1.")[:1])
    return list(names)


def _with_values_reviewed(
    series: TimeSeries, columns: ValueColumns, format: FileFormat, table_unit: str | None, need: str
) -> TimeSeries:
    """Turn the values to MW, and say where they came from and what is missing."""
    if need != "factors":
        origins = [
            f"{'values' if need == 'load' else key.side} from {header!r}"
            for key, header in columns.headers.items()
            if key.side and header not in (key.name, f"{key.name}_{key.side}")
        ]
        for origin in list(dict.fromkeys(origins))[:4]:
            series = series.with_remark(origin)
        series = _in_megawatts(_without_gap_codes(series), columns, format, table_unit)
    if gaps := sum(int(np.isnan(column).sum()) for key, column in series.values.items() if key.side in SIDES):
        series = series.with_remark(counted(gaps, "gap"))
    if columns.unread:
        series = series.with_warning(f"these columns are not read: {quoted(columns.unread)}.")
    return series


def _without_gap_codes(series: TimeSeries) -> TimeSeries:
    """A logger's -9999 is a gap, unless the column has other values anywhere near it."""
    values = dict(series.values)
    codes = []
    for key, column in series.values.items():
        is_code = np.isin(column, _LOGGERS_GAP_CODES)
        if key.side and is_code.any() and not (column[~is_code] < column[is_code].max() / 4).any():
            values[key] = np.where(is_code, np.nan, column)
            codes.append(column[is_code][0])
    for code in dict.fromkeys(codes):
        series = series.with_warning(f"{code:g} is taken as the mark of a gap.")
    return replace(series, values=values)


def _in_megawatts(series: TimeSeries, columns: ValueColumns, format: FileFormat, table_unit: str | None) -> TimeSeries:
    values = dict(series.values)
    energies = set()
    units = []
    for key, header in columns.headers.items():
        if not key.side:
            continue
        column_unit = columns.units.get(key) or unit_in(header)
        chosen = format.choose("unit", column_unit or table_unit) or "MW"
        unit = next((each for each in UNITS if each.lower() == chosen.lower()), chosen)
        if key.side == "capacity":
            unit = (column_unit or unit).removesuffix("h")
        values[key] = values[key] * MEGAWATTS[unit.removesuffix("h")]
        if unit.endswith("h") and series.start is None:
            energies.add(key)
        elif unit.endswith("h"):
            values[key] *= HOUR / series.length
        units.append(f"{unit} a period" if unit.endswith("h") else unit)
    series = replace(series, values=values, energies=frozenset(energies))
    return series.with_remark(" and ".join(dict.fromkeys(units))) if units else series


def _with_issues_reviewed(series: TimeSeries, issue_column: str, need: str) -> TimeSeries:
    """Rows that were published after their periods began are measurements, of which the last revision holds.

    A column that says "issued" beside forecasts is taken at its word.
    """
    first_published = pd.Series(series.issued).groupby(series.times).min()
    may_hold_forecasts = need in ("both", "any", "forecast") and bool(series.side("forecast"))
    delay = first_published - first_published.index
    is_measured = (delay > 0 if may_hold_forecasts else delay >= 0).mean() >= _MEASURED_SHARE
    if need != "actual" and (not is_measured or (may_hold_forecasts and "issue" in issue_column.lower())):
        return series if issue_column == "issued" else series.with_remark(f"issue times from {issue_column!r}")
    series = series.latest()
    series = replace(series.take(np.argsort(series.rows, kind="stable")), issued=None)
    if may_hold_forecasts:
        return series.with_warning(
            f"{issue_column!r} lies after the periods' starts, and is not read as a time of issue."
        )
    return series.with_remark(f"measured values, as last published by {issue_column!r}")


def _without_padding_rows(series: TimeSeries) -> TimeSeries:
    """Lengthen the periods of a load that is filled in only every second or fourth row, beside other columns."""
    filled = np.flatnonzero(np.any([~np.isnan(column) for column in series.values.values()], axis=0))
    if not 3 < len(filled) <= (len(series.rows) + 1) / 2:
        return series
    lengths = lengths_of(series.times[filled])
    return replace(series.take(filled), length=lengths) if series.length.max() < lengths.min() <= HOUR else series


# Several files


def _on_one_clock(series_by_label: dict[str, TimeSeries]) -> dict[str, TimeSeries]:
    """Put the series with no zone on the clock of the one that says most about its own."""
    dated = {label: series for label, series in series_by_label.items() if series.start is not None}
    if not dated:
        return series_by_label
    leader = max(dated.values(), key=lambda series: (bool(series.clock.name), series.clock.changes))
    return series_by_label | {
        label: _on_clock_of(series, leader)
        for label, series in dated.items()
        if series.clock.name is None and series.clock != leader.clock
    }


def _on_clock_of(series: TimeSeries, leader: TimeSeries) -> TimeSeries:
    """Give a series with no zone the leader's, or UTC. Only their first or last times can show which was meant."""
    if leader.clock.name is None:
        return series.on(leader.clock)

    def first_and_last(each: TimeSeries) -> np.ndarray:
        return np.array([each.times.min(), (each.times + each.length).max()])

    wall = series.clock.shown(first_and_last(series))
    apart_if_local = abs(wall - leader.clock.shown(first_and_last(leader))).min()
    apart_if_utc = abs(wall - first_and_last(leader)).min()
    if apart_if_local == 0:
        clock = leader.clock
    elif apart_if_utc == 0 or (leader.clock.name == "UTC" and apart_if_utc > 14 * HOUR):
        clock = LocalClock("UTC")
    else:
        cause = (
            f"its times have no time zone, and those of {leader.file} are in {leader.clock.name}. Give its zone with "
            "--zone, such as --zone UTC or --zone Europe/Berlin."
        )
        raise file_error(series.file, cause)
    return series.on(clock).with_warning(
        f"its times have no time zone, and are taken as {clock.name}, to go with {leader.file}. --zone settles it."
    )
