"""The exact rules of the power grid. Each gives arrays that must be at most 0."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from jccopf.case import series
from jccopf.case.case import Case, grid_of
from jccopf.case.grid import incidence, selection
from jccopf.case.series import values
from jccopf.margins.margins import Margins
from jccopf.result.schedule import Schedule

Rules = Iterator[tuple[str, list[np.ndarray]]]


def power_rules(case: Case, schedule: Schedule, asked: Schedule, margins: Margins, free_shares: bool) -> Rules:
    yield from _generators(case, schedule["generators"], asked["generators"])
    yield "participation", _shares(case, schedule["generators"]["participation"], margins, free_shares)
    shed, spill = schedule["loads"]["shed_mw"], schedule["wind_farms"]["spill_mw"]
    yield (
        "shed and spill",
        [shed - series.sheddable(case.loads, series.demand(case)), -spill, spill - series.forecast(case)],
    )
    yield "negative shed", [-shed, -schedule["gas_loads"]["shed_t_per_h"]]
    if len(case.batteries):
        yield "batteries", _batteries(case, schedule["batteries"])
    if len(case.links):
        flow = schedule["links"]["flow_mw"]
        yield "links", [values(case.links, "flow_min_mw") - flow, flow - values(case.links, "flow_max_mw")]
    if len(case.power_to_gas):
        drawn, plants = schedule["power_to_gas"]["p_mw"], case.power_to_gas
        yield "power to gas", [values(plants, "p_min_mw") - drawn, drawn - values(plants, "p_max_mw")]

    grid, injection = grid_of(case), _injection(case, schedule)
    yield "power balance", [abs(injection @ selection(grid.island_of_bus, grid.islands))]
    flow, limit = grid.flows(injection), values(case.lines, "limit_mw")
    yield "line flow", [abs(flow) - limit, abs(flow - schedule["lines"]["flow_mw"])]
    yield "line chance", [flow + asked["lines"]["up"] - limit, asked["lines"]["down"] - flow - limit]


def _generators(case: Case, units: dict[str, np.ndarray], asked: dict[str, np.ndarray]) -> Rules:
    p, up, down = units["p_mw"], units["reserve_up_mw"], units["reserve_down_mw"]
    on, (least, most) = series.on(case), series.output_range(case)
    yield "capacity", [p + up - on * most, on * least - (p - down), -up, -down]
    start, (rise, fall) = series.filled(case.generators, "p_start_mw", 0), series.ramp_limits(case)
    yield (
        "ramp",
        [p + up - np.vstack([start, (p - down)[:-1]]) - rise, np.vstack([start, (p + up)[:-1]]) - (p - down) - fall],
    )
    yield "reserve chance", [asked["up"] - up, asked["down"] - down]


def _shares(case: Case, shares: np.ndarray, margins: Margins, free: bool) -> list[np.ndarray]:
    if not free:
        return [abs(shares - margins.shares), abs(shares @ margins.exposure.unit_islands - 1)]
    barred = 1 - series.on(case) * series.can_respond(case)
    return [-shares, shares * barred, abs(shares @ margins.exposure.unit_islands - 1)]


def _batteries(case: Case, batteries: dict[str, np.ndarray]) -> list[np.ndarray]:
    table, hours = case.batteries, case.period_hours
    charge, discharge, energy = batteries["charge_mw"], batteries["discharge_mw"], batteries["energy_mwh"]
    before = np.vstack([series.filled(table, "energy_start_mwh", energy[-1]), energy[:-1]])
    gain = charge * values(table, "charge_efficiency") - discharge / values(table, "discharge_efficiency")
    return [
        -charge,
        -discharge,
        charge - values(table, "charge_max_mw"),
        discharge - values(table, "discharge_max_mw"),
        abs(before * (1 - values(table, "standing_loss_per_h")) ** hours + hours * gain - energy),
        values(table, "energy_min_mwh") - energy,
        energy - values(table, "energy_max_mwh"),
        series.energy_end_min(case) - energy[-1],
    ]


def _injection(case: Case, schedule: Schedule) -> np.ndarray:
    sent, batteries = schedule["links"]["flow_mw"], schedule["batteries"]
    terms = [
        (case.generators, "bus", schedule["generators"]["p_mw"]),
        (case.wind_farms, "bus", series.forecast(case) - schedule["wind_farms"]["spill_mw"]),
        (case.loads, "bus", schedule["loads"]["shed_mw"] - series.demand(case)),
        (case.batteries, "bus", batteries["discharge_mw"] - batteries["charge_mw"]),
        (case.power_to_gas, "bus", -schedule["power_to_gas"]["p_mw"]),
        (case.links, "from_bus", -sent),
        (case.links, "to_bus", sent * values(case.links, "efficiency") - values(case.links, "loss_mw")),
    ]
    nothing = np.zeros((case.periods, len(case.buses)))
    return sum((power @ incidence(table[bus], case.buses.index) for table, bus, power in terms if len(table)), nothing)
