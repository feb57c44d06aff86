"""How far a weighted sum of the errors is taken to go: a quantile, or the extreme over a box or some samples.

Each has two ways to its answer, which share no code: one for the program, and one for the exact check.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from jccopf.chance.quadratic import quadratic_quantile
from jccopf.mixture import Mixture

Risk = float | np.ndarray  # the probability with which a sum may pass its extreme

_SAMPLES_AT_ONCE = 16
# Below this many components in all, NumPy is done before JAX is called, let alone imported.
_WORTH_JAX = 30_000
_NUMBERS_AT_ONCE = 2_000_000
_STEP = 1e-7
_GRID = np.linspace(0, 1, 5)[1:]
_EDGE = 5  # of a component, in its standard deviations


class Extremes(ABC):
    """Sums of the errors are given as their weights, periods x n x variables."""

    variables: tuple[str, ...]

    def risk(self, kind: str, side: str, among: np.ndarray | None = None) -> Risk:
        """What one side of a kind of limit is allowed: one number, or one for each period and element `among`."""
        return 0.0

    @abstractmethod
    def __call__(self, sums: np.ndarray, risk: Risk) -> np.ndarray:
        """How high each sum goes (periods x n)."""

    @abstractmethod
    def checked(self, sums: np.ndarray, risk: Risk, room: np.ndarray) -> np.ndarray:
        """The room (periods x n) where the sum keeps within it; elsewhere, how high the sum goes."""

    def reach(self, sums: np.ndarray, risk: float) -> np.ndarray:
        """A cheap bound on how far each sum goes either way. That of two sums together is at most their two added."""
        return np.maximum(self(sums, risk), self(-sums, risk))

    def slopes(self, sums: np.ndarray, risk: Risk) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The extremes of sums of length 1, with their slopes and their curvature by the weights.

        A worst case is flat between its kinks, so it is given some of a ball's curvature, without which steps cycle.
        """
        value, steps = self(sums, risk), np.eye(sums.shape[2])
        slopes = np.stack([self(sums + _STEP * step, risk) - value for step in steps], axis=-1) / _STEP
        return value, slopes, abs(value)[..., None, None] / 4 * (steps - sums[..., None] * sums[..., None, :])

    def of_quadratic(self, sums: np.ndarray, squares: np.ndarray, risk: Risk) -> tuple[np.ndarray, np.ndarray]:
        """How high `sums·ξ + ξᵀ·squares·ξ` goes (periods x n), and the errors ξ at which it gets there.

        For a set of errors, this is a bound: the linear part's extreme, plus that of each convex square by itself.
        """
        length = np.linalg.norm(sums, axis=2, keepdims=True)
        unit_value, design_point, _ = self.slopes(sums / np.where(length > 0, length, 1), risk)
        value = unit_value * length[..., 0]
        eigenvalues, axes = np.linalg.eigh(squares)
        for rank in np.flatnonzero((eigenvalues > 0).any(axis=(0, 1))):
            value += np.maximum(eigenvalues[..., rank], 0) * self.reach(axes[..., rank], float(np.min(risk))) ** 2
        return value, design_point


@dataclass(frozen=True)
class Quantiles(Extremes):
    """The chance constraints: the quantiles of a mixture at 1 − ε.

    A kind of limit may have an ε of its own. What a joint guarantee has allotted, by kind and side, comes before both:
    an array over the periods and the kind's elements, or over the sums that they ride on.
    """

    mixture: Mixture
    epsilon: float
    by_kind: Mapping[str, float] = field(default_factory=dict)
    allotted: Mapping[tuple[str, str], np.ndarray] = field(default_factory=dict)

    @property
    def variables(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.mixture.variables

    def risk(self, kind: str, side: str, among: np.ndarray | None = None) -> Risk:
        if (allotted := self.allotted.get((kind, side))) is None:
            return self.by_kind.get(kind, self.epsilon)
        return allotted if among is None else allotted[:, among]

    def __call__(self, sums: np.ndarray, risk: Risk) -> np.ndarray:
        """As the lower tail of the negated sum, where a small ε keeps its digits."""
        weights, means, covariances = self.mixture.weights, self.mixture.means, self.mixture.covariances
        if not sums.size:
            return np.zeros(sums.shape[:2])
        if sums.shape[1] * weights.size < _WORTH_JAX:
            variances = np.einsum("tknd,tnd->tnk", sums[:, None] @ covariances, sums)
            centres = -sums @ means.transpose(0, 2, 1)
            return -_few_quantiles(risk, weights[:, None], centres, np.sqrt(np.maximum(variances, 0)))
        from jccopf_kernels import linear_quantile

        from jccopf.uncertainty.runtime import enable_compile_cache

        enable_compile_cache()
        return -np.asarray(linear_quantile(risk, -sums, weights, means, covariances))

    def reach(self, sums: np.ndarray, risk: float) -> np.ndarray:
        """No quantile lies beyond all of the components' own, each at the risk that its weight allows it."""
        weights, (_, means, stds) = self.mixture.weights, self._projected(sums)
        # Each component gets half the risk, and an equal part of the other half. A rare one then reaches less far.
        own = risk * (1 + 1 / np.maximum((weights > 0).sum(axis=1, keepdims=True) * weights, 1e-300)) / 2
        ends = abs(means) - ndtri(np.minimum(own, 0.5))[..., None] * stds
        return np.where(own[..., None] < 1, ends, 0).max(axis=1)

    def slopes(self, sums: np.ndarray, risk: Risk) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The slope is the mean of the errors where their sum is at its quantile."""
        mixture, value, (leaning, means, stds) = self.mixture, self(sums, risk), self._projected(sums)
        stds = np.maximum(stds, 1e-9 * (1 + abs(value[:, None])))
        z, leaning = np.clip((value[:, None] - means) / stds, -30, 30), leaning / stds[..., None]
        density = mixture.weights[..., None] * np.exp(-(z**2) / 2) / stds
        density /= density.sum(axis=1, keepdims=True)
        centres = mixture.means[:, :, None] + z[..., None] * leaning
        slopes = (density[..., None] * centres).sum(axis=1)
        off, weight = centres - slopes[:, None], density / stds
        outer = partial(np.einsum, "tkn,tknd,tkne->tnde")
        cross = outer(weight, leaning, off)
        within = np.einsum("tkn,tkde->tnde", weight * z, mixture.covariances) - outer(weight * z, leaning, leaning)
        return value, slopes, within + outer(weight * z, off, off) - cross - cross.swapaxes(2, 3)

    def of_quadratic(self, sums: np.ndarray, squares: np.ndarray, risk: Risk) -> tuple[np.ndarray, np.ndarray]:
        return quadratic_quantile(self.mixture, sums, squares, risk)

    def _projected(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each sum's covariances with the errors, its mean and its spread (periods x components x n)."""
        leaning = sums[:, None] @ self.mixture.covariances
        variances = np.einsum("tknd,tnd->tkn", leaning, sums)
        return leaning, self.mixture.means @ sums.swapaxes(1, 2), np.sqrt(np.maximum(variances, 0))

    def chances(self, sums: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """With what probability each sum passes its room (periods x n), as a function of that room."""
        weights, (_, means, stds) = self.mixture.weights, self._projected(sums)
        return lambda room: np.einsum("tk,tkn->tn", weights, ndtr((means - room[:, None]) / (stds + 1e-6)))

    def checked(self, sums: np.ndarray, risk: Risk, room: np.ndarray) -> np.ndarray:
        """By the mixture's CDF at the room."""
        mixture, (periods, count, variables) = self.mixture, sums.shape
        needed, risk = room.copy(), np.broadcast_to(risk, room.shape)
        step = max(1, _NUMBERS_AT_ONCE // max(count * variables * mixture.weights.shape[1], 1))
        for some in (slice(first, first + step) for first in range(0, periods, step)):
            b = sums[some, None].transpose(0, 1, 3, 2)
            mean = (mixture.means[some, :, None] @ b)[:, :, 0].transpose(0, 2, 1)
            spread = np.sqrt(abs((mixture.covariances[some] @ b * b).sum(axis=2))).transpose(0, 2, 1) + 1e-12
            weight = np.broadcast_to(mixture.weights[some, None], mean.shape)
            over = (weight * ndtr((mean - room[some, :, None]) / spread)).sum(axis=-1) > risk[some]
            if over.any():
                needed[some][over] = _inverted(risk[some][over], weight[over], mean[over], spread[over])
        return needed


def _few_quantiles(level: Risk, weights: np.ndarray, means: np.ndarray, stds: np.ndarray) -> np.ndarray:
    """Newton's method on the normal score of the CDF, kept between the least and the most of the components' own."""
    shape = means.shape[:-1]
    # NumPy sums fast over a first axis, and slowly over a short last one.
    weights, means, stds = (
        np.ascontiguousarray(np.broadcast_to(part, means.shape).reshape(-1, means.shape[-1]).T)
        for part in (weights, means, stds)
    )
    target = np.broadcast_to(ndtri(level), shape).ravel()
    own, has_weight, stds = means + stds * target, weights > 0, np.maximum(stds, 1e-13)
    low, high = np.where(has_weight, own, np.inf).min(axis=0), np.where(has_weight, own, -np.inf).max(axis=0)
    mean = (weights * means).sum(axis=0)
    x = np.clip(mean + target * np.sqrt((weights * (stds**2 + (means - mean) ** 2)).sum(axis=0)), low, high)
    found, left, close = x.copy(), np.arange(len(x)), 1e-9 * (abs(low) + abs(high))
    for attempt in range(100):
        z = (x - means) / stds
        score = ndtri((weights * ndtr(z)).sum(axis=0))
        low, high = np.where(score < target, x, low), np.where(score < target, high, x)
        with np.errstate(all="ignore"):
            step = (target - score) * np.exp(-(score**2) / 2) / (weights * np.exp(-(z**2) / 2) / stds).sum(axis=0)
        is_near = abs(target - score) < 1e-6
        found[left] = np.where(is_near & np.isfinite(step), np.clip(x + step, low, high), x)
        if not len(busy := np.flatnonzero(~is_near & (high - low > close))):
            break
        is_inside = (low < x + step) & (x + step < high) & (attempt < 12 or attempt % 2 == 0)
        x = np.where(is_inside, x + step, (low + high) / 2)
        if len(busy) < len(left):
            parts = (left, x, low, high, close, target, weights, means, stds)
            left, x, low, high, close, target, weights, means, stds = (part.take(busy, axis=-1) for part in parts)
        if attempt == 4:
            # What is still open mostly lies on a narrow component, which halving would take forty steps to find.
            edges = np.concatenate([means - _EDGE * stds, means + _EDGE * stds])
            is_under = (weights * ndtr((edges[:, None] - means) / stds)).sum(axis=1) < ndtr(target)
            low = np.maximum(low, np.where(is_under, edges, -np.inf).max(axis=0))
            high = np.minimum(high, np.where(is_under, np.inf, edges).min(axis=0))
            x = np.where((low < x) & (x < high), x, (low + high) / 2)
    return found.reshape(shape)


def _inverted(risk: np.ndarray, weight: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The least point above which each mixture has at most its risk, on ever finer grids."""
    own = mean - spread * np.clip(ndtri(risk), -9, 9)[:, None]
    low, width = own.min(axis=1), np.ptp(own, axis=1)
    weight, mean, spread = (part.T[:, None] for part in (weight, mean, spread))
    while width.max() > 1e-5:
        above = (weight * ndtr((mean - (low + width * _GRID[:-1, None])) / spread)).sum(axis=0)
        width = width / len(_GRID)
        low = low + width * (above > risk).sum(axis=0)
    return low + width


@dataclass(frozen=True)
class Box(Extremes):
    """The robust rival: each error lies anywhere between its least and its most."""

    variables: tuple[str, ...]
    least: np.ndarray
    most: np.ndarray

    def __call__(self, sums: np.ndarray, risk: Risk) -> np.ndarray:
        return sums @ ((self.most + self.least) / 2) + abs(sums) @ ((self.most - self.least) / 2)

    def checked(self, sums: np.ndarray, risk: Risk, room: np.ndarray) -> np.ndarray:
        """At each sum's worst corner."""
        return np.maximum(room, (sums * np.where(sums > 0, self.most, self.least)).sum(axis=-1))


@dataclass(frozen=True)
class Scenarios(Extremes):
    """The scenario rival: every limit holds for each of some samples (samples x periods x variables)."""

    variables: tuple[str, ...]
    samples: np.ndarray

    def __call__(self, sums: np.ndarray, risk: Risk) -> np.ndarray:
        worst = np.full(sums.shape[:2], -np.inf)
        for first in range(0, len(self.samples), _SAMPLES_AT_ONCE):
            some = self.samples[first : first + _SAMPLES_AT_ONCE].transpose(1, 2, 0)
            worst = np.maximum(worst, (sums @ some).max(axis=-1))
        return worst

    def checked(self, sums: np.ndarray, risk: Risk, room: np.ndarray) -> np.ndarray:
        """Period by period, under every sample."""
        needed, step = room.copy(), max(1, _NUMBERS_AT_ONCE // max(sums.shape[1], 1))
        for period, weights in enumerate(sums):
            for errors in np.split(self.samples[:, period], range(step, len(self.samples), step)):
                needed[period] = np.maximum(needed[period], (errors @ weights.T).max(axis=0))
        return needed
