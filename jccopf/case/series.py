"""What a case's tables and profiles come to in each period. Arrays are periods x elements."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jccopf.case.case import Case, grid_of
from jccopf.case.grid import positions


def values(table: pd.DataFrame, column: str) -> np.ndarray:
    return table[column].to_numpy(dtype=float)


def filled(table: pd.DataFrame, column: str, fallback: np.ndarray | float) -> np.ndarray:
    """A column of numbers, with the fallback where none is given."""
    given = values(table, column)
    return np.where(np.isnan(given), fallback, given)


def is_named(table: pd.DataFrame, column: str) -> np.ndarray:
    return np.array([bool(name) for name in table[column].tolist()], dtype=bool)


def _columns_or_one(frame: pd.DataFrame, names: list[str], periods: int) -> np.ndarray:
    padded = np.ones((periods, frame.shape[1] + 1))
    if frame.shape[1]:
        padded[:, :-1] = frame.to_numpy(dtype=float)[:periods]
    return padded[:, positions(names, frame.columns)]


def profile(case: Case, table: pd.DataFrame, column: str) -> np.ndarray:
    """The multipliers that a column names; 1 where it is blank."""
    return _columns_or_one(case.profiles, table[column].tolist(), case.periods)


def on(case: Case) -> np.ndarray:
    return _columns_or_one(case.commitment, case.generators.index.tolist(), case.periods)


def forecast(case: Case) -> np.ndarray:
    return _columns_or_one(case.profiles, case.wind_farms.index.tolist(), case.periods)


def demand(case: Case) -> np.ndarray:
    return values(case.loads, "p_mw") * profile(case, case.loads, "profile")


def gas_demand(case: Case) -> np.ndarray:
    return values(case.gas_loads, "flow_t_per_h") * profile(case, case.gas_loads, "profile")


def sheddable(table: pd.DataFrame, wanted: np.ndarray) -> np.ndarray:
    """How much of the demand of power or gas loads may be shed."""
    return np.maximum(wanted, 0) * ~np.isnan(values(table, "shed_cost"))


def output_range(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Each generator's least and most output while it is on. The least gives way to what is available."""
    table = case.generators
    most = values(table, "p_max_mw") * profile(case, table, "availability_profile")
    return np.minimum(values(table, "p_min_mw"), most), most


def marginal_cost(case: Case) -> np.ndarray:
    """Each generator's `cost_1`, times its profile."""
    return values(case.generators, "cost_1") * profile(case, case.generators, "cost_profile")


def cost_segments(case: Case) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The generator (a position), slope and intercept of each piece of the piecewise-linear costs."""
    table = case.cost_curves
    unit, p, cost = (
        positions(table["generator"], case.generators.index),
        values(table, "p_mw"),
        values(table, "cost_per_h"),
    )
    order = np.lexsort((p, unit))
    unit, p, cost = unit[order], p[order], cost[order]
    same = unit[1:] == unit[:-1]
    slope = np.diff(cost)[same] / np.diff(p)[same]
    return unit[1:][same], slope, cost[1:][same] - slope * p[1:][same]


def ramp_limits(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """The most that output may rise, and fall, into each period."""
    table, running = case.generators, on(case) > 0
    start = values(table, "p_start_mw")
    was_on = np.vstack([start > 0, running[:-1]])
    running[0] &= ~np.isnan(start)
    rise = np.where(was_on, case.period_hours * values(table, "ramp_up_mw_per_h"), np.inf)
    return rise, np.where(running, case.period_hours * values(table, "ramp_down_mw_per_h"), np.inf)


def fuel(case: Case, output: np.ndarray) -> np.ndarray:
    """The gas burnt at these outputs (... x periods x generators)."""
    table = case.generators
    return values(table, "fuel_0") * on(case) + (values(table, "fuel_1") + values(table, "fuel_2") * output) * output


def well_range(case: Case) -> tuple[np.ndarray, np.ndarray]:
    most = values(case.wells, "flow_max_t_per_h") * profile(case, case.wells, "limit_profile")
    return np.minimum(values(case.wells, "flow_min_t_per_h"), most), most


def well_cost(case: Case) -> np.ndarray:
    return values(case.wells, "cost") * profile(case, case.wells, "cost_profile")


def island_of(case: Case, table: pd.DataFrame) -> np.ndarray:
    """The island of each element of a table with a `bus` column."""
    return grid_of(case).island_of_bus[positions(table["bus"], case.buses.index)]


def can_respond(case: Case) -> np.ndarray:
    """Which generators may take a share of the errors: a gas-fired one needs a storage."""
    return ~is_named(case.generators, "gas_node") | is_named(case.generators, "storage")


def participation_weights(case: Case) -> np.ndarray:
    """Each generator's weight in its island's response, while it is on."""
    table = case.generators
    weight = filled(table, "participation", np.maximum(values(table, "p_max_mw"), 0))
    return weight * can_respond(case) * profile(case, table, "availability_profile")


def shares(case: Case) -> np.ndarray:
    """The case's own shares: they sum to 1 over each island's units that are on and take part."""
    weight, island = participation_weights(case) * on(case), island_of(case, case.generators)
    total = np.zeros((grid_of(case).islands, case.periods))
    np.add.at(total, island, weight.T)
    return weight / np.where(total > 0, total, 1).T[:, island]


def linepack_start(case: Case) -> np.ndarray | None:
    """The gas in each pipe before the first period; None on a cyclic horizon."""
    nodes, pipes = case.gas_nodes, case.pipes
    pressure = values(nodes, "pressure_start_bar")
    if np.isnan(pressure).all():
        return None
    ends = pressure[positions(pipes["from_node"], nodes.index)] + pressure[positions(pipes["to_node"], nodes.index)]
    return values(pipes, "linepack") * ends


def linepack_end_min(case: Case) -> float:
    """The least gas in all the pipes after the last period; no limit on a cyclic horizon."""
    start = linepack_start(case)
    if start is None:
        return -np.inf
    return float(start.sum()) if case.linepack_end_min_t is None else case.linepack_end_min_t


def level_end_min(case: Case) -> np.ndarray:
    return filled(case.storages, "level_end_min_t", values(case.storages, "level_start_t"))


def energy_end_min(case: Case) -> np.ndarray:
    return filled(case.batteries, "energy_end_min_mwh", filled(case.batteries, "energy_start_mwh", -np.inf))


def fuel_fraction(stations: pd.DataFrame) -> np.ndarray:
    """The part of its inflow that each compressor burns; a regulator burns none."""
    return values(stations, "fuel_fraction") if "fuel_fraction" in stations else np.zeros(len(stations))


def bus_of_units(case: Case) -> np.ndarray:
    return positions(case.generators["bus"], case.buses.index)
