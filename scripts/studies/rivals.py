"""Table I: robust, scenario and chance-constrained dispatch."""

from __future__ import annotations

from functools import partial

import pandas as pd

import jccopf
from studies.drawing import Outputs
from studies.rates import overall, stacked, violation_rates
from studies.setting import PAPERS_METHOD, Setting

SCENARIOS = 20


def run(setting: Setting) -> Outputs:
    system = setting.small
    # The training set is the whole history, wherever in it the case's day lies.
    solve = partial(jccopf.solve, system.case, later_history="borrow", **PAPERS_METHOD)
    results = {("robust", 1): solve(uncertainty="robust")}
    # One draw of so few scenarios is luck, so there are several.
    for draw in range(1, setting.sizes.repeats + 1):
        seed = setting.seed + draw
        results["scenario", draw] = solve(uncertainty="scenario", scenarios=SCENARIOS, seed=seed)
    results["chance", 1] = system.solve()

    rates = {key: violation_rates(result, system.test) for key, result in results.items() if result.status == "solved"}
    rows = [
        {"method": method, "draw": draw, "status": result.status, "cost": result.cost}
        | (overall(rates[method, draw]) if (method, draw) in rates else {})
        for (method, draw), result in results.items()
    ]
    return {"table1": pd.DataFrame(rows), "table1_rates": stacked(rates, "method", "draw")}
