"""What settling adds to the time of planning a window, in processor time.

usage: python bench/settling.py [CASE ...]      (by default, the three smaller reference cases)
The errors are the case's ready mixture. A run that learns them has longer windows, and the same settling.
"""

from __future__ import annotations

import sys
import time
import warnings

import numpy as np
from cases import load
from timing import machine, print_table

import jccopf

WINDOWS = {1: 12, 24: 3}  # by step


def window_seconds(case: jccopf.Case, step: int) -> np.ndarray:
    """The median time to plan a window, and to plan and settle it. The cold first window is left out."""
    series = case.holdout.select(slice(96))
    roller = jccopf.Roller(case, mixture=case.mixture, step=step)
    times = []
    for _ in range(WINDOWS[step] + 1):
        started = time.process_time()
        roller.plan(series)
        planned = time.process_time()
        roller.carry_out(series)
        times.append([planned - started, time.process_time() - started])
    return np.median(times[1:], axis=0)


def main() -> None:
    warnings.simplefilter("ignore", jccopf.JccopfWarning)
    rows = []
    for name in sys.argv[1:] or ("pjm5-gas7", "rts73-gaslib40", "ieee118-gas48"):
        case = load(name)
        for step in WINDOWS:
            planned, settled = 1e3 * window_seconds(case, step)
            rows.append([name, step, planned, settled, f"{settled / planned - 1:.0%}"])
    print_table(["case", "step", "planned, ms", "settled, ms", "added"], rows, f"Settling on {machine()}")


if __name__ == "__main__":
    main()
