"""Read a user's table from a text file, a Parquet file or an Excel workbook. The content tells which, not the name."""

from __future__ import annotations

import io
import warnings
import zipfile
import zlib
from collections.abc import Collection
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from jccopf.errors import InputError
from jccopf.files.delimited import parse_delimited
from jccopf.files.layout import HEAD_ROWS, assemble, columns_of, find_header
from jccopf.files.table import Table, as_text, require_size
from jccopf.files.text import MEGABYTE, MOST_BYTES, StrPath, as_path, decode, file_error, read_bytes

MOST_WORKBOOK_BYTES = 500 * MEGABYTE  # unpacked


def _parse_parquet(data: bytes, file: str) -> Table:
    import pyarrow.parquet

    try:
        stored = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
        require_size(file, stored.metadata.num_rows, stored.metadata.num_columns)
        frame = stored.read(use_threads=False).to_pandas()
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise file_error(file, f"this Parquet file cannot be read: {error}") from None
    if frame.index.name is None and frame.index.dtype.kind == "M":
        frame = frame.rename_axis("")
    return Table.of_frame(frame, file)


def _sheet_rows(sheet: Any, most: int | None = None) -> list[list[str]]:
    rows, cells = [], 0
    sheet.reset_dimensions()  # the size that a sheet claims is often wrong
    for values in islice(sheet.iter_rows(values_only=True), most):
        row = [as_text(value) for value in values]
        while row and not row[-1]:
            row.pop()
        rows.append(row)
        cells = max(cells, len(row))
        require_size(sheet.title, len(rows), cells)
    return rows


def _table_sheet(book: Any, file: str, expected: Collection[str]) -> Any:
    """The first sheet that has an expected column, or else anything at all."""
    heads = [(sheet, _sheet_rows(sheet, HEAD_ROWS)) for sheet in book.worksheets]
    filled = [(sheet, find_header(head, expected)[1]) for sheet, head in heads if any(head)]
    sheets = [sheet for sheet, hits in filled if hits] or [sheet for sheet, _ in filled]
    if not sheets:
        raise file_error(file, "this workbook is empty.")
    if len(sheets) > 1:
        titles = ", ".join(repr(sheet.title) for sheet in sheets)
        raise file_error(
            file, f"it has tables on several sheets ({titles}). Save the one to read in a file of its own."
        )
    return sheets[0]


def _parse_workbook(data: bytes, file: str, expected: Collection[str]) -> Table:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise file_error(file, "this is a zip archive, not an .xlsx workbook. Unpack it, or save it as CSV.")
            if sum(member.file_size for member in archive.infolist()) > MOST_WORKBOOK_BYTES:
                raise file_error(file, "this workbook unpacks to more than 500 MB. Save it as CSV or Parquet.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, which are not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            rows = _sheet_rows(_table_sheet(book, file, expected))
    except InputError:
        raise
    except Exception as error:  # openpyxl raises whatever its XML and zip readers do
        raise file_error(file, f"this workbook cannot be read: {error}") from None
    position, _ = find_header(rows[:HEAD_ROWS], expected)
    columns = columns_of(rows[position + 1 :], max(map(len, rows)))
    return assemble(file, rows[position], position + 1, columns, np.arange(position + 1, len(rows)) + 1, decimal=".")


def _unpack(data: bytes, file: str, most_bytes: int) -> bytes:
    parts, room = [], most_bytes + 1
    while data.strip(b"\0"):
        stream = zlib.decompressobj(wbits=31)
        try:
            parts.append(stream.decompress(data, room))
        except zlib.error:
            raise file_error(file, "this gzip file is damaged.") from None
        room, data = room - len(parts[-1]), stream.unused_data
        if not room:
            raise file_error(file, f"it unpacks to more than {most_bytes // MEGABYTE:,} MB, the most that is read.")
        if not stream.eof:
            raise file_error(file, "this gzip file is cut short.")
    return b"".join(parts)


def read_table(path: StrPath, expected: Collection[str] = (), most_bytes: int = MOST_BYTES) -> Table:
    """A table as its user saved it. The `expected` names of columns help to tell the header from a title."""
    file, data = as_path(path).name, read_bytes(path, most_bytes)
    if data.startswith(b"\x1f\x8b"):
        data = _unpack(data, file, most_bytes)
    if data.startswith(b"PAR1"):
        return _parse_parquet(data, file)
    if data.startswith(b"PK\x03\x04"):
        return _parse_workbook(data, file, expected)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise file_error(file, "this is an old or password-protected Excel file. Save it as .xlsx or CSV.")
    text = decode(data, file)
    del data
    return parse_delimited(text, file, expected)
