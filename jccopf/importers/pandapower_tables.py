"""The tables of a pandapower net, as plain data.

pandapower's own reader imports and builds whatever classes a file names, so it is not used.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jccopf.importers.draft import Origin, excerpt, parse_json, refuse

_UNSET = ("", "0", "0.0", "False")


class NetElement:
    """A row of a net, which keeps count of the columns that have been read. Its `name` is like "line7"."""

    def __init__(self, file: str, table: str, index: object, cells: Mapping[str, Any]) -> None:
        self.origin = Origin(file)
        self.index = str(index)
        self.name = f"{table}{index}"
        self.cells = dict(cells)
        self.read: set[str] = set()

    def has(self, column: str) -> bool:
        """Whether the cell is filled."""
        self.read.add(column)
        value = self.cells.get(column)
        return not (value is None or value is pd.NA or (isinstance(value, float) and math.isnan(value)))

    def number(self, column: str, default: float | None = None) -> float:
        """A cell as a NumPy number. A blank is refused unless there is a `default`."""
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

    def unread(self) -> list[str]:
        """The columns that are set, and were not asked for."""
        return [column for column in self.cells.keys() - self.read if self.text(column) not in _UNSET]

    def reference(self, column: str) -> str:
        """The index of the bus or element that this column points to."""
        return f"{self.number(column):.15g}"


NetTables = dict[str, list[NetElement]]


def _is_input(table: str) -> bool:
    return not table.startswith(("res_", "_")) and not table.endswith("geodata")


def _frequency(members: Mapping[str, Any], label: str) -> NetTables:
    """The net's frequency, as a table of one row."""
    value = members.get("f_hz")
    value = value.get("_object") if isinstance(value, dict) else value
    return {"f_hz": [NetElement(label, "the net", "", {"f_hz": value})]}


def tables_of_net(net: Mapping[str, Any], label: str) -> NetTables:
    """The input tables of a net in memory."""
    return _frequency(net, label) | {
        table: [
            NetElement(label, table, index, cells)
            for index, cells in zip(frame.index, frame.to_dict("records"), strict=True)
        ]
        for table, frame in net.items()
        if isinstance(frame, pd.DataFrame) and _is_input(table)
    }


def tables_of_json(net: object, file: str) -> NetTables:
    """The input tables in the JSON data that pandapower.to_json wrote."""
    if not isinstance(net, dict) or net.get("_class") != "pandapowerNet":
        refuse(file, "this JSON is not a pandapower net, as pandapower.to_json writes it.")
    members = net.get("_object")
    members = parse_json(members, file) if isinstance(members, str) else members
    if not isinstance(members, dict):
        refuse(file, "the net holds no tables.")
    return _frequency(members, file) | {
        table: _rows(file, table, stored.get("_object"))
        for table, stored in members.items()
        if isinstance(stored, dict) and stored.get("_class") == "DataFrame" and _is_input(table)
    }


def _rows(file: str, table: str, stored: object) -> list[NetElement]:
    split = parse_json(stored, file) if isinstance(stored, str) else stored
    parts = split if isinstance(split, dict) else {}
    columns = parts.get("columns")
    index = parts.get("index")
    data = parts.get("data")
    if not (isinstance(columns, list) and isinstance(index, list) and isinstance(data, list)):
        refuse(file, f"the table {table} is not stored as columns, index and data.")
    if len(index) != len(data) or not all(isinstance(row, list) and len(row) == len(columns) for row in data):
        refuse(file, f"the rows of the table {table} do not match its columns and index.")
    names = [str(column) for column in columns]
    return [
        NetElement(file, table, at, dict(zip(names, row, strict=True))) for at, row in zip(index, data, strict=True)
    ]
