"""Rolling horizons: against a user's own script, the default error model against the paper's, and a long run.

usage: python bench/rolling.py [script] [default] [long]      (by default, all)
With JCCOPF_DATA set, it runs on the reference cases; otherwise on generated ones.
"""

from __future__ import annotations

import argparse
import os
import tempfile
import threading
import time
import warnings
from pathlib import Path

import numpy as np
import psutil
from cases import load
from reference import casefile, ipopt_baseline
from run_windows import window_case
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits
from timing import machine, print_table, timed

import jccopf

WINDOWS = 100
LONG = 1000  # the windows of the long run
SPREAD = 2  # the script tries so many components on each side of N, as the online track does
PAPERS = "unconditional"
DEFAULT = "conditional"
# How many of the windows the script is timed on.
SCRIPTED_WINDOWS = {"pjm5-gas7": 10, "ieee118-gas48": 4}


def rolled(case: jccopf.Case, windows: int, **options: object) -> tuple[jccopf.Run, float]:
    """As the command does it: into a folder, with the Dirichlet process in the background."""
    with tempfile.TemporaryDirectory() as folder:
        run, seconds = timed(lambda: jccopf.roll(case, case.holdout, windows, folder, **options))
        for table in ("variables", "generators", "storages", "gas_nodes"):
            getattr(run, table)  # while the folder is there
    assert run.summary["solved"] == windows, str(run)
    return run, seconds


def compile_seconds(case: jccopf.Case, error_model: str) -> float:
    """What a first run takes over a second one: imports, and compiling or loading compiled code."""
    first, second = (rolled(case, 2, error_model=error_model, reproducible=True)[1] for _ in range(2))
    return max(first - second, 0)


def scripted_window(run: jccopf.Run, window: int) -> tuple[float, float, float]:
    """The seconds of scikit-learn and of IPOPT on one of the run's windows, and the cost. It is given the run's N."""
    case = run.case
    centre = int(run.windows["dirichlet_components"][window - 1])
    errors = np.vstack([case.history.errors, case.holdout.errors[: window - 1]])
    counts = range(max(centre - SPREAD, 1), centre + SPREAD + 1)
    fits, fitting = timed(lambda: [GaussianMixture(count, random_state=0).fit(errors) for count in counts])
    best, choosing = timed(lambda: min(fits, key=lambda fit: fit.aic(errors)))
    parts = (np.repeat(part[None], case.periods, 0) for part in (best.weights_, best.means_, best.covariances_))
    mixture = jccopf.Mixture(case.history.variables, *parts)
    with tempfile.TemporaryDirectory() as folder:
        window_case(run, case.holdout, window).replace(mixture=mixture).write(folder)
        plain = casefile.Case(folder)
        plain_mixture = casefile.Mixture(Path(folder) / "mixture.json", plain.wind_farms.id, plain.periods)
    summary = ipopt_baseline.solve(plain, plain_mixture, 0.05)[1]
    return fitting + choosing, summary["total_seconds"], summary["cost"] if summary["status"] == "solved" else np.nan


def speeds(parts: list[str]) -> None:
    versus_script = []
    versus_paper = []
    for name, sampled in SCRIPTED_WINDOWS.items():
        case = load(name)
        compiling = compile_seconds(case, PAPERS)
        run, seconds = rolled(case, WINDOWS, error_model=PAPERS)
        if "script" in parts:
            chosen = np.linspace(2, WINDOWS - 10, sampled).astype(int)
            with threadpool_limits(1):  # both are fastest so
                if not versus_script:
                    scripted_window(run, 1)  # loads the libraries
                fits, solves, costs = np.array([scripted_window(run, window) for window in chosen]).T
            theirs = fits.mean() + solves.mean()
            gap = np.nanmean(run.windows["cost"].to_numpy()[chosen - 1] / costs - 1)
            later = run.windows["seconds"][2:].mean()
            row = [case.name, fits.mean(), solves.mean(), seconds / WINDOWS, later, compiling, f"{gap:+.2%}"]
            versus_script.append([*row, theirs * WINDOWS / seconds])
        if "default" in parts:
            compiling = compile_seconds(case, DEFAULT)
            default = rolled(case, WINDOWS, error_model=DEFAULT)[1]
            versus_paper.append([case.name, seconds, default, compiling, default / seconds])
    if versus_script:
        header = ["case", "scikit-learn", "IPOPT", "jccopf", "after the first fit", "compile, once", "cost", "ratio"]
        print_table(header, versus_script, f"Seconds a window, over {WINDOWS}: the paper's model")
    if versus_paper:
        header = ["case", "the paper's", "the default", "compile, once", "ratio"]
        print_table(header, versus_paper, f"Seconds for {WINDOWS} windows, by error model")


def long_run() -> None:
    case = load("pjm5-gas7")
    sizes = []
    stop = threading.Event()
    compile_seconds(case, DEFAULT)

    def watch() -> None:
        while not stop.wait(0.2):
            sizes.append((time.perf_counter(), psutil.Process().memory_info().rss / 2**20))

    threading.Thread(target=watch, daemon=True).start()
    started = time.perf_counter()
    run, total = rolled(case, LONG, history_periods=4000)
    stop.set()
    seconds = run.windows["seconds"].to_numpy()
    at, size = np.array(sizes).T
    early = size[at <= started + total * seconds[:WINDOWS].sum() / seconds.sum()].max()
    pairs = {
        "seconds a window, after the first fit": (seconds[2:WINDOWS].mean(), seconds[2:].mean()),
        "seconds of the median window": (np.median(seconds[:WINDOWS]), np.median(seconds)),
        "peak memory, MiB": (early, size.max()),
    }
    rows = [[what, first, whole, whole / first] for what, (first, whole) in pairs.items()]
    header = ["", f"first {WINDOWS}", f"all {LONG:,}", "ratio"]
    print_table(header, rows, f"{case.name}, on a history that slides")
    print_reserves(run)


def print_reserves(run: jccopf.Run) -> None:
    """Against a day-ahead model: the same kind, but blind to the last error."""
    case = run.case
    model = jccopf.ErrorModel().fit(case.history, capacity=case.wind_farms["capacity_mw"])
    forecasts = run.variables.pivot(index="period", columns="id", values="forecast")
    totals = model.sample(2000, forecasts).sum(axis=2)
    ahead = np.maximum(np.quantile(totals, [0.05, 0.95], axis=0) * [[-1], [1]], 0).sum(axis=0).mean()
    held = (run.periods["reserve_up_mw"] + run.periods["reserve_down_mw"]).mean()
    rows = [[f"first hour's reserve ({held:.0f} MW) over the day-ahead model's", held / ahead]]
    rates = 100 * run.rates["any"]["reserve"]
    rows += [[f"{side} reserve exceeded, % of windows", rate] for side, rate in rates.items()]
    print_table(["", "figure"], rows, f"{case.name}: {LONG:,} windows at ε = 5%")


def main() -> None:
    known = ["script", "default", "long"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=[*known, []])
    parts = parser.parse_args().parts or known
    warnings.simplefilter("ignore")
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # IPOPT's libraries load later, and read these
    if {"script", "default"} & set(parts):
        speeds(parts)
    if "long" in parts:
        long_run()
    print(f"\n{machine()}")


if __name__ == "__main__":
    main()
