"""Plots of the gas side. Each gives None where the case has nothing to show."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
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
    selection_note,
    stack,
    steps,
)
from jccopf.report.operation import AT_LIMIT, Operation

# More nodes or wells than these would not be legible: one by one, and by name.
_MOST_NODES = 150
_MOST_NAMED_NODES = 30
_MOST_NAMED_WELLS = 3


def gas_supply(operation: Operation) -> Chart | None:
    """The sources of gas, stacked up to the demand."""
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
    compressor_fuel = (
        abs(operation.schedule["compressors"]["inflow_t_per_h"]) @ case.compressors["fuel_fraction"].to_numpy()
    )
    entries.append(("demand", steps(axes, demand, INK)))
    if len(case.gas_loads):
        loads = demand - total("generators", "fuel_t_per_h") - compressor_fuel
        entries.append(("of it, gas loads", steps(axes, loads, INK, linestyle=":", linewidth=1.1)))
    return chart.key(entries)


def pressures(operation: Operation) -> Chart | None:
    """A bar for each node: the allowed range, the range that the margins keep, and the scheduled range."""
    nodes = operation.case.gas_nodes
    if len(nodes) < 2:
        return None
    pressure = operation.schedule["gas_nodes"]["pressure_bar"]
    chosen = np.sort(largest(-operation.pressure_room.min(axis=0), _MOST_NODES))
    if len(chosen) > _MOST_NAMED_NODES:
        chosen = chosen[np.argsort(-pressure[:, chosen].mean(axis=0), kind="stable")]
    names = nodes.index[chosen]
    # Each range is its lower and its upper end: 2 x nodes.
    allowed = nodes[["pressure_min_bar", "pressure_max_bar"]].to_numpy(float)[chosen].T
    scheduled = np.array([pressure.min(axis=0), pressure.max(axis=0)])[:, chosen]
    lowest, highest = operation.pressure_reach
    with_margins = np.array([lowest.min(axis=0), highest.max(axis=0)])[:, chosen]

    chart = Chart(
        "The lowest to the highest pressure of each node over all periods, within the range that it is allowed."
        + selection_note(len(chosen), len(nodes), "nodes", "that come nearest to a limit")
    )
    axes = chart.panel("bar")
    x = np.arange(len(chosen))
    width = min(16, 270 / len(chosen))
    tips = [
        f"{name}: {_in_words(scheduled[:, node])}, of {_in_words(allowed[:, node])} allowed"
        for node, name in enumerate(names)
    ]
    chart.tips.append((axes.vlines(x, allowed[0], allowed[1], canvas.PALE, linewidth=width), tips))
    entries: dict[str, Artist] = {"allowed": Patch(facecolor=canvas.PALE), "taken": Patch(facecolor=BLUE)}
    if (np.ptp(with_margins, axis=0) > np.ptp(scheduled, axis=0)).any():
        margin_tips = [f"{tip}; {_in_words(with_margins[:, node])} with margins" for node, tip in enumerate(tips)]
        chart.tips.append((axes.vlines(x, with_margins[0], with_margins[1], ORANGE, linewidth=width), margin_tips))
        entries["margin for the errors"] = Patch(facecolor=ORANGE)
    # A pressure that never moves still needs a visible bar.
    sliver = 0.004 * max(np.ptp(allowed), 1)
    chart.tips.append((axes.vlines(x, scheduled[0] - sliver, scheduled[1] + sliver, BLUE, linewidth=width), tips))
    room = np.array([with_margins[0] - allowed[0], allowed[1] - with_margins[1]])
    at_limit = room <= AT_LIMIT * np.ptp(allowed, axis=0)
    if at_limit.any():
        dots = axes.plot(np.array([x, x])[at_limit], allowed[at_limit], "o", color=RED, ms=min(5, width + 1))
        entries["at a limit"] = dots[0]
    _name_nodes(axes, names)
    return chart.key(entries)


def _in_words(pressure_range: np.ndarray) -> str:
    return f"{amount(pressure_range[0], '')} to {amount(pressure_range[1], 'bar')}"


def _name_nodes(axes: Axes, ids: pd.Index) -> None:
    if len(ids) > _MOST_NAMED_NODES:
        axes.set(xticks=[], xlabel=f"{len(ids)} nodes, by mean pressure")
    else:
        names = [label(name, 14) for name in ids]
        is_crowded = len(names) * (max(map(len, names)) + 2) > 70
        axes.set_xticks(np.arange(len(names)), names, rotation=90 if is_crowded else 0)
    axes.set_xlim(-0.8, len(ids) - 0.2)


def linepack(operation: Operation) -> Chart | None:
    """The gas in all the pipes together."""
    case = operation.case
    if not case.pipes["linepack"].to_numpy(float).any():
        return None
    start = Pipes.of(case).pack_start
    held = operation.total("pipes", "linepack_t")
    cyclic = " The horizon is cyclic: it ends as it began." if start is None and operation.is_plan else ""
    chart = operation.chart(f"The gas held in all the pipes together, at the end of each period.{cyclic}")
    axes = chart.panel("t")
    entries = {"line pack": steps(axes, held, BLUE)}
    if operation.is_plan:
        before = held[-1] if start is None else start.sum()
        entries["at the start"] = axes.axhline(before, color=GREY, linewidth=1, linestyle=":")
    canvas.keep_flat(axes, 0.005)
    return chart.key(entries)


def storages(operation: Operation) -> Chart | None:
    """A panel for each of the storages that swing most."""
    case = operation.case
    stores = operation.schedule["storages"]
    if not len(case.storages):
        return None
    level = stores["level_t" if operation.is_plan else "actual_level_t"]
    into, out = (case.period_hours * stores[f"reserve_{way}_t_per_h"].cumsum(axis=0) for way in ("charge", "discharge"))
    low, high = (level - out, level + into) if operation.is_plan else (level, level)
    band_note = " The band is where it may go if the reserves are used in every period." if operation.is_plan else ""
    chosen = largest(high.max(axis=0) - low.min(axis=0), panel_room(operation.periods))
    chart = operation.chart(
        f"The level at the end of each period.{band_note}"
        + selection_note(len(chosen), level.shape[1], "storages", "that swing most")
    )
    entries: dict[str, Artist] = {}
    for axes, store in zip(chart.panels(case.storages.index[chosen], "t"), chosen, strict=True):
        entries |= {"level": steps(axes, level[:, store], BLUE)}
        if operation.is_plan:
            entries["reserves"] = band(axes, low[:, store], high[:, store], BLUE)
        entries |= limits_near(axes, *case.storages[["level_min_t", "level_max_t"]].iloc[store])
    return chart.key(entries)
