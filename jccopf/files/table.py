"""A user's table in memory, before its columns are given a meaning."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from jccopf.errors import Fault, InputError
from jccopf.files.names import shown, squash, tidy
from jccopf.files.numbers import Readings, plain_numbers
from jccopf.files.own_tables import unescape

MOST_ROWS = 20_000_000
MOST_COLUMNS = 50_000
MOST_CELLS = 250_000_000
MOST_FAULTS_A_COLUMN = 20

# Trimmed text with no nulls, or numbers or times that never were text.
Cells: TypeAlias = pa.Array | np.ndarray


def require_size(file: str, rows: int, columns: int) -> None:
    sizes = (rows, MOST_ROWS, "rows"), (columns, MOST_COLUMNS, "columns"), (rows * columns, MOST_CELLS, "cells")
    for found, most, what in sizes:
        if found > most:
            raise InputError(Fault(file, None, None, f"it has {found:,} {what}; jccopf reads at most {most:,}."))


def as_text(value: Any) -> str:
    """A cell of any type as text. A whole number has no ".0", as it may be an id."""
    if isinstance(value, str):
        return tidy(value)
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else str(int(value)) if float(value).is_integer() else repr(float(value))
    return value.isoformat() if hasattr(value, "isoformat") else str(value)


def _cells_of(column: pd.Series | pd.Index) -> Cells:
    kind = column.dtype.kind
    if kind == "M":
        times = pd.DatetimeIndex(column)
        return (times.tz_convert(None) if times.tz else times).to_numpy()
    if kind in "fiub" and isinstance(column.dtype, np.dtype):
        return column.to_numpy()
    if isinstance(column.dtype, pd.CategoricalDtype) or len(column) > 10_000:
        try:
            codes, distinct = pd.factorize(column, use_na_sentinel=False)
            return pa.array([as_text(value) for value in distinct.tolist()], pa.string()).take(codes)
        except TypeError:  # cells that are lists
            pass
    return pa.array([as_text(value) for value in column.tolist()], pa.string())


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns, and each row's number in the user's file.

    `decimal` is the decimal mark that is usual in such a file. `escaped` says that text may bear the apostrophe that
    keeps a spreadsheet from running it.
    """

    file: str
    columns: dict[str, Cells]
    rows: np.ndarray
    decimal: str = "."
    escaped: bool = False
    header_row: int | None = None

    @classmethod
    def empty(cls, file: str) -> Table:
        return cls(file, {}, np.zeros(0, dtype=int))

    @classmethod
    def of_frame(cls, frame: pd.DataFrame, label: str) -> Table:
        """Rows count from 1. A named index is a column like the others."""
        require_size(label, *frame.shape)
        levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
        pairs = [*((name, frame.index.get_level_values(name)) for name in levels), *frame.items()]
        columns: dict[str, Cells] = {}
        for name, column in pairs:
            name = "_".join(map(as_text, name)) if isinstance(name, tuple) else as_text(name)
            if name in columns:
                raise InputError(Fault(label, None, name, "there are two columns of this name."))
            columns[name] = _cells_of(column)
        return cls(label, columns, np.arange(1, len(frame) + 1))

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    def find(self, *names: str) -> str | None:
        """The table's own spelling of the first of these columns that it has."""
        for name in names:
            if name in self.columns:
                return name
            wanted = squash(name)
            if found := next((given for given in self.columns if squash(given) == wanted), None):
                return found
        return None

    def take(self, positions: np.ndarray) -> Table:
        columns = {name: cells.take(positions) for name, cells in self.columns.items()}
        return replace(self, columns=columns, rows=self.rows[positions])

    def fault(self, position: int | None, column: str | None, cause: str) -> Fault:
        """A fault at a position counted from 0; with none, in the header."""
        return Fault(self.file, self.header_row if position is None else int(self.rows[position]), column, cause)

    def faults(self, where: np.ndarray | Sequence[bool], column: str, cause: Callable[..., str]) -> list[Fault]:
        """A fault for each row marked, with `cause(position)`. Past the first few, one more counts the rest."""
        positions = np.flatnonzero(where)
        found = [self.fault(position, column, cause(position)) for position in positions[:MOST_FAULTS_A_COLUMN]]
        if (left := len(positions) - len(found)) > 0:
            found.append(Fault(self.file, None, column, f"the same goes for {left:,} more rows."))
        return found

    def text(self, name: str, position: int) -> str:
        cells = self.columns[name]
        return as_text(cells[position]) if isinstance(cells, np.ndarray) else cells[position].as_py()

    def texts(self, name: str) -> list[str]:
        cells = self.columns[name]
        if isinstance(cells, np.ndarray):
            return [as_text(value) for value in (pd.Index(cells) if cells.dtype.kind == "M" else cells).tolist()]
        texts = cells.to_pylist()
        return [unescape(tidy(text)) for text in texts] if self.escaped else texts

    def numbers(self, names: Iterable[str]) -> tuple[dict[str, np.ndarray], list[Fault]]:
        """Columns as floats, NaN where blank or at fault. Ask for all at once: one may prove the decimal mark."""
        values: dict[str, np.ndarray] = {}
        plain: dict[str, np.ndarray | None] = {}
        names = list(names)
        for name in names:
            cells = self.columns[name]
            if isinstance(cells, np.ndarray) and cells.dtype.kind != "M":
                values[name] = cells.astype(float)
            else:
                plain[name] = plain_numbers(self.strings(name)) if self.decimal == "." else None
        if all(column is not None for column in plain.values()):
            values.update({name: np.array(column) for name, column in plain.items()})
            return {name: values[name] for name in names}, []
        readings = {name: Readings.of(self.strings(name)) for name in plain}
        marks = set().union(*(reading.marks for reading in readings.values()))
        faults = []
        for name, reading in readings.items():
            values[name], is_text, unsure = reading.resolve(reading.marks or marks, self.decimal)
            faults += self._number_faults(name, is_text, unsure)
        return {name: values[name] for name in names}, faults

    def strings(self, name: str) -> pa.Array:
        cells = self.columns[name]
        return pa.array(self.texts(name), pa.string()) if isinstance(cells, np.ndarray) else cells

    def _number_faults(self, name: str, is_text: np.ndarray, unsure: np.ndarray) -> list[Fault]:
        def ambiguous(position: int) -> str:
            text = self.text(name, position)
            whole, fraction = text.replace(",", "").replace(".", ""), text.replace(",", ".")
            short = fraction.rstrip("0").rstrip(".") if fraction.endswith("0") else f"{fraction}0"
            return (
                f"{shown(text)} is ambiguous: its mark may be a decimal one ({fraction}) or stand between thousands "
                f"({whole}). Write {whole} or {short}."
            )

        faults = self.faults(is_text, name, lambda position: f"{shown(self.text(name, position))} is not a number.")
        return faults + self.faults(unsure, name, ambiguous)
