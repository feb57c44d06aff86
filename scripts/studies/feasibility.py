"""Table III and Fig 7: the gap of the relaxation, and after each round of the convex-concave procedure."""

from __future__ import annotations

import pandas as pd

from studies.drawing import Outputs, panels, style, with_legend
from studies.rates import stacked
from studies.setting import Setting

_LEAST_GAP = 1e-12  # for a log scale


def run(setting: Setting) -> Outputs:
    results = {"ccp": setting.small.solve(), "sqp": setting.small.solve(method="sqp")}
    rounds = {method: result.rounds for method, result in results.items()}
    points = {"relaxation": rounds["ccp"].iloc[0]} | {method: table.iloc[-1] for method, table in rounds.items()}
    table = pd.DataFrame(
        {"solution": name, "rounds": int(point["round"]), "cost": point["cost"], "gap_pct": 100 * point["gap"]}
        for name, point in points.items()
    )

    figure, [[costs, gaps]] = panels("Cost and gap after each round", 1, 2, "round (ccp's 0 is the relaxation)")
    for place, (method, path) in enumerate(rounds.items()):
        look = {"label": method, "marker": ".", **style(place)}
        costs.plot(path["round"], 100 * (path["cost"] / results["sqp"].cost - 1), **look)
        gaps.semilogy(path["round"], 100 * path["gap"].clip(lower=_LEAST_GAP), **look)
    costs.set_ylabel("cost above sqp's last, %")
    gaps.set_ylabel("largest relative gap, %")
    return {"table3": table, "fig7": with_legend(figure), "fig7_rounds": stacked(rounds, "method")}
