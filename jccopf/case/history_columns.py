"""What the columns of a history mean, in a wide table or a long one."""

from __future__ import annotations

import difflib
import re
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jccopf.errors import Fault, JccopfWarning
from jccopf.files.table import Table, require_size

SIDES = ("forecast", "actual")
UNNAMED = "wind"  # the variable of a file with just `forecast` and `actual`
_ID, _KIND = ("id", "variable", "farm", "wind_farm", "name", "site", "plant", "series"), ("kind", "type", "side")
_VALUE = ("value", "mw", "value_mw", "power", "power_mw")
LONG_NAMES = (*_ID, *_KIND, *_VALUE, *SIDES)
_SUFFIX = re.compile(
    r"(?:(?P<id>.*?\S)(?:_|\s*[-.:]?\s*\(?))??(?P<side>forecast|actual)s?\)?(?:[\s_]*[(\[]?mw[)\]]?)?", re.I | re.S
)
_PREFIX = re.compile(r"(?P<side>forecast|actual)s?[\s_.:-]+(?P<id>.+)", re.I)

# A variable and its side; a column that is neither a forecast nor an actual has the side None.
Key = tuple[str, str | None]


@dataclass
class Series:
    """Columns of numbers. `positions` are the rows of the user's table that their rows stand for."""

    values: dict[Key, np.ndarray]
    positions: np.ndarray
    faults: list[Fault]


def meaning(name: str) -> Key:
    found = len(name) < 200 and (_SUFFIX.fullmatch(name) or _PREFIX.fullmatch(name))
    return (found["id"] or UNNAMED, found["side"].lower()) if found else (name, None)


def misspelling(name: str) -> str | None:
    """The column that was probably meant, where a name nearly is one that a history has."""
    stem, _, last = name.replace(" ", "_").rpartition("_")
    close = difflib.get_close_matches(last.lower(), SIDES if stem else (*SIDES, "issued"), n=1, cutoff=0.76)
    return f"{stem}_{close[0]}".lstrip("_") if close else None


def _finite(table: Table, names: list[str]) -> tuple[dict[str, np.ndarray], list[Fault]]:
    values, faults = table.numbers(names)
    for name, column in values.items():
        faults += table.faults(np.isinf(column), name, lambda _: "the value is not finite.")
    return values, faults


def _warn_unread(table: Table, names: list[str]) -> None:
    if names:
        listed = ", ".join(map(repr, names[:10]))
        warnings.warn(f"{table.file}: these columns are not read: {listed}.", JccopfWarning, stacklevel=2)


def _wide(table: Table, names: list[str], skipped: str | None) -> Series:
    keys: dict[Key, str] = {}
    faults = []
    for name in names:
        key = meaning(name)
        if key[1] is None and (meant := misspelling(name)):
            faults.append(table.fault(None, name, f"a history has no such column. Did you mean {meant!r}?"))
        elif key in keys:
            faults.append(table.fault(None, name, f"it means the same as the column {keys[key]!r}."))
        elif key[1] is None or key[1] != skipped:
            keys[key] = name
    values, wrong = _finite(table, list(keys.values()))
    at_fault = {fault.column for fault in wrong}
    notes = [name for (_, side), name in keys.items() if not side and name in at_fault and np.isnan(values[name]).all()]
    _warn_unread(table, notes)
    faults += [fault for fault in wrong if fault.column not in notes]
    return Series({key: values[name] for key, name in keys.items() if name not in notes}, np.arange(len(table)), faults)


def _long(
    table: Table, labels: list[str], sources: list[str], moments: list[np.ndarray], skipped: str | None
) -> Series:
    faults: list[Fault] = []
    label_of_row, distinct = pd.MultiIndex.from_arrays([table.texts(name) for name in labels]).factorize()
    for place, name in enumerate(labels):
        is_blank = np.array([not label[place] for label in distinct])[label_of_row]
        faults += table.faults(is_blank, name, lambda _: "the cell is blank.")
    # A time that comes twice for one variable, as when the clocks go back, stays two rows.
    when = pd.DataFrame(dict(enumerate(moments))).fillna(0)
    when["repeat"] = when.groupby([*when.columns, label_of_row]).cumcount()
    row_of = when.groupby(list(when.columns), sort=False).ngroup().to_numpy()
    positions = np.unique(row_of, return_index=True)[1]
    require_size(table.file, len(positions), len(distinct) * len(sources))
    values: dict[Key, np.ndarray] = {}
    for source in sources:
        side = meaning(source)[1]
        keys = [meaning("_".join((*label, side) if side else label)) for label in distinct]
        wanted = np.flatnonzero(np.array([not key[1] or key[1] != skipped for key in keys])[label_of_row])
        numbers, wrong = _finite(table.take(wanted), [source])
        faults += wrong
        spread = np.full((len(distinct), len(positions)), np.nan)
        spread[label_of_row[wanted], row_of[wanted]] = numbers[source]
        for key, column in zip(keys, spread, strict=True):
            if not key[1] or key[1] != skipped:
                values[key] = np.fmax(values.get(key, column), column)  # "Actual" and "actual" are one side
    return Series(values, positions, faults)


def read_series(table: Table, time_columns: list[str], moments: list[np.ndarray], skipped: str | None) -> Series:
    """All that is not a time. The `skipped` side is never looked at."""
    names = [name for name in table.names if name and name not in time_columns]
    labels = [name for name in (table.find(*_ID), table.find(*_KIND)) if name]
    sources = [name for name in names if meaning(name) in [(UNNAMED, side) for side in SIDES] and UNNAMED not in name]
    if sources:
        labels = [name for name in labels if name == table.find(*_ID)]
    elif value := table.find(*_VALUE):
        sources = [value]
    if not labels or not sources:
        return _wide(table, names, skipped)
    left = [name for name in names if name not in labels + sources]
    series = _long(table, labels, sources, moments, skipped)
    for name in left:
        if meant := misspelling(name):
            series.faults.append(table.fault(None, name, f"a history has no such column. Did you mean {meant!r}?"))
    _warn_unread(table, [name for name in left if not misspelling(name)])
    return series
