"""Drawings of the two networks: how hard they are used or, with no dispatch, where they fall short."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.cm import ScalarMappable
from matplotlib.collections import Collection, LineCollection
from matplotlib.colors import Colormap, LinearSegmentedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.transforms import offset_copy

from jccopf.case.case import Case
from jccopf.elements.element import is_named
from jccopf.elements.grid import positions
from jccopf.report import kinds
from jccopf.report.canvas import (
    BACKING,
    GREY,
    INK,
    RED,
    SIZE,
    Chart,
    Numbers,
    amount,
    label,
)
from jccopf.report.operation import AT_LIMIT, Operation, Subject
from jccopf.report.placement import layout
from jccopf.result.carriers import farms_called

_LOADING = LinearSegmentedColormap.from_list("loading", [(0, "#c5ced8"), (0.55, "#8fa9c4"), (0.8, "#eeb04a"), (1, RED)])
_PRESSURE = LinearSegmentedColormap.from_list("pressure", ["#f6f1c8", "#7cc4c0", "#2f6fb0", "#182a5c"])
# A network of more nodes has no names beside them, and one of more than the second takes the page's whole width.
_MOST_NAMED = 30
_MOST_AT_HALF_WIDTH = 300
# A larger network goes into the page as pixels, with no tips.
_MOST_VECTOR_ELEMENTS = 6000


def power_network(subject: Subject) -> Chart | None:
    """The grid, with each line coloured by its highest loading."""
    case = subject.source.case
    operation = subject.operation
    if len(case.buses) < 2:
        return None
    margin = ", with the chance margin" if operation and operation.has_line_margins else ""
    drawing = Drawing(f"Each line at its highest loading{margin}." if operation else "The grid.", case, kinds.GRID)
    for table, colour in kinds.GRID.branches.items():
        if table != "lines" or operation is None or not len(case.lines):
            drawing.branches(table, _legend_name(table, colour), colour)
            continue
        # The most loaded lines are drawn last, on top.
        loading = operation.loading[1].max(axis=0)
        order = np.argsort(loading, kind="stable")
        loading = loading[order]
        flow = abs(operation.schedule[table]["flow_mw"]).max(axis=0)[order]
        facts = [
            f"up to {amount(mw, 'MW')}" + (f"; {share:.0%} of its limit{margin}" if share else "")
            for mw, share in zip(flow, loading, strict=True)
        ]
        colours = drawing.scale("loading, % of the limit", _LOADING, 0, 100).to_rgba(100 * loading)
        drawing.branches(table, "", colours, facts, 1 + 1.6 * np.minimum(loading, 1) ** 6, order)
    drawing.relaxed(subject.source.relaxations)
    drawing.nodes(GREY, _ranges(operation.schedule["buses"]["price"], "$/MWh") if operation else ())
    return drawing.finished()


def gas_network(subject: Subject) -> Chart | None:
    """The gas network, with nodes coloured by their pressure and branches as wide as their flow."""
    case = subject.source.case
    operation = subject.operation
    network = kinds.GAS_NETWORK
    if len(case.gas_nodes) < 2:
        return None
    caption = "Each node at its mean pressure. Wider pipes carry more." if operation else "The gas network."
    drawing = Drawing(caption, case, network)
    flows = {table: _gas_flow(operation, table) for table in network.branches} if operation else {}
    most = max([1e-3, *(abs(flow).mean(axis=0).max(initial=0) for flow in flows.values())])
    for table, colour in network.branches.items():
        width = 0.6 + 2.4 * np.sqrt(abs(flows[table]).mean(axis=0) / most) if flows else 1.0
        name = _legend_name(table, colour)
        drawing.branches(table, name, colour, _ranges(flows[table], "t/h") if flows else (), width)
    drawing.relaxed(subject.source.relaxations)
    if operation is None:
        drawing.nodes()
    else:
        pressure = operation.schedule["gas_nodes"]["pressure_bar"]
        at_limit = operation.pressure_room < AT_LIMIT
        mean = pressure.mean(axis=0)
        scale = drawing.scale("pressure, bar", _PRESSURE, np.floor(mean.min() - 0.1), np.ceil(mean.max() + 0.1))
        drawing.nodes(scale.to_rgba(mean), _ranges(pressure, "bar"), size=8)
        drawing.rings(case.gas_nodes.index[at_limit.any(axis=0)].tolist(), "reaches a limit", RED)
    return drawing.finished()


def _legend_name(table: str, colour: str) -> str:
    """Plain lines and pipes need no entry in the legend."""
    return "" if colour == kinds.PLAIN_BRANCH else kinds.element_names()[table]


def _gas_flow(operation: Operation, table: str) -> np.ndarray:
    """The scheduled flow of each branch. A pipe's is the mean of those at its ends."""
    columns = operation.schedule[table]
    names = [name for name in columns if name.endswith("flow_t_per_h") and not name.startswith("actual_")]
    return np.mean([columns[name] for name in names], axis=0)


def _ranges(values: np.ndarray, unit: str) -> list[str]:
    """Each column's range in words, without its blanks."""
    ends = zip(np.fmin.reduce(values), np.fmax.reduce(values), strict=True)
    return ["no finite value" if np.isnan(low) else f"{amount(low, '')} to {amount(high, unit)}" for low, high in ends]


def _tips(element: str, ids: pd.Index, facts: Sequence[str]) -> list[str]:
    names = [f"{element} {name}" for name in ids.tolist()]
    return [f"{name}: {fact}" for name, fact in zip(names, facts, strict=True)] if facts else names


class Drawing:
    """A chart of one network, which is built up layer by layer. Marks shrink as the network grows."""

    def __init__(self, caption: str, case: Case, network: kinds.NetworkStyle) -> None:
        self._case = case
        self._network = network
        self._nodes = getattr(case, network.nodes).index
        nodes = self._nodes
        wide = max(len(case.buses), len(case.gas_nodes)) > _MOST_AT_HALF_WIDTH
        ends = np.concatenate([self._ends(getattr(case, table)) for table in network.branches])
        self._places = layout(len(nodes), ends)
        self._is_vector = len(nodes) + len(ends) <= _MOST_VECTOR_ELEMENTS
        self._scale = float(np.clip((6 if wide else 4) / len(nodes) ** 0.42, 0.1, 1.4))
        self._entries: dict[str, Artist] = {}
        self.chart = Chart(f"{caption} The layout is schematic.", (10.5, 6.4) if wide else (SIZE[0], 4.6))
        self._axes = self.chart.add_subplot()
        self._axes.set_axis_off()
        centre = (self._places.max(axis=0) + self._places.min(axis=0)) / 2
        span = np.ptp(self._places, axis=0)
        # The drawing may stretch to fill the panel, but only so far.
        half = np.maximum(span, max(0.55 * span.max(), 1)) * (0.6 if len(nodes) <= _MOST_NAMED else 0.53)
        self._axes.set(xlim=centre[0] + half[0] * np.array([-1, 1]), ylim=centre[1] + half[1] * np.array([-1, 1]))

    def _ends(self, table: pd.DataFrame) -> np.ndarray:
        """The positions of each branch's two nodes."""
        return np.column_stack([positions(table[f"{end}_{self._network.node}"], self._nodes) for end in ("from", "to")])

    def _show(self, marks: Collection, tips: Sequence[str]) -> None:
        """Give a collection its tips, or make it pixels in a large network."""
        marks.set(rasterized=not self._is_vector, clip_on=False, in_layout=False)
        if self._is_vector and len(tips):
            self.chart.tips.append((marks, tips))

    def branches(
        self, table: str, name: str, colour: Any, facts: Sequence[str] = (), width: Any = 1.0, rows: Any = slice(None)
    ) -> None:
        """Draw some rows of a table. `colour` and `width` are one for all, or one for each. `name` is the legend's."""
        if not len(elements := getattr(self._case, table).iloc[rows]):
            return
        style: Any = "--" if table != "lines" and table in kinds.GRID.branches else "-"
        widths = np.asarray(width) * (0.35 + 1.3 * self._scale)
        lines = LineCollection(
            list(self._places[self._ends(elements)]), colors=colour, linewidths=widths, linestyles=style
        )
        self._show(
            self._axes.add_collection(lines, autolim=False), _tips(kinds.element_names()[table], elements.index, facts)
        )
        if name:
            self._entries[name] = Line2D([], [], color=colour, linewidth=2, linestyle=style)

    def _dots(self, places: np.ndarray, size: float, **look: Any) -> Collection:
        return self._axes.scatter(places[:, 0], places[:, 1], size**2, **look)

    def nodes(self, colour: Any = GREY, facts: Sequence[str] = (), size: float = 5) -> None:
        """Draw all the nodes, with a fact in each one's tip."""
        look = {"c": colour, "edgecolors": INK, "linewidths": 0.4 * self._scale, "zorder": 4}
        self._show(self._dots(self._places, size * self._scale, **look), _tips(self._network.node, self._nodes, facts))

    def _attach(self, mark: kinds.Mark) -> None:
        """Put a mark beside each node that has such elements, with their ids as its tip."""
        elements = getattr(self._case, mark.table)
        elements = elements[is_named(elements[mark.only or mark.column])]
        if mark.unless:
            elements = elements[~is_named(elements[mark.unless])]
        if not len(elements):
            return
        groups = pd.Series(elements.index, elements[mark.column].to_numpy()).groupby(level=0, sort=False).agg(list)
        size = max(2.2 + 5 * self._scale, 6 if len(groups) <= _MOST_NAMED else 0)
        places = self._places[positions(groups.index.tolist(), self._nodes)]
        dots = self._dots(places, size, c=mark.colour, marker=mark.shape, edgecolors="white", linewidths=0.4, zorder=5)
        away = (0.5 * size + 5.5 * self._scale) * np.exp(1j * np.radians(mark.degrees))
        dots.set_offset_transform(offset_copy(self._axes.transData, self.chart, away.real, away.imag, "points"))
        self._show(dots, [f"{mark.label} at {node}: {label(', '.join(ids), 200)}" for node, ids in groups.items()])
        self._entries[mark.label] = Line2D([], [], color=mark.colour, marker=mark.shape, linestyle="")

    def rings(self, nodes: Sequence[str], name: str, colour: str) -> None:
        """Draw a ring round these nodes, and name it in the legend."""
        if len(nodes):
            look = {"facecolors": "none", "edgecolors": colour, "linewidths": 0.8 + 0.5 * self._scale, "zorder": 3}
            self._show(self._dots(self._places[positions(nodes, self._nodes)], 4 + 9 * self._scale, **look), ())
            self._entries[name] = Line2D([], [], color=colour, marker="o", fillstyle="none", ms=8, linestyle="")

    def scale(self, name: str, colours: Colormap, low: float, high: float) -> ScalarMappable:
        """A colour bar, which turns values into colours."""
        scale = ScalarMappable(Normalize(low, high), colours)
        bar = self.chart.colorbar(scale, ax=self._axes, label=name, shrink=0.6, aspect=28, pad=0.01, format=Numbers())
        bar.outline.set_visible(False)
        return scale

    def relaxed(self, relaxations: pd.DataFrame) -> None:
        """Draw in red the branches whose limits must be relaxed, and the nodes of other such elements."""
        places = []
        tables = relaxations["table"].replace("islands", "buses")
        network = self._network
        for table in sorted(set(tables) & kinds.element_names().keys()):
            elements = getattr(self._case, table)
            rows = elements.index.isin(relaxations["id"][tables == table])
            if table in network.branches:
                self.branches(table, "must be relaxed", RED, width=2.0, rows=rows)
            elif table == network.nodes or network.node in elements:
                places += (elements.index if table == network.nodes else elements[network.node])[rows].tolist()
        self.rings(sorted(set(places)), "must be relaxed here", RED)

    def finished(self) -> Chart:
        """The chart, with the elements' marks, the nodes' names and the legend."""
        for mark in self._network.marks:
            is_farm = mark.table == "wind_farms"
            self._attach(mark._replace(label=f"{farms_called(self._case)} farm") if is_farm else mark)
        if len(self._nodes) <= _MOST_NAMED:
            below = offset_copy(self._axes.transData, self.chart, 0, -3 - 6 * self._scale, "points")
            look: dict[str, Any] = {"ha": "center", "va": "top", "fontsize": 8, "bbox": BACKING, "zorder": 6}
            for name, (x, y) in zip(self._nodes, self._places, strict=True):
                self._axes.text(x, y, label(name, 16), transform=below, in_layout=False, **look)
        return self.chart.key(self._entries) if self._entries else self.chart
