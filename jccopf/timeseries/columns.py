"""Read the columns of numbers of a wide or a long table, by variable and side.

What is read depends on what the job needs of the file:

- "both" or "any": forecasts and actuals, and other columns under their own names;
- "forecast" or "actual": that side, which columns of plain ids are then taken to be;
- "load": one side, forecasts if there are any, which comes as forecasts;
- "factors": every column, as forecasts.
"""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jccopf.errors import Fault, InputError
from jccopf.files.names import quoted, respell
from jccopf.files.table import AmbiguousNumber, NotANumber, Table, require_size
from jccopf.timeseries.format import FileFormat
from jccopf.timeseries.headers import NATIVE_HEADER, SIDES, Key, alike, meanings, variable_in
from jccopf.timeseries.labels import (
    ID_COLUMNS,
    KIND_COLUMNS,
    LONG_TABLE_REPEATS,
    PLACE_COLUMNS,
    find_label_columns,
    in_one_spelling,
    locate_label,
)
from jccopf.timeseries.periods import repeated_share
from jccopf.timeseries.units import unit_in, without_unit

_VALUE_COLUMNS = ("value", "mw", "value_mw", "power", "power_mw", "load", "integrated_load", "total_demand", "gen_mw")
LONG_TABLE_NAMES = (*ID_COLUMNS, *KIND_COLUMNS, *_VALUE_COLUMNS, *SIDES)
# Operators' marks of a gap, and a spreadsheet's errors in any language.
_GAPS = r"n/e|n[./]? ?[adv]\.?|k\.? ?a\.?|nat|missing|undefined|no data|not available|[?.…*/-]+|#[^ ]*|err:\d+"
_GENERATION = re.compile(r"^GEN_|_GEN$")
_LABEL_WORDS = re.compile(r"(?i)area|zone|region|type|kind|name|model|source|status|version|horizon|flag")
_HINTS = {
    NotANumber: " If it marks a gap, give it with --gap-mark.",
    AmbiguousNumber: " Or say which mark is the decimal one, with --decimal point or --decimal comma.",
}


@dataclass
class ValueColumns:
    """The values by key. `positions` are the rows of the user's table that their rows stand for."""

    positions: np.ndarray
    values: dict[Key, np.ndarray] = field(default_factory=dict)
    headers: dict[Key, str] = field(default_factory=dict)
    units: dict[Key, str] = field(default_factory=dict)  # where the labels of a long table give them
    unread: list[str] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)


class _NamedLabel(NamedTuple):
    """A label that the user named in place of a column: its cells by their column, and the key that it is to have."""

    cells: dict[str, str]
    key: Key


class _LabelledColumn(NamedTuple):
    """One column of the wide table that a long one stands for: the values under `header` in the rows of one label."""

    header: str
    label_number: int
    label: dict[str, str]
    key: Key


def read_columns(
    table: Table,
    headers: list[str],
    time_keys: list[np.ndarray],
    format: FileFormat,
    need: str,
    actuals_of: Collection[str],
) -> ValueColumns:
    """Read the columns under these headers. Where the `need` is for forecasts, actuals are never looked at.

    A column with a plain name among `actuals_of` holds actuals.
    """
    return _ColumnReader(table, headers, time_keys, format, need, actuals_of).read()


class _ColumnReader:
    def __init__(
        self,
        table: Table,
        headers: list[str],
        time_keys: list[np.ndarray],
        format: FileFormat,
        need: str,
        actuals_of: Collection[str],
    ) -> None:
        self._table = table
        self._headers = headers
        self._time_keys = time_keys
        self._format = format
        self._need = need
        self._actuals_of = actuals_of
        self._named_headers: dict[str, Key] = {}
        self._named_labels: list[_NamedLabel] = []
        for name, key in _named_by_user(format, need):
            if header := table.find(name):
                self._named_headers[header] = key
            elif time_keys and (cells := locate_label(table, name)):
                self._named_labels.append(_NamedLabel(cells, key))

    def read(self) -> ValueColumns:
        with_side = {
            header for header, key in meanings(self._headers).items() if key.side and not self._is_label(header)
        }
        text_columns = self._text_columns([header for header in self._headers if header not in with_side])
        label_columns = self._label_columns(text_columns)
        numeric = [header for header in self._headers if header not in (*text_columns, *label_columns)]
        keys = {header: key for header, key in self._keys(numeric).items() if self._is_wanted(key)}
        self._require_distinct(keys)

        is_long = bool(self._named_labels) or (
            bool(label_columns) and repeated_share(self._time_keys) > LONG_TABLE_REPEATS
        )
        # Beside labels stand the sides of one variable, or else a column of values.
        sources = {
            header: key
            for header, key in keys.items()
            if key.side and (header in with_side or header in self._named_headers)
        }
        if not sources:
            value_column = self._table.find(*_VALUE_COLUMNS) or (numeric[0] if len(numeric) == 1 and is_long else None)
            if value_column and value_column in numeric:
                sources = {value_column: Key(value_column, None)}
        elif self._table.find(*ID_COLUMNS) and not self._named_labels:
            label_columns = [name for name in label_columns if name != self._table.find(*KIND_COLUMNS)]
        is_one_variable = len({key.name for key in sources.values()}) == 1
        headers_name_it = any(key.name for key in sources.values() if key.side)

        if label_columns and is_one_variable and (is_long or not headers_name_it):
            columns = self._read_long(label_columns, sources)
            columns.unread = [name for name in self._headers if name not in (*label_columns, *sources, *with_side)]
        elif self._named_labels:
            flag = "--load-column" if self._need == "load" else "--forecast-column or --actual-column"
            cause = f"any of {quoted(numeric)} may hold the values. Name it too, with {flag}."
            raise InputError(self._table.fault(None, None, cause))
        else:
            columns = self._read_wide(keys, numeric)
        if not self._named_headers and self._need not in ("load", "factors"):
            plain = [*columns.unread, *(header for key, header in columns.headers.items() if not key.side)]
            columns.faults += [fault for header in plain for fault in self._misspelling(header)]
        return columns

    def _is_label(self, header: str) -> bool:
        """Whether a column such as `forecast_area` holds names, although its header has the word for a side."""
        return bool(_LABEL_WORDS.search(header)) and bool(self._text_columns([header]))

    def _is_wanted(self, key: Key) -> bool:
        return not (self._need == "forecast" and key.side == "actual")

    def _numbers(self, table: Table, headers: list[str]) -> tuple[dict[str, np.ndarray], list[Fault]]:
        marks = self._format.of_job.values("gap_mark")
        values, faults = table.numbers(headers, "|".join([_GAPS, *(re.escape(mark.lower()) for mark in marks)]))
        faults = [replace(each, cause=each.cause + _HINTS[type(each)]) if each.row else each for each in faults]
        numeric_marks = pd.to_numeric(pd.Series(marks, dtype=object), errors="coerce").to_numpy(float) if marks else []
        for header, column in values.items():
            column[np.isin(column, numeric_marks)] = np.nan
            faults += table.faults(np.isinf(column), header, "the value is not finite.")
        return values, faults

    def _text_columns(self, headers: list[str]) -> list[str]:
        """Those with words and no number among some rows from all over the table."""
        values, faults = self._numbers(self._table.sample(), headers)
        with_words = {fault.column for fault in faults if isinstance(fault, NotANumber)}
        return [header for header in headers if header in with_words and np.isnan(values[header]).all()]

    def _label_columns(self, text_columns: list[str]) -> list[str]:
        table = self._table
        if not self._time_keys or self._need == "factors":
            return []
        labels = find_label_columns(table, text_columns, self._time_keys)
        labels = list(dict.fromkeys([*labels, *(column for named in self._named_labels for column in named.cells)]))
        # With no other label, a place that is the same in all rows names the one variable.
        place = table.find(*PLACE_COLUMNS)
        may_name_it = place in text_columns and self._need != "load" and not table.find(*SIDES)
        if not labels and place and may_name_it and len(set(table.texts(place))) == 1:
            return [place]
        return labels

    def _misspelling(self, header: str) -> list[Fault]:
        stem, _, last_word = header.replace(" ", "_").rpartition("_")
        close = difflib.get_close_matches(last_word.lower(), SIDES if stem else (*SIDES, "issued"), n=1, cutoff=0.76)
        meant = (f"{stem}_{word}".lstrip("_") for word in close)
        return [self._table.fault(None, header, f"a history has no such column. Did you mean {m!r}?") for m in meant]

    # What each header means

    def _keys(self, headers: list[str]) -> dict[str, Key]:
        """What each column to be read holds."""
        if self._need == "factors":
            return {header: Key(header, "forecast") for header in headers}
        named = self._named_headers
        named_sides = {key.side for key in named.values()}
        keys = {header: key for header, key in meanings(headers).items() if key.side not in named_sides} | named
        forecasts, actuals = (_headers_of(keys, side) for side in SIDES)
        if self._need == "load":
            if named or forecasts or actuals:
                return named or {header: Key(keys[header].name, "forecast") for header in forecasts or actuals}
            return {header: Key(without_unit(header), "forecast") for header in headers}
        if not forecasts and not actuals:
            ids = dict(zip(headers, respell(map(without_unit, headers), self._actuals_of), strict=True))
            if self._need in SIDES:
                return {header: Key(name, self._need) for header, name in ids.items()}
            return keys | {header: Key(name, "actual") for header, name in ids.items() if name in self._actuals_of}
        has_rival_forecasts = len({keys[header].name for header in forecasts}) < len(forecasts)
        if self._need == "actual" and has_rival_forecasts:
            return {header: keys[header] for header in actuals}
        plain_actuals = {} if self._need == "forecast" else _plain_actuals(keys)
        return _with_capacities_paired(_with_sides_paired(keys) | plain_actuals)

    def _require_distinct(self, keys: dict[str, Key]) -> None:
        headers_of_key: dict[Key, list[str]] = {}
        for header, key in keys.items():
            headers_of_key.setdefault(key, []).append(header)
        for key, headers in headers_of_key.items():
            if len(headers) > 1:
                what = "load" if self._need == "load" else key.side
                advice = "Keep one." if what == "capacity" else f"Name the one to read with --{what}-column."
                cause = f"any of {', '.join(map(repr, headers))} may be the {what}. {advice}"
                raise InputError(self._table.fault(None, None, cause))

    def _read_wide(self, keys: dict[str, Key], numeric: list[str]) -> ValueColumns:
        values, faults = self._numbers(self._table, list(keys))
        # The user who names some columns knows of the others.
        accounted_for = set(keys if self._need == "load" and not self._named_headers else numeric)
        return ValueColumns(
            positions=np.arange(len(self._table)),
            values={key: values[header] for header, key in keys.items()},
            headers={key: header for header, key in keys.items()},
            unread=[header for header in self._headers if header not in accounted_for],
            faults=faults,
        )

    # Long tables

    def _read_long(self, label_columns: list[str], sources: dict[str, Key]) -> ValueColumns:
        """Spread the source columns into a column for each label."""
        table = self._table
        cells = [in_one_spelling(table.texts(name), self._time_keys) for name in label_columns]
        label_of_row, distinct = pd.MultiIndex.from_arrays(cells).factorize()
        labels = [dict(zip(label_columns, label, strict=True)) for label in distinct]
        wide_row = _wide_rows(self._time_keys, label_of_row)
        columns = ValueColumns(np.unique(wide_row, return_index=True)[1])
        require_size(table.file, len(columns.positions), len(labels) * len(sources))

        labelled = [
            _LabelledColumn(header, number, label, key)
            for header, source in sources.items()
            for number, (label, key) in enumerate(zip(labels, self._keys_of_labels(labels, source), strict=True))
        ]
        if self._named_labels:
            labelled = self._chosen_by_user(labelled, sources)
        labelled = [column for column in labelled if self._is_wanted(column.key)]
        is_read = np.isin(label_of_row, [column.label_number for column in labelled])
        for name, column_cells in zip(label_columns, cells, strict=True):
            columns.faults += table.faults((column_cells == "") & is_read, name, "the cell is blank.")

        for header in sources:
            of_header = [column for column in labelled if column.header == header]
            rows = np.flatnonzero(np.isin(label_of_row, [column.label_number for column in of_header]))
            numbers, faults = self._numbers(table.take(rows), [header])
            columns.faults += faults
            spread = np.full((len(labels), len(columns.positions)), np.nan)
            spread[label_of_row[rows], wide_row[rows]] = numbers[header]
            for _, number, label, key in of_header:
                # Two labels such as "Actual" and "actuals" are one side.
                columns.values[key] = np.fmax(columns.values.get(key, np.nan), spread[number])
                columns.headers[key] = header
                columns.units.update((key, unit) for unit in map(unit_in, label.values()) if unit)
        return columns

    def _keys_of_labels(self, labels: list[dict[str, str]], source: Key) -> list[Key]:
        """The key of each label's values in one source column. Where the header tells no side, the labels may."""
        names = ["_".join(label.values()) for label in labels]
        if source.side:
            return [Key(name, source.side) for name in names]
        key_of_name = meanings(names)
        keys = [key_of_name[name] for name in names]
        if self._need in (*SIDES, "load") and not any(key.side for key in keys):
            return [Key(name, "actual" if self._need == "actual" else "forecast") for name in names]
        if self._need == "load" and not any(key.side == "forecast" for key in keys):
            return [Key(key.name, key.side and "forecast") for key in keys]
        return keys

    def _chosen_by_user(self, columns: list[_LabelledColumn], sources: dict[str, Key]) -> list[_LabelledColumn]:
        """Of each side for which the user named labels, keep just those. The other side keeps what goes with them."""
        chosen: list[_LabelledColumn] = []
        new_names: dict[str, str] = {}
        named_sides = {named.key.side for named in self._named_labels}
        for side in sorted(map(str, named_sides)):
            named = [each for each in self._named_labels if each.key.side == side]
            matching = [
                column
                for column in columns
                if sources[column.header].side in (None, side) and _matches(column.label, named)
            ]
            if not matching:
                cause = f"no row has all the labels that are named for the {'load' if self._need == 'load' else side}."
                raise InputError(self._table.fault(None, None, cause))
            for column, name in zip(matching, _names_of_chosen(matching, named), strict=True):
                chosen.append(column._replace(key=Key(name, side)))
                new_names[column.key.name] = name
        if self._need == "load":
            return chosen

        taken = {(column.header, column.label_number) for column in chosen}
        others = [
            column
            for column in columns
            if column.key.side not in (None, *named_sides) and (column.header, column.label_number) not in taken
        ]
        variables = list(dict.fromkeys(column.key.name for column in chosen))
        names = alike([new_names.get(column.key.name, column.key.name) for column in others], variables)
        for column, name in zip(others, names, strict=True):
            if name in variables:
                chosen.append(column._replace(key=Key(name, column.key.side)))
        return chosen


def _named_by_user(format: FileFormat, need: str) -> list[tuple[str, Key]]:
    """Each column or label that a flag names, with its key. A forecast and an actual in the same place are a pair."""
    if need == "load":
        loads = format.of_job.pairs("load_column")
        return [(column, Key(name or variable_in(column), "forecast")) for name, column in loads]
    flags = {side: list(format.of_job.pairs(f"{side}_column")) for side in SIDES}
    are_paired = len(flags["forecast"]) == len(flags["actual"])
    named = []
    for side, pairs in flags.items():
        for place, (name, column) in enumerate(pairs):
            partners = [flags[each][place] for each in SIDES] if are_paired else [(name, column)]
            ids = [name, *(partner_id for partner_id, _ in partners)]
            variables = [variable for _, header in partners if (variable := variable_in(header))] or [""]
            # One forecast and one actual under unlike names leave their variable unnamed.
            is_clear = len(pairs) > 1 or alike(variables[-1:], variables[:1]) == variables[:1]
            named.append((column, Key(next(filter(None, ids), variables[0] if is_clear else ""), side)))
    return named


def _headers_of(keys: dict[str, Key], side: str | None) -> list[str]:
    return [header for header, key in keys.items() if key.side == side]


def _plain_actuals(keys: dict[str, Key]) -> dict[str, Key]:
    """Actuals whose headers name no side: `Load` beside `Load Forecast`, or ERCOT's `WEST_GEN` beside `STWPF_WEST`."""
    forecasts, actuals = ({key.name for key in keys.values() if key.side == side} for side in SIDES)
    plain = {}
    for header in _headers_of(keys, None):
        if (name := _GENERATION.sub("", header)) and name in forecasts - actuals:
            plain[header] = Key(name, "actual")
        elif not actuals and without_unit(header) in forecasts:
            plain[header] = Key(without_unit(header), "actual")
    return plain


def _with_sides_paired(keys: dict[str, Key]) -> dict[str, Key]:
    """Give each actual the name of its forecast. Only operators' names may differ by more than letter case."""
    forecasts, actuals = (_headers_of(keys, side) for side in SIDES)
    forecast_names = [keys[header].name for header in forecasts]
    actual_names = [keys[header].name for header in actuals]
    if forecast_names == [""] and len(actuals) == 1:
        return keys | {forecasts[0]: Key(actual_names[0], "forecast")}
    match = respell if all(map(NATIVE_HEADER.fullmatch, forecasts + actuals)) else alike
    names = match(actual_names, forecast_names)
    return keys | {header: Key(name, "actual") for header, name in zip(actuals, names, strict=True)}


def _with_capacities_paired(keys: dict[str, Key]) -> dict[str, Key]:
    """Give each capacity the name of its variable. One that has none is a plain column."""
    variables = dict.fromkeys(key.name for key in keys.values() if key.side in SIDES)
    capacities = _headers_of(keys, "capacity")
    names = alike([keys[header].name for header in capacities], variables)
    return keys | {
        header: Key(name, "capacity") if name in variables else Key(header, None)
        for header, name in zip(capacities, names, strict=True)
    }


def _wide_rows(time_keys: list[np.ndarray], label_of_row: np.ndarray) -> np.ndarray:
    """The row of the wide table for each row of the long one.

    A time that comes twice for one label, as when the clocks go back, stays two rows.
    """
    times = pd.DataFrame(dict(enumerate(time_keys))).fillna(0)
    times["repeat"] = times.groupby([*times.columns, label_of_row]).cumcount()
    return times.groupby(list(times.columns), sort=False).ngroup().to_numpy()


def _has_cells(label: dict[str, str], cells: dict[str, str]) -> bool:
    return all(label[column].casefold() == cell.casefold() for column, cell in cells.items())


def _matches(label: dict[str, str], named: list[_NamedLabel]) -> bool:
    """Names from the same column are alternatives, and names from different columns must all hold."""
    return all(
        any(_has_cells(label, each.cells) for each in named if each.cells.keys() == first.cells.keys())
        for first in named
    )


def _names_of_chosen(columns: list[_LabelledColumn], named: list[_NamedLabel]) -> list[str]:
    """A name that picks one column gives it its key. Other columns are called by the cells in which they differ."""
    differing = [name for name in columns[0].label if len({column.label[name] for column in columns}) > 1]
    names = ["_".join(column.label[name] for name in differing) for column in columns]
    for each in reversed(named):
        picked = [place for place, column in enumerate(columns) if _has_cells(column.label, each.cells)]
        if len(picked) == 1:
            names[picked[0]] = each.key.name
    return names
