"""The size of a fleet or a load over time. Errors are learned at one size, and scaled to that of each period.

Where the history gives a capacity, that is the size. Otherwise the logarithm of each fortnight's peak forecast is
regressed on time:

    log peak = constant + yearly and half-yearly harmonics + rate * years

If the rate is significant, a period's size is its trailing peak over the seasonal envelope; the trend stands in until
enough forecasts have shown that peak. Under a year, a season cannot be told from a trend. Then only a steep rise of
wind or PV is followed, whose errors grow with their peak output whichever of the two is the cause.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from jccopf.uncertainty.inputs import DAY, YEAR
from jccopf.uncertainty.samples import Samples
from jccopf.uncertainty.situations import Timing, harmonics, spans_a_year

_FORTNIGHT = 14 * DAY
_PEAK_MEMORY = 45 * DAY  # Longer rides out a calm or cloudy spell, and is slower to see a fleet shrink.
_ENOUGH_DAYS = 30  # Of forecasts, for their peak alone to tell the size.
_EVIDENCE = 2.5  # Standard errors by which a trend or a season must differ from 0.
_LEAST_RATE = 0.03  # A year. A slower trend is not worth the noise of following peaks.
_LEAST_RISE_WITHIN_A_YEAR = 1.3  # Over the whole history. A smaller rise may be only the weather.
_NO_LOG_PEAK = 100  # Errors without forecasts have no size to outgrow.


class Growth(NamedTuple):
    """Each array has a row for each variable."""

    time: int
    size: np.ndarray  # at that time
    rate: np.ndarray  # a year; 0 where the history shows no trend
    envelope: np.ndarray  # the logarithm of the peak forecast at size 1: a constant, and the year's cosine and sine
    capacity: np.ndarray  # at size 1; NaN where it is not known

    def sizes(
        self, time: np.ndarray, issued: np.ndarray | None, forecast: np.ndarray, capacity: np.ndarray
    ) -> np.ndarray:
        """Rows x variables. No row's size depends on a forecast that was known only after its own."""
        change = np.clip((time - self.time) / YEAR, -20, 1)[:, None] * self.rate
        # A fast start does not last: a fleet goes on by as much a year, and not by as large a share.
        by_trend = self.size * np.where(change < 0, np.exp(change), 1 + change)
        relative_forecast = np.abs(forecast) / np.exp(_seasons(time) @ self.envelope.T)
        peaks, days = _trailing_peaks(time if issued is None else issued, relative_forecast)
        trust_in_peaks = np.minimum(days / _ENOUGH_DAYS, 1)[:, None] * (self.rate != 0)
        # A plant that stands still for weeks has not shrunk to nothing.
        least = np.maximum(by_trend + trust_in_peaks * (peaks - by_trend), np.minimum(by_trend, self.size) / 2)
        by_capacity = capacity / self.capacity
        return np.where(by_capacity > 0, by_capacity, np.maximum(peaks, least))

    def sizes_of(self, samples: Samples) -> np.ndarray:
        return self.sizes(samples.time, samples.issued, samples.forecast, samples.capacity)

    def moved_on(self, samples: Samples, sizes: np.ndarray) -> Growth:
        """With the trend starting from the last of these samples."""
        return self._replace(time=int(samples.time[-1]), size=sizes[-1])


def fit_growth(samples: Samples, timing: Timing, capacity: np.ndarray) -> tuple[Growth, np.ndarray]:
    """The growth, and each row's size. `capacity` is today's."""
    stated = pd.DataFrame(np.where(samples.capacity > 0, samples.capacity, np.nan)).ffill().bfill().to_numpy()
    is_stated = ~np.isnan(stated[-1])
    stated_sizes = np.where(is_stated, stated / stated[-1], 1)
    peaks = np.abs([samples.forecast, samples.actual] / stated_sizes).max((0, 1))
    envelope = np.zeros((len(capacity), 3))
    envelope[:, 0] = np.where(samples.forecast.any(0), np.log(peaks), _NO_LOG_PEAK)
    rate = np.zeros(len(capacity))
    for column in np.flatnonzero(~is_stated & timing.has_clock):
        if (trend := _fit_trend(samples.time, np.abs(samples.forecast[:, column]))) is not None:
            rate[column], envelope[column] = trend
    capacity = np.where(is_stated, stated[-1], capacity)
    growth = Growth(int(samples.time[-1]), np.ones(len(capacity)), rate, envelope, capacity)
    sizes = np.where(is_stated, stated_sizes, growth.sizes_of(samples))
    return growth.moved_on(samples, sizes), sizes


def _fit_trend(time: np.ndarray, forecast: np.ndarray) -> tuple[float, np.ndarray] | None:
    """The rate and the envelope of one variable. None where there is no clear trend."""
    has_seasons = spans_a_year(time)
    is_load = forecast.min() > 0.1 * forecast.max()
    starts = np.flatnonzero(np.diff((time - time[-1] - 1) // _FORTNIGHT, prepend=-np.inf))
    rows = np.diff(starts, append=len(time))
    peaks = np.maximum.reduceat(forecast, starts)
    usable = (rows > np.median(rows) / 3) & (peaks > 0)
    if usable.sum() < (12 if has_seasons else 6) or (is_load and not has_seasons):
        return None

    middles = time[starts + rows // 2][usable]
    log_peaks = np.log(peaks[usable])
    # A load peaks in summer and in winter: without the half-yearly harmonic, that would pass for a trend.
    yearly, half_yearly = (harmonics(middles, period, 1) * has_seasons for period in (YEAR, YEAR / 2))
    regressors = np.c_[np.ones(len(middles)), yearly, (middles - time[-1]) / YEAR, half_yearly]
    inverse = np.linalg.pinv(regressors.T @ regressors)
    coefficients = inverse @ regressors.T @ log_peaks
    degrees_of_freedom = len(log_peaks) - regressors.any(0).sum()
    variances = inverse.diagonal() * np.sum((log_peaks - regressors @ coefficients) ** 2) / degrees_of_freedom

    rate = coefficients[3]
    is_steep = (
        abs(rate) > _LEAST_RATE if has_seasons else rate * np.ptp(time) / YEAR > np.log(_LEAST_RISE_WITHIN_A_YEAR)
    )
    if not is_steep or rate**2 <= _EVIDENCE**2 * variances[3]:
        return None
    season = coefficients[1:3]
    envelope = np.r_[0, season * (season @ season > _EVIDENCE**2 * variances[1:3].mean())]
    trailing, days = _trailing_peaks(time, (forecast / np.exp(_seasons(time) @ envelope))[:, None])
    settled = (days >= min(_ENOUGH_DAYS, days.max())) & (trailing[:, 0] > 0)
    envelope[0] = np.median(np.log(trailing[settled, 0]) - rate * (time[settled] - time[-1]) / YEAR)
    return rate, envelope


def _seasons(time: np.ndarray) -> np.ndarray:
    return np.c_[np.ones(len(time)), harmonics(time, YEAR, 1)]


def _trailing_peaks(known_at: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the largest values of the weeks up to when it was known, and on how many days there were any."""
    order = np.argsort(known_at, kind="stable")
    times = known_at[order]
    if times[-1] - times[0] < _PEAK_MEMORY:
        peaks = np.maximum.accumulate(values[order])
    else:
        frame = pd.DataFrame(values[order], times.astype("datetime64[s]"))
        peaks = frame.rolling(pd.Timedelta(seconds=_PEAK_MEMORY)).max().to_numpy()
    dates = np.unique(known_at // DAY)
    days = np.searchsorted(dates, known_at // DAY) - np.searchsorted(dates, (known_at - _PEAK_MEMORY) // DAY)
    return peaks[np.searchsorted(times, known_at, side="right") - 1], days
