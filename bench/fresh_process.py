"""Solves in a fresh process, on one core: python bench/fresh_process.py [PART...]

The parts are command (the whole command against the baseline's script) and continent (a day on 9,241 buses).
"""

from __future__ import annotations

import json
import tempfile
from pathlib import Path

from processes import ROOT, python

# isort: split
import cases
from reference import casefile, check_dispatch
from timing import chosen_parts, machine, print_table, race

_SOLVE = """
import json, resource, sys, time, jccopf
case, started = jccopf.read_case(sys.argv[1]), time.process_time()
result = jccopf.solve(case, mixture=case.mixture)
seconds, peak = time.process_time() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
result.write(sys.argv[2])
print(json.dumps([seconds, peak / 2 ** (30 if sys.platform == "darwin" else 20), result.cost]))
"""


def continent(work: Path) -> None:
    case = cases.continent()
    folder = work / "continent"
    case.write(folder)
    seconds, gibibytes, cost = json.loads(python(ROOT, "-c", _SOLVE, folder, work / "result"))
    plain = casefile.Case(folder)
    mixture = casefile.Mixture(folder / "mixture.json", plain.wind_farms.id, plain.periods)
    breaches = check_dispatch.breaches(plain, work / "result", mixture, 0.05, False, False)[0]
    verdict = ", ".join(check_dispatch.broken_rules(breaches)) or "passes"
    header = ["case", "first call, s", "whole process, GiB", "cost, $", "checker"]
    print_table(header, [[case.name, seconds, gibibytes, cost, verdict]], "A continental grid")


def command(work: Path) -> None:
    cases.load("pjm5-gas7").write(folder := work / "small")
    arguments = (folder, "--mixture", folder / "mixture.json", "--out")
    seconds = race(
        {
            "ours": lambda: python(ROOT, "-m", "jccopf", "solve", *arguments, work / "ours"),
            "theirs": lambda: python(ROOT / "tests", "-m", "reference.ipopt_baseline", *arguments, work / "theirs"),
        }
    )
    row = [seconds["theirs"], seconds["ours"], seconds["ours"] / seconds["theirs"]]
    print_table(["the baseline's script, s", "jccopf solve, s", "times as long"], [row], "Whole commands")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for part in chosen_parts([command, continent]):
            part(Path(folder))
    print(f"\nOn {machine()}")
