"""The paper's method and the lower bound on the reference cases: python bench/ccp.py [PART...]

The parts are targets, bounds and directions. The solvers are SCIP and Clarabel.
"""

from __future__ import annotations

import os
import sys

import cases
from judge import broken_rules, solve_ready
from timing import against, machine, print_table, timed

from jccopf import Case, CcpSettings, Result

# The least cost known in $; then the most that ccp may be above it, in %, and may take, in seconds.
TARGETS = {
    "pjm5-gas7": (913_590.80, 0.1, 60),
    "ieee118-gas48": (8_416_783.21, 0.5, 595),
    "rts73-gaslib40": (10_464_243.25, None, None),
}


def excess(case: Case, result: Result) -> float:
    """In %. A generated case that stands in has no known cost, so sqp's is taken."""
    known = TARGETS[case.name][0] if os.environ.get("JCCOPF_DATA") else solve_ready(case).cost
    return 100 * (result.cost / known - 1)


def verdict(result: Result) -> str:
    return ", ".join(broken_rules(result)) or "passes"


def targets() -> None:
    for name, (_, most_excess, most_seconds) in TARGETS.items():
        case = cases.load(name)
        result, seconds = timed(lambda case=case: solve_ready(case, method="ccp"))
        summary, most_gap = result.summary, 1 if name == "pjm5-gas7" else None
        rows = [
            ["cost above the known one, %", *against(excess(case, result), at_most=most_excess)],
            ["seconds", *against(seconds, at_most=most_seconds)],
            ["proved gap, %", *against(100 * summary["optimality_gap"], at_most=most_gap)],
        ]
        how = f"{summary['iterations']} rounds, {summary['ccp']['misocps']} MISOCPs, {summary['ccp']['directions']}"
        print_table([case.name, "figure", "target", ""], rows, f"${result.cost:,.2f}; {how}; checker {verdict(result)}")


def bounds() -> None:
    rows = []
    for name in cases.SIZES:
        summary = solve_ready(case := cases.load(name), certify=True).summary
        figures = summary["cost"], summary["lower_bound"], 100 * summary["optimality_gap"], summary["seconds"]["bound"]
        rows.append([case.name, *figures])
    print_table(["case", "cost of sqp, $", "lower bound, $", "proved gap, %", "seconds"], rows, "--certify")


def directions() -> None:
    case, rows = cases.load("pjm5-gas7"), []
    for mode, warm_start in (("free", False), ("free", True), ("held", True), ("suggested", True)):
        settings = CcpSettings(directions=mode, warm_start=warm_start)
        result, seconds = timed(lambda settings=settings: solve_ready(case, method="ccp", ccp=settings))
        counts = result.summary["iterations"], result.summary["ccp"]["misocps"]
        rows.append([mode, "yes" if warm_start else "no", *counts, excess(case, result), seconds, verdict(result)])
    header = ["directions", "warm start", "rounds", "MISOCPs", "above the known cost, %", "seconds", "checker"]
    print_table(header, rows, f"Directions on {case.name}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (targets, bounds, directions)}
    sys.modules.update(gurobipy=None)  # as if it were not installed
    print(machine())
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
