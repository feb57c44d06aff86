"""Histories, arrays and DataFrames, brought to one form."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jccopf.case.history import History
from jccopf.case.history_file import as_history
from jccopf.errors import Fault, InputError, raise_faults, suggest
from jccopf.files.names import respell

HOUR = 3600
DAY = 24 * HOUR
YEAR = 365.25 * DAY
MOST_VARIABLES = 200
LARGEST_VALUE = 1e30
_MOST_EPSILONS = 50


class Undated(History):
    """Periods in order, whose times say nothing of the clock or the calendar."""


class Unordered(Undated):
    """Bare numbers: a row may have nothing to do with the next."""


def in_seconds(times: np.ndarray) -> np.ndarray:
    """Datetimes as seconds since 1970."""
    return np.asarray(times, "datetime64[s]").astype(np.int64)


def capacities(history: History) -> np.ndarray:
    """Rows x variables; NaN where the history gives none."""
    stated = np.nan if history.capacity is None else np.asarray(history.capacity, float)
    return np.broadcast_to(stated, np.shape(history.forecast))


def numbers(name: str, values: Any) -> np.ndarray:
    """The argument `name` as an array of floats."""
    try:
        if isinstance(values, pd.DataFrame | pd.Series):
            return values.to_numpy(float, na_value=np.nan)
        return np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers only: {error}.") from None


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value <= most:
        raise InputError(f"{name} is {value!r}; it must be a whole number from {least} to {most:,}.")
    return int(value)


def checked_epsilons(epsilon: Any) -> np.ndarray:
    """One epsilon or a few, the largest first."""
    epsilons = np.unique(numbers("epsilon", epsilon))[::-1]
    if not 0 < len(epsilons) <= _MOST_EPSILONS or not ((epsilons > 0) & (epsilons <= 0.5)).all():
        raise InputError(f"epsilon is {epsilon!r}; it must be above 0 and at most 0.5. For 5%, write 0.05.")
    return epsilons


def checked_weights(sample_weight: Any, rows: int) -> np.ndarray:
    """A weight for each row, of which the largest is 1."""
    if sample_weight is None:
        return np.ones(rows)
    weights = numbers("sample_weight", sample_weight)
    if weights.shape != (rows,):
        raise InputError(f"sample_weight has the shape {weights.shape}, but there are {rows:,} rows.")
    if not np.isfinite(weights).all() or (weights < 0).any() or not weights.any():
        raise InputError("sample_weight must be finite and at least 0, and not 0 throughout.")
    return weights / weights.max()


def per_variable(name: str, values: Any, variables: Sequence[str], default: float) -> np.ndarray:
    """A value for each variable: from a number, a sequence in the variables' order, or a mapping by id."""
    if values is None:
        return np.full(len(variables), default)
    if isinstance(values, Mapping | pd.Series):
        ids = respell(map(str, values.keys()), variables)
        by_id = dict(zip(ids, (value for _, value in values.items()), strict=True))
        raise_faults(
            Fault(None, None, None, f"{name} names {key!r}, which is not in the history.{suggest(key, variables)}")
            for key in by_id
            if key not in variables
        )
        values = [by_id.get(variable, default) for variable in variables]
    array = numbers(name, values)
    if array.shape not in ((), (len(variables),)):
        raise InputError(f"{name} has the shape {array.shape}, but the variables are {', '.join(variables)}.")
    return np.full(len(variables), array)


def checked_capacity(capacity: Any, variables: Sequence[str]) -> np.ndarray:
    """Each variable's capacity; NaN where it is not known."""
    capacity = per_variable("capacity", capacity, variables, np.nan)
    if (capacity < 0).any():
        raise InputError("capacity must be at least 0.")
    return np.where(np.isfinite(capacity) & (capacity > 0), capacity, np.nan)


def _is_laid_out(data: Any) -> bool:
    """Whether it is a history, as opposed to bare numbers."""
    if isinstance(data, pd.DataFrame):
        names = [str(column).strip().lower() for column in data.columns]
        return "time" in names or any(name.endswith(("forecast", "actual")) for name in names)
    return isinstance(data, History | str | os.PathLike)


def history_of(data: Any, actuals: Any = None, variables: Sequence[str] | None = None) -> History:
    """A history; or forecasts and their actuals; or errors alone. `variables` picks and orders the columns."""
    if _is_laid_out(data) and actuals is None:
        history = as_history(data)
        history = history if variables is None else _with_variables(history, variables)
    elif actuals is None:
        history = _history_of_numbers("the errors", data, variables)
        history = replace(history, forecast=np.zeros_like(history.actual))
    else:
        history = _history_of_numbers("the forecasts", data, variables)
        actual = _history_of_numbers(
            "the actuals", actuals, history.variables if isinstance(data, pd.DataFrame) else variables
        )
        if actual.actual.shape != history.actual.shape:
            raise InputError(f"The forecasts have the shape {np.shape(data)}, but the actuals {np.shape(actuals)}.")
        are_frames = isinstance(data, pd.DataFrame) and isinstance(actuals, pd.DataFrame)
        if are_frames and not data.index.equals(actuals.index):
            raise InputError("The forecasts and the actuals have different indexes. Align them first.")
        history = replace(history, actual=actual.actual, source="the history")
    if len(history.variables) > MOST_VARIABLES:
        cause = f"has {len(history.variables):,} variables, and the limit is {MOST_VARIABLES}. A row is one period."
        raise InputError(Fault(history.source, None, None, cause))
    return history


def forecasts_of(data: Any, variables: Sequence[str]) -> History:
    """Forecasts to predict for. None may be blank, and actuals are never read."""
    if _is_laid_out(data):
        history = _with_variables(as_history(data, need="forecast"), variables)
    else:
        one_period = len(variables) > 1 and numbers("forecasts", data).ndim == 1
        if one_period:
            data = data.to_frame().T if isinstance(data, pd.Series) else [data]
        history = _history_of_numbers("the forecasts", data, variables)
    if not len(history):
        raise InputError(Fault(history.source, None, None, "has no rows."))
    rows = np.arange(1, len(history) + 1) if history.rows is None else history.rows
    faults = (
        Fault(history.source, int(rows[row]), f"{variables[column]}_forecast", "a finite forecast is needed here.")
        for row, column in np.argwhere(~(np.abs(history.forecast) < LARGEST_VALUE))[:1000]
    )
    raise_faults(faults, history.source)
    return history


def _with_variables(history: History, variables: Sequence[str]) -> History:
    if history.variables == tuple(variables):
        return history
    order = _column_positions(history.source, history.variables, variables)
    return replace(
        history,
        variables=tuple(variables),
        forecast=history.forecast[:, order],
        actual=history.actual[:, order],
        capacity=None if history.capacity is None else history.capacity[:, order],
    )


def _column_positions(source: str, columns: Sequence[str], variables: Sequence[str]) -> list[int]:
    """Where each of the model's variables lies among the columns."""
    names = respell(columns, variables)
    spare = set(names) - set(variables)
    faults = (
        Fault(source, None, None, f"lacks {name!r}, a variable of the model.{suggest(name, spare)}")
        for name in variables
        if name not in names
    )
    raise_faults(faults, source)
    return [names.index(name) for name in variables]


def _history_of_numbers(source: str, data: Any, variables: Sequence[str] | None) -> History:
    """Numbers as both forecast and actual. Rows are hours in order, unless a DataFrame's index holds times."""
    data = data.to_frame() if isinstance(data, pd.Series) else data
    values = numbers(source, data)
    if not 1 <= values.ndim <= 3 or 0 in values.shape[1:]:
        raise InputError(f"{source} have the shape {values.shape}; it must be (periods, variables).")
    values = values[:, None] if values.ndim == 1 else values.reshape(-1, values.shape[-1])
    time = (np.arange(len(values)) * HOUR).astype("datetime64[s]")
    names = tuple(variables or (f"x{column + 1}" for column in range(values.shape[1])))
    if isinstance(data, pd.DataFrame):
        if isinstance(data.index, pd.DatetimeIndex):
            time = (data.index if data.index.tz is None else data.index.tz_convert(None)).to_numpy("datetime64[s]")
        if data.columns.has_duplicates:
            raise InputError(f"{source} have the column {data.columns[data.columns.duplicated()][0]!r} twice.")
        if any(isinstance(column, str) for column in data.columns):
            columns = tuple(map(str, data.columns))
            names = columns if variables is None else names
            values = values[:, _column_positions(source, columns, names)]
    if len(names) != values.shape[1]:
        raise InputError(f"{source} have {values.shape[1]} columns, but the variables are {', '.join(names)}.")
    dated = isinstance(data, pd.DataFrame) and isinstance(data.index, pd.DatetimeIndex)
    return (History if dated else Unordered)(names, time, values, values, source=source)
