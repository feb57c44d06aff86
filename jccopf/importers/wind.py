"""Wind farms, their forecast over the horizon, and the history that their errors are learned from."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jccopf.case.history import UNNAMED
from jccopf.case.history_file import history_of
from jccopf.elements import uncertain_tables
from jccopf.errors import suggest
from jccopf.files.names import respell, squash
from jccopf.importers.draft import Draft, Origin, refuse
from jccopf.importers.horizon import length_of, over_horizon, period_starts, start_of
from jccopf.importers.user_tables import as_table, require_column, rows_of
from jccopf.timeseries.headers import alike
from jccopf.timeseries.reading import TableSource
from jccopf.timeseries.series import TimeSeries


def name_areas(draft: Draft, history: TimeSeries) -> None:
    """Put the loads of each area that the history has a variable for, such as area1, in that area."""
    variables = {squash(name): name for name in history.side("forecast") if name not in _uncertain_ids(draft)}
    for name, load in draft.tables["loads"].items():
        area = draft.area_of_bus.get(load["bus"])
        if area and name not in draft.steady_loads and (variable := variables.get(squash(f"area{area}"))):
            load["area"] = variable
            draft.notes.assumed("The loads of an uncertain area share its errors as they do its demand", variable)


def add_farms(draft: Draft, table: TableSource | None, forecast: TimeSeries) -> None:
    """The farms of the table; with none, the generators that the forecast's columns name."""
    forecasts = forecast.side("forecast")
    other_variables = _uncertain_ids(draft)
    farms: dict[str, tuple[Origin, dict[str, Any]]]
    if table is None:
        farms = {name or UNNAMED: (Origin(forecast.file), {}) for name in forecasts if name not in other_variables}
    else:
        rows = as_table(table, "the table of wind farms", ("id", "bus", "capacity_mw"))
        key = require_column(rows, "id", "name", "farm")
        farms = {name: (origin, dict(cells)) for name, origin, cells in rows_of(rows, "wind_farms", key, draft.notes)}
    column_of = {name: column for column, name in _ids_of(draft, forecast, farms).items()}
    for name, (origin, _) in farms.items():
        if name not in column_of:
            hint = suggest(name, forecasts) or f" Name its column with --forecast-column {name}=COLUMN."
            origin.refuse(f"{forecast.file} has no forecast for {name!r}.{hint}")
    values = over_horizon(draft, forecast, [column_of[name] for name in farms])
    for name, (origin, cells) in farms.items():
        cells = _replace_generator(draft, name) | cells
        if "bus" not in cells:
            hint = suggest(name, [*draft.tables["generators"], *draft.idle_generators])
            origin.refuse(f"{name!r} is no generator of the grid, so it needs a bus: give one with --wind.{hint}")
        if cells["bus"] not in draft.tables["buses"]:
            origin.refuse(f"{name!r} is at {cells['bus']!r}, which is not a bus in service.", "bus")
        if "capacity_mw" not in cells:
            stated = forecast.side("capacity").get(column_of[name], np.nan)
            cells["capacity_mw"] = np.nanmax(np.fmax(forecasts[column_of[name]], stated))
            draft.notes.assumed("A farm with no capacity_mw has the highest forecast or capacity in its series", name)
        draft.add("wind_farms", origin, name, **cells)
        draft.profiles[name] = np.clip(values[column_of[name]], 0, cells["capacity_mw"])
        if (draft.profiles[name] != values[column_of[name]]).any():
            draft.notes.check("Forecasts below 0 or above the farm's capacity are cut to that range", name)


def _uncertain_ids(draft: Draft) -> set[str]:
    """The ids of all the elements, and the areas, that may be variables of a history."""
    areas = {load["area"] for load in draft.tables["loads"].values() if "area" in load}
    return areas | {name for kind in uncertain_tables() for name in draft.tables[kind]}


def _ids_of(draft: Draft, series: TimeSeries, farms: Collection[str]) -> dict[str, str]:
    """Each variable of a series as the case calls it. An operator's name for a farm may have more words than its id."""
    columns = list(series.side("forecast"))
    elements = {*farms, *_uncertain_ids(draft)}
    ids = dict(zip(columns, respell([column or UNNAMED for column in columns], elements), strict=True))
    unmatched = [column for column in columns if ids[column] not in elements]
    for column, farm in zip(
        unmatched, alike(unmatched, [name for name in farms if name not in ids.values()]), strict=True
    ):
        if farm in farms:
            ids[column] = farm
            draft.notes.assumed(f"The farm {farm} is {column or 'the one variable'} of {series.file}")
    return ids


def _replace_generator(draft: Draft, name: str) -> dict[str, Any]:
    """Remove the generator of this name, if there is one, and give the cells that a farm takes over from it."""
    generator = draft.tables["generators"].pop(name, None) or draft.idle_generators.pop(name, None)
    if generator is None:
        return {}
    draft.cost_points.pop(name, None)
    draft.notes.forget(name)
    draft.notes.assumed("These generators become wind farms, which cost nothing to run", name)
    return {"bus": generator["bus"], "capacity_mw": generator["p_max_mw"], "carrier": generator.get("carrier")}


def add_history(draft: Draft, series: TimeSeries) -> None:
    """Rows before the horizon are learned from and the rest held out, so that no result has seen its own errors."""
    ids = list(_ids_of(draft, series, draft.tables["wind_farms"]).values())
    elements = _uncertain_ids(draft)
    used = [name for name in ids if name in elements]
    draft.notes.left_out(f"Columns of {series.file} that name no farm", [name for name in ids if name not in used])
    _require_farms(draft, series.file, ids)
    series = series.averaged(length_of(draft), start_of(draft))
    history = replace(history_of(series), variables=tuple(ids)).marginal(used)
    has_actual = ~np.isnan(history.actual).all(axis=1)
    has_ended = series.times + series.length <= period_starts(draft)[0]  # an actual is known at its period's end
    past = has_actual & has_ended
    later = has_actual & ~has_ended
    draft.history = history.select(past) if past.any() else None
    draft.holdout = history.select(later) if later.any() else None
    if not past.any():
        draft.notes.check(
            f"{series.file} has no actuals before the horizon, so there is nothing to learn the errors from. Import "
            "with a later --start, or solve with --mixture"
        )
    elif later.any():
        draft.notes.assumed(
            f"history.csv gets {past.sum():,} rows, and holdout.csv {later.sum():,} from the horizon's start on"
        )


def _require_farms(draft: Draft, file: str, variables: Sequence[str]) -> None:
    for farm in draft.tables["wind_farms"]:
        if farm not in variables:
            refuse(file, f"it has no history of {farm!r}.{suggest(farm, variables)}")


def share_errors(draft: Draft) -> None:
    """Give each generator a participation factor in proportion to how far it can move in one period.

    Factors in proportion to p_max_mw would ask reserve of units that cannot move, which no dispatch can give.
    """
    generators = draft.tables["generators"].values()
    if any("participation" in unit for unit in generators):
        return
    for unit in generators:
        ramps = (unit.get(f"ramp_{side}_mw_per_h", math.inf) * draft.period_hours for side in ("up", "down"))
        has_spare_fuel = draft.linepack_buffer or unit.get("storage") or not unit.get("gas_node")
        can_respond = has_spare_fuel and not unit.get("must_take")
        unit["participation"] = max(min(unit["p_max_mw"] - unit.get("p_min_mw", 0), *ramps), 0) if can_respond else 0.0
    draft.notes.assumed("Generators share the errors in proportion to how far they can move in one period")
    if not any("reserve_up_cost" in unit or "reserve_down_cost" in unit for unit in generators):
        draft.notes.assumed("Reserves cost nothing beyond the capacity that they hold back")
