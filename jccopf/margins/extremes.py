"""How far a weighted sum of the errors is taken to go: a quantile, or the extreme over a box or some samples."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from jccopf.mixture import Mixture

_SAMPLES_AT_ONCE = 16


class Extremes(Protocol):
    @property
    def variables(self) -> tuple[str, ...]: ...

    def __call__(self, b: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """The upper or lower extreme (periods x n) of b·errors, for b of periods x n x variables and upper of n."""


@dataclass(frozen=True)
class Quantiles:
    """The chance constraints: the quantiles of a mixture at ε and 1 − ε."""

    mixture: Mixture
    epsilon: float

    @property
    def variables(self) -> tuple[str, ...]:
        return self.mixture.variables

    def __call__(self, b: np.ndarray, upper: np.ndarray) -> np.ndarray:
        if not b.size:
            return np.zeros(b.shape[:2])
        # A case with no wind never pays for importing JAX.
        from jccopf_kernels import linear_quantile

        from jccopf.uncertainty.runtime import enable_compile_cache

        enable_compile_cache()
        level, mixture = np.where(upper, 1 - self.epsilon, self.epsilon), self.mixture
        return np.asarray(linear_quantile(level, b, mixture.weights, mixture.means, mixture.covariances))


@dataclass(frozen=True)
class Box:
    """The robust rival: each error lies anywhere between its least and its most. A box of no size is deterministic."""

    variables: tuple[str, ...]
    least: np.ndarray
    most: np.ndarray

    def __call__(self, b: np.ndarray, upper: np.ndarray) -> np.ndarray:
        reach = abs(b) @ ((self.most - self.least) / 2)
        return b @ ((self.most + self.least) / 2) + np.where(upper, reach, -reach)


@dataclass(frozen=True)
class Scenarios:
    """The scenario rival: every limit holds for each of some samples (samples x periods x variables)."""

    variables: tuple[str, ...]
    samples: np.ndarray

    def __call__(self, b: np.ndarray, upper: np.ndarray) -> np.ndarray:
        sign = np.where(upper, 1.0, -1.0)
        signed, worst = b * sign[:, None], np.full(b.shape[:2], -np.inf)
        for first in range(0, len(self.samples), _SAMPLES_AT_ONCE):
            some = self.samples[first : first + _SAMPLES_AT_ONCE].transpose(1, 2, 0)
            worst = np.maximum(worst, (signed @ some).max(axis=-1))
        return sign * worst
