"""Table VII: the time of each stage, and the rounds, on the large system."""

from __future__ import annotations

import time

import pandas as pd

from studies.drawing import Outputs
from studies.rates import overall, violation_rates
from studies.setting import Setting


def run(setting: Setting) -> Outputs:
    system = setting.large
    started = time.process_time()
    model = system.fit()
    fit = {"stage": list(model.seconds_), "seconds": list(model.seconds_.values())}
    whole = {"components": model.n_components_, "fit_cpu_seconds": time.process_time() - started}

    rows = []
    # Both methods are deterministic, so a repeat shows only the clock's noise. One run of ccp takes long enough.
    for method, repeats in (("sqp", setting.sizes.repeats), ("ccp", 1)):
        for repeat in range(1, repeats + 1):
            started = time.process_time()
            result = system.solve(error_model=model, method=method)
            summary = result.summary
            cpu = time.process_time() - started
            row = {"method": method, "repeat": repeat, "cost": result.cost, "rounds": summary["iterations"]}
            row |= {"cpu_seconds": cpu, "seconds": summary["solve_seconds"]}
            row |= {f"{stage}_seconds": seconds for stage, seconds in summary["seconds"].items()}
            rows.append(row | (overall(violation_rates(result, system.test)) if repeat == 1 else {}))
    return {"table7": pd.DataFrame(rows), "table7_fit": pd.DataFrame(fit).assign(**whole)}
