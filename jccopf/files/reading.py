"""Read a user's table from a text file, a Parquet file or an Excel workbook. The content tells which, not the name."""

from __future__ import annotations

import csv
import gzip
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from jccopf.errors import Fault, InputError, JccopfWarning, raise_faults
from jccopf.files.layout import HEAD_ROWS, columns_of, find_header, table_of_cells, with_units_in_names
from jccopf.files.names import shown
from jccopf.files.table import Table, as_series_text, as_text, require_size
from jccopf.files.text import MEGABYTE, MOST_BYTES, StrPath, as_path, decode, file_error, read_bytes

MOST_WORKBOOK_BYTES = 500 * MEGABYTE  # unpacked
_RAGGED_ROWS_AT_ONCE = 50_000  # rows are held as Python lists only in batches of this size

# The first bytes of each kind of file.
_GZIP = b"\x1f\x8b"
_ZIP = b"PK\x03\x04"
_PARQUET = b"PAR1"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"

# A line break within a quoted cell does not end a line, but a title may hold a stray quote.
_LINE = re.compile(r'((?:(?<![^,;\t|\n])"(?:[^"]|""){0,200}+"(?![^,;\t|\n])|[^\n"]++|")*+)(?:\n|$)')


def read_table(
    path: StrPath, expected: Collection[str] = (), most_bytes: int = MOST_BYTES, *, is_series: bool = False
) -> Table:
    """A table as its user saved it. The `expected` names of columns help to tell the header from a title.

    In a series, a row of units joins the names, as in `load [kW]`. In any other table such a row is a fault, since
    its units may not be those that are due.
    """
    file = as_path(path).name
    data = _unpacked(read_bytes(path, most_bytes), file, most_bytes)
    if data.startswith(_PARQUET):
        return _parse_parquet(data, file, is_series)
    if data.startswith(_OLD_EXCEL):
        raise file_error(file, "this is an old or password-protected Excel file. Save it as .xlsx or CSV.")
    if data.startswith(_ZIP):
        table = _parse_workbook(data, file, expected, as_series_text if is_series else as_text)
    else:
        text = decode(data, file)
        del data
        table = _parse_text(text, file, expected)
    return with_units_in_names(table, is_allowed=is_series)


@contextmanager
def _refusing(file: str, kind: str, *errors: type[Exception]) -> Iterator[None]:
    """Turn these errors of a library into a fault of the file."""
    try:
        yield
    except InputError:
        raise
    except errors as error:
        raise file_error(file, f"this {kind} cannot be read: {error}") from None


def _unpacked(data: bytes, file: str, most_bytes: int) -> bytes:
    """The one file in a gzip or zip archive. A workbook stays as it is."""
    errors = (OSError, EOFError, RuntimeError, ValueError, zlib.error, zipfile.BadZipFile)
    with _refusing(file, "archive is damaged or cut short, and", *errors):
        if data.startswith(_GZIP):
            with gzip.open(io.BytesIO(data)) as packed:
                data = packed.read(most_bytes + 1)
        if data.startswith(_ZIP):
            data = _unzipped(data, file, most_bytes)
    if len(data) > most_bytes:
        raise file_error(file, f"it unpacks to more than {most_bytes // MEGABYTE:,} MB, the most that is read.")
    return data


def _unzipped(data: bytes, file: str, most_bytes: int) -> bytes:
    archive = zipfile.ZipFile(io.BytesIO(data))
    members = [member for member in archive.infolist() if member.file_size and "__MACOSX" not in member.filename]
    if "xl/workbook.xml" in archive.namelist():
        if sum(member.file_size for member in members) > MOST_WORKBOOK_BYTES:
            raise file_error(file, "this workbook unpacks to more than 500 MB. Save it as CSV or Parquet.")
        return data
    if len(members) == 1:
        data = archive.open(members[0]).read(most_bytes + 1)
    if data.startswith(_ZIP):
        raise file_error(file, "this zip archive is no .xlsx workbook, nor one CSV file. Unpack it.")
    return data


# Text files


class _Header(NamedTuple):
    """The header of a text file as one separator shows it. Its position is among the file's first lines."""

    separator: str
    position: int
    cells: list[str]
    expected_names: int
    regular_rows: int  # below it, with as many cells as it has


def _find_header_line(lines: list[str], expected: Collection[str]) -> _Header | None:
    """Try each separator, and keep the one under which the header has the most expected names.

    A sniffer that knows no names of columns is misled by titles and decimal commas.
    """
    headers: list[_Header] = []
    for separator in [",", *(mark for mark in ";\t| " if any(mark in line for line in lines))]:
        with suppress(csv.Error):
            rows = [next(csv.reader([line], delimiter=separator, skipinitialspace=True), []) for line in lines]
            position, expected_names = find_header(rows, expected)
            regular_rows = sum(len(row) == len(rows[position]) > 1 for row in rows[position + 1 :])
            # Names and times hold spaces, so these part the cells only where nothing else does.
            another_works = any(header.expected_names or header.regular_rows for header in headers)
            if separator != " " or (expected_names > 1 and not another_works):
                headers.append(_Header(separator, position, rows[position], expected_names, regular_rows))
    return max(headers, key=lambda each: (each.expected_names, each.regular_rows, len(each.cells)), default=None)


def _regular_columns(body: str, separator: str, width: int) -> list[pa.Array] | None:
    """Read the body quickly if it has a row on each line, as wide as the header. Otherwise give None."""
    if separator == " " or ' "' in body or body.count('"') % 2:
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
    line_count = body.count("\n") + (not body.endswith("\n"))
    return [column.combine_chunks() for column in table.columns] if len(table) == line_count else None


def _ragged_rows(file: str, body: str, header: _Header, first_row: int) -> Iterator[list[str]]:
    """Each row's number and its cells. All that lies past the header goes into one cell."""
    end_mark = "\0"  # a last line of its own, unless an open quote swallows it
    reader = csv.reader(io.StringIO(f"{body}\n{end_mark}"), delimiter=header.separator, skipinitialspace=True)
    width = len(header.cells)
    named_width = max((place + 1 for place, name in enumerate(header.cells) if name.strip()), default=0)
    row = first_row
    short_rows: list[int] = []
    with suppress(csv.Error):
        for cells in reader:
            if cells == [end_mark]:
                _warn_of_short_rows(file, short_rows)
                return
            if cells and cells[-1].endswith(end_mark):
                break
            if any(map(str.strip, cells)) and (len(cells) == width or not cells[0].lstrip().startswith("#")):
                if len(cells) < named_width:
                    short_rows.append(row)
                yield [str(row), *cells[:width], next(filter(str.strip, cells[width:]), "")]
            row = first_row + reader.line_num
    raise InputError(Fault(file, row, None, 'a quote (") opens in this row and is never closed.'))


def _warn_of_short_rows(file: str, rows: list[int]) -> None:
    if rows:
        others = f" (and {len(rows) - 1:,} more)" if len(rows) > 1 else ""
        cause = "there are fewer cells than columns. The last are taken as blank."
        warnings.warn(f"{file}, row {rows[0]}{others}: {cause}", JccopfWarning, stacklevel=2)


def _ragged_columns(file: str, body: str, header: _Header, first_row: int) -> tuple[list[pa.Array], np.ndarray]:
    """The columns of a body whose rows differ in length, and each row's number."""
    rows = _ragged_rows(file, body, header, first_row)
    width = len(header.cells) + 2
    batches = [columns_of([], width)]
    while batch := list(islice(rows, _RAGGED_ROWS_AT_ONCE)):
        batches.append(columns_of(batch, width))
    row_numbers, *columns = map(pa.concat_arrays, zip(*batches, strict=True))
    return columns, np.array(row_numbers.cast(pa.int64()))


def _parse_text(text: str, file: str, expected: Collection[str]) -> Table:
    first_character = re.search(r"[^\s,;]", text)
    if not first_character:
        return Table.empty(file)
    top = text.rfind("\n", 0, first_character.start()) + 1
    lines = [line[1] for line in islice(_LINE.finditer(text, top, top + 4 * MEGABYTE), HEAD_ROWS)]
    header = _find_header_line(lines, expected)
    if header is None or not header.cells:
        raise file_error(file, "no header with the names of the columns was found.")

    body_start = top + sum(len(line) + 1 for line in lines[: header.position + 1])
    body = text[body_start:]
    first_row = text.count("\n", 0, body_start - 1) + 2
    require_size(file, body.count("\n"), len(header.cells))
    if columns := _regular_columns(body, header.separator, len(header.cells)):
        rows = first_row + np.arange(len(columns[0]))
    else:
        columns, rows = _ragged_columns(file, body, header, first_row)

    header_row = first_row - 1 - lines[header.position].count("\n")
    decimal = "," if header.separator == ";" else "."
    table = table_of_cells(file, header.cells, header_row, columns, rows, decimal)
    return replace(table, title="\n".join(lines[: header.position]))


# Parquet files and workbooks


def _parse_parquet(data: bytes, file: str, is_series: bool) -> Table:
    from pyarrow import parquet

    with _refusing(file, "Parquet file", pa.ArrowException, OSError, ValueError, KeyError, TypeError, OverflowError):
        stored = parquet.ParquetFile(pa.BufferReader(data))
        require_size(file, stored.metadata.num_rows, stored.metadata.num_columns)
        frame = stored.read(use_threads=False).to_pandas()
    return Table.of_frame(frame, file, is_series=is_series)


def _sheet_rows(sheet: Any, spell: Callable[[Any], str], most: int | None = None) -> list[list[str]]:
    """A sheet's rows as text, without the empty cells at their ends."""
    rows = []
    width = 0
    sheet.reset_dimensions()  # the size that a sheet claims is often wrong
    for values in islice(sheet.iter_rows(values_only=True), most):
        row = [spell(value) for value in values]
        while row and not row[-1]:
            row.pop()
        rows.append(row)
        width = max(width, len(row))
        require_size(sheet.title, len(rows), width)
    return rows


def _sheet_with_the_table(book: Any, file: str, expected: Collection[str]) -> Any:
    heads = {sheet: head for sheet in book.worksheets if any(head := _sheet_rows(sheet, as_text, HEAD_ROWS))}
    sheets = [sheet for sheet, head in heads.items() if find_header(head, expected)[1]] or list(heads)
    if not sheets:
        raise file_error(file, "this workbook is empty.")
    if len(sheets) > 1:
        titles = ", ".join(repr(sheet.title) for sheet in sheets)
        cause = f"it has tables on several sheets ({titles}). Save the one to read in a file of its own."
        raise file_error(file, cause)
    return sheets[0]


def _replace_formulas(
    rows: list[list[str]], stored: Any, header_position: int, file: str, spell: Callable[[Any], str]
) -> None:
    """Put each formula's stored value in its place.

    Only a spreadsheet program stores such a value, and it marks an empty one as text.
    """
    faults = []
    stored.reset_dimensions()
    for position, (row, cells) in enumerate(zip(rows, stored.iter_rows(), strict=False)):
        for place, (text, cell) in enumerate(zip(row, cells, strict=False)):
            if text and cell.value is None and cell.data_type == "n" and position >= header_position:
                header = rows[header_position]
                cause = (
                    f"cell {cell.coordinate} holds a formula with no stored value, {shown(text)}. Open the workbook in "
                    "a spreadsheet program and save it, or write the value itself."
                )
                faults.append(
                    Fault(file, position + 1, (header[place] or None) if place < len(header) else None, cause)
                )
            row[place] = spell(cell.value)
    raise_faults(faults, file)


def _parse_workbook(data: bytes, file: str, expected: Collection[str], spell: Callable[[Any], str]) -> Table:
    import openpyxl

    # openpyxl raises whatever its XML and zip readers do, and warns of styles, which are not read.
    with _refusing(file, "workbook", Exception), warnings.catch_warnings(action="ignore"):
        sheet = _sheet_with_the_table(openpyxl.load_workbook(io.BytesIO(data), read_only=True), file, expected)
        rows = _sheet_rows(sheet, spell)
        position, _ = find_header(rows[:HEAD_ROWS], expected)
        if any(text.startswith(("=", "<openpyxl")) for row in rows for text in row):  # an array formula is an object
            stored = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)[sheet.title]
            _replace_formulas(rows, stored, position, file, spell)
    columns = columns_of(rows[position + 1 :], max(map(len, rows)))
    row_numbers = np.arange(position + 1, len(rows)) + 1
    table = table_of_cells(file, rows[position], position + 1, columns, row_numbers, decimal=".")
    return replace(table, title="\n".join(map(" ".join, rows[:position])))
