"""What each policy really costs, on RTS-GMLC and on a coupled system in which a compressor trips.

Prints the tables of docs/benchmarks.md. Given again, it goes on where it stopped.
"""

from __future__ import annotations

import argparse
import logging
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jccopf
from jccopf.result.comparison import against_cheapest

# The usual rule was made for errors within the hour. The second is sized for those of the day ahead.
POLICIES = {"epsilon": [0.05, 0.01], "reserve_rule": ["3%load+5%wind", "3%load+50%wind"]}


def stand_in(quick: bool, buses: int, gas_nodes: int, farms: int) -> jccopf.Case:
    if not quick:
        return jccopf.generate_case(buses=buses, gas_nodes=gas_nodes, farms=farms)
    case = jccopf.generate_case(buses=5, gas_nodes=min(gas_nodes, 8), farms=2, periods=2, history_rows=100)
    return case.replace(history=None)


def rts_gmlc(data: Path | None, quick: bool) -> jccopf.Case:
    if data is None:
        return stand_in(quick, 73, 0, 4)
    series = (folder := data / "data/rts-gmlc") / "timeseries_data_files"
    return jccopf.import_case(
        folder / "RTS_GMLC.m",
        generators=folder / "SourceData/gen.csv",
        load=series / "Load/DAY_AHEAD_regional_Load.csv",
        wind_forecast=series / "WIND/DAY_AHEAD_wind.csv",
        wind_actual=series / "WIND/REAL_TIME_wind.csv",
        start="2020-07-15",
    )


def four_weeks(data: Path | None, quick: bool) -> dict[str, Any]:
    """Each policy commits its own units, once a day."""
    case = rts_gmlc(data, quick)
    return {"case": case, "series": case.holdout, "windows": 1 if quick else 28, "commit": True}


def compressor_trip(data: Path | None, quick: bool) -> dict[str, Any]:
    """The busiest compressor trips unforeseen on the third evening, for two days."""
    case = stand_in(quick, 118, 48, 9) if data is None else jccopf.read_case(data / "cases/ieee118-gas48")
    flows = jccopf.solve(case, uncertainty="deterministic").compressors.groupby("id")["inflow_t_per_h"].mean()
    first, last = (2, 2) if quick else (66, 113)
    trip = pd.DataFrame([{"id": flows.abs().idxmax(), "first_period": first, "last_period": last, "surprise": 1}])
    start = None if data is None else "2020-12-14"
    return {"case": case.replace(events=trip), "series": case.holdout, "windows": 1 if quick else 7, "start": start}


STUDIES = {study.__name__: study for study in (four_weeks, compressor_trip)}


def markdown(comparison: jccopf.Comparison) -> str:
    best, rows = against_cheapest(comparison)
    head = ["policy", "cost, $1,000", f"over `{best}` (95%)", "lost MWh", "hours", "gas shed, t", "spilled GWh"]
    lines = [[*head, "reserve up, MW", "limits broke", "days short of margins"], ["---"] * 10]
    for row in rows.itertuples():
        ends = "" if np.isnan(row.low) else f" ({row.low / 1e3:z,.0f} to {row.high / 1e3:z,.0f})"
        over = "" if row.policy == best else f"{row.difference / 1e3:z,.0f}{ends}"
        lost = [f"{amount:z,.0f}" for amount in (row.unserved_mwh, row.lost_load_hours, row.shed_gas_t)]
        rest = [f"{row.spill_mwh / 1e3:z.1f}", f"{row.mean_reserve_up_mw:z,.0f}", f"{row.violation_rate:.0%}"]
        lines.append([f"`{row.policy}`", f"{row.realised_cost / 1e3:,.0f}", over, *lost, *rest, row.given_up_windows])
    return "\n".join([*(f"| {' | '.join(map(str, line))} |" for line in lines), "", *comparison.summary["notes"]])


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--studies", nargs="+", choices=STUDIES, default=list(STUDIES), help="by default, all")
    add("--out", type=Path, required=True, metavar="DIR")
    add("--data", type=Path, default=os.environ.get("JCCOPF_DATA") or None, help="default: JCCOPF_DATA, else made up")
    add("--quick", action="store_true", help="one window of tiny generated cases, to check that everything runs")
    add("--workers", type=int, metavar="N", help="as for jccopf compare")
    arguments = parser.parse_args(argv)
    statuses = set()
    for name in arguments.studies:
        out = arguments.out / name
        try:
            study = STUDIES[name](None if arguments.quick else arguments.data, arguments.quick)
            step = study["case"].periods
            comparison = jccopf.compare(**study, **POLICIES, step=step, out=out, workers=arguments.workers)
        except (jccopf.JccopfError, OSError) as error:
            print(f"{name}: {error}", file=sys.stderr)
            return 3 if isinstance(error, jccopf.NotSolvedError) else 2
        print(
            f"{name}, on {comparison.summary['case']}: {jccopf.write_report(out)}\n\n{markdown(comparison)}", flush=True
        )
        statuses.add(comparison.summary["status"])
    return 0 if statuses == {"solved"} else 3


if __name__ == "__main__":
    logging.basicConfig(format="%(message)s")
    logging.getLogger("jccopf").setLevel(logging.INFO)
    sys.exit(main())
