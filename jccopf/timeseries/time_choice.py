"""Choose the column that gives the periods, where a table has several columns of times.

The choice rests on the names of the columns and on how evenly their times are spaced. What that leaves open is refused,
with the flag that settles it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow.compute as pc

from jccopf.errors import InputError
from jccopf.files.names import quoted, squash
from jccopf.files.table import Table
from jccopf.timeseries.clock import zone_in
from jccopf.timeseries.dates import DAY, HOUR
from jccopf.timeseries.time_headers import (
    DATE_NAMES,
    HOUR_NAMES,
    PERIOD_NAMES,
    WHOLE_TIME_NAMES,
    edge_in,
    speaks_of_issue,
    speaks_of_period,
    speaks_of_update,
    without_zone,
)
from jccopf.timeseries.time_reader import TimeReader

_MOST_RIVALS = 10  # columns of times that are read in full to choose among them
_WIDEST_OFFSET = 14 * HOUR  # of any time zone from UTC
# Times are evenly spaced if one gap makes up the first share of all gaps, and its multiples and parts the second.
# Lower shares allow for more missing rows, but let the irregular times of updates pass for periods.
_USUAL_GAP_SHARE = 0.3
_REGULAR_GAP_SHARE = 0.9


def period_candidates(reader: TimeReader, issue_column: str | None) -> list[str]:
    """The dated columns that may give the periods. An update stamp does so only where nothing else can."""
    issue_stem = issue_column and without_zone(issue_column)
    dated = [name for name in reader.dated if name != issue_column and without_zone(name) != issue_stem]
    plain = [name for name in dated if not speaks_of_issue(name) and not speaks_of_update(name)]
    return plain if plain or reader.has_calendar_columns() else dated


def holds_time_of_day(reader: TimeReader, sample: Table, name: str) -> bool:
    """Whether a dated column gives times of day too.

    Beside a column of hours, midnight does not count, nor the one or two hours in UTC at which a day begins.
    """
    cells = pc.extract_regex(sample.strings(name), r"(?P<clock>\d\d?[:h]\d\d.*)").field("clock").unique()
    distinct = set(filter(None, cells.to_pylist()))
    return len(distinct) > (2 if _has_part_of_day(reader, beside=name) else 0)


def _has_part_of_day(reader: TimeReader, beside: str | None = None) -> bool:
    return bool(reader.times_of_day) or reader.table.find(*HOUR_NAMES, "time", *PERIOD_NAMES) not in (None, beside)


def main_column(reader: TimeReader, dated: list[str], timed: list[str], issue_column: str | None) -> str | None:
    """The column that holds each row's whole time. None means that a date and a part of the day give it.

    `dated` are the candidates, and `timed` those among them that give times of day.
    """
    table = reader.table
    usual = table.find(*WHOLE_TIME_NAMES)
    if usual and (usual in reader.times_of_day or len(table.text(usual, 0)) <= 2 or usual == issue_column):
        usual = None
    if {"start", "end"} <= set(map(edge_in, timed)):
        usual = None
    if usual and usual in dated and usual not in timed:
        return usual
    rivals = [*timed, usual] if usual and usual not in timed else timed

    has_date = reader.has_calendar_columns() or table.find(*DATE_NAMES) not in (None, *rivals)
    has_date_and_part = has_date and any(_has_part_of_day(reader, beside=name) for name in rivals)
    if len(rivals) > 1 or has_date_and_part:
        evenly_spaced = [name for name in rivals[:_MOST_RIVALS] if _is_evenly_spaced(reader, name)]
        if not evenly_spaced and has_date_and_part:
            return None
        rivals = preferring(evenly_spaced, partial(_is_on_round_times, reader)) or rivals
    if usual and usual in rivals:
        # Operators also call the time of a row's last update its timestamp, or its datetime.
        has_named_rival = any(speaks_of_period(name) for name in rivals if name != usual)
        if not ("stamp" in squash(usual) or (squash(usual).startswith("datetime") and has_named_rival)):
            return usual
        rivals = [name for name in rivals if "local" not in squash(name)]
    return one_of(reader, rivals) if rivals else None


def _is_evenly_spaced(reader: TimeReader, name: str) -> bool:
    """Whether nearly all gaps between its times are multiples or parts of one usual step."""
    stamps, faults = reader.peek(name)
    gaps = np.diff(np.unique(stamps.wall[~np.isnan(stamps.wall)]))
    if faults or len(reader.table) == 1:
        return True  # the faults are reported if it is chosen
    if not len(gaps):
        return False
    steps, counts = np.unique(gaps, return_counts=True)
    step = steps[counts.argmax()]
    is_usual_step = step >= 60 and (DAY % step == 0 or step % DAY == 0) and counts.max() >= _USUAL_GAP_SHARE * len(gaps)
    return is_usual_step and ((gaps % step == 0) | (step % gaps == 0)).mean() >= _REGULAR_GAP_SHARE


def _is_on_round_times(reader: TimeReader, name: str) -> bool:
    """Whether its times lie on the quarter hours, or on the multiples of a shorter step."""
    wall = reader.peek(name)[0].wall
    step = np.diff(np.unique(wall)).min(initial=HOUR / 4)
    return not (wall % step).any()


def one_of(reader: TimeReader, names: list[str]) -> str:
    """Prefer a start to an end, and a time with a zone to one without. The columns that are left must agree."""
    starts, plain, ends = ([name for name in names if edge_in(name) == edge] for edge in ("start", None, "end"))
    # A plain time beside an end in UTC may be that end on the local clock.
    zoned_ends = [] if any(map(zone_in, plain)) else [name for name in ends if zone_in(name)]
    names = starts or zoned_ends or plain or names
    if len(names) == 1:
        return names[0]
    if names[0] not in reader.times_of_day:
        utc = {name: reader.peek(name)[0].utc for name in names[:_MOST_RIVALS]}
        best = [name for name in utc if reader.is_in_utc(name)] or preferring(list(utc), zone_in)
        if reader.peek(best[0])[1]:
            return best[0]  # its faults say more than a choice would
        differ_by_zones = all((abs(times - utc[best[0]]) <= _WIDEST_OFFSET).all() for times in utc.values())
        if differ_by_zones and all(np.array_equal(utc[name], utc[best[0]]) for name in best):
            return best[0]
    cause = (
        f"any of {quoted(names)} may be the time. Name it with --time-column, and a column of the times at which "
        "forecasts were made with --issued-column."
    )
    raise InputError(reader.table.fault(None, None, cause))


def preferring(names: list[str], is_better: Callable[[str], object]) -> list[str]:
    """The better names, if there are any, and else all."""
    return [name for name in names if is_better(name)] or names
