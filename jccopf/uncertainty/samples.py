"""The rows of a history that can be learned from, and how much evidence they hold. `cleaning` picks them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jccopf.uncertainty.inputs import HOUR

_MOST_LAGS = 2000  # Of an autocorrelation time. More would count a slow drift as dependence.
_BY_ROW = ("time", "issued", "forecast", "actual", "weights", "capacity")
_GOLDEN_RATIO = 0.6180339887498949


@dataclass(frozen=True, eq=False)
class Samples:
    """Finite rows, unique and sorted by time and then by issue. Times are in seconds."""

    variables: tuple[str, ...]
    time: np.ndarray
    issued: np.ndarray | None
    forecast: np.ndarray
    actual: np.ndarray
    weights: np.ndarray
    capacity: np.ndarray  # rows x variables; NaN where the history gives none

    def __len__(self) -> int:
        return len(self.time)

    def take(self, rows: np.ndarray) -> Samples:
        arrays = {name: array[rows] for name in _BY_ROW if (array := getattr(self, name)) is not None}
        return replace(self, **arrays)

    @cached_property
    def errors(self) -> np.ndarray:
        return self.actual - self.forecast

    @cached_property
    def lead_hours(self) -> np.ndarray | None:
        return None if self.issued is None else np.maximum(self.time - self.issued, 0) / HOUR

    @cached_property
    def first_rows(self) -> np.ndarray:
        """For each period, the row of its earliest forecast."""
        return np.flatnonzero(np.r_[True, self.time[1:] != self.time[:-1]])

    @cached_property
    def last_rows(self) -> np.ndarray:
        """For each period, the row of its latest forecast."""
        return np.r_[self.first_rows[1:], len(self)] - 1

    @cached_property
    def step(self) -> int:
        """The length of a period, in seconds."""
        return usual_step(self.time[self.first_rows])

    def one_for_each_period(self) -> Samples:
        """Forecasts of one period share its actual, so they are one sample. The lead kept depends on the time alone."""
        if len(self.first_rows) == len(self):
            return self
        scattered = low_discrepancy(self.time[self.first_rows] // self.step)
        return self.take(self.first_rows + (scattered * (self.last_rows - self.first_rows + 1)).astype(int))

    def of_varying_variables(self) -> tuple[Samples, np.ndarray]:
        """The samples of the variables whose error is not constant to within rounding, and a mask of those."""

        def spread(rows: slice) -> np.ndarray:
            return np.ptp(self.actual[rows] - self.forecast[rows], axis=0)

        # The latest rows nearly always settle it.
        varies = spread(slice(-200, None)) > 1e-12 * np.abs(self.actual).max()
        if not varies.all():
            varies = spread(slice(None)) > 1e-12 * np.abs(self.actual).max(0)
        if varies.all():
            return self, varies
        names = tuple(name for name, kept in zip(self.variables, varies, strict=True) if kept)
        columns = {part: getattr(self, part)[:, varies] for part in ("forecast", "actual", "capacity")}
        return replace(self, variables=names, **columns), varies

    def effective_size(self) -> float:
        """The number of independent, equally weighted samples that would tell as much."""
        weights = self.weights[self.first_rows]
        return max(1.0, weights.sum() ** 2 / (weights @ weights) / autocorrelation_time(self.errors[self.first_rows]))


def low_discrepancy(positions: np.ndarray) -> np.ndarray:
    """A number from 0 to 1 for each position. They are spread evenly over any stretch and any hour, with no seed."""
    return positions * _GOLDEN_RATIO % 1


def usual_step(times: np.ndarray) -> int:
    """The lower quartile of the steps between sorted times, which neither gaps nor a few odd times move."""
    gaps = np.diff(times)
    return int(np.partition(gaps, len(gaps) // 4)[len(gaps) // 4]) if len(gaps) else HOUR


def autocorrelation_time(series: np.ndarray) -> float:
    """The integrated autocorrelation time of the columns, summed until their mean autocorrelation dies out."""
    series = series[-200_000:, np.ptp(series[-200_000:], axis=0) > 0][:, :16]
    if series.size == 0:
        return 1.0
    spectrum = np.fft.rfft((series - series.mean(0)) / series.std(0), 1 << (2 * len(series)).bit_length(), axis=0)
    products = np.fft.irfft((np.abs(spectrum) ** 2).mean(1))[: min(_MOST_LAGS, len(series) // 4 + 1)]
    correlations = products[1:] / products[0]
    # A tail's exceedances are about as correlated as the square of the errors' correlation.
    return float(1 + 2 * np.sum(correlations[np.logical_and.accumulate(correlations > 0.05)] ** 2))


def draw_rows(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Sorted rows, each as often as its weight asks to within one: systematic sampling adds the least noise."""
    total = np.cumsum(weights)
    marks = (np.arange(count) + rng.random(count if count < len(weights) else 1)) * (total[-1] / count)
    return np.minimum(np.searchsorted(total, marks, side="right"), len(weights) - 1)
