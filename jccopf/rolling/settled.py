"""What a run's tables say of its settled periods: the dispatch, the load that was lost, and the realised cost."""

from __future__ import annotations

import numpy as np

from jccopf.dispatch.settling import Settled
from jccopf.elements import elements_of
from jccopf.elements.element import filled
from jccopf.elements.generators import Generators
from jccopf.result.exact import TOLERANCE
from jccopf.result.run_layout import settled_columns
from jccopf.result.schedule import cost_by_period
from jccopf.rolling.planned import PeriodRecord
from jccopf.rolling.window_case import WindowConditions


def dispatch_cost(settled: Settled) -> float:
    """The period's cost in $, with the penalties for its breaches."""
    cost = sum(float(part[0]) for part in cost_by_period(settled.case, settled.schedule).values())
    return cost + sum(breach.cost for breach in settled.breaches)


def start_cost(settled: Settled) -> float:
    """The cost in $ of the units that start or stop in the period."""
    units = Generators.of(settled.case)
    return float(units.switching_cost(units.on)[0])


def shortfall(settled: Settled, table: str) -> float:
    """The supply that the balances of the "buses" (MW) or the "gas_nodes" (t/h) lack, beyond what is shed."""
    return sum(max(breach.amount, 0.0) for breach in settled.breaches if breach.table == table)


def _surplus(settled: Settled, table: str) -> float:
    return sum(max(-breach.amount, 0.0) for breach in settled.breaches if breach.table == table)


def enter_dispatch(record: PeriodRecord, settled: Settled, conditions: WindowConditions) -> None:
    """Enter the settled schedule, the profiles, the breaches, and the totals that follow from them."""
    case, schedule, breaches = settled
    for kind in (kind for kind in elements_of(case) if kind.results):
        record.tables[kind.table] |= {f"actual_{name}": schedule[kind.table][name][0] for name in settled_columns(kind)}
    if conditions.profiles:
        record.tables["actual_profiles"] = {
            "id": np.array(list(conditions.profiles), object),
            "value": np.hstack(list(conditions.profiles.values())),
        }
    record.breaches.extend(breaches)

    rates = {
        "unserved_mwh": schedule["loads"]["shed_mw"].sum() + shortfall(settled, "buses"),
        "shed_gas_t": schedule["gas_loads"]["shed_t_per_h"].sum() + shortfall(settled, "gas_nodes"),
        "spill_mwh": schedule["wind_farms"]["spill_mw"].sum(),
        "surplus_mwh": _surplus(settled, "buses"),
        "vented_gas_t": _surplus(settled, "gas_nodes"),
    }
    record.row.update({name: case.period_hours * max(rate, 0.0) for name, rate in rates.items()})
    record.row.update(
        storage_t=schedule["storages"]["level_t"].sum(),
        linepack_t=schedule["pipes"]["linepack_t"].sum(),
        units_on=Generators.of(case).on.sum(),
    )


def enter_falls(
    record: PeriodRecord, planned: Generators, period: int, on: np.ndarray, settled: Settled, booked: np.ndarray
) -> None:
    """Enter how far each unit fell below its reserves, its ramp or its minimum, or stopped from too high an output."""
    units = Generators.of(settled.case)
    output = settled.schedule[units.table]["p_mw"][0]
    planned_floor = np.fmax.reduce([booked, units.p_start_mw - units.ramps[1][0], planned.output_range[0][period]])
    stop_floor = filled(units.p_start_mw, 0) - units.ramp_limits[1][0]
    fell = np.where(on > 0, planned_floor, stop_floor) - output
    fell = np.where(fell > TOLERANCE, fell, 0.0)
    record.row["fell_mwh"] = units.hours * fell.sum()
    if len(units):
        record.tables[units.table] |= {"actual_on": units.on[0], "fell_mw": fell}


def enter_costs(record: PeriodRecord, settled: Settled, stock_cost: float) -> None:
    """Enter the realised cost and its parts. The record must hold the plan's cost of reserves already."""
    record.row["start_cost"] = start_cost(settled)
    costs = {
        "dispatch": dispatch_cost(settled),
        "reserve": record.row["reserve_cost"],
        "starts": record.row["start_cost"],
        "stocks": stock_cost,
    }
    record.row.update({f"realised_{part}_cost": cost for part, cost in costs.items()})
    record.row["realised_cost"] = sum(costs.values())
