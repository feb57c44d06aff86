"""Choose which units run, so that the case has a dispatch and it is cheap."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jccopf.case.case import Case
from jccopf.case.read import as_case
from jccopf.chance.request import Errors, errors_of
from jccopf.dispatch.commitment.fleet import Fleet, require_committable
from jccopf.dispatch.commitment.losses import with_expected_losses
from jccopf.dispatch.commitment.search import MOST_ROUNDS, Search, SearchOutcome
from jccopf.elements.generators import Generators
from jccopf.errors import JccopfWarning, NotSolvedError, counted
from jccopf.files import folders
from jccopf.files.atomic import require_room, temporary_name
from jccopf.files.documents import FORMAT, require_format, write_json
from jccopf.files.names import squash
from jccopf.files.own_tables import write_table
from jccopf.files.text import StrPath, as_path, file_error
from jccopf.files.text_tables import labelled_lines
from jccopf.mixture import Mixture
from jccopf.options import Options
from jccopf.result.result import Result
from jccopf.result.summary import promise

FILE = "commitment.csv"


def case_folder(folder: StrPath) -> Path:
    """The folder of a case, once it is clear that a commitment can be written in it."""
    folder = as_path(folder)
    if folder.is_file() and folder.name.lower() == "case.toml":
        folder = folder.parent
    if not folder.is_dir() or not any(entry.name.lower().startswith("case.toml") for entry in folder.iterdir()):
        raise file_error(str(folder), f"this is not a case's folder, so {FILE} has no place in it.")
    require_room(folder / FILE)
    if marker := folders.read_marker(folder):
        require_format(marker.get("format"), str(folder))
    return folder


def _is_read_as_commitment(path: Path) -> bool:
    stem, _, ending = path.name.lower().strip().partition(".")
    return squash(stem) == "commitment" and ending == "csv"


def write_commitment(case: Case, folder: StrPath) -> None:
    """Write the case's commitment.csv. An unchanged file that jccopf wrote is replaced, and any other is renamed."""
    folder = case_folder(folder)
    marker = folders.read_marker(folder)
    temporary = folder / temporary_name(folder / FILE)
    try:
        write_table(case.commitment.astype(int).reset_index(), temporary)
        checksum = folders.file_checksum(temporary)
        for old in filter(_is_read_as_commitment, sorted(folder.iterdir())):
            is_plain = old.name == FILE and old.is_file() and not old.is_symlink()
            if not (is_plain and folders.file_checksum(old) == marker.get("commitment")):
                aside = old.rename(folders.name_aside(old))
                message = f"{old} was not as jccopf commit wrote it. It is kept as {aside.name}."
                warnings.warn(message, JccopfWarning, stacklevel=3)
        temporary.replace(folder / FILE)
    finally:
        temporary.unlink(missing_ok=True)
    # In a folder of the user's, the marker has no kind, and so gives no right to replace the folder.
    if marker or not os.path.lexists(folder / folders.MARKER):
        files = marker["files"] if isinstance(marker.get("files"), dict) else {}
        write_json(marker | {"files": files | {FILE: checksum}, "commitment": checksum}, folder / folders.MARKER)


class Commitment:
    """Which units run, or the reason why none of the choices has a dispatch. `commit` makes one.

    Unless the status is "solved", `on`, `case` and `write` raise `NotSolvedError`.
    """

    def __init__(self, name: str, summary: dict[str, Any], result: Result | None) -> None:
        self._name = name
        self.summary = summary
        self.result = result  # the dispatch under it; where none is feasible, that of the closest commitment

    @property
    def status(self) -> str:
        """One of solved, infeasible, not_converged and time_limit."""
        return self.summary["status"]

    @property
    def cost(self) -> float | None:
        """The dispatch's cost and that of the starts and stops, in $; None unless it is solved."""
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
        return pd.DataFrame(Generators.of(case).on.astype(int), periods, case.generators.index.tolist())

    def write(self, folder: StrPath) -> None:
        """Write commitment.csv in the case's folder. One that `commit` did not write is kept as commitment.csv.old."""
        write_commitment(self.case, folder)

    def __repr__(self) -> str:
        return f"<Commitment of {self._name!r}: {self.status}{'' if self.cost is None else f', ${self.cost:,.2f}'}>"

    def __str__(self) -> str:
        at = promise(self.summary)
        if self.status != "solved":
            return "\n".join([f"No commitment of {self._name} was found {at}.", *self.summary["notes"]])
        headline = f"{self._name} is committed {at}, at a cost of ${self.cost:,.2f}."
        return "\n".join([labelled_lines(headline, _rows(self.summary)), *self.summary["notes"]])


@Options.as_keywords("commit")
def commit(
    case: Case | StrPath, epsilon: float = Options.epsilon, mixture: Mixture | StrPath | None = None, **options: Any
) -> Commitment:
    """Choose which units run, so that `solve` with the same errors finds a dispatch. Look at the answer's `status`.

    The search is bounded by work, so two runs agree. At a time limit, the best commitment found by then is returned.
    Nothing is written.
    """
    checked = Options.given_to("commit", epsilon=epsilon, mixture=mixture, **options)
    return _commit(as_case(case), checked)


def _commit(case: Case, options: Options) -> Commitment:
    require_committable(case, options.keep)
    fleet = Fleet(case, options.keep)
    errors = errors_of(fleet.committed(fleet.available), options)
    fleet = Fleet(with_expected_losses(case, errors.extremes, options), options.keep)
    search = Search(fleet, errors.extremes, options)
    outcome = search.run()
    summary = {
        "format": FORMAT,
        "status": outcome.status,
        **_totals(fleet, outcome),
        **{name: getattr(options, name) for name in ("epsilon", "epsilon_for", "guarantee", "participation")},
        "rounds": outcome.rounds,
        "seconds": errors.seconds | search.clock.stages,
    }
    summary["notes"] = list(_notes(outcome, summary["gap"], options.gap, options.time_limit))
    return Commitment(case.name, summary, _dispatch(outcome, errors, options))


def _totals(fleet: Fleet, outcome: SearchOutcome) -> dict[str, Any]:
    if outcome.status != "solved" or (trial := outcome.trial) is None:
        return {"cost": None, "gap": None}
    running = trial.on.sum(axis=1)
    return {
        "cost": trial.cost,
        "dispatch_cost": trial.result.cost,
        "start_cost": trial.switching_cost,
        "starts": int(fleet.units.switches(trial.on)[0].sum()),
        "generators": trial.on.shape[1],
        "least_on": int(running.min()),
        "most_on": int(running.max()),
        "milp_bound": outcome.bound,
        "gap": outcome.gap,
    }


def _dispatch(outcome: SearchOutcome, errors: Errors, options: Options) -> Result | None:
    if outcome.trial is None:
        return None
    result = outcome.trial.result
    result.mixture = errors.mixture
    result.summary |= options.for_summary() | errors.details
    return result


def _notes(outcome: SearchOutcome, gap: float | None, target_gap: float, time_limit: float | None) -> Iterator[str]:
    if outcome.status == "solved":
        if gap is not None and gap > target_gap + 1e-5:
            yield f"The search ended before the gap was down to {100 * target_gap:g}%: a cheaper commitment may exist."
        return
    if outcome.status == "time_limit":
        yield f"The time limit of {time_limit:g} s passed first. Allow more time, or a wider gap."
    elif outcome.status == "not_converged":
        yield f"The search reached its limit of work, or of {MOST_ROUNDS} rounds, before a commitment had a dispatch."
    if outcome.trial is not None:
        running = outcome.trial.on.sum(axis=1)
        yield f"The {'closest' if outcome.status == 'infeasible' else 'last'} runs {_span(running)} units, and fails."
        yield from outcome.trial.result.summary["notes"]


def _span(counts: Iterable[float]) -> str:
    return " to ".join(f"{count:.0f}" for count in np.unique([min(counts), max(counts)]))


def _rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    running = _span([summary["least_on"], summary["most_on"]])
    yield "units", f"{running} of {summary['generators']} run; {counted(summary['starts'], 'start')}"
    yield "cost", f"dispatch ${summary['dispatch_cost']:,.0f}, starts and stops ${summary['start_cost']:,.0f}"
    if summary["gap"] is not None:
        rounds = counted(summary["rounds"], "round")
        yield "gap", f"{summary['gap']:.2%} above the MILP's bound, after {rounds}"
    yield "checked", f"the dispatch is solved, with {summary['participation']} shares"
    yield "time", ", ".join(f"{stage} {seconds:.2f} s" for stage, seconds in summary["seconds"].items())
