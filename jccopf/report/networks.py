"""Drawings of the two networks: how hard they are used or, with no dispatch, where they fall short."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.colors import LinearSegmentedColormap

from jccopf.case import series
from jccopf.case.case import Case
from jccopf.case.schema import TABLES
from jccopf.report import canvas
from jccopf.report.canvas import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, RED, Chart
from jccopf.report.drawing import Drawing
from jccopf.report.operation import AT_LIMIT, Operation
from jccopf.report.words import amount

_LOADING = LinearSegmentedColormap.from_list("loading", [(0, "#c5ced8"), (0.55, "#8fa9c4"), (0.8, "#eeb04a"), (1, RED)])
_PRESSURE = LinearSegmentedColormap.from_list("pressure", ["#f6f1c8", "#7cc4c0", "#2f6fb0", "#182a5c"])
_BRANCH = "#aab4bf"
_GAS_BRANCHES = {
    "pipes": _BRANCH,
    "short_pipes": _BRANCH,
    "valves": canvas.COLOURS[4],
    "regulators": canvas.COLOURS[5],
    "compressors": INK,
}
_GIVES_WAY = "must give way"
_MOST_AT_HALF_WIDTH = 300


def power_network(case: Case, operation: Operation | None, relaxations: pd.DataFrame | None = None) -> Chart | None:
    if len(case.buses) < 2:
        return None
    margin = ", with the chance margin" if operation and operation.has_line_margins else ""
    caption = "The grid." if operation is None else f"Each line at its highest loading{margin}."
    drawing = Drawing(caption, case.buses.index, [case.lines, case.links], ("from_bus", "to_bus"), _is_large(case))
    if operation is None:
        drawing.branches(case.lines, "", _BRANCH, _tips("line", case.lines))
    elif len(case.lines):
        loading, flow = operation.loading[1].max(axis=0), abs(operation.schedule["lines"]["flow_mw"]).max(axis=0)
        facts = [
            f"up to {amount(mw, 'MW')}" + (f"; {share:.0%} of its limit{margin}" if share else "")
            for mw, share in zip(flow, loading, strict=True)
        ]
        order = np.argsort(loading, kind="stable")
        colours = drawing.scale("loading, % of the limit", _LOADING, 0, 100).to_rgba(100 * loading[order])
        tips = np.array(_tips("line", case.lines, facts), object)[order].tolist()
        drawing.branches(case.lines.iloc[order], "", colours, tips, 1 + 1.6 * np.minimum(loading[order], 1) ** 6)
    drawing.branches(case.links, "link", PURPLE, _tips("link", case.links), style="--")
    _mark_relaxed(drawing, case, relaxations, "buses", "bus", ("lines", "links"))
    prices = None if operation is None else _ranges(operation.schedule["buses"]["price"], "$/MWh")
    drawing.nodes(GREY, _tips("bus", case.buses, prices))
    burns_gas, units = series.is_named(case.generators, "gas_node"), case.generators["bus"]
    drawing.attached(units[~burns_gas], "generator", "s", BLUE, 150)
    drawing.attached(units[burns_gas], "gas-fired unit", "D", ORANGE, 30)
    drawing.attached(case.wind_farms["bus"], "wind farm", "^", GREEN, 90)
    drawing.attached(case.batteries["bus"], "battery", "P", canvas.COLOURS[6], 205)
    drawing.attached(case.power_to_gas["bus"], "power to gas", "X", canvas.COLOURS[3], -25)
    return drawing.finished()


def gas_network(case: Case, operation: Operation | None, relaxations: pd.DataFrame | None = None) -> Chart | None:
    nodes, tables = case.gas_nodes, {name: getattr(case, name) for name in _GAS_BRANCHES}
    if len(nodes) < 2:
        return None
    caption = "The gas network." if operation is None else "Each node at its mean pressure. Wider pipes carry more."
    drawing = Drawing(caption, nodes.index, list(tables.values()), ("from_node", "to_node"), _is_large(case))
    flows = {} if operation is None else {name: _gas_flow(operation, name) for name in tables}
    most = max([1e-3, *(abs(flow).mean(axis=0).max(initial=0) for flow in flows.values())])
    for name, table in tables.items():
        element, colour = TABLES[name].element, _GAS_BRANCHES[name]
        width = 0.6 + 2.4 * np.sqrt(abs(flows[name]).mean(axis=0) / most) if flows else 1.0
        tips = _tips(element, table, _ranges(flows[name], "t/h") if flows else None)
        drawing.branches(table, "" if colour == _BRANCH else element, colour, tips, width)
    _mark_relaxed(drawing, case, relaxations, "gas_nodes", "node", tuple(tables))
    if operation is None:
        drawing.nodes(GREY, _tips("node", nodes))
    else:
        pressure = operation.schedule["gas_nodes"]["pressure_bar"]
        mean = pressure.mean(axis=0)
        scale = drawing.scale("pressure, bar", _PRESSURE, np.floor(mean.min() - 0.1), np.ceil(mean.max() + 0.1))
        drawing.nodes(scale.to_rgba(mean), _tips("node", nodes, _ranges(pressure, "bar")), size=8)
        drawing.rings(nodes.index[operation.pressure_room.min(axis=0) < AT_LIMIT].tolist(), "reaches a limit", RED)
    units = case.generators["gas_node"]
    drawing.attached(case.wells["node"], "well", "v", GREEN, 90)
    drawing.attached(case.storages["node"], "storage", "s", PURPLE, 150)
    drawing.attached(units[series.is_named(case.generators, "gas_node")], "gas-fired unit", "D", ORANGE, 30)
    drawing.attached(case.power_to_gas["node"], "power to gas", "X", canvas.COLOURS[3], -25)
    return drawing.finished()


def _is_large(case: Case) -> bool:
    return max(len(case.buses), len(case.gas_nodes)) > _MOST_AT_HALF_WIDTH


def _gas_flow(operation: Operation, table: str) -> np.ndarray:
    """A pipe's is the mean of those at its ends."""
    return np.mean([flow for name, flow in operation.schedule[table].items() if name.endswith("flow_t_per_h")], axis=0)


def _ranges(values: np.ndarray, unit: str) -> list[str]:
    ends = zip(values.min(axis=0), values.max(axis=0), strict=True)
    return [f"{amount(low, '')} to {amount(high, unit)}" for low, high in ends]


def _tips(element: str, table: pd.DataFrame, facts: Sequence[str] | None = None) -> list[str]:
    names = [f"{element} {name}" for name in table.index.tolist()]
    return names if facts is None else [f"{name}: {fact}" for name, fact in zip(names, facts, strict=True)]


def _mark_relaxed(
    drawing: Drawing, case: Case, relaxations: pd.DataFrame | None, nodes: str, column: str, branches: Sequence[str]
) -> None:
    """Branches that must give way turn red, and so do the nodes of other elements that must."""
    if relaxations is None:
        return
    places = []
    relaxed = relaxations["table"].replace("islands", "buses")
    for name in sorted(set(relaxed) & TABLES.keys()):
        table = getattr(case, name)
        table = table[table.index.isin(relaxations["id"][relaxed == name])]
        if name in branches:
            drawing.branches(table, _GIVES_WAY, RED, _tips(TABLES[name].element, table), 2.0)
        elif name == nodes or column in table:
            places += (table.index if name == nodes else table[column]).tolist()
    drawing.rings(sorted(set(places)), f"{_GIVES_WAY} here", RED)
