"""Read a history: wide or long, from one file or from one of forecasts and one of actuals."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
import pandas as pd

from jccopf.case.history import History
from jccopf.case.history_columns import LONG_NAMES, SIDES, Series, read_series
from jccopf.case.history_time import TIME_NAMES, Timing
from jccopf.errors import Fault, InputError, raise_faults, suggest
from jccopf.files.names import respell
from jccopf.files.reading import read_table
from jccopf.files.table import Table
from jccopf.files.text import StrPath, file_error

logger = logging.getLogger(__name__)
HistorySource: TypeAlias = History | pd.DataFrame | StrPath
_NEEDED = {"both": SIDES, "forecast": SIDES[:1], "actual": SIDES[1:], "any": ()}


def _sides(series: Series, need: str) -> tuple[dict[str, dict[str, np.ndarray]], dict[str, np.ndarray]]:
    """The columns of each side by variable, and the other columns."""
    forecast, actual, others = (
        {name: column for (name, side), column in series.values.items() if side == wanted} for wanted in (*SIDES, None)
    )
    spelt = respell(actual, forecast)
    sides = {
        "forecast": forecast,
        "actual": dict(zip(spelt, actual.values(), strict=True)) if len(set(spelt)) == len(spelt) else actual,
    }
    if need in SIDES and not forecast and not actual:
        return sides | {need: others}, {}
    return sides, others


def _unpaired(table: Table, sides: dict[str, dict[str, np.ndarray]], need: str) -> Iterator[Fault]:
    if not any(sides.values()):
        wanted = " and ".join(f"<id>_{side}" for side in _NEEDED[need] or SIDES)
        two_files = "" if need in SIDES else " Columns of plain ids need a file of forecasts and a file of actuals."
        yield table.fault(None, None, f"there are no columns named {wanted}.{two_files}")
        return
    for side, other in (SIDES, SIDES[::-1]):
        if sides[side] or side in _NEEDED[need]:
            spare = [f"{name}_{side}" for name in sides[side] if name not in sides[other]]
            for name in (name for name in sides[other] if name not in sides[side]):
                cause = f"there is no column {name}_{side} to go with it.{suggest(f'{name}_{side}', spare)}"
                yield table.fault(None, f"{name}_{other}", cause)


def _from_table(table: Table, need: str) -> History:
    if not len(table):
        raise file_error(table.file, "it has no rows.")
    timing = Timing(table)
    time, issued = timing.time(), timing.issued()
    moments = [time] if issued is None else [time, issued]
    series = read_series(table, timing.columns, moments, skipped="actual" if need == "forecast" else None)
    sides, others = _sides(series, need)
    header_faults = any(fault.row == table.header_row and fault.column for fault in series.faults)
    raise_faults(
        [*timing.faults, *series.faults, *(() if header_faults else _unpaired(table, sides, need))], table.file
    )
    variables, rows = tuple(sides["forecast"] or sides["actual"]), series.positions
    blank = np.full(len(rows), np.nan)
    forecast, actual = (np.column_stack([sides[side].get(name, blank) for name in variables]) for side in SIDES)
    times = [seconds[rows].astype(np.int64).astype("datetime64[s]") for seconds in moments]
    return History(
        variables,
        times[0],
        forecast,
        actual,
        issued=None if issued is None else times[1],
        others=pd.DataFrame(others) if others else None,
        source=table.file,
        rows=table.rows[rows],
    )


def _checked(history: History, need: str) -> History:
    """A history that was built in Python, with its arrays as the fields promise."""
    try:
        time = np.asarray(history.time, dtype="datetime64[s]")
        issued = None if history.issued is None else np.asarray(history.issued, dtype="datetime64[s]")
        forecast = np.asarray(history.forecast, dtype=float)
        actual = np.full_like(forecast, np.nan) if need == "forecast" else np.asarray(history.actual, dtype=float)
    except (TypeError, ValueError) as error:
        raise file_error(history.source, f"its times and values must be arrays of times and numbers: {error}") from None
    variables = tuple(map(str, history.variables))
    shape = (time.size, len(variables))
    is_timed = all(part.shape == shape[:1] for part in (time, issued) if part is not None)
    if not is_timed or not forecast.shape == actual.shape == shape:
        cause = (
            f"it has {shape[0]} times and {shape[1]} variables, but forecasts of shape {forecast.shape} and actuals "
            f"of shape {actual.shape}."
        )
        raise file_error(history.source, cause)
    if len(set(variables)) < len(variables):
        raise file_error(history.source, "a variable is listed twice.")
    if np.isnat(time).any() or np.isinf(forecast).any() or np.isinf(actual).any():
        raise file_error(history.source, "a time is missing, or a value is infinite.")
    return dataclasses.replace(history, variables=variables, time=time, forecast=forecast, actual=actual, issued=issued)


def as_history(source: HistorySource, need: str = "both", label: str = "the history") -> History:
    """A history from a file, a DataFrame or one in memory.

    `need` is "both", "forecast" (actuals are never read), "actual" or "any". A side that is not there is NaN.
    """
    if isinstance(source, History):
        history = _checked(source, need)
    elif isinstance(source, pd.DataFrame):
        is_timed = isinstance(source.index, pd.DatetimeIndex) and source.index.name is None
        history = _from_table(Table.of_frame(source.rename_axis("") if is_timed else source, label), need)
    else:
        history = _from_table(read_table(source, (*TIME_NAMES, *LONG_NAMES)), need)
    for side in _NEEDED[need]:
        if (values := getattr(history, side)).size and np.isnan(values).all():
            raise file_error(history.source, f"it holds no {side}s.")
    return history


def _step(time: np.ndarray) -> np.timedelta64 | None:
    """The most common time between rows."""
    steps, counts = np.unique(np.diff(np.unique(time)), return_counts=True)
    return steps[counts.argmax()] if len(steps) else None


def _joined(forecasts: History, actuals: History) -> History:
    """Each forecast with the mean of the actuals in its period."""
    names = respell(actuals.variables, forecasts.variables)
    spare = [name for name in names if name not in forecasts.variables]
    raise_faults(
        Fault(actuals.source, None, None, f"there are no actuals of {name!r}.{suggest(name, spare)}")
        for name in forecasts.variables
        if name not in names
    )
    step, finer = _step(forecasts.time), _step(actuals.time)
    if step is not None and finer is not None and step != finer:
        lengths = f"actuals are {finer.item()} apart, and the forecasts of {forecasts.source} {step.item()}"
        if finer > step:
            raise file_error(actuals.source, f"its {lengths}. Give actuals at least as often as forecasts.")
        logger.info("%s: the %s; they are averaged over each forecast's period", actuals.source, lengths)
    starts, start_of_row = np.unique(forecasts.time, return_inverse=True)
    period = np.searchsorted(starts, actuals.time, side="right") - 1
    inside = (period >= 0) & (actuals.time - starts[period] < (np.timedelta64(1, "s") if step is None else step))
    if not inside.any():
        raise file_error(actuals.source, f"none of its times falls in a period of {forecasts.source}.")
    values = actuals.actual[inside][:, [names.index(name) for name in forecasts.variables]]
    means = pd.DataFrame(values).groupby(period[inside]).mean().reindex(range(len(starts))).to_numpy()
    return dataclasses.replace(forecasts, actual=means[start_of_row])


def read_history(path: HistorySource, actuals: HistorySource | None = None) -> History:
    """Read forecasts and actuals from CSV, Parquet, Excel or a DataFrame. A side that is not there is NaN.

    With `actuals`, `path` holds the forecasts, and the columns of both may be plain ids. Actuals that come more often
    than the forecasts are averaged over each forecast's period.
    """
    if actuals is None:
        return as_history(path, "any")
    read = []
    faults: list[Fault] = []
    for source, side in zip((path, actuals), SIDES, strict=True):
        try:
            read.append(as_history(source, side, f"the {side}s"))
        except InputError as error:
            faults += error.faults
    raise_faults(faults, "The history")
    return _joined(*read)
