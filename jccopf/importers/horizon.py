"""The periods of an imported case: as the user gives them, or as its time series suggest.

All times here are in seconds since 1970.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from jccopf.case.settings import MOST_PERIODS
from jccopf.errors import InputError
from jccopf.importers.draft import Draft, refuse
from jccopf.timeseries.clock import may_come_twice
from jccopf.timeseries.dates import DAY, HOUR
from jccopf.timeseries.headers import Key
from jccopf.timeseries.series import TimeSeries, spelt_time

# A series of up to a week is taken to be the horizon itself; a longer one, a record to choose a day from.
_LONGEST_WHOLE_SERIES = 7 * DAY
_EPOCH = datetime(1970, 1, 1)


@dataclass(frozen=True)
class ChosenHorizon:
    """The horizon as far as the user has chosen it. None is left to the series."""

    start: float | None
    periods: int | None
    period_hours: float | None


def length_of(draft: Draft) -> int:
    """The length of a period."""
    return max(round(HOUR * draft.period_hours), 1)


def start_of(draft: Draft) -> float | None:
    return None if draft.start is None else (draft.start - _EPOCH).total_seconds()


def period_starts(draft: Draft) -> np.ndarray:
    return (start_of(draft) or 0.0) + np.arange(draft.periods) * length_of(draft)


def set_horizon(draft: Draft, chosen: ChosenHorizon, series: Sequence[TimeSeries], history: TimeSeries | None) -> None:
    """Set the draft's start, periods and their length.

    The start is the first of these that there is: the user's, the network's own, that of a short series, the first
    period of the history that has no actuals yet, or the start of the last day that all series cover.
    """
    network_has_periods = draft.periods > 1
    dated = [each for each in (*series, history) if each and each.start is not None]
    if network_has_periods:
        _cut_network_periods(draft, chosen)
    else:
        steps = [each.steps[0] for each in dated if np.ptp(each.times)]
        draft.period_hours = chosen.period_hours or (max(steps) / HOUR if steps else draft.period_hours)

    short = [each for each in dated if each is not history and _end(each) - each.times.min() <= _LONGEST_WHOLE_SERIES]
    starts = (
        chosen.start,
        start_of(draft) if network_has_periods else None,
        max((each.times.min() for each in short), default=None),
        _first_without_actuals(history) if history else None,
    )
    start = next((each for each in starts if each is not None), None)
    end = min(map(_end, dated), default=None)
    if not network_has_periods:
        row_counts = [len(each.rows) for each in series if each.start is None]
        draft.periods = chosen.periods or min(row_counts, default=_usual_periods(draft, start, end, bool(short)))
    if draft.periods > MOST_PERIODS:
        raise InputError(f"The horizon has {draft.periods:,} periods; at most {MOST_PERIODS:,} are imported.")
    if start is None and end is not None:
        start = end - draft.periods * length_of(draft)
    if start is not None:
        try:
            draft.start = _EPOCH + timedelta(seconds=start)
        except OverflowError:
            raise InputError(f"The horizon would start at {spelt_time(start)}, which is no date.") from None

    is_in_utc = any(each.clock.name for each in dated)
    if (series or history) and (is_in_utc or None in (chosen.periods, chosen.start)):
        since = f", from {draft.start.isoformat()}{' UTC' if is_in_utc else ''}" if draft.start else ""
        draft.notes.assumed(f"The horizon is {draft.periods} periods of {draft.period_hours:g} h{since}")


def _end(series: TimeSeries) -> float:
    return (series.times + series.length).max()


def _first_without_actuals(history: TimeSeries) -> float | None:
    has_actual = np.any([~np.isnan(column) for column in history.side("actual").values()], axis=0)
    later = history.times[history.times > history.times[has_actual].max(initial=-np.inf)]
    return later.min() if len(later) else None


def _usual_periods(draft: Draft, start: float | None, end: float | None, to_the_end: bool) -> int:
    """A day, as far as the series reach. With no dated series, it is one period."""
    if end is None:
        return 1
    periods_a_day = max(DAY // length_of(draft), 1)
    periods_left = 0 if start is None else int((end - start) // length_of(draft))
    if periods_left == 0:
        return periods_a_day
    return max(periods_left if to_the_end else min(periods_left, periods_a_day), 1)


def _cut_network_periods(draft: Draft, chosen: ChosenHorizon) -> None:
    """Keep the chosen part of the periods that the network itself has."""
    if chosen.period_hours not in (None, draft.period_hours):
        raise InputError(
            f"The network's own periods last {draft.period_hours:g} h, and period_hours cannot change that."
        )
    first = 0
    if chosen.start is not None and draft.start is not None:
        starts = period_starts(draft)
        if chosen.start not in starts:
            span = f"from {spelt_time(starts[0])} to {spelt_time(starts[-1])}"
            raise InputError(f"No period of the network starts at {spelt_time(chosen.start)}; they run {span}.")
        first = int(np.searchsorted(starts, chosen.start))
    periods = chosen.periods or draft.periods - first
    if first + periods > draft.periods:
        raise InputError(f"periods is {periods}, but the network has only {draft.periods - first} from that start.")
    if periods < draft.periods:
        draft.notes.left_out(f"All but periods {first + 1} to {first + periods} of the network's {draft.periods}")
    draft.profiles = {name: values[first : first + periods] for name, values in draft.profiles.items()}
    draft.periods = periods


def over_horizon(draft: Draft, series: TimeSeries, names: Sequence[str]) -> dict[str, np.ndarray]:
    """The named columns, with a value for each period. A forecast counts only if it was issued by the start."""
    keys = [Key(name, "forecast") for name in names]
    if series.start is None:
        values = _first_rows(draft, series, keys)
    else:
        starts = period_starts(draft)
        known = series.latest(starts[0])
        _require_one_row_a_period(draft, known, keys)
        values = known.means(starts, length_of(draft))
    for key in keys:
        if np.isnan(values[key]).any():
            refuse(series.file, _cause_of_gap(draft, series, key, int(np.isnan(values[key]).argmax())), column=key.name)
    return {key.name: values[key] for key in keys}


def _first_rows(draft: Draft, series: TimeSeries, keys: list[Key]) -> dict[Key, np.ndarray]:
    """The values of a series with no times, whose rows are the periods."""
    if len(series.rows) < draft.periods:
        refuse(series.file, f"it has {len(series.rows)} rows, and the horizon has {draft.periods} periods.")
    if len(series.rows) > draft.periods:
        draft.notes.left_out(f"The rows of {series.file} past the first {draft.periods}")
    return {
        key: series.values[key][: draft.periods] / (draft.period_hours if key in series.energies else 1) for key in keys
    }


def _cause_of_gap(draft: Draft, series: TimeSeries, key: Key, period: int) -> str:
    cause = f"there is no value for period {period + 1}"
    if series.start is None:
        return f"{cause}."
    starts = period_starts(draft)
    cause += f", at {spelt_time(starts[period])}"
    if not np.isnan(series.latest().means(starts, length_of(draft))[key][period]):
        return f"{cause}, that was issued by the start of the horizon. Choose the horizon with --start and --periods."
    first = series.start.min()
    last = series.start.max()
    cause += (
        f". Its rows run from {spelt_time(first)} to {spelt_time(last)}; choose the horizon with --start and --periods."
    )
    if first < starts[period] < last and not series.clock.name:
        cause += " If the clocks changed, give --zone."
    return cause


def _require_one_row_a_period(draft: Draft, series: TimeSeries, keys: list[Key]) -> None:
    """Refuse two rows of one time that differ, if they lie within the horizon."""
    starts = period_starts(draft)
    is_inside = (series.times + series.length > starts[0]) & (series.times < starts[-1] + length_of(draft))
    rows = pd.DataFrame(dict(enumerate([series.times, *map(series.values.get, keys)])))
    times = rows[is_inside].drop_duplicates()[0]
    repeated = times[times.duplicated()].to_numpy()
    if not len(repeated):
        return
    if not series.clock.name and may_come_twice(repeated).all():
        advice = "The clocks seem to go back there: give --zone, so that both hours are kept."
    else:
        advice = "If the clocks changed, give --zone. If one is a later issue, give --issued-column."
    refuse(series.file, f"there are two rows for {spelt_time(repeated[0])}, with other values. {advice}")
