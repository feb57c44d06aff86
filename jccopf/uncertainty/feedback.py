"""Between full fits, each side of the total error widens when it is passed, and narrows a little when it is not.

Over n windows the rate of breaks is then off by the change in the logarithm of the width, over n times the gain,
whatever the weather does (adaptive conformal inference: Gibbs and Candès, 2021).
"""

from __future__ import annotations

import numpy as np

from jccopf.uncertainty.calibration import STANDSTILL, Mixtures, levels_of

MOST_PERIODS = 100  # of one update: a longer stretch, taken in one step, would overshoot
_GAIN = 0.04
_EPSILONS = np.array([0.025, 0.05, 0.075])
_NARROWEST, _WIDEST = 0.7, 2.5


def nudges(mixtures: Mixtures, errors: np.ndarray, injection: np.ndarray, usual_scale: np.ndarray) -> np.ndarray:
    """For each row and side, how much more often than promised its error passed the quantiles."""
    means, variances = mixtures.means @ injection, mixtures.covariances @ injection @ injection
    levels = levels_of(errors @ injection, mixtures.weights, means, variances)
    excess = np.mean((np.c_[levels, 1 - levels][..., None] < _EPSILONS) - _EPSILONS, -1)
    # A period with no error to speak of, as at night for PV, says nothing of the others.
    moving = np.sum(mixtures.weights * variances, 1) > STANDSTILL**2 * usual_scale**2 @ injection**2
    return excess * moving[:, None]


def moved(widths: np.ndarray, ages: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """The log widths (ages x sides) after that much excess.

    Further ahead, breaks come in runs: each counts less, and a quiet spell is less reason to narrow.
    """
    ages = ages[:, None]
    return np.clip(widths + _GAIN / np.sqrt(ages) * excess, np.log(_NARROWEST) / ages, np.log(_WIDEST))
