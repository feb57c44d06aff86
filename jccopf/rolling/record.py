"""The forecasts and actuals that windows learn from. Each is handed only the part before it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jccopf.case.history import History
from jccopf.rolling.clock import dated, seconds

_HALF_LIVES_KEPT = 12


class Past(NamedTuple):
    history: History
    weights: np.ndarray | None


class Record:
    """It grows, or keeps the last so many `periods`, or halves a period's weight every `half_life` periods."""

    def __init__(self, history: History, periods: int | None = None, half_life: float | None = None) -> None:
        self._half_life = half_life
        self._kept = min(periods or np.inf, _HALF_LIVES_KEPT * (half_life or np.inf))
        self._hold(history)

    def _hold(self, history: History) -> None:
        self._history = history.select(np.argsort(history.time, kind="stable"))
        self._time = seconds(self._history.time)
        self._rank = np.cumsum(np.diff(self._time, prepend=self._time[:1]) > 0)

    @property
    def has_leads(self) -> bool:
        return self._history.issued is not None

    def _span(self, time: int) -> slice:
        end = int(np.searchsorted(self._time, time))
        return slice(int(np.searchsorted(self._rank, self._rank[end - 1] - self._kept, "right")) if end else 0, end)

    def before(self, time: int) -> Past:
        span = self._span(time)
        rank = self._rank[span]
        weights = None if self._half_life is None else 0.5 ** ((rank[-1:] - rank) / self._half_life)
        return Past(self._history.select(span), weights)

    def add(self, rows: History) -> None:
        """They take the place of any rows of their times. What no later window needs is let go."""
        if len(rows):
            old = self._history.select(slice(self._span(int(seconds(rows.time).min())).start, None))
            self._hold(joined(old.select(~np.isin(old.time, rows.time)), rows))


def joined(first: History, second: History) -> History:
    time, forecast, actual = (
        np.concatenate([getattr(first, part), getattr(second, part)]) for part in ("time", "forecast", "actual")
    )
    issued = None if first.issued is None or second.issued is None else np.concatenate([first.issued, second.issued])
    return History(first.variables, time, forecast, actual, issued, source=first.source)


def learnable(history: History, step: int) -> History:
    """The rows with a forecast and an actual, both known by the end of their period."""
    usable = np.isfinite(history.errors).all(axis=1)
    if history.issued is not None:
        usable &= seconds(history.issued) <= seconds(history.time) + step
    issued = None if history.issued is None else dated(seconds(history.issued))
    bare = History(
        history.variables, dated(seconds(history.time)), history.forecast, history.actual, issued, None, history.source
    )
    return bare.select(usable)
