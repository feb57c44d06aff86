"""The forecasts and actuals that windows learn from. Each is handed only the part before it."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jccopf.case.history import History
from jccopf.errors import InputError
from jccopf.options import LEAST_HISTORY
from jccopf.rolling.timeline import dated, seconds, spelt
from jccopf.uncertainty.inputs import capacities
from jccopf.uncertainty.samples import usual_step

_HALF_LIVES_KEPT = 12
ENOUGH_PERIODS = 500
_WEEK, _YEAR = 7 * 86_400, 364 * 86_400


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
    has_capacity = first.capacity is not None or second.capacity is not None
    capacity = np.concatenate([capacities(first), capacities(second)]) if has_capacity else None
    return History(first.variables, time, forecast, actual, issued, source=first.source, capacity=capacity)


def learnable(history: History, step: int) -> History:
    """The rows with a forecast and an actual, both known by the end of their period."""
    usable = np.isfinite(history.errors).all(axis=1)
    if history.issued is not None:
        usable &= seconds(history.issued) <= seconds(history.time) + step
    issued = None if history.issued is None else dated(seconds(history.issued))
    bare = History(
        history.variables, dated(seconds(history.time)), history.forecast, history.actual, issued, None, history.source
    )
    return replace(bare, capacity=history.capacity).select(usable)


class JoinedHistory:
    """The case's history and the series as one. `rows` are all that windows learn from; `notes` are for the user."""

    def __init__(self, history: History | None, series: History, start: int, step: int, later_history: str) -> None:
        self.notes: list[str] = []
        self._start, self._step = start, step
        self.rows = learnable(series, step)
        if history is not None:
            history = learnable(history, step)
            self._join(history.select(~np.isin(history.time, series.time)), later_history)

    @property
    def known_periods(self) -> int:
        return _periods(self.rows, self._start)

    def require_past(self) -> None:
        if self.known_periods < LEAST_HISTORY:
            raise InputError(
                f"{self.known_periods} periods are known before the first window, at {spelt(self._start)}, and the "
                f"least to learn from is {LEAST_HISTORY}. Start later in the series, give the case a history of "
                "earlier times, give a mixture, or learn from later rows with --later-history borrow."
            )

    def _join(self, history: History, later_history: str) -> None:
        times = np.unique(seconds(history.time))
        if len(times) < 2:
            return
        step, same_leads = usual_step(times), (history.issued is None) == (self.rows.issued is None)
        if (step != self._step or not same_leads) and self.known_periods >= ENOUGH_PERIODS:
            differs = "the length of its periods" if same_leads else "the column `issued`"
            self.notes.append(f"{history.source} differs from the series in {differs}, so only the series is learned.")
            return
        if step != self._step:
            history = self._in_step(history, step)
        if not same_leads:
            self.notes.append(
                f"Only one of {history.source} and {self.rows.source} says when its forecasts were issued, so the "
                "errors are learned without their leads."
            )
            history, self.rows = _one_forecast(history, "first"), _one_forecast(self.rows, "last")
        earlier = _periods(history, self._start)
        later, known = _periods(history) - earlier, self.known_periods + earlier
        if later and later_history == "borrow":
            self.notes.append(
                f"{known:,} periods are known before the first window, at {spelt(self._start)}. The {later:,} later "
                f"periods of {history.source} that are not in the series are learned as if they had come before it."
            )
            history = self._moved_before(history)
        self.rows = joined(history, self.rows)

    def _in_step(self, history: History, step: int) -> History:
        """Of shorter rows, one in each period is kept. A longer one stands for a period: that errs on the safe side."""
        lengths = f"{step / 60:g} minutes, and the case's periods {self._step / 60:g}"
        self.notes.append(f"The rows of {history.source} last {lengths}. Its errors are taken for those of a period.")
        time = seconds(history.time)
        if step < self._step:
            history = history.select((time - self._start) % self._step < step)
            return replace(history, time=history.time - (seconds(history.time) - self._start) % self._step)
        time = self._start + (time - self._start) // step * self._step
        issued = None if history.issued is None else dated(time) - (history.time - history.issued)
        return replace(history, time=dated(time), issued=issued).select(~np.isin(dated(time), self.rows.time))

    def _moved_before(self, history: History) -> History:
        """By years of 52 weeks, which keep the season, and so far that its last error says nothing of the start."""
        first = seconds(self.rows.time).min(initial=self._start)
        shift = np.timedelta64(((seconds(history.time).max() - first + _WEEK) // _YEAR + 1) * _YEAR, "s")
        issued = None if history.issued is None else history.issued - shift
        return replace(history, time=history.time - shift, issued=issued)


def _periods(history: History, before: float = np.inf) -> int:
    return int(np.sum(np.unique(seconds(history.time)) < before))


def _one_forecast(history: History, which: str) -> History:
    if history.issued is None:
        return history
    issued = seconds(history.issued)
    history = history.select(np.argsort(issued if which == "first" else -issued, kind="stable"))
    return replace(history.select(np.unique(history.time, return_index=True)[1]), issued=None)
