"""A dispatch as arrays: its injections, its cost and its tables, from its own numbers alone."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jccopf.case.case import Case
from jccopf.elements import ELEMENTS, cost_parts, elements_of
from jccopf.elements.element import KindSchedule, Schedule
from jccopf.elements.grid import summed_by

# A table, a limit, the ids, which entries to list, and numbers for them.
Marked = tuple[str, str, pd.Index, np.ndarray, dict[str, np.ndarray]]


def blank_schedule(case: Case) -> Schedule:
    """Every column of a result, filled with zeros."""
    return {
        table: {column: np.zeros((case.periods, len(case.compiled.tables[table]))) for column in kind.results}
        for table, kind in ELEMENTS.items()
        if kind.results
    }


def injections(case: Case, schedule: Schedule) -> tuple[np.ndarray, np.ndarray]:
    """The power into each bus, and the gas into each node."""
    power = np.zeros((case.periods, len(case.buses)))
    gas = np.zeros((case.periods, len(case.gas_nodes)))
    for kind in elements_of(case):
        dispatch = KindSchedule(schedule, kind.table)
        for column, amount in kind.power(dispatch):
            power += summed_by(amount, kind.at(column), power.shape[1])
        for column, amount in kind.gas(dispatch):
            gas += summed_by(amount, kind.at(column), gas.shape[1])
    return power, gas


def cost_by_period(case: Case, schedule: Schedule) -> dict[str, np.ndarray]:
    """Each part of the cost, in $ for each period."""
    costs = {part: np.zeros(case.periods) for part in cost_parts()}
    for kind in elements_of(case):
        for part, per_hour in kind.costs(KindSchedule(schedule, kind.table)):
            costs[part] += case.period_hours * per_hour.sum(axis=1)
    return costs


def long_table(ids: pd.Index, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """A row for each period and id."""
    periods = len(next(iter(columns.values())))
    keys = {"period": np.repeat(np.arange(1, periods + 1), len(ids)), "id": np.tile(ids.to_numpy(object), periods)}
    return pd.DataFrame(keys | {name: numbers.ravel() for name, numbers in columns.items()})


class MarkedRows(NamedTuple):
    """The arguments of `marked_rows`, for a table that may never be asked for."""

    periods: int
    marked: Sequence[Marked]
    columns: Sequence[str]

    def frame(self) -> pd.DataFrame:
        return marked_rows(*self)


def marked_rows(periods: int, marked: Iterable[Marked], columns: Sequence[str]) -> pd.DataFrame:
    """A table with a row for each marked entry.

    Marks are periods x elements. Marks over the elements alone belong to the last period, and so does a single mark,
    which is about all the elements together and gets a blank id.
    """
    cells: dict[str, list[np.ndarray]] = {name: [] for name in ("table", "id", "limit", "period", *columns)}
    for table, name, ids, marks, numbers in marked:
        period, element = np.nonzero(np.atleast_2d(marks))
        if not len(period):
            continue
        cells["table"].append(np.full(len(period), table, object))
        cells["id"].append(ids.to_numpy(object)[element] if np.ndim(marks) else np.array([""], object))
        cells["limit"].append(np.full(len(period), name, object))
        cells["period"].append(period + (1 if np.ndim(marks) == 2 else periods))
        for column in columns:
            cells[column].append(np.atleast_2d(numbers[column])[period, element])
    types = {"table": object, "id": object, "limit": object, "period": int}
    return pd.DataFrame(
        {name: np.concatenate([np.zeros(0, types.get(name, float)), *parts]) for name, parts in cells.items()}
    )
