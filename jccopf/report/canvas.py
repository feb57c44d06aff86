"""The figure that every plot is drawn on, its look, and the marks and words that plots share."""

from __future__ import annotations

import io
import math
import re
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import cycle
from typing import Any, cast

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, MaxNLocator

INK = "#1f2933"
GREY = "#7b8794"
PALE = "#dde2e8"
BLUE = "#2f6fb0"
ORANGE = "#e8912d"
GREEN = "#3f9e78"
RED = "#cf3535"
PURPLE = "#8a68b8"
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
# XML forbids these, and a line break would wreck a label.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
# Panels over more periods than this take the whole width.
_MOST_PERIODS_SIDE_BY_SIDE = 72
# More steps than this would blur, so periods are then averaged in blocks that divide or fill a day.
_MOST_STEPS = 400
_BLOCKS = (1, 2, 3, 4, 6, 12, 24, 48, 96, 288)
_TICK_MINUTES = (5, 15, 30, 60, 120, 180, 360, 720, 1440)
# The width of a legend, and of the mark and the spaces beside each name, in characters.
_LEGEND_WIDTH = 88
_LEGEND_MARK_WIDTH = 7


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
        self.is_wide = size[0] > SIZE[0]
        # What the page shows when the pointer rests on each member of a collection.
        self.tips: list[tuple[Collection, Sequence[str]]] = []

    def _repr_png_(self) -> bytes:
        """Notebooks show a figure by themselves only once pyplot is in use."""
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=120)
        return image.getvalue()

    def panel(self, unit: str) -> Axes:
        """The chart's only panel."""
        return self.panels([""], unit)[0]

    def panels(self, titles: Sequence[str], unit: str, columns: int = 0) -> list[Axes]:
        """A small panel for each title, with the unit beside the first of each row."""
        columns = columns or (2 if len(titles) == 4 else min(len(titles), 3))
        rows = math.ceil(len(titles) / columns)
        ticks = {1: 8, 2: 4}.get(rows, 3)
        panels = []
        for place, title in enumerate(titles):
            axes = self.add_subplot(rows, columns, place + 1, ylabel="" if place % columns else unit)
            axes.set_title(label(title, 48 // columns))
            axes.yaxis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10]))
            axes.yaxis.set_major_formatter(Numbers())
            panels.append(axes)
        return panels

    def key(self, entries: Mapping[str, Artist] | Sequence[tuple[str, Artist]]) -> Chart:
        """Finish the chart with a legend under the panels."""
        names, marks = zip(*(entries.items() if isinstance(entries, Mapping) else entries), strict=True)
        names = tuple(label(name, 30) for name in names)
        widths = [len(name) + _LEGEND_MARK_WIDTH for name in names]
        per_row = len(names) if sum(widths) <= _LEGEND_WIDTH else max(1, (_LEGEND_WIDTH - 6) // max(widths))
        rows = math.ceil(len(names) / per_row)
        columns = math.ceil(len(names) / rows)
        # The names go in afterwards, as matplotlib drops one that starts with an underscore.
        legend = self.legend(marks, [" "] * len(names), loc="outside lower center", ncols=columns)
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set_text(name)
        return self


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
    """Put periods, windows or rounds on the horizontal axis."""
    axes.set(xlim=(first - 0.5, last + 0.5), xlabel=name)
    axes.xaxis.set_major_locator(MaxNLocator(ticks, integer=True, min_n_ticks=1, steps=[1, 2, 4, 5, 6, 10]))


def keep_flat(axes: Axes, least: float = 0.02) -> None:
    """Widen the scale, so that a solver's rounding does not look like a swing."""
    low, high = axes.get_ylim()
    if (lack := least * max(abs(low), abs(high), 1) - (high - low)) > 0:
        axes.set_ylim(low - lack / 2, high + lack / 2)


def largest(scores: np.ndarray, count: int) -> np.ndarray:
    """The positions of the highest scores, best first. Those that differ by rounding keep the case's order."""
    return np.argsort(-np.round(scores, 4), kind="stable")[:count]


class Timeline(Chart):
    """A chart whose panels run over periods or windows. `periods` gives the number of each row of its arrays.

    With `starts`, the time at which each of those periods starts, the axis has dates.
    """

    def __init__(
        self, caption: str, periods: np.ndarray, step: str = "period", starts: np.ndarray | None = None
    ) -> None:
        least_block = math.ceil(periods[-1] / _MOST_STEPS)
        self._block = next((block for block in _BLOCKS if block >= least_block), least_block)
        self._starts = None if starts is None else pd.DatetimeIndex(starts)
        self._axis_name = step if self._starts is None else f"from {_day(self._starts[0])} {self._starts[0].year}"
        if self._block > 1:
            self._axis_name += f" (each step is the mean of {self._block}{'' if starts is None else ' periods'})"
        self.periods = periods
        super().__init__(caption)

    def stepped(self, values: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """The corners of a line on which a value holds for the whole of its period. With no value, there is a gap."""
        values = np.broadcast_to(values, self.periods.shape)
        last = self.periods[-1]
        edges = np.append(np.arange(0, last, self._block), last) + 0.5
        known = ~np.isnan(values)
        blocks = (self.periods[known] - 1) // self._block
        sums = np.bincount(blocks, values[known], len(edges) - 1)
        counts = np.bincount(blocks, minlength=len(edges) - 1)
        return np.repeat(edges, 2)[1:-1], np.repeat(sums / np.where(counts, counts, np.nan), 2)

    def panels(self, titles: Sequence[str], unit: str, columns: int = 0) -> list[Axes]:
        """As `Chart.panels`, with the periods along the bottom row."""
        panels = super().panels(titles, unit, columns or int(self.periods[-1] > _MOST_PERIODS_SIDE_BY_SIDE))
        columns = panels[0].get_gridspec().ncols  # type: ignore[union-attr]
        for place, axes in enumerate(panels):
            name = self._axis_name if place >= len(panels) - columns else ""
            count_along(axes, name, self.periods[-1], ticks=(8, 6, 4)[columns - 1])
            if self._starts is not None:
                rows, texts = _date_ticks(self._starts, (8, 4, 2)[columns - 1])
                axes.set_xticks(self.periods[rows] - 0.5, texts)
            axes.tick_params(labelbottom=bool(name))
        return panels


def _day(time: pd.Timestamp) -> str:
    return f"{time.day} {time.month_name()[:3]}"


def _date_ticks(starts: pd.DatetimeIndex, most: int) -> tuple[np.ndarray, list[str]]:
    """At most so many rows that start at round times, each with its label: the day at midnight, and else the time."""
    minutes = 60 * starts.hour + starts.minute
    round_rows = [np.flatnonzero(minutes % step == 0) for step in _TICK_MINUTES]
    rows = next((each for each in round_rows if len(each) <= most), round_rows[-1])
    if not len(rows):
        rows = np.arange(len(starts))
    rows = rows[:: math.ceil(len(rows) / most)]
    by_day = starts[-1] - starts[0] > pd.Timedelta(days=2)
    return rows, [_day(time) if by_day or time == time.normalize() else f"{time:%H:%M}" for time in starts[rows]]


def panel_room(periods: np.ndarray) -> int:
    """How many panels over these periods fit in a chart."""
    return 3 if periods[-1] > _MOST_PERIODS_SIDE_BY_SIDE else 6


def steps(axes: Axes, values: np.ndarray | float, colour: str, **look: Any) -> Artist:
    """Draw a value for each period of a `Timeline`."""
    x, y = cast(Timeline, axes.figure).stepped(values)
    look.setdefault("linewidth", 1.4 if x[-1] < 100 else 0.9)
    return axes.plot(x, y, color=colour, **look)[0]


def band(axes: Axes, low: np.ndarray, high: np.ndarray, colour: str, alpha: float = 0.28, **look: Any) -> Artist:
    """Fill the range between two values for each period of a `Timeline`."""
    (x, lower), (_, upper) = map(cast(Timeline, axes.figure).stepped, (low, high))
    return axes.fill_between(x, lower, upper, facecolor=colour, alpha=alpha, linewidth=0, **look)


def limit(axes: Axes, values: np.ndarray | float) -> Artist:
    """Draw a limit, as a dashed red line."""
    return steps(axes, values, RED, linewidth=1, linestyle="--", zorder=3)


def limits_near(axes: Axes, *ends: np.ndarray | float) -> dict[str, Artist]:
    """Draw the limits that are near the panel's data, and return their legend entry. A far one would flatten it."""
    low, high = axes.dataLim.intervaly
    size = max(abs(low), abs(high), 1)
    reach = 4 * (high - low if high - low > 1e-3 * size else size)
    near = (np.where((end > low - reach) & (end < high + reach), end, np.nan) for end in ends)
    drawn = [limit(axes, end) for end in near if np.isfinite(end).any()]
    keep_flat(axes)
    return {"limits nearby": drawn[0]} if drawn else {}


def stack(axes: Axes, layers: Sequence[tuple[str, np.ndarray, str]]) -> list[tuple[str, Artist]]:
    """Draw areas on top of each other, and return their legend entries. Negative values pile up below zero.

    A layer is a name, its values, and a colour or "" for one that the others leave free. Empty layers are left out.
    """
    layers = [layer for layer in layers if layer[1].any()]
    taken_colours = [colour for _, _, colour in layers]
    spare_colours = cycle([colour for colour in (*COLOURS, GREY) if colour not in taken_colours] or COLOURS)
    visible = 1e-5 * max((abs(values).max() for _, values, _ in layers), default=0)
    top_and_bottom = np.zeros((2, len(cast(Timeline, axes.figure).periods)))
    entries = []
    for name, values, colour in layers:
        colour = colour or next(spare_colours)
        marks = []
        for edge, part in zip(top_and_bottom, (np.maximum(values, 0), np.minimum(values, 0)), strict=True):
            if abs(part).max() > visible:
                marks.append(band(axes, edge, edge + part, colour, 0.82))
                marks[-1].sticky_edges.y.append(0)
                edge += part
        if marks:
            entries.append((name, marks[0]))
    return entries


def printable(text: object) -> str:
    """The text, with a space for each character that XML or a label cannot hold."""
    return _UNPRINTABLE.sub(" ", str(text))


def label(text: object, most: int = 22) -> str:
    """Text that fits a plot. Long ids tend to differ at either end, so the middle goes."""
    text = printable(text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[len(text) - (most - 1) // 2 :]}"


def number(value: float) -> str:
    """A number with three digits, or with all those before the point. A missing one is a dash."""
    if not math.isfinite(value):
        return "–"
    return f"{value:z{',.0f' if abs(value) >= 99.95 else '.3g'}}".replace("-", "−")


def amount(value: float, unit: str) -> str:
    """A quantity and its unit, rounded to hide the solver's tolerance."""
    return f"{number(round(value, 3))} {unit}".strip()


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def selection_note(shown: int, count: int, things: str, chosen: str) -> str:
    """A sentence that says how some elements were picked, if not all are shown."""
    return "" if shown >= count else f" Of the {count:,} {things}, these are the {shown:,} {chosen}."
