"""`solve_many` against a loop of `solve`, on variations of a case: python bench/batches.py [CASE ...]

Each variation has its own load, wind, price of gas and ε. Both sides run on one core, in turns.
"""

from __future__ import annotations

import processes  # noqa: F401  # It keeps this process to one core.

# isort: split
import sys

import cases
import numpy as np
from timing import machine, print_table, race

import jccopf

VARIATIONS = {"pjm5-gas7": 32, "rts73-gaslib40": 12, "ieee118-gas48": 12}


def varied(case: jccopf.Case, rng: np.random.Generator) -> jccopf.Case:
    load, wind, price = rng.uniform([0.95, 0.9, 0.9], [1.02, 1.0, 1.1])
    return case.replace(
        loads=case.loads.assign(p_mw=load * case.loads["p_mw"]),
        profiles=case.profiles.assign(**wind * case.profiles[case.wind_farms.index]),
        wells=case.wells.assign(cost=price * case.wells["cost"]),
    )


def row(name: str) -> list[object]:
    case = cases.load(name).replace(history=None, holdout=None)
    count = VARIATIONS[name]
    rng = np.random.default_rng(0)
    variations = [varied(case, rng) for _ in range(count)]
    epsilons = rng.uniform(0.04, 0.1, count).tolist()
    works = {
        "loop": lambda: list(map(jccopf.solve, variations, epsilons)),
        "batch": lambda: jccopf.solve_many(variations, epsilons),
    }
    in_loop, in_batch = (np.array([result.cost for result in work()], float) for work in works.values())
    loop, batch = (1e3 * seconds / count for seconds in race(works, rounds=2).values())
    solved = f"{np.isfinite(in_loop).sum()} and {np.isfinite(in_batch).sum()} of {count}"
    return [case.name, loop, batch, loop / batch, solved, f"{np.nanmax(abs(in_batch / in_loop - 1)):.4%}"]


if __name__ == "__main__":
    header = ["case", "solve, ms each", "solve_many, ms each", "times as fast", "solved", "costs differ by"]
    print_table(header, map(row, sys.argv[1:] or VARIATIONS), machine())
