"""The windows of a run through a series, and what each may learn from."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from jccopf.case.case import Case
from jccopf.case.digests import digest
from jccopf.case.history import History
from jccopf.case.history_file import HistorySource
from jccopf.declarations import whole
from jccopf.elements.availability import period_seconds
from jccopf.errors import counted
from jccopf.files.text import file_error
from jccopf.options import LEAST_HISTORY, MOST_WINDOWS, Options
from jccopf.rolling.fine_steps import FineActuals
from jccopf.rolling.past import ENOUGH_PERIODS, JoinedHistory, LearningRecord, Past
from jccopf.rolling.series import matched_to_errors, read_series
from jccopf.rolling.timeline import Outlook, SeriesTimeline, gate_periods, iso_time, parse_time, seconds
from jccopf.rolling.tracks import Tracks
from jccopf.uncertainty.persistence import persistence_forecasts

_log = logging.getLogger(__name__)


class SeriesWindows:
    """The windows of one run. The arguments are those of `roll`.

    series: as it was read.
    persistence: whether each window is forecast by its last actual.
    first: the start of the first window.
    record: what the windows learn from.
    steps: the number of steps that each period is settled in.
    """

    def __init__(
        self,
        case: Case,
        source: HistorySource,
        tracks: Tracks,
        options: Options,
        start: Any,
        persistence: bool,
        foresight: bool = False,
        actuals: HistorySource | None = None,
    ) -> None:
        self._case = case
        self._options = options
        self._period_seconds = period_seconds(case)
        self._gate_periods = gate_periods(case, options.gate_hours)
        self.foresight = bool(foresight)
        self.series = series = matched_to_errors(case, read_series(case, source), tracks.variables, options)
        if series.variables and np.isnan(series.actual).all():
            raise file_error(series.source, "it holds no actuals, and a run carries out each window under them.")
        self._fine_actuals = None if actuals is None else FineActuals(case, actuals, series)
        self.steps = 1 if self._fine_actuals is None else self._fine_actuals.count

        history = case.history if tracks.learns else None
        self.persistence = bool(series.variables) and bool(persistence or np.isnan(series.forecast).all())
        if self.persistence:
            _log.info("The forecasts are by persistence: each window expects the last actual to last")
            series = persistence_forecasts(series, case.periods + self._gate_periods)
            history = None if history is None else persistence_forecasts(history, case.periods + self._gate_periods)
        self.timeline = SeriesTimeline(case, series, options.gate_hours)
        # Persistence also forecasts the period after the last row.
        self.timeline.starts = np.intersect1d(self.timeline.starts, seconds(self.series.time))
        if not len(self.timeline.starts):
            gate = f"its gate, {options.gate_hours:g} h before it" if options.gate_hours else "its start"
            raise file_error(series.source, f"no period has a whole forecast that was issued by {gate}.")

        self.first, joined = self._beginning(history, series, start, tracks.learns)
        if tracks.learns:
            joined.require_past()
        self._notes = joined.notes
        self.record = LearningRecord(joined.rows, options.history_periods, options.half_life)

    def windows(self, count: int | None) -> np.ndarray:
        """A row for each window: its start, and the periods that it carries out. By default, all that there are."""
        if count is not None:
            whole(1, MOST_WINDOWS).require("windows", count)
        windows = list(islice(self.timeline.windows(self.first, self._options.step), count or MOST_WINDOWS))
        if len(windows) < (count or 1):
            raise file_error(
                self.series.source,
                f"it is too short: from {iso_time(self.first)} on it holds {len(windows):,} windows of "
                f"{self._case.periods} periods, not {count or 1:,}.",
            )
        return np.array(windows)

    def outlook(self, start: int) -> Outlook:
        """What the window that starts then is planned on. With foresight, that is its actuals."""
        outlook = self.timeline.outlook(start)
        if not self.foresight:
            return outlook
        actuals = self.timeline.actuals(start, self._case.periods)
        return outlook._replace(forecast=np.where(np.isnan(actuals), outlook.forecast, actuals))

    def past(self, start: int) -> Past:
        """What the window that starts then may learn from."""
        return self.record.before(start - self._gate_periods * self._period_seconds)

    def actuals(self, start: int, count: int) -> tuple[np.ndarray, np.ndarray | None]:
        """Those of `count` periods, and those of their steps if there are several to a period."""
        actuals = self.timeline.actuals(start, count)
        return actuals, None if self._fine_actuals is None else self._fine_actuals.of_periods(start, count)

    def notes_on(self, windows: np.ndarray) -> Iterator[str]:
        """Sentences on all that the user might not expect of these windows."""
        yield from self._notes
        source = self.series.source
        ends = windows[:, 0] + windows[:, 1] * self._period_seconds
        gaps = ends[:-1][ends[:-1] != windows[1:, 0]]
        if len(gaps):
            yield (
                f"{source} has {counted(len(gaps), 'gap')} within the run, the first at {iso_time(gaps[0])}. "
                "Windows that reach into one keep their last forecast, and the stocks carry over it."
            )
        if self._fine_actuals is not None:
            actuals = self.timeline.actuals(windows[0, 0], (ends[-1] - windows[0, 0]) // self._period_seconds)
            yield from self._fine_actuals.notes_on(windows[0, 0], actuals)
        times = self.timeline.starts
        unmeasured = np.setdiff1d(times[(times >= self.first) & (times < ends[-1])], self.timeline.measured)
        if len(unmeasured):
            yield (
                f"{source} lacks an actual in {len(unmeasured):,} of the run's periods, the first at "
                f"{iso_time(unmeasured[0])}. They are taken to go as planned, and count in no rate."
            )

    def digest_to(self, end: int) -> str:
        """A digest of all that has happened by a time. What lies later may change before a run goes on."""
        finer = () if self._fine_actuals is None else self._fine_actuals.before(end)
        return digest(self.series.select(seconds(self.series.time) < end), self.record.before(end), *finer)

    def _beginning(
        self, history: History | None, series: History, start: Any, learns: bool
    ) -> tuple[int, JoinedHistory]:
        """The first window's start, and the rows to learn from. A run with too little past may start later."""
        starts = self.timeline.starts

        def joined_at(first: int) -> JoinedHistory:
            gate = first - self._gate_periods * self._period_seconds
            return JoinedHistory(history, series, gate, self._period_seconds, self._options.later_history)

        if start is not None:
            first = self._first_start_from(parse_time("start", start))
            return first, joined_at(first)
        first = int(starts[0])
        joined = joined_at(first)
        if learns and joined.known_periods < LEAST_HISTORY:
            first = int(starts[min(ENOUGH_PERIODS, len(starts) // 2)])
            joined = joined_at(first)
            joined.notes.append(
                f"The run starts at {iso_time(first)}, to learn from the periods of the series before that."
            )
        elif not self.persistence and first > seconds(series.time)[0]:
            joined.notes.append(f"The run starts at {iso_time(first)}: no earlier period has its forecasts in time.")
        return first, joined

    def _first_start_from(self, time: int) -> int:
        starts = self.timeline.starts
        if not seconds(self.series.time)[0] <= time <= starts[-1]:
            span = f"{iso_time(starts[0])} to {iso_time(starts[-1])}"
            raise file_error(self.series.source, f"it runs from {span}, so no window starts at {iso_time(time)}.")
        return int(starts[np.searchsorted(starts, time)])
