"""Plots that only a rolling run has."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from jccopf.case.series import values
from jccopf.margins.learning import injections
from jccopf.report import canvas
from jccopf.report.canvas import BLUE, GREEN, INK, ORANGE, RED, Chart
from jccopf.report.timeline import Timeline, band, stack, steps
from jccopf.report.words import number
from jccopf.result.run import STAGES, Run

_SIDE_NAMES = {
    ("reserve", "up"): "reserve up",
    ("reserve", "down"): "reserve down",
    ("line", "up"): "line, along",
    ("line", "down"): "line, against",
    ("storage", "up"): "storage in",
    ("storage", "down"): "storage out",
}


def wind(run: Run) -> Chart | None:
    farms = run.variables[run.variables["id"].isin(run.case.wind_farms.index)]
    if farms.empty:
        return None
    totals = farms.groupby("period")[["planned", "actual"]].sum(min_count=len(run.case.wind_farms))
    chart = Timeline("The wind of all the farms: what was planned for, and what came.", totals.index.to_numpy(int))
    axes = chart.panel("MW")
    chart.key(
        {
            "planned": steps(axes, values(totals, "planned"), INK),
            "actual": steps(axes, values(totals, "actual"), GREEN),
        }
    )
    return chart


def errors(run: Run) -> Chart | None:
    found = run.variables
    signs = found["id"].map(injections(run.case, tuple(found["id"].unique())))
    if not run.summary["measured_periods"] or not signs.any():
        return None
    rows = run.periods.set_index("period")
    each = (signs * (found["actual"] - found["planned"])).groupby(found["period"])
    error = each.sum(min_count=found["id"].nunique()).reindex(rows.index).to_numpy(float)
    periods, broken = rows.index.to_numpy(int), values(rows, "reserve_violations") > 0
    chart = Timeline("The total error of each period, against the reserves that were held for it.", periods)
    axes = chart.panel("actual less planned, MW")
    held = band(axes, -values(rows, "reserve_up_mw"), values(rows, "reserve_down_mw"), BLUE)
    look: dict[str, Any] = {"markersize": float(np.clip(40 / len(periods) ** 0.5, 1, 4)), "markeredgewidth": 0}
    entries = {"reserves": held}
    for name, marks, colour in (("covered", ~broken, INK), ("not covered", broken, RED)):
        points = (periods[marks], error[marks])
        entries[name] = axes.plot(*points, "o", color=colour, rasterized=len(periods) > 1000, **look)[0]
    chart.key(entries)
    return chart


def violations(run: Run) -> Chart | None:
    case, count, epsilon = run.case, run.summary["measured_periods"], run.summary["settings"]["epsilon"]
    sizes = {"reserve": len(case.generators), "line": len(case.lines), "storage": len(case.storages)}
    sides = [side for side in _SIDE_NAMES if sizes[side[0]]]
    if not count or not sides or run.variables.empty:
        return None
    chart = Chart(
        f"The share of the {count:,} measured periods in which limits broke. The promise of ε is made for each limit "
        "alone. The band is two standard errors of such a rate, for independent periods."
    )
    axes, rates, x = chart.panel("% of the periods"), 100 * run.rates.loc[sides], np.arange(len(sides))
    spread = 200 * np.sqrt(epsilon * (1 - epsilon) / count)
    axes.axhspan(max(100 * epsilon - spread, 0), 100 * epsilon + spread, color=RED, alpha=0.07, linewidth=0)
    worst = axes.bar(x - 0.19, rates["worst"], 0.38, color=BLUE)
    axes.bar_label(worst, [f"{rate:.1f}" for rate in rates["worst"]], fontsize=8, padding=3, bbox=canvas.BACKING)
    entries = {
        "the limit that broke most": worst[0],
        "any limit of the kind": axes.bar(x + 0.19, rates["any"], 0.38, color="#b9cde4")[0],
        "ε": axes.axhline(100 * epsilon, color=RED, linewidth=1, linestyle="--"),
    }
    axes.set_xticks(x, [_SIDE_NAMES[side].replace(" ", "\n") for side in sides])
    axes.margins(y=0.08)
    chart.key(entries)
    return chart


def _over_windows(run: Run, caption: str) -> Timeline:
    return Timeline(caption, run.windows["window"].to_numpy(int), "window")


def window_costs(run: Run) -> Chart | None:
    chart = _over_windows(run, "The cost that each window planned for the whole of its horizon.")
    axes, failed = chart.panel("$"), chart.periods[(run.windows["status"] != "solved").to_numpy()]
    entries = {"planned cost": steps(axes, values(run.windows, "cost"), BLUE)}
    if len(failed):
        spans = [(window - 0.5, 1) for window in failed]
        axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), color=RED, alpha=0.25, linewidth=0.8)
        entries["not solved"] = canvas.swatch("#f3cccc")
    chart.key(entries)
    return chart


def timing(run: Run) -> Chart | None:
    chart = _over_windows(run, "The time of each window, by stage.")
    axes, seconds = chart.panel("s"), values(run.windows, "seconds")
    stages = [np.nan_to_num(values(run.windows, f"{stage}_seconds")) for stage in STAGES]
    if not (entries := stack(axes, list(zip(STAGES, stages, canvas.COLOURS, strict=True)))):
        return None
    # The first window, which learns from cold, would flatten all the others.
    if seconds.max() > (top := 2 * np.quantile(seconds, 0.95, method="lower")) > 0:
        axes.set_ylim(0, top)
        chart.caption += f" Window {chart.periods[seconds.argmax()]} runs off the scale, at {number(seconds.max())} s."
    chart.key(entries)
    return chart


def components(run: Run) -> Chart | None:
    lines = {"the window's mixture": ("components", BLUE), "the Dirichlet process": ("dirichlet_components", ORANGE)}
    lines = {name: line for name, line in lines.items() if run.windows[line[0]].notna().any()}
    if not lines:
        return None
    chart = _over_windows(run, "How many Gaussian components the error model had.")
    axes = chart.panel("components")
    chart.key({name: steps(axes, values(run.windows, column), hue) for name, (column, hue) in lines.items()})
    axes.set_ylim(0, axes.get_ylim()[1] + 0.5)
    axes.yaxis.set_major_locator(MaxNLocator(8, integer=True))
    return chart
