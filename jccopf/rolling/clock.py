"""Times as whole seconds since 1970, and where a time falls in a case's repeating tables."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jccopf.case.case import Case
from jccopf.errors import InputError

_DAY = 86_400


def seconds(times: np.ndarray) -> np.ndarray:
    return np.asarray(times, "datetime64[s]").view(np.int64)


def dated(times: Any) -> np.ndarray:
    return np.asarray(times, np.int64).view("datetime64[s]")


def spelt(time: int) -> str:
    return str(np.datetime64(int(time), "s")).removesuffix(":00")


def moment(name: str, value: Any) -> int:
    """A time that the user gives. One with a zone is taken to UTC, as in a history."""
    try:
        stamp = pd.NaT if isinstance(value, int | float) else pd.to_datetime(value, format="ISO8601", utc=True)
        return int(stamp.timestamp())
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"{name} is {value!r}; it must be a time such as 2020-07-15T06:00.") from None


def period_seconds(case: Case) -> int:
    """A period of 0.083 hours is meant as five minutes."""
    minutes = 60 * case.period_hours
    return 60 * round(minutes) if abs(minutes - round(minutes)) < 0.01 * minutes else max(round(60 * minutes), 1)


def repeated_rows(case: Case, length: int, first: int, time: int) -> np.ndarray:
    """The rows, of a table of `length` periods that repeats, for the window at `time` of a run that began at `first`.

    The run begins at its own time where the table covers it; else at its time of day where the table holds whole
    days; and else at period 1.
    """
    step, offset = period_seconds(case), 0
    if case.start is not None:
        offset = first - moment("start", case.start)
        if not 0 <= offset < length * step:
            offset = 0 if length * step % _DAY else offset % _DAY
    return ((offset + time - first) // step + np.arange(case.periods)) % length
