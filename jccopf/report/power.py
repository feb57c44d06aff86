"""Plots of the power side. Each gives None where the case has nothing to show."""

from __future__ import annotations

from itertools import cycle

import numpy as np
from matplotlib.artist import Artist

from jccopf.elements.element import Element
from jccopf.elements.generators import Generators
from jccopf.elements.loads import Loads
from jccopf.elements.wind_farms import WindFarms
from jccopf.program.layout import unit_of
from jccopf.report import canvas
from jccopf.report.canvas import (
    BLUE,
    GREEN,
    INK,
    ORANGE,
    RED,
    Chart,
    Timeline,
    band,
    label,
    largest,
    limit,
    limits_near,
    panel_room,
    stack,
    steps,
    which,
)
from jccopf.report.operation import AT_LIMIT, Operation
from jccopf.result.result import Result

_MOST_NAMED_UNITS = 5
_MOST_BARS = 14
_MOST_FLOWS = 4


def dispatch(operation: Operation) -> Chart | None:
    case = operation.case
    total = operation.total
    if not (len(case.generators) or len(case.loads)):
        return None
    chart = operation.chart(
        "Supply, stacked up to the demand. The hatched band is the reserve: how far the units together can move "
        "up and down from their scheduled output."
    )
    axes = chart.panel("MW")
    p = operation.schedule["generators"]["p_mw"]
    if len(case.generators) <= _MOST_NAMED_UNITS:
        layers = list(zip(case.generators.index, p.T, canvas.COLOURS, strict=False))
    else:
        burns_gas = Generators.of(case).burns_gas
        others = "other units" if burns_gas.any() else "generators"
        layers = [(others, p @ ~burns_gas, BLUE), ("gas-fired units", p @ burns_gas, ORANGE)]
    layers.append(("wind", operation.wind - total("wind_farms", "spill_mw"), GREEN))
    entries = stack(axes, [*layers, *operation.layers("power"), ("shed load", total("loads", "shed_mw"), RED)])
    up, down = (sum(total(table, f"reserve_{way}_mw") for table in operation.sharing) for way in ("up", "down"))
    if np.max(up + down) > 1e-3:
        top = np.maximum(p, 0).sum(axis=1)
        look = {"hatch": "/////", "edgecolor": INK}
        entries.append(("reserve", band(axes, top - down, top + up, "white", 0.38, **look)))
    else:
        chart.caption = "Supply, stacked up to the demand. No reserve is held."
    entries.append(("demand", steps(axes, operation.demand, INK)))
    return chart.key(entries)


def generators(operation: Operation) -> Chart | None:
    case = operation.case
    units = operation.schedule["generators"]
    if not len(case.generators):
        return None
    p = units["p_mw"]
    up = units["reserve_up_mw"]
    down = units["reserve_down_mw"]
    has_reserve = (up + down).max() > 1e-3
    chosen = largest((up + down if has_reserve else abs(p)).mean(axis=0), panel_room(operation.periods))
    chart = operation.chart(
        "Each unit's output, with the reserve that it holds above and below."
        + which(len(chosen), p.shape[1], "units", f"with the most {'reserve' if has_reserve else 'output'}")
    )
    least, most = operation.output_range
    entries: dict[str, Artist] = {}
    for axes, unit in zip(chart.panels(case.generators.index[chosen], "MW"), chosen, strict=True):
        low = p[:, unit] - down[:, unit]
        high = p[:, unit] + up[:, unit]
        entries |= {"output": steps(axes, p[:, unit], BLUE), "reserve": band(axes, low, high, BLUE)}
        if not operation.is_plan:
            entries["under the real errors"] = steps(axes, units["actual_p_mw"][:, unit], ORANGE, linewidth=0.7)
        entries |= limits_near(axes, least[:, unit], most[:, unit])
    return chart.key(entries)


def elements(kind: type[Element], operation: Operation) -> Chart | None:
    """A kind's stock, or else its first result column. Limits and reserves are known by their names and their unit."""
    given = getattr(operation.case, kind.table)
    found = operation.schedule[kind.table]
    if not len(given):
        return None
    column = kind.stocks[0].column if kind.stocks else kind.results[0]
    what = kind.table.replace("_", " ")
    name, _, ending = column.partition("_")
    name = "power" if name == "p" else name
    size, why = (np.ptp(found[column], axis=0), "swing") if kind.stocks else (abs(found[column]).mean(axis=0), "run")
    chosen = largest(size, panel_room(operation.periods))
    told = f"The {name} of each {kind.element}{', at the end of each period' * bool(kind.stocks)}."
    chart = operation.chart(told + which(len(chosen), len(given), what, f"that {why} most"))
    limits = given.filter([column.replace(f"_{ending}", f"_{end}_{ending}") for end in ("min", "max")])
    reserves = [own for own in kind.reserves if unit_of(own) == unit_of(column) and found[own].any()]
    entries: dict[str, Artist] = {}
    for axes, element in zip(chart.panels(given.index[chosen], unit_of(column)), chosen, strict=True):
        entries[name] = steps(axes, found[column][:, element], BLUE)
        for own, colour in zip(reserves, cycle((ORANGE, GREEN))):
            entries[f"reserve {kind.reserves[own]}"] = steps(axes, found[own][:, element], colour, linewidth=0.8)
        entries |= limits_near(axes, *limits.iloc[element])
    return chart.key(entries)


def _most_loaded(operation: Operation, count: int) -> tuple[np.ndarray, str]:
    """Of the lines that reach their limit, those that stay there longest come first."""
    loading = operation.loading[1]
    limits = operation.case.lines["limit_mw"].to_numpy(float)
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
    axes = chart.add_subplot(xlabel="% of the limit")
    rows = np.arange(len(chosen))
    flow = np.maximum(flow, 0)
    entries = {"scheduled flow": axes.barh(rows, flow, 0.66, color=BLUE)[0]}
    if margin:
        entries["chance margin"] = axes.barh(rows, whole - flow, 0.66, left=flow, color=ORANGE)[0]
    entries["limit"] = axes.axvline(100, color=RED, linewidth=1, linestyle="--")
    axes.set_yticks(rows, [label(name) for name in operation.case.lines.index[chosen]])
    axes.set(ylim=(max(len(rows), 4) - 0.4, -0.6), xlim=(0, max(100, whole.max()) * 1.03))
    axes.tick_params(axis="y", length=0)
    axes.yaxis.grid(False)
    axes.xaxis.grid(True)
    return chart.key(entries)


def line_flows(operation: Operation) -> Chart | None:
    chosen, choice = _most_loaded(operation, min(_MOST_FLOWS, panel_room(operation.periods)))
    if not len(chosen):
        return None
    margin = ", within the range that the errors may bring" * operation.has_line_margins
    chart = operation.chart(f"The scheduled flow from a line's first bus to its second{margin}.{choice}")
    case = operation.case
    (least, most) = operation.flow_range
    panels = chart.panels(case.lines.index[chosen], "MW")
    entries = {}
    for axes, line in zip(panels, chosen, strict=True):
        entries["scheduled flow"] = steps(axes, operation.schedule["lines"]["flow_mw"][:, line], BLUE)
        if margin:
            entries["chance margins"] = band(axes, least[:, line], most[:, line], ORANGE, 0.45)
        rating = case.lines["limit_mw"].iloc[line]
        reach = np.array([most[:, line].max(), -least[:, line].min()])
        for sign in np.array([1, -1])[reach >= min(reach.max(), rating / 2)]:
            entries["limit"] = limit(axes, sign * rating)
        canvas.keep_flat(axes, 0.05)
    return chart.key(entries)


def adequacy(result: Result) -> Chart | None:
    case = result.case
    if result.status == "solved" or not (len(case.generators) or len(case.loads)):
        return None
    chart = Timeline(
        "The demand, against what the units that are on can give together. Lines, ramps, reserves and gas narrow "
        "that range further.",
        np.arange(1, case.periods + 1),
    )
    axes = chart.panel("MW")
    demand = Loads.of(case).demand.sum(axis=1)
    least, most = (Generators.of(case).on * Generators.of(case).output_range).sum(axis=2)
    reach = 3 * max(abs(demand).max(), 1)
    entries = {
        "range of the units": band(axes, np.maximum(least, -reach), np.minimum(most, np.maximum(reach, least)), BLUE),
        "demand": steps(axes, demand, INK),
    }
    if len(case.wind_farms):
        entries["demand less wind"] = steps(axes, demand - WindFarms.of(case).forecast.sum(axis=1), GREEN)
    return chart.key(entries)
