"""Warm windows and batches against an earlier checkout: python bench/throughput.py TREE [PART...] [CASE...]

The parts are windows (with their learning), given (windows with the case's own mixture), batches and cold. Each side
runs in a process of its own, in turns, on one core, and is timed by its CPU time. Both keep the whole error of a
spilled farm, and settle within the ramps.

Two runs soon differ in their stocks, and may learn differently. So the cost of each of this tree's windows is compared
with the earlier tree's for that very window: the same mixture and the same stocks, solved apart from the timed run.
"""

from __future__ import annotations

import json
import sys
import tempfile
from pathlib import Path
from subprocess import Popen
from typing import Any

from processes import ROOT, started

# isort: split
import cases
import numpy as np
from timing import machine, print_table

# For each case: the windows, the batches, and the cases in a batch.
SIZES = {"pjm5-gas7": (48, 2, 32), "rts73-gaslib40": (12, 1, 12), "ieee118-gas48": (12, 1, 12)}
WARM_UP = 3  # turns that compile, and are left out

_SIDE = """
import json, sys, time, numpy as np, jccopf
case, part, size = jccopf.read_case(sys.argv[1]).replace(curtailment="fixed"), sys.argv[2], int(sys.argv[3])
errors = {"reproducible": True, "later_history": "borrow"} if part == "windows" else {"mixture": case.mixture}
roller, rolls = jccopf.Roller(case, settle="ramps", **errors), part in ("windows", "given")
rng = np.random.default_rng(0)

def varied():
    load, wind, price = rng.uniform([0.95, 0.9, 0.9], [1.02, 1.0, 1.1])
    return case.replace(
        loads=case.loads.assign(p_mw=load * case.loads["p_mw"]),
        profiles=case.profiles.assign(**wind * case.profiles[case.wind_farms.index]),
        wells=case.wells.assign(cost=price * case.wells["cost"]),
        history=None,
        holdout=None,
    )

for line in sys.stdin:
    command, folder = json.loads(line)
    if command == "write":
        results[0].case.replace(mixture=results[0].mixture).write(folder)
        print(json.dumps(None), flush=True)
        continue
    if command == "solve":
        window = jccopf.read_case(folder).replace(curtailment="fixed")
        print(json.dumps(jccopf.solve(window, mixture=window.mixture).cost or float("nan")), flush=True)
        continue
    count = 0 if rolls else size if command == "timed" else min(size, 2)
    variations, epsilons = [varied() for _ in range(count)], rng.uniform(0.04, 0.1, count).tolist()
    started = time.process_time()
    if rolls:
        results = [roller.plan(case.holdout)]
        roller.carry_out(case.holdout)
    elif part == "batches" and hasattr(jccopf, "solve_many"):
        results = jccopf.solve_many(variations, epsilons)
    else:
        results = list(map(jccopf.solve, variations, epsilons))
    seconds = time.process_time() - started
    print(json.dumps([seconds, [result.cost or float("nan") for result in results]]), flush=True)
"""


def ask(side: Popen, command: str, folder: Path | None = None) -> Any:
    print(json.dumps([command, str(folder)]), file=side.stdin, flush=True)
    return json.loads(side.stdout.readline())


def in_turns(tree: Path, folder: Path, part: str, size: int, turns: int) -> tuple[np.ndarray, np.ndarray]:
    """The seconds (2 x turns) and the costs (2 x solves) of the earlier tree and of this one."""
    seconds: list[list[float]] = [[], []]
    costs: list[list[float]] = [[], []]
    arguments = ("-c", _SIDE, folder, part, size)
    rolls = part in ("windows", "given")
    windows = [folder.with_name(f"{folder.name}-{part}-{turn}") for turn in range(turns)]
    with started(tree, *arguments) as then, started(ROOT, *arguments) as now:
        for _ in range(WARM_UP if rolls else 1):
            for process in (then, now):
                ask(process, "warm up")
        for window in windows:
            for side, process in enumerate((then, now)):
                taken, of_results = ask(process, "timed")
                seconds[side].append(taken)
                costs[side] += of_results
            if rolls:
                ask(now, "write", window)
        if rolls:
            costs[0] = [ask(then, "solve", window) for window in windows]
    return np.array(seconds), np.array(costs)


def compare(tree: Path, work: Path, part: str, names: list[str]) -> None:
    rows = []
    for name in names:
        windows, batches, size = SIZES[name]
        size, turns = {
            "windows": (1, windows),
            "given": (1, windows // 2),
            "batches": (size, batches),
            "cold": (1, windows // 3),
        }[part]
        cases.load(name).write(work / name)
        seconds, costs = in_turns(tree, work / name, part, size, turns)
        theirs, ours = 1000 * seconds.mean(axis=1) / size
        solved = " and ".join(map(str, np.isfinite(costs).sum(axis=1)))
        difference = f"{np.nanmax(abs(costs[1] / costs[0] - 1)):.4%}"
        rows.append([name, theirs, ours, theirs / ours, solved, difference])
    print_table(["case", "then, ms", "now, ms", "ratio", "solved", "costs differ by"], rows, part)
    sys.stdout.flush()


if __name__ == "__main__":
    parts = ("windows", "given", "batches", "cold")
    if len(sys.argv) < 2 or set(sys.argv[2:]) - {*parts, *SIZES}:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        for part in [part for part in parts if part in sys.argv] or parts:
            names = [name for name in SIZES if name in sys.argv] or list(SIZES)
            compare(Path(sys.argv[1]).resolve(), Path(folder), part, names)
    print(f"\nOn {machine()}")
