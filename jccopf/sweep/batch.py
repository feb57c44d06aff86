"""`solve_many`: a batch of dispatches, in this process, on the cores or on a Dask cluster."""

from __future__ import annotations

import logging
import math
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jccopf.case.case import Case, evolve
from jccopf.case.digests import digest
from jccopf.case.history import History
from jccopf.chance import learning
from jccopf.chance.request import errors_of
from jccopf.errors import InputError, JccopfWarning, NotSolvedError, cause_of
from jccopf.files.text import StrPath
from jccopf.options import Options
from jccopf.pipeline import case_for
from jccopf.progress import muted_progress, progress
from jccopf.result.result import Result
from jccopf.sweep.executor import Executor
from jccopf.sweep.jobs import Job, WorkerLostError
from jccopf.sweep.variations import Variation, VariationSolver, solving_order

if TYPE_CHECKING:
    from jccopf.uncertainty.model import ErrorModel

_log = logging.getLogger(__name__)

# Each job begins with a cold solve. Shorter jobs share the work out more evenly, and lose less with a worker.
_MOST_PER_JOB = 64
_LISTS_OF_TEXT = ("outages", "epsilon_for")  # for these, a list of texts is one value


class FailedResult(Result):
    """Stands in a batch for a case whose solve raised an `error`. Its status is "error"."""

    def __init__(self, case: Any, error: Exception) -> None:
        super().__init__(case, {"status": "error", "cost": None, "iterations": 0, "notes": [cause_of(error)]})
        self.error = error

    def write(self, folder: StrPath) -> None:
        raise NotSolvedError(f"There is no result to write: {self}")

    def __getattr__(self, table: str) -> pd.DataFrame:
        if table.startswith("_") or table not in dir(self):
            raise AttributeError(f"A Result has no attribute {table!r}")
        raise NotSolvedError(f"There is no dispatch: {self}")

    def __repr__(self) -> str:
        return f"<Result: error, {self.summary['notes'][0].splitlines()[0]}>"

    def __str__(self) -> str:
        return self.summary["notes"][0]


@Options.as_keywords("solve")
def solve_many(
    cases: Case | StrPath | Iterable[Case | StrPath],
    epsilon: float | Sequence[float] = Options.epsilon,
    mixture: Any = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    **options: Any,
) -> list[Result]:
    """Dispatch variations of a case, each from the optimum of a similar one. Gives their results, in order.

    A case that has no dispatch stops no other. Nor does one that `solve` would raise an error for: its result has the
    status "error", and the cause in its notes.

    cases: a list of cases, or one case for all. Any option of `solve` may be a list too, with a value for each case.
    workers: the local processes to use (default: only this one).
    scheduler: the address of your own Dask scheduler, in place of local workers.

    >>> import jccopf
    >>> case = jccopf.demo_case()
    >>> loose, tight = jccopf.solve_many(case, epsilon=[0.1, 0.05], mixture=case.mixture)
    >>> loose.cost < tight.cost
    True
    """
    executor = Executor.of(scheduler, 1 if workers is None and scheduler is None else workers)
    requests = _requests(cases, {"epsilon": epsilon, "mixture": mixture, **options})
    fits = _SharedFits()
    results: dict[int, Result] = {}
    variations: dict[int, Variation] = {}
    for place, (source, settings) in enumerate(requests):
        try:
            case = case_for(source, settings)
            variations[place] = Variation(case, errors_of(case, settings, fits), settings)
        except Exception as error:
            results[place] = FailedResult(source, error)

    places = list(variations)
    order = [places[rank] for rank in solving_order(list(variations.values()))]
    with muted_progress("dispatch"), progress(len(requests), "case", len(results)) as bar:
        for place, outcome in _solved(variations, order, executor):
            case = variations[place].case
            results[place] = FailedResult(case, outcome) if isinstance(outcome, Exception) else outcome
            results[place].case = case
            bar.reach(len(results))
            if not bar.is_shown:
                _log.info("Case %d of %d is done", len(results), len(requests))
    if failed := sorted(place for place, result in results.items() if isinstance(result, FailedResult)):
        message = f"{len(failed)} of {len(results)} cases ended in an error. Case {failed[0] + 1}: {results[failed[0]]}"
        warnings.warn(message, JccopfWarning, stacklevel=2)
    return [results[place] for place in range(len(requests))]


def _requests(cases: Any, options: Mapping[str, Any]) -> list[tuple[Any, Options]]:
    """Each case with its checked options. A bad option is refused here, before any work is done."""
    lists = {name: list(value) for name, value in options.items() if _is_one_for_each(name, value)}
    if isinstance(cases, Iterable) and not isinstance(cases, str):
        lists = {"cases": list(cases), **lists}
    if len(lengths := {len(values) for values in lists.values()}) > 1:
        counts = ", ".join(f"{name} has {len(values)}" for name, values in lists.items())
        raise InputError(f"Each list needs one value for each case, but {counts}.")
    count = lengths.pop() if lengths else 1
    cases = lists.pop("cases", [cases] * count)
    if not lists:
        shared = Options.given_to("solve", **options)
        return [(case, shared) for case in cases]
    requests = []
    for place, case in enumerate(cases):
        try:
            keywords = {**options, **{name: values[place] for name, values in lists.items()}}
            requests.append((case, Options.given_to("solve", **keywords)))
        except InputError as error:
            raise InputError(f"Case {place + 1}: {error}") from None
    return requests


def _is_one_for_each(name: str, value: Any) -> bool:
    if not isinstance(value, list | tuple | range | np.ndarray | pd.Series) or getattr(value, "ndim", 1) == 0:
        return False
    return name not in _LISTS_OF_TEXT or not all(isinstance(item, str | int) for item in value)


class _SharedFits:
    """Stands in for `learning.fitted`, and fits only once for the cases that learn the same from the same history."""

    def __init__(self) -> None:
        self._models: dict[Hashable, ErrorModel] = {}

    def __call__(self, model: ErrorModel, case: Case, history: History) -> ErrorModel:
        of_case = (case.periods, learning.capacities(case), learning.injections(case, history.variables))
        key = digest(history, history.zone, sorted(vars(model).items()), *of_case)
        if key not in self._models:
            self._models[key] = learning.fitted(model, case, history)
        return self._models[key]


def _solved(
    variations: Mapping[int, Variation], order: list[int], executor: Executor
) -> Iterator[tuple[int, Result | Exception]]:
    """Each variation's place and outcome, as it ends. Each job solves a chunk of the order."""
    if executor.scheduler is None and executor.workers <= 1:
        yield from zip(order, _in_turn(variations[place] for place in order), strict=True)
        return
    size = int(np.clip(math.ceil(len(order) / executor.workers), 1, _MOST_PER_JOB))
    chunks = [tuple(order[first : first + size]) for first in range(0, len(order), size)]
    while chunks:
        jobs = {places: Job(_solve_chunk, [_to_send(variations[place]) for place in places]) for places in chunks}
        chunks = []
        with executor.running(jobs) as ended:
            for places, outcomes in ended:
                if not isinstance(outcomes, WorkerLostError):
                    yield from zip(places, outcomes, strict=True)
                elif len(places) == 1:
                    yield places[0], outcomes
                else:  # One of them kills its worker, so each is tried alone.
                    chunks += [(place,) for place in places]


def _to_send(variation: Variation) -> Variation:
    """The errors are learned already, so a worker needs no history."""
    return replace(variation, case=evolve(variation.case, history=None, holdout=None))


def _solve_chunk(variations: list[Variation]) -> list[Result | Exception]:
    return list(_in_turn(variations))


def _in_turn(variations: Iterable[Variation]) -> Iterator[Result | Exception]:
    solver = VariationSolver(seeks_epsilon=True)
    for variation in variations:
        try:
            yield solver.solve(variation)
        except Exception as error:
            yield error
