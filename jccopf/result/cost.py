"""The cost of a dispatch, from its tables alone."""

from __future__ import annotations

import numpy as np

from jccopf.case import series
from jccopf.case.case import Case
from jccopf.case.series import values
from jccopf.result.schedule import Schedule


def cost_by_period(case: Case, schedule: Schedule) -> dict[str, np.ndarray]:
    """Each part of the cost, in $ for each period."""

    def priced(table: str, price: str, amount: np.ndarray | str) -> np.ndarray:
        elements = getattr(case, table)
        if not len(elements):
            return np.zeros(case.periods)
        return (schedule[table][amount] if isinstance(amount, str) else amount) @ series.filled(elements, price, 0)

    units, stores = case.generators, schedule["storages"]
    p, on, net = schedule["generators"]["p_mw"], series.on(case), stores["net_charge_t_per_h"]
    polynomial = values(units, "cost_0") * on + (series.marginal_cost(case) + values(units, "cost_2") * p) * p
    per_hour = {
        "generation": polynomial.sum(axis=1) + _piecewise(case, p, on),
        "reserve": priced("generators", "reserve_up_cost", "reserve_up_mw")
        + priced("generators", "reserve_down_cost", "reserve_down_mw"),
        "wells": (series.well_cost(case) * schedule["wells"]["flow_t_per_h"]).sum(axis=1),
        "storage": priced("storages", "charge_cost", np.maximum(net + stores["reserve_charge_t_per_h"], 0))
        + priced("storages", "discharge_cost", np.maximum(stores["reserve_discharge_t_per_h"] - net, 0)),
        "shed_power": priced("loads", "shed_cost", "shed_mw"),
        "shed_gas": priced("gas_loads", "shed_cost", "shed_t_per_h"),
        "spill": priced("wind_farms", "spill_cost", "spill_mw"),
        "batteries": priced("batteries", "charge_cost", "charge_mw")
        + priced("batteries", "discharge_cost", "discharge_mw"),
        "links": priced("links", "cost", "flow_mw"),
        "power_to_gas": priced("power_to_gas", "cost", "p_mw"),
    }
    return {part: case.period_hours * cost for part, cost in per_hour.items()}


def _piecewise(case: Case, p: np.ndarray, on: np.ndarray) -> np.ndarray:
    if not len(case.cost_curves):
        return np.zeros(case.periods)
    unit, slope, intercept = series.cost_segments(case)
    firsts = np.unique(unit, return_index=True)[1]
    return np.maximum.reduceat(slope * p[:, unit] + intercept * on[:, unit], firsts, axis=1).sum(axis=1)
