"""Plots of the power side. Each gives None where the case has nothing to show."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle

import numpy as np
from matplotlib.artist import Artist

from jccopf.elements.batteries import Batteries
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
    selection_note,
    stack,
    steps,
)
from jccopf.report.kinds import CARRIER_COLOURS
from jccopf.report.operation import AT_LIMIT, Operation, starts_of
from jccopf.result.carriers import farm_carriers, farms_called, unit_carriers
from jccopf.result.result import Result

# More units, bars or lines than these would not be legible.
_MOST_NAMED_UNITS = 5
_MOST_BARS = 14
_MOST_FLOWS = 4
_QUANTITIES = {"p": "power", "required": "requirement"}  # by the first word of a result column


def dispatch(operation: Operation) -> Chart | None:
    """The sources of power, stacked up to the demand, with the band of the reserves."""
    case = operation.case
    total = operation.total
    if not (len(case.generators) or len(case.loads)):
        return None
    chart = operation.chart(
        "Supply, stacked up to the demand. The hatched band is the reserve: how far the units together can move "
        "up and down from their scheduled output."
    )
    axes = chart.panel("MW")
    output = operation.schedule["generators"]["p_mw"]
    used = operation.forecasts - operation.schedule["wind_farms"]["spill_mw"]
    if len(case.generators) <= _MOST_NAMED_UNITS and not case.generators["carrier"].any():
        layers = list(zip(case.generators.index, output.T, canvas.COLOURS, strict=False))
        layers += _by_carrier(farm_carriers(case), used)
    else:
        layers = _by_carrier([*unit_carriers(case), *farm_carriers(case)], np.hstack([output, used]))
    entries = stack(axes, [*layers, *operation.layers("power"), ("shed load", total("loads", "shed_mw"), RED)])
    up, down = (sum(total(table, f"reserve_{way}_mw") for table in operation.sharing) for way in ("up", "down"))
    if np.max(up + down) > 1e-3:
        top = np.maximum(output, 0).sum(axis=1)
        look = {"hatch": "/////", "edgecolor": INK}
        entries.append(("reserve", band(axes, top - down, top + up, "white", 0.38, **look)))
    else:
        chart.caption = "Supply, stacked up to the demand. No reserve is held for the errors."
    entries.append(("demand", steps(axes, operation.demand, INK)))
    return chart.key(entries)


def _by_carrier(carriers: Sequence[str], output: np.ndarray) -> list[tuple[str, np.ndarray, str]]:
    """A layer for each carrier of the output (periods x elements). Those with no colour of their own come last."""
    order = {carrier: place for place, carrier in enumerate(CARRIER_COLOURS)}
    names = sorted(dict.fromkeys(carriers), key=lambda name: order.get(name.lower(), len(order)))
    return [(name, output @ (np.array(carriers) == name), CARRIER_COLOURS.get(name.lower(), "")) for name in names]


def generators(operation: Operation) -> Chart | None:
    """A panel for each of the units with the most reserve, or failing that the most output."""
    case = operation.case
    units = operation.schedule["generators"]
    if not len(case.generators):
        return None
    output = units["p_mw"]
    up = units["reserve_up_mw"]
    down = units["reserve_down_mw"]
    has_reserve = (up + down).max() > 1e-3
    chosen = largest((up + down if has_reserve else abs(output)).mean(axis=0), panel_room(operation.periods))
    chart = operation.chart(
        "Each unit's scheduled output, with the reserve that it holds above and below."
        + selection_note(
            len(chosen), output.shape[1], "units", f"with the most {'reserve' if has_reserve else 'output'}"
        )
    )
    least, most = operation.output_range
    entries: dict[str, Artist] = {}
    for axes, unit in zip(chart.panels(case.generators.index[chosen], "MW"), chosen, strict=True):
        low = output[:, unit] - down[:, unit]
        high = output[:, unit] + up[:, unit]
        entries |= {"output": steps(axes, output[:, unit], BLUE), "reserve": band(axes, low, high, BLUE)}
        if not operation.is_plan:
            entries["as settled"] = steps(axes, units["actual_p_mw"][:, unit], ORANGE, linewidth=0.7)
        entries |= limits_near(axes, least[:, unit], most[:, unit])
    return chart.key(entries)


def elements(kind: type[Element], operation: Operation) -> Chart | None:
    """A panel for each of some elements of a further kind: its stock, or else its first result column."""
    table = getattr(operation.case, kind.table)
    if not len(table):
        return None
    results = operation.schedule[kind.table]
    column = kind.stocks[0].column if kind.stocks else kind.results[0]
    values = results[column]
    quantity = _QUANTITIES.get(word := column.partition("_")[0], word)
    if kind.stocks:
        caption = f"The {quantity} of each {kind.element}, at the end of each period."
        chosen = largest(np.ptp(values, axis=0), panel_room(operation.periods))
    else:
        caption = f"The {quantity} of each {kind.element}."
        chosen = largest(abs(values).mean(axis=0), panel_room(operation.periods))
    reason = "that swing most" if kind.stocks else "that run most"
    chart = operation.chart(caption + selection_note(len(chosen), len(table), kind.table.replace("_", " "), reason))
    limits = _limits_of(kind, column, operation)
    reserves = [name for name in kind.reserves if unit_of(name) == unit_of(column) and results[name].any()]
    entries: dict[str, Artist] = {}
    for axes, element in zip(chart.panels(table.index[chosen], unit_of(column)), chosen, strict=True):
        entries[quantity] = steps(axes, values[:, element], BLUE)
        for name, colour in zip(reserves, cycle((ORANGE, GREEN))):
            entries[f"reserve {kind.reserves[name]}"] = steps(axes, results[name][:, element], colour, linewidth=0.8)
        entries |= limits_near(axes, *(bound[..., element] for bound in limits))
    return chart.key(entries)


def _limits_of(kind: type[Element], column: str, operation: Operation) -> Sequence[np.ndarray]:
    """The limits of a result column, such as p_min_mw and p_max_mw for p_mw. Their last axis is the element."""
    if kind is Batteries and operation.is_plan:
        return Batteries.of(operation.case).energy_range  # Profiles may move these.
    quantity, _, unit = column.partition("_")
    table = getattr(operation.case, kind.table)
    return list(table.filter([f"{quantity}_min_{unit}", f"{quantity}_max_{unit}"]).to_numpy(float).T)


def _most_loaded(operation: Operation, count: int) -> tuple[np.ndarray, str]:
    """The most loaded lines, and a sentence on their choice. Those longest at their limit come first."""
    loading = operation.loading[1]
    limits = operation.case.lines["limit_mw"].to_numpy(float)
    limited = np.flatnonzero(np.isfinite(limits) & (limits > 0))
    scores = loading.max(axis=0) + (loading > 1 - AT_LIMIT).sum(axis=0)
    chosen = limited[largest(scores[limited], count)]
    return chosen, selection_note(len(chosen), len(limited), "lines with a limit", "that are loaded most")


def line_loading(operation: Operation) -> Chart | None:
    """A bar for each of the most loaded lines, in its tightest period."""
    chosen, choice = _most_loaded(operation, _MOST_BARS)
    if not len(chosen):
        return None
    margin = ", and the margin kept free for the errors" if operation.has_line_margins else ""
    chart = Chart(f"Each line in its tightest period: the scheduled flow{margin}.{choice}")
    loading = operation.loading[1][:, chosen]
    # Among periods that are equally tight, the one with the widest margin.
    period = (loading.round(4) - 1e-5 * operation.loading[0][:, chosen]).argmax(axis=0)
    flow, with_margin = (100 * part[period, chosen] for part in operation.loading)
    axes = chart.add_subplot(xlabel="% of the limit")
    rows = np.arange(len(chosen))
    flow = np.maximum(flow, 0)
    entries = {"scheduled flow": axes.barh(rows, flow, 0.66, color=BLUE)[0]}
    if margin:
        entries["chance margin"] = axes.barh(rows, with_margin - flow, 0.66, left=flow, color=ORANGE)[0]
    entries["limit"] = axes.axvline(100, color=RED, linewidth=1, linestyle="--")
    axes.set_yticks(rows, [label(name) for name in operation.case.lines.index[chosen]])
    axes.set(ylim=(max(len(rows), 4) - 0.4, -0.6), xlim=(0, max(100, with_margin.max()) * 1.03))
    axes.tick_params(axis="y", length=0)
    axes.yaxis.grid(False)
    axes.xaxis.grid(True)
    return chart.key(entries)


def line_flows(operation: Operation) -> Chart | None:
    """A panel for each of the most loaded lines."""
    chosen, choice = _most_loaded(operation, min(_MOST_FLOWS, panel_room(operation.periods)))
    if not len(chosen):
        return None
    margin = ", within the range that the errors may bring" if operation.has_line_margins else ""
    chart = operation.chart(f"The scheduled flow from a line's first bus to its second{margin}.{choice}")
    case = operation.case
    least, most = operation.flow_range
    panels = chart.panels(case.lines.index[chosen], "MW")
    entries = {}
    for axes, line in zip(panels, chosen, strict=True):
        entries["scheduled flow"] = steps(axes, operation.schedule["lines"]["flow_mw"][:, line], BLUE)
        if margin:
            entries["chance margins"] = band(axes, least[:, line], most[:, line], ORANGE, 0.45)
        rating = case.lines["limit_mw"].iloc[line]
        # Show the limit of the direction that is used most, and that of the other if the flow gets halfway to it.
        reach = np.array([most[:, line].max(), -least[:, line].min()])
        for sign in np.array([1, -1])[reach >= min(reach.max(), rating / 2)]:
            entries["limit"] = limit(axes, sign * rating)
        canvas.keep_flat(axes, 0.05)
    return chart.key(entries)


def adequacy(result: Result) -> Chart | None:
    """For a case that was not solved: the demand against the range of the units that are on."""
    case = result.case
    if result.status == "solved" or not (len(case.generators) or len(case.loads)):
        return None
    chart = Timeline(
        "The demand, against what the units that are on can give together. Lines, ramps, reserves and gas narrow "
        "that range further.",
        np.arange(1, case.periods + 1),
        starts=starts_of(case),
    )
    axes = chart.panel("MW")
    demand = Loads.of(case).demand.sum(axis=1)
    least, most = (Generators.of(case).on * Generators.of(case).output_range).sum(axis=2)
    # A unit that stands for a market may have a limit that would flatten the demand.
    reach = 3 * max(abs(demand).max(), 1)
    entries = {
        "range of the units": band(axes, np.maximum(least, -reach), np.minimum(most, np.maximum(reach, least)), BLUE),
        "demand": steps(axes, demand, INK),
    }
    if len(case.wind_farms):
        net_demand = demand - WindFarms.of(case).forecast.sum(axis=1)
        entries[f"demand less {farms_called(case)}"] = steps(axes, net_demand, GREEN)
    return chart.key(entries)
