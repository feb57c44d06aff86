"""Widen a mixture until its quantiles hold on errors that it was not fitted to.

The mixture itself is corrected, so that one serves every level and direction: it is stretched about its mean, along the
total error and across it, and gains one wide component.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

WIDE_SCALE = 2.0
WIDE_WEIGHTS = (0.005, 0.015, 0.04, 0.08)
MOST_STRETCH = 3.0
_BODY, _TAIL = np.array([0.1, 0.05, 0.025]), np.array([0.01, 0.005])


class Mixtures(NamedTuple):
    """A mixture for each row."""

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray


class Calibration(NamedTuple):
    """Each is a pair: for far periods, and for the nearest."""

    wide_weight: np.ndarray
    total_stretch: np.ndarray
    stretch: np.ndarray

    def apply(self, mixtures: Mixtures, injection: np.ndarray, nearness: np.ndarray) -> Mixtures:
        wide, along, across = (np.interp(nearness, (0, 1), pair) for pair in self)
        centre, offsets, covariance = _moments(mixtures)
        maps = across[:, None, None] * np.eye(len(injection))
        maps = maps + (along - across)[:, None, None] * _shares(covariance, injection)[:, :, None] * injection
        offsets, covariances = _with_wide(offsets, mixtures.covariances, covariance)
        covariances = maps[:, None] @ covariances @ maps[:, None].swapaxes(-1, -2)
        means = centre[:, None] + offsets @ maps.swapaxes(-1, -2)
        return Mixtures(_weights(mixtures.weights, wide), means, (covariances + covariances.swapaxes(-1, -2)) / 2)


class Projections(NamedTuple):
    """For each row, its components along the total error and along one other direction, less its total's part.

    So the components of any stretch follow without the covariances.
    """

    weights: np.ndarray  # rows x K
    gaps: np.ndarray  # rows x 2: what happened, less the mean, along the total and the other direction
    offsets: np.ndarray  # rows x 2 x (K + 1)
    covariances: np.ndarray  # rows x 2 x 2 x (K + 1)
    share: np.ndarray  # rows: how far the other direction moves with the total


def project(mixtures: Mixtures, errors: np.ndarray, injection: np.ndarray, other: np.ndarray) -> Projections:
    centre, offsets, covariance = _moments(mixtures)
    offsets, covariances = _with_wide(offsets, mixtures.covariances, covariance)
    share = np.sum(other * _shares(covariance, injection), 1)
    total = np.broadcast_to(injection, other.shape)
    gaps = np.einsum("nad,nd->na", np.stack([total, other], 1), errors - centre)
    axes = np.stack([total, other - share[:, None] * total], 1)
    covariances = axes[:, None] @ covariances @ axes[:, None].swapaxes(-1, -2)
    return Projections(mixtures.weights, gaps, axes @ offsets.swapaxes(1, 2), np.moveaxis(covariances, 1, -1), share)


def calibrate(unseen: Projections, nearness: np.ndarray) -> Calibration:
    """Far and near periods are corrected apart, where there are enough of both."""
    groups = [nearness < 0.5, nearness > 0.7]
    if min(group.sum() for group in groups) < 200:
        return Calibration(*np.array([_calibrate(unseen)] * 2).T)
    return Calibration(*np.array([_calibrate(Projections(*(a[group] for a in unseen))) for group in groups]).T)


def _calibrate(unseen: Projections) -> tuple[float, float, float]:
    """The least stretch at which neither side breaks too often, with the lightest wide component that the tails allow."""
    for wide in WIDE_WEIGHTS:
        weights = _weights(unseen.weights, np.full(len(unseen.weights), wide))
        along = _least_stretch(lambda stretch: _total_levels(unseen, weights, stretch))  # noqa: B023
        across = _least_stretch(lambda stretch: _other_levels(unseen, weights, along, stretch))  # noqa: B023
        levels = np.r_[_total_levels(unseen, weights, along), _other_levels(unseen, weights, along, across)]
        if _excess(levels, _TAIL).mean() <= 1:
            break
    return wide, along, across


def _total_levels(unseen: Projections, weights: np.ndarray, along: float) -> np.ndarray:
    return _levels(unseen.gaps[:, 0] / along, weights, unseen.offsets[:, 0], unseen.covariances[:, 0, 0])


def _other_levels(unseen: Projections, weights: np.ndarray, along: float, across: float) -> np.ndarray:
    a, b, c = along * unseen.share[:, None], across, unseen.covariances
    variances = a * a * c[:, 0, 0] + 2 * a * b * c[:, 0, 1] + b * b * c[:, 1, 1]
    return _levels(unseen.gaps[:, 1], weights, a * unseen.offsets[:, 0] + b * unseen.offsets[:, 1], variances)


def _levels(gaps: np.ndarray, weights: np.ndarray, offsets: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The level of the quantile at which each error fell. It is uniform if the model is right."""
    return np.einsum("nk,nk->n", weights, ndtr((gaps[:, None] - offsets) / np.sqrt(np.maximum(variances, 1e-300))))


def _excess(levels: np.ndarray, epsilons: np.ndarray) -> np.ndarray:
    """For each side, how often the quantiles were passed, over how often they should be."""
    return np.array([np.mean((side < epsilons[:, None]).mean(1) / epsilons) for side in (levels, 1 - levels)])


def _least_stretch(levels_at: Callable[[float], np.ndarray]) -> float:
    """Never below 1: hours with no error at all, as at night for PV, would talk the others' reserves down."""
    low, high = 1.0, MOST_STRETCH
    if _excess(levels_at(low), _BODY).max() <= 1:
        return low
    for _ in range(8):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if _excess(levels_at(middle), _BODY).max() <= 1 else (middle, high)
    return high


def _moments(mixtures: Mixtures) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's mean, its components' offsets from it, and its covariance."""
    weights, means, covariances = mixtures
    centre = np.einsum("nk,nkd->nd", weights, means)
    offsets = means - centre[:, None]
    between = (offsets * weights[..., None]).swapaxes(1, 2) @ offsets
    return centre, offsets, np.einsum("nk,nkde->nde", weights, covariances) + between


def _shares(covariance: np.ndarray, injection: np.ndarray) -> np.ndarray:
    """The regression of each variable on the total."""
    with_total = covariance @ injection
    return with_total / np.maximum(with_total @ injection, 1e-300)[:, None]


def _with_wide(offsets: np.ndarray, covariances: np.ndarray, overall: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    wide = WIDE_SCALE**2 * overall[:, None]
    return np.concatenate([offsets, np.zeros_like(offsets[:, :1])], 1), np.concatenate([covariances, wide], 1)


def _weights(weights: np.ndarray, wide: np.ndarray) -> np.ndarray:
    return np.c_[weights * (1 - wide[:, None]), wide]
