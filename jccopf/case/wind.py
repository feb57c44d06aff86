"""Simulated wind, with the traits of real forecast errors: bounded, heavy-tailed, lasting, and tied to the forecast.

With a power curve P from the weather to a share of capacity,

    forecast = capacity · P(weather),   actual = capacity · P(weather + miss),   miss = 0.36 · exp(spell / 2) · m.

The weather, m and the spell are AR(1) processes of unit variance, so that misses are larger in unsettled spells.
The farms share the spell, and a part of the variance of the other two.
"""

from __future__ import annotations

from collections.abc import Mapping
from datetime import datetime

import numpy as np

from jccopf.case.history import History
from jccopf.mixture import Mixture

START = datetime(2024, 1, 1)
# The time constant of each process.
_WEATHER_HOURS = 16.0
_MISS_HOURS = 8.0
_SPELL_HOURS = 20.0
# The correlation between two farms.
_WEATHER_SHARED = 0.6
_MISS_SHARED = 0.4
# The power curve is a logistic function of this slope, with this much cut off at either end.
_STEEPNESS = 1.7
_FLAT = 0.03
_DRAWS = 3000  # for the moments of the mixture: more are more exact, and slower for each period


def _autoregressive(noise: np.ndarray, hours: float, period_hours: float) -> np.ndarray:
    """A stationary AR(1) series of unit variance, summed by doubling instead of row by row."""
    memory = np.exp(-period_hours / hours)
    values = np.concatenate([noise[:1], np.sqrt(1 - memory**2) * noise[1:]])
    lag = 1
    while lag < len(values) and memory**lag > 1e-12:
        values[lag:] += memory**lag * values[:-lag]
        lag *= 2
    return values


def _correlated(noise: np.ndarray, shared: float) -> np.ndarray:
    """Mix the first column into the others, so that any two of them have this correlation."""
    return np.sqrt(shared) * noise[:, :1] + np.sqrt(1 - shared) * noise[:, 1:]


def _power_curve(weather: np.ndarray) -> np.ndarray:
    """The share of capacity: exactly 0 in a calm, and exactly 1 at rated wind."""
    return np.clip((1 / (1 + np.exp(-_STEEPNESS * weather)) - _FLAT) / (1 - 2 * _FLAT), 0, 1)


def _inverse_power_curve(output: np.ndarray) -> np.ndarray:
    level = _FLAT + (1 - 2 * _FLAT) * output
    return np.log(level / (1 - level)) / _STEEPNESS


def _miss(noise: np.ndarray, spell: np.ndarray) -> np.ndarray:
    return 0.36 * np.exp(0.5 * spell) * _correlated(noise, _MISS_SHARED)


def simulate_wind(
    capacities: Mapping[str, float], rows: int, seed: int = 0, period_hours: float = 1.0, start: datetime = START
) -> History:
    """A history of farms with these capacities in MW. With the same seed, a shorter one is a longer one's start."""
    capacity = np.array(list(capacities.values()), dtype=float)
    count = len(capacities)
    noise = np.random.default_rng(seed).standard_normal((rows, 2 * count + 3))
    weather = _autoregressive(_correlated(noise[:, : count + 1], _WEATHER_SHARED), _WEATHER_HOURS, period_hours) - 0.25
    misses = _autoregressive(noise[:, count + 1 : -1], _MISS_HOURS, period_hours)
    missed = weather + _miss(misses, _autoregressive(noise[:, -1:], _SPELL_HOURS, period_hours))
    forecast, actual = (np.minimum((capacity * _power_curve(level)).round(2), capacity) for level in (weather, missed))
    time = np.datetime64(start, "s") + np.round(np.arange(rows) * 3600 * period_hours).astype("timedelta64[s]")
    return History(tuple(capacities), time, forecast, actual, source="the simulated wind")


def wind_mixture(capacities: Mapping[str, float], forecast: np.ndarray) -> Mixture:
    """The errors of the simulated wind at these forecasts (periods x farms), as three Gaussians.

    They have the moments of settled spells, and of unsettled ones with too little wind and with too much.
    """
    capacity = np.array(list(capacities.values()), dtype=float)
    count = len(capacities)
    half = np.random.default_rng(0).standard_normal((_DRAWS // 2, count + 2))
    spell = np.tile(half[:, :1], (2, 1))
    noise = np.concatenate([half[:, 1:], -half[:, 1:]])  # antithetic draws
    miss = _miss(noise, spell)
    unsettled = spell[:, 0] > 0.3
    short = (miss if count else noise).sum(1) < 0
    groups = [miss[members] for members in (~unsettled, unsettled & short, unsettled & ~short)]
    means = np.zeros((len(forecast), len(groups), count))
    covariances = np.zeros((len(forecast), len(groups), count, count))
    for period, expected in enumerate(forecast):
        for component, group in enumerate(groups):
            errors = capacity * _power_curve(_inverse_power_curve(expected / capacity) + group) - expected
            means[period, component] = errors.mean(0)
            covariances[period, component] = np.cov(errors, rowvar=False)
    weights = np.array([len(group) for group in groups]) / len(miss)
    return Mixture(tuple(capacities), np.tile(weights, (len(forecast), 1)), means, covariances)
