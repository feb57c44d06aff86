"""Drawings of the two networks: how hard they are used or, with no dispatch, where they fall short."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import scipy.sparse as sp
from matplotlib.artist import Artist
from matplotlib.cm import ScalarMappable
from matplotlib.collections import Collection, LineCollection
from matplotlib.colors import Colormap, LinearSegmentedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.transforms import offset_copy
from scipy.sparse.csgraph import connected_components, dijkstra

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

_LOADING = LinearSegmentedColormap.from_list("loading", [(0, "#c5ced8"), (0.55, "#8fa9c4"), (0.8, "#eeb04a"), (1, RED)])
_PRESSURE = LinearSegmentedColormap.from_list("pressure", ["#f6f1c8", "#7cc4c0", "#2f6fb0", "#182a5c"])
_MOST_NAMED = 30
_MOST_AT_HALF_WIDTH = 300
# A larger network goes into the page as pixels, with no tips.
_MOST_VECTOR_ELEMENTS = 6000
_MOST_PIVOTS = 150
_SWEEPS = 20


def power_network(subject: Subject) -> Chart | None:
    case = subject.source.case
    operation = subject.operation
    if len(case.buses) < 2:
        return None
    margin = ", with the chance margin" if operation and operation.has_line_margins else ""
    drawing = Drawing(f"Each line at its highest loading{margin}." if operation else "The grid.", case, kinds.GRID)
    for table, colour in kinds.GRID.branches.items():
        if table != "lines" or operation is None or not len(case.lines):
            drawing.branches(table, kinds.element_names()[table] * (colour != kinds.PLAIN_BRANCH), colour)
            continue
        order = np.argsort(loading := operation.loading[1].max(axis=0), kind="stable")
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
        name = kinds.element_names()[table] * (colour != kinds.PLAIN_BRANCH)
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


def _gas_flow(operation: Operation, table: str) -> np.ndarray:
    """A pipe's is the mean of those at its ends."""
    return np.mean([flow for name, flow in operation.schedule[table].items() if name.endswith("flow_t_per_h")], axis=0)


def _ranges(values: np.ndarray, unit: str) -> list[str]:
    ends = zip(values.min(axis=0), values.max(axis=0), strict=True)
    return [f"{amount(low, '')} to {amount(high, unit)}" for low, high in ends]


def _tips(element: str, ids: pd.Index, facts: Sequence[str]) -> list[str]:
    names = [f"{element} {name}" for name in ids.tolist()]
    return [f"{name}: {fact}" for name, fact in zip(names, facts, strict=True)] if facts else names


class Drawing:
    """Marks shrink as the network grows."""

    def __init__(self, caption: str, case: Case, network: kinds.Network) -> None:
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
        return np.column_stack([positions(table[f"{end}_{self._network.node}"], self._nodes) for end in ("from", "to")])

    def _show(self, marks: Collection, tips: Sequence[str]) -> None:
        marks.set(rasterized=not self._is_vector, clip_on=False, in_layout=False)
        if self._is_vector and len(tips):
            self.chart.tips.append((marks, tips))

    def branches(
        self, table: str, name: str, colour: Any, facts: Sequence[str] = (), width: Any = 1.0, rows: Any = slice(None)
    ) -> None:
        """`colour` and `width` are one for all, or one for each of the rows. With a name, they are in the legend."""
        if not len(given := getattr(self._case, table).iloc[rows]):
            return
        style: Any = "--" if table != "lines" and table in kinds.GRID.branches else "-"
        widths = np.asarray(width) * (0.35 + 1.3 * self._scale)
        lines = LineCollection(
            list(self._places[self._ends(given)]), colors=colour, linewidths=widths, linestyles=style
        )
        self._show(
            self._axes.add_collection(lines, autolim=False), _tips(kinds.element_names()[table], given.index, facts)
        )
        if name:
            self._entries[name] = Line2D([], [], color=colour, linewidth=2, linestyle=style)

    def _dots(self, places: np.ndarray, size: float, **look: Any) -> Collection:
        return self._axes.scatter(places[:, 0], places[:, 1], size**2, **look)

    def nodes(self, colour: Any = GREY, facts: Sequence[str] = (), size: float = 5) -> None:
        look = {"c": colour, "edgecolors": INK, "linewidths": 0.4 * self._scale, "zorder": 4}
        self._show(self._dots(self._places, size * self._scale, **look), _tips(self._network.node, self._nodes, facts))

    def _attach(self, mark: kinds.Mark) -> None:
        table, column, name, marker, colour, degrees, only, unless = mark
        given = getattr(self._case, table)
        given = given[is_named(given[only or column])]
        if not len(at := given[column][~is_named(given[unless])] if unless else given[column]):
            return
        groups = pd.Series(at.index, at.to_numpy()).groupby(level=0, sort=False).agg(list)
        size = max(2.2 + 5 * self._scale, 6 if len(groups) <= _MOST_NAMED else 0)
        places = self._places[positions(groups.index.tolist(), self._nodes)]
        marks = self._dots(places, size, c=colour, marker=marker, edgecolors="white", linewidths=0.4, zorder=5)
        away = (0.5 * size + 5.5 * self._scale) * np.exp(1j * np.radians(degrees))
        marks.set_offset_transform(offset_copy(self._axes.transData, self.chart, away.real, away.imag, "points"))
        self._show(marks, [f"{name} at {node}: {label(', '.join(ids), 200)}" for node, ids in groups.items()])
        self._entries[name] = Line2D([], [], color=colour, marker=marker, linestyle="")

    def rings(self, nodes: Sequence[str], name: str, colour: str) -> None:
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
        """Branches that must give way turn red, and so do the nodes of other elements that must."""
        places = []
        tables = relaxations["table"].replace("islands", "buses")
        network = self._network
        for table in sorted(set(tables) & kinds.element_names().keys()):
            given = getattr(self._case, table)
            rows = given.index.isin(relaxations["id"][tables == table])
            if table in network.branches:
                self.branches(table, "must give way", RED, width=2.0, rows=rows)
            elif table == network.nodes or network.node in given:
                places += (given.index if table == network.nodes else given[network.node])[rows].tolist()
        self.rings(sorted(set(places)), "must give way here", RED)

    def finished(self) -> Chart:
        for mark in self._network.marks:
            self._attach(mark)
        if len(self._nodes) <= _MOST_NAMED:
            below = offset_copy(self._axes.transData, self.chart, 0, -3 - 6 * self._scale, "points")
            look: dict[str, Any] = {"ha": "center", "va": "top", "fontsize": 8, "bbox": BACKING, "zorder": 6}
            for name, (x, y) in zip(self._nodes, self._places, strict=True):
                self._axes.text(x, y, label(name, 16), transform=below, in_layout=False, **look)
        return self.chart.key(self._entries) if self._entries else self.chart


def layout(count: int, ends: np.ndarray) -> np.ndarray:
    """Places (nodes x 2) whose distances follow the number of branches (branches x 2) between the nodes.

    NetworkX's layouts take time that grows with the square of the nodes, so it places only some pivots.
    """
    graph = sp.csr_array((np.ones(len(ends)), ends.T), shape=(count, count))
    graph = sp.csr_array(graph + graph.T > 0, dtype=float)
    pivots, hops = _far_apart(graph)
    among = hops[:, pivots]
    shape, sizes, _ = np.linalg.svd(among - among.mean(axis=0), full_matrices=False)
    # Leaves of one node have the same distances, and would stay on one spot.
    shake = np.random.default_rng(0).normal(0, 0.2, (count, 2))
    start = dict(enumerate(shape[:, :2] * sizes[:2] / np.sqrt(len(pivots)) + shake[pivots]))
    distances = {pivot: dict(enumerate(row)) for pivot, row in enumerate(among)}
    anchors = np.array(list(nx.kamada_kawai_layout(nx.empty_graph(len(pivots)), distances, start).values())) @ [1, 1j]
    anchors *= among.mean() / abs(anchors - anchors[:, None]).mean()
    points = anchors[hops.argmin(axis=0)]
    if count > len(pivots):
        points = _relaxed(points + shake @ [1, 1j], graph, anchors, hops)
    points *= np.exp(-0.5j * np.angle(((points - points.mean()) ** 2).sum()))  # the long axis lies flat
    return np.column_stack([points.real, points.imag])


def _far_apart(graph: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Pivots, each as far as can be from those before it, and their distances (pivots x nodes)."""
    # Unseen branches tie the islands to a node at the rim of the largest.
    island = connected_components(graph)[1]
    firsts = np.unique(island, return_index=True)[1]
    rim = np.nan_to_num(dijkstra(graph, indices=firsts[np.bincount(island).argmax()]), posinf=-1).argmax()
    ties = (2.0 * (island[firsts] != island[rim]), (firsts, np.full_like(firsts, rim)))
    tied = graph + sp.csr_array(ties, shape=graph.shape)
    pivots = []
    hops = []
    nearest = np.full(len(island), np.inf)
    for _ in range(min(_MOST_PIVOTS, len(island))):
        pivots.append(nearest.argmax())
        hops.append(dijkstra(tied, directed=False, indices=pivots[-1]))
        nearest = np.minimum(nearest, hops[-1])
    return np.array(pivots), np.array(hops)


def _relaxed(points: np.ndarray, graph: sp.csr_array, anchors: np.ndarray, hops: np.ndarray) -> np.ndarray:
    """Each node moves to the mean of the places that are at the right distance from the pivots and its neighbours."""
    node, neighbour = graph.nonzero()
    pull = 1 / np.maximum(hops, 1) ** 2
    by_node = sp.csr_array((np.ones(len(node)), (node, np.arange(len(node)))), shape=(len(points), len(node)))
    for _ in range(_SWEEPS):
        far = pull * (anchors[:, None] + hops * np.sign(points - anchors[:, None]))
        near = points[neighbour] + np.sign(points[node] - points[neighbour])
        points = (far.sum(axis=0) + by_node @ near + 0.3 * points) / (pull.sum(axis=0) + graph.sum(axis=1) + 0.3)
    return points
