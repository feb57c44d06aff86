"""Choose which units run, so that the case has a dispatch and it is cheap."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jccopf.case import series
from jccopf.case.case import Case
from jccopf.case.commitment_file import write_commitment
from jccopf.case.given import as_case
from jccopf.dispatch.commitment.fleet import Fleet
from jccopf.dispatch.commitment.search import MOST_ROUNDS, Found, Search
from jccopf.dispatch.settings import Settings
from jccopf.errors import Fault, NotSolvedError, counted, raise_faults, suggest
from jccopf.files.documents import FORMAT
from jccopf.files.text import StrPath
from jccopf.margins.request import ErrorRequest, Errors, errors_of
from jccopf.mixture import Mixture
from jccopf.result.result import Result

if TYPE_CHECKING:
    from jccopf.uncertainty.model import ErrorModel

MOST_UNIT_PERIODS = 200_000


class Commitment:
    """Which units run, or the reason why none of the choices has a dispatch. `commit` makes one.

    Unless the status is "solved", `on`, `case` and `write` raise `NotSolvedError`.
    """

    def __init__(self, name: str, summary: dict[str, Any], result: Result | None) -> None:
        self._name, self.summary = name, summary
        self.result = result  # the dispatch under it; where none is feasible, that of the closest commitment

    @property
    def status(self) -> str:
        """One of solved, infeasible, not_converged and time_limit."""
        return self.summary["status"]

    @property
    def cost(self) -> float | None:
        """The dispatch's cost and that of the starts, in $; None unless it is solved."""
        return self.summary["cost"]

    @property
    def case(self) -> Case:
        """The case with this commitment, ready for `solve`."""
        if self.status != "solved" or self.result is None:
            raise NotSolvedError(str(self))
        return self.result.case

    @property
    def on(self) -> pd.DataFrame:
        """1 where a generator runs: a row for each period, and a column for each generator."""
        case = self.case
        periods = pd.RangeIndex(1, case.periods + 1, name="period")
        return pd.DataFrame(series.on(case).astype(int), periods, case.generators.index.tolist())

    def write(self, folder: StrPath) -> None:
        """Write commitment.csv in the case's folder. One that `commit` did not write is kept as commitment.csv.old."""
        write_commitment(self.case, folder)

    def __repr__(self) -> str:
        return f"<Commitment of {self._name!r}: {self.status}{'' if self.cost is None else f', ${self.cost:,.2f}'}>"

    def __str__(self) -> str:
        at = f"at ε = {self.summary['epsilon']:g}"
        if self.status != "solved":
            return "\n".join([f"No commitment of {self._name} was found {at}.", *self.summary["notes"]])
        rows = "".join(f"\n  {label:<10}{text}" for label, text in _rows(self.summary))
        headline = f"{self._name} is committed {at}, at a cost of ${self.cost:,.2f}."
        return "\n".join([headline + rows, *self.summary["notes"]])


def commit(
    case: Case | StrPath,
    epsilon: float = 0.05,
    mixture: Mixture | StrPath | None = None,
    *,
    participation: str = "fixed",
    keep: Iterable[str] = (),
    gap: float = 0.01,
    time_limit: float | None = None,
    solver: str | None = None,
    seed: int = 0,
    error_model: ErrorModel | StrPath | None = None,
) -> Commitment:
    """Choose which units run, so that `solve` with the same errors finds a dispatch. Look at the answer's `status`.

    keep: generators that stay as the case's own commitment has them; one that it does not name is always on.
    gap: the search ends once the cost is within this fraction of the MILP's bound.
    time_limit: in seconds, for the search. The best commitment found by then is returned. By default the search
        goes on until it has one, and then for a minute, or three times as long as that took if that is more.

    The other arguments are those of `solve`; `solver` is the dispatch's. Nothing is written.
    """
    settings = Settings(solver=solver, participation=participation, time_limit=time_limit)
    request = ErrorRequest(epsilon, mixture, error_model, seed=seed)
    case = as_case(case)
    kept = [keep] if isinstance(keep, str) else [str(name) for name in keep]
    raise_faults(Fault(None, None, None, cause) for cause in _causes(case, kept, gap))
    fleet = Fleet(case, case.generators.index.isin(kept))
    errors = errors_of(fleet.committed(fleet.available), request, settings.chooses_shares)
    search = Search(fleet, errors.extremes, settings, float(gap), int(seed))
    found = search.run()
    summary = {
        "format": FORMAT,
        "status": found.status,
        **_totals(fleet, found),
        "epsilon": float(epsilon),
        "participation": participation,
        "rounds": found.rounds,
        "seconds": errors.seconds | search.clock.stages,
    }
    summary["notes"] = list(_notes(found, summary["gap"], float(gap), time_limit))
    return Commitment(case.name, summary, _dispatch(found, errors, request))


def _causes(case: Case, kept: list[str], gap: object) -> Iterator[str]:
    if not (isinstance(gap, Real) and 0 <= float(gap) < 1):
        yield f"gap is {gap!r}; it must be at least 0 and below 1. For 1%, give 0.01."
    for name in kept:
        if name not in case.generators.index:
            yield f"{name!r}, which is to be kept, is not a generator.{suggest(name, case.generators.index)}"
    if "period" in case.generators.index:
        yield "A generator is called 'period', as the first column of commitment.csv is. Give it another id."
    if (size := case.periods * len(case.generators)) > MOST_UNIT_PERIODS:
        yield f"The case has {size:,} periods times generators, and commit takes {MOST_UNIT_PERIODS:,}."


def _totals(fleet: Fleet, found: Found) -> dict[str, Any]:
    if found.status != "solved" or (trial := found.trial) is None:
        return {"cost": None, "gap": None}
    running = trial.on.sum(axis=1)
    return {
        "cost": trial.cost,
        "dispatch_cost": trial.result.cost,
        "start_cost": trial.start_cost,
        "starts": int(fleet.starts(trial.on).sum()),
        "generators": trial.on.shape[1],
        "least_on": int(running.min()),
        "most_on": int(running.max()),
        "milp_bound": found.bound,
        "gap": None if found.bound is None else max(trial.cost - found.bound, 0) / max(abs(trial.cost), 1),
    }


def _dispatch(found: Found, errors: Errors, request: ErrorRequest) -> Result | None:
    if found.trial is None:
        return None
    result = found.trial.result
    result.mixture = errors.mixture
    asked = {"epsilon": float(request.epsilon), "uncertainty": "chance", "gas_network": True, "seed": int(request.seed)}
    result.summary = {"format": FORMAT, **result.summary, **asked, **errors.details}
    return result


def _notes(found: Found, gap: float | None, wanted: float, time_limit: float | None) -> Iterator[str]:
    if found.status == "solved":
        if gap is not None and gap > wanted + 1e-5:
            yield f"The search ended before the gap was down to {100 * wanted:g}%: a cheaper commitment may exist."
        return
    if found.status == "time_limit":
        yield f"The time limit of {time_limit:g} s passed first. Allow more time, or a wider gap."
    elif found.status == "not_converged":
        yield f"None of the commitments tried has a dispatch; at most {MOST_ROUNDS} are tried."
    if found.trial is not None:
        running = found.trial.on.sum(axis=1)
        yield f"The {'closest' if found.status == 'infeasible' else 'last'} runs {_span(running)} units, and fails."
        yield from (note for note in found.trial.result.summary["notes"] if "jccopf commit" not in note)


def _span(counts: Iterable[float]) -> str:
    return " to ".join(f"{count:.0f}" for count in np.unique([min(counts), max(counts)]))


def _rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    running = _span([summary["least_on"], summary["most_on"]])
    yield (
        "units",
        f"{running} of {summary['generators']} run; {summary['starts']} start{'s' * (summary['starts'] != 1)}",
    )
    yield "cost", f"dispatch ${summary['dispatch_cost']:,.0f}, starts ${summary['start_cost']:,.0f}"
    if summary["gap"] is not None:
        rounds = counted(summary["rounds"], "round")
        yield "gap", f"{summary['gap']:.2%} above the MILP's bound, after {rounds}"
    yield "checked", f"the dispatch is solved, with {summary['participation']} shares"
    yield "time", ", ".join(f"{stage} {seconds:.2f} s" for stage, seconds in summary["seconds"].items())
