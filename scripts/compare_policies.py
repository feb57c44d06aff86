"""What each policy really costs: on a week of each month of RTS-GMLC, and on a coupled system in a cold snap.

Prints the tables of docs/benchmarks.md. Given again, it goes on where it stopped.
"""

from __future__ import annotations

import argparse
import calendar
import logging
import os
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tabulate import tabulate

import jccopf
from jccopf.files.folders import growing_folder
from jccopf.result.comparison import KIND, PolicyOutcome, against_cheapest, compared, outcome_of, write_comparison

# The seasons come first, so that a study that is cut short covers them. January and February are the first history.
MONTHS = (7, 4, 10, 12, 3, 9, 6, 11, 5, 8)
FIRST_DAY = 15
GATE_HOURS = 12
# The usual rule was made for errors within the hour. The second holds more, for those of the day ahead.
RULES = ["3%load+5%wind", "3%load+20%wind"]
POLICIES = "chance,rule,deterministic,corrected,perfect"
ALL_WEEKS = "all-weeks"
_MEANS = ("mean_reserve_up_mw", "mean_reserve_down_mw")


def stand_in(quick: bool, buses: int, gas_nodes: int, farms: int) -> jccopf.Case:
    if not quick:
        return jccopf.generate_case(buses=buses, gas_nodes=gas_nodes, farms=farms)
    case = jccopf.generate_case(buses=5, gas_nodes=min(gas_nodes, 8), farms=2, periods=2, history_rows=100)
    return case.replace(history=None)


def rts_gmlc(data: Path, start: str) -> jccopf.Case:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jccopf.JccopfWarning)
        return jccopf.import_case(data / "data/rts-gmlc/SourceData", start=start)


def week(month: int, arguments: argparse.Namespace) -> jccopf.Comparison:
    """Each policy commits its own units, at noon of the day before. It learns only from what came before."""
    if arguments.data is None:
        case = stand_in(arguments.quick, 73, 0, 4)
    else:
        case = rts_gmlc(arguments.data, f"2020-{month:02}-{FIRST_DAY}")
    return jccopf.compare(
        case,
        case.holdout,
        windows=1 if arguments.quick else 7,
        out=arguments.out / f"week-{month:02}",
        policies=arguments.policies,
        workers=arguments.workers,
        step=case.periods,
        commit=True,
        participation="optimal",  # so that a policy holds its reserve where that is cheapest, as a market would
        gate_hours=GATE_HOURS,
        reserve_rule=RULES,
    )


def joined(outcomes: Sequence[PolicyOutcome]) -> PolicyOutcome:
    """One policy's weeks, which are of one length, as if they were one run."""
    rows = pd.DataFrame([outcome.row for outcome in outcomes]).select_dtypes("number")
    means = [name for name in rows if name in _MEANS or name.endswith("_rate")]
    row = rows.sum(min_count=1).to_dict() | rows[means].mean().to_dict() | {"status": "solved"}
    return outcomes[0]._replace(row=row, periods=pd.concat([each.periods for each in outcomes], ignore_index=True))


def all_weeks(out: Path, weeks: dict[int, jccopf.Comparison]) -> jccopf.Comparison:
    """Join the weeks into one comparison, and write it."""
    months = sorted(weeks)
    first = weeks[months[0]]
    outcomes = {
        policy: joined([outcome_of(jccopf.read_run(out / f"week-{month:02}" / policy)) for month in months])
        for policy in first.table["policy"]
    }
    facts = {name: first.summary[name] for name in ("case", "period_hours", "start", "settle")}
    comparison = compared(outcomes, facts | {"months": months}, seed=0)
    with growing_folder(out / ALL_WEEKS, KIND) as folder:
        write_comparison(comparison, folder)
    return comparison


def weeks(arguments: argparse.Namespace) -> bool:
    """Run week after week. All those done so far are joined after each."""
    done: dict[int, jccopf.Comparison] = {}
    # A generated case has one holdout, and so one week.
    for month in arguments.months if arguments.data else arguments.months[:1]:
        began = time.process_time()
        comparison = week(month, arguments)
        print(f"{calendar.month_name[month]}: {time.process_time() - began:.0f} s of this process", file=sys.stderr)
        if comparison.summary["status"] != "solved":
            print(comparison)
            return False
        done[month] = comparison
        total = all_weeks(arguments.out, done)
    show("weeks", total, arguments.out / ALL_WEEKS)
    costs = {
        calendar.month_name[month]: done[month].table.set_index("policy")["realised_cost"] for month in sorted(done)
    }
    print(tabulate(pd.DataFrame(costs) / 1e3, "keys", "github", floatfmt=",.0f"), end="\n\n")
    return True


def cold_snap(arguments: argparse.Namespace) -> bool:
    """The busiest compressor trips unforeseen on the third evening of a week in December, for two days."""
    data = arguments.data
    case = stand_in(arguments.quick, 118, 48, 9) if data is None else jccopf.read_case(data / "cases/ieee118-gas48")
    flows = jccopf.solve(case, uncertainty="deterministic").compressors.groupby("id")["inflow_t_per_h"].mean()
    first, last = (2, 2) if arguments.quick else (66, 113)
    trip = pd.DataFrame([{"id": flows.abs().idxmax(), "first_period": first, "last_period": last, "surprise": 1}])
    comparison = jccopf.compare(
        case.replace(events=trip),
        case.holdout,
        windows=1 if arguments.quick else 7,
        out=arguments.out / "cold_snap",
        policies=arguments.policies,
        workers=arguments.workers,
        start=None if data is None else "2020-12-14",
        step=case.periods,
        gate_hours=GATE_HOURS,
        reserve_rule=RULES,
    )
    show("cold_snap", comparison, arguments.out / "cold_snap")
    return comparison.summary["status"] == "solved"


STUDIES = {study.__name__: study for study in (weeks, cold_snap)}


def markdown(comparison: jccopf.Comparison) -> str:
    best, rows = against_cheapest(comparison)
    lines = []
    for row in rows.itertuples():
        ends = "" if np.isnan(row.low) else f" ({row.low / 1e3:z,.0f} to {row.high / 1e3:z,.0f})"
        cells: dict[str, Any] = {
            "policy": f"`{row.policy}`",
            "cost, $1,000": f"{row.realised_cost / 1e3:,.0f}",
            f"over `{best}` (95%)": "" if row.policy == best else f"{row.difference / 1e3:z,.0f}{ends}",
            "starts, $1,000": f"{row.starts_cost / 1e3:z,.0f}",
            "lost MWh": f"{row.unserved_mwh:z,.0f}",
            "gas shed, t": f"{row.shed_gas_t:z,.0f}",
            "spilled GWh": f"{row.spill_mwh / 1e3:z.1f}",
            "CO2, kt": "" if np.isnan(row.co2_t) else f"{row.co2_t / 1e3:,.0f}",
            "reserve up, MW": f"{row.mean_reserve_up_mw:z,.0f}",
        }
        lines.append(cells)
    return "\n".join([tabulate(lines, "keys", "github", disable_numparse=True), "", *comparison.summary["notes"]])


def show(name: str, comparison: jccopf.Comparison, folder: Path) -> None:
    print(
        f"{name}, on {comparison.summary['case']}: {jccopf.write_report(folder)}\n\n{markdown(comparison)}", flush=True
    )


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--studies", nargs="+", choices=STUDIES, default=list(STUDIES), help="by default, all")
    add("--months", nargs="+", type=int, choices=sorted(MONTHS), default=MONTHS, help="by default, all")
    add("--policies", default=POLICIES, help="as for jccopf compare; rule must be among them")
    add("--out", type=Path, required=True, metavar="DIR")
    add("--data", type=Path, default=os.environ.get("JCCOPF_DATA") or None, help="default: JCCOPF_DATA, else made up")
    add("--quick", action="store_true", help="one window of tiny generated cases, to check that everything runs")
    add("--workers", type=int, metavar="N", help="as for jccopf compare")
    arguments = parser.parse_args(argv)
    if arguments.quick:
        arguments.data = None
    all_settled = True
    for name in arguments.studies:
        try:
            all_settled &= STUDIES[name](arguments)
        except (jccopf.JccopfError, OSError) as error:
            print(f"{name}: {error}", file=sys.stderr)
            return 3 if isinstance(error, jccopf.NotSolvedError) else 2
    return 0 if all_settled else 3


if __name__ == "__main__":
    logging.basicConfig(format="%(message)s")
    logging.getLogger("jccopf").setLevel(logging.INFO)
    sys.exit(main())
