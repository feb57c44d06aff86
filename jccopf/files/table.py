"""A user's table in memory, before its columns are given a meaning."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, time, tzinfo
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from jccopf.errors import Fault, InputError
from jccopf.files.names import shown, squash, tidy
from jccopf.files.numbers import NumberReadings, plain_numbers
from jccopf.files.own_tables import unescape

MOST_ROWS = 20_000_000
MOST_COLUMNS = 50_000
MOST_CELLS = 250_000_000
MOST_FAULTS_A_COLUMN = 20
_SAMPLE_ROWS = 300  # enough to tell what a column holds, and few enough to read every column quickly
_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")

# Trimmed text with no nulls, or numbers or times that never were text.
Cells: TypeAlias = pa.Array | np.ndarray


def require_size(file: str, rows: int, columns: int) -> None:
    """Refuse a table that is too large to read."""
    limits = {"rows": (rows, MOST_ROWS), "columns": (columns, MOST_COLUMNS), "cells": (rows * columns, MOST_CELLS)}
    for what, (count, most) in limits.items():
        if count > most:
            raise InputError(Fault(file, None, None, f"it has {count:,} {what}; jccopf reads at most {most:,}."))


def as_text(value: Any) -> str:
    """A cell of any type as text. A whole number has no ".0", as it may be an id."""
    if isinstance(value, str):
        return tidy(value)
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, float | np.floating):
        if np.isnan(value):
            return ""
        return str(int(value)) if float(value).is_integer() else repr(float(value))
    return value.isoformat() if isinstance(value, date | time) else str(value)


def as_series_text(value: Any) -> str:
    """Like `as_text`, but the number 1.234 becomes "1.2340", which no stated decimal comma can turn into 1234."""
    text = as_text(value)
    return f"{text}0" if isinstance(value, float | np.floating) and _LIKE_THOUSANDS.fullmatch(text) else text


def _cells_of(column: pd.Series | pd.Index, spell: Callable[[Any], str]) -> tuple[Cells, tzinfo | None]:
    """A DataFrame's column, and its time zone. Times with a zone are turned to UTC."""
    kind = column.dtype.kind
    if kind == "M":
        times = pd.DatetimeIndex(column)
        return (times.tz_convert(None) if times.tz else times).to_numpy(), times.tz
    if kind in "fiub" and isinstance(column.dtype, np.dtype):
        return column.to_numpy(), None
    if isinstance(column.dtype, pd.CategoricalDtype) or len(column) > 10_000:
        try:
            codes, distinct = pd.factorize(column, use_na_sentinel=False)
            return pa.array([spell(value) for value in distinct.tolist()], pa.string()).take(codes), None
        except TypeError:  # cells that are lists
            pass
    return pa.array([spell(value) for value in column.tolist()], pa.string()), None


class NotANumber(Fault):
    """A cell holds words where a number is asked for."""


class AmbiguousNumber(Fault):
    """A cell's mark may be a decimal one, or stand between thousands."""


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns, and each row's number in the user's file.

    decimal: the decimal mark that is usual in such a file.
    escaped: whether text may bear the apostrophe that keeps a spreadsheet from running it.
    header_row: the header's number in the file; None for a table that came from no text file or workbook.
    zones: the time zones of the columns that hold times in UTC.
    title: the text above the header.
    is_decimal_stated: whether the user has said that `decimal` is the mark.
    """

    file: str
    columns: dict[str, Cells]
    rows: np.ndarray
    decimal: str = "."
    escaped: bool = False
    header_row: int | None = None
    zones: dict[str, tzinfo] = field(default_factory=dict)
    title: str = ""
    is_decimal_stated: bool = False

    @classmethod
    def empty(cls, file: str) -> Table:
        return cls(file, {}, np.zeros(0, dtype=int))

    @classmethod
    def of_frame(cls, frame: pd.DataFrame, label: str, *, is_series: bool = False) -> Table:
        """Rows count from 1. A named index is a column like the others, and so is an unnamed index of times."""
        require_size(label, *frame.shape)
        index = frame.index
        if is_series and index.name is None and (index.dtype.kind == "M" or isinstance(index, pd.PeriodIndex)):
            index = index.rename("")
        levels = [name for name in index.names if name is not None and name not in frame.columns]
        table = cls(label, {}, np.arange(1, len(frame) + 1))
        for header, column in [*((name, index.get_level_values(name)) for name in levels), *frame.items()]:
            name = "_".join(map(as_text, header)) if isinstance(header, tuple) else as_text(header)
            if name in table.columns:
                raise InputError(Fault(label, None, name, "there are two columns of this name."))
            table.columns[name], zone = _cells_of(column, as_series_text if is_series else as_text)
            if zone is not None:
                table.zones[name] = zone
        return table

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    def find(self, *names: str) -> str | None:
        """The table's own spelling of the first of these columns that it has."""
        spellings = (name if name in self.columns else self._by_squashed_name.get(squash(name)) for name in names)
        return next(filter(None, spellings), None)

    @cached_property
    def _by_squashed_name(self) -> dict[str, str]:
        return {squash(name): name for name in reversed(self.columns)}

    def take(self, positions: np.ndarray) -> Table:
        """The rows at these positions, counted from 0."""
        columns = {name: cells.take(positions) for name, cells in self.columns.items()}
        return replace(self, columns=columns, rows=self.rows[positions])

    def with_column(self, name: str, cells: Cells) -> Table:
        return replace(self, columns=self.columns | {name: cells})

    def sample(self) -> Table:
        """A few hundred rows from all over the table, to tell what a column holds."""
        if len(self) <= _SAMPLE_ROWS:
            return self
        return self.take(np.random.default_rng(0).integers(len(self), size=_SAMPLE_ROWS))

    def fault(self, position: int | None, column: str | None, cause: str) -> Fault:
        """A fault at a position counted from 0; with none, in the header."""
        return Fault(self.file, self.header_row if position is None else int(self.rows[position]), column, cause)

    def faults(self, where: np.ndarray | Sequence[bool], column: str, cause: str | Callable[..., str]) -> list[Fault]:
        """A fault for each row marked. The cause is a text, or a function of the row's position.

        Past the first few rows, one more fault counts the rest.
        """
        positions = np.flatnonzero(where)
        faults = [
            self.fault(position, column, cause if isinstance(cause, str) else cause(position))
            for position in positions[:MOST_FAULTS_A_COLUMN]
        ]
        if (unlisted := len(positions) - len(faults)) > 0:
            faults.append(Fault(self.file, None, column, f"the same goes for {unlisted:,} more rows."))
        return faults

    def text(self, name: str, position: int) -> str:
        """One cell as text."""
        cells = self.columns[name]
        return as_text(cells[position]) if isinstance(cells, np.ndarray) else cells[position].as_py()

    def texts(self, name: str) -> list[str]:
        """A column as a list of names."""
        cells = self.columns[name]
        if isinstance(cells, np.ndarray):
            return [as_text(value) for value in (pd.Index(cells) if cells.dtype.kind == "M" else cells).tolist()]
        texts = cells.to_pylist()
        return [unescape(tidy(text)) for text in texts] if self.escaped else texts

    def strings(self, name: str) -> pa.Array:
        """A column as an Arrow array of text."""
        cells = self.columns[name]
        return pa.array(self.texts(name), pa.string()) if isinstance(cells, np.ndarray) else cells

    def numbers(self, names: Iterable[str], gaps: str = "") -> tuple[dict[str, np.ndarray], list[Fault]]:
        """Columns as floats, NaN where blank or at fault. Ask for all at once: one may prove the decimal mark.

        `gaps` is a regular expression, in lower case, for further cells that count as blank.
        """
        values: dict[str, Any] = {}
        text_columns = []
        for name in names:
            cells = self.columns[name]
            if isinstance(cells, np.ndarray) and cells.dtype.kind != "M":
                values[name] = cells.astype(float)
            else:
                values[name] = plain_numbers(self.strings(name)) if self.decimal == "." else None
                text_columns.append(name)
        if all(values[name] is not None for name in text_columns):
            return values, []

        readings = {name: NumberReadings(self.strings(name), gaps) for name in text_columns}
        proved_by_any = set().union(*(column.proved_marks for column in readings.values()))
        faults = []
        for name, column in readings.items():
            if self.is_decimal_stated:
                possible_marks = column.proved_marks | {self.decimal}
            else:
                possible_marks = column.proved_marks or proved_by_any
            values[name], is_ambiguous = column.values(possible_marks, self.decimal)
            faults += self._number_faults(name, column.is_text, is_ambiguous)
        return values, faults

    def proved_decimal_marks(self) -> set[str]:
        """The decimal marks without which some cell would be no number."""
        text_columns = (cells for cells in self.columns.values() if not isinstance(cells, np.ndarray))
        return set().union(*(NumberReadings(cells).proved_marks for cells in text_columns))

    def _number_faults(self, name: str, is_text: np.ndarray, is_ambiguous: np.ndarray) -> list[Fault]:
        def ambiguity(position: int) -> str:
            text = self.text(name, position)
            whole = text.replace(",", "").replace(".", "")
            fraction = text.replace(",", ".")
            plain_fraction = fraction.rstrip("0").rstrip(".") if fraction.endswith("0") else f"{fraction}0"
            return (
                f"{shown(text)} is ambiguous: its mark may be a decimal one ({fraction}) or stand between thousands "
                f"({whole}). Write {whole} or {plain_fraction}."
            )

        words = self.faults(is_text, name, lambda position: f"{shown(self.text(name, position))} is not a number.")
        ambiguous = self.faults(is_ambiguous, name, ambiguity)
        return [*(NotANumber(**vars(each)) for each in words), *(AmbiguousNumber(**vars(each)) for each in ambiguous)]
