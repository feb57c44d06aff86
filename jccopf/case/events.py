"""A case's events as a window sees them, and as they really went."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jccopf.case.case import Case, evolve
from jccopf.elements.availability import period_seconds, seconds_of, spans
from jccopf.elements.element import arrays_of

_YEAR_9999 = 2.5e11  # in seconds since 1970. A later time cannot be written, and is as good as none


def with_surprises(case: Case) -> Case:
    """The case as it really goes: every event is known."""
    return evolve(case, events=case.events.assign(surprise=0.0)) if case.events["surprise"].any() else case


def with_begun_surprises(case: Case, is_surprise: np.ndarray) -> Case:
    """The case as an operator sees it in its first period: of these surprises, those that have begun are known."""
    if not len(case.events):
        return case
    is_to_come = spans(case, arrays_of(case, "events"))[0] >= 1
    return evolve(case, events=case.events.assign(surprise=is_surprise * is_to_come))


def dated(case: Case, first: int) -> pd.DataFrame:
    """The events by time alone, where period 1 starts at `first` (seconds). They then suit every window of a run."""
    events = case.events
    step = period_seconds(case)
    start = seconds_of(events["start"])
    start = np.where(np.isnan(start), first + step * (events["first_period"].fillna(1) - 1), start)
    end = seconds_of(events["end"])
    end = np.where(np.isnan(end), first + step * events["last_period"], end)
    start = np.where(start >= end, end - step, start)  # an event with no start that ended before the run began
    return events.assign(first_period=np.nan, last_period=np.nan, start=_iso_text(start), end=_iso_text(end))


def in_periods(case: Case, times: np.ndarray) -> pd.DataFrame:
    """The events, all known, for a case whose periods start at these times (seconds, rising, maybe with gaps)."""
    begins, ends = spans(case, arrays_of(case, "events"))
    periods_since_start = (np.asarray(times) - seconds_of([case.start])) / period_seconds(case)
    first = np.searchsorted(periods_since_start + 1, begins, side="right") + 1.0
    last = np.searchsorted(periods_since_start, ends).astype(float)
    events = case.events.assign(first_period=first, last_period=last, start="", end="", surprise=0.0)
    return events[first <= last].reset_index(drop=True)


def _iso_text(times: np.ndarray) -> list[str]:
    return [str(np.datetime64(int(time), "s")) if time < _YEAR_9999 else "" for time in times]
