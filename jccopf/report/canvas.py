"""The figure that every plot is drawn on, its look, and the marks that plots share."""

from __future__ import annotations

import io
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import Formatter, MaxNLocator

from jccopf.report.words import label, number

INK, GREY, PALE = "#1f2933", "#7b8794", "#dde2e8"
BLUE, ORANGE, GREEN, RED, PURPLE = "#2f6fb0", "#e8912d", "#3f9e78", "#cf3535", "#8a68b8"
# For single elements. Red is kept for limits, and green for the wind.
COLOURS = (BLUE, ORANGE, PURPLE, "#58b4d1", "#9c6b4e", "#d983b3", "#b5ad3c")
SIZE = (6.0, 3.5)
# Behind text that may cross a line.
BACKING = {"boxstyle": "round,pad=0.12", "facecolor": "white", "linewidth": 0, "alpha": 0.85}

_LOOK: dict[Any, Any] = {
    "text.parse_math": False,  # a $ in an id is no formula
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans"],
    "axes.titlesize": 8.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.titleweight": "bold",
    "axes.titlepad": 4,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "axes.edgecolor": GREY,
    "grid.color": "#eceff3",
    "lines.linewidth": 1.4,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "legend.handlelength": 1.4,
    "legend.columnspacing": 1.3,
    "legend.handletextpad": 0.5,
    "svg.fonttype": "none",
    **dict.fromkeys(("xtick.color", "ytick.color"), GREY),
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"), INK),
}
_ONE_AT_A_TIME = threading.RLock()


@contextmanager
def own_look() -> Iterator[None]:
    """Draw the same whatever the user's matplotlib settings are, and leave those as they were."""
    with _ONE_AT_A_TIME, mpl.rc_context(), warnings.catch_warnings():
        # A browser has fonts for the scripts that matplotlib's own lacks.
        warnings.filterwarnings("ignore", r"Glyph \d+ .* missing|Matplotlib currently does not support")
        mpl.rcdefaults()
        mpl.rcParams.update(_LOOK)
        yield


class Chart(Figure):
    """A figure with the sentences that explain it. It is unknown to pyplot, so it needs no display."""

    def __init__(self, caption: str, size: tuple[float, float] = SIZE) -> None:
        super().__init__(figsize=size, layout="constrained")
        self.caption = caption
        # What the page shows when the pointer rests on each member of a collection.
        self.tips: list[tuple[Collection, Sequence[str]]] = []

    @property
    def is_wide(self) -> bool:
        return bool(self.get_figwidth() > SIZE[0])

    def _repr_png_(self) -> bytes:
        """Notebooks show a figure by themselves only once pyplot is in use."""
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=120)
        return image.getvalue()

    def panel(self, unit: str) -> Axes:
        return self.panels([""], unit)[0]

    def panels(self, titles: Sequence[str], unit: str, columns: int = 0) -> list[Axes]:
        """A small panel for each title."""
        columns = columns or (2 if len(titles) == 4 else min(len(titles), 3))
        rows, made = -(-len(titles) // columns), []
        for place, title in enumerate(titles):
            axes = self.add_subplot(rows, columns, place + 1, ylabel="" if place % columns else unit)
            axes.set_title(label(title, 48 // columns))
            axes.yaxis.set_major_locator(MaxNLocator(8 if rows == 1 else 3 if rows > 2 else 4, steps=[1, 2, 5, 10]))
            axes.yaxis.set_major_formatter(Numbers())
            made.append(axes)
        return made

    def key(self, entries: Mapping[str, Artist] | Sequence[tuple[str, Artist]]) -> None:
        """A legend under the panels."""
        names, marks = zip(*(entries.items() if isinstance(entries, Mapping) else entries), strict=True)
        names = tuple(label(name, 30) for name in names)
        fits = max(1, 82 // (max(map(len, names)) + 7)) if sum(len(name) + 7 for name in names) > 88 else len(names)
        columns = -(-len(names) // -(-len(names) // fits))
        # The names go in afterwards, as matplotlib drops one that starts with an underscore.
        legend = self.legend(marks, [" "] * len(names), loc="outside lower center", ncols=columns)
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set_text(name)


class Numbers(Formatter):
    """Ticks with thousands apart, no offset, and as many decimals as their spacing needs."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return number(x)

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        step = abs(values[1] - values[0]) if len(values) > 1 else 1
        if not 1e-5 < step < 1e10:
            return [f"{value:.6g}" for value in values]
        decimals = next((places for places in range(7) if abs(round(step, places) - step) < 1e-3 * step), 7)
        return [f"{value:z,.{decimals}f}".replace("-", "−") for value in values]


def count_along(axes: Axes, name: str, last: int, first: int = 1, ticks: int = 8) -> None:
    """Periods, windows or rounds on the horizontal axis."""
    axes.set(xlim=(first - 0.5, last + 0.5), xlabel=name)
    axes.xaxis.set_major_locator(MaxNLocator(ticks, integer=True, min_n_ticks=1, steps=[1, 2, 4, 5, 6, 10]))


def swatch(colour: str) -> Artist:
    return Patch(facecolor=colour)


def keep_flat(axes: Axes, least: float = 0.02) -> None:
    """Widen the scale, so that a solver's rounding does not look like a swing."""
    low, high = axes.get_ylim()
    if (lack := least * max(abs(low), abs(high), 1) - (high - low)) > 0:
        axes.set_ylim(low - lack / 2, high + lack / 2)


def largest(scores: np.ndarray, count: int) -> np.ndarray:
    """The positions of the highest scores, best first. Those that differ by rounding keep the case's order."""
    return np.argsort(-np.round(scores, 4), kind="stable")[:count]
