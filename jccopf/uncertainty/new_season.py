"""What a PV plant's errors may be in a season that its history lacks.

Under clear skies a forecast is near the most that the plant can give, so its errors are nearly all shortfalls. In a
cloudy season they fall on both sides. A history of some months shows their size, but not which side is the long one,
and widening a sharp edge by a factor leaves it sharp. So the density p is mixed with its mirror image:

    p'(x) = (1 - w) p(x) + w p(2 c - x)        w = min(days / 30, 1) / 2

Here c is the error that is expected from the last one seen, or else 0, and `days` is the distance from the history.
Only the PV plants' means are mirrored, so each component keeps its correlations.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jccopf.uncertainty.features import ErrorGuess
from jccopf.uncertainty.inputs import DAY
from jccopf.uncertainty.situations import KNOWS_CLOCK, Mixtures, Situations

_SEASON_CHANGE = 30 * DAY  # Shorter is safer just after the history ends, and costs reserve there.


class NewSeason(NamedTuple):
    is_solar: np.ndarray  # for each variable
    first_time: int  # of the history

    def apply(self, mixtures: Mixtures, situations: Situations, guess: ErrorGuess, last_time: int) -> Mixtures:
        """Mixtures of twice as many components. `last_time` is where the history ends."""
        distance = np.maximum(self.first_time - situations.time, situations.time - last_time)
        novelty = np.where(situations.knows[:, KNOWS_CLOCK], np.clip(distance / _SEASON_CHANGE, 0, 1), 1)
        # What the last error leaves unexplained hardly depends on the season.
        share = (novelty * (1 - guess.nearness) / 2)[:, None]
        weights, means, covariances = mixtures
        mirrored_means = np.where(self.is_solar, 2 * guess.shift[:, None] - means, means)
        return Mixtures(
            np.hstack([weights * (1 - share), weights * share]),
            np.hstack([means, mirrored_means]),
            np.hstack([covariances, covariances]),
        )
