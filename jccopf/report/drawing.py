"""Nodes and branches on a chart."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.cm import ScalarMappable
from matplotlib.collections import Collection, LineCollection
from matplotlib.colors import Colormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.transforms import offset_copy

from jccopf.case.grid import positions
from jccopf.report.canvas import BACKING, INK, SIZE, Chart, Numbers
from jccopf.report.layout import layout
from jccopf.report.words import label

_MOST_NAMED = 30
# A larger network goes into the page as pixels, with no tips.
_MOST_VECTOR_ELEMENTS = 6000


class Drawing:
    """Marks shrink as the network grows."""

    def __init__(
        self, caption: str, nodes: pd.Index, branches: Sequence[pd.DataFrame], columns: Sequence[str], wide: bool
    ) -> None:
        self._nodes, self._columns = nodes, columns
        ends = np.concatenate([self._ends(table) for table in branches])
        self._places = layout(len(nodes), ends)
        self._is_vector = len(nodes) + len(ends) <= _MOST_VECTOR_ELEMENTS
        self._scale = float(np.clip((6 if wide else 4) / len(nodes) ** 0.42, 0.1, 1.4))
        self._entries: dict[str, Artist] = {}
        self.chart = Chart(f"{caption} The layout is schematic.", (10.5, 6.4) if wide else (SIZE[0], 4.6))
        self._axes = self.chart.add_subplot()
        self._axes.set_axis_off()
        centre, span = (self._places.max(axis=0) + self._places.min(axis=0)) / 2, np.ptp(self._places, axis=0)
        # The drawing may stretch to fill the panel, but only so far.
        half = np.maximum(span, max(0.55 * span.max(), 1)) * (0.6 if len(nodes) <= _MOST_NAMED else 0.53)
        self._axes.set(xlim=centre[0] + half[0] * np.array([-1, 1]), ylim=centre[1] + half[1] * np.array([-1, 1]))

    def _ends(self, table: pd.DataFrame) -> np.ndarray:
        return np.column_stack([positions(table[column], self._nodes) for column in self._columns])

    def _show(self, marks: Collection, tips: Sequence[str]) -> None:
        marks.set(rasterized=not self._is_vector, clip_on=False, in_layout=False)
        if self._is_vector and len(tips):
            self.chart.tips.append((marks, tips))

    def branches(
        self, table: pd.DataFrame, name: str, colour: Any, tips: Sequence[str], width: Any = 1.0, style: Any = "-"
    ) -> None:
        """`colour` and `width` are one for all, or one for each. With a name, the kind is in the legend."""
        if not len(table):
            return
        widths = np.asarray(width) * (0.35 + 1.3 * self._scale)
        lines = LineCollection(
            list(self._places[self._ends(table)]), colors=colour, linewidths=widths, linestyles=style
        )
        self._show(self._axes.add_collection(lines, autolim=False), tips)
        if name:
            self._entries[name] = Line2D([], [], color=colour, linewidth=2, linestyle=style)

    def _dots(self, places: np.ndarray, size: float, **look: Any) -> Collection:
        return self._axes.scatter(places[:, 0], places[:, 1], size**2, **look)

    def nodes(self, colour: Any, tips: Sequence[str], size: float = 5) -> None:
        look = {"c": colour, "edgecolors": INK, "linewidths": 0.4 * self._scale, "zorder": 4}
        self._show(self._dots(self._places, size * self._scale, **look), tips)

    def attached(self, at: pd.Series, name: str, marker: str, colour: str, degrees: float) -> None:
        """A mark beside each node that has such elements. `at` gives each element's node."""
        if not len(at):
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

    def finished(self) -> Chart:
        if len(self._nodes) <= _MOST_NAMED:
            below: dict[str, Any] = {
                "xytext": (0, -3 - 6 * self._scale),
                "textcoords": "offset points",
                "ha": "center",
                "va": "top",
            }
            for name, place in zip(self._nodes, self._places, strict=True):
                text = self._axes.annotate(label(name, 16), place, fontsize=8, bbox=BACKING, zorder=6, **below)
                text.set_in_layout(False)
        if self._entries:
            self.chart.key(self._entries)
        return self.chart
