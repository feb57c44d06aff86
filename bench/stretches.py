"""A long run in stretches: the speed-up on two cores, and what the cuts do to the realised cost.

usage: python bench/stretches.py [speed] [cost] [--windows N]      (by default, speed, which takes about 90 s)
With JCCOPF_DATA set, it runs on pjm5-gas7; otherwise on a generated case.
The speed is of whole commands, imports included.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import cases
from timing import machine, print_table, timed

import jccopf

# The uncut run is given about so long. A shorter one would mostly measure how long the workers take to start.
UNCUT_SECONDS = 55
PROBE_WINDOWS = 40


def load() -> jccopf.Case:
    """With its ready mixture, so that all the work is in the windows."""
    return cases.load("pjm5-gas7").replace(history=None)


def command_seconds(folder: Path, windows: int, cores: list[int]) -> float:
    """A stretch for each core, in a process that may use only those cores."""
    words = ["roll", folder / "case", "--series", folder / "case/holdout.csv", "--out", folder / f"on-{len(cores)}"]
    words += ["--windows", windows, "--stretches", len(cores), "--quiet"]
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, cores)  # which the command inherits
    command = [sys.executable, "-m", "jccopf", *map(str, words)]
    return timed(lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL))[1]


def speed(case: jccopf.Case, windows: int | None) -> None:
    cores = sorted(os.sched_getaffinity(0))[:2] if hasattr(os, "sched_getaffinity") else [0, 1]
    if len(cores) < 2:
        raise SystemExit("This needs two cores.")
    probe = jccopf.roll(case, case.holdout, PROBE_WINDOWS)  # which also fills the cache of compiled code
    fitting = int(UNCUT_SECONDS / probe.windows["seconds"].median())
    windows = windows or min(fitting, len(case.holdout) // 2)
    with tempfile.TemporaryDirectory() as scratch:
        case.write(Path(scratch) / "case")
        one, two = (command_seconds(Path(scratch), windows, cores[:count]) for count in (1, 2))
    print_table(
        ["uncut on one core, s", "two stretches on two, s", "times as fast"],
        [[one, two, one / two]],
        f"{windows:,} windows of {case.name} ({machine()})",
    )


def cost(case: jccopf.Case, windows: int | None) -> None:
    windows = windows or 336
    uncut = jccopf.roll(case, case.holdout, windows).summary
    rows = [["uncut", "", uncut["realised_cost"], "", uncut["unserved_mwh"]]]
    for hours in (0, 24):
        summary = jccopf.roll(case, case.holdout, windows, stretches=4, warm_up_hours=hours, workers=0).summary
        change = summary["realised_cost"] / uncut["realised_cost"] - 1
        rows.append([4, hours, summary["realised_cost"], f"{change:+.4%}", summary["unserved_mwh"]])
    header = ["stretches", "warm-up, h", "realised cost, $", "against uncut", "unserved, MWh"]
    print_table(header, rows, f"{windows:,} windows of {case.name}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["speed"], metavar="speed|cost")
    parser.add_argument("--windows", type=int)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jccopf.JccopfWarning)
    for part in arguments.parts:
        {"speed": speed, "cost": cost}[part](load(), arguments.windows)
