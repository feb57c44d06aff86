"""The search for the components, on a sample: coordinate ascent, with merges and splits.

Coordinate ascent drains a surplus component very slowly, and never adds one. So merges and splits are tried, and kept
where they raise the ELBO of `conjugate` (Hughes and Sudderth, 2013). Responsibilities are (K, n) throughout.
"""

from __future__ import annotations

import numpy as np

from .conjugate import (
    Features,
    Prior,
    centred,
    component_bounds,
    elbo,
    entropy,
    heaviest_first,
    learn_prior,
    log_odds_forms,
    stick_bound,
)
from .seeding import first_clusters

# A round is some sweeps of coordinate ascent, then merges and splits. More settle slow cases, and cost time.
_ROUNDS = 8
_SWEEPS = 5
# The sweeps of a round stop once no component gains or loses this many members.
_SETTLED_MEMBERS = 0.05
# Components overlap if the cosine between their responsibilities is above this.
_LEAST_OVERLAP = 0.01
# A component must raise the ELBO by this much. With less, a chance bump in a Gaussian's tail could become one.
_LEAST_EVIDENCE = 5.0


def find_components(
    x: np.ndarray, blur: np.ndarray, metric: np.ndarray, concentration: float, most: int, rng: np.random.Generator
) -> np.ndarray:
    """The moments of at most `most` components of the white samples `x`, the heaviest first.

    Distances, for the first clusters and for splits, are those of `x @ metric`.
    """
    features = Features(x, blur)
    clusters = first_clusters(x @ metric, metric.T @ blur @ metric, most, rng)
    responsibilities = np.zeros((len(clusters), len(x)))
    for component, rows in enumerate(clusters):
        responsibilities[component, rows] = 1
    moments = features.moments(responsibilities)
    for _ in range(_ROUNDS):
        prior = learn_prior(moments, concentration)
        responsibilities, moments = _ascend(features, moments, prior)
        before = len(moments)
        responsibilities, moments = _merge(responsibilities, moments, prior)
        merged = len(moments)
        responsibilities, moments = _split(responsibilities, moments, prior, features, x, metric, most)
        if before == merged == len(moments):
            break
    moments = _coarsen(responsibilities, moments, concentration)
    prior = learn_prior(moments, concentration)
    return heaviest_first(_merge(*_ascend(features, moments, prior), prior)[1])


def _ascend(features: Features, moments: np.ndarray, prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    for _ in range(_SWEEPS):
        before = heaviest_first(moments)
        responsibilities = features.responsibilities(log_odds_forms(before, prior))
        moments = features.moments(responsibilities)
        if np.abs(moments[:, 0, 0] - before[:, 0, 0]).max() < _SETTLED_MEMBERS:
            break
    return responsibilities, moments


def _merge(responsibilities: np.ndarray, moments: np.ndarray, prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    """Join each component with its nearest, for as long as that raises the ELBO."""
    # The pieces of one Gaussian in many dimensions hardly overlap, so nearness is that of the means.
    whiten = np.linalg.inv(np.linalg.cholesky(prior.pooled))
    bounds = component_bounds(moments, prior)
    while len(moments) > 1:
        members = moments[:, 0, 0]
        pairs = _nearest_pairs(moments[:, 0, 1:] @ whiten.T / members[:, None])
        joint_bounds = component_bounds(moments[pairs].sum(1), prior)
        members_if_joined = np.tile(members, (len(pairs), 1))
        np.put_along_axis(members_if_joined, pairs, members[pairs].sum(1)[:, None] * [1, 0], 1)
        gains = joint_bounds - bounds[pairs].sum(1)
        gains += stick_bound(members_if_joined, prior.concentration) - stick_bound(members, prior.concentration)
        is_joined = np.zeros(len(moments), bool)
        accepted = []
        # A merge only loses entropy, so that is needed only where the rest of the gain is enough.
        for index in np.flatnonzero(gains > -_LEAST_EVIDENCE):
            if is_joined[pairs[index]].any():
                continue
            of_pair = responsibilities[pairs[index]]
            if gains[index] + entropy(of_pair.sum(0)) - entropy(of_pair) > -_LEAST_EVIDENCE:
                is_joined[pairs[index]] = True
                accepted.append(index)
        if not accepted:
            break
        responsibilities = np.r_[responsibilities[~is_joined], responsibilities[pairs[accepted]].sum(1)]
        moments = np.r_[moments[~is_joined], moments[pairs[accepted]].sum(1)]
        bounds = np.r_[bounds[~is_joined], joint_bounds[accepted]]
    return responsibilities, moments


def _nearest_pairs(means: np.ndarray) -> np.ndarray:
    """Pairs x 2: each component with the one whose mean is nearest, the closest pair first."""
    squares = np.sum(means * means, 1)
    distances = squares[:, None] + squares - 2 * means @ means.T
    np.fill_diagonal(distances, np.inf)
    pairs = np.unique(np.sort(np.c_[np.arange(len(means)), distances.argmin(1)]), axis=0)
    return pairs[np.argsort(distances[pairs[:, 0], pairs[:, 1]], kind="stable")]


def _joined(array: np.ndarray, pair: list[int]) -> np.ndarray:
    """A copy in which the later of two components is added to the earlier."""
    kept, dropped = pair
    joined = np.delete(array, dropped, 0)
    joined[kept] += array[dropped]
    return joined


def _split(
    responsibilities: np.ndarray,
    moments: np.ndarray,
    prior: Prior,
    features: Features,
    x: np.ndarray,
    metric: np.ndarray,
    most: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Cut each component across its widest axis, where that raises the ELBO and the truncation has room."""
    members, means, scatters = centred(moments)
    axes = np.linalg.eigh(metric.T @ scatters @ metric)[1][..., -1] @ metric.T
    upper = responsibilities * (axes @ x.T > np.sum(axes * means, 1)[:, None])
    upper_moments = features.moments(upper)
    # A hard cut leaves the entropy of the labels as it is.
    gains = component_bounds(upper_moments, prior) + component_bounds(moments - upper_moments, prior)
    gains -= component_bounds(moments, prior) + stick_bound(members, prior.concentration)
    upper_members = upper_moments[:, 0, 0]
    gains += stick_bound(np.c_[members - np.diag(upper_members), upper_members], prior.concentration)
    gains[np.minimum(upper_members, members - upper_members) < 1] = -np.inf
    cut = np.argsort(-gains)[: min(np.count_nonzero(gains > _LEAST_EVIDENCE), most - len(moments))]
    responsibilities = np.r_[responsibilities, upper[cut]]
    responsibilities[cut] -= upper[cut]
    moments = np.r_[moments, upper_moments[cut]]
    moments[cut] -= upper_moments[cut]
    return responsibilities, moments


def _coarsen(responsibilities: np.ndarray, moments: np.ndarray, concentration: float) -> np.ndarray:
    """Join all that overlap, and keep the best on the way: the pieces of one Gaussian may gain only all at once."""

    def score() -> float:
        prior = learn_prior(moments, concentration)
        return elbo(moments, entropy(responsibilities), prior) - _LEAST_EVIDENCE * len(moments)

    best = moments
    best_score = score()
    while True:
        products = responsibilities @ responsibilities.T
        overlaps = np.triu(products / np.sqrt(np.outer(products.diagonal(), products.diagonal()) + 1e-300), 1)
        if overlaps.max() <= _LEAST_OVERLAP:
            return best
        pair = list(divmod(int(overlaps.argmax()), len(moments)))
        responsibilities = _joined(responsibilities, pair)
        moments = _joined(moments, pair)
        if (joined_score := score()) > best_score:
            best = moments
            best_score = joined_score
