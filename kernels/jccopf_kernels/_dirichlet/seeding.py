"""The first clusters: k-means, with each cluster cut in two for as long as it shows a gap.

A cut of n points on a line, which leaves the share p on one side and the share ρ of their variance within the sides,
raises the log-likelihood of two Gaussians of one variance over that of one Gaussian by

    n (−½ log ρ + p log p + (1 − p) log(1 − p)).

That is negative for every cut of one Gaussian, and positive for two that are about 3.5 deviations apart or more.
"""

from __future__ import annotations

import numpy as np

# The centres that k-means begins with. More would find more detail in errors that have no gaps, and take longer.
_FIRST_CENTRES = 12
_LLOYD_STEPS = 3
# A cut must leave so many samples on each side, and gain so much. Less would cut stray samples off a heavy tail.
_LEAST_SIDE = 5
_LEAST_GAIN = 15.0
# The sides' means must differ by this many times the sum of their deviations. Halves of a uniform reach 1.7.
_LEAST_GAP = 2.2
# Once cuts multiply the clusters by more than this, k-means had too few centres, and starts again with more.
_GROWTH = 1.25


def first_clusters(x: np.ndarray, blur: np.ndarray, most: int, rng: np.random.Generator) -> list[np.ndarray]:
    """The rows of each of at most `most` clusters, by Euclidean distance. `blur` is the covariance of rounding."""
    centres = min(_FIRST_CENTRES, most, max(len(x) // (2 * x.shape[1] + 2), 1))
    while True:
        clusters = _cut_at_gaps(x, blur, _k_means(x, centres, rng), most)
        if len(clusters) <= _GROWTH * centres or len(clusters) == most:
            return clusters
        centres = min(int(_GROWTH * len(clusters)), most)


def _k_means(x: np.ndarray, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Centres drawn by k-means++ (Arthur and Vassilvitskii, 2007), and a few of Lloyd's steps."""
    squares = np.sum(x * x, 1)
    centres = np.empty((count, x.shape[1]))
    nearest = np.ones(len(x))
    for index in range(count):
        row = min(np.searchsorted(np.cumsum(nearest), rng.random() * nearest.sum()), len(x) - 1)
        centres[index] = x[row]
        distances = np.maximum(squares - 2 * (x @ x[row]) + squares[row], 0)
        nearest = distances if index == 0 else np.minimum(nearest, distances)
    for _ in range(_LLOYD_STEPS):
        labels = (np.sum(centres * centres, 1) - 2 * (x @ centres.T)).argmin(1)
        clusters = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        centres = np.array([x[rows].mean(0) for rows in clusters])
    return clusters


def _cut_at_gaps(x: np.ndarray, blur: np.ndarray, clusters: list[np.ndarray], most: int) -> list[np.ndarray]:
    whole: list[np.ndarray] = []
    while clusters:
        rows = clusters.pop()
        is_lower = _lower_side(x[rows], blur) if len(whole) + len(clusters) + 1 < most else None
        if is_lower is None:
            whole.append(rows)
        else:
            clusters += [rows[is_lower], rows[~is_lower]]
    return whole


def _lower_side(x: np.ndarray, blur: np.ndarray) -> np.ndarray | None:
    """Which rows lie below the best cut across the widest axis. None if it shows no gap."""
    rows = len(x)
    if rows < 2 * _LEAST_SIDE:
        return None
    x = x - x.mean(0)
    axis = np.linalg.eigh(x.T @ x)[1][:, -1]
    places = x @ axis
    ordered = np.sort(places)
    below = np.arange(_LEAST_SIDE, rows - _LEAST_SIDE + 1)
    share = below / rows
    variance = places @ places / rows + axis @ blur @ axis
    between = (np.cumsum(ordered)[below - 1] / rows) ** 2 / (share * (1 - share))
    within = np.maximum(1 - between / variance, 1e-12)
    gains = rows * (-0.5 * np.log(within) + share * np.log(share) + (1 - share) * np.log1p(-share))
    is_lower = places < ordered[below[gains.argmax()]]
    if gains.max() <= _LEAST_GAIN or not is_lower.any():
        return None
    lower = places[is_lower]
    upper = places[~is_lower]
    return is_lower if upper.mean() - lower.mean() > _LEAST_GAP * (lower.std() + upper.std()) else None
