"""A rolling horizon that is stepped one window at a time, as a live system would."""

from __future__ import annotations

import pickle
import warnings
from collections import deque
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from jccopf.case.case import Case
from jccopf.case.history import History
from jccopf.case.history_file import HistorySource
from jccopf.errors import InputError, JccopfWarning
from jccopf.files.text import StrPath, file_error
from jccopf.options import Options
from jccopf.pipeline import case_for
from jccopf.result.result import Result
from jccopf.rolling.ledger import run_of, tables_of
from jccopf.rolling.past import JoinedHistory, Record, learnable
from jccopf.rolling.series import read_series
from jccopf.rolling.stepper import Decision, Stepper
from jccopf.rolling.timeline import Outlook, Timeline, dated, moment, period_seconds, seconds, spelt
from jccopf.rolling.tracks import Tracks
from jccopf.rolling.windows import matched

if TYPE_CHECKING:
    import pandas as pd

    from jccopf.uncertainty.model import ErrorModel


@Options.documenting("roll")
class Roller:
    """Call `plan` with the forecasts, and `carry_out` with the actuals once they are known; and so on.

    A mixture or a fitted model stays as it is; any other model goes on learning.
    """

    def __init__(self, case: Case | StrPath, **options: Any) -> None:
        self._options = Options.given_to("roll", **options)
        self._case = case_for(case, self._options)
        self._tracks, self._step = Tracks(self._case, self._options), period_seconds(self._case)
        self._parts: tuple[Stepper, Record] | None = None
        self._decision: Decision | None = None
        self._end: int | None = None
        self._read_before: deque[tuple[bytes | None, History, Timeline]] = deque(maxlen=2)
        self._awaited: dict[int, dict[int, np.ndarray]] = {}  # forecasts with no actual yet, by time and by issue
        self._settled: list[dict[str, pd.DataFrame]] = []

    @property
    def error_model(self) -> ErrorModel | None:
        """As the last window used it."""
        return self._tracks.model

    @property
    def realised(self) -> Result:
        """All the periods so far as they really went, as one result."""
        if self._parts is None or not self._settled:
            raise InputError("No period is settled yet: that takes plan and carry_out.")
        return run_of(self._case, {}, self._settled, self._parts[0]).realised

    def plan(self, forecasts: HistorySource, start: Any = None) -> Result:
        """Dispatch the next window. Planning it again before `carry_out` takes the place of the last plan.

        forecasts: laid out as a series, of any length. No actual from the window's start on is read.
        start: by default, the first time of the forecasts that is not carried out yet.
        """
        given, timeline = self._read(forecasts, "the forecasts")
        ahead = timeline.starts if self._end is None else timeline.starts[timeline.starts >= self._end]
        if start is None and not len(ahead):
            after = "" if self._end is None else f" from {spelt(self._end)} on"
            raise file_error(given.source, f"no period{after} has a whole forecast that was issued by its start.")
        time = int(ahead[0]) if start is None else moment("start", start)
        if self._end is not None and time < self._end:
            raise InputError(f"start is {spelt(time)}, but the periods up to {spelt(self._end)} are carried out.")
        outlook = timeline.outlook(time)
        if outlook.held:
            message = "Some periods of a window have no forecast of their own, and keep the one before."
            warnings.warn(message, JccopfWarning, stacklevel=2)
        stepper, record = self._parts = self._parts or self._begin(given, time)
        if record.has_leads and outlook.issued is None:
            outlook = outlook._replace(issued=np.full_like(outlook.time, time))
        self._decision = stepper.decide(outlook, record.before(time))
        return self._decision.result

    def carry_out(self, actuals: HistorySource | None) -> dict[str, pd.DataFrame]:
        """Move on by `step` periods. Gives this window's rows of the tables of a run, such as "windows".

        actuals: laid out as a series, of any length. A period with none, or None, is taken to go as planned.
        With on_failure="stop", a window that is not solved raises `NotSolvedError`, and is not carried out.
        """
        if self._decision is None or self._parts is None:
            raise InputError("There is no window to carry out: call plan first.")
        decision, (stepper, record), count = self._decision, self._parts, self._options.step
        start, values = int(decision.outlook.time[0]), np.full((count, len(stepper.variables)), np.nan)
        if actuals is not None:
            given, timeline = self._read(actuals, "the actuals")
            values = timeline.actuals(start, count)
            if start not in seconds(given.time):
                raise file_error(given.source, f"it has no row for {spelt(start)}, where the window starts.")
        done = stepper.carry_out(decision, values)
        self._decision, self._end = None, start + count * self._step
        self._remember(decision.outlook, values, stepper.variables, record)
        tables = tables_of(self._case, stepper.variables, [done])
        self._settled.append({name: table.copy() for name, table in tables.items()})
        return tables

    def close(self) -> None:
        """End the background fit. Otherwise the program waits for it at its end."""
        self._tracks.offline.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _read(self, source: HistorySource, label: str) -> tuple[History, Timeline]:
        """A loop mostly hands over one history again and again. It is read anew only where its bytes have changed."""
        content = pickle.dumps(source) if isinstance(source, History) else None
        for known, given, timeline in self._read_before:
            if content is not None and content == known:
                return given, timeline
        variables = self._tracks.variables if self._parts is None else self._parts[0].variables
        given = matched(self._case, read_series(self._case, source, label), variables, self._options)
        self._read_before.append((content, given, Timeline(self._case, given)))
        return self._read_before[-1][1:]

    def _begin(self, given: History, start: int) -> tuple[Stepper, Record]:
        options, history = self._options, self._case.history if self._tracks.learns else None
        is_past = seconds(given.time) < start
        given = replace(given, actual=np.where(is_past[:, None], given.actual, np.nan))
        if history is not None and history.issued is not None and given.issued is None and not is_past.any():
            given = replace(given, issued=dated(np.full(len(given), start)))
        joined = JoinedHistory(history, given, start, self._step, options.later_history)
        if self._tracks.learns:
            joined.require_past()
        for note in joined.notes:
            warnings.warn(note, JccopfWarning, stacklevel=3)
        stepper = Stepper(self._case, given.variables, self._tracks, options)
        return stepper, Record(joined.rows, options.history_periods, options.half_life)

    def _remember(self, outlook: Outlook, actuals: np.ndarray, variables: tuple[str, ...], record: Record) -> None:
        """Each forecast that a window was planned on is learned from once its actual is known."""
        issues = outlook.issued if record.has_leads and outlook.issued is not None else np.zeros_like(outlook.time)
        for time, issue, forecast in zip(outlook.time.tolist(), issues.tolist(), outlook.forecast, strict=True):
            self._awaited.setdefault(time, {})[issue] = forecast
        rows = [
            (time, issue, forecast, actual)
            for time, actual in zip(outlook.time.tolist(), actuals, strict=False)
            for issue, forecast in sorted(self._awaited[time].items())
        ]
        self._awaited = {time: issued for time, issued in self._awaited.items() if time > rows[-1][0]}
        time, issued, forecast, actual = map(np.array, zip(*rows, strict=True))
        known = History(variables, dated(time), forecast, actual, dated(issued) if record.has_leads else None)
        record.add(learnable(known, self._step))
