"""A Gaussian mixture of the errors for each period, and its file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Mixture:
    """The errors (actual minus forecast) of each period. A period with fewer components is padded with weight 0."""

    variables: tuple[str, ...]
    weights: np.ndarray  # periods x components
    means: np.ndarray  # periods x components x variables
    covariances: np.ndarray  # periods x components x variables x variables

    @classmethod
    def certain(cls, periods: int, variables: Sequence[str] = ()) -> Mixture:
        """No error at all."""
        size = len(variables)
        means, covariances = np.zeros((periods, 1, size)), np.zeros((periods, 1, size, size))
        return cls(tuple(variables), np.ones((periods, 1)), means, covariances)

    @property
    def periods(self) -> int:
        return len(self.weights)

    def select(self, periods: slice | np.ndarray) -> Mixture:
        """The mixture of some of the periods, counted from 0."""
        return Mixture(self.variables, self.weights[periods], self.means[periods], self.covariances[periods])

    def marginal(self, variables: Sequence[str]) -> Mixture:
        """The mixture of these variables, in this order."""
        order = np.array([self.variables.index(name) for name in variables], dtype=int)
        covariances = self.covariances[:, :, order[:, None], order]
        return Mixture(tuple(variables), self.weights, self.means[:, :, order], covariances)
