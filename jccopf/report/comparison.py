"""The charts of a comparison: cost against lost load, how sure the differences are, and the worst day."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jccopf.report.canvas import BLUE, COLOURS, GREEN, GREY, INK, RED, SIZE, Chart, Numbers, keep_flat, label, number
from jccopf.result.comparison import Comparison, against_cheapest

_MARKERS = "osD^vP<X"
_NOISE_MWH = 1e-3
_MOST_PANELS = 12


def worst_day(comparison: Comparison) -> pd.DataFrame:
    """The periods of the day on which the policies lost most load; if they lost none, differed most in cost."""
    periods = comparison.periods.assign(time=pd.to_datetime(comparison.periods["time"]))
    days = periods["time"].dt.floor("D")
    totals = periods.groupby([days, "policy"])[["unserved_mwh", "realised_cost"]].sum()
    lost = totals["unserved_mwh"].groupby(level=0).sum()
    costs = totals["realised_cost"].unstack()
    badness = lost if lost.max() > _NOISE_MWH else costs.max(axis=1) - costs.min(axis=1)
    return periods[days == badness.idxmax()]


def charts(comparison: Comparison, day: pd.DataFrame) -> Iterator[tuple[str, Chart, str, str]]:
    """Each chart, with its name, section and title. Call it within `own_look`."""
    best, rows = against_cheapest(comparison)
    yield "cost_and_lost_load", _cost_and_lost_load(rows), "Policies", "Cost against lost load"
    if len(rows) > 1:
        yield "differences", _differences(best, rows), "Policies", f"Realised cost over that of {best}"
    chart = _day(day, comparison.summary["period_hours"], comparison.summary.get("farms", "wind"))
    yield "worst_day", chart, "The worst day", f"{day['time'].iloc[0]:%Y-%m-%d}"


def _label_x_axis(axes: Axes, name: str) -> None:
    axes.set_xlabel(name)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(Numbers())
    axes.grid(axis="x")


def _cost_and_lost_load(rows: pd.DataFrame) -> Chart:
    chart = Chart("The cost here leaves out the price of the lost load. The lower left is better.")
    axes = chart.panel("cost without lost load, $1,000")
    marks = []
    for row, colour, marker in zip(rows.itertuples(), cycle(COLOURS), cycle(_MARKERS), strict=False):
        cost = row.realised_cost - row.lost_load_cost
        mark = axes.scatter(row.unserved_mwh, cost / 1e3, 70, colour, marker=marker, edgecolors="white", clip_on=False)
        chart.tips.append((mark, [f"{row.policy}: ${cost:,.0f} and {number(row.unserved_mwh)} MWh"]))
        marks.append((row.policy, mark))
    most = max(rows["unserved_mwh"].max(), 1)
    axes.set_xlim(-0.04 * most, 1.06 * most)
    keep_flat(axes, 1e-3)
    _label_x_axis(axes, "lost load, MWh")
    return chart.key(marks)


def _differences(best: str, rows: pd.DataFrame) -> Chart:
    rows = rows[rows["policy"] != best].sort_values("difference", ascending=False)
    bars = " Bars are 95% intervals: one that crosses the line may be luck." * int(rows["low"].notna().any())
    chart = Chart(f"Lost load counts at its price.{bars}", (SIZE[0], max(SIZE[1], 0.25 * len(rows))))
    axes = chart.add_subplot()
    places = np.arange(len(rows))
    axes.axvline(0, color=GREY, linewidth=1)
    axes.hlines(places, rows["low"] / 1e3, rows["high"] / 1e3, BLUE, linewidth=5, alpha=0.35)
    tips = [f"{row.policy}: ${row.difference:+,.0f}" for row in rows.itertuples()]
    chart.tips.append((axes.scatter(rows["difference"] / 1e3, places, 36, BLUE, zorder=3), tips))
    axes.set_yticks(places, [label(name, 26) for name in rows["policy"]])
    axes.set_ylim(-0.6, len(rows) - 0.4)
    _label_x_axis(axes, "$1,000")
    return chart


def _day(day: pd.DataFrame, hours: float, farms: str) -> Chart:
    names = day["policy"].unique()[:_MOST_PANELS].tolist()
    chart = Chart(
        f"The {farms} that each policy planned for, how far its reserves let that fall or rise, and what came.",
        (2 * SIZE[0], 0.8 + 2.1 * math.ceil(len(names) / 3)),
    )
    panels = chart.panels(names, "MW", min(len(names), 3))
    key = {}
    for axes, name in zip(panels, names, strict=True):
        rows = day[day["policy"] == name]
        starts = ((rows["time"] - rows["time"].dt.floor("D")) / pd.Timedelta(hours=1)).to_numpy()
        x = np.column_stack([starts, starts + hours]).ravel()
        planned, actual, up, down, lost = (
            rows[column].to_numpy(float).repeat(2)
            for column in ("planned_wind_mw", "actual_wind_mw", "reserve_up_mw", "reserve_down_mw", "unserved_mwh")
        )
        key = {
            "reserves": axes.fill_between(x, planned - up, planned + down, facecolor=BLUE, alpha=0.22),
            f"planned {farms}": axes.plot(x, planned, color=INK, linewidth=1)[0],
            f"actual {farms}": axes.plot(x, actual, color=GREEN)[0],
            "lost load": axes.fill_between(x, lost / hours, facecolor=RED, alpha=0.75),
        }
        axes.set(xlim=(0, 24), xticks=range(0, 25, 6), xlabel="hour" * (name in names[-3:]))
        axes.set_title(label(name, 40))
    ends = np.array([axes.get_ylim() for axes in panels])
    for axes in panels:
        axes.set_ylim(0, max(ends.max(), 1))
    return chart.key(key)
