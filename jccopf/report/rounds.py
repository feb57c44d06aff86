"""The plot of a method's rounds."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jccopf.report import canvas
from jccopf.report.canvas import BLUE, GREY, ORANGE, Chart
from jccopf.result.result import Result

_LEAST_GAP = 1e-12


def convergence(result: Result) -> Chart | None:
    rounds, cost, gap = result.rounds[["round", "cost", "gap"]].to_numpy(float).T
    if not np.isfinite(cost).any():
        return None
    chart = Chart(
        "The cost after each round, and the gap: the largest relative mismatch of a pipe's or a fuel curve's equality."
        + " Round 0 is the convex relaxation." * bool(rounds.min() == 0)
        + " No round kept every limit." * (result.status != "solved")
    )
    left, right = panels = chart.panels(["cost, $", "gap"], "")
    look: dict[str, Any] = {"marker": "o", "markersize": 4 if len(rounds) < 40 else 0}
    left.plot(rounds, cost, color=BLUE, **look)
    if (bound := result.summary.get("lower_bound")) is not None:
        chart.key({"proved lower bound": left.axhline(bound, color=GREY, linewidth=1, linestyle="--")})
    canvas.keep_flat(left, 1e-4)
    # Matplotlib's own log scale writes its ticks as formulas, which are switched off here.
    powers = np.log10(np.maximum(gap, _LEAST_GAP))
    right.plot(rounds, powers, color=ORANGE, **look)
    known = powers[np.isfinite(powers)]
    right.set_ylim(known.min(initial=-6) - 0.6, known.max(initial=-2) + 0.6)
    right.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    right.yaxis.set_major_formatter(FuncFormatter(_power_of_ten))
    for axes in panels:
        canvas.count_along(axes, "round", int(rounds.max()), int(rounds.min()), ticks=6)
    return chart


def _power_of_ten(power: float, _: int | None) -> str:
    return f"{'≤ ' if power <= np.log10(_LEAST_GAP) else ''}1e{power:z.0f}".replace("-", "−")
