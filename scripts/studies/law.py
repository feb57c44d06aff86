"""A seeded multimodal law of error trajectories, in place of the paper's, which is not public."""

from __future__ import annotations

import numpy as np

REGIMES = 7
# As parts of a farm's capacity:
_CENTRE_SPREAD = 0.11  # the standard deviation of the regimes' centres
_FARTHEST = 0.25  # the furthest that a centre lies from 0
_WAVE = 0.02  # the amplitude of a regime's mean over the horizon
_SPREADS = (0.015, 0.035)  # the range of the standard deviations within a regime
# Correlations:
_SHARED = 0.5  # between farms
_MEMORY = 0.8  # between one period and the next


def draw_trajectories(capacity: np.ndarray, periods: int, count: int, seed: int) -> np.ndarray:
    """Errors in MW, as count x periods x farms. Each trajectory lies in one regime, within which it is Gaussian.

    The seed alone sets the regimes, and a smaller count gives the first trajectories of a larger one.
    """
    shaping, choosing, scattering = np.random.default_rng(seed).spawn(3)
    farms = len(capacity)
    weights = shaping.dirichlet(np.full(REGIMES, 4.0))
    spreads = shaping.uniform(*_SPREADS, REGIMES)
    centres = _CENTRE_SPREAD * _correlated(shaping.standard_normal((farms + 1, REGIMES)).T)
    centres = np.clip(centres - weights @ centres, -_FARTHEST, _FARTHEST)
    phases = shaping.random((REGIMES, 1, farms)) + np.arange(periods)[:, None] / periods
    means = centres[:, None] + _WAVE * np.sin(2 * np.pi * phases)

    lags = np.abs(np.subtract.outer(np.arange(periods), np.arange(periods)))
    noise = np.linalg.cholesky(_MEMORY**lags) @ _correlated(scattering.standard_normal((count, periods, farms + 1)))
    regime = choosing.choice(REGIMES, count, p=weights)
    return capacity * (means[regime] + spreads[regime, None, None] * noise)


def _correlated(noise: np.ndarray) -> np.ndarray:
    return np.sqrt(_SHARED) * noise[..., :1] + np.sqrt(1 - _SHARED) * noise[..., 1:]
