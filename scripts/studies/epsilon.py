"""Tables IV and V: the cost of each network, and the violation rate of each kind of limit, as ε falls."""

from __future__ import annotations

import pandas as pd

import jccopf
from studies.drawing import Outputs
from studies.rates import stacked, violation_rates
from studies.setting import Setting

EPSILONS = (0.1, 0.05, 0.01)
_GAS_PARTS = ("wells", "storage", "shed_gas")


def run(setting: Setting) -> Outputs:
    system, rows, rates = setting.small, [], {}
    for epsilon in EPSILONS:
        result = jccopf.solve(system.case, epsilon, error_model=system.dpgmm)
        row = {"epsilon": epsilon, "status": result.status}
        if result.status == "solved":
            gas = sum(result.summary["costs"].get(part, 0) for part in _GAS_PARTS)
            row |= {"power_cost": result.cost - gas, "gas_cost": gas, "cost": result.cost}
            rates[epsilon] = violation_rates(result, system.test)
        rows.append(row)
    if not rates:
        raise jccopf.NotSolvedError(str(result))
    return {"table4": pd.DataFrame(rows), "table5": stacked(rates, "epsilon")}
