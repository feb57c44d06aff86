"""The dispatch against IPOPT, over long horizons, and with optimal shares: python bench/dispatch.py [PART...]

The parts are speed, large, horizon and shares. Everything runs on one core.
"""

from __future__ import annotations

import processes  # noqa: F401  # It keeps this process to one core.

# isort: split
import resource
import sys
from functools import partial

import cases
from cases import verdict
from judge import ipopt, solve_ready
from timing import chosen_parts, machine, peak_memory, print_table, race, timed

ROUNDS = 7
CASES = ("pjm5-gas7", "ieee118-gas48", "rts73-gaslib40")


def speed() -> None:
    rows = []
    for name in CASES:
        case = cases.load(name)
        result, first = timed(lambda case=case: solve_ready(case))
        runs = [(ipopt(case), timed(lambda case=case: solve_ready(case))[1]) for _ in range(ROUNDS)]
        theirs, ours = min(run["total_seconds"] for run, _ in runs), min(seconds for _, seconds in runs)
        dearer = f"{result.cost / runs[0][0]['cost'] - 1:+.5%}"
        rows.append([case.name, theirs, ours, first, theirs / ours, dearer, verdict(result)])
    header = ["case", "IPOPT, s", "jccopf, s", "first call, s", "ratio", "cost over IPOPT", "checker"]
    print_table(header, rows, "From a cold start")


def large() -> None:
    case = cases.load("pegase1354-gaslib135")
    result, seconds = timed(lambda: solve_ready(case))
    gib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20)
    row = [case.name, seconds, gib, result.cost, verdict(result)]
    print_table(["case", "first call, s", "whole process, GiB", "cost, $", "checker"], [row], "A large case")


def horizon() -> None:
    rows = []
    for name in CASES:
        memories, solves = [], {}
        for days in (1, 10):
            case = cases.repeated(cases.load(name), days)
            result, solves[days] = solve_ready(case), partial(solve_ready, case)
            setup = (
                f"import cases, jccopf; case = cases.repeated(cases.load({name!r}), {days}); "
                "jccopf.solve(case, mixture=case.mixture, time_limit=1e-9)"
            )
            memories.append(peak_memory(setup, "jccopf.solve(case, mixture=case.mixture)"))
        day, long = race(solves, 3).values()
        rows.append([case.name, day, long, long / day, *memories, verdict(result)])
    header = ["case", "24, s", "240, s", "ratio", "24, MiB", "240, MiB", "checker"]
    print_table(header, rows, "24 against 240 periods; memory is what the solve adds")


def shares() -> None:
    rows = []
    for name in CASES:
        case = cases.load(name)
        fixed, free = solve_ready(case), solve_ready(case, participation="optimal")
        seconds = race({rule: partial(solve_ready, case, participation=rule) for rule in ("fixed", "optimal")})
        saving = 100 * (1 - free.cost / fixed.cost)
        rows.append([case.name, saving, seconds["optimal"], seconds["optimal"] / seconds["fixed"], verdict(free)])
    header = ["case", "saving, %", "seconds", "times the fixed", "checker"]
    print_table(header, rows, "Optimal participation")


if __name__ == "__main__":
    for part in chosen_parts([speed, large, horizon, shares]):
        part()
    print(f"\nOn {machine()}")
