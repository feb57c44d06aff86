"""Turn the records of finished windows into the tables of a run."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from jccopf.case.case import Case
from jccopf.elements import ELEMENTS
from jccopf.result.run import Run
from jccopf.result.run_layout import TEXT, run_tables
from jccopf.rolling.realised import realised_result
from jccopf.rolling.stepper import Stepper, WindowRecord

# The endings of the columns that hold whole numbers.
_COUNTS = ("window", "period", "held_periods", "iterations", "components", "history_rows", "_violations", "units_on")


class _LazyTables(Mapping[str, pd.DataFrame]):
    """Tables that are made when one is first asked for. On a small case that costs a tenth of a window."""

    def __init__(self, make: Callable[[], dict[str, pd.DataFrame]]) -> None:
        self._make = make

    @cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        return self._make()

    def __getitem__(self, name: str) -> pd.DataFrame:
        return self._tables[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    def __repr__(self) -> str:
        return repr(self._tables)


def lazy_tables_of(case: Case, variables: Sequence[str], window: WindowRecord) -> Mapping[str, pd.DataFrame]:
    return _LazyTables(partial(tables_of, case, variables, [window]))


def tables_of(case: Case, variables: Sequence[str], windows: Sequence[WindowRecord]) -> dict[str, pd.DataFrame]:
    """The windows' tables, with the types that they have once written and read. One with no rows is left out."""
    layout = run_tables()
    periods = [period for window in windows for period in window.periods]
    rows_by_table = {
        "windows": [window.row for window in windows],
        "periods": [period.row for period in periods],
        "violations": [
            violation._asdict() | {"period": period.row["period"]}
            for period in periods
            for violation in period.violations
        ],
        "breaches": [
            breach._asdict() | {"period": period.row["period"]} for period in periods for breach in period.breaches
        ],
        "relaxations": [
            row | {"window": window.row["window"]}
            for window in windows
            if window.relaxations is not None
            for row in window.relaxations.to_dict("records")
        ],
    }
    tables = {
        table: {name: _column(name, [row.get(name) for row in rows]) for name in layout[table]}
        for table, rows in rows_by_table.items()
        if rows
    }
    for table, names in layout.items():
        if not periods or table not in periods[0].tables:
            continue
        ids = list(getattr(case, table).index if table in ELEMENTS else periods[0].tables[table].get("id", variables))
        tables[table] = {
            "period": np.repeat([period.row["period"] for period in periods], len(ids)),
            "id": _column("id", ids * len(periods)),
            **{name: np.concatenate([period.tables[table][name] for period in periods]) for name in names[2:]},
        }
    return {table: pd.DataFrame(columns, copy=False) for table, columns in tables.items()}


def run_of(case: Case, facts: dict[str, Any], batches: Sequence[dict[str, pd.DataFrame]], stepper: Stepper) -> Run:
    """A run in memory, from the tables of all its windows."""
    tables = {
        name: pd.concat([batch[name] for batch in batches if name in batch], ignore_index=True)
        for name in set().union(*batches)
    }
    opening = stepper.state.system.opening
    assert opening is not None
    return Run(case, facts, tables.get, lambda run: realised_result(run, stepper.settler, opening))


def _column(name: str, values: list[Any]) -> Any:
    if name in TEXT:
        return pd.Index([value or "" for value in values], dtype=object)  # pandas would convert an array of objects
    is_whole = name.endswith(_COUNTS) and None not in values
    return np.array(values, "datetime64[s]" if name == "time" else int if is_whole else float)


def with_whole_counts(frame: pd.DataFrame) -> pd.DataFrame:
    """Give the counts that have blanks a type that is written with no decimal point."""
    counts = [name for name, kind in frame.dtypes.items() if name.endswith(_COUNTS) and kind.kind == "f"]
    return frame.astype(dict.fromkeys(counts, "Int64")) if counts else frame
