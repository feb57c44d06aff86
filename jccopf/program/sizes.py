"""A typical amount of each unit in a case. The program is scaled by these, so that solvers see numbers near 1."""

from __future__ import annotations

import numpy as np

from jccopf.case.case import Case
from jccopf.elements.gas_nodes import GasNodes
from jccopf.elements.generators import Generators
from jccopf.elements.loads import GasLoads, Loads
from jccopf.elements.wells import Wells

_PERIODS_OF_STOCK = 4  # a typical stock holds a typical flow for so long
_PRESSURES_IN_MAXIMUM = 6  # a pressure is scaled by how far it moves, which is only a part of its maximum


def typical_sizes(case: Case) -> dict[str, float]:
    """By the name of the unit; "" is that of a pure number."""
    units = Generators.of(case)
    demand = Loads.of(case).demand
    # A slack unit's capacity may be any huge number; the demand is what really flows.
    most = np.minimum(units.output_range[1], abs(demand).sum(axis=1).max())
    power = _typical(most, demand)
    gas = _typical(np.hstack([GasLoads.of(case).demand, units.fuel(most)]), Wells.of(case).flow_range[1])
    pressure = _typical(GasNodes.of(case).pressure_max_bar) / _PRESSURES_IN_MAXIMUM
    stock = _PERIODS_OF_STOCK * case.period_hours
    return {"MW": power, "MWh": stock * power, "t/h": gas, "t": stock * gas, "bar": pressure, "": 1.0}


def _typical(*candidates: np.ndarray) -> float:
    """The mean size of the first array that is not all zeros."""
    return next((float(abs(values[values != 0]).mean()) for values in candidates if values.any()), 1.0)
