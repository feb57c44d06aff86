"""Plots of the wind and of the limits that its errors break, as a result expects them and as they came in a run."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.ticker import MaxNLocator

from jccopf.case.case import Case
from jccopf.chance import learning
from jccopf.chance.sampling import interval
from jccopf.elements import ELEMENTS, chance_kinds
from jccopf.report import canvas, kinds
from jccopf.report.canvas import (
    BLUE,
    GREEN,
    INK,
    ORANGE,
    RED,
    Chart,
    Timeline,
    band,
    limit,
    percent,
    steps,
)
from jccopf.report.operation import Operation, over_periods, over_windows, starts_of
from jccopf.result.carriers import farms_called
from jccopf.result.evaluation import evaluate
from jccopf.result.result import Result
from jccopf.result.run import Run

# The paths that violations are counted on. More give a narrower interval, and a slower report.
_SAMPLES = 10_000
_PROMISES = {
    "each": "Each limit may be broken",
    "period": "In each period, any limit at all breaks",
    "horizon": "Over a dispatch's horizon, any limit at all breaks",
}


def planned_wind(operation: Operation) -> Chart | None:
    """The total forecast, what is used of it, and the band of the errors that the reserves cover."""
    case = operation.case
    if not len(case.wind_farms) or operation.asked is None:
        return None
    forecast = operation.wind
    spill = operation.total("wind_farms", "spill_mw")
    chart = operation.chart(
        f"The forecast of all the {farms_called(case)}. The reserves cover the band of errors around what is used."
    )
    axes = chart.panel("MW")
    entries = {"forecast": steps(axes, forecast, GREEN)}
    margins = [operation.asked[table] for table in operation.sharing if table in operation.asked]
    shortfall = sum(margin["up"].sum(axis=1) for margin in margins)
    surplus = sum(margin["down"].sum(axis=1) for margin in margins)
    used = forecast - spill
    if np.any(shortfall) or np.any(surplus):
        entries["errors covered"] = band(axes, used - shortfall, used + surplus, GREEN)
    if spill.max() > 1e-2:
        entries["used, after spill"] = steps(axes, used, ORANGE)
    entries["capacity"] = limit(axes, case.wind_farms["capacity_mw"].to_numpy(float).sum())
    axes.set_ylim(bottom=min(0, (used - shortfall).min()))
    return chart.key(entries)


def actual_wind(run: Run) -> Chart | None:
    """The total wind of a run, as it was planned for and as it came."""
    farms = run.variables[run.variables["id"].isin(run.case.wind_farms.index)]
    if farms.empty:
        return None
    totals = farms.groupby("period")[["planned", "actual"]].sum(min_count=len(run.case.wind_farms))
    caption = f"All the {farms_called(run.case)}: what was planned for, and what came."
    chart = over_periods(run, caption, totals.index.to_numpy(int))
    axes = chart.panel("MW")
    return chart.key(
        {
            "planned": steps(axes, totals["planned"].to_numpy(float), INK),
            "actual": steps(axes, totals["actual"].to_numpy(float), GREEN),
        }
    )


def actual_errors(run: Run) -> Chart | None:
    """A dot for each period's total error in a run, on the band of its reserves."""
    variables = run.variables
    signs = variables["id"].map(learning.injections(run.case, tuple(variables["id"].unique())))
    if not run.summary["measured_periods"] or not signs.any():
        return None
    rows = run.periods.set_index("period")
    by_period = (signs * (variables["actual"] - variables["planned"])).groupby(variables["period"])
    error = by_period.sum(min_count=variables["id"].nunique()).reindex(rows.index).to_numpy(float)
    periods = rows.index.to_numpy(int)
    broken = rows["reserve_violations"].to_numpy(float) > 0
    chart = over_periods(run, "The total error of each period, against the reserves that were held for it.", periods)
    axes = chart.panel("actual less planned, MW")
    held = band(axes, -rows["reserve_up_mw"].to_numpy(float), rows["reserve_down_mw"].to_numpy(float), BLUE)
    look: dict[str, Any] = {"markersize": float(np.clip(40 / len(periods) ** 0.5, 1, 4)), "markeredgewidth": 0}
    entries = {"reserves": held}
    for name, is_shown, colour in (("covered", ~broken, INK), ("not covered", broken, RED)):
        points = (periods[is_shown], error[is_shown])
        entries[name] = axes.plot(*points, "o", color=colour, rasterized=len(periods) > 1000, **look)[0]
    return chart.key(entries)


def promised(settings: Mapping[str, Any]) -> str:
    """What ε stands for, from a result's summary or a run's settings."""
    by_kind = settings.get("epsilon_for") or {}
    others = ", ".join(f"{percent(risk)} for {kind} limits" for kind, risk in by_kind.items())
    epsilon = percent(settings["epsilon"]) + (f" ({others})" if others else "")
    return f"{_PROMISES[settings.get('guarantee', 'each')]} with a probability of at most ε = {epsilon}."


def sampled_violations(result: Result) -> Chart | None:
    """How often any limit breaks in each period, by Monte Carlo on the result's own mixture."""
    mixture = result.mixture
    summary = result.summary
    if result.status != "solved" or mixture is None or not mixture.covariances.any():
        return None
    evaluation = evaluate(result.case, result, mixture=mixture, samples=_SAMPLES)
    rates = evaluation.rates
    broken = [kind for kind in rates.index.drop("all") if rates["worst_period"][kind] > 0]
    caption = (
        f"The chance that any limit breaks in each period, on {evaluation.samples:,} paths drawn from the mixture."
    )
    # There is no such rate where nothing ties the periods together.
    if not np.isnan(over_horizon := rates["horizon"]["all"]):
        low, high = interval(over_horizon, evaluation.samples)
        caption += f" Over the whole horizon it is {over_horizon:.1%} (95% interval: {low:.1%} to {high:.1%})."
    if broken:
        worst = ", ".join(f"{rates['worst'][kind]:.1%} for {kind} limits" for kind in broken)
        caption += f" The worst single limit has {worst}."
    chart = Timeline(caption, evaluation.periods.index.to_numpy(int), starts=starts_of(result.case))
    axes = chart.panel("% of the paths")
    shares = 100 * evaluation.periods
    entries = {"any limit": steps(axes, shares["all"].to_numpy(), INK, linewidth=2.4)}
    for kind, colour in zip(broken, cycle(canvas.COLOURS)):
        entries[f"any {kind}"] = steps(axes, shares[kind].to_numpy(), colour)
    entries["ε"] = limit(axes, 100 * summary["epsilon"])
    axes.set_ylim(bottom=0)
    return chart.key(entries)


def violations(run: Run) -> Chart | None:
    """Bars of how often the real errors broke each side of each kind of limit, against ε if the run promised it."""
    settings = run.summary["settings"]
    count = run.summary["measured_periods"]
    sides = {
        (kind, side): f"{kind} {kinds.SIDE_NAMES.get((kind, side), side)}"
        for kind, side in run.rates.index
        if _has_limits(run.case, kind)
    }
    if not count or not sides or run.variables.empty:
        return None
    chart = Chart(f"The share of the {count:,} measured periods in which limits broke.")
    axes = chart.panel("% of the periods")
    rates = 100 * run.rates.loc[list(sides)]
    x = np.arange(len(sides))
    worst = axes.bar(x - 0.19, rates["worst"], 0.38, color=BLUE)
    axes.bar_label(worst, [f"{rate:.1f}" for rate in rates["worst"]], fontsize=8, padding=3, bbox=canvas.BACKING)
    entries: dict[str, Artist] = {
        "the limit that broke most": worst[0],
        "any limit of the kind": axes.bar(x + 0.19, rates["any"], 0.38, color="#b9cde4")[0],
    }
    if settings.get("uncertainty", "chance") == "chance":
        epsilon = settings["epsilon"]
        spread = 2 * np.sqrt(epsilon * (1 - epsilon) / count)
        axes.axhspan(100 * max(epsilon - spread, 0), 100 * (epsilon + spread), color=RED, alpha=0.07, linewidth=0)
        entries["ε"] = axes.axhline(100 * epsilon, color=RED, linewidth=1, linestyle="--")
        chart.caption += (
            f" {promised(settings)} The band is two standard errors of such a rate, for independent periods."
        )
    axes.set_xticks(x, [name.replace(" ", "\n") for name in sides.values()])
    axes.margins(y=0.08)
    return chart.key(entries)


def _has_limits(case: Case, kind: str) -> bool:
    """Whether the case has chance constraints of this kind. Those after an outage are the lines'."""
    elements = ELEMENTS[chance_kinds().get(kind, "lines")].of(case)
    return bool(len(elements)) and elements.has_margins


def components(run: Run) -> Chart | None:
    """The number of components in each window of a run."""
    lines = {"the window's mixture": ("components", BLUE), "the Dirichlet process": ("dirichlet_components", ORANGE)}
    lines = {name: line for name, line in lines.items() if run.windows[line[0]].notna().any()}
    if not lines:
        return None
    chart = over_windows(run, "How many Gaussian components the error model had.")
    axes = chart.panel("components")
    chart.key({name: steps(axes, run.windows[column].to_numpy(float), hue) for name, (column, hue) in lines.items()})
    axes.set_ylim(0, axes.get_ylim()[1] + 0.5)
    axes.yaxis.set_major_locator(MaxNLocator(8, integer=True))
    return chart
