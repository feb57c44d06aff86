"""The online track: mixtures of N - k to N + k components by EM in one batched call. The lowest AIC wins."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from jccopf_kernels import MixtureFit, fit_mixture

from jccopf.uncertainty.dirichlet import Gaussians
from jccopf.uncertainty.samples import draw_rows

RIDGE = 1e-6  # of each variable's variance
_TOLERANCE = 2e-4
_COLD_ITERATIONS, _WARM_ITERATIONS = 100, 3
_SAMPLE_ROWS = 32768


class Candidates(NamedTuple):
    """The first axis is the candidate. Each has weights of 0 past its count."""

    components: np.ndarray
    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    log_likelihood: np.ndarray
    aic: np.ndarray

    @property
    def best(self) -> Gaussians:
        index = self.aic.argmin()
        count = self.components[index]
        return Gaussians(self.weights[index, :count], self.means[index, :count], self.covariances[index, :count])


def counts_around(centre: int, spread: int) -> np.ndarray:
    """Always 2 * spread + 1 counts, with 1 repeated where need be: a shorter list would compile anew."""
    return np.maximum(np.arange(centre - spread, centre + spread + 1), 1)


def fit_candidates(
    errors: np.ndarray,
    weights: np.ndarray,
    counts: np.ndarray,
    start: Gaussians | Candidates | None,
    seed: int,
    room: int | None = None,
) -> Candidates:
    """From an earlier window's candidates, EM takes a few steps only: it goes on in the next window."""
    same = isinstance(start, Candidates) and np.array_equal(start.components, counts)
    if not same and len(errors) > 2 * _SAMPLE_ROWS:
        # A sample takes EM most of the way, so that all the rows are passed over a few times only.
        sample = errors[draw_rows(weights, _SAMPLE_ROWS, np.random.default_rng(seed))]
        start, same = fit_candidates(sample, np.ones(_SAMPLE_ROWS), counts, start, seed, room), True
    centred = errors - weights @ errors / weights.sum()
    ridge = RIDGE * np.einsum("nd,nd->d", centred, centred) / len(errors)
    # One period of a trajectory, such as PV at night, may have no error at all.
    ridge = np.where(ridge > 0, ridge, 1e-12)
    begin: MixtureFit | Gaussians | None = None
    if isinstance(start, Candidates):
        begin = MixtureFit(start.weights, start.means, start.covariances, start.components, *[None] * 5)
    elif start is not None:
        begin = start._replace(covariances=start.covariances + np.diag(ridge))
    fit = fit_mixture(
        errors,
        list(counts),
        sample_weights=weights * (weights.sum() / (weights @ weights)),
        start=begin,
        max_iterations=_WARM_ITERATIONS if same else _COLD_ITERATIONS,
        tolerance=_TOLERANCE,
        ridge=ridge,
        seed=seed,
        capacity=room,
    )
    return Candidates(np.asarray(counts), fit.weights, fit.means, fit.covariances, fit.log_likelihood, fit.aic)


@functools.cache
def compile_ahead(rows: int, dimensions: int, spread: int, room: int) -> None:
    """Fit nothing, so that the compiling can be done beside other work."""
    start = np.ones(1), np.zeros((1, dimensions)), np.eye(dimensions)[None]
    counts = list(counts_around(1, spread))
    errors = np.zeros((_SAMPLE_ROWS if rows > 2 * _SAMPLE_ROWS else rows, dimensions))
    fit_mixture(errors, counts, start=start, max_iterations=0, capacity=room)


def merged(mixture: Gaussians, most: int) -> Gaussians:
    """At most so many components, by joining the pairs that lose least (Runnalls, 2007). Mean and covariance stay."""
    weights, means, covariances = mixture
    while len(weights) > most:
        one, other = np.triu_indices(len(weights), 1)
        total = weights[one] + weights[other]
        share, gap = (weights[one] / total)[:, None], means[one] - means[other]
        centres = means[other] + share * gap
        spreads = share[..., None] * covariances[one] + (1 - share[..., None]) * covariances[other]
        spreads += (share * (1 - share) * gap)[:, :, None] * gap[:, None]
        volumes = weights * np.linalg.slogdet(covariances)[1]
        pair = np.argmin(total * np.linalg.slogdet(spreads)[1] - volumes[one] - volumes[other])
        weights, means, covariances = (
            np.r_[np.delete(old, [one[pair], other[pair]], 0), new[pair : pair + 1]]
            for old, new in ((weights, total), (means, centres), (covariances, spreads))
        )
    return Gaussians(weights, means, covariances)
