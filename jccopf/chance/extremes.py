"""Uncertainty sets: how high a weighted sum of the errors, b·ξ, is taken to go.

    Quantiles   the least x with Σ w·Φ((x − b·μ)/√(bᵀ·Σ·b)) ≥ 1 − ε, under a Gaussian mixture: a chance constraint.
    Box         the maximum of b·ξ over a box: robust optimisation.
    Scenarios   the maximum of b·ξ over some samples: the scenario approach.

Each has two ways to its answer, which share no code: one for the program, and `checked` for the exact check.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
from scipy.special import ndtr, ndtri

from jccopf.chance.quadratic import quadratic_quantile
from jccopf.elements.chance import normalised
from jccopf.elements.interfaces import Risk
from jccopf.mixture import Mixture

# Larger batches are faster, and take more memory.
_SAMPLES_AT_ONCE = 16
_NUMBERS_AT_ONCE = 2_000_000
_DIFFERENCE_STEP = 1e-7  # for a unit vector: between the error of truncation and that of rounding

_SECTIONS = 4  # of a bracket in each round of the exact check's search
_CHECK_TOLERANCE = 1e-5  # of that search: a hundredth of the exact check's tolerance


def fingerprint(sums: np.ndarray, risk: Risk) -> tuple:
    """A key that is equal for equal sums and risks. Adding 0 turns −0 into 0."""
    return sums.shape, (sums + 0.0).tobytes(), np.shape(risk), np.asarray(risk, float).tobytes()


class UncertaintySet(ABC):
    """An uncertainty set. Sums of the errors are given by their weights, periods x n x variables."""

    variables: tuple[str, ...]

    def risk(self, kind: str, side: str, among: np.ndarray | None = None) -> Risk:
        """The risk of one side of a kind of limit: one number, or one for each period and element `among`."""
        return 0.0

    @abstractmethod
    def __call__(self, sums: np.ndarray, risk: Risk) -> np.ndarray:
        """How high each sum goes (periods x n)."""

    @abstractmethod
    def checked(self, sums: np.ndarray, risk: Risk, room: np.ndarray) -> np.ndarray:
        """The room (periods x n) where the sum keeps within it; elsewhere, how high the sum goes."""

    def reach(self, sums: np.ndarray, risk: float) -> np.ndarray:
        """A cheap bound on how far each sum goes either way. It is a seminorm, so the triangle inequality holds."""
        return np.maximum(self(sums, risk), self(-sums, risk))

    def slopes(self, sums: np.ndarray, risk: Risk) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The extremes of sums of length 1, with their gradients and Hessians by the weights.

        A worst case is flat between its kinks, so it is given a quarter of a ball's curvature. With none, steps cycle.
        """
        value = self(sums, risk)
        identity = np.eye(sums.shape[2])
        differences = [self(sums + _DIFFERENCE_STEP * axis, risk) - value for axis in identity]
        of_unit_ball = identity - sums[..., None] * sums[..., None, :]
        return value, np.stack(differences, axis=-1) / _DIFFERENCE_STEP, abs(value)[..., None, None] / 4 * of_unit_ball

    def of_quadratic(self, sums: np.ndarray, squares: np.ndarray, risk: Risk) -> tuple[np.ndarray, np.ndarray]:
        """How high `sums·ξ + ξᵀ·squares·ξ` goes (periods x n), and the errors ξ at which it gets there.

        For a set of errors, this is a bound: the linear part's extreme, plus that of each convex square by itself.
        """
        unit_sums, length = normalised(sums)
        unit_value, design_point, _ = self.slopes(unit_sums, risk)
        value = unit_value * length
        eigenvalues, axes = np.linalg.eigh(squares)
        for rank in np.flatnonzero((eigenvalues > 0).any(axis=(0, 1))):
            value += np.maximum(eigenvalues[..., rank], 0) * self.reach(axes[..., rank], float(np.min(risk))) ** 2
        return value, design_point


@dataclass(frozen=True)
class Quantiles(UncertaintySet):
    """The chance constraints: the quantiles of a mixture at 1 − ε.

    A kind of limit may have an ε of its own, `by_kind`. What a joint guarantee has `allotted`, by kind and side, comes
    before both: an array over the periods and the kind's elements, or over the sums that they ride on.
    """

    mixture: Mixture
    epsilon: float
    by_kind: Mapping[str, float] = field(default_factory=dict)
    allotted: Mapping[tuple[str, str], np.ndarray] = field(default_factory=dict)

    @property
    def variables(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.mixture.variables

    def risk(self, kind: str, side: str, among: np.ndarray | None = None) -> Risk:
        allotted = self.allotted.get((kind, side))
        if allotted is None:
            return self.by_kind.get(kind, self.epsilon)
        return allotted if among is None else allotted[:, among]

    def __call__(self, sums: np.ndarray, risk: Risk) -> np.ndarray:
        """The upper tail is solved as the lower tail of the negated sum, where a small risk keeps its digits."""
        mixture = self.mixture
        if not sums.size or not (mixture.covariances.any() or mixture.means.any()):
            return np.zeros(sums.shape[:2])
        _, means, stds = self._projected(sums)
        return -_quantile_kernel()(risk, mixture.weights[:, None], -means.mT, stds.mT)

    def reach(self, sums: np.ndarray, risk: float) -> np.ndarray:
        """No quantile lies beyond all of the components' own, taken at risks whose weighted sum is the risk."""
        weights = self.mixture.weights
        _, means, stds = self._projected(sums)
        # Each component gets half the risk, and an equal part of the other half. A rare one then reaches less far.
        component_count = (weights > 0).sum(axis=1, keepdims=True)
        component_risk = risk * (1 + 1 / np.maximum(component_count * weights, 1e-300)) / 2
        ends = abs(means) - ndtri(np.minimum(component_risk, 0.5))[..., None] * stds
        return np.where(component_risk[..., None] < 1, ends, 0).max(axis=1)

    def slopes(self, sums: np.ndarray, risk: Risk) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By the implicit function theorem. The gradient is the mean of the errors given that b·ξ is at its quantile.

        Let component k have the score z there, the spread σ, the direction u = Σ·b/σ, and the part π of the density.
        With its conditional mean c = μ + z·u, and d = c − gradient:

            gradient = Σ π·c,    Hessian = Σ π/σ·(z·(Σ − u·uᵀ + d·dᵀ) − u·dᵀ − d·uᵀ).
        """
        mixture = self.mixture
        value = self(sums, risk)
        covariance_with_sum, means, stds = self._projected(sums)
        stds = np.maximum(stds, 1e-9 * (1 + abs(value[:, None])))
        z = np.clip((value[:, None] - means) / stds, -30, 30)
        direction = covariance_with_sum / stds[..., None]
        density = mixture.weights[..., None] * np.exp(-(z**2) / 2) / stds
        density /= density.sum(axis=1, keepdims=True)
        conditional_means = mixture.means[:, :, None] + z[..., None] * direction
        gradient = (density[..., None] * conditional_means).sum(axis=1)

        deviation = conditional_means - gradient[:, None]
        weight = density / stds
        outer = partial(np.einsum, "tkn,tknd,tkne->tnde")
        within = np.einsum("tkn,tkde->tnde", weight * z, mixture.covariances) - outer(weight * z, direction, direction)
        cross = outer(weight, direction, deviation)
        return value, gradient, within + outer(weight * z, deviation, deviation) - cross - cross.mT

    def of_quadratic(self, sums: np.ndarray, squares: np.ndarray, risk: Risk) -> tuple[np.ndarray, np.ndarray]:
        return quadratic_quantile(self.mixture, sums, squares, risk)

    def _projected(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each sum's covariances with the errors, its mean and its spread (periods x components x n)."""
        covariance_with_sum = sums[:, None] @ self.mixture.covariances
        variances = np.einsum("tknd,tnd->tkn", covariance_with_sum, sums)
        return covariance_with_sum, self.mixture.means @ sums.mT, np.sqrt(np.maximum(variances, 0))

    def chances(self, sums: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The probability that each sum exceeds its room (periods x n), as a function of that room."""
        weights = self.mixture.weights
        _, means, stds = self._projected(sums)
        return lambda room: np.einsum("tk,tkn->tn", weights, ndtr((means - room[:, None]) / (stds + 1e-6)))

    def checked(self, sums: np.ndarray, risk: Risk, room: np.ndarray) -> np.ndarray:
        """The mixture's CDF at the room decides. A quantile is searched for only where the room is too small."""
        mixture = self.mixture
        periods, count, variables = sums.shape
        needed = room.copy()
        risk = np.broadcast_to(risk, room.shape)
        batch_size = max(1, _NUMBERS_AT_ONCE // max(count * variables * mixture.weights.shape[1], 1))
        for first in range(0, periods, batch_size):
            batch = slice(first, first + batch_size)
            b = sums[batch, None].mT
            mean = (mixture.means[batch, :, None] @ b)[:, :, 0].mT
            spread = np.sqrt(abs((mixture.covariances[batch] @ b * b).sum(axis=2))).mT + 1e-12
            weight = np.broadcast_to(mixture.weights[batch, None], mean.shape)
            is_short = (weight * ndtr((mean - room[batch, :, None]) / spread)).sum(axis=-1) > risk[batch]
            if is_short.any():
                parts = (part[is_short] for part in (risk[batch], weight, mean, spread))
                needed[batch][is_short] = _multisection_quantiles(*parts)
        return needed


@cache
def _quantile_kernel() -> Callable[..., np.ndarray]:
    """JAX is imported with the first quantile, so that reading a case or a result does not wait for it."""
    from jccopf_kernels import mixture_quantile

    from jccopf.uncertainty.runtime import enable_compile_cache

    enable_compile_cache()
    return mixture_quantile


def _multisection_quantiles(risk: np.ndarray, weight: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The least point above which each mixture (n x components) has at most its risk, on ever finer grids."""
    of_components = mean - spread * np.clip(ndtri(risk), -9, 9)[:, None]
    low = of_components.min(axis=1)
    width = np.ptp(of_components, axis=1)
    inner_points = np.arange(1, _SECTIONS)[:, None] / _SECTIONS
    weight, mean, spread = (part.T[:, None] for part in (weight, mean, spread))
    while width.max() > _CHECK_TOLERANCE:
        chance_above = (weight * ndtr((mean - (low + width * inner_points)) / spread)).sum(axis=0)
        width = width / _SECTIONS
        low = low + width * (chance_above > risk).sum(axis=0)
    return low + width


@dataclass(frozen=True)
class Box(UncertaintySet):
    """The robust rival: each error lies anywhere between its least and its most."""

    variables: tuple[str, ...]
    least: np.ndarray
    most: np.ndarray

    def __call__(self, sums: np.ndarray, risk: Risk) -> np.ndarray:
        return sums @ ((self.most + self.least) / 2) + abs(sums) @ ((self.most - self.least) / 2)

    def checked(self, sums: np.ndarray, risk: Risk, room: np.ndarray) -> np.ndarray:
        """Each sum is evaluated at its worst corner."""
        return np.maximum(room, (sums * np.where(sums > 0, self.most, self.least)).sum(axis=-1))


@dataclass(frozen=True)
class Scenarios(UncertaintySet):
    """The scenario rival: every limit holds for each of some samples (samples x periods x variables)."""

    variables: tuple[str, ...]
    samples: np.ndarray

    def __call__(self, sums: np.ndarray, risk: Risk) -> np.ndarray:
        worst = np.full(sums.shape[:2], -np.inf)
        for first in range(0, len(self.samples), _SAMPLES_AT_ONCE):
            batch = self.samples[first : first + _SAMPLES_AT_ONCE].transpose(1, 2, 0)
            worst = np.maximum(worst, (sums @ batch).max(axis=-1))
        return worst

    def checked(self, sums: np.ndarray, risk: Risk, room: np.ndarray) -> np.ndarray:
        """Each sum is evaluated under every sample, period by period."""
        needed = room.copy()
        batch_size = max(1, _NUMBERS_AT_ONCE // max(sums.shape[1], 1))
        for period, weights in enumerate(sums):
            for errors in np.split(self.samples[:, period], range(batch_size, len(self.samples), batch_size)):
                needed[period] = np.maximum(needed[period], (errors @ weights.T).max(axis=0))
        return needed
