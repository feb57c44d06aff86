"""Tables IV and V: the cost of each network, and the violation rate of each kind of limit, as ε falls."""

from __future__ import annotations

import pandas as pd

from studies.drawing import Outputs
from studies.rates import stacked, violation_rates
from studies.setting import Setting

EPSILONS = (0.1, 0.05, 0.01)
_GAS_PARTS = ("wells", "storage", "shed_gas")


def run(setting: Setting) -> Outputs:
    # The cut line makes loads shed, which would drown the costs; without it, no line has a rate.
    system = setting.small
    congested = setting.congested
    rows = []
    rates = {}
    for epsilon in EPSILONS:
        result = system.solve(epsilon)
        gas = sum(result.summary["costs"].get(part, 0) for part in _GAS_PARTS)
        rows.append({"epsilon": epsilon, "power_cost": result.cost - gas, "gas_cost": gas, "cost": result.cost})
        rates[epsilon] = violation_rates(congested.solve(epsilon, error_model=system.dpgmm), system.test)
    return {"table4": pd.DataFrame(rows), "table5": stacked(rates, "epsilon")}
