"""Do the runs of a plan that its folder does not hold yet."""

from __future__ import annotations

import contextlib
import functools
import importlib.util
import json
import logging
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jccopf.case.case import Case
from jccopf.case.digests import digest
from jccopf.errors import InputError
from jccopf.files.atomic import append_bytes
from jccopf.files.documents import UNCHANGED, json_bytes, write_json
from jccopf.files.folders import growing_folder, require_writable_folder
from jccopf.files.own_tables import write_table
from jccopf.files.text import StrPath, file_error
from jccopf.pipeline import muted_progress
from jccopf.sweep import tasks
from jccopf.sweep.plan import AXES, FORMAT_1_AXES, OPTIONS, Plan, Request, read_plan
from jccopf.sweep.tasks import OUTCOMES, FitKey, Task
from jccopf.sweep.workers import NEEDS_DASK, local_workers
from jccopf.uncertainty import KINDS

_log = logging.getLogger(__name__)

_TABLE_EVERY_SECONDS, _WORK_PER_TABLE = 2.0, 50
Outcomes = Iterator[tuple[Task, dict[str, Any]]]
KIND = "sweep"
TABLE, _LOG = "runs.csv", "finished.jsonl"
_COUNTS = ("samples", "iterations", "dirichlet_components", "components")


def sweep(path: StrPath, out: StrPath, scheduler: str | None = None, workers: int | None = None) -> dict[str, Any]:
    """The summary. `workers` is for a local cluster; with 0, the runs are done in this process."""
    started, workers = time.perf_counter(), _local_workers(scheduler, workers)
    require_writable_folder(out, KIND)
    plan = read_plan(path)
    every = _tasks(plan)
    runs = [(task.key, task.request) for task in every]
    with growing_folder(out, KIND) as folder:
        finished, due = Finished(folder), 0.0
        todo = list({task.key: task for task in every if not finished.is_done(task.key)}.values())
        _log.info("%d runs, of which %d are left to do", len(every), len(todo))
        try:
            with _outcomes(plan.cases, todo, scheduler, workers) as coming:
                for number, (task, outcomes) in enumerate(coming, start=1):
                    finished.add(task.key, task.request, outcomes)
                    if outcomes["status"] == "error":
                        _log.warning("Run %s of %s failed: %s", task.key, task.request.case, outcomes["message"])
                    if (now := time.perf_counter()) >= due:
                        _log.info("Run %d of %d is done", number, len(todo))
                        finished.write_table(runs)
                        due = now + max(_TABLE_EVERY_SECONDS, _WORK_PER_TABLE * (time.perf_counter() - now))
        finally:
            table = finished.write_table(runs)
        summary = {"kind": KIND, "runs": len(every), "done_now": len(todo)}
        summary |= {"statuses": table["status"].value_counts().to_dict(), "seconds": time.perf_counter() - started}
        write_json(summary, folder / "summary.json")
    return summary


def _local_workers(scheduler: str | None, workers: int | None) -> int:
    count = local_workers(scheduler, workers)
    if importlib.util.find_spec("distributed") is not None:
        return count
    if scheduler or workers:
        raise InputError(NEEDS_DASK)
    if workers is None:
        _log.warning("The runs are done one by one. To use every core: pip install 'dask[distributed]'")
    return 0


def _tasks(plan: Plan) -> list[Task]:
    """A key stands for the case's contents and the settings, so a changed case is run again, and a moved one is not."""
    digests = {name: digest(case) for name, case in plan.cases.items()}

    def fit_key(request: Request) -> FitKey | None:
        case = plan.cases[request.case]
        return tasks.fit_key_of(case, request) if tasks.kind_of(case, request)[0] in KINDS else None

    return [Task(_key(digests[request.case], request), request, fit_key(request)) for request in plan.requests]


def _key(case: str, request: Request) -> str:
    """A stored format: an option that came after format 1 counts only where it is set."""
    given = request.columns()
    later = [(name, given[name]) for name in sorted(OPTIONS.keys() - FORMAT_1_AXES)]
    later = [(name, value) for name, value in later if value != OPTIONS[name].default]
    return digest(case, [*(given[name] for name in FORMAT_1_AXES[1:]), *later])


@contextlib.contextmanager
def _outcomes(cases: dict[str, Case], todo: Sequence[Task], scheduler: str | None, workers: int) -> Iterator[Outcomes]:
    if not todo or (scheduler is None and not workers):
        with muted_progress("pipeline", "uncertainty", "dispatch"):
            yield _one_by_one(cases, todo)
        return
    from jccopf.sweep import cluster

    with cluster.connected(scheduler, min(workers, len(todo))) as client:
        yield cluster.outcomes(client, cases, todo)


def _one_by_one(cases: dict[str, Case], todo: Sequence[Task]) -> Outcomes:
    fit = functools.lru_cache(2)(lambda fit_key: tasks.fit(cases[fit_key.case], fit_key))
    for task in todo:
        yield task, tasks.run(cases[task.request.case], task.request, task.fit_key and fit(task.fit_key))


class Finished:
    """A line for each run as it ends, by key. One that ended in an error is kept for the table, but is done again."""

    def __init__(self, folder: Path) -> None:
        self._folder, self.outcomes = folder, dict[str, dict[str, Any]]()
        with (folder / _LOG).open("a+b") as file:
            file.seek(0)
            data = file.read()
            file.truncate(data.rfind(b"\n") + 1)  # a killed sweep may have left half a line
        for number, line in enumerate(data.split(b"\n")[:-1], start=1):
            try:
                entry = UNCHANGED.current(json.loads(line), str(folder / _LOG))
                self.outcomes[entry["run"]] = dict(entry["outcomes"])
            except InputError:
                raise
            except (AttributeError, KeyError, TypeError, ValueError):
                raise file_error(
                    str(folder / _LOG), f"line {number} is damaged. Remove it to do its run again."
                ) from None

    def is_done(self, key: str) -> bool:
        return self.outcomes.get(key, {}).get("status", "error") != "error"

    def add(self, key: str, request: Request, outcomes: dict[str, Any]) -> None:
        append_bytes(self._folder / _LOG, json_bytes({"run": key, "request": request.columns(), "outcomes": outcomes}))
        self.outcomes[key] = outcomes

    def write_table(self, runs: list[tuple[str, Request]]) -> pd.DataFrame:
        """A row for each of these runs that has finished, in their order."""
        rows = [
            {"run": key, **request.columns(), **self.outcomes[key]} for key, request in runs if key in self.outcomes
        ]
        table = pd.DataFrame(rows, columns=["run", *AXES, *OUTCOMES]).replace({None: np.nan})
        table = table.astype(dict.fromkeys(_COUNTS, "Int64"))
        write_table(table, self._folder / TABLE)
        return table
