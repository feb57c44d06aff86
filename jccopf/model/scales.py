"""Typical sizes, by unit, so that solvers see numbers near 1."""

from __future__ import annotations

import numpy as np

from jccopf.case import series
from jccopf.case.case import Case

UNITS = {"_mw": "MW", "_mwh": "MWh", "_t_per_h": "t/h", "_t": "t", "_bar": "bar"}
_HOURS_OF_STOCK = 4


def unit_of(name: str) -> str:
    return next((unit for ending, unit in UNITS.items() if name.endswith(ending)), "")


def typical_sizes(case: Case) -> dict[str, float]:
    demand, most = series.demand(case), series.output_range(case)[1]
    # A slack unit's capacity may be any huge number; the demand is what really flows.
    power = _typical(np.minimum(most, abs(demand).sum(axis=1).max()), demand)
    burnt = series.fuel(case, np.minimum(most, abs(demand).sum(axis=1).max()))
    gas = _typical(np.hstack([series.gas_demand(case), burnt]), series.well_range(case)[1])
    pressure = _typical(series.values(case.gas_nodes, "pressure_max_bar")) / 6
    stock = _HOURS_OF_STOCK * case.period_hours
    return {"MW": power, "MWh": stock * power, "t/h": gas, "t": stock * gas, "bar": pressure, "": 1.0}


def _typical(*candidates: np.ndarray) -> float:
    """The mean size of the first array that is not all zeros."""
    return next((float(abs(values[values != 0]).mean()) for values in candidates if values.any()), 1.0)
