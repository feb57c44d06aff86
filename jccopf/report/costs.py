"""Plots of prices and costs, and of the rounds and the time that it took to find them."""

from __future__ import annotations

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jccopf.report import canvas, kinds
from jccopf.report.canvas import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    Chart,
    band,
    number,
    stack,
    steps,
)
from jccopf.report.operation import Operation, over_windows
from jccopf.result.result import Result
from jccopf.result.run import Run
from jccopf.result.run_layout import STAGES

# The bottom of the gap's logarithmic scale.
_LEAST_GAP = 1e-12


def power_prices(operation: Operation) -> Chart | None:
    caption = "What one more MWh of demand would cost at each bus. Prices part where a line is congested."
    return _prices(operation, "buses", "buses", "$/MWh", caption)


def gas_prices(operation: Operation) -> Chart | None:
    caption = "What one more tonne of demand would cost at each gas node."
    return _prices(operation, "gas_nodes", "nodes", "$/t", caption)


def _prices(operation: Operation, table: str, places: str, unit: str, caption: str) -> Chart | None:
    """One line if all the places agree, a line for each of a few, and otherwise bands around the median."""
    price = operation.schedule[table]["price"]
    ids = getattr(operation.case, table).index
    is_known = np.isfinite(price)
    if not is_known.any():
        return None
    if not is_known.all():
        caption += " A price is left out where one more unit has no finite cost."
    chart = operation.chart(caption)
    axes = chart.panel(unit)
    quantiles = pd.DataFrame(price).where(is_known).quantile([0, 0.1, 0.5, 0.9, 1], axis=1).to_numpy()
    least, low, median, high, most = quantiles
    if len(ids) > 1 and is_known.all() and (most - least).max() < 1e-4 * max(abs(price).max(), 1):
        entries = {f"all {len(ids):,} {places}": steps(axes, price[:, 0], BLUE)}
    elif len(ids) <= len(canvas.COLOURS):
        entries = {name: steps(axes, price[:, place], canvas.COLOURS[place]) for place, name in enumerate(ids)}
    else:
        entries = {
            "median": steps(axes, median, BLUE),
            "middle 80%": band(axes, low, high, BLUE, 0.35),
            f"all {len(ids):,} {places}": band(axes, least, most, BLUE, 0.14),
        }
        chart.caption += _cut_off_outliers(axes, quantiles[:, is_known.any(axis=1)])
    canvas.keep_flat(axes)
    return chart.key(entries)


def _cut_off_outliers(axes: Axes, quantiles: np.ndarray) -> str:
    """Fit the scale to the middle 80% where a few places would flatten them, and return a sentence that says so."""
    least, low = quantiles[:2].min(axis=1)
    high, most = quantiles[3:].max(axis=1)
    reach = 2 * max(high - low, 0.25 * abs(quantiles[2]).max(), 1)
    if max(most - high, low - least) <= 2 * reach:
        return ""
    axes.set_ylim(max(least - reach / 20, low - reach), min(most + reach / 20, high + reach))
    return f" Some run off the scale: they range from {number(least)} to {number(most)}."


def costs(operation: Operation) -> Chart | None:
    """The parts of each period's planned cost, stacked."""
    parts = operation.costs
    if not any(cost.any() for cost in parts.values()):
        return None
    caption = "The cost of each period, by part."
    if not operation.is_plan:
        caption = "What the plans expected each period to cost, by part."
    if operation.total("generators", "fuel_t_per_h").any():
        caption += " A gas-fired unit pays for its fuel at the wells."
    chart = operation.chart(caption)
    layers = [(part.replace("_", " "), cost, kinds.COST_COLOURS.get(part, "")) for part, cost in parts.items()]
    return chart.key(stack(chart.panel("$"), layers))


def convergence(result: Result) -> Chart | None:
    """The cost and the gap after each round of the method."""
    rounds, cost, gap = result.rounds[["round", "cost", "gap"]].to_numpy(float).T
    if not np.isfinite(cost).any():
        return None
    caption = (
        "The cost after each round, and the gap: the largest relative mismatch of a pipe's or a fuel curve's equality."
    )
    if rounds.min() == 0:
        caption += " Round 0 is the convex relaxation."
    if result.status != "solved":
        caption += " No round kept every limit."
    chart = Chart(caption)
    cost_axes, gap_axes = chart.panels(["cost, $", "gap"], "")
    look: dict[str, Any] = {"marker": "o", "markersize": 4 if len(rounds) < 40 else 0}
    cost_axes.plot(rounds, cost, color=BLUE, **look)
    if (bound := result.summary.get("lower_bound")) is not None:
        chart.key({"proved lower bound": cost_axes.axhline(bound, color=GREY, linewidth=1, linestyle="--")})
    canvas.keep_flat(cost_axes, 1e-4)
    # Matplotlib's own log scale writes its ticks as formulas, which are switched off here.
    powers = np.log10(np.maximum(gap, _LEAST_GAP))
    gap_axes.plot(rounds, powers, color=ORANGE, **look)
    known = powers[np.isfinite(powers)]
    gap_axes.set_ylim(known.min(initial=-6) - 0.6, known.max(initial=-2) + 0.6)
    gap_axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    gap_axes.yaxis.set_major_formatter(FuncFormatter(_power_of_ten))
    for axes in (cost_axes, gap_axes):
        canvas.count_along(axes, "round", int(rounds.max()), int(rounds.min()), ticks=6)
    return chart


def _power_of_ten(power: float, _: int | None) -> str:
    prefix = "≤ " if power <= np.log10(_LEAST_GAP) else ""
    return f"{prefix}1e{power:z.0f}".replace("-", "−")


def window_costs(run: Run) -> Chart | None:
    """Each window's planned cost, with the windows that were not solved shaded."""
    chart = over_windows(run, "The cost that each window planned for the whole of its horizon.")
    axes = chart.panel("$")
    failed = chart.periods[(run.windows["status"] != "solved").to_numpy()]
    entries = {"planned cost": steps(axes, run.windows["cost"].to_numpy(float), BLUE)}
    if len(failed):
        spans = [(window - 0.5, 1) for window in failed]
        axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), color=RED, alpha=0.25, linewidth=0.8)
        entries["not solved"] = Patch(facecolor="#f3cccc")
    return chart.key(entries)


def timing(run: Run) -> Chart | None:
    """The seconds of each window's stages, stacked."""
    chart = over_windows(run, "The time of each window, by stage.")
    axes = chart.panel("s")
    seconds = run.windows["seconds"].to_numpy(float)
    stages = [np.nan_to_num(run.windows[f"{stage}_seconds"].to_numpy(float)) for stage in STAGES]
    if not (entries := stack(axes, list(zip(STAGES, stages, cycle(canvas.COLOURS))))):
        return None
    # The first window, which learns from cold, would flatten all the others.
    if seconds.max() > (top := 2 * np.quantile(seconds, 0.95, method="lower")) > 0:
        axes.set_ylim(0, top)
        chart.caption += f" Window {chart.periods[seconds.argmax()]} runs off the scale, at {number(seconds.max())} s."
    return chart.key(entries)
