"""Closed-form variational updates of the Dirichlet-process mixture, on a sample: the start of the SVI.

Coordinate ascent drains a surplus component very slowly, so merges and splits are tried and kept where they raise
the evidence bound (Hughes and Sudderth, 2013).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import betaln, digamma, gammaln

CONCENTRATION = 1.0
MEAN_PRECISION = 0.05
PRIOR_SCATTER = 0.7  # of the data's covariance
_ROUNDS, _SWEEPS = 8, 5
_TOUCHING = 0.01


class Posterior(NamedTuple):
    """A Normal-Wishart for each component, the heaviest first."""

    members: np.ndarray
    means: np.ndarray
    scatters: np.ndarray


def prior_degrees(dimensions: int) -> float:
    return dimensions + 2.0


def closed_form_start(x: np.ndarray, view: np.ndarray, truncation: int, rng: np.random.Generator) -> Posterior:
    """`x` is white. Distances, for the first clusters and for cuts, are those of `x @ view`."""
    products = _products(x)
    shares = _k_means(x @ view, min(truncation, max(1, len(x) // (2 * x.shape[1] + 2))), rng)
    for _ in range(_ROUNDS):
        for _ in range(_SWEEPS):
            shares = _assign(_update(shares @ products), products)
        before = shares
        shares = _split(_merge(shares, products), x, view, products, truncation)
        if shares is before:
            break
    shares = _coarsen(shares, products)
    return _update(_assign(_update(shares @ products), products) @ products)


def _products(x: np.ndarray) -> np.ndarray:
    """The upper triangle of (1, x)(1, x)': with these, each step is one matrix product."""
    extended = np.c_[np.ones(len(x)), x]
    rows, columns = np.triu_indices(extended.shape[1])
    return extended[:, rows] * extended[:, columns]


def _posterior(sums: np.ndarray) -> Posterior:
    size = int(np.sqrt(2 * sums.shape[-1]))
    rows, columns = np.triu_indices(size)
    moments = np.empty((len(sums), size, size))
    moments[:, rows, columns] = moments[:, columns, rows] = sums
    members, totals = moments[:, 0, 0], moments[:, 0, 1:]
    means = totals / (members + MEAN_PRECISION)[:, None]
    scatters = moments[:, 1:, 1:] - totals[:, :, None] * means[:, None] + PRIOR_SCATTER * np.eye(size - 1)
    return Posterior(members, means, scatters)


def _update(sums: np.ndarray) -> Posterior:
    order = np.argsort(-sums[:, 0], kind="stable")
    return _posterior(sums[order[sums[order, 0] > 0.5]])


def _assign(posterior: Posterior, products: np.ndarray) -> np.ndarray:
    """Each sample's shares in the components, as components x samples."""
    members, means, scatters = posterior
    size = means.shape[1]
    degrees = prior_degrees(size) + members
    precisions = degrees[:, None, None] * np.linalg.inv(scatters)
    rest = CONCENTRATION + members.sum() - np.cumsum(members)
    taken, left = digamma([1 + members, rest]) - digamma(1 + members + rest)
    log_det = digamma((degrees[:, None] - np.arange(size)) / 2).sum(1) - np.linalg.slogdet(scatters)[1]
    pulls = np.einsum("kij,kj->ki", precisions, means)
    table = np.empty((len(members), size + 1, size + 1))
    table[:, 0, 0] = taken + np.cumsum(left) - left
    table[:, 0, 0] += (log_det - size / (members + MEAN_PRECISION) - np.sum(pulls * means, 1)) / 2
    table[:, 0, 1:] = pulls
    table[:, 1:, 1:] = -precisions * (1 - np.eye(size) / 2)
    logs = table[:, *np.triu_indices(size + 1)] @ products.T
    # Shares below e^-60 count for nothing, and subnormal numbers are slow.
    odds = np.exp(np.maximum(logs - logs.max(0), -60))
    return odds / odds.sum(0)


def _evidence(sums: np.ndarray) -> np.ndarray:
    """Each component's part of the bound, but for the entropy of the labels and what all partitions share."""
    members, means, scatters = _posterior(sums)
    size = means.shape[1]
    prior, steps = prior_degrees(size), np.arange(size)
    gammas = gammaln((prior + members[:, None] - steps) / 2).sum(1) - gammaln((prior - steps) / 2).sum()
    volumes = prior * size * np.log(PRIOR_SCATTER) - (prior + members) * np.linalg.slogdet(scatters)[1]
    return gammas + volumes / 2 + size / 2 * np.log(MEAN_PRECISION / (members + MEAN_PRECISION))


def _bound(sums: np.ndarray, entropy: float) -> float:
    members = np.sort(sums[:, 0])
    sticks = betaln(1 + members, CONCENTRATION + np.cumsum(members) - members) - betaln(1, CONCENTRATION)
    return float(_evidence(sums).sum() + sticks.sum() + entropy)


def _entropy(shares: np.ndarray) -> float:
    return -float(np.vdot(shares, np.log(shares + 1e-300)))


def _merge(shares: np.ndarray, products: np.ndarray) -> np.ndarray:
    """Join each component with the one that overlaps it most, for as long as that raises the bound."""
    sums, refused = shares @ products, np.zeros((len(shares), len(shares)), bool)
    overlaps = shares @ shares.T
    while len(shares) > 1:
        closeness = _closeness(overlaps)
        nearest = closeness.argmax(1)
        untried = np.flatnonzero(~refused[np.arange(len(shares)), nearest])
        if not len(untried):
            break
        one = untried[closeness[untried, nearest[untried]].argmax()]
        pair = sorted([one, nearest[one]])
        joining = _joining(len(shares), *pair)
        if _bound(joining @ sums, _entropy(shares[pair].sum(0))) > _bound(sums, _entropy(shares[pair])):
            shares, sums, overlaps = joining @ shares, joining @ sums, joining @ overlaps @ joining.T
            refused = np.delete(np.delete(refused, pair[1], 0), pair[1], 1)
            refused[pair[0]] = refused[:, pair[0]] = False
        else:
            refused[pair, pair[::-1]] = True
    return shares


def _coarsen(shares: np.ndarray, products: np.ndarray) -> np.ndarray:
    """Join all that overlap, and keep the best on the way: pieces of one Gaussian may gain only all at once."""
    sums = shares @ products
    best, most = shares, _bound(sums, _entropy(shares))
    while (closeness := _closeness(shares @ shares.T)).max() > _TOUCHING:
        joining = _joining(len(shares), *divmod(int(closeness.argmax()), len(shares)))
        shares, sums = joining @ shares, joining @ sums
        if (bound := _bound(sums, _entropy(shares))) > most:
            best, most = shares, bound
    return best


def _closeness(overlaps: np.ndarray) -> np.ndarray:
    closeness = overlaps / np.sqrt(np.outer(overlaps.diagonal(), overlaps.diagonal()) + 1e-300)
    np.fill_diagonal(closeness, -1)
    return closeness


def _joining(count: int, kept: int, joined: int) -> np.ndarray:
    matrix = np.eye(count)
    matrix[kept, joined] = 1
    return np.delete(matrix, joined, 0)


def _split(shares: np.ndarray, x: np.ndarray, view: np.ndarray, products: np.ndarray, truncation: int) -> np.ndarray:
    """Cut a component across its widest axis, where it holds two clusters."""
    sums = shares @ products
    posterior = _posterior(sums)
    axes = np.linalg.eigh(view.T @ posterior.scatters @ view)[1][..., -1] @ view.T
    for index, (mean, axis) in enumerate(zip(posterior.means, axes, strict=True)):
        if len(shares) >= truncation:
            break
        upper = x @ axis > mean @ axis
        halves = shares[index] * np.array([upper, ~upper])
        after = np.r_[sums, halves[1:] @ products]
        after[index] -= after[-1]
        if _bound(after, 0) > _bound(sums, 0):
            shares, sums = np.r_[shares, halves[1:]], after
            shares[index] = halves[0]
    return shares


def _k_means(x: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The hard shares of centres seeded by k-means++."""
    squares = np.sum(x * x, 1)
    distances = np.full((count, len(x)), np.inf)
    nearest = np.ones(len(x))
    for index in range(count):
        centre = x[min(np.searchsorted(np.cumsum(nearest), rng.random() * nearest.sum()), len(x) - 1)]
        distances[index] = np.maximum(squares - 2 * x @ centre + centre @ centre, 0)
        nearest = distances[index] if index == 0 else np.minimum(nearest, distances[index])
    return (distances.argmin(0) == np.arange(count)[:, None]).astype(float)
