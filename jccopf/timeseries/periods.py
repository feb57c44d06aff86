"""From the times of a table's rows to their periods: when each starts, and how long it lasts.

A row's time may start its period or end it, and is on a wall clock that may skip or repeat an hour. Where that leaves
several readings, each is tried, and the one with the fewest impossible, repeated and missing periods is kept.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jccopf.errors import InputError
from jccopf.timeseries.clock import LocalClock, comes_again
from jccopf.timeseries.dates import DAY, HOUR
from jccopf.timeseries.stamps import Stamps

# How many equal gaps in a row make a new step. Missing rows can mimic a longer step, so that one needs a longer run.
_RUN_OF_A_SHORTER_STEP = 3
_RUN_OF_A_LONGER_STEP = 12


@dataclass(frozen=True)
class RowTimes:
    """What the columns of a table say of each row's time. All is in seconds."""

    stamps: Stamps
    edge: str | None = None  # whether a stamp is its period's "start" or its "end", where that is known
    zone: str | None = None  # of the stamps that give no offset
    into_day: np.ndarray | None = None  # where hours or periods are numbered, how far into its day each starts
    step: float = np.nan  # the length of those numbered periods
    issued: Stamps | None = None
    issued_zone: str | None = None

    def take(self, positions: np.ndarray) -> RowTimes:
        return replace(
            self,
            stamps=self.stamps.take(positions),
            into_day=None if self.into_day is None else self.into_day[positions],
            issued=None if self.issued is None else self.issued.take(positions),
        )

    @property
    def keys(self) -> list[np.ndarray]:
        """The values that are the same in all the rows of one period and one issue."""
        issued = None if self.issued is None else self.issued.utc
        keys = (self.stamps.wall, self.stamps.offset, self.stamps.repeat, self.into_day, issued)
        return [key for key in keys if key is not None]


class Periods(NamedTuple):
    """In seconds since 1970. A start is NaN where the clock skips it."""

    start: np.ndarray
    length: np.ndarray
    issued: np.ndarray | None
    clock: LocalClock


def repeated_share(columns: list) -> float:
    """The share of the rows that are the same as an earlier one in all these columns."""
    return pd.DataFrame(dict(enumerate(columns))).duplicated().mean()


def lengths_of(starts: np.ndarray) -> np.ndarray:
    """How long each period lasts. A gap longer than the usual one is missing rows, unless such gaps go on."""
    distinct, place = np.unique(starts, return_inverse=True)
    gaps = np.diff(distinct)
    if not len(gaps):
        return np.full(len(starts), float(HOUR))
    steps, counts = np.unique(gaps, return_counts=True)
    usual = steps[counts.argmax()]
    run_of_gap = np.cumsum(np.r_[True, gaps[1:] != gaps[:-1]]) - 1
    is_at_an_end = (run_of_gap == 0) | (run_of_gap == run_of_gap[-1])
    needed = np.where((gaps < usual) | is_at_an_end, _RUN_OF_A_SHORTER_STEP, _RUN_OF_A_LONGER_STEP)
    is_step = (gaps == usual) | ((np.bincount(run_of_gap)[run_of_gap] >= needed) & (gaps <= HOUR))
    nearest_step = pd.Series(np.where(is_step, gaps, np.nan)).ffill().bfill().to_numpy()
    lengths = np.minimum(gaps, nearest_step)
    return np.r_[lengths, lengths[-1]][place]


def periods_of(times: RowTimes) -> Periods:
    """The periods of a table with one row for each period and issue."""
    clock = _stated_clock(times)
    # Hour ending 02:00 is the hour from 01:00, even where the clock never shows 02:00. Other ends are real times.
    conventions = (False, True) if times.edge == "end" else (False,)
    readings = [_on_clock(times, clock, ends_are_real) for ends_are_real in conventions]
    may_show_changes = times.into_day is not None or times.stamps.repeat.any() or times.stamps.midnight_ends.any()
    if clock.name is None and may_show_changes and _defects(readings[0]):
        for changing in LocalClock.changing(np.nanmin(readings[0].start)):
            readings += [_on_clock(times, changing, ends_are_real) for ends_are_real in conventions]
    return min(readings, key=_defects) if len(readings) > 1 else readings[0]


def _stated_clock(times: RowTimes) -> LocalClock:
    if times.zone:
        clock = LocalClock.named(times.zone)
        if clock is None:
            raise InputError(f"zone is {times.zone!r}; it must be such as Europe/Berlin, CET, UTC or UTC-5.")
        return clock
    if np.isnan(times.stamps.offset).any():
        return LocalClock()
    return LocalClock.of_offsets(times.stamps.wall, times.stamps.offset)


def _on_clock(times: RowTimes, clock: LocalClock, ends_are_real: bool) -> Periods:
    stamps = times.stamps
    issued = _issue_times(times, clock)
    again: np.ndarray | bool = False
    if clock.changes:
        again = stamps.repeat > 0 if stamps.repeat.any() else comes_again(stamps.wall, issued)

    wall = stamps.wall
    length = np.where(np.isnan(stamps.length), times.step, 60 * np.ceil(stamps.length / 60))
    if times.edge == "end" and times.into_day is None:
        length = lengths_of(-stamps.utc)
        wall = wall + _shortfall_of_ends(wall) - length
    to_real_stamp = np.nan_to_num(length) * ends_are_real
    by_clock = clock.times(wall + to_real_stamp, again) - to_real_stamp
    start = np.where(np.isnan(stamps.offset), by_clock, wall - stamps.offset)
    if times.into_day is not None:
        start = _counted_from_midnight(start, wall, times.into_day, clock, is_hour_ending=times.edge == "end")

    until_next = lengths_of(np.nan_to_num(start))
    is_stated = (length > 0) & ((length <= until_next) | (len(start) == 1))
    return Periods(start, np.where(is_stated, length, until_next), issued, clock)


def _issue_times(times: RowTimes, clock: LocalClock) -> np.ndarray | None:
    """They are on the periods' clock, unless both columns name a zone. A skipped time counts as an hour later."""
    if times.issued is None:
        return None
    if clock.name and times.issued_zone:
        clock = LocalClock.named(times.issued_zone) or clock
    wall = times.issued.wall
    by_clock = np.fmax(clock.times(wall), clock.times(wall - HOUR) + HOUR)
    return np.where(np.isnan(times.issued.offset), by_clock, times.issued.utc)


def _shortfall_of_ends(wall: np.ndarray) -> int:
    """The seconds to add where 00:59:59, or 00:59, ends the first hour."""
    for shortfall, grid in ((1, 60), (60, 300)):
        if not ((wall + shortfall) % grid).any():
            return shortfall
    return 0


def _counted_from_midnight(
    start: np.ndarray, wall: np.ndarray, into_day: np.ndarray, clock: LocalClock, is_hour_ending: bool
) -> np.ndarray:
    """Mend the starts on days with hours 1 to 25, or 1 to 23, which are counted from midnight and not the clock's.

    An hour 25 on any other day gets NaN.
    """
    if clock.changes:
        midnight = wall - into_day
        day_start = clock.times(midnight)
        hours_in_day = (clock.times(midnight + DAY) - day_start) / HOUR
        hours_in_table = pd.Series(into_day // HOUR).groupby(midnight).transform("max").to_numpy() + 1
        is_counted = np.isin(hours_in_day, (23, 25)) & (hours_in_table == hours_in_day)
        start = np.where(is_counted, day_start + into_day, start)
        into_day = np.where(is_counted, 0, into_day)
    return np.where((into_day >= DAY) & is_hour_ending, np.nan, start)


def _defects(periods: Periods) -> float:
    """Count the rows that come twice and the gaps between rows. A row that cannot be outweighs all of those."""
    order = np.argsort(periods.start)
    start = periods.start[order]
    repeats = comes_again(np.nan_to_num(periods.start), periods.issued).sum()
    gaps = (np.diff(start) > periods.length[order][:-1]).sum()
    return len(start) * np.isnan(start).sum() + repeats + gaps
