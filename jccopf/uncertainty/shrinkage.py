"""Shrinkage of a conditional mixture towards the errors' plain mean and deviation.

In under a year of history, what the forecasts seem to say may be only the season, and fail in the next one. So each
variable's predicted mean m and deviation s are moved towards those of a baseline that ignores the forecasts:

    m' = m0 + trust * (m - m0)        s' = s0 * (s / s0) ** max(trust, 0.7)

The trust is chosen by cross-validation of the total error's pinball loss, with the one-standard-error rule: it is the
least whose loss cannot be told from the best. So a model that shows no skill predicts the plain mean. The
deviation keeps more trust: a bias comes and goes, but a load's errors grow with its level and its peak hours all year.

Wind and PV are not shrunk: their errors follow the forecast because output has bounds, in any season.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jccopf.uncertainty.features import ErrorGuess, Knots, Recency
from jccopf.uncertainty.situations import Mixtures, Situations

PINBALL_LEVELS = np.array([0.01, 0.05, 0.1, 0.9, 0.95, 0.99])
_TRUSTS = np.linspace(0.1, 1, 7)
# More follows the size of the errors better, and carries one stormy month into every period with like forecasts.
_LEAST_DEVIATION_TRUST = 0.7


class PredictedMoments(NamedTuple):
    """What the choice of a trust needs of each row's mixture."""

    means: np.ndarray  # rows x variables
    deviations: np.ndarray  # rows x variables
    total_deviations: np.ndarray  # rows

    @classmethod
    def of(cls, mixtures: Mixtures, injection: np.ndarray) -> PredictedMoments:
        means, _, covariance = mixtures.moments()
        return cls(means, np.sqrt(covariance.diagonal(0, 1, 2)), np.sqrt(covariance @ injection @ injection))


class Shrinkage(NamedTuple):
    """For each variable. With a guess at its errors, m0 is `shift + scale * mean`, and s0 is `scale * deviation`."""

    trust: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray
    least_deviation_trust: float = 0.0  # the default serves a stored model that lacks this field

    def apply(self, mixtures: Mixtures, guess: ErrorGuess) -> Mixtures:
        means, offsets, covariance = mixtures.moments()
        means, factors = self.means_and_factors(means, np.sqrt(covariance.diagonal(0, 1, 2)), guess)
        factors = factors[:, None]
        covariances = mixtures.covariances * factors[..., None] * factors[:, :, None]
        return Mixtures(mixtures.weights, means[:, None] + offsets * factors, covariances)

    def means_and_factors(
        self, means: np.ndarray, deviations: np.ndarray, guess: ErrorGuess
    ) -> tuple[np.ndarray, np.ndarray]:
        """m' and s' / s, as rows x variables."""
        baseline_means = guess.shift + guess.scale * self.mean
        deviation_trust = np.maximum(self.trust, self.least_deviation_trust)
        factors = (guess.scale * self.deviation / deviations) ** (1 - deviation_trust)
        return baseline_means + self.trust * (means - baseline_means), factors


def baseline_guess(recency: Recency, knots: Knots, situations: Situations) -> ErrorGuess:
    """The guess that shrinkage moves towards. It knows the lead and the last error, but not the context."""
    guess = recency.guess(situations)
    return guess._replace(scale=guess.scale * knots.excess(situations.forecast))


def fit_shrinkage(
    unseen: PredictedMoments,
    guess: ErrorGuess,
    errors: np.ndarray,
    injection: np.ndarray,
    folds: np.ndarray,
    is_shrunk: np.ndarray,
) -> Shrinkage | None:
    """From each row's moments as they were predicted without its fold. None where the model earns full trust.

    is_shrunk: the variables to shrink. The others keep a trust of 1.
    """
    _, folds = np.unique(folds, return_inverse=True)
    if not folds.any():
        return None
    standardised = (errors - guess.shift) / guess.scale
    deviation = np.maximum(standardised.std(0), 1e-6)
    mean = standardised.mean(0)
    candidates = [
        Shrinkage(np.where(is_shrunk, trust, 1), mean, deviation, _LEAST_DEVIATION_TRUST) for trust in _TRUSTS
    ]

    def fold_losses(candidate: Shrinkage) -> np.ndarray:
        means, factors = candidate.means_and_factors(unseen.means, unseen.deviations, guess)
        parts = np.abs(injection) * unseen.deviations
        deviations = unseen.total_deviations * np.sum(parts * factors, 1) / parts.sum(1)
        gaps = (errors - means) @ injection
        # Calibration follows, so each trust is judged with the quantiles that suit it.
        quantiles = deviations[:, None] * np.quantile(gaps / deviations, PINBALL_LEVELS)
        return np.bincount(folds, pinball_loss(gaps[:, None] - quantiles, PINBALL_LEVELS).sum(1))

    losses = np.array([fold_losses(candidate) for candidate in candidates])
    excess = losses - losses[losses.sum(1).argmin()]
    is_as_good = excess.mean(1) <= excess.std(1) / np.sqrt(folds.max())
    # Variables that are no part of the total leave the loss as it is, and that is no reason to distrust them.
    least = is_as_good.argmax() if excess.any() else len(candidates) - 1
    return None if least == len(candidates) - 1 else candidates[least]


def pinball_loss(beyond: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The loss of quantiles at these levels, where the errors lay so far `beyond` (above) them."""
    return np.maximum(levels * beyond, (levels - 1) * beyond)
