"""Tables that the user adds to an import: files, or DataFrames."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import pandas as pd

from jccopf.case.tables import read_flags
from jccopf.elements import ELEMENTS
from jccopf.elements.columns import Number
from jccopf.errors import raise_faults
from jccopf.files.reading import read_table
from jccopf.files.table import Table
from jccopf.importers.draft import Notes, Origin
from jccopf.timeseries.reading import TableSource


def as_table(source: TableSource, label: str, expected: Collection[str]) -> Table:
    """The table in a file or a DataFrame. Faults in a DataFrame are reported under the `label`."""
    return Table.of_frame(source, label) if isinstance(source, pd.DataFrame) else read_table(source, expected)


def require_column(table: Table, *spellings: str) -> str:
    """The header of a column that the table must have under one of these names."""
    header = table.find(*spellings)
    if header is None:
        Origin(table.file, table.header_row).refuse(
            f"there is no column {spellings[0]}; it has {', '.join(table.names[:20])}."
        )
    return header


def rows_of(
    table: Table, kind: str, key: str, notes: Notes, more: Collection[str] = ()
) -> Iterator[tuple[str, Origin, Mapping[str, Any]]]:
    """Each row's key, and its filled cells among the columns of a case's table and `more` columns of numbers."""
    schema = ELEMENTS[kind].columns
    headers = {name: header for name in (*(column.name for column in schema), *more) if (header := table.find(name))}
    numeric = {*more, *(column.name for column in schema if isinstance(column, Number))}
    flags = {column.name for column in schema if isinstance(column, Number) and column.is_flag}
    numbers, faults = table.numbers(header for name, header in headers.items() if name in numeric - flags)
    flag_values, flag_faults = read_flags(table, [header for name, header in headers.items() if name in flags])
    raise_faults(faults + flag_faults, table.file)
    numbers |= flag_values
    cells = {name: numbers[header] if name in numeric else table.texts(header) for name, header in headers.items()}
    for place in cells.keys() & {"bus", "gas_node"}:
        cells[place] = [_plain_number(name) for name in table.texts(headers[place])]
    unread = [header for header in table.names if header not in (key, *headers.values())]
    notes.left_out(f"Columns of {table.file} that are not read", unread)

    seen = set()
    for position, name in enumerate(table.texts(key)):
        origin = Origin(table.file, int(table.rows[position]))
        name = _plain_number(name) if kind == "generators" else name
        if not name or name in seen:
            origin.refuse(f"{name!r} has a row already." if name else "this cell is blank.", key)
        seen.add(name)
        row = {column: values[position] for column, values in cells.items()}
        yield name, origin, {column: cell for column, cell in row.items() if _is_filled(cell)}


def _plain_number(name: str) -> str:
    """Turn 7.0 into 7. Networks number their buses and nodes, which pandas writes as floats beside a blank."""
    return re.sub(r"^(\d+)\.0+$", r"\1", name)


def _is_filled(cell: str | float) -> bool:
    return bool(cell) if isinstance(cell, str) else not math.isnan(cell)
