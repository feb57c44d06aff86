"""The seeded family of awkward cases, against IPOPT: python bench/convergence.py [COUNT]

With real data, every fourth is a variation of pjm5-gas7 and every fortieth one of ieee118-gas48.
"""

from __future__ import annotations

import os
import sys

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

from collections import Counter

import cases
import numpy as np
from judge import broken_rules, ipopt, solve_ready
from timing import print_table
from variations import variation

import jccopf


def main(count: int) -> bool:
    small, large = cases.load("pjm5-gas7"), cases.load("ieee118-gas48")
    outcomes, dearer, rounds, misses = Counter(), [], [], []
    for seed in range(count):
        case, twists = variation(seed, large if seed % 40 == 0 else small if seed % 4 == 0 else None)
        case = case.replace(curtailment="fixed")  # as the baseline models it
        try:
            result = solve_ready(case)
        except jccopf.InputError:
            outcomes["not run", "refused: no unit is left to answer the wind"] += 1
            continue
        baseline, ours = ipopt(case), result.status
        if ours == "solved":
            ours = "breaks a rule" if broken_rules(result) else "passes"
            rounds.append(result.summary["iterations"])
        outcomes["passes" if baseline["passes"] else "finds no point", ours] += 1
        if baseline["passes"] and ours == "passes":
            dearer.append((result.cost - baseline["cost"]) / abs(baseline["cost"]))
        if ours == "breaks a rule" or (baseline["passes"] and (ours != "passes" or dearer[-1] > 1e-3)):
            misses.append(seed)
            print(f"worse than IPOPT: seed {seed}, {', '.join(twists)}", flush=True)
    print_table(["IPOPT", "jccopf", "cases"], [[*pair, number] for pair, number in outcomes.most_common()])
    print(f"\nCost over IPOPT's: {min(dearer):+.4%} to {max(dearer):+.4%}.")
    print(f"Rounds: {np.median(rounds):g} at the median, {max(rounds)} at most. ")
    print(f"In {len(misses)} of {count} cases, jccopf broke a rule, failed where IPOPT did not, or cost 0.1% more.")
    return not misses


if __name__ == "__main__":
    sys.exit(not main(int(sys.argv[1]) if sys.argv[1:] else 400))
