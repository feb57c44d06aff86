"""Plots of prices and costs, and of the rounds and the time that it took to find them."""

from __future__ import annotations

from typing import Any

import numpy as np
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
from jccopf.result.run import STAGES, Run

_LEAST_GAP = 1e-12


def power_prices(operation: Operation) -> Chart | None:
    caption = "What one more MWh of demand would cost at each bus. Prices part where a line is congested."
    return _prices(operation, "buses", "buses", "$/MWh", caption)


def gas_prices(operation: Operation) -> Chart | None:
    caption = "What one more tonne of demand would cost at each gas node."
    return _prices(operation, "gas_nodes", "nodes", "$/t", caption)


def _prices(operation: Operation, table: str, places: str, unit: str, caption: str) -> Chart | None:
    price = operation.schedule[table]["price"]
    ids = getattr(operation.case, table).index
    if not len(ids):
        return None
    chart = operation.chart(caption)
    axes = chart.panel(unit)
    if len(ids) > 1 and np.ptp(price, axis=1).max() < 1e-4 * max(abs(price).max(), 1):
        entries = {f"all {len(ids):,} {places}": steps(axes, price[:, 0], BLUE)}
    elif len(ids) <= len(canvas.COLOURS):
        entries = {name: steps(axes, own, hue) for name, own, hue in zip(ids, price.T, canvas.COLOURS, strict=False)}
    else:
        least, low, median, high, most = np.quantile(price, [0, 0.1, 0.5, 0.9, 1], axis=1)
        entries = {
            "median": steps(axes, median, BLUE),
            "middle 80%": band(axes, low, high, BLUE, 0.35),
            f"all {len(ids):,} {places}": band(axes, least, most, BLUE, 0.14),
        }
        # A few places that shed load would flatten all the others.
        reach = 2 * max(high.max() - low.min(), 0.25 * abs(median).max(), 1)
        if max(most.max() - high.max(), low.min() - least.min()) > 2 * reach:
            axes.set_ylim(
                max(least.min() - reach / 20, low.min() - reach), min(most.max() + reach / 20, high.max() + reach)
            )
            chart.caption += f" Some run off the scale: they range from {number(least.min())} to {number(most.max())}."
    canvas.keep_flat(axes)
    return chart.key(entries)


def costs(operation: Operation) -> Chart | None:
    parts = operation.costs
    if not any(cost.any() for cost in parts.values()):
        return None
    fuel = " A gas-fired unit pays for its fuel at the wells." * bool(
        operation.total("generators", "fuel_t_per_h").any()
    )
    chart = operation.chart(f"The cost of each period, by part.{fuel}")
    layers = [(part.replace("_", " "), cost, kinds.COST_COLOURS.get(part, "")) for part, cost in parts.items()]
    return chart.key(stack(chart.panel("$"), layers))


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


def window_costs(run: Run) -> Chart | None:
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
    chart = over_windows(run, "The time of each window, by stage.")
    axes = chart.panel("s")
    seconds = run.windows["seconds"].to_numpy(float)
    stages = [np.nan_to_num(run.windows[f"{stage}_seconds"].to_numpy(float)) for stage in STAGES]
    if not (entries := stack(axes, list(zip(STAGES, stages, canvas.COLOURS, strict=True)))):
        return None
    # The first window, which learns from cold, would flatten all the others.
    if seconds.max() > (top := 2 * np.quantile(seconds, 0.95, method="lower")) > 0:
        axes.set_ylim(0, top)
        chart.caption += f" Window {chart.periods[seconds.argmax()]} runs off the scale, at {number(seconds.max())} s."
    return chart.key(entries)
