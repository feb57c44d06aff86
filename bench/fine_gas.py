"""What it costs, in dollars and in time, to keep the pressures within the hour: python bench/fine_gas.py

Everything runs on one core, and the times are of the processor.
"""

from __future__ import annotations

import processes  # noqa: F401  # It keeps this process to one core.

# isort: split
import cases
from judge import finer_excess, solve_ready
from timing import cpu_timed, machine, print_table

import jccopf

ROUNDS = 3
CASES = ("pjm5-gas7", "ieee118-gas48", "rts73-gaslib40")


def solved(case: jccopf.Case, fine_gas: bool) -> tuple[jccopf.Result, float]:
    """The result, and the least time of a few runs."""
    runs = [cpu_timed(lambda: solve_ready(case, fine_gas=fine_gas)) for _ in range(ROUNDS)]
    return min(runs, key=lambda run: run[1])


def main() -> None:
    rows = []
    for name in CASES:
        case = cases.load(name).replace(curtailment="fixed")
        plain, plain_seconds = solved(case, fine_gas=False)
        fine, seconds = solved(case, fine_gas=True)
        excesses = [f"{finer_excess(result):.2f}" for result in (plain, fine)]
        costs = [f"{result.cost:,.2f}" for result in (plain, fine)]
        solves = fine.summary["fine_pressures"]["solves"]
        rows.append([case.name, *excesses, *costs, solves, seconds, seconds / plain_seconds, cases.verdict(fine)])
    header = ["case", "plain, bar", "fine, bar", "plain, $", "fine, $", "solves", "seconds", "times the plain"]
    print_table([*header, "checker"], rows, "The worst excess over a limit within the hour, and the cost")
    print(f"\nOn {machine()}")


if __name__ == "__main__":
    main()
