"""The exact rules of the gas network. Each gives arrays that must be at most 0."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jccopf.case import series
from jccopf.case.case import Case
from jccopf.case.grid import incidence, positions
from jccopf.case.series import values
from jccopf.result.exact_power import Rules
from jccopf.result.schedule import Schedule

_STATIONS, _CONNECTIONS = ("compressors", "regulators"), ("short_pipes", "valves")


def gas_rules(case: Case, schedule: Schedule, asked: Schedule) -> Rules:
    if not len(case.gas_nodes):
        return
    nodes, pressure = case.gas_nodes, schedule["gas_nodes"]["pressure_bar"]

    def ends(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        return pressure[:, positions(table["from_node"], nodes.index)], pressure[
            :, positions(table["to_node"], nodes.index)
        ]

    units, supply, (least, most) = schedule["generators"], schedule["wells"]["flow_t_per_h"], series.well_range(case)
    yield "fuel", [abs(units["fuel_t_per_h"] - series.fuel(case, units["p_mw"]))]
    yield "gas balance", [abs(_injection(case, schedule))]
    yield "pressure", [values(nodes, "pressure_min_bar") - pressure, pressure - values(nodes, "pressure_max_bar")]
    yield "wells", [least - supply, supply - most]
    yield (
        "gas shed",
        [schedule["gas_loads"]["shed_t_per_h"] - series.sheddable(case.gas_loads, series.gas_demand(case))],
    )
    yield from _pipes(case, schedule["pipes"], *ends(case.pipes))
    yield from _storages(case, schedule["storages"], asked["storages"])
    for name in _STATIONS:
        if len(table := getattr(case, name)):
            yield name, _stations(table, schedule[name]["inflow_t_per_h"], *ends(table))
    for name in _CONNECTIONS:
        if len(table := getattr(case, name)):
            is_open, flow = values(table, "open") if "open" in table else 1, schedule[name]["flow_t_per_h"]
            most = np.where(is_open, values(table, "flow_max_t_per_h"), 0)
            yield name.replace("_", " "), [abs(flow) - most, is_open * abs(np.subtract(*ends(table)))]


def _pipes(case: Case, pipes: dict[str, np.ndarray], start: np.ndarray, end: np.ndarray) -> Rules:
    inflow, outflow = pipes["inflow_t_per_h"], pipes["outflow_t_per_h"]
    flow, pack = (inflow + outflow) / 2, values(case.pipes, "linepack") * (start + end)
    mismatch = flow * abs(flow) / values(case.pipes, "weymouth") - start**2 + end**2
    yield "weymouth", [abs(mismatch) / np.maximum(np.maximum(start, end) ** 2, np.finfo(float).eps)]
    first = series.linepack_start(case)
    before = np.vstack([pack[-1] if first is None else first, pack[:-1]])
    unexplained = pack - before - case.period_hours * (inflow - outflow)
    yield (
        "line pack",
        [abs(unexplained), abs(pack - pipes["linepack_t"]), series.linepack_end_min(case) - pack[-1].sum()],
    )


def _storages(case: Case, stores: dict[str, np.ndarray], asked: dict[str, np.ndarray]) -> Rules:
    table, hours = case.storages, case.period_hours
    net, into, out = stores["net_charge_t_per_h"], stores["reserve_charge_t_per_h"], stores["reserve_discharge_t_per_h"]
    level = values(table, "level_start_t") + hours * net.cumsum(axis=0)
    too_fast_in = np.maximum(net, 0) + into - values(table, "charge_max_t_per_h")
    too_fast_out = np.maximum(-net, 0) + out - values(table, "discharge_max_t_per_h")
    too_full = level + hours * into.cumsum(axis=0) - values(table, "level_max_t")
    too_empty = values(table, "level_min_t") - level + hours * out.cumsum(axis=0)
    yield "storage rate", [-into, -out, too_fast_in, too_fast_out]
    yield "storage level", [too_full, too_empty, series.level_end_min(case) - level[-1], abs(level - stores["level_t"])]
    yield "storage chance", [asked["up"] - into, asked["down"] - out]


def _stations(table: pd.DataFrame, flow: np.ndarray, start: np.ndarray, end: np.ndarray) -> list[np.ndarray]:
    low, high, reverse = values(table, "ratio_min"), values(table, "ratio_max"), table["reverse"].to_numpy()
    forward = np.maximum.reduce([-flow, low * start - end, end - high * start])
    worked_back = np.maximum.reduce([flow, low * end - start, start - high * end])
    backward = np.where(reverse == "bypass", np.maximum(flow, abs(start - end)), worked_back)
    return [
        np.where(reverse == "", forward, np.minimum(forward, backward)),
        abs(flow) - values(table, "flow_max_t_per_h"),
    ]


def _injection(case: Case, schedule: Schedule) -> np.ndarray:
    made = schedule["power_to_gas"]["p_mw"] * values(case.power_to_gas, "gas_t_per_mwh")
    terms = [
        (case.wells, "node", schedule["wells"]["flow_t_per_h"]),
        (case.power_to_gas, "node", made),
        (case.generators, "gas_node", -schedule["generators"]["fuel_t_per_h"]),
        (case.gas_loads, "node", schedule["gas_loads"]["shed_t_per_h"] - series.gas_demand(case)),
        (case.storages, "node", -schedule["storages"]["net_charge_t_per_h"]),
        (case.pipes, "from_node", -schedule["pipes"]["inflow_t_per_h"]),
        (case.pipes, "to_node", schedule["pipes"]["outflow_t_per_h"]),
    ]
    for name in _CONNECTIONS:
        table, flow = getattr(case, name), schedule[name]["flow_t_per_h"]
        terms += [(table, "from_node", -flow), (table, "to_node", flow)]
    for name in _STATIONS:
        if len(table := getattr(case, name)):
            flow, burnt = schedule[name]["inflow_t_per_h"], series.fuel_fraction(table)
            along, against = np.maximum(flow, 0), np.maximum(-flow, 0)
            returned = against * (1 - burnt * (table["reverse"] != "bypass").to_numpy())
            terms += [(table, "from_node", returned - along), (table, "to_node", along * (1 - burnt) - against)]
    nothing = np.zeros((case.periods, len(case.gas_nodes)))
    return sum(
        (gas @ incidence(table[node], case.gas_nodes.index) for table, node, gas in terms if len(table)), nothing
    )
