"""Further columns for the grid's generators, from the user's own tables or RTS-GMLC's gen.csv."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from jccopf.importers.draft import Draft
from jccopf.importers.grids import remove_cost_curve
from jccopf.importers.user_tables import as_table, require_column, rows_of
from jccopf.timeseries.reading import TableSource

_KEYS = ("id", "generator", "GEN UID")
# The columns of gen.csv that are read. Its MBTU are millions of BTU.
_RTS_MIN_UP = "Min Up Time Hr"
_RTS_MIN_DOWN = "Min Down Time Hr"
_RTS_RAMP = "Ramp Rate MW/Min"
_RTS_START_HEAT = "Start Heat Cold MBTU"
_RTS_FUEL_PRICE = "Fuel Price $/MMBTU"
_RTS_START_COST = "Non Fuel Start Cost $"
_RTS_STOP_COST = "Non Fuel Shutdown Cost $"
_RTS_COLUMNS = (
    _RTS_MIN_UP,
    _RTS_MIN_DOWN,
    _RTS_RAMP,
    _RTS_START_HEAT,
    _RTS_FUEL_PRICE,
    _RTS_START_COST,
    _RTS_STOP_COST,
)


def add_generator_tables(draft: Draft, sources: Iterable[TableSource]) -> None:
    """Set the columns that each table gives, by generator. Of several tables, the last counts."""
    first_values: dict[tuple[str, str], Any] = {}
    for source in sources:
        table = as_table(source, "the table of generators", _KEYS)
        key = require_column(table, *_KEYS)
        for cell, origin, cells in rows_of(table, "generators", key, draft.notes, _RTS_COLUMNS):
            name = draft.find_generator(cell, origin, key)
            if name in draft.idle_generators:
                continue
            columns = _from_rts(cells) | {column: cells[column] for column in cells if column not in _RTS_COLUMNS}
            for column, value in columns.items():
                if first_values.setdefault((name, column), value) != value:
                    draft.notes.assumed("Where tables of generators differ, the last counts", f"{name} ({column})")
            set_user_columns(draft, name, columns)
            if _RTS_START_HEAT in cells:
                draft.notes.assumed("Every start costs what a cold start does", name)


def set_user_columns(draft: Draft, name: str, columns: Mapping[str, Any]) -> None:
    """Update a generator. A `cost_1` takes the place of the grid's piecewise cost, and of its series of prices."""
    generator = draft.tables["generators"][name]
    if "cost_1" in columns and name in draft.piecewise_units:
        remove_cost_curve(draft, name)
        draft.notes.left_out("Piecewise costs of generators that are given a cost_1", name)
    if "cost_1" in columns and generator.pop("cost_profile", None):
        draft.notes.left_out("Series of prices of generators that are given a cost_1", name)
    if "cost_1" in columns:
        draft.cost_faults.pop(name, None)
    if "cost_0" in columns and name in draft.piecewise_units:
        draft.piecewise_units[name] = columns["cost_0"]
    generator.update(columns)
    generator.user_columns.update(columns)


def _from_rts(cells: Mapping[str, Any]) -> dict[str, float]:
    """The case's columns for a row of gen.csv."""
    renamed = {"min_up_h": _RTS_MIN_UP, "min_down_h": _RTS_MIN_DOWN, "stop_cost": _RTS_STOP_COST}
    columns = {column: cells[header] for column, header in renamed.items() if header in cells}
    if cells.get(_RTS_RAMP):
        columns["ramp_up_mw_per_h"] = columns["ramp_down_mw_per_h"] = 60 * cells[_RTS_RAMP]
    if _RTS_START_HEAT in cells or _RTS_START_COST in cells:
        fuel_cost = cells.get(_RTS_START_HEAT, 0) * cells.get(_RTS_FUEL_PRICE, 0)
        columns["start_cost"] = fuel_cost + cells.get(_RTS_START_COST, 0)
    return columns
