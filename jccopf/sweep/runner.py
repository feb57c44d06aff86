"""Do the runs of a plan that its folder does not hold yet."""

from __future__ import annotations

import json
import logging
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jccopf.case.digests import digest
from jccopf.errors import InputError
from jccopf.files.atomic import append_bytes
from jccopf.files.documents import UNCHANGED, json_bytes, write_json
from jccopf.files.folders import growing_folder, require_writable_folder
from jccopf.files.own_tables import write_table
from jccopf.files.text import StrPath, file_error
from jccopf.progress import muted_progress, progress
from jccopf.sweep import tasks
from jccopf.sweep.executor import Executor
from jccopf.sweep.jobs import Job, WorkerLostError
from jccopf.sweep.plan import AXES, FORMAT_1_AXES, OPTIONS, SCALES, RunRequest, SweepPlan, read_plan
from jccopf.uncertainty import KINDS

_log = logging.getLogger(__name__)

KIND = "sweep"
TABLE = "runs.csv"
_JOURNAL = "finished.jsonl"
_COUNTS = ("samples", "iterations", "dirichlet_components", "components")
# While a sweep runs, its table is written no more often than this, and takes no more than this share of the time.
_TABLE_EVERY_SECONDS = 2.0
_TABLE_TIME_SHARE = 0.02
# The runs of one job start from one another's optima. Smaller jobs keep more workers busy, and lose less if stopped.
_FEWEST_JOBS = 16
_MOST_RUNS_PER_JOB = 16


def sweep(path: StrPath, out: StrPath, scheduler: str | None = None, workers: int | None = None) -> dict[str, Any]:
    """Run a plan, and return the summary. With 0 or 1 `workers`, the runs are done in this process."""
    started = time.perf_counter()
    executor = Executor.of(scheduler, workers)
    require_writable_folder(out, KIND)
    plan = read_plan(path)
    case_digests = {name: digest(case) for name, case in plan.cases.items()}
    runs = [(_run_key(case_digests[request.case], request), request) for request in plan.requests]
    with growing_folder(out, KIND) as folder:
        journal = Journal(folder)
        to_do = {key: request for key, request in runs if not journal.is_done(key)}
        _log.info("%d runs, of which %d are left to do", len(runs), len(to_do))
        table_due = 0.0
        try:
            with (
                muted_progress("pipeline", "uncertainty", "dispatch"),
                progress(len(runs), "run", len(runs) - len(to_do)) as bar,
                executor.running(_jobs(plan, to_do)) as ended,
            ):
                for number, (key, outcomes) in enumerate(_each_run(ended), start=1):
                    journal.add(key, to_do[key], outcomes)
                    bar.reach(len(runs) - len(to_do) + number)
                    if outcomes["status"] == "error":
                        _log.warning("Run %s of %s failed: %s", key, to_do[key].case, outcomes["message"])
                    if (now := time.perf_counter()) >= table_due:
                        if not bar.is_shown:
                            _log.info("Run %d of %d is done", number, len(to_do))
                        journal.write_table(runs)
                        table_due = now + max(_TABLE_EVERY_SECONDS, (time.perf_counter() - now) / _TABLE_TIME_SHARE)
        finally:
            table = journal.write_table(runs)
        summary = {
            "kind": KIND,
            "runs": len(runs),
            "done_now": len(to_do),
            "statuses": table["status"].value_counts().to_dict(),
            "seconds": time.perf_counter() - started,
        }
        write_json(summary, folder / "summary.json")
    return summary


def _jobs(plan: SweepPlan, requests: dict[str, RunRequest]) -> dict[tuple[str, ...], Job]:
    """A job for each batch of runs, by their keys. Runs that learn from the same rows share the job of their fit."""
    case_jobs = {name: Job.of_value(plan.cases[name]) for name in {request.case for request in requests.values()}}
    fit_jobs: dict[tasks.FitKey, Job] = {}
    families: dict[tuple[Job, Job | None, str], list[str]] = {}
    for key, request in requests.items():
        case = plan.cases[request.case]
        case_job = case_jobs[request.case]
        fit_job = None
        if tasks.error_model_of(case, request)[0] in KINDS:
            fit_key = tasks.fit_key_of(case, request)
            fit_job = fit_jobs.setdefault(fit_key, Job(tasks.fit, case_job, fit_key))
        settings = [value for name, value in request.columns().items() if name not in (*SCALES, "epsilon")]
        families.setdefault((case_job, fit_job, repr(settings)), []).append(key)
    size = int(np.clip(len(requests) // _FEWEST_JOBS, 1, _MOST_RUNS_PER_JOB))
    jobs = {}
    for (case_job, fit_job, _), keys in families.items():
        for first in range(0, len(keys), size):
            batch = tuple(keys[first : first + size])
            jobs[batch] = Job(tasks.run_in_turn, case_job, [requests[key] for key in batch], fit_job)
    return jobs


def _each_run(ended: Iterator[tuple[tuple[str, ...], Any]]) -> Iterator[tuple[str, dict[str, Any]]]:
    """The key and the outcomes of each run of the jobs that end."""
    for keys, rows in ended:
        if isinstance(rows, WorkerLostError):
            rows = [{"status": "error", "message": str(rows)}] * len(keys)
        yield from zip(keys, rows, strict=True)


def _run_key(case_digest: str, request: RunRequest) -> str:
    """A digest of the case's contents and the settings, so a changed case is run again, and a moved one is not.

    It is stored, so an option that came after format 1 counts only where it is set.
    """
    settings = request.columns()
    later_options = [
        (name, settings[name])
        for name in sorted(OPTIONS.keys() - FORMAT_1_AXES)
        if settings[name] != OPTIONS[name].default
    ]
    scales = [(name, settings[name]) for name in SCALES if settings[name] != 1]
    return digest(case_digest, [*(settings[name] for name in FORMAT_1_AXES[1:]), *later_options, *scales])


class Journal:
    """A line for each run as it ends, by key. One that ended in an error is kept for the table, but is done again."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._outcomes: dict[str, dict[str, Any]] = {}
        path = folder / _JOURNAL
        with path.open("a+b") as file:
            file.seek(0)
            data = file.read()
            file.truncate(data.rfind(b"\n") + 1)  # A killed sweep may have left half a line.
        for number, line in enumerate(data.split(b"\n")[:-1], start=1):
            try:
                entry = UNCHANGED.current(json.loads(line), str(path))
                self._outcomes[entry["run"]] = dict(entry["outcomes"])
            except InputError:
                raise
            except (AttributeError, KeyError, TypeError, ValueError):
                raise file_error(str(path), f"line {number} is damaged. Remove it to do its run again.") from None

    def is_done(self, key: str) -> bool:
        return self._outcomes.get(key, {}).get("status", "error") != "error"

    def add(self, key: str, request: RunRequest, outcomes: dict[str, Any]) -> None:
        entry = {"run": key, "request": request.columns(), "outcomes": outcomes}
        append_bytes(self._folder / _JOURNAL, json_bytes(entry))
        self._outcomes[key] = outcomes

    def write_table(self, runs: list[tuple[str, RunRequest]]) -> pd.DataFrame:
        """Write a row for each of these runs that has ended, in their order."""
        rows = [
            {"run": key, **request.columns(), **self._outcomes[key]} for key, request in runs if key in self._outcomes
        ]
        table = pd.DataFrame(rows, columns=["run", *AXES, *tasks.OUTCOMES]).replace({None: np.nan})
        table = table.astype(dict.fromkeys(_COUNTS, "Int64"))
        write_table(table, self._folder / TABLE)
        return table
