"""Plots of the power side. Each gives None where the case has nothing to show."""

from __future__ import annotations

import numpy as np
from matplotlib.artist import Artist

from jccopf.case import series
from jccopf.case.case import Case
from jccopf.case.series import values
from jccopf.report import canvas
from jccopf.report.canvas import BLUE, GREEN, GREY, INK, ORANGE, RED, Chart, largest
from jccopf.report.operation import Operation
from jccopf.report.timeline import Timeline, band, limit, limits_near, panel_room, stack, steps
from jccopf.report.words import which

_MOST_NAMED_UNITS = 5


def dispatch(operation: Operation) -> Chart | None:
    case, total = operation.case, operation.total
    if not (len(case.generators) or len(case.loads)):
        return None
    chart = operation.chart(
        "Supply, stacked up to the demand. The hatched band is the reserve: how far the generators together can move "
        "up and down from their scheduled output."
    )
    axes, p = chart.panel("MW"), operation.schedule["generators"]["p_mw"]
    if len(case.generators) <= _MOST_NAMED_UNITS:
        layers = list(zip(case.generators.index, p.T, canvas.COLOURS, strict=False))
    else:
        burns_gas = series.is_named(case.generators, "gas_node")
        others = "other units" if burns_gas.any() else "generators"
        layers = [(others, p @ ~burns_gas, BLUE), ("gas-fired units", p @ burns_gas, ORANGE)]
    layers += [
        ("wind", operation.wind - total("wind_farms", "spill_mw"), GREEN),
        ("batteries", total("batteries", "discharge_mw") - total("batteries", "charge_mw"), canvas.COLOURS[-1]),
        ("power to gas", -total("power_to_gas", "p_mw"), GREY),
        ("shed load", total("loads", "shed_mw"), RED),
    ]
    entries = stack(axes, layers)
    up, down = (total("generators", f"reserve_{way}_mw") for way in ("up", "down"))
    if (up + down).max() > 1e-3:
        top = np.maximum(p, 0).sum(axis=1)
        look = {"hatch": "/////", "edgecolor": INK}
        entries.append(("reserve", band(axes, top - down, top + up, "white", 0.38, **look)))
    else:
        chart.caption = "Supply, stacked up to the demand. No reserve is held."
    entries.append(("demand", steps(axes, operation.demand, INK)))
    chart.key(entries)
    return chart


def generators(operation: Operation) -> Chart | None:
    case, units = operation.case, operation.schedule["generators"]
    if not len(case.generators):
        return None
    p, up, down = units["p_mw"], units["reserve_up_mw"], units["reserve_down_mw"]
    has_reserve = (up + down).max() > 1e-3
    chosen = largest((up + down if has_reserve else abs(p)).mean(axis=0), panel_room(operation.periods))
    chart = operation.chart(
        "Each unit's output, with the reserve that it holds above and below."
        + which(len(chosen), p.shape[1], "units", f"with the most {'reserve' if has_reserve else 'output'}")
    )
    least, most = operation.output_range
    entries: dict[str, Artist] = {}
    for axes, unit in zip(chart.panels(case.generators.index[chosen], "MW"), chosen, strict=True):
        low, high = p[:, unit] - down[:, unit], p[:, unit] + up[:, unit]
        entries |= {"output": steps(axes, p[:, unit], BLUE), "reserve": band(axes, low, high, BLUE)}
        if not operation.is_plan:
            entries["under the real errors"] = steps(axes, units["actual_p_mw"][:, unit], ORANGE, linewidth=0.7)
        entries |= limits_near(axes, least[:, unit], most[:, unit])
    chart.key(entries)
    return chart


def wind(operation: Operation) -> Chart | None:
    case = operation.case
    if not len(case.wind_farms) or operation.asked is None:
        return None
    chart = operation.chart(
        "The forecast of all the farms together, and the errors around it that the reserves must cover."
    )
    axes, forecast = chart.panel("MW"), operation.wind
    entries = {"forecast": steps(axes, forecast, GREEN)}
    shortfall, surplus = (operation.asked["generators"][side].sum(axis=1) for side in ("up", "down"))
    if shortfall.any() or surplus.any():
        entries["errors covered"] = band(axes, forecast - shortfall, forecast + surplus, GREEN)
    if (spill := operation.total("wind_farms", "spill_mw")).max() > 1e-2:
        entries["used, after spill"] = steps(axes, forecast - spill, ORANGE)
    entries["capacity"] = limit(axes, values(case.wind_farms, "capacity_mw").sum())
    axes.set_ylim(bottom=min(0, (forecast - shortfall).min()))
    chart.key(entries)
    return chart


def batteries(operation: Operation) -> Chart | None:
    case, energy = operation.case, operation.schedule["batteries"]["energy_mwh"]
    if not len(case.batteries):
        return None
    chosen = largest(np.ptp(energy, axis=0), panel_room(operation.periods))
    chart = operation.chart(
        "The energy held at the end of each period."
        + which(len(chosen), energy.shape[1], "batteries", "that swing most")
    )
    entries: dict[str, Artist] = {}
    for axes, battery in zip(chart.panels(case.batteries.index[chosen], "MWh"), chosen, strict=True):
        entries |= {"energy": steps(axes, energy[:, battery], BLUE)}
        entries |= limits_near(axes, *case.batteries[["energy_min_mwh", "energy_max_mwh"]].iloc[battery])
    chart.key(entries)
    return chart


def links(operation: Operation) -> Chart | None:
    case, flow = operation.case, operation.schedule["links"]["flow_mw"]
    if not len(case.links):
        return None
    chosen = largest(abs(flow).mean(axis=0), panel_room(operation.periods))
    chart = operation.chart(
        "The flow that enters each link." + which(len(chosen), flow.shape[1], "links", "that carry most")
    )
    entries: dict[str, Artist] = {}
    for axes, link in zip(chart.panels(case.links.index[chosen], "MW"), chosen, strict=True):
        entries |= {"flow": steps(axes, flow[:, link], BLUE)}
        entries |= limits_near(axes, *case.links[["flow_min_mw", "flow_max_mw"]].iloc[link])
    chart.key(entries)
    return chart


def adequacy(case: Case) -> Chart | None:
    if not (len(case.generators) or len(case.loads)):
        return None
    chart = Timeline(
        "The demand, against what the units that are on can give together. Lines, ramps, reserves and gas narrow "
        "that range further.",
        np.arange(1, case.periods + 1),
    )
    axes, demand = chart.panel("MW"), series.demand(case).sum(axis=1)
    least, most = (series.on(case) * series.output_range(case)).sum(axis=2)
    reach = 3 * max(abs(demand).max(), 1)
    entries = {
        "range of the units": band(axes, np.maximum(least, -reach), np.minimum(most, np.maximum(reach, least)), BLUE),
        "demand": steps(axes, demand, INK),
    }
    if len(case.wind_farms):
        entries["demand less wind"] = steps(axes, demand - series.forecast(case).sum(axis=1), GREEN)
    chart.key(entries)
    return chart
