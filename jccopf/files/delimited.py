"""Tables in text files, whatever parts their cells."""

from __future__ import annotations

import csv
import io
import re
import warnings
from collections.abc import Collection, Iterator
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.csv

from jccopf.errors import Fault, InputError, JccopfWarning
from jccopf.files.layout import HEAD_ROWS, assemble, columns_of, find_header
from jccopf.files.table import Table, require_size
from jccopf.files.text import MEGABYTE, file_error

_SEPARATORS = (",", ";", "\t", "|", " ")
_LINE = re.compile(r'((?:(?<![^,;\t|\n])"(?:[^"]|""){0,200}+"(?![^,;\t|\n])|[^\n])*+)(?:\n|$)')
_SMALL = MEGABYTE // 16  # below this, Python's reader is as quick as Arrow's
_ROWS_AT_ONCE = 50_000


def _head(text: str) -> list[str]:
    """The first lines, and always whole ones. A line break within a quoted cell does not end a line."""
    end = text.find("\n", MEGABYTE // 4)
    end = text.find("\n", end + 1) if end >= 0 else end
    head = text if end < 0 else text[:end]
    if '"' not in head:
        return head.split("\n", HEAD_ROWS)[:HEAD_ROWS]
    return [line[1] for line in islice(_LINE.finditer(head), HEAD_ROWS)]


def _split(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def _find_layout(lines: list[str], expected: Collection[str]) -> tuple[str, int, list[str]]:
    """The separator, and the header's position and cells. Each line is split alone: a title may hold a stray quote."""
    options: list[tuple[tuple[int, int, int], str, int, list[str]]] = []
    for separator in _SEPARATORS:
        if separator != "," and not any(separator in line for line in lines):
            continue
        head = [_split(line, separator) for line in lines]
        position, hits = find_header(head, expected)
        width = len(head[position])
        if separator == " " and (hits < 2 or any(option[0][0] for option in options)):
            continue
        regular = sum(len(row) == width for row in head[position + 1 :]) if width > 1 else 0
        options.append(((hits, regular, width), separator, position, head[position]))
    return max(options, key=lambda option: option[0])[1:]


def _regular_columns(body: str, separator: str, width: int) -> list[pa.Array] | None:
    """The quick way, for a long file whose rows are all as wide as its header."""
    if len(body) < _SMALL or separator == " " or ' "' in body:
        return None
    names = [str(place) for place in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body.encode()),
            pyarrow.csv.ReadOptions(column_names=names, block_size=16 * MEGABYTE, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowException:
        return None
    # Fewer rows than lines: a quote spans lines, rightly or not.
    is_whole = len(table) == body.count("\n") + (not body.endswith("\n"))
    return [column.combine_chunks() for column in table.columns] if is_whole else None


def _records(file: str, body: str, separator: str, first_row: int) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not empty, with the line on which it starts."""
    reader = csv.reader(io.StringIO(body + "\n\0"), delimiter=separator, skipinitialspace=True)
    row = first_row
    unclosed = 'a quote (") opens in this row and is never closed.'
    try:
        for cells in reader:
            if cells and cells[-1].endswith("\0"):
                if cells != ["\0"]:
                    raise InputError(Fault(file, row, None, unclosed))
            elif cells:
                yield row, cells
            row = first_row + reader.line_num
    except csv.Error:
        raise InputError(Fault(file, row, None, f"a cell is far too long. Perhaps {unclosed}")) from None


def _ragged_columns(
    file: str, body: str, separator: str, header: list[str], first_row: int
) -> tuple[list[pa.Array], np.ndarray]:
    named = max((place + 1 for place, name in enumerate(header) if name.strip()), default=0)
    records, width = _records(file, body, separator, first_row), len(header)
    parts, rows, short = [columns_of([], width + 1)], [], []
    while batch := list(islice(records, _ROWS_AT_ONCE)):
        for row, cells in batch:
            rows.append(row)
            if cells[0].lstrip().startswith("#") and len(cells) != width:
                cells[:] = ["#"] if named > 1 else []
            elif len(cells) > width:  # all that lies past the header goes into one column
                cells[width:] = [next((cell for cell in cells[width:] if cell.strip()), "")]
            elif len(cells) < named and any(map(str.strip, cells)):
                short.append(row)
        parts.append(columns_of([cells for _, cells in batch], width + 1))
    if short:
        count = f" (and {len(short) - 1:,} more)" if len(short) > 1 else ""
        message = f"{file}, row {short[0]}{count}: there are fewer cells than columns. The last are taken as blank."
        warnings.warn(message, JccopfWarning, stacklevel=2)
    return [pa.concat_arrays(pieces) for pieces in zip(*parts, strict=True)], np.array(rows, dtype=int)


def parse_delimited(text: str, file: str, expected: Collection[str]) -> Table:
    if not re.search(r"[^\s,;]", text):
        return Table.empty(file)
    skipped = re.match(r"([ \t,;]*\n)*+", text)
    blank_rows = skipped[0].count("\n") if skipped else 0
    text = text[skipped.end() :] if skipped else text
    lines = _head(text)
    if max(map(len, lines)) > 4 * MEGABYTE:
        raise file_error(file, "it has a line of more than 4 MB, so it is no table that jccopf reads.")
    separator, position, header = _find_layout(lines, expected)
    if not header:
        raise file_error(file, "no header with the names of the columns was found.")
    start = sum(len(line) + 1 for line in lines[: position + 1])
    body, first_row = text[start:], blank_rows + text.count("\n", 0, start - 1) + 2
    header_row = first_row - 1 - lines[position].count("\n")
    require_size(file, body.count("\n"), len(header))
    columns = _regular_columns(body, separator, len(header))
    if columns is None:
        columns, rows = _ragged_columns(file, body, separator, header, first_row)
    else:
        rows = first_row + np.arange(len(columns[0]))
    return assemble(file, header, header_row, columns, rows, decimal="," if separator == ";" else ".")
