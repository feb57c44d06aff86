"""A sweep's folder: a line for each finished run as it comes in, and the table that is made from them."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jccopf.files.documents import FORMAT, plain, require_format
from jccopf.files.own_tables import write_table
from jccopf.files.text import file_error
from jccopf.sweep.plan import Request
from jccopf.sweep.tasks import OUTCOMES

KIND = "sweep"
TABLE, _LOG = "runs.csv", "finished.jsonl"
_COUNTS = ("samples", "iterations", "dirichlet_components", "components")


class Finished:
    """Outcomes by key. A run that ended in an error is kept for the table, but is done again."""

    def __init__(self, folder: Path) -> None:
        self._folder, self.outcomes = folder, dict[str, dict[str, Any]]()
        with (folder / _LOG).open("a+b") as file:
            file.seek(0)
            data = file.read()
            file.truncate(data.rfind(b"\n") + 1)  # a killed sweep may have left half a line
        for number, line in enumerate(data.split(b"\n")[:-1], start=1):
            try:
                entry = json.loads(line)
                version, self.outcomes[entry["run"]] = entry["format"], dict(entry["outcomes"])
            except (KeyError, TypeError, ValueError):
                raise file_error(
                    str(folder / _LOG), f"line {number} is damaged. Remove it to do its run again."
                ) from None
            require_format(version, str(folder / _LOG))

    def is_done(self, key: str) -> bool:
        return self.outcomes.get(key, {}).get("status", "error") != "error"

    def add(self, key: str, request: Request, outcomes: dict[str, Any]) -> None:
        entry = {"format": FORMAT, "run": key, "request": request._asdict(), "outcomes": outcomes}
        with (self._folder / _LOG).open("ab") as file:
            file.write(json.dumps(plain(entry)).encode() + b"\n")
        self.outcomes[key] = outcomes

    def write_table(self, runs: list[tuple[str, Request]]) -> pd.DataFrame:
        """A row for each of these runs that has finished, in their order."""
        rows = [
            {"run": key, **request._asdict(), **self.outcomes[key]} for key, request in runs if key in self.outcomes
        ]
        table = pd.DataFrame(rows, columns=["run", *Request._fields, *OUTCOMES]).replace({None: np.nan})
        table = table.astype(dict.fromkeys(_COUNTS, "Int64"))
        write_table(table, self._folder / TABLE)
        return table
