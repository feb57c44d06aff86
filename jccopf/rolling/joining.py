"""Join the stretches of a run into one run's folder."""

from __future__ import annotations

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jccopf.case.case import Case
from jccopf.case.write import write_case_files
from jccopf.files.documents import read_archive, write_json
from jccopf.files.folders import drop_stale_report
from jccopf.files.own_tables import write_table
from jccopf.result.run import STATE, STATE_FORMAT, Run, stored_run
from jccopf.result.run_layout import run_tables
from jccopf.rolling.ledger import with_whole_counts
from jccopf.rolling.valuation import StockAccount


def joined_run(case: Case, folder: Path, parts: Sequence[Path], facts: dict[str, Any]) -> Run:
    """Write the tables of the stretches in `parts` end to end. The `facts` take the place of the last one's own."""
    states = [read_archive(part / STATE, STATE_FORMAT) for part in parts]
    runs = [stored_run(case, state["facts"], part) for state, part in zip(states, parts, strict=True)]
    accounts = [StockAccount(**state["account"]) for state in states]
    account = _joined_account(accounts)
    before = {
        counter: np.cumsum([0, *(state["facts"][f"{counter}s"] for state in states)])
        for counter in ("window", "period")
    }

    (folder / "summary.json").unlink(missing_ok=True)  # Until it is back, the folder holds no run.
    drop_stale_report(folder)
    for table in run_tables():
        frames = [
            _renumbered(table, frame, before["window"][number], before["period"][number])
            for number, run in enumerate(runs)
            if len(frame := getattr(run, table))
        ]
        if not frames:
            (folder / f"{table}.csv").unlink(missing_ok=True)
            continue
        joined = pd.concat(frames, ignore_index=True)
        # Each stretch priced its stocks at its own prices. The last period makes up the difference to the whole run's.
        for column in {"realised_cost", "realised_stocks_cost"} & set(joined.columns):
            joined.loc[len(joined) - 1, column] += account.cost - sum(part.cost for part in accounts)
        write_table(with_whole_counts(joined), folder / f"{table}.csv")
    shutil.rmtree(folder / "case", ignore_errors=True)
    write_case_files(case, folder / "case")

    totals = {
        "windows": int(before["window"][-1]),
        "periods": int(before["period"][-1]),
        "finished": bool(before["window"][-1] >= facts["windows_asked"]),
        "stock_prices": dict(zip(("power", "gas"), account.prices.tolist(), strict=True)),
        "settings": {name: value for name, value in states[0]["facts"]["settings"].items() if name != "stretch"},
        "stretches": (before["window"][:-1] + 1).tolist(),
    }
    run = stored_run(case, states[-1]["facts"] | totals | facts, folder)
    write_json(run.summary, folder / "summary.json")
    return run


def _joined_account(accounts: Sequence[StockAccount]) -> StockAccount:
    """What all the stretches drew from their stocks, at the prices that the uncut run has."""
    history = np.vstack([np.reshape(account.price_history, (-1, 2)) for account in accounts])
    prices = np.median(history, axis=0) if len(history) else accounts[-1].prices
    return StockAccount(np.sum([account.drawn for account in accounts], axis=0), history, prices)


def _renumbered(table: str, frame: pd.DataFrame, windows_before: int, periods_before: int) -> pd.DataFrame:
    """A relaxation's period counts within its window, and so stays as it is."""
    shifts = dict.fromkeys(("window", "refit_window"), windows_before)
    if table != "relaxations":
        shifts["period"] = periods_before
    return frame.assign(**{name: frame[name] + shift for name, shift in shifts.items() if name in frame})
