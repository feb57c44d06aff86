"""Read the series of a rolling run, and check it against the case."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from jccopf.case.case import Case, evolve
from jccopf.case.history import History
from jccopf.case.history_file import HistorySource, as_history
from jccopf.case.tables import LARGEST, is_note
from jccopf.case.uncertain import named_as_in, uncertain_ids, uncertainty_faults
from jccopf.elements.availability import period_seconds
from jccopf.errors import Fault, InputError, JccopfWarning, raise_faults, suggest
from jccopf.files.names import respell
from jccopf.options import Options
from jccopf.rolling.timeline import iso_time, seconds
from jccopf.timeseries.clock import may_come_twice
from jccopf.timeseries.dates import HOUR
from jccopf.timeseries.format import SeriesFormat

# How far outside 0 and its capacity a farm's output may lie, as a part of that capacity. More would let codes for a
# missing value pass as errors of the wind, and less would drop a farm's own consumption at rest.
_METER_TOLERANCE = 0.05
# If more than this share of a column is impossible, its unit is wrong, and blanking those rows would hide that.
_MOST_IMPOSSIBLE = 0.1
_MOST_FAULTS = 20


def read_series(
    case: Case, source: HistorySource, label: str = "the series", series_format: SeriesFormat | None = None
) -> History:
    """Read a series into unique rows, in order of time and then of issue.

    Its `others` hold only the profiles and the commitment of the case.
    """
    ids = uncertain_ids(case)
    hours = period_seconds(case) / HOUR
    series = as_history(source, "any", label, series_format=series_format, period_hours=hours, actuals_of=ids)
    series = named_as_in(case, series)
    if case.history is not None and case.history.zone not in (None, "UTC") and not series.zone:
        cause = f"its times have no zone and are taken as UTC, while those of the history are in {case.history.zone}."
        warnings.warn(f"{series.source}: {cause} --zone settles it.", JccopfWarning, 2)
    if series.rows is None:
        series = replace(series, rows=np.arange(1, len(series) + 1))
    if series.issued is not None and np.isnat(series.issued).any():
        raise InputError(next(_faults(series, np.isnat(series.issued), "issued", "a time is needed here.")))
    order = np.lexsort([seconds(keys) for keys in (series.issued, series.time) if keys is not None])
    series = _without_repeats(_with_known_columns(case, series).select(order))
    raise_faults([*_timing_faults(case, series), *_value_faults(case, series)], series.source)
    return without_impossible_outputs(case, series)


def matched_to_errors(case: Case, series: History, variables: tuple[str, ...] | None, options: Options) -> History:
    """Check that the case can carry the series' errors, and put its variables in the order of `variables`."""
    given_shares = not options.chooses_shares
    raise_faults(uncertainty_faults(case, series.variables, series.source, given_shares=given_shares), series.source)
    raise_faults(_commitment_faults(case, series, given_shares), series.source)
    if variables is None:
        return series
    cause = "is uncertain here, but not in the history, mixture or model that the errors come from."
    extra = (name for name in series.variables if name not in variables)
    raise_faults(Fault(series.source, None, None, f"{name!r} {cause}") for name in extra)
    return series.marginal(variables)


def _commitment_faults(case: Case, series: History, given_shares: bool) -> list[Fault]:
    """Find the periods in which the series switches off every unit that could answer the errors."""
    units = [] if series.others is None else [name for name in series.others if name in case.generators.index]
    if series.others is None or not units:
        return []
    commitment = series.others[units].fillna(1)
    over_series = evolve(case, periods=len(commitment), commitment=commitment, profiles=pd.DataFrame())
    faults = uncertainty_faults(over_series, series.variables, series.source, given_shares=given_shares)
    return [Fault(series.source, None, None, fault.cause) for fault in faults]


def _faults(series: History, wrong: np.ndarray, column: str | None, cause: str) -> Iterator[Fault]:
    for place in np.flatnonzero(wrong)[:_MOST_FAULTS]:
        yield Fault(series.source, None if series.rows is None else int(series.rows[place]), column, cause)


def _with_known_columns(case: Case, series: History) -> History:
    """Keep the further columns that name a profile or a generator. A near miss is a fault, and any other a warning."""
    if series.others is None:
        return series
    profiles = set(case.profiles.columns) - set(case.wind_farms.index)
    units = set(case.generators.index)
    known = sorted(profiles | units)
    others = series.others.set_axis(respell(map(str, series.others.columns), known), axis=1)
    causes = dict.fromkeys(others.columns[others.columns.duplicated()], "it is given twice.")
    unread = []
    for name in others.columns:
        if name in profiles and name in units:
            causes[name] = "this is both a profile and a generator. Rename the profile."
        elif name not in known and not is_note(name):
            if hint := suggest(name, set(known) - set(others.columns)):
                causes[name] = f"this is no profile or generator of the case.{hint} If it is a note, start it with #."
            unread.append(name)
    raise_faults((Fault(series.source, None, name, cause) for name, cause in causes.items()), series.source)
    if unread:
        listed = ", ".join(map(repr, unread))
        warnings.warn(f"{series.source}: {listed} is no profile or generator, and is not read.", JccopfWarning, 2)
    return replace(series, others=others[[name for name in known if name in others]].astype(float))


def _without_repeats(series: History) -> History:
    """Keep the first of the sorted rows that share a time and an issue."""
    same = np.logical_and.reduce([keys[1:] == keys[:-1] for keys in (series.time, series.issued) if keys is not None])
    if not same.any():
        return series
    values = np.hstack([series.forecast, series.actual, *([] if series.others is None else [series.others])])
    equal = np.isclose(values[1:], values[:-1], 0, 0, equal_nan=True).all(axis=1)
    cause = (
        "another row has the same time and other values. Several forecasts of one period need a column `issued`, and "
        "local times need their offset or --zone, where the clocks change."
    )
    differs = np.r_[False, same & ~equal]
    if differs.any() and not series.zone and may_come_twice(seconds(series.time[differs])).all():
        first = next(_faults(series, differs, "time", "the clocks seem to go back, and this second row is left out."))
        warnings.warn(f"{first} --zone keeps both.", JccopfWarning, 2)
    else:
        raise_faults(_faults(series, differs, "time", cause), series.source)
    return series.select(np.r_[True, ~same])


def _timing_faults(case: Case, series: History) -> Iterator[Fault]:
    step = period_seconds(case)
    time = seconds(series.time)
    gaps, counts = np.unique(np.diff(np.unique(time)), return_counts=True)
    if len(gaps) and step not in gaps[counts >= counts.max() / 2]:
        usual = gaps[counts.argmax()] / 60
        cause = f"its rows are {usual:g} minutes apart, and the case's periods last {step / 60:g}. They must agree."
        yield Fault(series.source, None, "time", cause)
    elif len(time):
        cause = f"this is not a whole number of periods after the first time, {iso_time(time[0])}."
        yield from _faults(series, (time - time[0]) % step != 0, "time", cause)


def _value_faults(case: Case, series: History) -> Iterator[Fault]:
    # Forecasts may run on past all else that is known.
    has_happened = np.isfinite(series.actual).all(axis=1)
    for name, column in () if series.others is None else series.others.items():
        values = column.to_numpy()
        wrong = (np.isnan(values) & has_happened) | (abs(values) >= LARGEST)
        yield from _faults(series, wrong, name, "a number is needed here.")
        if name in case.generators.index:
            wrong = (values != 0) & (values != 1) & ~np.isnan(values)
            yield from _faults(series, wrong, name, "a generator's column is its commitment, and must be 0 or 1.")


def without_impossible_outputs(case: Case, series: History) -> History:
    """Blank the forecasts and actuals that no farm of that capacity could give."""
    capacity = case.wind_farms["capacity_mw"].reindex(list(series.variables)).to_numpy(float)
    sides = {}
    for side in ("forecast", "actual"):
        values = getattr(series, side)
        wrong = (abs(values - capacity / 2) > (0.5 + _METER_TOLERANCE) * capacity) | (abs(values) >= LARGEST)
        sides[side] = np.where(wrong, np.nan, values)
        if wrong.any():
            column = wrong.any(axis=0).argmax()
            cause = f"{values[wrong[:, column].argmax(), column]:g} is outside of what the farm can give."
            first = next(_faults(series, wrong[:, column], f"{series.variables[column]}_{side}", cause))
            if wrong[:, column].mean() > _MOST_IMPOSSIBLE and wrong.sum() > 1:
                raise InputError(f"{first} So are {wrong.sum() - 1:,} more. Is it in MW, and is capacity_mw right?")
            warnings.warn(f"{first} Such {side}s, {wrong.sum():,} in all, count as blank.", JccopfWarning, 2)
    return replace(series, forecast=sides["forecast"], actual=sides["actual"])
