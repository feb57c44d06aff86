"""Charts over periods or windows, and the marks on them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from jccopf.report.canvas import RED, Chart, count_along, keep_flat

# Panels over more periods than this take the whole width.
_MOST_PERIODS_SIDE_BY_SIDE = 72
# More steps than this would blur, so periods are then averaged in blocks that divide or fill a day.
_MOST_STEPS = 400
_BLOCKS = (1, 2, 3, 4, 6, 12, 24, 48, 96, 288)


class Timeline(Chart):
    """A chart whose panels run over periods or windows. `periods` gives the number of each row of its arrays."""

    def __init__(self, caption: str, periods: np.ndarray, step: str = "period") -> None:
        least = -(-int(periods[-1]) // _MOST_STEPS)
        self._block = next((block for block in _BLOCKS if block >= least), least)
        self.periods, self._step = periods, step + f" (each step is the mean of {self._block})" * (self._block > 1)
        super().__init__(caption)

    def stepped(self, values: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """The corners of a line on which a value holds for the whole of its period. With no value, there is a gap."""
        values, last = np.broadcast_to(values, self.periods.shape), self.periods[-1]
        edges, known = np.append(np.arange(0, last, self._block), last) + 0.5, ~np.isnan(values)
        blocks = (self.periods[known] - 1) // self._block
        sums, counts = (np.bincount(blocks, weights, len(edges) - 1) for weights in (values[known], None))
        return np.repeat(edges, 2)[1:-1], np.repeat(sums / np.where(counts, counts, np.nan), 2)

    def panels(self, titles: Sequence[str], unit: str, columns: int = 0) -> list[Axes]:
        made = super().panels(titles, unit, columns or int(self.periods[-1] > _MOST_PERIODS_SIDE_BY_SIDE))
        columns = made[0].get_gridspec().ncols  # type: ignore[union-attr]
        for place, axes in enumerate(made):
            name = self._step if place >= len(made) - columns else ""
            count_along(axes, name, self.periods[-1], ticks=(8, 6, 4)[columns - 1])
            axes.tick_params(labelbottom=bool(name))
        return made


def panel_room(periods: np.ndarray) -> int:
    """How many panels over these periods fit in a chart."""
    return 3 if periods[-1] > _MOST_PERIODS_SIDE_BY_SIDE else 6


def steps(axes: Axes, values: np.ndarray | float, colour: str, **look: Any) -> Artist:
    x, y = cast(Timeline, axes.figure).stepped(values)
    look.setdefault("linewidth", 1.4 if x[-1] < 100 else 0.9)
    return axes.plot(x, y, color=colour, **look)[0]


def band(axes: Axes, low: np.ndarray, high: np.ndarray, colour: str, alpha: float = 0.28, **look: Any) -> Artist:
    (x, lower), (_, upper) = map(cast(Timeline, axes.figure).stepped, (low, high))
    return axes.fill_between(x, lower, upper, facecolor=colour, alpha=alpha, linewidth=0, **look)


def limit(axes: Axes, values: np.ndarray | float) -> Artist:
    return steps(axes, values, RED, linewidth=1, linestyle="--", zorder=3)


def limits_near(axes: Axes, *ends: np.ndarray | float) -> dict[str, Artist]:
    """The limits that are near what the panel shows. One that is far off would flatten it."""
    low, high = axes.dataLim.intervaly
    size = max(abs(low), abs(high), 1)
    reach = 4 * (high - low if high - low > 1e-3 * size else size)
    near = (np.where((end > low - reach) & (end < high + reach), end, np.nan) for end in ends)
    drawn = [limit(axes, end) for end in near if np.isfinite(end).any()]
    keep_flat(axes)
    return {"limits nearby": drawn[0]} if drawn else {}


def stack(axes: Axes, layers: Sequence[tuple[str, np.ndarray, str]]) -> list[tuple[str, Artist]]:
    """Areas on top of each other; what is negative piles up below zero. Layers of nothing are left out."""
    least = 1e-5 * max(abs(values).max() for _, values, _ in layers)
    ends, entries = np.zeros((2, len(layers[0][1]))), []
    for name, values, colour in layers:
        parts = (np.maximum(values, 0), np.minimum(values, 0))
        marks = []
        for end, part in zip(ends, parts, strict=True):
            if abs(part).max() > least:
                marks.append(band(axes, end, end + part, colour, 0.82))
                marks[-1].sticky_edges.y.append(0)
                end += part
        entries += [(name, mark) for mark in marks[:1]]
    return entries
