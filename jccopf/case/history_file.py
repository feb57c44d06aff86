"""Read a history: from one table, or from one of forecasts and one of actuals."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Collection, Iterable, Iterator
from typing import TypeAlias

import numpy as np
import pandas as pd

from jccopf.case.history import UNNAMED, History, frame_with_offsets
from jccopf.errors import Fault, JccopfWarning, raise_faults, suggest
from jccopf.files.names import quoted
from jccopf.files.text import StrPath, file_error
from jccopf.timeseries.dates import HOUR
from jccopf.timeseries.format import SeriesFormat
from jccopf.timeseries.headers import SIDES, Key, alike
from jccopf.timeseries.reading import read_series
from jccopf.timeseries.series import TimeSeries, spelt_time
from jccopf.timeseries.stamps import FIRST_YEAR, LAST_YEAR, is_out_of_range

HistorySource: TypeAlias = History | pd.DataFrame | StrPath
_SIDES_NEEDED = {"both": SIDES, "forecast": ("forecast",), "actual": ("actual",), "any": ()}


def read_history(
    path: HistorySource, actuals: HistorySource | None = None, *, series_format: SeriesFormat | None = None
) -> History:
    """Read forecasts and actuals from CSV, Parquet, Excel or a DataFrame. A side that is not there is NaN.

    With `actuals`, `path` holds the forecasts, and the columns of both may be plain ids. Whichever come more often are
    averaged over the others' periods. `series_format` says what the files do not; `History.reading` tells the rest.
    """
    if actuals is None:
        return as_history(path, "any", series_format=series_format)
    sources = {
        "the forecasts": (table_of(path, "forecast"), "forecast"),
        "the actuals": (table_of(actuals, "actual"), "actual"),
    }
    forecast_series, actual_series = read_series(sources, series_format).values()
    _pass_on_warnings([forecast_series, actual_series])
    history = history_of(paired(forecast_series, actual_series))
    return dataclasses.replace(history, reading=f"{history.reading}. {actual_series.file}: {actual_series.reading}")


def as_history(
    source: HistorySource,
    need: str = "both",
    label: str = "the history",
    *,
    series_format: SeriesFormat | None = None,
    period_hours: float | None = None,
    actuals_of: Collection[str] | None = None,
) -> History:
    """A history from a file, a DataFrame or one in memory.

    `need` is "both", "forecast" (actuals are never read), "actual" or "any". A side that is not there is NaN. Periods
    shorter than `period_hours`, or than the file's own longest, are averaged; forecasts alone keep their rows.
    With `actuals_of`, all columns may have plain names: those among it hold actuals, and the rest are `others`.
    """
    if isinstance(source, History):
        history = _with_checked_arrays(source, need)
        _require_values(history, need)
        return history
    series = read_series({label: (source, need)}, series_format, actuals_of=actuals_of or ())[label]
    _pass_on_warnings([series])
    if need != "forecast":
        series = series.averaged(round(HOUR * period_hours) if period_hours else series.steps[0])
    return history_of(series, need, may_be_plain=actuals_of is not None)


def table_of(source: HistorySource, need: str) -> pd.DataFrame | StrPath:
    """The source in a form that can be read together with other series. A history with a zone keeps it."""
    return frame_with_offsets(as_history(source, need)) if isinstance(source, History) else source


def history_of(series: TimeSeries, need: str = "both", may_be_plain: bool = False) -> History:
    """A series as a history. With `may_be_plain`, it need have no forecasts or actuals at all."""
    if any(key.side for key in series.values) or not may_be_plain:
        raise_faults(_unpaired_columns(series, need), series.file)
    variables = tuple(series.side("forecast") or series.side("actual"))

    def matrix(side: str) -> np.ndarray:
        values = np.full((len(series.rows), len(variables)), np.nan)
        for place, name in enumerate(variables):
            values[:, place] = series.values.get(Key(name, side), np.nan)
        return values

    capacity = matrix("capacity")
    others = series.side(None)
    history = History(
        variables=tuple(name or UNNAMED for name in variables),
        time=series.times.astype(np.int64).astype("datetime64[s]"),
        forecast=matrix("forecast"),
        actual=matrix("actual"),
        issued=None if series.issued is None else series.issued.astype("datetime64[s]"),
        others=pd.DataFrame(others) if others else None,
        source=series.file,
        rows=series.rows,
        capacity=None if np.isnan(capacity).all() else capacity,
        zone=series.clock.name,
        reading=series.reading,
        clock=series.clock,
    )
    _require_values(history, need)
    return history


def paired(forecasts: TimeSeries, actuals: TimeSeries) -> TimeSeries:
    """Each forecast with the mean of the actuals in its period. The periods are the longest of either."""
    variable_of = _variables_of_actuals(forecasts, actuals)
    same_rows = np.array_equal(forecasts.times, actuals.times) and len({*forecasts.steps, *actuals.steps}) == 1
    if same_rows and forecasts.issued is None:
        measured = actuals.values
    else:
        forecasts = forecasts.averaged(max(*forecasts.steps, *actuals.steps))
        starts, first_rows, place = np.unique(forecasts.times, return_index=True, return_inverse=True)
        if forecasts.steps[0] < actuals.steps[0] and len(starts) > 1:
            cause = (
                f"its periods are longer than those of {forecasts.file}. Give actuals at least as often as forecasts."
            )
            raise file_error(actuals.file, cause)
        measured = {key: column[place] for key, column in actuals.means(starts, forecasts.length[first_rows]).items()}
    values = {
        Key(variable_of[key.name], key.side): column
        for key, column in measured.items()
        if key.side in ("actual", "capacity") and key.name in variable_of
    }
    if all(np.isnan(column).all() for key, column in values.items() if key.side == "actual"):
        span = f"from {spelt_time(actuals.times.min())} to {spelt_time(actuals.times.max())}"
        raise file_error(actuals.file, f"its values, {span}, cover no period of {forecasts.file}.")
    return dataclasses.replace(forecasts, values=forecasts.values | values)


def _variables_of_actuals(forecasts: TimeSeries, actuals: TimeSeries) -> dict[str, str]:
    """The forecast's name for each actual that has one. A forecast with no actual is refused."""
    for series, side in ((forecasts, "forecast"), (actuals, "actual")):
        if not series.side(side):
            raise file_error(series.file, f"it holds no {side}s. Name their column with --{side}-column.")
    variables = list(forecasts.side("forecast"))
    actual_names = list(actuals.side("actual"))
    matched = dict(zip(actual_names, alike(actual_names, variables), strict=True))
    spare = [name for name in matched.values() if name not in variables]
    raise_faults(
        Fault(actuals.file, None, None, f"there are no actuals of {name!r}.{suggest(name, spare)}")
        for name in variables
        if name not in matched.values()
    )
    return {name: variable for name, variable in matched.items() if variable in variables}


def _unpaired_columns(series: TimeSeries, need: str) -> Iterator[Fault]:
    names_by_side = {side: series.side(side) for side in SIDES}
    plain = quoted(series.side(None))
    if not any(names_by_side.values()):
        wanted = " and ".join(f"<id>_{side}" for side in _SIDES_NEEDED[need] or SIDES)
        cause = f"there are no columns named {wanted}."
        if plain:
            cause += (
                f" Name them among {plain} with --forecast-column and --actual-column. Columns of plain ids need a "
                "file of forecasts and a file of actuals."
            )
        yield Fault(series.file, None, None, cause)
        return
    for side, other_side in (SIDES, SIDES[::-1]):
        names = names_by_side[side]
        if not names and side not in _SIDES_NEEDED[need]:
            continue
        spare = [f"{name}_{side}" for name in names if name not in names_by_side[other_side]]
        advice = f" Name it with --{side}-column, among {plain}." if plain else f" Name it with --{side}-column."
        for name in names_by_side[other_side]:
            if name not in names:
                cause = f"there is no column {name}_{side} to go with it.{suggest(f'{name}_{side}', spare) or advice}"
                yield Fault(series.file, None, f"{name}_{other_side}", cause)


def _require_values(history: History, need: str) -> None:
    for side in _SIDES_NEEDED[need]:
        values = getattr(history, side)
        if values.size and np.isnan(values).all():
            raise file_error(history.source, f"it holds no {side}s.")


def _with_checked_arrays(history: History, need: str) -> History:
    """A history that was built in Python, with its arrays as the fields promise."""
    try:
        time = np.asarray(history.time, dtype="datetime64[s]")
        issued = None if history.issued is None else np.asarray(history.issued, dtype="datetime64[s]")
        forecast = np.asarray(history.forecast, dtype=float)
        actual = np.full_like(forecast, np.nan) if need == "forecast" else np.asarray(history.actual, dtype=float)
        capacity = None if history.capacity is None else np.broadcast_to(history.capacity, forecast.shape).astype(float)
    except (TypeError, ValueError) as error:
        raise file_error(history.source, f"its times and values must be arrays of times and numbers: {error}") from None
    variables = tuple(map(str, history.variables))
    times_fit = all(times.shape == (time.size,) for times in (time, issued) if times is not None)
    if not times_fit or not forecast.shape == actual.shape == (time.size, len(variables)):
        cause = (
            f"it has {time.size} times and {len(variables)} variables, but forecasts of shape {forecast.shape} and "
            f"actuals of shape {actual.shape}."
        )
        raise file_error(history.source, cause)
    if len(set(variables)) < len(variables):
        raise file_error(history.source, "a variable is listed twice.")
    if np.isnat(time).any() or np.isinf(forecast).any() or np.isinf(actual).any():
        raise file_error(history.source, "a time is missing, or a value is infinite.")
    if len(far_times := time[is_out_of_range(time.astype(np.int64))]):
        raise file_error(history.source, f"{far_times[0]} lies outside the years {FIRST_YEAR} to {LAST_YEAR}.")
    return dataclasses.replace(
        history, variables=variables, time=time, forecast=forecast, actual=actual, issued=issued, capacity=capacity
    )


def _pass_on_warnings(several: Iterable[TimeSeries]) -> None:
    for series in several:
        for warning in series.warnings:
            warnings.warn(f"{series.file}: {warning}", JccopfWarning, stacklevel=3)
