"""Plots of the lines that are loaded most."""

from __future__ import annotations

import numpy as np

from jccopf.case.series import values
from jccopf.report import canvas
from jccopf.report.canvas import BLUE, ORANGE, RED, Chart, largest
from jccopf.report.operation import AT_LIMIT, Operation
from jccopf.report.timeline import band, limit, panel_room, steps
from jccopf.report.words import label, which

_MOST_BARS, _MOST_FLOWS = 14, 4


def _most_loaded(operation: Operation, count: int) -> tuple[np.ndarray, str]:
    """Of the lines that reach their limit, those that stay there longest come first."""
    loading, limits = operation.loading[1], values(operation.case.lines, "limit_mw")
    limited = np.flatnonzero(np.isfinite(limits) & (limits > 0))
    scores = loading.max(axis=0) + (loading > 1 - AT_LIMIT).sum(axis=0)
    chosen = limited[largest(scores[limited], count)]
    return chosen, which(len(chosen), len(limited), "lines with a limit", "that are loaded most")


def line_loading(operation: Operation) -> Chart | None:
    chosen, choice = _most_loaded(operation, _MOST_BARS)
    if not len(chosen):
        return None
    margin = ", and the margin kept free for the errors" * operation.has_line_margins
    chart = Chart(f"Each line in its tightest period: the scheduled flow{margin}.{choice}")
    loading = operation.loading[1][:, chosen]
    # Among periods that are equally tight, the one with the widest margin.
    period = (loading.round(4) - 1e-5 * operation.loading[0][:, chosen]).argmax(axis=0)
    flow, whole = (100 * part[period, chosen] for part in operation.loading)
    axes, rows, flow = chart.add_subplot(xlabel="% of the limit"), np.arange(len(chosen)), np.maximum(flow, 0)
    entries = {"scheduled flow": axes.barh(rows, flow, 0.66, color=BLUE)[0]}
    if margin:
        entries["chance margin"] = axes.barh(rows, whole - flow, 0.66, left=flow, color=ORANGE)[0]
    entries["limit"] = axes.axvline(100, color=RED, linewidth=1, linestyle="--")
    axes.set_yticks(rows, [label(name) for name in operation.case.lines.index[chosen]])
    axes.set(ylim=(max(len(rows), 4) - 0.4, -0.6), xlim=(0, max(100, whole.max()) * 1.03))
    axes.tick_params(axis="y", length=0)
    axes.yaxis.grid(False)
    axes.xaxis.grid(True)
    chart.key(entries)
    return chart


def line_flows(operation: Operation) -> Chart | None:
    chosen, choice = _most_loaded(operation, min(_MOST_FLOWS, panel_room(operation.periods)))
    if not len(chosen):
        return None
    margin = ", within the range that the errors may bring" * operation.has_line_margins
    chart = operation.chart(f"The scheduled flow from a line's first bus to its second{margin}.{choice}")
    case, (least, most) = operation.case, operation.flow_range
    panels, entries = chart.panels(case.lines.index[chosen], "MW"), {}
    for axes, line in zip(panels, chosen, strict=True):
        entries["scheduled flow"] = steps(axes, operation.schedule["lines"]["flow_mw"][:, line], BLUE)
        if margin:
            entries["chance margins"] = band(axes, least[:, line], most[:, line], ORANGE, 0.45)
        rating, reach = case.lines["limit_mw"].iloc[line], np.array([most[:, line].max(), -least[:, line].min()])
        for sign in np.array([1, -1])[reach >= min(reach.max(), rating / 2)]:
            entries["limit"] = limit(axes, sign * rating)
        canvas.keep_flat(axes, 0.05)
    chart.key(entries)
    return chart
