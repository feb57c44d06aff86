"""The forecasts and actuals that windows learn from. Each window is handed only the part before it."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jccopf.case.history import History
from jccopf.errors import InputError
from jccopf.options import LEAST_HISTORY
from jccopf.rolling.timeline import datetimes, iso_time, seconds
from jccopf.uncertainty.inputs import capacities
from jccopf.uncertainty.samples import usual_step

# So many periods are enough to learn from. More would give better margins, and leave less of a series to run on.
ENOUGH_PERIODS = 500
# Rows older than this weigh under 1/4000 each. Keeping more would only slow the fits.
_HALF_LIVES_KEPT = 12
_WEEK = 7 * 86_400
_YEAR_OF_WEEKS = 52 * _WEEK


class Past(NamedTuple):
    """What one window may learn from."""

    history: History
    weights: np.ndarray | None


class LearningRecord:
    """A history that grows, or keeps its last so many `periods`, or halves a row's weight every `half_life` periods."""

    def __init__(self, history: History, periods: int | None = None, half_life: float | None = None) -> None:
        self._half_life = half_life
        self._periods_kept = min(periods or np.inf, _HALF_LIVES_KEPT * (half_life or np.inf))
        self._store(history)

    @property
    def has_leads(self) -> bool:
        """Whether the rows say when their forecasts were issued."""
        return self._history.issued is not None

    def before(self, time: int) -> Past:
        rows = self._rows_before(time)
        period = self._period_of_row[rows]
        weights = None if self._half_life is None else 0.5 ** ((period[-1:] - period) / self._half_life)
        return Past(self._history.select(rows), weights)

    def add(self, new: History) -> None:
        """Add rows, in place of any of the same times, and drop those that no later window needs."""
        if len(new):
            first_needed = self._rows_before(int(seconds(new.time).min())).start
            old = self._history.select(slice(first_needed, None))
            self._store(joined(old.select(~np.isin(old.time, new.time)), new))

    def _store(self, history: History) -> None:
        self._history = history.select(np.argsort(history.time, kind="stable"))
        self._time = seconds(self._history.time)
        self._period_of_row = np.cumsum(np.diff(self._time, prepend=self._time[:1]) > 0)

    def _rows_before(self, time: int) -> slice:
        end = int(np.searchsorted(self._time, time))
        if not end:
            return slice(0, 0)
        last_dropped = self._period_of_row[end - 1] - self._periods_kept
        return slice(int(np.searchsorted(self._period_of_row, last_dropped, "right")), end)


def joined(first: History, second: History) -> History:
    """The rows of one history, and then those of the other."""
    time, forecast, actual = (
        np.concatenate([getattr(first, part), getattr(second, part)]) for part in ("time", "forecast", "actual")
    )
    issued = None if first.issued is None or second.issued is None else np.concatenate([first.issued, second.issued])
    has_capacity = first.capacity is not None or second.capacity is not None
    capacity = np.concatenate([capacities(first), capacities(second)]) if has_capacity else None
    return replace(
        first, time=time, forecast=forecast, actual=actual, issued=issued, capacity=capacity, others=None, rows=None
    )


def learnable(history: History, step: int) -> History:
    """The rows with a forecast and an actual, both known by the end of their period of `step` seconds."""
    is_usable = np.isfinite(history.errors).all(axis=1)
    issued = None
    if history.issued is not None:
        issued = datetimes(seconds(history.issued))
        is_usable &= seconds(issued) <= seconds(history.time) + step
    return replace(history, time=datetimes(seconds(history.time)), issued=issued, others=None, rows=None).select(
        is_usable
    )


class JoinedHistory:
    """The case's history and the series as one. Where they overlap, the series counts.

    rows: all that the windows learn from.
    notes: sentences for the user, on how the two were made to fit.
    """

    def __init__(self, history: History | None, series: History, start: int, step: int, later_history: str) -> None:
        self.notes: list[str] = []
        self.rows = learnable(series, step)
        self._start = start
        self._step = step
        if history is not None:
            history = learnable(history, step)
            self._join(history.select(~np.isin(history.time, series.time)), borrows=later_history == "borrow")

    @property
    def known_periods(self) -> int:
        """How many lie before the first window."""
        return _period_count(self.rows, self._start)

    def require_past(self) -> None:
        if self.known_periods < LEAST_HISTORY:
            raise InputError(
                f"{self.known_periods} periods are known before the first window, at {iso_time(self._start)}, and the "
                f"least to learn from is {LEAST_HISTORY}. Start later in the series, give the case a history of "
                "earlier times, give a mixture, or learn from later rows with --later-history borrow."
            )

    def _join(self, history: History, borrows: bool) -> None:
        times = np.unique(seconds(history.time))
        if len(times) < 2:
            return
        history_step = usual_step(times)
        leads_agree = (history.issued is None) == (self.rows.issued is None)
        if (history_step != self._step or not leads_agree) and self.known_periods >= ENOUGH_PERIODS:
            differs = "the length of its periods" if leads_agree else "the column `issued`"
            self.notes.append(f"{history.source} differs from the series in {differs}, so only the series is learned.")
            return
        if history_step != self._step:
            history = self._resampled(history, history_step)
        if not leads_agree:
            self.notes.append(
                f"Only one of {history.source} and {self.rows.source} says when its forecasts were issued, so the "
                "errors are learned without their leads."
            )
            history = _one_forecast_per_period(history, keeps_first=True)
            self.rows = _one_forecast_per_period(self.rows, keeps_first=False)
        earlier = _period_count(history, self._start)
        later = _period_count(history) - earlier
        if later and borrows:
            self.notes.append(
                f"{self.known_periods + earlier:,} periods are known before the first window, at "
                f"{iso_time(self._start)}. The {later:,} later periods of {history.source} that are not in the series "
                "are learned as if they had come before it."
            )
            history = self._moved_before_start(history)
        self.rows = joined(history, self.rows)

    def _resampled(self, history: History, history_step: int) -> History:
        """Keep one of the shorter rows in each period, or let each longer row stand for one period."""
        lengths = f"{history_step / 60:g} minutes, and the case's periods {self._step / 60:g}"
        self.notes.append(f"The rows of {history.source} last {lengths}. Its errors are taken for those of a period.")
        since_start = seconds(history.time) - self._start
        if history_step < self._step:
            into_period = since_start % self._step
            return replace(history, time=history.time - into_period).select(into_period < history_step)
        time = datetimes(self._start + since_start // history_step * self._step)
        issued = None if history.issued is None else time - (history.time - history.issued)
        return replace(history, time=time, issued=issued).select(~np.isin(time, self.rows.time))

    def _moved_before_start(self, history: History) -> History:
        """Shift by whole years, which keeps the season, until its last error says nothing of the start."""
        first = seconds(self.rows.time).min(initial=self._start)
        years = (seconds(history.time).max() - first + _WEEK) // _YEAR_OF_WEEKS + 1
        shift = np.timedelta64(years * _YEAR_OF_WEEKS, "s")
        issued = None if history.issued is None else history.issued - shift
        return replace(history, time=history.time - shift, issued=issued)


def _period_count(history: History, before: float = np.inf) -> int:
    return int(np.sum(np.unique(seconds(history.time)) < before))


def _one_forecast_per_period(history: History, keeps_first: bool) -> History:
    """Keep the first forecast that was issued for each period, or else the last."""
    if history.issued is None:
        return history
    issued = seconds(history.issued)
    history = history.select(np.argsort(issued if keeps_first else -issued, kind="stable"))
    return replace(history.select(np.unique(history.time, return_index=True)[1]), issued=None)
