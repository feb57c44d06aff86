"""More about the generators than a grid's file holds: a table in a case's columns, or RTS-GMLC's gen.csv."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from jccopf.importers.draft import Draft
from jccopf.importers.user_tables import TableSource, as_table, require_column, rows_of

_KEYS = ("id", "generator", "GEN UID")
_UP, _DOWN, _RAMP = "Min Up Time Hr", "Min Down Time Hr", "Ramp Rate MW/Min"
_START_HEAT, _FUEL_PRICE, _START_COST = "Start Heat Cold MBTU", "Fuel Price $/MMBTU", "Non Fuel Start Cost $"
_RTS_COLUMNS = (_UP, _DOWN, _RAMP, _START_HEAT, _FUEL_PRICE, _START_COST)


def add_generator_data(draft: Draft, source: TableSource) -> None:
    table = as_table(source, "the table of generators", _KEYS)
    key = require_column(table, *_KEYS)
    for name, origin, cells in rows_of(table, "generators", key, draft.notes, _RTS_COLUMNS):
        unit = draft.find_generator(name, origin, key)
        if generator := draft.tables["generators"].get(unit):
            own = {column: cell for column, cell in cells.items() if column not in _RTS_COLUMNS}
            generator.update(_from_rts(cells) | own)
            if _START_HEAT in cells:
                draft.notes.assumed("Every start costs what a cold start does", unit)


def _from_rts(cells: Mapping[str, Any]) -> dict[str, float]:
    columns = {name: cells[given] for name, given in (("min_up_h", _UP), ("min_down_h", _DOWN)) if given in cells}
    if cells.get(_RAMP):
        columns["ramp_up_mw_per_h"] = columns["ramp_down_mw_per_h"] = 60 * cells[_RAMP]
    if _START_HEAT in cells or _START_COST in cells:
        # The file's MBTU are millions of BTU.
        columns["start_cost"] = cells.get(_START_HEAT, 0) * cells.get(_FUEL_PRICE, 0) + cells.get(_START_COST, 0)
    return columns
