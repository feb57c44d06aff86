"""Find the table among the rows of a sheet: below any title, and without empty rows and columns."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jccopf.errors import Fault, raise_faults
from jccopf.files.extra_rows import require_no_unit_row, without_totals
from jccopf.files.names import shown, squash, tidy
from jccopf.files.own_tables import unescape
from jccopf.files.table import Cells, Table

HEAD_ROWS = 100
_STARTS_AS_NUMBER = re.compile(r"[+\-.,]?\d")


def find_header(head: Sequence[Sequence[str]], expected: Collection[str]) -> tuple[int, int]:
    """The header's position among the first rows, and how many of the expected names it holds."""
    wanted = {squash(name) for name in expected}
    filled = [[cell for cell in map(str.strip, row) if cell] for row in head]
    hits = [len(wanted.intersection(map(squash, row))) for row in filled]
    if most := max(hits, default=0):
        # A title may hold an expected word too, but the header has more cells.
        return max((i for i, found in enumerate(hits) if found == most), key=lambda i: len(filled[i])), most
    widest = max(map(len, filled), default=0)
    return next((i for i, row in enumerate(filled) if len(row) == widest or len(row) > max(2, widest / 2)), 0), 0


def _mask(flags: pa.Array) -> np.ndarray:
    return flags.to_numpy(zero_copy_only=False)


def _rows_with_data(header: Sequence[str], columns: Sequence[pa.Array], filled: Sequence[np.ndarray]) -> np.ndarray:
    """Not the empty rows, nor comments, nor a header that is repeated where files were joined."""
    count = np.zeros(len(columns[0]), dtype=int)
    for flags in filled:
        count += flags
    keep = count > 0
    if sum(map(bool, header)) > 1:
        keep &= ~(_mask(pc.starts_with(columns[0], "#")) & (count == 1))
        first = next(i for i, name in enumerate(header) if name)
        for position in np.flatnonzero(_mask(pc.equal(columns[first], header[first]))):
            keep[position] &= [column[position].as_py() for column in columns] != list(header)
    return keep


def _is_row_counter(cells: pa.Array) -> bool:
    """An index that pandas or R wrote without a name."""
    return pc.all(pc.ascii_is_decimal(cells)).as_py() is not False


def assemble(
    file: str, header: Sequence[str], header_row: int, columns: Sequence[pa.Array], rows: np.ndarray, decimal: str
) -> Table:
    """A table from the header and the columns of text below it, which may be more than the header names."""
    header = [tidy(name) for name in header] + [""] * (len(columns) - len(header))
    columns = [pc.utf8_trim_whitespace(column) for column in columns]
    filled = [_mask(pc.not_equal(column, "")) for column in columns]
    keep = _rows_with_data(header, columns, filled)
    named: dict[str, Cells] = {}
    faults = []
    for place, (name, column, flags) in enumerate(zip(map(unescape, header), columns, filled, strict=True)):
        cells = column if keep.all() else column.filter(pa.array(keep))
        if name and name in named:
            faults.append(Fault(file, header_row, name, "there are two columns of this name."))
        elif name and not re.fullmatch(r"Unnamed: \d+", name):
            named[name] = cells
        elif not (flags & keep).any() or (not named and _is_row_counter(cells)):
            continue
        elif not named:
            named[""] = cells  # an index with no name, such as a DataFrame's times
        else:
            first = int(np.argmax(flags & keep))
            cause = f"cell {place + 1}, {shown(column[first].as_py())}, has no column name above it."
            if _STARTS_AS_NUMBER.match(column[first].as_py()):
                cause += " If commas part the cells, numbers need a decimal point and no comma between thousands."
            faults.append(Fault(file, int(rows[first]), None, cause))
    raise_faults(faults, file)
    table = Table(file, named, rows[keep], decimal, escaped=True, header_row=header_row)
    require_no_unit_row(table)
    return without_totals(table)


def columns_of(body: Sequence[Sequence[str]], width: int) -> list[pa.Array]:
    """Rows of any length as columns."""
    return [pa.array([row[i] if i < len(row) else "" for row in body], pa.string()) for i in range(width)]
