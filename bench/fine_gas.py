"""What it costs, in dollars and in time, to keep the pressures within the hour: python bench/fine_gas.py

Everything runs on one core, and the times are of the processor.
"""

from __future__ import annotations

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import time

import cases
from judge import broken_rules, finer_excess, solve_ready
from timing import against, machine, print_table

import jccopf

ROUNDS = 3
# The most plain solves that one with fine gas may take; None where there is no target.
MOST_SOLVES = {"pjm5-gas7": None, "ieee118-gas48": 10, "rts73-gaslib40": None}


def solved(case: jccopf.Case, fine_gas: bool) -> tuple[jccopf.Result, float]:
    """The result, and the least time of a few runs."""
    seconds = []
    for _ in range(ROUNDS):
        started = time.process_time()
        result = solve_ready(case, fine_gas=fine_gas)
        seconds.append(time.process_time() - started)
    return result, min(seconds)


def main() -> None:
    rows = []
    for name, target in MOST_SOLVES.items():
        case = cases.load(name).replace(curtailment="fixed")
        plain, plain_seconds = solved(case, fine_gas=False)
        fine, seconds = solved(case, fine_gas=True)
        excesses = [f"{finer_excess(result):.2f}" for result in (plain, fine)]
        costs = [f"{result.cost:,.2f}" for result in (plain, fine)]
        ratio = against(seconds / plain_seconds, at_most=target)
        solves = fine.summary["fine_pressures"]["solves"]
        rows.append([case.name, *excesses, *costs, solves, seconds, *ratio, ", ".join(broken_rules(fine)) or "passes"])
    header = ["case", "plain, bar", "fine, bar", "plain, $", "fine, $", "solves", "seconds", "times the plain"]
    print_table([*header, "target", "", "checker"], rows, "The worst excess over a limit within the hour, and the cost")
    print(f"\nOn {machine()}")


if __name__ == "__main__":
    main()
