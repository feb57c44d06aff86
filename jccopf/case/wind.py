"""Simulated wind, with the traits of real forecast errors: bounded, heavy-tailed, lasting, and tied to the forecast.

The forecast is a power curve of the weather, and the actual is the same curve of the weather plus a miss. Misses are
larger in unsettled spells. Weather, misses and spells each last for hours, and neighbouring farms share them.
"""

from __future__ import annotations

from collections.abc import Mapping
from datetime import datetime

import numpy as np

from jccopf.case.history import History
from jccopf.mixture import Mixture

START = datetime(2024, 1, 1)
_WEATHER_HOURS, _MISS_HOURS, _SPELL_HOURS = 16.0, 8.0, 20.0
_WEATHER_SHARED, _MISS_SHARED = 0.6, 0.4
_STEEPNESS, _FLAT = 1.7, 0.03
_DRAWS = 3000


def _lasting(noise: np.ndarray, hours: float, period_hours: float) -> np.ndarray:
    """A stationary AR(1) series of unit variance, summed by doubling instead of row by row."""
    memory = np.exp(-period_hours / hours)
    values = np.concatenate([noise[:1], np.sqrt(1 - memory**2) * noise[1:]])
    lag = 1
    while lag < len(values) and memory**lag > 1e-12:
        values[lag:] += memory**lag * values[:-lag]
        lag *= 2
    return values


def _correlated(noise: np.ndarray, shared: float) -> np.ndarray:
    return np.sqrt(shared) * noise[:, :1] + np.sqrt(1 - shared) * noise[:, 1:]


def _output(weather: np.ndarray) -> np.ndarray:
    """The share of capacity: exactly 0 in a calm, and exactly 1 at rated wind."""
    return np.clip((1 / (1 + np.exp(-_STEEPNESS * weather)) - _FLAT) / (1 - 2 * _FLAT), 0, 1)


def _weather(output: np.ndarray) -> np.ndarray:
    level = _FLAT + (1 - 2 * _FLAT) * output
    return np.log(level / (1 - level)) / _STEEPNESS


def _miss(noise: np.ndarray, spell: np.ndarray) -> np.ndarray:
    return 0.36 * np.exp(0.5 * spell) * _correlated(noise, _MISS_SHARED)


def simulate_wind(
    capacities: Mapping[str, float], rows: int, seed: int = 0, period_hours: float = 1.0, start: datetime = START
) -> History:
    """A history of farms with these capacities in MW. With the same seed, a shorter one is a longer one's start."""
    capacity, count = np.array(list(capacities.values()), dtype=float), len(capacities)
    noise = np.random.default_rng(seed).standard_normal((rows, 2 * count + 3))
    weather = _lasting(_correlated(noise[:, : count + 1], _WEATHER_SHARED), _WEATHER_HOURS, period_hours) - 0.25
    misses = _lasting(noise[:, count + 1 : -1], _MISS_HOURS, period_hours)
    missed = weather + _miss(misses, _lasting(noise[:, -1:], _SPELL_HOURS, period_hours))
    forecast, actual = (np.minimum((capacity * _output(level)).round(2), capacity) for level in (weather, missed))
    time = np.datetime64(start, "s") + np.round(np.arange(rows) * 3600 * period_hours).astype("timedelta64[s]")
    return History(tuple(capacities), time, forecast, actual, source="the simulated wind")


def wind_mixture(capacities: Mapping[str, float], forecast: np.ndarray) -> Mixture:
    """The errors of the simulated wind at these forecasts (periods x farms), as three Gaussians.

    They have the moments of settled spells, and of unsettled ones with too little wind and with too much.
    """
    capacity, count = np.array(list(capacities.values()), dtype=float), len(capacities)
    half = np.random.default_rng(0).standard_normal((_DRAWS // 2, count + 2))
    spell = np.tile(half[:, :1], (2, 1))
    noise = np.concatenate([half[:, 1:], -half[:, 1:]])
    miss = _miss(noise, spell)
    unsettled, short = spell[:, 0] > 0.3, (miss if count else noise).sum(1) < 0
    groups = [miss[members] for members in (~unsettled, unsettled & short, unsettled & ~short)]
    means, covariances = np.zeros((len(forecast), 3, count)), np.zeros((len(forecast), 3, count, count))
    for period, expected in enumerate(forecast):
        for component, group in enumerate(groups):
            errors = capacity * _output(_weather(expected / capacity) + group) - expected
            means[period, component] = errors.mean(0)
            covariances[period, component] = np.cov(errors, rowvar=False)
    weights = np.array([len(group) for group in groups]) / len(miss)
    return Mixture(tuple(capacities), np.tile(weights, (len(forecast), 1)), means, covariances)
