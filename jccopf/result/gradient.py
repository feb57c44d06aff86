"""The derivatives of a result's cost."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jccopf.errors import JccopfError


class NoGradientError(JccopfError):
    """A result was asked for a gradient that it does not have. The message says why."""


@dataclass(frozen=True, eq=False, repr=False)
class Gradient:
    """The $ by which the optimal cost rises for a unit of each input, with the others held.

    epsilon: by ε. A kind of limit that `epsilon_for` gives its own ε does not count here.
    epsilon_for: by the ε of each kind of limit alone.
    weights, means, covariances: shaped as those of the result's mixture. Weights are divided by their sum, so scaling
        all those of a period changes nothing. Each covariance's derivative is symmetric.
    forecast: periods x wind farms, in $ for each MW. The mixture of the errors stays as it is.
    """

    epsilon: float
    epsilon_for: dict[str, float]
    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    forecast: np.ndarray

    def __repr__(self) -> str:
        return f"<Gradient over {len(self.forecast)} periods: {self.epsilon / 100:+,.2f} $ for 0.01 more of ε>"
