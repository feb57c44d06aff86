"""How the time of commit's relaxations and cuts grows with the horizon: python bench/commitment.py [CASE ...]"""

from __future__ import annotations

import sys

import cases
from timing import machine, print_table

import jccopf

DAYS = 10


def row(name: str) -> list[object]:
    """The best of five runs of each horizon, in turns."""
    day = cases.load(name).replace(history=None, holdout=None)
    runs = [jccopf.commit(case, mixture=case.mixture).summary for case in [day, cases.repeated(day, DAYS)] * 5]
    short, long = (
        min(summaries, key=lambda summary: summary["seconds"]["cuts"]) for summaries in (runs[::2], runs[1::2])
    )
    cuts = [summary["seconds"]["cuts"] for summary in (short, long)]
    wholes = [sum(summary["seconds"].values()) for summary in (short, long)]
    return [name, *cuts, cuts[1] / cuts[0], *wholes, long["status"], long["gap"]]


if __name__ == "__main__":
    print(machine())
    header = ["case", "cuts of a day, s", f"of {DAYS} days, s", "times"]
    header += ["all of a day, s", f"of {DAYS} days, s", "status", "gap"]
    print_table(header, map(row, sys.argv[1:] or ["pjm5-gas7"]))
