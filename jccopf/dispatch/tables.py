"""From a method's point to the columns of a result, with the prices."""

from __future__ import annotations

import numpy as np

from jccopf.case import series
from jccopf.case.case import Case, grid_of
from jccopf.case.grid import positions
from jccopf.dispatch.outcome import Point
from jccopf.model.program import Program
from jccopf.result.schedule import Schedule, blank_schedule, chance_margins

_ALIASES = {"two_way_inflow_t_per_h": "inflow_t_per_h"}


def schedule_at(program: Program, point: Point, keep_spare: bool = False) -> Schedule:
    """Without `keep_spare`, what costs nothing and serves nothing is taken out."""
    case, margins = program.window
    schedule = blank_schedule(case)
    for block in program.layout.outputs:
        column = schedule.get(block.table, {}).get(_ALIASES.get(block.name, block.name))
        if column is not None:
            ids = getattr(case, block.table).index
            places = slice(None) if len(ids) == len(block.ids) else positions(block.ids.tolist(), ids)
            column[:, places] = point.values[block.key]

    units, stores = schedule["generators"], schedule["storages"]
    units["fuel_t_per_h"] = series.fuel(case, units["p_mw"])
    gained = case.period_hours * stores["net_charge_t_per_h"].cumsum(axis=0)
    stores["level_t"] = series.values(case.storages, "level_start_t") + gained
    if ("buses", "injection_mw") in point.values:
        schedule["lines"]["flow_mw"] = grid_of(case).flows(point.values["buses", "injection_mw"])
        schedule["buses"]["price"] = _power_prices(case, point)
    if ("gas_nodes", "balance_t_per_h") in point.multipliers:
        schedule["gas_nodes"]["price"] = -point.multipliers["gas_nodes", "balance_t_per_h"] / case.period_hours
    if not keep_spare:
        asked = chance_margins(case, schedule, margins)["storages"]
        for name, side in (("reserve_charge_t_per_h", "up"), ("reserve_discharge_t_per_h", "down")):
            stores[name] = np.clip(stores[name], 0, asked[side])
        _net_lossless_batteries(case, schedule["batteries"])
    return schedule


def _power_prices(case: Case, point: Point) -> np.ndarray:
    """What one more MWh of demand at each bus would cost: its island's balance, and the lines that it loads."""
    grid = grid_of(case)
    per_injection = point.multipliers["islands", "balance_mw"][:, grid.island_of_bus]
    if point.line_multipliers is not None:
        net = point.line_multipliers[0] - point.line_multipliers[1]
        if len(lines := np.flatnonzero(net.any(axis=0))):
            per_injection = per_injection + net[:, lines] @ grid.ptdf(lines)
    return -per_injection / case.period_hours


def _net_lossless_batteries(case: Case, batteries: dict[str, np.ndarray]) -> None:
    """An interior-point solver lets a battery charge and discharge at once where that is free."""
    if not len(table := case.batteries):
        return
    round_trip = series.values(table, "charge_efficiency") * series.values(table, "discharge_efficiency")
    cost = series.values(table, "charge_cost") + series.values(table, "discharge_cost")
    both = np.minimum(batteries["charge_mw"], batteries["discharge_mw"]) * ((round_trip == 1) & (cost >= 0))
    batteries["charge_mw"] -= both
    batteries["discharge_mw"] -= both
