"""Table VI: violation rates after learning from nested parts of the training set."""

from __future__ import annotations

import numpy as np

from studies.drawing import Outputs
from studies.rates import stacked, violation_rates
from studies.setting import Setting, trajectory_rows

SHARES = (0.15, 0.25, 0.5)  # of 2,000 trajectories: 300, 500 and 1,000


def run(setting: Setting) -> Outputs:
    system = setting.congested
    history = setting.congested.case.history
    pool = trajectory_rows(system.case, history)
    rng = np.random.default_rng(setting.seed)
    rates = {}
    for repeat in range(1, setting.sizes.repeats + 1):
        shuffled = rng.permutation(pool)
        for count in (round(share * len(pool)) for share in SHARES):
            model = system.fit(history=history.select(np.sort(shuffled[:count], axis=None)))
            of_model = violation_rates(system.solve(error_model=model), system.test)
            rates[count, repeat] = of_model.assign(components=model.n_components_)
    runs = stacked(rates, "trajectories", "repeat")
    grouped = runs.groupby(["trajectories", "constraints"], sort=False)
    table = grouped.agg(
        min_pct=("rate_pct", "min"),
        mean_pct=("rate_pct", "mean"),
        max_pct=("rate_pct", "max"),
        lowest_low_pct=("low_pct", "min"),
        highest_high_pct=("high_pct", "max"),
    )
    return {"table6": table.reset_index(), "table6_runs": runs}
