"""The clock that a variable's errors follow.

A load follows the wall clock, with its summer time, and wind and sun do not. A history's times run evenly, and often
say nothing of their zone. So each variable takes the clock whose hours explain its errors best: that of the file,
unless standard time or one of the usual rules for summer time is clearly better.
"""

from __future__ import annotations

import functools
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from jccopf.case.history import History
from jccopf.uncertainty.inputs import DAY, HOUR, in_seconds

_SUMMER_TIME_RULES = ("America/New_York", "Europe/Brussels", "Australia/Sydney", "Pacific/Auckland")
_EVIDENCE = 3.0  # Standard errors by which another clock must be better. Fewer would let chance pick one.
_LEAST_GAIN = 0.01  # Of the loss. A smaller gain may be no more than the season's effect on the daily pattern.
_LEAST_WEEKS = 8  # With fewer, a standard error over the weeks says little.


class LocalTime(NamedTuple):
    """A clock that shows the time of the IANA `zone` (UTC for None), plus `shift` seconds."""

    zone: str | None = None
    shift: int = 0

    @classmethod
    def of_history(cls, history: History) -> LocalTime | None:
        """The clock that the history's file was written by. None for one that was built in Python."""
        clock = history.clock
        if clock is None:
            return None
        if isinstance(clock.zone, ZoneInfo):
            return cls(clock.zone.key, -int(clock.shift))
        return cls(None, int(clock.shown(np.zeros(1))[0]))

    def shown(self, time: np.ndarray) -> np.ndarray:
        """What the clock shows at these times. Both are in seconds since 1970."""
        if self.zone is None:
            return time + self.shift
        instants = pd.DatetimeIndex(time.astype("datetime64[s]"), tz="UTC")
        return in_seconds(instants.tz_convert(ZoneInfo(self.zone)).tz_localize(None).to_numpy()) + self.shift

    def with_summer_time_of(self, zone: str | None) -> LocalTime:
        """A clock with the same standard time, which changes when `zone` does; or never, for None."""
        return LocalTime(zone, self.shift + _standard_offset(self.zone) - _standard_offset(zone))


def read_on_clock(history: History, clock: LocalTime | None) -> History:
    """The rows of a file that gives no zone, with its times taken as what `clock` shows. Others are left alone."""
    if clock is None or history.clock is None or history.clock.name is not None:
        return history
    file_clock = LocalTime.of_history(history)
    if file_clock is None or file_clock == clock:
        return history

    def moved(times: np.ndarray) -> np.ndarray:
        shown = file_clock.shown(in_seconds(times))
        # The offset depends on the instant, so a first estimate of the instant gives the offset for a second.
        estimate = 2 * shown - clock.shown(shown)
        instants = shown - (clock.shown(estimate) - estimate)
        return np.where(np.isnat(times), times, instants.astype("datetime64[s]"))

    issued = None if history.issued is None else moved(history.issued)
    return replace(history, time=moved(history.time), issued=issued, clock=None)


@functools.cache
def _standard_offset(zone: str | None) -> int:
    """Seconds from UTC to the zone's time in its winter, which is in January or in July."""
    if zone is None:
        return 0
    offsets = [datetime(2024, month, 1, tzinfo=ZoneInfo(zone)).utcoffset() for month in (1, 7)]
    return int(min(offset.total_seconds() for offset in offsets if offset is not None))


def choose_local_time(time: np.ndarray, errors: np.ndarray, of_file: LocalTime) -> LocalTime:
    """The clock for one variable, from its standardised errors at these times.

    Each clock's loss is what its 24 hourly means leave unexplained of the errors and of their sizes. The clocks are
    compared week by week, since errors within a week are not independent.
    """
    _, week = np.unique(time // (7 * DAY), return_inverse=True)
    if week.max(initial=0) < _LEAST_WEEKS:
        return of_file
    targets = [values / (values.std() + 1e-300) for values in (errors, np.sqrt(np.abs(errors)))]

    def weekly_losses(clock: LocalTime) -> np.ndarray:
        hour = clock.shown(time) % DAY // HOUR
        rows = np.maximum(np.bincount(hour), 1)
        return np.bincount(week, sum((values - (np.bincount(hour, values) / rows)[hour]) ** 2 for values in targets))

    losses = {clock: weekly_losses(clock) for clock in map(of_file.with_summer_time_of, (None, *_SUMMER_TIME_RULES))}
    best = min(losses, key=lambda clock: losses[clock].sum())
    gains = weekly_losses(of_file) - losses[best]
    least_gain = max(_EVIDENCE * gains.std() / np.sqrt(len(gains) - 1), _LEAST_GAIN * losses[best].mean())
    return best if gains.mean() > least_gain else of_file
