"""The CSV tables that jccopf writes, and reading them back exactly."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jccopf.files.atomic import atomic_file
from jccopf.files.text import StrPath, as_path, file_error, read_bytes

# A spreadsheet would run such text as a formula; after an apostrophe it stays text. A signed number is harmless.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_SIGNED_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]')
_ROWS_AT_ONCE = 100_000


def escape(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run."""
    return f"'{text}" if _FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text) else text


def unescape(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _cell(value: object) -> str:
    text = escape(value) if isinstance(value, str) else str(value)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _cells(column: pd.Series) -> pa.Array:
    """A column as the text of its cells, with null for a blank."""
    kind = column.dtype.kind if isinstance(column.dtype, np.dtype) else "O"
    if kind == "f":
        cells = pc.cast(pa.array(column.to_numpy(dtype=float), from_pandas=True), pa.string())
        # "3.0", not "3": the column must read back as floats.
        is_whole = pc.ascii_is_decimal(pc.ascii_ltrim(cells, "-"))
        return pc.if_else(is_whole, pc.binary_join_element_wise(cells, ".0", ""), cells)
    if kind in "iu":
        return pc.cast(pa.array(column.to_numpy()), pa.string())
    if kind == "M":
        times = pa.array(column.to_numpy().astype("datetime64[s]"), from_pandas=True)
        return pc.replace_substring(pc.cast(times, pa.string()), " ", "T")
    codes, distinct = pd.factorize(column)
    return pa.array([_cell(value) for value in distinct.tolist()], pa.string()).take(pa.array(codes, mask=codes < 0))


def table_bytes(frame: pd.DataFrame, header: bool = True) -> bytes:
    """The frame's columns as CSV, at full precision. NaN is a blank cell."""
    head = (",".join(_cell(str(name)) for name in frame.columns) + "\n").encode() if header else b""
    if frame.empty:
        return head
    lines = pc.binary_join_element_wise(*(_cells(column) for _, column in frame.items()), ",", null_handling="replace")
    return head + ("\n".join(lines.to_pylist()) + "\n").encode()


def write_table(frame: pd.DataFrame, path: StrPath) -> None:
    with atomic_file(path) as temporary, temporary.open("wb") as file:
        for first in range(0, max(len(frame), 1), _ROWS_AT_ONCE):
            file.write(table_bytes(frame.iloc[first : first + _ROWS_AT_ONCE], header=first == 0))


def _as_series(cells: pa.ChunkedArray) -> pd.Series:
    if pa.types.is_null(cells.type):
        return pd.Series(np.full(len(cells), np.nan))
    if not pa.types.is_string(cells.type):
        return pd.Series(cells.to_numpy())
    coded = cells.combine_chunks().dictionary_encode()
    distinct = np.array([unescape(text) for text in coded.dictionary.to_pylist()], dtype=object)
    return pd.Series(distinct[coded.indices.to_numpy()], dtype=object)


def read_own_table(path: StrPath, text: Collection[str] = ("id",), size: int | None = None) -> pd.DataFrame:
    """A table as `write_table` wrote it, up to a `size` in bytes. The `text` columns stay text."""
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(read_bytes(path)[:size]),
            pyarrow.csv.ReadOptions(use_threads=False),
            pyarrow.csv.ParseOptions(newlines_in_values=True),
            pyarrow.csv.ConvertOptions(column_types={escape(name): pa.string() for name in text}, null_values=[""]),
        )
        names = [unescape(name) for name in table.column_names]
    except (pa.ArrowException, UnicodeDecodeError) as error:
        raise file_error(as_path(path).name, f"it is no longer as jccopf wrote it: {error}.") from None
    return pd.DataFrame({name: _as_series(cells) for name, cells in zip(names, table.columns, strict=True)})
