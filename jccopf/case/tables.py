"""One table of elements, read by its kind's columns. Checks that need a second table are in `checks`."""

from __future__ import annotations

import difflib
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jccopf.elements import ELEMENTS
from jccopf.elements.columns import Column, Number, Text
from jccopf.elements.element import Element
from jccopf.errors import Fault, JccopfWarning, suggest
from jccopf.files.names import shown, squash
from jccopf.files.numbers import BLANKS
from jccopf.files.table import Table
from jccopf.timeseries.stamps import read_seconds

MOST_ELEMENTS = 1_000_000
LARGEST = 1e15  # a value from here on is infinite
_MOST_UNKNOWN_COLUMNS = 200  # each is compared with every known one

_NOTE_COLUMNS = {
    *("name", "label", "index", "description", "source"),
    *("note", "notes", "comment", "comments", "remark", "remarks"),
}
_FLAG_WORDS = {"true": 1.0, "yes": 1.0, "on": 1.0, "open": 1.0, "false": 0.0, "no": 0.0, "off": 0.0, "closed": 0.0}
# Here a blank means a full outage, or one with no end, which a word for "unknown" must not be taken for.
_TABLES_WITHOUT_GAP_WORDS = ("events",)


@dataclass(frozen=True)
class ElementRows:
    """Every column of a table, with blanks filled in. A number at fault is NaN, and a missing text is "".

    `is_known` is False where the ids could not be read, so that a reference to one cannot be judged.
    """

    kind: type[Element]
    source: Table
    texts: dict[str, list[str]]
    numbers: dict[str, np.ndarray]
    is_known: bool = True

    def __len__(self) -> int:
        return len(self.source)

    @property
    def ids(self) -> list[str]:
        return self.texts.get("id", [])

    def to_frame(self) -> pd.DataFrame:
        index = pd.Index(self.ids, dtype=object, name="id") if self.kind.has_id else pd.RangeIndex(len(self))
        columns = {
            column.name: pd.Series(self.texts[column.name], index, dtype=object)
            if isinstance(column, Text)
            else self.numbers[column.name]
            for column in self.kind.columns
        }
        return pd.DataFrame(columns, index)


def read_rows(name: str, table: Table, faults: list[Fault]) -> ElementRows:
    """Read a table by its kind's columns, and add what is wrong with it to `faults`."""
    kind = ELEMENTS[name]
    if len(table) > MOST_ELEMENTS:
        faults.append(Fault(table.file, None, None, f"it has {len(table):,} rows; the most is {MOST_ELEMENTS:,}."))
        return unknown_rows(name, table.file)
    headers = _match_headers(table, kind, faults)
    texts = {
        column.name: _read_texts(table, headers.get(column.name), column, faults)
        for column in _columns_with_id(kind)
        if isinstance(column, Text)
    }
    if kind.has_id:
        faults += _repeated_ids(table, texts["id"])
    numbers = _read_numbers(table, kind, headers, faults)
    for lower, upper in kind.ordered:
        faults += _order_faults(table, numbers, lower, upper)
    if name in _TABLES_WITHOUT_GAP_WORDS:
        faults += _gap_word_faults(table, kind, headers)
    naming_columns = [column for column in ("id", "from_bus", "to_bus") if column in texts]
    is_known = not len(table) or all(column in headers for column in naming_columns)
    return ElementRows(kind, table, texts, numbers, is_known)


def unknown_rows(name: str, file: str) -> ElementRows:
    """What stands for a table that could not be read."""
    return replace(read_rows(name, Table.empty(file), []), is_known=False)


def column_names(kind: type[Element]) -> list[str]:
    return [column.name for column in _columns_with_id(kind)]


def is_note(column: str) -> bool:
    """Whether a column is meant for people, and is passed over without a word."""
    return column.startswith("#") or squash(column) in _NOTE_COLUMNS


def read_flags(table: Table, headers: list[str]) -> tuple[dict[str, np.ndarray], list[Fault]]:
    """Columns of 0 and 1, which may be spelt true and false. NaN is a blank."""
    values, number_faults = table.numbers(headers)
    for header in {fault.column or "" for fault in number_faults}:
        from_words = [_FLAG_WORDS.get(text.lower(), np.inf if text else np.nan) for text in table.texts(header)]
        values[header] = np.where(np.isnan(values[header]), from_words, values[header])
    faults = []
    for header, column in values.items():
        is_wrong = ~np.isnan(column) & (column != 0) & (column != 1)
        faults += table.faults(
            is_wrong, header, lambda at, header=header: f"{shown(table.text(header, at))} is neither 0 nor 1."
        )
    return values, faults


def blank_faults(table: Table, header: str, values: np.ndarray, known_faults: list[Fault]) -> list[Fault]:
    """Faults for the blanks in a column that needs a value in every row. A cell that is at fault already is NaN too."""
    rows_at_fault = {fault.row for fault in known_faults if fault.column == header}
    if None in rows_at_fault or not np.isnan(values).any():
        return []
    is_blank = np.isnan(values) & ~np.isin(table.rows, np.array(list(rows_at_fault)))
    return table.faults(is_blank, header, "a number is needed here.")


def _columns_with_id(kind: type[Element]) -> tuple[Column, ...]:
    return (Text("id"), *kind.columns) if kind.has_id else kind.columns


def _match_headers(table: Table, kind: type[Element], faults: list[Fault]) -> dict[str, str]:
    """The table's own spelling of each of the kind's columns that it has."""
    names = column_names(kind)
    name_of = {squash(name): name for name in names}
    headers: dict[str, str] = {}
    unknown = []
    for header in table.names:
        name = name_of.get(squash(header))
        if name in headers:
            faults.append(table.fault(None, header, f"it means the same as the column {headers[name]!r}."))
        elif name:
            headers[name] = header
        elif not is_note(header):
            unknown.append(header)

    absent = [name for name in names if name not in headers]
    meant = {header: _column_meant(header, absent, names) for header in unknown[:_MOST_UNKNOWN_COLUMNS]}
    for header, name in meant.items():
        if name:
            cause = f"there is no such column. Did you mean {name!r}? If it is a note, start its name with #."
            faults.append(table.fault(None, header, cause))
    if unread := [header for header, name in meant.items() if not name]:
        message = f"{table.file}: {', '.join(map(repr, unread))} is not read. Its columns are {', '.join(names)}."
        warnings.warn(message, JccopfWarning, stacklevel=2)
    for column in _columns_with_id(kind) if len(table) else ():
        is_required = column.required if isinstance(column, Text) else column.blank is None
        if is_required and column.name in absent and column.name not in meant.values():
            faults.append(table.fault(None, column.name, "this column is missing."))
    return headers


def _column_meant(header: str, absent: list[str], names: list[str]) -> str | None:
    """The column that an unknown header misspells or cuts short. One that the table has already must be closer."""
    header = header.lower()
    candidates = (
        difflib.get_close_matches(header, absent, n=1, cutoff=0.7)
        or difflib.get_close_matches(header, names, n=1, cutoff=0.82)
        or [name for name in absent if len(header) > 2 and name.startswith(f"{header}_")]
    )
    return candidates[0] if candidates else None


def _read_numbers(
    table: Table, kind: type[Element], headers: dict[str, str], faults: list[Fault]
) -> dict[str, np.ndarray]:
    columns = [column for column in kind.columns if isinstance(column, Number)]
    present = [column for column in columns if column.name in headers]
    cells, cell_faults = table.numbers(headers[column.name] for column in present if not column.is_flag)
    if flag_headers := [headers[column.name] for column in present if column.is_flag]:
        flags, flag_faults = read_flags(table, flag_headers)
        cells |= {header: np.clip(values, 0, 1) for header, values in flags.items()}
        cell_faults += flag_faults
    faults += cell_faults

    numbers = {}
    for column in columns:
        if header := headers.get(column.name):
            faults += _value_faults(table, header, column, cells[header], cell_faults)
            numbers[column.name] = _with_blanks_filled(table, header, column, cells[header], cell_faults)
        else:
            numbers[column.name] = np.full(len(table), np.nan if column.blank is None else column.blank, dtype=float)
    return numbers


def _value_faults(
    table: Table, header: str, column: Number, values: np.ndarray, cell_faults: list[Fault]
) -> list[Fault]:
    is_unlimited = (values >= LARGEST) & (column.blank == np.inf or column.may_be_unlimited)
    rules = [
        ((abs(values) >= LARGEST) & ~is_unlimited, "is too large; a finite number is needed"),
        (values < column.at_least, f"is below {column.at_least:g}, the least that it may be"),
        (values > column.at_most, f"is above {column.at_most:g}, the most that it may be"),
    ]
    if column.above is not None:
        rules.append((values <= column.above, f"must be above {column.above:g}"))
    faults = []
    for is_wrong, cause in rules:
        if is_wrong.any():
            faults += table.faults(is_wrong, header, lambda at, cause=cause: f"{values[at]:.10g} {cause}.")
    if column.blank is None:
        faults += blank_faults(table, header, values, cell_faults)
    elif table.header_row is not None and np.isnan(values).any():
        # A spreadsheet's #N/A is a gap in a history, but here it would pass for a cost of 0 or for no limit.
        is_failed_lookup = [text.upper() == "#N/A" for text in table.texts(header)]
        cause = "'#N/A' is a spreadsheet's error. Give a number, or leave it blank."
        faults += table.faults(is_failed_lookup, header, cause)
    return faults


def _with_blanks_filled(
    table: Table, header: str, column: Number, values: np.ndarray, cell_faults: list[Fault]
) -> np.ndarray:
    is_blank = np.isnan(values)
    filling = np.nan if column.blank is None else column.blank
    # In a DataFrame, NaN throughout is how a Case holds a column that was never given.
    if column.blank_cell is not None and (table.header_row is not None or not is_blank.all()):
        filling = column.blank_cell
    if cell_faults:
        is_blank &= ~np.isin(table.rows, [fault.row or 0 for fault in cell_faults if fault.column == header])
    return np.where(is_blank, filling, values)


def _order_faults(table: Table, numbers: dict[str, np.ndarray], lower: str, upper: str) -> list[Fault]:
    return table.faults(
        numbers[lower] > numbers[upper],
        lower,
        lambda at: f"{numbers[lower][at]:.10g} is above {upper}, {numbers[upper][at]:.10g}.",
    )


def _gap_word_faults(table: Table, kind: type[Element], headers: dict[str, str]) -> list[Fault]:
    faults = []
    for column in kind.columns:
        header = headers.get(column.name)
        if header and (isinstance(column, Number) or column.is_time):
            texts = table.texts(header)
            wanted = "a number" if isinstance(column, Number) else "a time"
            faults += table.faults(
                [bool(text) and text.lower() in BLANKS for text in texts],
                header,
                lambda at, texts=texts, wanted=wanted: (
                    f"{shown(texts[at])} is not {wanted}. Give one, or leave it blank."
                ),
            )
    return faults


def _read_texts(table: Table, header: str | None, column: Text, faults: list[Fault]) -> list[str]:
    if header is None:
        return [""] * len(table)
    texts = table.texts(header)
    if column.required and "" in texts:
        faults += table.faults([not text for text in texts], header, "a name is needed here.")
    if column.is_time:
        return _read_times(table, header, texts, faults)
    if choices := column.choices:
        texts = [text.lower() for text in texts]
        faults += table.faults(
            [text not in ("", *choices) for text in texts],
            header,
            lambda at: f"{shown(texts[at])} is not {' or '.join(choices)}, nor blank.{suggest(texts[at], choices)}",
        )
    return texts


def _read_times(table: Table, header: str, texts: list[str], faults: list[Fault]) -> list[str]:
    """A column of times as ISO text, in UTC where it gives a zone."""
    times = [""] * len(table)
    filled = np.flatnonzero([text.lower() not in BLANKS for text in texts])
    if len(filled):
        seconds, time_faults = read_seconds(table.take(filled), header)
        faults += time_faults
        for position, time in zip(filled, seconds, strict=True):
            times[position] = "" if np.isnan(time) else str(np.datetime64(round(time), "s"))
    return times


def _repeated_ids(table: Table, ids: list[str]) -> list[Fault]:
    if len(set(ids)) == len(ids):
        return []
    first = {name: position for position, name in reversed(list(enumerate(ids)))}
    return table.faults(
        [bool(name) and first[name] != position for position, name in enumerate(ids)],
        "id",
        lambda at: f"{shown(ids[at])} is a duplicate: row {table.rows[first[ids[at]]]} has this id too.",
    )
