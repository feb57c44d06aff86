"""Settle one series under each of several policies."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Generator, Iterable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, NamedTuple

from jccopf.case.case import Case
from jccopf.case.history import History
from jccopf.case.history_file import HistorySource
from jccopf.case.read import as_case
from jccopf.errors import JccopfWarning, NotSolvedError, recorded_warnings
from jccopf.files.folders import growing_folder
from jccopf.files.text import StrPath, as_path, file_error
from jccopf.options import Options
from jccopf.result.comparison import KIND, Comparison, PolicyOutcome, compared, outcome_of, write_comparison
from jccopf.result.run import KIND as RUN
from jccopf.rolling.fine_steps import FineActuals, read_fine_actuals
from jccopf.rolling.folder import require_current_run
from jccopf.rolling.policies import DEFAULT_POLICIES, options_of, policy_runs
from jccopf.rolling.run import roll
from jccopf.rolling.series import read_series
from jccopf.rolling.timeline import iso_time
from jccopf.rolling.tracks import Tracks
from jccopf.rolling.windows import SeriesWindows
from jccopf.sweep.executor import Executor
from jccopf.sweep.jobs import Job, WorkerLostError
from jccopf.sweep.run_folders import output_folder, require_output, running_with_progress
from jccopf.sweep.stretches import WARM_UP_HOURS, CutRun, require_cuts

_log = logging.getLogger(__name__)


class _EndedRun(NamedTuple):
    outcome: PolicyOutcome
    warnings: list[str]  # for the parent to repeat, since nobody reads a worker's terminal


def compare(
    case: Case | StrPath,
    series: HistorySource,
    windows: int | None = None,
    out: StrPath | None = None,
    *,
    policies: str | Iterable[str] = DEFAULT_POLICIES,
    workers: int | None = None,
    scheduler: str | None = None,
    start: Any = None,
    persistence: bool = False,
    actuals: HistorySource | None = None,
    stretches: int = 1,
    warm_up_hours: float = WARM_UP_HOURS,
    **options: Any,
) -> Comparison:
    """Roll and settle a series under each policy, and set their real costs and lost load side by side.

    series, windows, start, persistence, actuals, stretches, warm_up_hours: as for `roll`.
    out: a folder for the tables, with each policy's run in it. Runs that are there go on where they stopped.
    policies: some of chance, rule, deterministic, perfect, robust and scenario; and corrected, which is
        deterministic on the forecasts as the error model corrects them.
    workers: processes on this machine; by default one for each core. With 0, the runs are done in this one.
    scheduler: the address of a Dask scheduler to use instead. Its workers must see `out` under the same path.
    options: the keywords of `Roller`. Runs are `reproducible`. `epsilon` and `reserve_rule` may be lists, for a run
        each.

    >>> import jccopf
    >>> case = jccopf.demo_case().replace(periods=4, history=None)
    >>> comparison = jccopf.compare(case, case.holdout, windows=2, policies="chance,rule", workers=0)
    >>> comparison.table["policy"].tolist()
    ['chance', 'rule']
    """
    require_cuts(stretches, warm_up_hours)
    shared = {"settle": options.pop("settle", Options.settle), "reproducible": options.pop("reproducible", True)}
    runs = policy_runs(policies, options | shared)
    executor = Executor.of(scheduler, workers)
    require_output(out, KIND, executor)
    if out is not None:
        for run_folder in sorted(as_path(out).glob("*/")):
            require_current_run(run_folder)
    case = as_case(case)
    series = read_series(case, series)
    common = _common_span(case, series, runs.values(), windows, start, persistence)
    hours = case.period_hours
    if actuals is not None:
        common["actuals"] = read_fine_actuals(case, actuals, series.variables)
        hours /= FineActuals(case, common["actuals"], series).count
    facts = {"case": case.name, "period_hours": hours, "start": common["start"], "settle": shared["settle"]}
    runs = {name: keywords | common for name, keywords in runs.items()}
    with output_folder(out, KIND) as folder:
        if stretches == 1:
            ended_runs = _whole_runs(case, series, runs, folder, executor)
        else:
            cut_runs = {name: CutRun(case, series, each, stretches, warm_up_hours) for name, each in runs.items()}
            ended_runs = _runs_in_stretches(cut_runs, folder, executor)
        with closing(ended_runs):
            outcomes = _gathered(ended_runs, len(runs))
        comparison = compared({name: outcomes[name] for name in runs}, facts, options.get("seed", Options.seed))
        write_comparison(comparison, folder)
    return comparison


def _gathered(ended_runs: Iterable[tuple[str, _EndedRun]], count: int) -> dict[str, PolicyOutcome]:
    """Each run's outcome by its name. A warning that several runs share is shown once."""
    outcomes: dict[str, PolicyOutcome] = {}
    warned: set[str] = set()
    for name, ended in ended_runs:
        outcomes[name] = ended.outcome
        _log.info("%s has ended: %d of %d runs", name, len(outcomes), count)
        for message in ended.warnings:
            if message not in warned:
                warned.add(message)
                warnings.warn(f"{name}: {message}", JccopfWarning, stacklevel=3)
    return outcomes


def _whole_runs(
    case: Case, series: History, runs: dict[str, dict[str, Any]], folder: Path, executor: Executor
) -> Generator[tuple[str, _EndedRun], None, None]:
    """Each policy's run as one job."""
    jobs = {folder / name: Job(_run_policy, case, series, folder / name, keywords) for name, keywords in runs.items()}
    _log.info("%d runs. Each one's windows.csv shows how far it is", len(jobs))
    windows = sum(keywords["windows"] for keywords in runs.values())
    with running_with_progress(executor, jobs, folder, windows) as ended:
        for run_folder, outcome in ended:
            if isinstance(outcome, WorkerLostError):
                raise WorkerLostError(f"{run_folder.name}: {outcome}")
            yield run_folder.name, outcome


def _runs_in_stretches(
    runs: dict[str, CutRun], folder: Path, executor: Executor
) -> Generator[tuple[str, _EndedRun], None, None]:
    """Each stretch of each policy's run as one job."""
    jobs: dict[Path, Job] = {}
    with ExitStack() as stack:
        for name, run in runs.items():
            jobs |= run.jobs(stack.enter_context(growing_folder(folder / name, RUN)))
        _log.info("%d runs, in %d stretches in all", len(runs), len(jobs))
        windows = sum(run.windows for run in runs.values())
        with running_with_progress(executor, jobs, folder, windows) as ended:
            outcomes = dict(ended)
        for name, run in runs.items():
            try:
                joined, messages = run.joined(folder / name, outcomes)
            except NotSolvedError as error:
                yield name, _never_begun(error)
            else:
                yield name, _EndedRun(outcome_of(joined), run.notes + messages)


def _never_begun(error: NotSolvedError) -> _EndedRun:
    return _EndedRun(PolicyOutcome({"status": "stopped", "message": str(error)}, None), [])


def _common_span(
    case: Case, series: History, runs: Iterable[dict[str, Any]], windows: int | None, start: Any, persistence: bool
) -> dict[str, Any]:
    """The windows that every run is held to: by itself, one that learns may start later than one that does not."""
    all_options = [options_of(keywords) for keywords in runs]
    options = next((options for options in all_options if options.uses_errors), all_options[0])
    span = SeriesWindows(case, series, Tracks(case, options), options, start, persistence)
    return {"start": iso_time(span.first), "windows": len(span.windows(windows)), "persistence": persistence}


def _run_policy(case: Case, series: History, folder: Path, keywords: dict[str, Any]) -> _EndedRun:
    with recorded_warnings() as messages:
        try:
            run = roll(case, series, out=folder, **keywords)
        except NotSolvedError as error:
            return _never_begun(error)
    if (windows_done := run.summary["windows"]) > keywords["windows"]:
        raise file_error(
            str(folder), f"it holds {windows_done:,} windows already. Ask for as many, or use a new folder."
        )
    return _EndedRun(outcome_of(run), messages)
