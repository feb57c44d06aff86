"""A result, in memory and as a folder."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jccopf.case.case import Case, uncorrected
from jccopf.case.read import read_case
from jccopf.case.records import RECORD_FORMAT
from jccopf.case.write import write_case_files
from jccopf.display import html_summary
from jccopf.elements import ELEMENTS, result_columns
from jccopf.elements.chance import SIDES
from jccopf.elements.element import Schedule
from jccopf.elements.grid import positions
from jccopf.errors import Fault, InputError, JccopfWarning, NotSolvedError, raise_faults
from jccopf.files.documents import read_json, require_format, write_json
from jccopf.files.folders import replacing_folder, require_whole_tables, require_writable_folder
from jccopf.files.own_tables import read_own_table, write_table
from jccopf.files.text import StrPath, as_path, file_error, missing
from jccopf.mixture import Mixture, read_mixture
from jccopf.result.gradient import Gradient, NoGradientError
from jccopf.result.schedule import MarkedRows, blank_schedule, long_table, marked_rows
from jccopf.result.summary import describe

KIND = "result"
_STATUSES = ("solved", "infeasible", "not_converged", "time_limit")
_NO_MARGINS_IN_FORMAT_1 = ("links",)
_TEXT = ("table", "id", "limit")


class Result:
    """A dispatch, or the reason why there is none. `solve` and `read_result` make one.

    Each table of a result folder is an attribute, such as `generators`: a DataFrame with the columns period, id, and
    its own. Unless the status is "solved", asking for one raises `NotSolvedError`.
    """

    def __init__(
        self,
        case: Case,
        summary: dict[str, Any],
        schedule: Schedule | None = None,
        margins: Schedule | None = None,
        rounds: Sequence[Mapping[str, float]] | pd.DataFrame = (),
        binding: pd.DataFrame | MarkedRows | None = None,
        relaxations: pd.DataFrame | None = None,
        mixture: Mixture | None = None,
        gradient_of: Callable[[], Gradient] | None = None,
    ) -> None:
        summary.setdefault("format", RECORD_FORMAT)
        self.case = uncorrected(case) if isinstance(case, Case) else case  # in a batch, a path that was not read
        self.summary = summary
        self.mixture = mixture
        self._schedule = schedule
        self._margins = margins
        self._rounds = rounds
        self._binding = binding
        self._relaxations = relaxations
        self._gradient_of = gradient_of

    @property
    def status(self) -> str:
        """One of solved, infeasible, not_converged and time_limit."""
        return self.summary["status"]

    @property
    def cost(self) -> float | None:
        """In $; None unless it is solved."""
        return self.summary["cost"]

    @property
    def rounds(self) -> pd.DataFrame:
        """The method's progress.

        round: counted from 1; the relaxation of `ccp` is round 0.
        cost: the cost after that round, in $.
        gap: the largest relative mismatch of any quadratic equality.
        slack, rho, penalised_cost, binaries: of `ccp` only: the largest slack, its price, the cost with that, and
            how many directions were free.
        """
        return pd.DataFrame(self._rounds) if len(self._rounds) else pd.DataFrame(columns=["round", "cost", "gap"])

    @property
    def margins(self) -> pd.DataFrame:
        """The margins for the errors: in MW of a reserve, a line or a link, in t/h of a gas storage, and in bar
        of a pressure, where line pack is the buffer.

        table, id, period: the element, and when.
        up: the margin for more output, more flow along a line or link, more gas into a storage, or more pressure.
        down: the margin in the opposite direction.
        """
        tables = [
            long_table(getattr(self.case, table).index, sides).assign(table=table)
            for table, sides in margins_of(self).items()
        ]
        return pd.concat(tables, ignore_index=True)[["table", "period", "id", "up", "down"]]

    @property
    def binding(self) -> pd.DataFrame:
        """The limits that bind.

        table, id, period: the element, and when. A line after an outage is "C6 after C7".
        limit: its name, which ends in its unit. A ramp is in MW for a period; `reverse_limit_mw` is against a line.
        shadow_price: the $ that one more unit of it would save in that period.
        margin: of a chance constraint, how much of it the errors took; 0 for any other limit.
        reserved: of any other limit, such as `p_max_mw` or a ramp, how much of it the reserves take.
        """
        schedule_of(self)
        if self._binding is None:
            return marked_rows(0, [], ["shadow_price", "margin", "reserved"])
        if isinstance(self._binding, MarkedRows):
            return self._binding.frame()
        return self._binding.copy()

    @property
    def relaxations(self) -> pd.DataFrame:
        """For an infeasible case, the least amounts by which its limits would have to be relaxed.

        table, id, limit, period: as in `binding`.
        amount: in the limit's unit. For a balance, a positive amount is a lack of supply.
        """
        return marked_rows(0, [], ["amount"]) if self._relaxations is None else self._relaxations.copy()

    @cached_property
    def gradient(self) -> Gradient:
        """The derivatives of the cost by ε, the mixture and the forecasts. They take no further solve.

        Where the multipliers do not give them, as under a joint guarantee, this raises `NoGradientError`.
        """
        schedule_of(self)
        if self._gradient_of is None:
            raise NoGradientError(
                "This result has no gradient: only a result that was solved in this program keeps its multipliers, "
                "and none that was read from a folder or put together from settled periods. Solve its case again."
            )
        return self._gradient_of()

    def write(self, folder: StrPath) -> None:
        """Write a result folder. Only a result that jccopf wrote is ever replaced."""
        write_result(self, folder)

    def __getattr__(self, table: str) -> pd.DataFrame:
        if table not in result_columns():
            raise AttributeError(f"A Result has no attribute {table!r}")
        optional = ELEMENTS[table].optional_results
        columns = {name: rows for name, rows in schedule_of(self)[table].items() if name not in optional or rows.any()}
        return long_table(getattr(self.case, table).index, columns)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *result_columns()]

    def __repr__(self) -> str:
        return f"<Result of {self.case.name!r}: {self.status}{'' if self.cost is None else f', ${self.cost:,.2f}'}>"

    def _repr_html_(self) -> str:
        costs = self.summary.get("costs") or {}
        rows = [] if self.cost is None else [("cost", f"${self.cost:,.2f}")]
        rows += [(part.replace("_", " "), f"${cost:,.2f}") for part, cost in costs.items() if abs(cost) >= 0.005]
        rows += [("note", note) for note in self.summary.get("notes", ())]
        name = getattr(self.case, "name", self.case)  # A case that could not be read is only its path.
        return html_summary(f"Result of {name}: {self.status}", rows)

    def __str__(self) -> str:
        return describe(self.case.name, self.summary)


def schedule_of(result: Result) -> Schedule:
    """The result's tables as arrays of periods x elements. Unless it is solved, this raises `NotSolvedError`."""
    if result._schedule is None:
        raise NotSolvedError(f"There is no dispatch: {result}")
    return result._schedule


def margin_tables(case: Case) -> list[str]:
    """The tables whose elements have chance margins in this case."""
    return sorted(table for table, kind in ELEMENTS.items() if kind.of(case).has_margins)


def margins_of(result: Result) -> Schedule:
    """The result's chance margins as arrays of periods x elements."""
    schedule_of(result)
    case = result.case
    margins = result._margins or {}
    return {
        table: margins.get(table) or dict.fromkeys(SIDES, np.zeros((case.periods, len(getattr(case, table)))))
        for table in margin_tables(case)
    }


def require_result_target(folder: StrPath) -> None:
    """Refuse a folder that a result may not be written to, before any work is spent on that result."""
    require_writable_folder(folder, KIND)


def write_result(result: Result, folder: StrPath) -> None:
    reserved = [f"{table}.csv" for table in result_columns()]
    with replacing_folder(folder, KIND, reserved=reserved) as staging:
        write_case_files(result.case, staging / "case")
        if result.mixture is not None:
            result.mixture.write(staging / "mixture.json")
        tables = ["rounds"] if result.relaxations.empty else ["rounds", "relaxations"]
        if result.status == "solved":
            tables += ["margins", "binding"]
            for table in result_columns():
                if ELEMENTS[table].is_always_written or len(getattr(result.case, table)):
                    tables.append(table)
        for table in tables:
            write_table(getattr(result, table), staging / f"{table}.csv")
        # The case has just been written with every setting that it was solved with, so the folder is of this format.
        write_json(result.summary | {"format": RECORD_FORMAT}, staging / "summary.json")


def read_result(folder: StrPath) -> Result:
    """Open a result folder."""
    folder = as_path(folder)
    if not folder.exists():
        raise missing(folder, "folder")
    summary = _read_summary(folder)
    case = read_stored_case(folder)
    mixture = read_mixture(folder / "mixture.json") if (folder / "mixture.json").exists() else None
    rounds = _read_optional_table(folder / "rounds.csv")
    binding = _read_optional_table(folder / "binding.csv")
    relaxations = _read_optional_table(folder / "relaxations.csv")
    schedule = None
    margins = None
    if summary["status"] == "solved":
        schedule = _read_schedule(folder, case, summary["format"])
        margins = _read_margins(folder, case, summary["format"])
    require_whole_tables(folder, uncounted=("rounds.csv", "binding.csv", "relaxations.csv"))
    return Result(case, summary, schedule, margins, () if rounds is None else rounds, binding, relaxations, mixture)


def read_stored_case(folder: Path) -> Case:
    """The case in the folder of a result or a run. Its warnings were shown when it was solved, and are not repeated."""
    with warnings.catch_warnings(action="ignore", category=JccopfWarning):
        return read_case(folder / "case")


def _read_summary(folder: Path) -> dict[str, Any]:
    """The summary as it was written, with its own format number."""
    file = folder / "summary.json"
    if not file.is_file():
        raise file_error(str(folder), "this is not a result: it has no summary.json.")
    summary = read_json(file, versioned=False)
    require_format(summary.get("format"), file.name, RECORD_FORMAT)
    if summary.get("status") not in _STATUSES or not {"method", "solver", "iterations"} <= summary.keys():
        raise file_error(str(file), "it is not the summary of a result that jccopf wrote.")
    if summary["status"] == "solved" and not isinstance(summary.get("cost"), int | float):
        raise file_error(str(file), f"its cost is {summary.get('cost')!r}, not a number.")
    return summary


def _read_optional_table(file: Path) -> pd.DataFrame | None:
    return read_own_table(file, _TEXT) if file.exists() else None


def _read_schedule(folder: Path, case: Case, format_number: int) -> Schedule:
    schedule = blank_schedule(case)
    for table, columns in result_columns().items():
        kind = ELEMENTS[table].of(case)
        if not len(kind):
            continue
        file = f"{table}.csv"
        frame = read_own_table(folder / file)
        # These are 0 where an earlier release did not write them.
        optional = {*kind.optional_results, *(kind.newer_results if format_number == 1 else ())}
        if not kind.has_margins:
            optional |= {*kind.reserves, "participation"}
        wanted = [name for name in columns if name in frame or name not in optional]
        schedule[table] |= arrays_of(frame, file, kind.ids, case.periods, wanted)
    return schedule


def _read_margins(folder: Path, case: Case, format_number: int) -> Schedule:
    frame = read_own_table(folder / "margins.csv", _TEXT)
    require_columns(frame, "margins.csv", ["table"])
    margins = {}
    for table in margin_tables(case):
        if format_number > 1 or table not in _NO_MARGINS_IN_FORMAT_1:
            rows = frame[frame["table"] == table]
            margins[table] = arrays_of(rows, "margins.csv", getattr(case, table).index, case.periods, SIDES)
    return margins


def require_columns(frame: pd.DataFrame, file: str, columns: Sequence[str]) -> None:
    """Refuse a stored table that lacks some of these columns."""
    raise_faults((Fault(file, None, name, "this column is missing.") for name in columns if name not in frame), file)


def arrays_of(
    frame: pd.DataFrame, file: str, ids: pd.Index, periods: int, columns: Sequence[str]
) -> dict[str, np.ndarray]:
    """A long table's columns as periods x elements, whatever the order of its rows."""
    require_columns(frame, file, ["period", "id", *columns])
    numbers = {name: pd.to_numeric(frame[name], errors="coerce").to_numpy(float) for name in ("period", *columns)}
    for name, column in numbers.items():
        # A price is blank where one more unit has no finite cost.
        is_allowed_blank = frame[name].isna().to_numpy() & (name == "price")
        if len(wrong := frame.index[~np.isfinite(column) & ~is_allowed_blank]):
            raise InputError(Fault(file, int(wrong[0]) + 2, name, "a number is needed here."))
    element = positions(frame["id"], ids)
    places = np.where(element < 0, -1, (numbers.pop("period") - 1) * len(ids) + element)
    order = np.argsort(places)
    if not np.array_equal(places[order], np.arange(periods * len(ids))):
        raise file_error(file, "it must have one row for each period and id of the result's case.")
    return {name: column[order].reshape(periods, len(ids)) for name, column in numbers.items()}
