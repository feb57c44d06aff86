"""A rolling horizon that is stepped one window at a time, as a live system would."""

from __future__ import annotations

import pickle
import warnings
from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from jccopf.case.case import Case
from jccopf.case.history import History
from jccopf.case.history_file import HistorySource
from jccopf.elements.availability import period_seconds
from jccopf.errors import InputError, JccopfWarning
from jccopf.files.text import StrPath, file_error
from jccopf.options import Options
from jccopf.pipeline import case_for
from jccopf.result.result import Result
from jccopf.rolling.ledger import lazy_tables_of, run_of, tables_of
from jccopf.rolling.past import JoinedHistory, LearningRecord, learnable
from jccopf.rolling.series import matched_to_errors, read_series
from jccopf.rolling.stepper import Decision, Stepper, WindowRecord
from jccopf.rolling.timeline import Outlook, SeriesTimeline, datetimes, gate_periods, iso_time, parse_time, seconds
from jccopf.rolling.tracks import Tracks

if TYPE_CHECKING:
    import pandas as pd

    from jccopf.uncertainty.model import ErrorModel


# So many settled windows are turned into tables at once. More would take more memory, and fewer more time.
_WINDOWS_PER_BATCH = 200


class _ReadSeries(NamedTuple):
    content: bytes | None  # of the History that it was read from; None for any other source
    series: History
    timeline: SeriesTimeline


@Options.documenting("roll")
class Roller:
    """Call `plan` with the forecasts, and `carry_out` with the actuals once they are known; and so on.

    A mixture or a fitted model stays as it is; any other model goes on learning.
    """

    def __init__(self, case: Case | StrPath, **options: Any) -> None:
        self._options = Options.given_to("roll", **options)
        self._case = case_for(case, self._options)
        self._tracks = Tracks(self._case, self._options)
        self._period_seconds = period_seconds(self._case)
        # These two are made by the first plan, whose forecasts say what the variables are.
        self._stepper: Stepper | None = None
        self._record: LearningRecord | None = None
        self._decision: Decision | None = None
        self._end: int | None = None  # of the last period that was carried out
        self._recently_read: deque[_ReadSeries] = deque(maxlen=2)
        self._awaiting_actuals: dict[int, dict[int, np.ndarray]] = {}  # forecasts, by time and by issue
        # The settled windows, for `realised`: the earlier ones as batches of tables, and the latest as records.
        self._batches: list[dict[str, pd.DataFrame]] = []
        self._latest: list[WindowRecord] = []

    @property
    def error_model(self) -> ErrorModel | None:
        """The model as the last window used it."""
        return self._tracks.model

    @property
    def realised(self) -> Result:
        """All the periods so far as they really went, as one result."""
        if self._stepper is None or not self._stepper.state.windows:
            raise InputError("No period is settled yet: that takes plan and carry_out.")
        latest = tables_of(self._case, self._stepper.variables, self._latest)
        return run_of(self._case, {}, [*self._batches, latest], self._stepper).realised

    def plan(self, forecasts: HistorySource, start: Any = None) -> Result:
        """Dispatch the next window. Planning it again before `carry_out` takes the place of the last plan.

        forecasts: laid out as a series, of any length. No actual from the window's start on is read.
        start: by default, the first time of the forecasts that is not carried out yet.
        """
        _, series, timeline = self._read(forecasts, "the forecasts")
        time = self._next_start(series, timeline) if start is None else parse_time("start", start)
        if self._end is not None and time < self._end:
            raise InputError(f"start is {iso_time(time)}, but the periods up to {iso_time(self._end)} are carried out.")
        outlook = timeline.outlook(time)
        if outlook.held_periods:
            message = "Some periods of a window have no forecast of their own, and keep the one before."
            warnings.warn(message, JccopfWarning, stacklevel=2)
        gate = time - gate_periods(self._case, self._options.gate_hours) * self._period_seconds
        if self._stepper is None or self._record is None:
            self._record = self._first_record(series, time, gate)
            self._stepper = Stepper(self._case, series.variables, self._tracks, self._options)
        if self._record.has_leads and outlook.issued is None:
            outlook = outlook._replace(issued=np.full_like(outlook.time, gate))
        self._decision = self._stepper.decide(outlook, self._record.before(gate))
        return self._decision.result

    def carry_out(self, actuals: HistorySource | None) -> Mapping[str, pd.DataFrame]:
        """Settle the next `step` periods. Gives this window's rows of the tables of a run, such as "windows".

        actuals: laid out as a series, of any length. A period with none, or None, is taken to go as planned.
        With on_failure="stop", a window that is not solved raises `NotSolvedError`, and is not carried out.
        """
        if self._decision is None or self._stepper is None or self._record is None:
            raise InputError("There is no window to carry out: call plan first.")
        outlook = self._decision.outlook
        variables = self._stepper.variables
        start = int(outlook.time[0])
        values = np.full((self._options.step, len(variables)), np.nan)
        if actuals is not None:
            _, series, timeline = self._read(actuals, "the actuals")
            if start not in seconds(series.time):
                raise file_error(series.source, f"it has no row for {iso_time(start)}, where the window starts.")
            values = timeline.actuals(start, len(values))
        window = self._stepper.carry_out(self._decision, values)
        self._decision = None
        self._end = start + len(values) * self._period_seconds
        self._remember(outlook, values, variables, self._record)
        self._latest.append(window)
        if len(self._latest) == _WINDOWS_PER_BATCH:
            self._batches.append(tables_of(self._case, variables, self._latest))
            self._latest = []
        return lazy_tables_of(self._case, variables, window)

    def close(self) -> None:
        """End the background fit. Otherwise the program waits for it at its end."""
        self._tracks.offline.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _read(self, source: HistorySource, label: str) -> _ReadSeries:
        """Read a series. A loop mostly hands over the same History again, which is read anew only if it has changed."""
        content = pickle.dumps(source) if isinstance(source, History) else None
        for read in self._recently_read:
            if content is not None and content == read.content:
                return read
        variables = self._tracks.variables if self._stepper is None else self._stepper.variables
        series = matched_to_errors(self._case, read_series(self._case, source, label), variables, self._options)
        timeline = SeriesTimeline(self._case, series, self._options.gate_hours)
        self._recently_read.append(_ReadSeries(content, series, timeline))
        return self._recently_read[-1]

    def _next_start(self, series: History, timeline: SeriesTimeline) -> int:
        starts = timeline.starts if self._end is None else timeline.starts[timeline.starts >= self._end]
        if not len(starts):
            after = "" if self._end is None else f" from {iso_time(self._end)} on"
            raise file_error(series.source, f"no period{after} has a whole forecast that was issued by its start.")
        return int(starts[0])

    def _first_record(self, series: History, start: int, gate: int) -> LearningRecord:
        """What the first window learns from: the case's history, and the rows of the series before the start."""
        history = self._case.history if self._tracks.learns else None
        is_past = seconds(series.time) < start
        series = replace(series, actual=np.where(is_past[:, None], series.actual, np.nan))
        if history is not None and history.issued is not None and series.issued is None and not is_past.any():
            series = replace(series, issued=datetimes(np.full(len(series), gate)))
        joined = JoinedHistory(history, series, gate, self._period_seconds, self._options.later_history)
        if self._tracks.learns:
            joined.require_past()
        for note in joined.notes:
            warnings.warn(note, JccopfWarning, stacklevel=3)
        return LearningRecord(joined.rows, self._options.history_periods, self._options.half_life)

    def _remember(
        self, outlook: Outlook, actuals: np.ndarray, variables: tuple[str, ...], record: LearningRecord
    ) -> None:
        """Keep each forecast that a window was planned on, and add it to the record once its actual is known."""
        issues = outlook.issued if record.has_leads and outlook.issued is not None else np.zeros_like(outlook.time)
        for time, issue, forecast in zip(outlook.time.tolist(), issues.tolist(), outlook.forecast, strict=True):
            self._awaiting_actuals.setdefault(time, {})[issue] = forecast
        rows = [
            (time, issue, forecast, actual)
            for time, actual in zip(outlook.time.tolist(), actuals, strict=False)
            for issue, forecast in sorted(self._awaiting_actuals[time].items())
        ]
        times, issued, forecasts, measured = map(np.array, zip(*rows, strict=True))
        self._awaiting_actuals = {
            time: by_issue for time, by_issue in self._awaiting_actuals.items() if time > times[-1]
        }
        known = History(
            variables, datetimes(times), forecasts, measured, datetimes(issued) if record.has_leads else None
        )
        record.add(learnable(known, self._period_seconds))
