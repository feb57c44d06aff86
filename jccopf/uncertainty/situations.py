"""What is known of a period when its errors are predicted.

That is its forecast and lead, the forecasts of the periods around it, the time, and the last error seen. A period's
age is its distance from that error, in periods: 1 for the first period of a window. Age 0 means that none was seen.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jccopf.case.history import History
from jccopf.uncertainty.inputs import DAY, HOUR, Undated, Unordered, in_seconds
from jccopf.uncertainty.local_time import LocalTime
from jccopf.uncertainty.samples import Samples, draw_rows

NEIGHBOUR_HOURS = np.array([1, 2, 4, 8])  # How far before and after a period its neighbours lie.
KNOWS_CLOCK, KNOWS_EARLIER, KNOWS_LATER = range(3)  # The columns of `Situations.knows`.
_LEAST_SPAN_OF_A_YEAR = 330 * DAY  # A history this long has shown every season.
_SHARE_WITHOUT_LAST_ERROR = 0.2  # Of the rows drawn for training. More serves age 0 better, and the other ages worse.
_OFF_LEVEL = 1e-4  # Of the largest value. A smaller forecast is one of no output at all.


class Mixtures(NamedTuple):
    """A Gaussian mixture for each row."""

    weights: np.ndarray  # rows x components
    means: np.ndarray  # rows x components x variables
    covariances: np.ndarray  # rows x components x variables x variables

    def moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's mean, its components' offsets from that mean, and its covariance."""
        mean = np.einsum("nk,nkd->nd", self.weights, self.means)
        offsets = self.means - mean[:, None]
        between = (offsets * self.weights[..., None]).swapaxes(1, 2) @ offsets
        within = np.einsum("nk,nkde->nde", self.weights, self.covariances)
        return mean, offsets, within + between


class Forecasts(NamedTuple):
    """Rows of forecasts. Times are in seconds. To be searched, the rows must be sorted by time and then by issue."""

    time: np.ndarray
    issued: np.ndarray | None
    forecast: np.ndarray

    @classmethod
    def of_samples(cls, samples: Samples) -> Forecasts:
        return cls(samples.time, samples.issued, samples.forecast)

    @classmethod
    def of_history(cls, history: History) -> Forecasts:
        issued = None if history.issued is None else in_seconds(history.issued)
        return cls(in_seconds(history.time), issued, np.asarray(history.forecast, float))

    def last_hours(self, step: int) -> Forecasts:
        """A copy of the last rows, which are neighbours to the periods that follow."""
        rows = np.arange(np.searchsorted(self.time, self.time[-1] - neighbour_distances(step)[-1]), len(self.time))
        return Forecasts(self.time[rows], None if self.issued is None else self.issued[rows], self.forecast[rows])

    def joined(self, newer: Forecasts) -> Forecasts:
        """Both, sorted. Of two rows with one time and issue, the newer counts. One with no issue was always known."""
        time = np.concatenate([self.time, newer.time])
        forecast = np.concatenate([self.forecast, newer.forecast])
        if newer.issued is None:
            order = np.argsort(time, kind="stable")
            return Forecasts(time[order], None, forecast[order])
        older_issued = np.full(len(self.time), np.iinfo(np.int64).min) if self.issued is None else self.issued
        issued = np.concatenate([older_issued, newer.issued])
        order = np.lexsort([issued, time])
        return Forecasts(time[order], issued[order], forecast[order])

    def latest(self, time: np.ndarray, issued_by: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The row of each time's latest forecast that was issued by then, and whether there is one."""
        first = np.searchsorted(self.time, time)
        end = np.searchsorted(self.time, time, side="right")
        if self.issued is None or issued_by is None:
            return end - 1, end > first
        # Bisect the rows of each time for the first that was issued too late.
        low = first
        high = end
        while (is_open := low < high).any():
            middle = (low + high) // 2
            in_time = self.issued[np.minimum(middle, len(self.issued) - 1)] <= issued_by
            low = np.where(is_open & in_time, middle + 1, low)
            high = np.where(is_open & ~in_time, middle, high)
        return low - 1, low > first


class Situations(NamedTuple):
    """Each array has a row for each period."""

    time: np.ndarray
    forecast: np.ndarray
    capacity: np.ndarray  # NaN where none is given
    lead_hours: np.ndarray  # NaN where they are not known
    age: np.ndarray
    last_error: np.ndarray
    last_forecast: np.ndarray
    neighbours: np.ndarray  # rows x (earlier, later) x distances x variables; a missing one repeats the next nearer
    knows: np.ndarray  # rows x 3: whether the clock, the earlier neighbours and the later neighbours are known
    size: np.ndarray  # of each fleet or load, relative to the size that the model was fitted at

    @property
    def knows_neighbours(self) -> np.ndarray:
        return self.knows[:, KNOWS_EARLIER] | self.knows[:, KNOWS_LATER]

    def take(self, rows: slice | np.ndarray) -> Situations:
        return Situations(*(array[rows] for array in self))

    def of_variables(self, chosen: np.ndarray) -> Situations:
        """Only the variables that the mask chooses."""
        names = ("forecast", "capacity", "last_error", "last_forecast", "neighbours", "size")
        return self if chosen.all() else self._replace(**{name: getattr(self, name)[..., chosen] for name in names})

    def at_fitted_size(self) -> Situations:
        """With every amount divided by the size of its fleet or load."""
        scaled = {name: getattr(self, name) / self.size for name in ("forecast", "last_error", "last_forecast")}
        return self._replace(neighbours=self.neighbours / self.size[:, None, None], **scaled)

    def blinded(self, rows: np.ndarray) -> Situations:
        """With no clock and no neighbours in these rows, as when forecasts come as bare numbers."""
        return self._replace(knows=self.knows & ~rows[:, None])


class Timing(NamedTuple):
    """What the times of some rows can be trusted for."""

    has_clock: bool  # whether they are real dates and hours
    in_order: bool  # whether the rows next to a period are its neighbours
    reads_later: bool = True  # whether later forecasts were known with a period's own; see `look_ahead`
    clock: LocalTime | None = None  # the clock of their file

    @classmethod
    def of(cls, history: History) -> Timing:
        has_clock = not isinstance(history, Undated)
        return cls(has_clock, not isinstance(history, Unordered), clock=LocalTime.of_history(history))

    @property
    def clock_or_utc(self) -> LocalTime:
        return self.clock or LocalTime()


def spans_a_year(time: np.ndarray) -> bool:
    return whole_years(time) > 0


def whole_years(time: np.ndarray) -> int:
    return int(np.ptp(time) // _LEAST_SPAN_OF_A_YEAR)


def neighbour_distances(step: int) -> np.ndarray:
    """The seconds from a period to its neighbours on one side. They are whole periods, and all differ."""
    periods = np.round(NEIGHBOUR_HOURS * HOUR / step).astype(int)
    return step * np.maximum(periods, np.arange(1, len(NEIGHBOUR_HOURS) + 1))


def find_neighbours(pool: Forecasts, rows: Forecasts, step: int, timing: Timing) -> tuple[np.ndarray, np.ndarray]:
    """`neighbours` and `knows` of the rows, from the pool. A row sees no forecast that was issued after its own."""
    times = rows.time[:, None, None] + np.array([-1, 1])[:, None] * neighbour_distances(step)
    positions, exists = pool.latest(times, None if rows.issued is None else rows.issued[:, None, None])
    exists &= timing.in_order
    exists[:, 1] &= timing.reads_later
    neighbours = pool.forecast[positions]
    nearer = rows.forecast[:, None]
    for distance in range(neighbours.shape[2]):
        nearer = np.where(exists[:, :, distance, None], neighbours[:, :, distance], nearer)
        neighbours[:, :, distance] = nearer
    return neighbours, np.column_stack([np.full(len(times), timing.has_clock), exists[:, :, 0]])


def draw_situations(
    samples: Samples, count: int, horizon: int, timing: Timing, rng: np.random.Generator
) -> tuple[Situations, np.ndarray]:
    """Periods as the windows of the past saw them, and their rows, in order of time. Ages are drawn log-uniformly."""
    rows = draw_rows(samples.weights, count, rng)
    ages = np.zeros(count, int)
    if horizon:
        ages = np.exp(rng.uniform(0, np.log(horizon + 1), count)).astype(int)
        ages *= rng.random(count) > _SHARE_WITHOUT_LAST_ERROR
    return situations_at(samples, rows, ages, timing)


def situations_at(
    samples: Samples, rows: np.ndarray, ages: np.ndarray, timing: Timing
) -> tuple[Situations, np.ndarray]:
    """The periods of `rows` seen at `ages`, and the rows of the latest forecasts issued by their windows' starts."""
    pool = Forecasts.of_samples(samples)
    time = samples.time[rows]
    last_seen = time - ages * samples.step
    last_rows, has_last_error = pool.latest(last_seen, None)
    has_last_error &= ages > 0
    if samples.issued is not None and has_last_error.any():
        latest_rows, was_issued = pool.latest(time, last_seen + samples.step)
        has_last_error &= was_issued
        rows = np.where(has_last_error, latest_rows, rows)
    issued = None if samples.issued is None else samples.issued[rows]
    forecast = samples.forecast[rows]
    neighbours, knows = find_neighbours(pool, Forecasts(time, issued, forecast), samples.step, timing)
    situations = Situations(
        time=time,
        forecast=forecast,
        capacity=samples.capacity[rows],
        lead_hours=np.full(len(rows), np.nan) if issued is None else np.maximum(time - issued, 0) / HOUR,
        age=ages * has_last_error,
        last_error=(samples.actual[last_rows] - samples.forecast[last_rows]) * has_last_error[:, None],
        last_forecast=samples.forecast[last_rows],
        neighbours=neighbours,
        knows=knows,
        size=np.ones_like(forecast),
    )
    return situations, rows


def forecast_thirds(forecasts: np.ndarray) -> np.ndarray:
    """For each forecast, 0, 1 or 2: whether it is in the lowest, the middle or the highest third of them."""
    return np.searchsorted(np.quantile(forecasts, [1 / 3, 2 / 3]), forecasts)


def is_off(forecast: np.ndarray, largest: np.ndarray) -> np.ndarray:
    """Where no output is forecast."""
    return np.abs(forecast) <= _OFF_LEVEL * largest


def is_dark(situations: Situations, largest: np.ndarray) -> np.ndarray:
    """Where no output is forecast for a period, nor for the periods next to it: night, as opposed to twilight."""
    neighbours_off = is_off(situations.neighbours[:, :, 0], largest).all(1) & situations.knows_neighbours[:, None]
    return neighbours_off & is_off(situations.forecast, largest)


def has_nights(situations: Situations, largest: np.ndarray) -> np.ndarray:
    """The variables that are nearly always off at some hours of the day and nearly never at others, as PV is."""
    at_hour = np.eye(24)[situations.time % DAY // HOUR].T
    share_off = at_hour @ is_off(situations.forecast, largest) / np.maximum(at_hour.sum(1), 1)[:, None]
    return (share_off.max(0) > 0.8) & (share_off.min(0) < 0.2)


def harmonics(time: np.ndarray, period: float, count: int) -> np.ndarray:
    """The cosine and the sine of the first `count` harmonics of the period, on a new last axis."""
    angles = (2 * np.pi / period * (time % period))[..., None] * np.arange(1, count + 1)
    return np.stack([np.cos(angles), np.sin(angles)], -1).reshape(*time.shape, 2 * count)


def hat_functions(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The weights of linear interpolation between the knots, on a new last axis. They are flat past the end knots."""
    positions = np.interp(values, knots, np.arange(len(knots)))
    return np.maximum(1 - np.abs(positions[..., None] - np.arange(len(knots))), 0)
