"""What the lead of a forecast, and the last error seen before a window, tell about a period's error.

A period's age is its distance from the last error seen, in periods: 1 for a window's first. Age 0 means none was seen.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jccopf.uncertainty.samples import HOUR, Samples, draw_rows

_AGE_KNOTS, _LEAD_KNOTS = 6, 5
_UNSEEN_SHARE = 0.2
_SMOOTHING = 1e-4


class Situations(NamedTuple):
    """What is known of each period when it is predicted."""

    forecast: np.ndarray
    lead_hours: np.ndarray
    age: np.ndarray
    last_error: np.ndarray
    last_forecast: np.ndarray


class Recency(NamedTuple):
    """For each variable, tables over age and lead. They are linear in the logarithms between their knots."""

    ages: np.ndarray
    leads: np.ndarray  # in hours
    period_hours: float
    gains: np.ndarray  # 2 x cells x variables: of the last error, and of the forecast's change since
    scales: np.ndarray  # cells x variables
    scale_range: np.ndarray  # the least and the most of the mean log scale

    @property
    def matters(self) -> bool:
        return len(self.scales) > 1

    def by_age(self, age: np.ndarray) -> np.ndarray:
        """The weights of the knots of age: none at age 0."""
        return _by_age(self.ages, age) if len(self.ages) else np.zeros((len(age), 0))

    def apply(self, known: Situations) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The expected error, the scale of the rest, and the nearness: 1 where that scale is least, 0 where most."""
        basis = _basis(self.ages, self.leads, self.period_hours, known)
        shift = np.sum(basis @ self.gains * _clues(known), 0)
        scale = basis @ self.scales
        least, most = self.scale_range
        # Where the scale hardly varies, noise must not pass for nearness.
        return shift, scale, np.clip((most - np.log(scale).mean(1)) / max(most - least, 0.5), 0, 1)


def hats(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The weights of linear interpolation, on a new last axis. Past the end knots, nothing changes."""
    places = np.interp(values, knots, np.arange(len(knots)))
    return np.maximum(1 - np.abs(places[..., None] - np.arange(len(knots))), 0)


def draw_situations(
    samples: Samples, count: int, horizon: int, rng: np.random.Generator
) -> tuple[Situations, np.ndarray]:
    """Periods as the windows of the past saw them, and their rows, in order of time. Low ages are drawn most."""
    rows = draw_rows(samples.weights, count, rng)
    ages = np.zeros(count, int)
    if horizon:
        ages = np.exp(rng.uniform(0, np.log(horizon + 1), count)).astype(int) * (rng.random(count) > _UNSEEN_SHARE)
    return situations_at(samples, rows, ages)


def situations_at(samples: Samples, rows: np.ndarray, ages: np.ndarray) -> tuple[Situations, np.ndarray]:
    """The periods of `rows` seen at `ages`, each with the latest forecast issued by its window's start."""
    time, periods = samples.time[rows], samples.first_rows
    seen = time - ages * samples.step
    before = np.minimum(np.searchsorted(samples.time[periods], seen), len(periods) - 1)
    known = (ages > 0) & (samples.time[periods[before]] == seen)
    last = samples.last_rows[before]
    if samples.issued is not None and known.any():
        latest, found = _latest_issue(samples, samples.issued, time, seen + samples.step)
        known &= found
        rows = np.where(known, latest, rows)
    leads = np.zeros(len(rows)) if samples.issued is None else np.maximum(time - samples.issued[rows], 0) / HOUR
    last_error = (samples.actual[last] - samples.forecast[last]) * known[:, None]
    return Situations(samples.forecast[rows], leads, ages * known, last_error, samples.forecast[last]), rows


def _latest_issue(
    samples: Samples, issued: np.ndarray, time: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Bisect among the rows of each time."""
    first, high = np.searchsorted(samples.time, time), np.searchsorted(samples.time, time, side="right")
    low = first
    while (unsettled := low < high).any():
        middle = (low + high) // 2
        early = issued[np.minimum(middle, len(issued) - 1)] <= start
        low, high = np.where(unsettled & early, middle + 1, low), np.where(unsettled & ~early, middle, high)
    return low - 1, low > first


def fit_recency(known: Situations, errors: np.ndarray, horizon: int, period_hours: float) -> Recency:
    """Least squares, smoothed so that an age or a lead with few samples follows its neighbours."""
    ages = np.unique(np.geomspace(1, horizon, _AGE_KNOTS).round()) if horizon else np.zeros(0)
    shortest, longest = known.lead_hours.min() + period_hours, known.lead_hours.max() + period_hours
    knots = min(_LEAD_KNOTS, 1 + int(np.ceil((longest - shortest) / period_hours - 1e-6)))
    leads = np.geomspace(shortest, longest, knots) - period_hours
    basis = _basis(ages, leads, period_hours, known)
    roughness = _roughness(len(ages), len(leads)) * _SMOOTHING * len(basis)
    gains = np.zeros((2, basis.shape[1], errors.shape[1]))
    clues = _clues(known)
    for column in range(errors.shape[1] if horizon else 0):
        sizes = np.sqrt(np.mean(clues[..., column] ** 2, 1)) + 1e-300
        design = np.hstack(
            [basis * (clue / size)[:, None] for clue, size in zip(clues[..., column], sizes, strict=True)]
        )
        normal = design.T @ design + np.kron(np.eye(2), roughness)
        gains[..., column] = np.linalg.solve(normal, design.T @ errors[:, column]).reshape(2, -1) / sizes[:, None]
    rest = errors - np.sum(basis @ gains * clues, 0)
    distances = np.abs(rest - rest.mean(0)) * np.sqrt(np.pi / 2)
    scales = np.linalg.solve(basis.T @ basis + roughness, basis.T @ distances)
    scales = np.maximum(scales, np.maximum(0.05 * distances.mean(0), 1e-6 * errors.std(0) + 1e-12))
    logs = np.log(basis @ scales).mean(1)
    return Recency(ages, leads, period_hours, gains, scales, np.quantile(logs, [0.01, 0.99]))


def _clues(known: Situations) -> np.ndarray:
    """An error lasts; and the part of a forecast's change that does not come true adds to it."""
    return np.array([known.last_error, known.last_forecast - known.forecast]) * (known.age > 0)[:, None]


def _basis(ages: np.ndarray, leads: np.ndarray, period_hours: float, known: Situations) -> np.ndarray:
    by_lead = hats(np.log(known.lead_hours + period_hours), np.log(leads + period_hours))
    if not len(ages):
        return by_lead
    by_age = np.c_[_by_age(ages, known.age), known.age == 0]
    return (by_age[:, :, None] * by_lead[:, None]).reshape(len(by_age), -1)


def _by_age(ages: np.ndarray, age: np.ndarray) -> np.ndarray:
    return hats(np.log(np.maximum(age, 1)), np.log(ages)) * (age > 0)[:, None]


def _roughness(ages: int, leads: int) -> np.ndarray:
    along_ages, along_leads = np.diff(np.eye(ages + 1), axis=0), np.diff(np.eye(leads), axis=0)
    steps = np.r_[np.kron(along_ages, np.eye(leads)), np.kron(np.eye(ages + 1), along_leads)]
    return steps.T @ steps + 1e-6 * np.eye(steps.shape[1])
