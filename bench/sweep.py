"""A sweep on two workers against one.

usage: python bench/sweep.py
With JCCOPF_DATA set, it runs on a reference case; otherwise on a generated one.
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
from pathlib import Path

import cases
import pandas as pd
import tomli_w
from timing import machine, print_table, timed

PLAN = {"error_models": ["conditional", "unconditional"], "seeds": [0, 1], "epsilon": [0.1, 0.05]}
DAYS = 15


def swept(home: Path, plan: dict[str, object], workers: int, name: str) -> tuple[pd.DataFrame, float]:
    """The whole command is timed, with the start of its workers."""
    (home / "plan.toml").write_text(tomli_w.dumps(plan))
    command = [sys.executable, "-m", "jccopf", *f"sweep plan.toml --out {name} --workers {workers} --quiet".split()]
    seconds = timed(lambda: subprocess.run(command, cwd=home, stdout=subprocess.DEVNULL, check=False))[1]
    return pd.read_csv(home / name / "runs.csv"), seconds


def main() -> None:
    case = cases.load("ieee118-gas48")
    times = pd.DatetimeIndex(case.holdout.time)
    midnights = times[times == times.normalize()][:-1]
    days = midnights[:: len(midnights) // DAYS][:DAYS].strftime("%Y-%m-%d").tolist()
    with tempfile.TemporaryDirectory() as name:
        home = Path(name)
        # The history spans the year. Borrowing its later rows lets all the days share a fit.
        plan = PLAN | {"cases": ["case"], "days": days, "later_history": "borrow"}
        case.write(home / "case")
        swept(home, plan | {"days": days[:1], "seeds": [0], "epsilon": [0.05]}, 2, "compile")
        one, slow = swept(home, plan, 1, "on-1")
        two, fast = swept(home, plan, 2, "on-2")
    pd.testing.assert_frame_equal(one[["run", "status", "cost"]], two[["run", "status", "cost"]], rtol=1e-4)
    row = [case.name, len(one), int((one["status"] == "solved").sum()), slow, fast, slow / fast]
    print_table(["case", "runs", "solved", "one worker, s", "two workers, s", "ratio"], [row])
    print(f"\n{machine()}")


if __name__ == "__main__":
    main()
