"""Which periods a case's events cover, and how much of each element's capacity they leave."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jccopf.elements.grid import positions
from jccopf.elements.interfaces import CaseView

# A duration that exceeds a whole number of periods by less than this part of one is a rounded decimal.
_ROUNDING = 5e-3


def _whole_seconds(hours: np.ndarray | float) -> np.ndarray:
    """A duration that is within 1% of a whole number of minutes is meant as that many minutes."""
    minutes = 60 * np.asarray(hours)
    return np.where(abs(minutes - np.rint(minutes)) < 0.01 * minutes, 60 * np.rint(minutes), np.rint(60 * minutes))


def period_seconds(case: CaseView) -> int:
    """The length of a period on the clock: 0.083 hours is meant as five minutes."""
    return max(int(_whole_seconds(case.period_hours)), 1)


def periods_covering(case: CaseView, hours: np.ndarray) -> np.ndarray:
    """The fewest periods that last these hours. A duration that is blank or negative takes none."""
    hours = np.fmax(hours, 0)
    periods = np.minimum(hours / case.period_hours, _whole_seconds(hours) / period_seconds(case))
    return np.ceil(periods - _ROUNDING).astype(int)


def seconds_of(times: Any) -> np.ndarray:
    """Since 1970, of times as a case holds them; NaN for a blank."""
    stamps = np.array(list(times), "datetime64[s]")
    return np.where(np.isnat(stamps), np.nan, stamps.view(np.int64))


def spans(case: CaseView, events: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """When each event begins and ends, in periods since the horizon's start. A blank end is infinite."""
    begins, ends = (
        (seconds_of(events[name]) - seconds_of([case.start])) / period_seconds(case) for name in ("start", "end")
    )
    begins = np.nan_to_num(np.fmin(begins, events["first_period"] - 1))
    return begins, np.nan_to_num(np.fmin(ends, events["last_period"]), nan=np.inf)


def availability(
    case: CaseView, events: Mapping[str, Any], table: str, ids: pd.Index, periods: np.ndarray | None = None
) -> np.ndarray:
    """The part of each element's capacity that the events leave (periods x elements), as far as the plan knows.

    A surprise counts only if it began before the horizon did. An event takes every period that it touches, and where
    several meet, the worst one holds. `periods` are counted from 0, and are those of the horizon by default.
    """
    period = (np.arange(case.periods) if periods is None else periods)[:, None]
    remaining = np.ones((len(period), len(ids)))
    if table in events["table"]:
        begins, ends = spans(case, events)
        is_known = (events["surprise"] == 0) | (begins < 0)
        rows = np.flatnonzero((np.array(events["table"]) == table) & is_known)
        is_covered = (period + 1 > begins[rows]) & (period < ends[rows])
        by_event = np.where(is_covered, events["availability"][rows], 1)
        np.minimum.at(remaining.T, positions(events["id"], ids)[rows], by_event.T)
    return remaining
