"""Find the table among the rows of a sheet: below any title, and without empty rows, comments and totals."""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jccopf.errors import Fault, InputError, JccopfWarning, raise_faults
from jccopf.files.names import shown, squash, tidy
from jccopf.files.own_tables import unescape
from jccopf.files.table import Cells, Table

HEAD_ROWS = 100  # the header is looked for among so many first rows
_UNIT = re.compile(r"-?|[(\[]\D*[)\]]|[$€£%]|(?:[kmg]?wh?|bar|[km]?pa|psia?|t|kg|h|min|p\.?u\.?|deg)|\D+/\D+", re.I)
_POWER_OR_ENERGY = re.compile(r"[kmg]wh?", re.I)
_TOTALS = {"total", "totals", "grandtotal", "sum"}


def find_header(head: Sequence[Sequence[str]], expected: Collection[str]) -> tuple[int, int]:
    """The header's position among the first rows, and how many of the expected names it holds."""
    expected = {squash(name) for name in expected}
    filled = [[cell for cell in map(str.strip, row) if cell] for row in head]
    widest = max(map(len, filled), default=0)

    def count_expected(row: list[str]) -> int:
        # A line such as "Date,2024-05-01" above a wider table is a part of its title.
        is_in_title = len(row) == 2 < widest and row[1][0].isdigit()
        return 0 if is_in_title else sum(name in expected for name in {*map(squash, row)})

    counts = [count_expected(row) for row in filled]
    if any(counts):
        # A title may hold an expected word too, but the header has more cells.
        position = max(range(len(filled)), key=lambda at: (counts[at], len(filled[at])))
        return position, counts[position]
    wide_rows = (at for at, row in enumerate(filled) if len(row) == widest or len(row) > max(2, widest / 2))
    return next(wide_rows, 0), 0


def columns_of(body: Sequence[Sequence[str]], width: int) -> list[pa.Array]:
    """Rows of any length as columns."""
    return [pa.array([row[i] if i < len(row) else "" for row in body], pa.string()) for i in range(width)]


def table_of_cells(
    file: str, header: Sequence[str], header_row: int, columns: Sequence[pa.Array], rows: np.ndarray, decimal: str
) -> Table:
    """A table from the header and the columns of text below it, which may be more than the header names."""
    header = [tidy(name) for name in header] + [""] * (len(columns) - len(header))
    columns = [pc.utf8_trim_whitespace(column) for column in columns]
    filled = [np.array(pc.not_equal(column, "")) for column in columns]
    has_data = _rows_with_data(header, columns, filled)
    named: dict[str, Cells] = {}
    faults = []
    for place, (name, column, is_filled) in enumerate(zip(map(unescape, header), columns, filled, strict=True)):
        cells = column if has_data.all() else column.filter(pa.array(has_data))
        if name and name in named:
            faults.append(Fault(file, header_row, name, "there are two columns of this name."))
        elif name and not re.fullmatch(r"Unnamed: \d+", name):
            named[name] = cells
        elif not (is_filled & has_data).any() or (not named and pc.all(pc.ascii_is_decimal(cells)).as_py()):
            continue  # empty, or the row numbers that pandas and R write
        elif not named:
            named[""] = cells  # an index with no name, such as a DataFrame's times
        else:
            first = int(np.argmax(is_filled & has_data))
            faults.append(Fault(file, int(rows[first]), None, _unnamed_cell(place, column[first].as_py())))
    raise_faults(faults, file)
    return _without_totals(Table(file, named, rows[has_data], decimal, escaped=True, header_row=header_row))


def _unnamed_cell(place: int, text: str) -> str:
    cause = f"cell {place + 1}, {shown(text)}, has no column name above it."
    if re.match(r"[+\-.,]?\d", text):
        cause += " If commas part the cells, numbers need a decimal point and no comma between thousands."
    return cause


def _rows_with_data(header: Sequence[str], columns: Sequence[pa.Array], filled: Sequence[np.ndarray]) -> np.ndarray:
    """Mark the rows that are not empty, nor comments, nor a header that is repeated where files were joined."""
    filled_cells = np.sum(filled, axis=0)
    has_data = filled_cells > 0
    if sum(map(bool, header)) > 1:
        has_data &= ~(np.array(pc.starts_with(columns[0], "#")) & (filled_cells == 1))
        first_named = next(place for place, name in enumerate(header) if name)
        for position in np.flatnonzero(np.array(pc.equal(columns[first_named], header[first_named]))):
            has_data[position] &= [column[position].as_py() for column in columns] != list(header)
    return has_data


def _without_totals(table: Table) -> Table:
    """Leave out a last row that is called Total, if each of its other cells is its column's sum."""
    last = len(table) - 1
    if last < 2 or not table.columns or squash(table.text(table.names[0], last)) not in _TOTALS:
        return table
    values, _ = table.numbers(name for name in table.names[1:] if table.text(name, last))
    if not values or not all(np.isclose(np.nansum(each[:-1]), each[-1], rtol=1e-3) for each in values.values()):
        return table
    warnings.warn(f"{table.file}, row {table.rows[last]}: a row of totals is not read.", JccopfWarning, stacklevel=2)
    return table.take(np.arange(last))


def with_units_in_names(table: Table, is_allowed: bool) -> Table:
    """Move a row of units below the header into the names of the columns, or refuse it."""
    if len(table) < 2 or len(table.columns) < 2 or table.text(table.names[0], 0)[:1] not in "-([":
        return table
    units = [table.text(name, 0) for name in table.names]
    if not all(map(_UNIT.fullmatch, units)) or re.search(r"\d", "".join(units)):
        return table
    if not is_allowed:
        cause = "this row seems to hold units. Remove it, and give the values in MW, $, hours, t/h, t and bar."
        raise InputError(table.fault(0, None, cause))
    columns = {}
    for (name, cells), bracketed in zip(table.columns.items(), units, strict=True):
        unit = bracketed.strip("-[]() ")
        columns[f"{name} [{unit}]" if _POWER_OR_ENERGY.fullmatch(unit) else name] = cells
    return replace(table, columns=columns).take(np.arange(1, len(table)))
