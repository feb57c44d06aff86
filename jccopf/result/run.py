"""A rolling run, in memory or in its folder. Its summary has:

format, kind: 2, and "rolling run".
status: `solved` if every period was settled. `windows.csv` keeps each window's own.
windows, windows_asked, solved: how many windows were carried out, were asked for, and kept all their margins.
periods, measured_periods: how many were settled, and how many of those had actuals.
finished: whether all the windows asked for were done.
stopped: why the run ended early; else null.
realised_cost, realised_costs: what the run really cost, and its parts: `dispatch`, `reserve`, `starts` and `stocks`.
stock_prices: what the change in the stocks is priced at: `power` in $/MWh, and `gas` in $/t.
unserved_mwh, shed_gas_t, spill_mwh, surplus_mwh, vented_gas_t, fell_mwh: the sums of those columns.
co2_t, co2_by_carrier_t: where some generator has a `co2_t_per_mwh`: the emissions of the settled output.
lost_load_hours: the hours in which more than 0.01 MW of load was lost.
lost_load_cost, lost_gas_cost: the prices of lost load and of lost gas load.
cost, costs: what the plans expected the same periods to cost: the sums of `carried_cost` and of its parts.
start_cost: the sum of that column.
mean_reserve_up_mw, mean_reserve_down_mw: the total reserve of all units, averaged over the periods.
violation_rates: by kind and side, the share of the measured periods in which the errors broke a margin of the plan.
given_up_mwh, given_up_gas_t, given_up_windows: by how much margins were relaxed, and in how many windows.
settings, digests, end, end_targets: what a run that resumes must agree with, and where it stands.
stretches: of a run that was cut, the first window of each stretch.
seconds: the time that all the windows took.
notes: sentences for the reader.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jccopf.case.case import Case
from jccopf.case.records import RECORD_FORMAT
from jccopf.display import html_summary
from jccopf.elements import ELEMENTS, chance_kinds, cost_parts
from jccopf.elements.chance import SIDES
from jccopf.elements.outages import KIND as OUTAGE
from jccopf.errors import InputError, counted, plural
from jccopf.files.documents import Document, Format, read_archive, read_json, require_format
from jccopf.files.folders import cut_short, file_checksum
from jccopf.files.own_tables import read_own_table
from jccopf.files.text import StrPath, as_path, file_error, missing
from jccopf.files.text_tables import labelled_lines
from jccopf.result.carriers import emissions
from jccopf.result.exact import TOLERANCE
from jccopf.result.result import Result, read_result, read_stored_case, require_columns
from jccopf.result.run_layout import LOSSES, REALISED_PARTS, RESERVES, TEXT, run_tables
from jccopf.result.summary import emitted, promise

KIND = "rolling run"
STATE = "state.npz"
REALISED = "realised"
STRETCHES = "stretches"  # the folder of a cut run that holds a run for each stretch

_LEAST_LOST_MW = 10 * TOLERANCE  # the rounding of many loads adds up


def _state_from_format_1(old: Document) -> Document:
    """Format 1 kept the sizes of the tables among the facts."""
    return {"tables": old["facts"]["tables"]}


def _state_from_format_2(old: Document) -> Document:
    """A run of format 2 was settled by other rules, or not at all, so it may be read but not resumed."""
    return {"tables": old["tables"], "cannot_go_on": True}


STATE_FORMAT = Format(_state_from_format_1, _state_from_format_2)


class Run:
    """What a rolling horizon planned, and how it really went. `roll` and `read_run` make one.

    Each table of a run folder is a DataFrame attribute: `windows`, `periods`, `variables`, `violations`, `breaches`,
    `relaxations`, and the schedule as in a result: `generators`, `storages` and so on.
    """

    def __init__(
        self,
        case: Case,
        facts: dict[str, Any],
        load_table: Callable[[str], pd.DataFrame | None],
        load_realised: Callable[[Run], Result],
        load_stretches: Callable[[], list[Result]] = list,
    ) -> None:
        self.case = case
        self._facts = facts
        self._load_table = load_table
        self._load_realised = load_realised
        self._load_stretches = load_stretches

    @cached_property
    def realised(self) -> Result:
        """All the periods as they really went, as one result."""
        if self._facts.get("stretches"):
            raise InputError(
                "The run was cut into stretches, and its stocks jump where two meet, so no one result keeps the exact "
                f"model. Each stretch has its own: in `realised_stretches`, and in the run's folder {STRETCHES}."
            )
        return self._load_realised(self)

    @cached_property
    def realised_stretches(self) -> list[Result]:
        """The periods as they really went, as one result for each stretch. A run that is not cut is one stretch."""
        return self._load_stretches() or [self.realised]

    def __getattr__(self, table: str) -> pd.DataFrame:
        if table not in run_tables():
            raise AttributeError(f"A Run has no attribute {table!r}")
        frame = self._load_table(table)
        if frame is None or frame.empty:
            frame = pd.DataFrame({name: np.zeros(0, object if name in TEXT else float) for name in run_tables()[table]})
        vars(self)[table] = frame
        return frame

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *run_tables()]

    @cached_property
    def rates(self) -> pd.DataFrame:
        """By kind and side, the share of the measured periods in which `any` limit broke, and the `worst` one did."""
        measured = self.periods["line_violations"].count() or np.nan
        settings = self._facts["settings"]
        kinds = list(chance_kinds())
        if settings.get("line_outages") or settings.get("outages"):
            kinds.append(OUTAGE)
        violations = self.violations
        rows = {}
        for kind, side in itertools.product(kinds, SIDES):
            broken = violations[(violations["kind"] == kind) & (violations["side"] == side)]
            worst = broken["id"].value_counts().to_numpy().max(initial=0)
            rows[kind, side] = {"any": broken["period"].nunique() / measured, "worst": worst / measured}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["kind", "side"])

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The settings, the notes and the totals. The status is "solved" unless `stopped` says why the run ended."""
        windows = self.windows
        periods = self.periods
        is_solved = windows["status"] == "solved"
        totals = {
            "status": "infeasible" if self._facts.get("stopped") else "solved",
            "solved": int(is_solved.sum()),
            "cost": float(periods["carried_cost"].sum()),
            "costs": {part: float(periods[f"{part}_cost"].sum()) for part in cost_parts()},
            "start_cost": float(periods["start_cost"].sum()),
            "measured_periods": int(periods["line_violations"].count()),
            "violation_rates": {kind: self.rates["any"][kind].to_dict() for kind in self.rates.index.unique("kind")},
            "given_up_mwh": float(windows["given_up_mwh"].sum()),
            "given_up_gas_t": float(windows["given_up_gas_t"].sum()),
            "given_up_windows": int((windows["given_up_share"].notna() & ~is_solved).sum()),
            "seconds": float(windows["seconds"].sum()),
        }
        if _is_settled(self._facts):
            totals |= self._realised_totals()
        # The summary of an earlier release keeps the numbers that it was stored with.
        return totals | self._facts if self._facts["format"] < RECORD_FORMAT else self._facts | totals

    def _realised_totals(self) -> dict[str, Any]:
        periods = self.periods
        hours = self.period_hours
        costs = {part: float(periods[f"realised_{part}_cost"].sum()) for part in REALISED_PARTS}
        return {
            "realised_cost": sum(costs.values()),
            "realised_costs": costs,
            **{name: float(periods[name].sum()) for name in LOSSES},
            "lost_load_hours": hours * int((periods["unserved_mwh"] > hours * _LEAST_LOST_MW).sum()),
            **{f"mean_{name}": float(periods[name].mean()) for name in RESERVES},
            **self._emissions(),
        }

    def _emissions(self) -> dict[str, object]:
        if not self.case.generators["co2_t_per_mwh"].any():  # the large table of generators then stays unread
            return {}
        output = self.generators["actual_p_mw"].to_numpy(float).reshape(-1, len(self.case.generators))
        return emissions(self.case, output)

    @property
    def period_hours(self) -> float:
        """The length of a row of `periods`: the case's period, or the finer step that it was settled in."""
        return self.case.period_hours / self._facts["settings"].get("steps_per_period", 1)

    @property
    def policy(self) -> str:
        """How the windows were planned, such as "at ε = 0.05". Only chance constraints have an ε."""
        settings = self._facts["settings"]
        if settings.get("foresight"):
            return "with perfect foresight"
        rivals = {
            "deterministic": "on the forecasts alone",
            "rule": f"by the reserve rule {settings.get('reserve_rule')}",
            "robust": "for the worst errors",
            "scenario": f"for {settings.get('scenarios')} scenarios",
        }
        policy = rivals.get(settings.get("uncertainty")) or promise(settings)
        return f"{policy}, with the forecasts corrected" if settings.get("correct_forecasts") else policy

    def __repr__(self) -> str:
        return f"<Run of {self.case.name!r}: {self._facts['windows']:,} windows>"

    def _repr_html_(self) -> str:
        return html_summary(self._heading(), self._text_rows())

    def _heading(self) -> str:
        total = self.summary.get("windows_asked", self.summary["windows"])
        return f"{self.case.name}: {self.summary['solved']:,} of {total:,} windows are solved {self.policy}."

    def __str__(self) -> str:
        summary = self.summary
        lines = [labelled_lines(self._heading(), self._text_rows())]
        for row in self.windows[self.windows["status"] != "solved"].head(1).itertuples():
            lines.append(f"Window {row.window} is the first that is not ({row.status}). {row.cause}")
        if summary.get("stopped"):
            lines.append(f"The run stopped after {counted(summary['windows'], 'window')}. {summary['stopped']}")
        return "\n".join(lines)

    def _text_rows(self) -> Iterator[tuple[str, str]]:
        summary = self.summary
        if _is_settled(summary):
            yield from _realised_rows(summary)
        else:
            yield "not settled", "an earlier release made this run, and put no price on what the errors asked"
        yield (
            "planned",
            f"${summary['cost']:,.2f} for the same {counted(self.periods['carried_cost'].count(), 'period')}",
        )
        for kind, rate in summary["violation_rates"].items() if summary["measured_periods"] else ():
            elements = ELEMENTS[chance_kinds().get(kind, "lines")].of(self.case)
            if len(elements) and elements.has_margins:
                yield plural(kind), f"some limit broke in {rate['up']:.1%} of the periods up, {rate['down']:.1%} down"
        if summary["given_up_windows"]:
            amounts = f"{summary['given_up_mwh']:,.1f} MWh and {summary['given_up_gas_t']:,.1f} t of margins"
            yield "given up", f"{amounts}, in the plans of {counted(summary['given_up_windows'], 'window')}"
        yield "time", f"{summary['seconds']:.1f} s; {self.windows['seconds'].median():.3f} s for the median window"


def _is_settled(facts: dict[str, Any]) -> bool:
    """Whether the run's periods were settled. Only some runs of format 1 were not."""
    return bool(facts["settings"].get("settle"))


def _realised_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    parts = ", ".join(f"{part} ${round(cost):,}" for part, cost in summary["realised_costs"].items())
    yield "cost", f"${summary['realised_cost']:,.2f} ({parts})"
    power = f"{summary['unserved_mwh']:,.1f} MWh in {summary['lost_load_hours']:,g} h"
    yield "lost", f"{power}, and {summary['shed_gas_t']:,.1f} t of gas; {summary['spill_mwh']:,.1f} MWh were spilled"
    if "co2_t" in summary:
        yield "emitted", emitted(summary)
    if summary["surplus_mwh"] or summary["vented_gas_t"]:
        amounts = f"{summary['surplus_mwh']:,.1f} MWh and {summary['vented_gas_t']:,.1f} t of gas"
        yield "surplus", f"{amounts} could be neither used nor avoided; see breaches.csv"
    if summary["fell_mwh"]:
        yield "units fell", f"{summary['fell_mwh']:,.1f} MWh below their reserves or ramps"


def read_run(folder: StrPath) -> Run:
    """Open the folder of a rolling run, finished or not. Each table is read when it is first asked for."""
    folder = as_path(folder)
    if not folder.exists():
        raise missing(folder, "folder")
    facts = read_json(folder / "summary.json", versioned=False) if (folder / "summary.json").is_file() else {}
    if facts.get("kind") != KIND or not {"windows", "periods", "settings"} <= facts.keys():
        raise file_error(str(folder), "this is not a rolling run with a finished window; `jccopf roll` makes one.")
    require_format(facts.get("format"), "summary.json", RECORD_FORMAT)
    return stored_run(read_stored_case(folder), facts, folder)


def stored_run(case: Case, facts: dict[str, Any], folder: Path) -> Run:
    """The run whose tables lie in a folder. Only the windows that `facts` count are read."""
    written = read_archive(folder / STATE, STATE_FORMAT)["tables"] if (folder / STATE).exists() else {}
    for table, (size, _) in written.items():
        if not (path := folder / f"{table}.csv").exists():
            raise missing(path, "file")
        if path.stat().st_size < size:
            raise cut_short(path)

    def load_table(table: str) -> pd.DataFrame | None:
        if not (path := folder / f"{table}.csv").exists() and table not in ("windows", "periods"):
            return None
        size, checksum = written.get(table, (0, None))
        is_as_written = size > 0 and file_checksum(path, size) == checksum
        columns = run_tables()[table]
        # A run that is going on, or was killed, may have written rows past its last whole window.
        frame = read_own_table(path, TEXT, size if is_as_written else None)
        if is_as_written or facts["format"] < RECORD_FORMAT:  # then a column that it lacks came with a later release
            frame = frame.reindex(columns=list(dict.fromkeys([*frame.columns, *columns])))
        require_columns(frame, path.name, columns)
        counter = columns[0]  # window, or period
        frame = frame[frame[counter] <= facts[f"{counter}s"]]
        if table == f"{counter}s" and len(frame) < facts[table]:
            raise cut_short(path)
        return frame

    def load_realised(_: Run) -> Result:
        if not _is_settled(facts):
            raise InputError("An earlier release made this run and did not settle it, so it has no realised result.")
        result = read_result(folder / REALISED) if (folder / REALISED).exists() else None
        if result is None or result.case.periods != facts["periods"]:
            raise file_error(str(folder / REALISED), "it is written when the run ends. Roll on to finish the run.")
        return result

    def load_stretches() -> list[Result]:
        numbers = range(1, len(facts.get("stretches", ())) + 1)
        return [read_result(folder / STRETCHES / str(number) / REALISED) for number in numbers]

    return Run(case, facts, load_table, load_realised, load_stretches)
