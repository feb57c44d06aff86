"""What a MATLAB file holds, and the rows of its tables as numbers under their columns' names."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from jccopf.errors import Fault, raise_faults
from jccopf.importers.draft import UNREAD, Notes, Origin, excerpt, refuse

Cell = float | str


@dataclass
class Matrix:
    """A value: a scalar is one row of one cell. `lines` has each row's line in the file."""

    rows: list[list[Cell]] = field(default_factory=list)
    lines: list[int | None] = field(default_factory=list)
    columns: list[str] | None = None  # from a %column_names% line


@dataclass
class MatlabFile:
    """The values by name, without the struct's own name: `mpc.bus` is "bus". `strays` were set on another struct."""

    file: str
    values: dict[str, Matrix]
    strays: list[str] = field(default_factory=list)

    @classmethod
    def of_struct(
        cls, file: str, values: dict[str, Matrix], struct: str | None, used: Container[str] = ()
    ) -> MatlabFile:
        """The fields of one struct; with none, all the values. Those `used` in working out others are no strays."""
        prefix = f"{struct}." if struct else ""
        fields = {name.removeprefix(prefix): value for name, value in values.items() if name.startswith(prefix)}
        return cls(file, fields, [name for name in values if not name.startswith(prefix) and name not in used])

    def matrix(self, name: str) -> Matrix:
        """A value, which is empty if the file does not set it."""
        return self.values.get(name, Matrix())

    def scalar(self, name: str) -> Cell | None:
        """A setting; None if the file does not set it."""
        matrix = self.matrix(name)
        if not matrix.rows:
            return None
        if len(matrix.rows) > 1 or len(matrix.rows[0]) > 1:
            refuse(self.file, f"{name} must be a single value.", matrix.lines[0])
        return matrix.rows[0][0]

    def positive(self, name: str, default: float | None = None) -> float:
        """A setting that is a number above 0."""
        value = self.scalar(name)
        if value is None and default is not None:
            return np.float64(default)
        if value is None:
            refuse(self.file, f"{name} is not set.")
        if isinstance(value, str) or not 0 < value < math.inf:
            refuse(self.file, f"{name} is {excerpt(value)}; it must be a number above 0.", self.values[name].lines[0])
        return np.float64(value)

    def rows(
        self, table: str, columns: str, defaults: Mapping[str, float] | None = None, *, ragged: bool = False
    ) -> list[MatrixRow]:
        """The rows of a table, which may be missing. Only a `ragged` table's rows may differ in length.

        `columns` names the columns in order, with "-" for one that is not read. A column with no default must be
        there. A %column_names% line gives the order instead, and may add any column that has a default.
        """
        matrix = self.matrix(table)
        defaults = defaults or {}
        positions = self._positions(table, columns.split(), defaults, ragged)
        raise_faults(self._faults(table, positions, defaults, ragged), self.file)
        rows = []
        for number, (cells, line) in enumerate(zip(matrix.rows, matrix.lines, strict=True), 1):
            row = MatrixRow(Origin(self.file, line), number, cells)
            row.update({name: np.float64(value) for name, value in defaults.items()})
            row.update({name: np.float64(cells[at]) for name, at in positions.items() if at < len(cells)})
            rows.append(row)
        return rows

    def _positions(self, table: str, columns: list[str], defaults: Mapping[str, float], ragged: bool) -> dict[str, int]:
        """Where each column that is read stands in a row."""
        matrix = self.matrix(table)
        wanted = [name for name in columns if name != "-"]
        if matrix.columns:
            missing = [name for name in wanted if name not in matrix.columns and name not in defaults]
            if not missing:
                return {name: at for at, name in enumerate(matrix.columns) if name in wanted or name in defaults}
            if ragged and matrix.rows:
                refuse(self.file, f"the %column_names% of {table} lack {', '.join(missing)}.", matrix.lines[0])
        return {name: at for at, name in enumerate(columns) if name in wanted}

    def _faults(
        self, table: str, positions: dict[str, int], defaults: Mapping[str, float], ragged: bool
    ) -> Iterator[Fault]:
        matrix = self.matrix(table)
        usual_length = Counter(map(len, matrix.rows)).most_common(1)[0][0] if matrix.rows else 0
        least_length = 1 + max((at for name, at in positions.items() if name not in defaults), default=-1)
        for number, (cells, line) in enumerate(zip(matrix.rows, matrix.lines, strict=True), 1):
            row = f"row {number} of {table}"
            if len(cells) < least_length:
                yield Fault(self.file, line, None, f"{row} has {len(cells)} values; it needs {least_length}.")
            elif len(cells) != usual_length and not ragged:
                yield Fault(self.file, line, None, f"{row} has {len(cells)} values; the others have {usual_length}.")
            else:
                for name, at in positions.items():
                    if at < len(cells) and (isinstance(cell := cells[at], str) or math.isnan(cell)):
                        yield Fault(self.file, line, name, f"{excerpt(cell)} in {row} is not a number.")

    def note_unread(self, read: Iterable[str], harmless: Container[str], notes: Notes) -> None:
        """Name every field that was not `read`. Only those in `harmless` are known not to bear on a dispatch."""
        known = set(read)
        for name, value in self.values.items():
            if name in known or not value.rows:
                continue
            reason = "that the model has no use for" if name in harmless else UNREAD
            notes.left_out(f"Fields of {self.file} {reason}", name)
        notes.left_out(f"Values that {self.file} sets outside its network, perhaps by a typing slip", self.strays)


class MatrixRow(dict[str, float]):
    """One row, whose `number` counts from 1. Its values are NumPy's, so that a division by zero raises nothing."""

    def __init__(self, origin: Origin, number: int, cells: list[Cell]) -> None:
        self.origin = origin
        self.number = number
        self.cells = cells

    def name(self, column: str) -> str:
        """An id, as the file spells it."""
        return f"{self[column]:.15g}"

    def required(self, column: str, element: str) -> float:
        """The value of a column that only some elements need, and whose default is NaN."""
        if math.isnan(self[column]):
            self.origin.refuse(f"{element} needs this column, and its table lacks it.", column)
        return self[column]
