"""A run's folder as it grows. Rows are appended first; state.npz then says how much of each table counts."""

from __future__ import annotations

import shutil
import zlib
from pathlib import Path
from typing import Any

import pandas as pd

from jccopf.case.case import Case
from jccopf.case.write import write_case_files
from jccopf.elements.element import Arrays
from jccopf.files.atomic import append_bytes
from jccopf.files.documents import Document, read_archive, write_archive, write_json
from jccopf.files.folders import drop_stale_report, file_checksum
from jccopf.files.own_tables import table_bytes
from jccopf.files.text import file_error
from jccopf.program.program import Point
from jccopf.result.run import STATE, STATE_FORMAT
from jccopf.result.run_layout import run_tables
from jccopf.rolling.ledger import with_whole_counts
from jccopf.rolling.settling import SystemState
from jccopf.rolling.stepper import RunState, Stepper
from jccopf.rolling.stocks import Stocks
from jccopf.rolling.valuation import StockAccount

_CANNOT_GO_ON = "so the run cannot go on. Use a new folder."
_OF_EARLIER_RELEASE = (
    "an earlier release began this run, and settled its periods by other rules or not at all, so it cannot go on. "
    "It is left as it is, and still opens with read_run and jccopf report. Use a new folder."
)


def require_current_run(path: Path) -> None:
    """Refuse a folder that holds a run of an earlier release."""
    if (path / STATE).is_file() and read_archive(path / STATE, STATE_FORMAT).get("cannot_go_on"):
        raise file_error(str(path), _OF_EARLIER_RELEASE)


class RunFolder:
    """Appends a run's windows to its folder. `facts` are those that were last saved, and empty in a new run."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._stored = Document()
        if (path / STATE).exists():
            self._stored = read_archive(path / STATE, STATE_FORMAT)
        elif (path / "summary.json").exists():
            raise file_error(str(path), f"its {STATE} is missing, {_CANNOT_GO_ON}")
        self.facts: Document = self._stored.get("facts", {})
        self._written: dict[str, list[int]] = self._stored.get("tables", {})  # the size and checksum of each
        self._headers: dict[str, list[str]] = {}

    def restore(self, stepper: Stepper) -> None:
        """Put the stored state into a new stepper."""
        stepper.state = _state_from(self._stored, stepper.state.system.stocks)
        stepper.tracks.restore(self._stored["learning"], str(self.path / STATE))

    def open(self, case: Case) -> None:
        """Get ready to append: cut off whatever a killed run wrote past its last state, or write a new run's case."""
        for name, (size, checksum) in self._written.items():
            path = self.path / f"{name}.csv"
            if not path.is_file() or file_checksum(path, size) != checksum:
                raise file_error(str(path), f"it was changed or removed since jccopf wrote it, {_CANNOT_GO_ON}")
        for name in {*run_tables(), *self._written}:
            if name in self._written:
                with (self.path / f"{name}.csv").open("r+b") as file:
                    self._headers[name] = file.readline().decode().strip().split(",")
                    file.truncate(self._written[name][0])
            else:
                (self.path / f"{name}.csv").unlink(missing_ok=True)
        if not self.facts:
            shutil.rmtree(self.path / "case", ignore_errors=True)
            write_case_files(case, self.path / "case")

    def append(self, tables: dict[str, pd.DataFrame], stepper: Stepper, facts: dict[str, Any]) -> None:
        """Append the rows of some windows, and then store the state that counts them."""
        for name, frame in tables.items():
            size, checksum = self._written.get(name, (0, 0))
            # A table keeps the columns that it was begun with, perhaps by an earlier release.
            frame = frame.reindex(columns=self._headers.setdefault(name, list(frame.columns)))
            data = table_bytes(with_whole_counts(frame), header=not size)
            append_bytes(self.path / f"{name}.csv", data)
            self._written[name] = [size + len(data), zlib.crc32(data, checksum)]
        stored = {"format": STATE_FORMAT.number, "facts": facts, "tables": self._written}
        write_archive(stored | _stored_state(stepper.state) | {"learning": stepper.tracks.state()}, self.path / STATE)
        self.write_summary(facts)
        drop_stale_report(self.path)

    def write_summary(self, summary: dict[str, Any]) -> None:
        write_json(summary, self.path / "summary.json")


def _stored_state(state: RunState) -> Document:
    system = state.system
    stored: Document = {"first": state.first_time, **system._asdict(), "account": system.account._asdict()}
    stored["warm_start"] = None
    if (point := state.warm_start) is not None:
        stored["warm_start"] = {
            "values": _by_table(point.values),
            "multipliers": _by_table(point.multipliers),
            "curve_multipliers": _by_table(point.curve_multipliers),
        }
    return stored


def _state_from(stored: Document, initial: Stocks) -> RunState:
    """A stock that the stored run did not know of starts as in a new one."""
    system = SystemState(
        Stocks(initial | stored["stocks"]),
        StockAccount(**stored["account"]),
        Stocks(initial | stored["opening"]),
        stored["stock_values"],
    )
    state = RunState(system, stored["first"], stored["facts"]["windows"], stored["facts"]["periods"])
    if point := stored["warm_start"]:
        state.warm_start = Point(
            _by_key(point["values"]),
            _by_key(point["multipliers"]),
            _by_key(point["curve_multipliers"]),
        )
    return state


def _by_table(arrays: dict[tuple[str, str], Any]) -> dict[str, Arrays]:
    tables: dict[str, Arrays] = {}
    for (table, name), array in arrays.items():
        tables.setdefault(table, {})[name] = array
    return tables


def _by_key(tables: dict[str, Arrays]) -> dict[tuple[str, str], Any]:
    return {(table, name): array for table, arrays in tables.items() for name, array in arrays.items()}
