"""Roll a horizon through a series, in memory or into a folder from which it can resume."""

from __future__ import annotations

import contextlib
import logging
import time
import warnings
from collections.abc import Generator, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jccopf.case.case import Case, evolve
from jccopf.case.digests import digest
from jccopf.case.events import with_surprises
from jccopf.case.history_file import HistorySource
from jccopf.case.records import RECORD_FORMAT
from jccopf.elements.availability import period_seconds
from jccopf.errors import Fault, InputError, JccopfWarning, NotSolvedError, raise_faults
from jccopf.files.documents import plain
from jccopf.files.folders import growing_folder, require_writable_folder
from jccopf.files.text import StrPath, as_path, file_error
from jccopf.options import Options
from jccopf.pipeline import case_for
from jccopf.progress import Progress, muted_progress, progress
from jccopf.result.run import KIND, REALISED, STRETCHES, Run, stored_run
from jccopf.rolling.folder import RunFolder, require_current_run
from jccopf.rolling.ledger import run_of, tables_of
from jccopf.rolling.realised import realised_result
from jccopf.rolling.stepper import Stepper, WindowRecord
from jccopf.rolling.timeline import iso_time
from jccopf.rolling.tracks import Tracks
from jccopf.rolling.windows import SeriesWindows

_log = logging.getLogger(__name__)

# A run is saved after this many times the duration of the last save, within these bounds. Saving more often would slow
# a large case, and saving less often would lose more work to a kill. The answer does not depend on it.
_WORK_PER_SAVE = 40
_SECONDS_BETWEEN_SAVES = (1.0, 5.0)


def roll(case: Case | StrPath, series: HistorySource, out: StrPath | None = None, **keywords: Any) -> Run:
    """A run that is not cut into stretches. The arguments are those of `jccopf.roll`."""
    if out is not None:
        require_writable_folder(out, KIND)
        require_current_run(as_path(out))
        if (as_path(out) / STRETCHES).is_dir():
            raise file_error(str(out), "it holds a run in stretches. Give as many to go on, or use a new folder.")
    job = RollingJob(set_up(case, series, **keywords))
    with job.running():
        if out is None:
            return job.run_in_memory()
        with growing_folder(out, KIND) as path:
            return job.run_into(RunFolder(path))


class RunSetup(NamedTuple):
    """A run's arguments, checked and read."""

    case: Case
    series_windows: SeriesWindows
    stepper: Stepper
    windows: np.ndarray  # a row for each: its start, and how many periods it carries out


def set_up(
    case: Case | StrPath,
    series: HistorySource,
    windows: int | None = None,
    start: Any = None,
    persistence: bool = False,
    foresight: bool = False,
    actuals: HistorySource | None = None,
    **options: Any,
) -> RunSetup:
    """Check the arguments of a run, which are those of `jccopf.roll`, and read its case and its series."""
    checked = Options.given_to("roll", **options)
    if foresight and checked.uncertainty != "deterministic":
        raise InputError("With foresight there are no errors to plan for: set uncertainty to deterministic.")
    case = case_for(case, checked)
    if foresight:
        case = with_surprises(case)
    tracks = Tracks(case, checked)
    series_windows = SeriesWindows(case, series, tracks, checked, start, persistence, foresight, actuals)
    stepper = Stepper(case, series_windows.series.variables, tracks, checked, series_windows.steps)
    return RunSetup(case, series_windows, stepper, series_windows.windows(windows))


class RollingJob:
    """Takes a stepper through the windows of a series, and gathers what it records."""

    def __init__(self, setup: RunSetup) -> None:
        case, series_windows, stepper, windows = setup
        self._case = case
        self._series_windows = series_windows
        self._stepper = stepper
        self._windows_asked = len(windows)
        self._settings = _settings(series_windows, stepper)
        self._case_digest = digest(evolve(case, holdout=None))
        self._notes = list(series_windows.notes_on(windows))
        self._end = series_windows.first  # of the last period that was carried out
        self._stopped: str | None = None  # why the run ended early

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """The block in which to run it. Leaving it ends any background fit."""
        try:
            with muted_progress("dispatch"):
                yield
        finally:
            self._stepper.tracks.offline.close()

    def run_in_memory(self) -> Run:
        batches = list(self._batches())
        return run_of(self._case, self._facts(), batches, self._stepper)

    def run_into(self, folder: RunFolder) -> Run:
        """Go on from what the folder holds, if anything."""
        if folder.facts:
            causes = self._obstacles_to_resuming(folder.facts)
            raise_faults((Fault(str(folder.path), None, None, cause) for cause in causes), "The run")
            folder.restore(self._stepper)
            self._end = folder.facts["end"]
            _log.info("%s holds %d windows already", folder.path, self._stepper.state.windows)
        folder.open(self._case)
        with contextlib.closing(self._batches()) as batches:
            for tables in batches:
                folder.append(tables, self._stepper, self._facts())
        run = stored_run(self._case, self._facts(), folder.path)
        opening = self._stepper.state.system.opening
        assert opening is not None
        realised_result(run, self._stepper.settler, opening).write(folder.path / REALISED)
        folder.write_summary(run.summary)
        return run

    def _obstacles_to_resuming(self, stored: dict[str, Any]) -> Iterator[str]:
        advice = "Give the same to go on with it, or use a new folder."
        if stored["digests"]["case"] != self._case_digest:
            yield f"it holds a run of another case, or of this one before it was changed. {advice}"
        elif changed := list(_changed_settings(stored["settings"], self._settings)):
            yield from (f"it was run with {name} = {then!r}, not {now!r}. {advice}" for name, then, now in changed)
        elif stored["digests"]["series"] != self._series_windows.digest_to(stored["end"]):
            yield f"it was run on a series that differs from this one before {iso_time(stored['end'])}. {advice}"

    def _facts(self) -> dict[str, Any]:
        """The part of the summary that the tables do not give."""
        state = self._stepper.state
        power_price, gas_price = state.system.account.prices.tolist()
        return {
            "format": RECORD_FORMAT,
            "kind": KIND,
            "windows": state.windows,
            "windows_asked": max(self._windows_asked, state.windows),
            "periods": state.periods,
            "finished": state.windows >= self._windows_asked,
            "stopped": self._stopped,
            "lost_load_cost": self._stepper.settler.lost.power,
            "lost_gas_cost": self._stepper.settler.lost.gas,
            "stock_prices": {"power": power_price, "gas": gas_price},
            "settings": self._settings,
            "notes": self._notes,
            "end_targets": state.system.stocks.end_targets(),
            "end": self._end,
            "digests": {"case": self._case_digest, "series": self._series_windows.digest_to(self._end)},
        }

    def _batches(self) -> Generator[dict[str, pd.DataFrame], None, None]:
        """Carry out the windows that are left. Every few seconds, give the tables of the latest ones."""
        for note in self._notes:
            warnings.warn(note, JccopfWarning, stacklevel=5)
        with progress(self._windows_asked, "window", min(self._stepper.state.windows, self._windows_asked)) as bar:
            yield from self._batches_shown_on(bar)

    def _batches_shown_on(self, bar: Progress) -> Iterator[dict[str, pd.DataFrame]]:
        stepper = self._stepper
        windows = self._series_windows.timeline.windows(self._end, stepper.options.step)
        unsaved: list[WindowRecord] = []
        save_at = 0.0
        for start, count in islice(windows, max(self._windows_asked - stepper.state.windows, 0)):
            try:
                unsaved.append(self._carry_out(start, count))
            except NotSolvedError as error:
                if not stepper.state.windows:
                    raise
                self._stopped = str(error)
                yield tables_of(self._case, stepper.variables, unsaved)
                return
            bar.reach(stepper.state.windows)
            if stepper.state.windows == self._windows_asked or time.perf_counter() >= save_at:
                if not bar.is_shown:
                    _log.info("Window %d of %d, at %s", stepper.state.windows, self._windows_asked, iso_time(start))
                save_started = time.perf_counter()
                yield tables_of(self._case, stepper.variables, unsaved)
                unsaved = []
                now = time.perf_counter()
                save_at = now + np.clip(_WORK_PER_SAVE * (now - save_started), *_SECONDS_BETWEEN_SAVES)

    def _step_through(self, start: int, count: int) -> WindowRecord:
        """Plan the window that starts then, and settle its first `count` periods."""
        series_windows = self._series_windows
        decision = self._stepper.decide(series_windows.outlook(start), series_windows.past(start))
        return self._stepper.carry_out(decision, *series_windows.actuals(start, count))

    def _carry_out(self, start: int, count: int) -> WindowRecord:
        """Step through a window that belongs to the run, and not to a warm-up."""
        window = self._step_through(start, count)
        self._end = start + count * period_seconds(self._case)
        if window.row["status"] != "solved":
            _log.warning("Window %(window)d is %(status)s; carried out: %(action)s. %(cause)s", window.row)
        return window


def _settings(series_windows: SeriesWindows, stepper: Stepper) -> dict[str, Any]:
    """All that a run must keep to when it resumes."""
    tracks = stepper.tracks
    model = tracks.model
    settings = stepper.options.as_plain("roll")
    settings["mixture"] = None if tracks.fixed_mixture is None else digest(tracks.fixed_mixture)
    settings["error_model"] = None if model is None else model.get_params()
    if model is not None and not tracks.learns:
        fit = (model.variables_, model.n_samples_, model.n_components_, model.effective_samples_)
        settings["error_model"]["fitted"] = digest(*fit)
    settings["foresight"] = series_windows.foresight
    settings["start"] = iso_time(series_windows.first)
    settings["persistence"] = series_windows.persistence
    settings["steps_per_period"] = stepper.settler.steps
    return plain(settings)


def _changed_settings(stored: dict[str, Any], current: dict[str, Any]) -> Iterator[tuple[str, Any, Any]]:
    """Each setting that differs and may not, with both values. One that the stored run lacks was at its default."""
    stored = plain(Options().as_plain("roll")) | {"steps_per_period": 1} | stored
    if stored["error_model"] and current["error_model"]:
        from jccopf.uncertainty.model import ErrorModel

        stored["error_model"] = plain(ErrorModel().get_params()) | stored["error_model"]
    may_change = {name for name, option in Options.declarations().items() if option.may_change}
    for name, value in current.items():
        if stored[name] != value and name not in may_change:
            yield name, stored[name], value
