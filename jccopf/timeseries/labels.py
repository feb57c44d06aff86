"""The labels of a long table, which has a row for each period and variable where a wide one has a column for each."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jccopf.files.names import squash
from jccopf.files.table import Table
from jccopf.timeseries.periods import repeated_share
from jccopf.timeseries.stamps import STARTS_WITH_DATE

# The usual names of columns of labels.
ID_COLUMNS = ("id", "variable", "farm", "wind_farm", "name", "site", "plant", "series")
KIND_COLUMNS = ("kind", "type", "side")
PLACE_COLUMNS = ("region", "region_id", "zone", "area", "location")

LONG_TABLE_REPEATS = 0.25  # a table is long if more than this share of its rows repeat a period
_LEAST_GAIN = 0.01  # the share of the rows that a further column must tell apart, to count as a label


def find_label_columns(table: Table, text_columns: list[str], time_keys: list[np.ndarray]) -> list[str]:
    """The columns that tell the rows of one period apart. The one that tells most apart is taken first."""
    labels = [name for name in (table.find(*ID_COLUMNS), table.find(*KIND_COLUMNS)) if name]
    candidates = [name for name in dict.fromkeys([*text_columns, table.find(*PLACE_COLUMNS)]) if name]
    if not (candidates := [name for name in candidates if name not in labels]):
        return labels
    keys = [*time_keys, *map(table.texts, labels)]
    repeats = repeated_share(keys)
    if repeats <= (_LEAST_GAIN if labels else LONG_TABLE_REPEATS):
        return labels

    # A column with far more values than a period has rows holds remarks or row ids.
    most_values = 2 * pd.DataFrame(dict(enumerate(time_keys))).value_counts(dropna=False).max()
    codes = {name: pd.factorize(np.array(table.texts(name), dtype=object))[0] for name in candidates}
    codes = {name: column for name, column in codes.items() if column.max() < most_values}
    while codes:
        repeats_with = {name: repeated_share([*keys, column]) for name, column in codes.items()}
        best = min(codes, key=repeats_with.__getitem__)
        if repeats_with[best] > repeats - _LEAST_GAIN:
            break
        labels.append(best)
        keys.append(codes.pop(best))
        repeats = repeats_with[best]
    return labels


def in_one_spelling(labels: list[str], time_keys: list[np.ndarray]) -> np.ndarray:
    """`Hill` and `hill.` become the commoner `hill`, unless both come at one time."""
    codes, distinct = pd.factorize(np.array(labels, dtype=object))
    loose = [unicodedata.normalize("NFKC", label).casefold().rstrip(". ") for label in distinct]
    commonest = {loose[code]: code for code in np.argsort(np.bincount(codes), kind="stable")}
    joined = np.array([commonest[label] for label in loose])[codes]
    if len(commonest) < len(distinct) and repeated_share([*time_keys, joined]) == repeated_share([*time_keys, codes]):
        return distinct[joined]
    return distinct[codes]


def locate_label(table: Table, name: str) -> dict[str, str] | None:
    """The cell, by its column, that a name stands for; None if there is no such label.

    A name such as `WEST_demand` may stand for a cell in each of several columns. Where several columns hold a label,
    the one in which it marks the fewest rows is meant.
    """
    usual = {table.find(column) for column in (*ID_COLUMNS, *KIND_COLUMNS, *PLACE_COLUMNS)}
    row_counts = {
        column: pd.Series(table.texts(column)).value_counts().to_dict()
        for column in table.names
        if column in usual or _is_word(table.text(column, 0))
    }
    return _locate(name, row_counts)


def _is_word(text: str) -> bool:
    return bool(re.search(r"[^\W\d_eE]|^[eE]", text)) and not STARTS_WITH_DATE.match(text)


def _locate(name: str, row_counts: Mapping[str, Mapping[str, int]]) -> dict[str, str] | None:
    for cut in [len(name), *(match.start() for match in re.finditer("_", name))]:
        head = name[:cut]
        matches = [
            (cell != head, count, column, cell)
            for column, counts in row_counts.items()
            for cell, count in counts.items()
            if squash(cell) == squash(head) != ""
        ]
        if not matches:
            continue
        *_, column, cell = min(matches)
        if cut == len(name):
            return {column: cell}
        others = {other: counts for other, counts in row_counts.items() if other != column}
        if rest := _locate(name[cut + 1 :], others):
            return {column: cell} | rest
    return None
