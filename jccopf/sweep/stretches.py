"""`roll`, which may cut a long run into stretches that run side by side."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jccopf.case.case import Case
from jccopf.case.history import History
from jccopf.case.history_file import HistorySource
from jccopf.case.read import as_case
from jccopf.declarations import between, whole
from jccopf.errors import InputError, JccopfWarning, NotSolvedError, recorded_warnings
from jccopf.files.folders import growing_folder
from jccopf.files.text import StrPath, file_error
from jccopf.result.run import KIND, STATE, STRETCHES, Run
from jccopf.result.run_layout import run_tables
from jccopf.rolling import run as rolling
from jccopf.rolling.fine_steps import read_fine_actuals
from jccopf.rolling.folder import RunFolder
from jccopf.rolling.joining import joined_run
from jccopf.rolling.series import read_series
from jccopf.rolling.stretch import Stretch, StretchJob, cut
from jccopf.sweep.executor import MOST_WORKERS, Executor
from jccopf.sweep.jobs import Job, WorkerLostError
from jccopf.sweep.run_folders import output_folder, require_output, running_with_progress

# A longer warm-up brings a stretch nearer to the uncut run, and is work that is thrown away.
WARM_UP_HOURS = 24.0
_MOST_WARM_UP_HOURS = 100_000


def roll(
    case: Case | StrPath,
    series: HistorySource,
    windows: int | None = None,
    out: StrPath | None = None,
    *,
    start: Any = None,
    persistence: bool = False,
    foresight: bool = False,
    actuals: HistorySource | None = None,
    stretches: int = 1,
    warm_up_hours: float = WARM_UP_HOURS,
    workers: int | None = None,
    scheduler: str | None = None,
    **options: Any,
) -> Run:
    """Dispatch window after window of a series, and settle the first `step` periods of each under its actuals.

    series: laid out as a history. It may hold columns for the case's profiles, and for the commitment of its units.
    windows: how many; by default, all that the series holds.
    out: a folder to write the run in as it goes. A run that is there already goes on where it stopped.
    start: the time of the first window. The periods of the series before it are learned from.
    persistence: forecast each window by its last actual. That is the default where the series has no forecasts.
    foresight: plan on the actuals and know every surprise, as only a study can. Needs uncertainty="deterministic".
    actuals: of some of the series' variables, in steps that are finer than the periods. Settling goes in those steps.
    stretches: cut the run into this many stretches of time, which run in parallel. Such a run is `reproducible`.
    warm_up_hours: of windows that each stretch runs before its own, and throws away.
    workers: processes for the stretches; by default one for each core. With 0, they are done in this one.
    scheduler: the address of a Dask scheduler to use instead. Its workers must see `out` under the same path.
    options: the keywords of `Roller`.

    >>> import jccopf
    >>> case = jccopf.demo_case().replace(periods=4, history=None)
    >>> run = jccopf.roll(case, case.holdout, windows=3)
    >>> run.summary["status"], len(run.windows)
    ('solved', 3)
    """
    require_cuts(stretches, warm_up_hours)
    keywords = {"windows": windows, "start": start, "persistence": persistence, "foresight": foresight, **options}
    if stretches == 1:
        if workers is not None or scheduler is not None:
            raise InputError("A run's windows follow one another. To use workers or a scheduler, give stretches too.")
        return rolling.roll(case, series, out=out, actuals=actuals, **keywords)
    executor = Executor.of(scheduler, workers)
    require_output(out, KIND, executor)
    case = as_case(case)
    series = read_series(case, series)
    if actuals is not None:
        keywords["actuals"] = read_fine_actuals(case, actuals, series.variables)
    cut_run = CutRun(case, series, {"reproducible": True} | keywords, stretches, warm_up_hours)
    for note in cut_run.notes:
        warnings.warn(note, JccopfWarning, stacklevel=2)
    with output_folder(out, KIND) as folder:
        with running_with_progress(executor, cut_run.jobs(folder), folder, cut_run.windows) as ended:
            outcomes = dict(ended)
        run, messages = cut_run.joined(folder, outcomes)
        for message in messages:
            warnings.warn(message, JccopfWarning, stacklevel=2)
        if out is None:
            for name in (*run_tables(), "realised_stretches"):
                getattr(run, name)  # Read it before the temporary folder goes.
    return run


def require_cuts(stretches: int, warm_up_hours: float) -> None:
    """Refuse a bad value of either argument."""
    whole(1, MOST_WORKERS).require("stretches", stretches)
    between(0, _MOST_WARM_UP_HOURS).require("warm_up_hours", warm_up_hours)


class _EndedStretch(NamedTuple):
    stopped: str | None  # why it ended early
    has_windows: bool
    warnings: list[str]  # for the parent to repeat, since nobody reads a worker's terminal


class CutRun:
    """A run as jobs, one for each stretch. The keywords are those of an uncut `roll`, and are checked here."""

    def __init__(self, case: Case, series: History, keywords: dict[str, Any], count: int, warm_up_hours: float) -> None:
        self._arguments = (case, series, keywords)
        self._warm_up_hours = warm_up_hours
        setup = rolling.set_up(case, series, **keywords)
        self._case = setup.case
        self._stretches = cut(setup.windows, count, warm_up_hours, setup.case)
        self.windows = len(setup.windows)
        self.notes = list(setup.series_windows.notes_on(setup.windows))

    def jobs(self, folder: Path) -> dict[Path, Job]:
        """Each stretch's job, by its folder within the run's."""
        if (folder / STATE).exists():
            raise file_error(
                str(folder), "it holds a run that is not cut. Go on with no stretches, or use a new folder."
            )
        parts = self._parts(folder)
        return {
            part: Job(_run_stretch, *self._arguments, stretch, part)
            for part, stretch in zip(parts, self._stretches, strict=True)
        }

    def joined(self, folder: Path, outcomes: Mapping[Path, Any]) -> tuple[Run, list[str]]:
        """The whole run, up to the first stretch that stopped, and the warnings of its stretches."""
        parts: list[Path] = []
        messages: list[str] = []
        stopped = None
        for number, part in enumerate(self._parts(folder), start=1):
            if isinstance(ended := outcomes[part], WorkerLostError):
                raise WorkerLostError(f"Stretch {number}: {ended}")
            if ended.has_windows:
                parts.append(part)
            messages += [f"Stretch {number}: {message}" for message in ended.warnings]
            if ended.stopped is not None:
                stopped = f"Stretch {number}: {ended.stopped}"
                break
        if not parts:
            raise NotSolvedError(stopped)
        cuts = (
            f"The run was cut into {len(self._stretches)} stretches, each with a warm-up of {self._warm_up_hours:g} h. "
            "Outputs and stocks may jump where two meet."
        )
        facts = {"windows_asked": self.windows, "stopped": stopped, "notes": [*self.notes, cuts]}
        return joined_run(self._case, folder, parts, facts), messages

    def _parts(self, folder: Path) -> list[Path]:
        return [folder / STRETCHES / str(number) for number in range(1, len(self._stretches) + 1)]


def _run_stretch(
    case: Case, series: History, keywords: dict[str, Any], stretch: Stretch, folder: Path
) -> _EndedStretch:
    with warnings.catch_warnings(action="ignore", category=JccopfWarning):  # the parent has shown those of reading
        job = StretchJob(rolling.set_up(case, series, **keywords), stretch)
    with recorded_warnings() as messages, job.running(), growing_folder(folder, KIND) as path:
        try:
            stopped = job.run_into(RunFolder(path)).summary["stopped"]
        except NotSolvedError as error:
            return _EndedStretch(str(error), False, [])
    return _EndedStretch(stopped, True, messages)
