"""The tables of a pandapower net, from the object or from its JSON.

pandapower's own reader imports and builds whatever classes a file names. Here the JSON stays plain data.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jccopf.importers.draft import Origin
from jccopf.importers.source import excerpt, parse_json, refuse


class Row:
    """An element. Its `name` is its table and index, such as "line7"."""

    def __init__(self, file: str, table: str, index: object, cells: Mapping[str, Any]) -> None:
        self.origin, self.index, self.name, self.cells = Origin(file), str(index), f"{table}{index}", cells

    def has(self, column: str) -> bool:
        value = self.cells.get(column)
        return not (value is None or value is pd.NA or (isinstance(value, float) and math.isnan(value)))

    def number(self, column: str, default: float | None = None) -> float:
        if not self.has(column):
            if default is None:
                self.origin.refuse(f"{self.name} has no value here.", column)
            return np.float64(default)
        value = self.cells[column]
        if not isinstance(value, int | float | np.number | np.bool_) or (isinstance(value, int) and abs(value) > 1e300):
            self.origin.refuse(f"{excerpt(value)} of {self.name} is not a number.", column)
        return np.float64(value)

    def flag(self, column: str, default: bool = False) -> bool:
        return bool(self.number(column, default))

    def text(self, column: str) -> str:
        return str(self.cells[column]) if self.has(column) else ""

    def reference(self, column: str) -> str:
        """The index of the bus or element that this column points to."""
        return f"{self.number(column):.15g}"


Tables = dict[str, list[Row]]


def _is_input(table: str) -> bool:
    return not table.startswith(("res_", "_")) and not table.endswith("geodata")


def tables_of_net(net: Mapping[str, Any], label: str) -> Tables:
    return {
        table: [
            Row(label, table, index, cells) for index, cells in zip(frame.index, frame.to_dict("records"), strict=True)
        ]
        for table, frame in net.items()
        if isinstance(frame, pd.DataFrame) and _is_input(table)
    }


def tables_of_json(text: str, file: str) -> Tables:
    net = parse_json(text, file)
    if not isinstance(net, dict) or net.get("_class") != "pandapowerNet":
        refuse(file, "this JSON is not a pandapower net, as pandapower.to_json writes it.")
    members = net.get("_object")
    members = parse_json(members, file) if isinstance(members, str) else members
    if not isinstance(members, dict):
        refuse(file, "the net holds no tables.")
    return {
        table: _rows(file, table, stored.get("_object"))
        for table, stored in members.items()
        if isinstance(stored, dict) and stored.get("_class") == "DataFrame" and _is_input(table)
    }


def _rows(file: str, table: str, stored: object) -> list[Row]:
    split = parse_json(stored, file) if isinstance(stored, str) else stored
    columns, index, data = (split.get(key) if isinstance(split, dict) else None for key in ("columns", "index", "data"))
    if not (isinstance(columns, list) and isinstance(index, list) and isinstance(data, list)):
        refuse(file, f"the table {table} is not stored as columns, index and data.")
    if len(index) != len(data) or not all(isinstance(row, list) and len(row) == len(columns) for row in data):
        refuse(file, f"the rows of the table {table} do not match its columns and index.")
    names = [str(column) for column in columns]
    return [Row(file, table, at, dict(zip(names, row, strict=True))) for at, row in zip(index, data, strict=True)]
