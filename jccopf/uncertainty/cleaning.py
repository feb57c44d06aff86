"""From a history as it was recorded to `Samples`: which rows are dropped, and why."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np

from jccopf.case.history import History
from jccopf.errors import Fault, InputError
from jccopf.uncertainty.inputs import HOUR, LARGEST_VALUE, capacities
from jccopf.uncertainty.samples import Samples

METER_TOLERANCE = 0.05  # Of capacity. A farm's own consumption and a meter's errors lie within it.
WILD_RANGES = 5  # Fewer would catch more codes for a missing value, and some real extremes too.
STUCK_HOURS = 6  # Fewer would catch a stuck meter sooner, and drop steady hours that are real.
DEAD_HOURS = 72  # The same at no output and at full output, where a farm really stays for a day or two.

BLANK = "a blank time, forecast or actual"
REPEATED = "a repeat of another row"
CONFLICTING = "the same time as another row with other values, as at a clock change"
OUT_OF_BOUNDS = "an output more than 5% of capacity below zero or above capacity"
WILD = "a value far outside the range of all the others, such as a code for a missing one"
STUCK = "an actual stuck at one value while its forecast moved"
WEIGHTLESS = "a weight of 0"


def clean(
    history: History, weights: np.ndarray, capacity: np.ndarray, least_rows: int = 1
) -> tuple[Samples, dict[str, int]]:
    """The usable rows, and how many were dropped for each reason. `capacity` is NaN where it is not known.

    The result does not depend on the order of the rows.
    """
    time = np.asarray(history.time, "datetime64[s]")
    issued = None if history.issued is None else np.asarray(history.issued, "datetime64[s]")
    forecast = np.asarray(history.forecast, float)
    actual = np.asarray(history.actual, float)
    blank = np.isnat(time) | _rows_with_any(~((np.abs(forecast) < LARGEST_VALUE) & (np.abs(actual) < LARGEST_VALUE)))
    if issued is not None:
        blank |= np.isnat(issued)
        issued = issued.astype(np.int64)
    samples = Samples(history.variables, time.astype(np.int64), issued, forecast, actual, weights, capacities(history))
    dropped: Counter[str] = Counter()

    def drop(samples: Samples, reason: str, rows: np.ndarray) -> Samples:
        if rows.any():
            dropped[reason] += int(rows.sum())
            samples = samples.take(~rows)
        if len(samples) < least_rows:
            cause = _too_few_rows_cause(history, len(samples), least_rows, dropped)
            raise InputError(Fault(history.source, None, None, cause))
        return samples

    samples = drop(samples, BLANK, blank)
    if not _in_order(samples):
        samples = _sorted(samples)
        samples = drop(samples, REPEATED, _repeats(samples))
        samples = drop(samples, CONFLICTING, _conflicts(samples))
    samples = drop(samples, OUT_OF_BOUNDS, _out_of_bounds(samples, capacity))
    samples = drop(samples, WILD, _wild_rows(samples, capacity))
    samples = drop(samples, STUCK, _stuck_rows(samples))
    samples = drop(samples, WEIGHTLESS, samples.weights == 0)
    return replace(samples, weights=samples.weights / samples.weights.mean()), dict(dropped)


def describe_dropped(dropped: dict[str, int]) -> str:
    return "; ".join(f"{count:,} for {reason}" for reason, count in dropped.items())


def _too_few_rows_cause(history: History, left: int, least: int, dropped: Counter[str]) -> str:
    cause = f"{left} of its {len(history):,} rows can be used, and the least is {least}."
    if dropped:
        cause += f" Dropped: {describe_dropped(dropped)}."
    for part, values in (("forecast", history.forecast), ("actual", history.actual)):
        for name, empty in zip(history.variables, np.isnan(values).all(0), strict=True):
            cause += f" {name}_{part} is blank throughout." if empty and len(history) else ""
    if dropped[CONFLICTING] > len(history) / 2:
        cause += " Several forecasts of one period need a column `issued`."
    return cause


def _rows_with_any(cells: np.ndarray) -> np.ndarray:
    """Which rows have a true cell. NumPy reduces short rows slowly, and there is seldom any."""
    return np.asarray(cells.any(1)) if cells.any() else np.zeros(len(cells), bool)


def _in_order(samples: Samples) -> bool:
    gaps = np.diff(samples.time)
    later = gaps > 0 if samples.issued is None else (gaps > 0) | ((gaps == 0) & (np.diff(samples.issued) > 0))
    return bool(later.all())


def _sorted(samples: Samples) -> Samples:
    keys = [samples.time] if samples.issued is None else [samples.issued, samples.time]
    return samples.take(np.lexsort(keys))


def _same_time(samples: Samples) -> np.ndarray:
    """The rows with the time and the issue of the row before."""
    same = np.diff(samples.time) == 0
    return np.r_[False, same if samples.issued is None else same & (np.diff(samples.issued) == 0)]


def _repeats(samples: Samples) -> np.ndarray:
    """The rows that equal the row before."""
    repeats = _same_time(samples)
    rows = np.flatnonzero(repeats)
    for values in (samples.forecast, samples.actual):
        repeats[rows] &= (values[rows] == values[rows - 1]).all(1)
    return repeats


def _conflicts(samples: Samples) -> np.ndarray:
    """All the rows of a time that has several: nothing says which is right."""
    same = _same_time(samples)
    return same | np.r_[same[1:], False]


def _out_of_bounds(samples: Samples, capacity: np.ndarray) -> np.ndarray:
    """The rows with an output that is impossible by more than a meter's tolerance."""
    if not np.isnan(samples.capacity).all():
        capacity = np.where(samples.capacity > 0, samples.capacity, capacity)
    if np.isnan(capacity).all():
        return np.zeros(len(samples), bool)
    low = -METER_TOLERANCE * capacity
    high = (1 + METER_TOLERANCE) * capacity
    outside = (samples.actual < low) | (samples.actual > high) | (samples.forecast < low) | (samples.forecast > high)
    return _rows_with_any(outside)


def _wild_rows(samples: Samples, capacity: np.ndarray) -> np.ndarray:
    """Values many ranges away from the central 90%. Errors given without forecasts have no range to judge by."""
    wild = np.zeros(len(samples), bool)
    for column in np.flatnonzero(np.isnan(capacity)):
        pair = samples.forecast[:, column], samples.actual[:, column]
        ends = np.array([_central_range(values) for values in pair])
        if (ends[:, 0] == ends[:, 1]).any():
            continue
        low = ends.min()
        high = ends.max()
        reach = WILD_RANGES * (high - low)
        for values in pair:
            wild |= (values < low - reach) | (values > high + reach)
    return wild


def _central_range(values: np.ndarray) -> np.ndarray:
    """The ends of the central 90%, from a few thousand of the values."""
    values = np.sort(values[:: len(values) // 8192 + 1])
    return values[[len(values) // 20, -1 - len(values) // 20]]


def _stuck_rows(samples: Samples) -> np.ndarray:
    """The rows in which some variable's actual is stuck."""
    periods = samples.first_rows
    least_periods = max(STUCK_HOURS * HOUR // samples.step, 4)
    columns = zip(samples.actual[periods].T, samples.forecast[periods].T, samples.capacity[periods].T, strict=True)
    stuck = np.zeros(len(periods), bool)
    for actual, forecast, capacity in columns:
        stuck |= _stuck_periods(actual, forecast, capacity, least_periods)
    return np.repeat(stuck, samples.last_rows - periods + 1)


def _stuck_periods(actual: np.ndarray, forecast: np.ndarray, capacity: np.ndarray, least_periods: int) -> np.ndarray:
    """Runs of one actual. Calm, night and full output last for hours, so there a run must be long and unforeseen."""
    starts = np.flatnonzero(np.r_[True, actual[1:] != actual[:-1]])
    lengths = np.diff(starts, append=len(actual))
    if lengths.max() < least_periods:
        return np.zeros(len(actual), bool)
    lowest = actual.min()
    span = np.ptp(actual)
    level = actual[starts]
    at_bound = (level <= max(lowest, 0) + METER_TOLERANCE * span) | (level >= lowest + (1 - METER_TOLERANCE) * span)
    at_bound |= level >= (1 - METER_TOLERANCE) * capacity[starts]
    is_long = lengths >= least_periods * np.where(at_bound, DEAD_HOURS // STUCK_HOURS, 1)
    # A series that moves in steps throughout, such as a line's rating, is not stuck.
    moves_in_steps = np.sum(lengths[~at_bound & is_long]) > 0.5 * np.sum(lengths[~at_bound])
    if moves_in_steps or not is_long.any():
        return np.zeros(len(actual), bool)
    forecast_moved = np.maximum.reduceat(forecast, starts) > np.minimum.reduceat(forecast, starts)
    is_unforeseen = np.add.reduceat(np.abs(actual - forecast), starts) / lengths > 2 * METER_TOLERANCE * span
    stuck = np.repeat(forecast_moved & is_long & (~at_bound | (is_unforeseen & (span > 0))), lengths)
    stuck[starts] = False  # The first value of a run was measured.
    return stuck
