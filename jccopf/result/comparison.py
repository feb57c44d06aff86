"""Settled runs of several policies over the same periods, and how sure their differences are.

The columns beyond `COLUMNS` and those of a run:

<kind>_rate: as `violation_rate`, for one kind of limit.
against: the other policy.
measure: the column of comparison.csv that is compared.
difference: the total of `policy` less that of `against`.
low, high: the ends of its 95% interval; blank with fewer than three blocks of days.
planned_wind_mw, actual_wind_mw: the total of all farms.
"""

from __future__ import annotations

import itertools
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit
from tabulate import tabulate

from jccopf.elements import chance_kinds
from jccopf.errors import Fault, counted, raise_faults
from jccopf.files.documents import FORMAT, read_json, write_json
from jccopf.files.folders import cut_short, drop_stale_report, folder_kind
from jccopf.files.own_tables import read_own_table, write_table
from jccopf.files.text import StrPath, as_path, file_error, missing
from jccopf.result.carriers import farms_called
from jccopf.result.result import require_columns
from jccopf.result.run import Run

KIND = "comparison"
LEVEL = 0.95
LEAST_BLOCKS = 3
_RESAMPLES = 4000  # More would steady the ends of an interval, which now wander by about 2% of its width.
MEASURES = ("realised_cost", "unserved_mwh", "shed_gas_t", "spill_mwh")
COLUMNS = {
    "policy": "the policy's name, which is also that of its run's folder",
    "realised_cost": "in $, the cost of the dispatch, reserves, starts and stocks",
    "dispatch_cost": "the cost of the settled periods, lost load included",
    "reserve_cost": "the cost of the reserves that were booked",
    "starts_cost": "the cost of starting and stopping units",
    "stocks_cost": "the fall in the value of the stocks, such as stored gas and energy",
    "lost_load_cost": "the part of `dispatch_cost` that is the price of `unserved_mwh`",
    "unserved_mwh": "the load that was lost",
    "lost_load_hours": "the hours in which load was lost",
    "shed_gas_t": "the gas load that was lost",
    "spill_mwh": "the wind and PV that were spilled",
    "co2_t": "the emissions; blank where no generator has a `co2_t_per_mwh`",
    "mean_reserve_up_mw": "the upward reserve of all units, averaged over the periods",
    "mean_reserve_down_mw": "the downward reserve of all units, averaged over the periods",
    "violation_rate": "the share of the periods in which the errors broke some limit of the plan",
    "given_up_windows": "the number of windows whose margins were relaxed",
    "periods": "the number of periods that were settled",
    "status": "`solved` if every period was settled. Otherwise it is `stopped`, and the figures are blank",
    "message": "why it stopped",
}
_BY_PERIOD = (*MEASURES, "demand_mw", "reserve_up_mw", "reserve_down_mw")
TABLES = {
    "comparison": tuple(COLUMNS),
    "differences": ("policy", "against", "measure", "difference", "low", "high"),
    "periods": ("policy", "time", *_BY_PERIOD, "planned_wind_mw", "actual_wind_mw"),
}
_NEWER_COLUMNS = ("co2_t",)  # a comparison of an earlier release lacks them
_TEXT = ("policy", "against", "measure", "status", "message")


class PolicyOutcome(NamedTuple):
    """What a comparison needs of one run."""

    row: dict[str, Any]  # of comparison.csv
    periods: pd.DataFrame | None  # None if the run stopped
    farms: str = "wind"  # what the case's farms are called


def outcome_of(run: Run) -> PolicyOutcome:
    summary = run.summary
    periods = run.periods
    if summary["status"] != "solved":  # its totals are of fewer periods, and would flatter it
        return PolicyOutcome({"status": "stopped", "message": summary["stopped"], "periods": len(periods)}, None)
    row = {name: summary[name] for name in COLUMNS if name in summary}
    row |= {f"{part}_cost": cost for part, cost in summary["realised_costs"].items()}
    row["lost_load_cost"] = sum(result.summary["costs"]["shed_power"] for result in run.realised_stretches)
    is_broken = periods[[f"{kind}_violations" for kind in chance_kinds()]].dropna(how="all") > 0
    row["violation_rate"] = is_broken.any(axis=1).mean()
    row |= {f"{kind}_rate": is_broken[f"{kind}_violations"].mean() for kind in chance_kinds()}
    farms = run.variables[run.variables["id"].isin(run.case.wind_farms.index)]
    wind = farms.groupby("period")[["planned", "actual"]].sum(min_count=1).reindex(periods["period"])
    wind_columns = {f"{name}_wind_mw": column.to_numpy(float) for name, column in wind.items()}
    return PolicyOutcome(row, periods[["time", *_BY_PERIOD]].assign(**wind_columns), farms_called(run.case))


def block_length(periods: int, period_hours: float) -> int:
    """The periods in a bootstrap block: the cube root of the days, in whole days so that every hour counts alike."""
    day = max(round(24 / period_hours), 1)
    return day * max(int(np.cbrt(periods / day) + 1e-9), 1)


def total_intervals(values: np.ndarray, block: int, seed: int) -> np.ndarray:
    """The low and the high end (2 x n) for the totals of n series (periods x n), by a circular block bootstrap.

    Each resample sums k blocks that start at random periods, and is scaled to the whole length. The percentiles of few
    blocks lie too close together, so their distances from the total grow by t(k − 1)/z · √(k/(k − 1)), where t and z
    are the quantiles of Student's and the normal distribution.
    """
    periods = len(values)
    total = values.sum(axis=0)
    blocks = periods // block
    if blocks < LEAST_BLOCKS:
        return np.full((2, *total.shape), np.nan)
    running_sums = np.cumsum(np.vstack([np.zeros_like(values[:1]), values, values[: block - 1]]), axis=0)
    block_sums = running_sums[block:] - running_sums[:-block]
    rng = np.random.default_rng(seed)
    resampled = sum(block_sums[rng.integers(periods, size=_RESAMPLES)] for _ in range(blocks))
    resampled = resampled * periods / (blocks * block)
    top = (1 + LEVEL) / 2
    widening = stdtrit(blocks - 1, top) / ndtri(top) * np.sqrt(blocks / (blocks - 1))
    return total + widening * (np.quantile(resampled, [1 - top, top], axis=0) - total)


class Comparison:
    """What `compare` found. `read_comparison` opens a stored one.

    table: a row for each policy, as in comparison.csv.
    differences: for each pair of policies and each measure, the total of `policy` less that of `against`, and the
        `low` and `high` ends of its 95% interval.
    periods: each policy's cost, lost load, reserves and wind, period by period.
    summary: the case, the span, and the bootstrap's `block_periods`.
    """

    def __init__(self, summary: dict[str, Any], tables: Mapping[str, pd.DataFrame]) -> None:
        self.summary = summary
        self.table = tables["comparison"]
        self.differences = tables["differences"]
        self.periods = tables["periods"]

    def __repr__(self) -> str:
        return f"<Comparison of {', '.join(self.table['policy'])} on {self.summary['case']!r}>"

    def __str__(self) -> str:
        summary = self.summary
        cheapest, rows = against_cheapest(self)
        headers = ["policy", "realised cost", f"over {cheapest} (95%)", "lost MWh", "hours", "reserve MW", "broke"]
        cells = [
            [
                row.policy,
                f"${row.realised_cost:,.0f}",
                "" if row.policy == cheapest else _with_interval(row.difference, row.low, row.high),
                f"{row.unserved_mwh:,.1f}",
                f"{row.lost_load_hours:g}",
                f"{row.mean_reserve_up_mw:,.0f}",
                "" if np.isnan(row.violation_rate) else f"{row.violation_rate:.1%}",
            ]
            for row in rows.itertuples()
        ]
        lines = [f"{summary['case']}: {counted(summary['periods'], 'period')}, settled within the {summary['settle']}."]
        if cells:
            alignment = ["left", *["right"] * (len(headers) - 1)]
            table = tabulate(cells, headers, "plain", disable_numparse=True, colalign=alignment)
            lines.append(textwrap.indent(table, "  "))
        return "\n".join([*lines, *summary["notes"]])


def _with_interval(difference: float, low: float, high: float) -> str:
    return f"{difference:+,.0f}" + ("" if np.isnan(low) else f" ({low:+,.0f} to {high:+,.0f})")


def against_cheapest(comparison: Comparison) -> tuple[str, pd.DataFrame]:
    """The cheapest policy that could really be followed, and the settled rows with their difference in cost to it."""
    rows = comparison.table.query("status == 'solved'")
    ranked = rows.sort_values("realised_cost", kind="stable")["policy"].tolist()
    cheapest = next((name for name in ranked if name != "perfect"), "perfect")
    differences = comparison.differences
    in_cost = differences[(differences["against"] == cheapest) & (differences["measure"] == "realised_cost")]
    return cheapest, rows.join(in_cost.set_index("policy")[["difference", "low", "high"]].astype(float), on="policy")


def as_cheap_as(rows: pd.DataFrame, cheapest: str) -> list[str]:
    """Among the rows of `against_cheapest`, the other real policies whose interval is missing or reaches zero."""
    return rows["policy"][~(rows["low"] > 0) & ~rows["policy"].isin([cheapest, "perfect"])].tolist()


def compared(outcomes: Mapping[str, PolicyOutcome], facts: dict[str, Any], seed: int) -> Comparison:
    """Set the outcomes of some policies side by side. `facts` go into the summary."""
    rows = [{"policy": name, "message": ""} | outcome.row for name, outcome in outcomes.items()]
    columns = list(COLUMNS)
    after_rate = columns.index("violation_rate") + 1
    columns[after_rate:after_rate] = [f"{kind}_rate" for kind in chance_kinds()]
    table = pd.DataFrame(rows, columns=columns).astype(dict.fromkeys(("given_up_windows", "periods"), "Int64"))

    finished = {name: outcome.periods for name, outcome in outcomes.items() if outcome.periods is not None}
    period_count = max(map(len, finished.values()), default=0)
    block = block_length(period_count, facts["period_hours"])
    notes = [f"{row['policy']} has no figures, as it stopped. {row['message']}" for row in rows if row["message"]]
    if len(finished) > 1 and period_count // block < LEAST_BLOCKS:
        notes.append(f"Intervals need {LEAST_BLOCKS} days or more, so these differences may be luck.")

    periods = [frame.assign(policy=name) for name, frame in finished.items()] or [pd.DataFrame()]
    tables = {
        "comparison": table,
        "differences": _differences(finished, block, seed),
        "periods": pd.concat(periods, ignore_index=True).reindex(columns=TABLES["periods"]),
    }
    summary = {
        "format": FORMAT,
        "kind": KIND,
        **facts,
        "farms": next((outcomes[name].farms for name in finished), "wind"),
        "periods": period_count,
        "block_periods": block,
        "notes": notes,
        "status": "solved" if len(finished) == len(rows) else "stopped",
        "policies": rows,
        "rows": {name: len(frame) for name, frame in tables.items()},
    }
    return Comparison(summary, tables)


def _differences(periods: Mapping[str, pd.DataFrame], block: int, seed: int) -> pd.DataFrame:
    """For each ordered pair of policies and each measure, the difference of the totals and its interval."""
    measures = {policy: frame[list(MEASURES)].to_numpy(float) for policy, frame in periods.items()}
    rows = []
    for policy, against in itertools.permutations(measures, 2):
        by_period = measures[policy] - measures[against]
        low, high = total_intervals(by_period, block, seed)
        rows += [(policy, against, *row) for row in zip(MEASURES, by_period.sum(axis=0), low, high, strict=True)]
    return pd.DataFrame(rows, columns=TABLES["differences"])


def write_comparison(comparison: Comparison, folder: Path) -> None:
    drop_stale_report(folder)
    for name, frame in zip(TABLES, (comparison.table, comparison.differences, comparison.periods), strict=True):
        write_table(frame, folder / f"{name}.csv")
    write_json(comparison.summary, folder / "summary.json")


def read_comparison(folder: StrPath) -> Comparison:
    """Open the folder that `compare` wrote. `read_run` opens each policy's run in it."""
    if not (folder := as_path(folder)).exists():
        raise missing(folder, "folder")
    if folder_kind(folder) != KIND or not (folder / "summary.json").is_file():
        raise file_error(str(folder), "this is not a finished comparison; `jccopf compare` makes one, or goes on.")
    summary = read_json(folder / "summary.json")
    tables = {name: _read_table(folder / f"{name}.csv", TABLES[name], summary["rows"][name]) for name in TABLES}
    return Comparison(summary, tables)


def _read_table(path: Path, columns: tuple[str, ...], row_count: int) -> pd.DataFrame:
    frame = read_own_table(path, _TEXT)
    frame = frame.assign(**{name: np.nan for name in _NEWER_COLUMNS if name in columns and name not in frame})
    require_columns(frame, path.name, columns)
    if len(frame) < row_count:
        raise cut_short(path)
    numeric = frame.dropna(axis=1, how="all").columns.intersection(columns).difference([*_TEXT, "time"])
    wrong = (name for name in numeric if frame[name].dtype.kind not in "iuf")
    raise_faults(Fault(path.name, None, name, "it must hold only numbers.") for name in wrong)
    return frame
