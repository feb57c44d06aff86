"""--ac against PYPOWER's AC optimum on PGLib's grids, and its time on a day of RTS-GMLC against a plain solve's.

    python bench/ac.py optimum [MOST_BUSES]
    python bench/ac.py time [DAY]

The optimum is that with the generators' voltages held at the file's, and their reactive power free. The day is
committed with --ac first, and both solves get the same commitment and mixture. JCCOPF_DATA names the data folder.
"""

from __future__ import annotations

import os
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from pglib import grids, read_plainly
from pypower import idx_bus, idx_gen
from pypower.api import ppoption, runopf
from timing import cpu_timed

import jccopf

REPEATS = 5


def reference_cost(file: Path) -> float | None:
    grid = read_plainly(file)
    bus, gen = grid["bus"], grid["gen"]
    bus[:, [idx_bus.VMIN, idx_bus.VMAX]] = 0.5, 1.5
    for unit in gen[gen[:, idx_gen.GEN_STATUS] > 0]:
        row = np.flatnonzero(bus[:, idx_bus.BUS_I] == unit[idx_gen.GEN_BUS])[0]
        is_held = bus[row, idx_bus.BUS_TYPE] != idx_bus.PQ
        if is_held:
            bus[row, [idx_bus.VMIN, idx_bus.VMAX]] = unit[idx_gen.VG] + np.array([-1e-7, 1e-7])
    is_free = np.isin(gen[:, idx_gen.GEN_BUS], bus[bus[:, idx_bus.BUS_TYPE] != idx_bus.PQ, idx_bus.BUS_I])
    gen[:, idx_gen.QMIN] = np.where(is_free, -1e4, gen[:, idx_gen.QG])
    gen[:, idx_gen.QMAX] = np.where(is_free, 1e4, gen[:, idx_gen.QG])
    solved = runopf(grid, ppoption(VERBOSE=0, OUT_ALL=0))
    return float(solved["f"]) if solved["success"] else None


def optimum(most_buses: str = "600") -> None:
    for name, file in grids(int(most_buses)).items():
        result = jccopf.solve(jccopf.import_case(file), ac=True)
        reference = reference_cost(file)
        ours = result.status if result.cost is None else f"${result.cost:,.2f}"
        theirs = "no answer" if reference is None else f"${reference:,.2f}"
        gap = f"{result.cost / reference - 1:+.4%}" if result.cost and reference else ""
        print(f"{name:20} {ours:>16} {theirs:>16} {gap:>10}", flush=True)


def rts_day(day: str) -> jccopf.Case:
    folder = Path(os.environ["JCCOPF_DATA"]) / "data" / "rts-gmlc"
    series = folder / "timeseries_data_files"
    return jccopf.import_case(
        power=folder / "RTS_GMLC.m",
        generators=folder / "SourceData" / "gen.csv",
        wind_forecast=series / "WIND" / "DAY_AHEAD_wind.csv",
        wind_actual=series / "WIND" / "REAL_TIME_wind.csv",
        load=series / "Load" / "DAY_AHEAD_regional_Load.csv",
        start=day,
    )


def times(day: str = "2020-07-15") -> None:
    committed = jccopf.commit(rts_day(day), ac=True)
    print(committed)
    medians = {}
    for ac in (False, True):
        solve = partial(jccopf.solve, committed.case, mixture=committed.result.mixture, ac=ac)
        runs = [cpu_timed(solve) for _ in range(REPEATS)]
        result = runs[0][0]
        medians[ac] = np.median([seconds for _, seconds in runs])
        print(f"ac={ac}: {result!r}, {medians[ac]:.2f} s of CPU")
    print(f"--ac takes {medians[True] / medians[False]:.1f} plain solves")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"optimum": optimum, "time": times}[sys.argv[1]](*sys.argv[2:])
