"""Plots of the gas side. Each gives None where the case has nothing to show."""

from __future__ import annotations

import numpy as np
from matplotlib.artist import Artist
from matplotlib.patches import Patch

from jccopf.elements.pipes import Pipes
from jccopf.report import canvas
from jccopf.report.canvas import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    RED,
    Chart,
    amount,
    band,
    label,
    largest,
    limits_near,
    panel_room,
    stack,
    steps,
    which,
)
from jccopf.report.operation import AT_LIMIT, Operation

_MOST_NODES = 150
_MOST_NAMED_NODES = 30
_MOST_NAMED_WELLS = 3


def gas_supply(operation: Operation) -> Chart | None:
    case = operation.case
    total = operation.total
    if not len(case.gas_nodes):
        return None
    chart = operation.chart(
        "Where the gas comes from. Below zero, it goes into the storages or is packed into the pipes. The demand is "
        "that of the gas loads, the generators and the compressors."
    )
    axes = chart.panel("t/h")
    wells = operation.schedule["wells"]["flow_t_per_h"]
    layers = [("wells", wells.sum(axis=1), BLUE)]
    if len(case.wells) <= _MOST_NAMED_WELLS:
        layers = list(zip(case.wells.index, wells.T, (BLUE, canvas.COLOURS[3], GREY), strict=False))
    layers += [
        *operation.layers("gas"),
        ("storages", -total("storages", "net_charge_t_per_h"), PURPLE),
        ("line pack", total("pipes", "outflow_t_per_h") - total("pipes", "inflow_t_per_h"), ORANGE),
        ("shed gas", total("gas_loads", "shed_t_per_h"), RED),
    ]
    entries = stack(axes, layers)
    demand = np.sum([supply for _, supply, _ in layers], axis=0)
    burnt = abs(operation.schedule["compressors"]["inflow_t_per_h"]) @ case.compressors["fuel_fraction"].to_numpy()
    entries.append(("demand", steps(axes, demand, INK)))
    if len(case.gas_loads):
        loads = demand - total("generators", "fuel_t_per_h") - burnt
        entries.append(("of it, gas loads", steps(axes, loads, INK, linestyle=":", linewidth=1.1)))
    return chart.key(entries)


def pressures(operation: Operation) -> Chart | None:
    nodes = operation.case.gas_nodes
    if len(nodes) < 2:
        return None
    room = operation.pressure_room.min(axis=0)
    chosen = np.sort(largest(-room, _MOST_NODES))
    chart = Chart(
        "The lowest to the highest pressure of each node over all periods, within the range that it is allowed."
        + which(len(chosen), len(nodes), "nodes", "that come nearest to a limit")
    )
    pressure = operation.schedule["gas_nodes"]["pressure_bar"]
    if len(chosen) > _MOST_NAMED_NODES:
        chosen = chosen[np.argsort(-pressure[:, chosen].mean(axis=0), kind="stable")]
    low, high = (nodes[f"pressure_{end}_bar"].to_numpy(float)[chosen] for end in ("min", "max"))
    least = pressure[:, chosen].min(axis=0)
    most = pressure[:, chosen].max(axis=0)
    axes = chart.panel("bar")
    x = np.arange(len(chosen))
    width = min(16, 270 / len(chosen))
    sliver = 0.004 * max(high.max() - low.min(), 1)
    allowed = axes.vlines(x, low, high, canvas.PALE, linewidth=width)
    lowest, highest = (end[:, chosen] for end in operation.pressure_reach)
    lowest = lowest.min(axis=0)
    highest = highest.max(axis=0)
    if has_margins := bool((highest - lowest > most - least).any()):
        kept = axes.vlines(x, lowest, highest, ORANGE, linewidth=width)
    taken = axes.vlines(x, least - sliver, most + sliver, BLUE, linewidth=width)
    tips = [
        f"{name}: {amount(a, '')} to {amount(b, 'bar')}, of {amount(c, '')} to {amount(d, 'bar')} allowed"
        for name, a, b, c, d in zip(nodes.index[chosen], least, most, low, high, strict=True)
    ]
    chart.tips += [(allowed, tips), (taken, tips)]
    entries: dict[str, Artist] = {"allowed": Patch(facecolor=canvas.PALE), "taken": Patch(facecolor=BLUE)}
    if has_margins:
        reach = zip(tips, lowest, highest, strict=True)
        chart.tips.append((kept, [f"{tip}; {amount(a, '')} to {amount(b, 'bar')} with margins" for tip, a, b in reach]))
        entries["margin for the errors"] = Patch(facecolor=ORANGE)
    reached = np.array([lowest - low, high - highest]) <= AT_LIMIT * (high - low)
    if reached.any():
        ends = np.array([low, high])[reached]
        entries["at a limit"] = axes.plot(np.array([x, x])[reached], ends, "o", color=RED, ms=min(5, width + 1))[0]
    if len(chosen) > _MOST_NAMED_NODES:
        axes.set(xticks=[], xlabel=f"{len(chosen)} nodes, by mean pressure")
    else:
        names = [label(name, 14) for name in nodes.index[chosen]]
        axes.set_xticks(x, names, rotation=90 if len(names) * (max(map(len, names)) + 2) > 70 else 0)
    axes.set_xlim(-0.8, len(chosen) - 0.2)
    return chart.key(entries)


def linepack(operation: Operation) -> Chart | None:
    case = operation.case
    if not case.pipes["linepack"].to_numpy(float).any():
        return None
    start = Pipes.of(case).pack_start
    held = operation.total("pipes", "linepack_t")
    cyclic = " The horizon is cyclic: it ends as it began." * (start is None and operation.is_plan)
    chart = operation.chart(f"The gas held in all the pipes together, at the end of each period.{cyclic}")
    axes = chart.panel("t")
    entries = {"line pack": steps(axes, held, BLUE)}
    if operation.is_plan:
        before = held[-1] if start is None else start.sum()
        entries["at the start"] = axes.axhline(before, color=GREY, linewidth=1, linestyle=":")
    canvas.keep_flat(axes, 0.005)
    return chart.key(entries)


def storages(operation: Operation) -> Chart | None:
    case = operation.case
    stores = operation.schedule["storages"]
    if not len(case.storages):
        return None
    level = stores["level_t" if operation.is_plan else "actual_level_t"]
    into, out = (case.period_hours * stores[f"reserve_{way}_t_per_h"].cumsum(axis=0) for way in ("charge", "discharge"))
    low, high = (level - out, level + into) if operation.is_plan else (level, level)
    told = " The band is where it may go if the reserves are used in every period." * operation.is_plan
    chosen = largest(high.max(axis=0) - low.min(axis=0), panel_room(operation.periods))
    chart = operation.chart(
        f"The level at the end of each period.{told}"
        + which(len(chosen), level.shape[1], "storages", "that swing most")
    )
    entries: dict[str, Artist] = {}
    for axes, store in zip(chart.panels(case.storages.index[chosen], "t"), chosen, strict=True):
        entries |= {"level": steps(axes, level[:, store], BLUE)}
        if operation.is_plan:
            entries["reserves"] = band(axes, low[:, store], high[:, store], BLUE)
        entries |= limits_near(axes, *case.storages[["level_min_t", "level_max_t"]].iloc[store])
    return chart.key(entries)
