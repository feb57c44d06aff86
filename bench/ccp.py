"""The paper's method and the lower bound on the reference cases: python bench/ccp.py [PART...]

The parts are rounds and bounds. The solvers are SCIP and Clarabel.
"""

from __future__ import annotations

import os
import sys

import cases
from judge import ipopt, solve_ready
from timing import chosen_parts, machine, print_table, timed

from jccopf import Case, Result

# The least cost known, in $.
KNOWN = {"pjm5-gas7": 913_590.80, "rts73-gaslib40": 10_464_243.25, "ieee118-gas48": 8_416_783.21}


def excess(case: Case, result: Result) -> float:
    """In %. A generated case that stands in has no known cost, so sqp's is taken."""
    known = KNOWN[case.name] if os.environ.get("JCCOPF_DATA") else solve_ready(case).cost
    return 100 * (result.cost / known - 1)


def rounds() -> None:
    rows = []
    for name in KNOWN:
        case = cases.load(name)
        result, seconds = timed(lambda case=case: solve_ready(case, method="ccp"))
        counts = result.summary["solver"], result.summary["iterations"], result.summary["ccp"]["misocps"]
        rows.append(
            [case.name, *counts, excess(case, result), seconds, ipopt(case)["total_seconds"], cases.verdict(result)]
        )
    header = ["case", "solver", "rounds", "MISOCPs", "above the known cost, %", "seconds", "IPOPT, s", "checker"]
    print_table(header, rows, "--method ccp")


def bounds() -> None:
    rows = []
    for name in cases.SIZES:
        summary = solve_ready(case := cases.load(name), certify=True).summary
        figures = summary["cost"], summary["lower_bound"], 100 * summary["optimality_gap"], summary["seconds"]["bound"]
        rows.append([case.name, *figures])
    print_table(["case", "cost of sqp, $", "lower bound, $", "proved gap, %", "seconds"], rows, "--certify")


if __name__ == "__main__":
    sys.modules.update(gurobipy=None)  # as if it were not installed
    print(machine())
    for part in chosen_parts([rounds, bounds]):
        part()
