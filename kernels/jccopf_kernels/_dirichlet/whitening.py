"""The coordinates that the fit works in: the principal axes of the standardised samples, each with variance 1.

No unit then matters, and a constant or a repeated variable adds no axis.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._chunks import ChunkedSamples

# An axis with less of a standardised variable's variance is rounding. This much is added to each fitted variance.
_LEAST_VARIANCE = 1e-9
# A variable with fewer different values is taken to be discrete, and not to be rounded.
_LEAST_ROUNDED_VALUES = 12


class Whitening(NamedTuple):
    mean: np.ndarray  # (D,)
    scales: np.ndarray  # (D,), each variable's standard deviation, or 1 if it is constant
    axes: np.ndarray  # (D, rank), the widest first
    spreads: np.ndarray  # (rank,), the standard deviations of the standardised samples along them

    @classmethod
    def of(cls, samples: ChunkedSamples) -> Whitening:
        mean = samples.mean()
        covariance = samples.covariance(mean)
        scales = np.sqrt(covariance.diagonal())
        scales[scales == 0] = 1
        variances, axes = np.linalg.eigh(covariance / np.outer(scales, scales))
        kept = np.flatnonzero(variances > _LEAST_VARIANCE)[::-1]
        axes = axes[:, kept]
        # Rounding must not choose an axis's sign.
        axes *= np.where(np.sqrt(np.arange(1, len(axes) + 1)) @ axes < 0, -1, 1)
        return cls(mean, scales, axes, np.sqrt(variances[kept]))

    @property
    def rank(self) -> int:
        return len(self.spreads)

    @property
    def log_volume(self) -> float:
        """What a log density of the white samples exceeds that of the samples by."""
        loadings = self._loadings
        return float(np.log(np.abs(np.linalg.qr(loadings.T).R.diagonal())).sum())

    def leading(self, count: int) -> Whitening:
        """With the widest axes only."""
        return self._replace(axes=self.axes[:, :count], spreads=self.spreads[:count])

    def apply(self, values: np.ndarray) -> np.ndarray:
        """(..., D) samples as (..., rank) white ones."""
        return (values - self.mean) @ self._projection

    def restore(self, means: np.ndarray, covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """White components in the samples' own coordinates, with covariances that are positive definite."""
        covariances = self._loadings.T @ covariances @ self._loadings + _LEAST_VARIANCE * np.diag(self.scales**2)
        return self.mean + means @ self._loadings, (covariances + covariances.mT) / 2

    def blur(self, values: np.ndarray) -> np.ndarray:
        """The white covariance of the rounding of `values` (n, D): a twelfth of the square of each variable's step."""
        gaps = [np.diff(np.unique(column)) for column in values.T]
        steps = np.array([np.median(gap) if len(gap) >= _LEAST_ROUNDED_VALUES else 0 for gap in gaps])
        return (self._projection.T * steps**2 / 12) @ self._projection + _LEAST_VARIANCE * np.eye(self.rank)

    def metric(self, values: np.ndarray) -> np.ndarray:
        """A matrix that takes white samples to where clusters are sought by Euclidean distance.

        Whitening blows noise up to the size of the signal. So distances are those of the standardised variables, with
        more weight on those whose `values` (n, D) are lumpy: whose entropy is low for their spread.
        """
        spacings = np.diff(np.quantile(values, np.linspace(0.01, 0.99, 50), 0), axis=0) / self.scales
        entropies = np.log(np.maximum(spacings, 0.005)).mean(0)
        lumpiness = np.exp(-4 * entropies) * (spacings.sum(0) > 0) + 1
        return np.linalg.qr(self.axes * self.spreads * lumpiness[:, None]).R.T

    @property
    def _projection(self) -> np.ndarray:
        return self.axes / self.scales[:, None] / self.spreads

    @property
    def _loadings(self) -> np.ndarray:
        return (self.axes * self.scales[:, None] * self.spreads).T
