"""Forecasts for those who have only actuals."""

from __future__ import annotations

from typing import Any

import numpy as np

from jccopf.case.history import History
from jccopf.case.history_file import as_history
from jccopf.errors import Fault, InputError
from jccopf.uncertainty.inputs import in_seconds, whole_number
from jccopf.uncertainty.samples import usual_step

MOST_CELLS = 200_000_000


def persistence_forecasts(actuals: Any, horizon: int) -> History:
    """A history in which, at the end of each period, its actual is issued as the forecast of the next `horizon`.

    `actuals` is laid out as a history; any forecasts in it are ignored. Nothing is issued after a blank actual, and
    an actual that is not known, as past the end, is blank. Rows are in order of time, and then of issue.
    """
    history = as_history(actuals, need="actual")
    horizon = whole_number("horizon", horizon, 1, MOST_CELLS // max(history.actual.size, 1))
    dated = np.flatnonzero(~np.isnat(history.time))
    times, first, period_of_row = np.unique(in_seconds(history.time[dated]), return_index=True, return_inverse=True)
    if len(times) < 2:
        raise InputError(Fault(history.source, None, None, "needs the actuals of two periods or more."))
    highest, lowest = np.full((2, len(times), len(history.variables)), np.nan)
    np.fmax.at(highest, period_of_row, history.actual[dated])
    np.fmin.at(lowest, period_of_row, history.actual[dated])
    # Where two rows of one time disagree, nothing says which is right.
    values = np.where(highest == lowest, highest, np.nan)
    step = usual_step(times)

    origins = np.flatnonzero(np.isfinite(values).all(1)).repeat(horizon)
    time = times[origins] + step * (1 + np.arange(len(origins)) % horizon)
    order = np.argsort(time, kind="stable")
    origins = origins[order]
    time = time[order]
    targets = np.minimum(np.searchsorted(times, time), len(times) - 1)
    is_measured = times[targets] == time
    others = history.others
    if others is not None:
        others = others.iloc[dated[first[targets]]].reset_index(drop=True)
        others = others.where(np.broadcast_to(is_measured[:, None], others.shape))
    return History(
        history.variables,
        time.astype("datetime64[s]"),
        values[origins],
        np.where(is_measured[:, None], values[targets], np.nan),
        (times[origins] + step).astype("datetime64[s]"),
        others,
        history.source,
        zone=history.zone,
        clock=history.clock,
    )
