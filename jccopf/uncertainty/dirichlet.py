"""The two tracks that choose a mixture of the errors.

Offline, a Dirichlet process says how many components they have: N. Online, EM fits N − k to N + k components in one
batched call, and the lowest AIC = 2 (parameters − log-likelihood) wins. The range moves down while AIC falls at its
lower end, and up only as far as BIC = parameters · log(rows) − 2 log-likelihood falls.
"""

from __future__ import annotations

import functools
import importlib
from typing import Any, NamedTuple

import numpy as np
from jccopf_kernels import MixtureFit, fit_dirichlet_process, fit_mixture
from scipy.sparse.csgraph import connected_components

from jccopf.errors import InputError
from jccopf.uncertainty.inputs import checked_weights, numbers
from jccopf.uncertainty.runtime import enable_compile_cache, one_blas_thread
from jccopf.uncertainty.samples import draw_rows

# A component that holds less of the errors only shapes a tail, and does not count towards N, unless it stands apart.
LEAST_SHARE = 0.01
# Two components touch if their means are closer than this, in deviations of the difference between their members.
_TOUCHING_DISTANCE = 3.0
# One that stands apart counts if it holds so many rows. Fewer are outliers.
_LEAST_ROWS_APART = 10
_RIDGE = 1e-6  # of each variable's variance
# EM stops once the mean log-likelihood moves by less than this, or after so many iterations. A window that starts from
# the last one's candidates takes only a few, since the next window goes on from there.
_TOLERANCE = 2e-4
_COLD_ITERATIONS = 100
_WARM_ITERATIONS = 3
# EM on a history of more than twice so many rows begins on a sample of this size.
_SAMPLE_ROWS = 32768
# EM is compiled for a multiple of 8 components, and at least 16, so that a new N seldom compiles. Every iteration pays
# for that room, which in more dimensions than these would cost more than the compiling.
_LEAST_CAPACITY = 16
_MOST_DIMENSIONS_WITH_ROOM = 16
MAX_COMPONENTS = 1000  # that the kernels fit


class Gaussians(NamedTuple):
    """One mixture."""

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray


def count_components(errors: Any, sample_weight: Any = None, random_state: int = 0) -> int:
    """N, for errors as samples x variables. It is a plain function of arrays, so a background process can run it."""
    errors = numbers("errors", errors)
    if errors.ndim != 2 or not errors.size or not np.isfinite(errors).all():
        raise InputError("errors must be finite numbers, with a row for each sample and a column for each variable.")
    with one_blas_thread():
        return len(dirichlet_process(errors, checked_weights(sample_weight, len(errors)), random_state).weights)


def import_numpyro() -> None:
    """Do this before other threads start: imports in several threads at once can deadlock."""
    importlib.import_module("numpyro.infer")


def dirichlet_process(errors: np.ndarray, weights: np.ndarray, seed: int) -> Gaussians:
    """The N components that count: those that hold 1% of the errors, and smaller ones that stand apart."""
    enable_compile_cache()
    counts = _effective_counts(weights)
    # One pass over the rows is enough, since EM goes on from here.
    fit = fit_dirichlet_process(errors, seed, sample_weights=counts, max_passes=1)
    # Of very many components, none may hold 1%.
    is_heavy = fit.weights >= min(LEAST_SHARE, 0.25 / fit.components)
    touches_heavier = np.tril(_touching(fit.means, fit.covariances), -1).any(1)
    kept = is_heavy | (~touches_heavier & (fit.weights * counts.sum() >= _LEAST_ROWS_APART))
    return Gaussians(fit.weights[kept] / fit.weights[kept].sum(), fit.means[kept], fit.covariances[kept])


def separate_clusters(mixture: Gaussians) -> int:
    """The number of groups of components with a gap between them. A mixture of fewer would put weight in a gap."""
    return int(connected_components(_touching(mixture.means, mixture.covariances), directed=False)[0])


def _touching(means: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Whether (μ_i − μ_j)ᵀ (Σ_i + Σ_j)⁻¹ (μ_i − μ_j) is small, for each two components."""
    squares = []
    for mean, covariance in zip(means, covariances, strict=True):
        gaps = means - mean
        squares.append(np.sum(gaps * np.linalg.solve(covariances + covariance, gaps[..., None])[..., 0], 1))
    return np.array(squares) < _TOUCHING_DISTANCE**2


def _effective_counts(weights: np.ndarray) -> np.ndarray:
    """Relative weights, scaled so that their sum is Kish's effective sample size."""
    return weights * (weights.sum() / (weights @ weights))


def moments(errors: np.ndarray, shares: np.ndarray) -> Gaussians:
    """The weight, mean and covariance of each component's members, from their shares (components x samples)."""
    members = shares.sum(1)
    shares = shares / members[:, None]
    means = shares @ errors
    covariances = [((errors - mean).T * share) @ (errors - mean) for share, mean in zip(shares, means, strict=True)]
    return Gaussians(members / members.sum(), means, np.array(covariances))


class Candidates(NamedTuple):
    """Mixtures of several sizes. The first axis is the candidate, and each has weights of 0 past its count."""

    components: np.ndarray
    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    log_likelihood: np.ndarray
    aic: np.ndarray

    @property
    def best(self) -> Gaussians:
        """The candidate with the lowest AIC."""
        index = self.aic.argmin()
        count = self.components[index]
        return Gaussians(self.weights[index, :count], self.means[index, :count], self.covariances[index, :count])


def counts_around(centre: int, spread: int) -> np.ndarray:
    """Always 2 * spread + 1 counts, with 1 repeated where need be: a shorter list would compile anew."""
    return np.clip(np.arange(centre - spread, centre + spread + 1), 1, MAX_COMPONENTS)


def search_candidates(
    errors: np.ndarray,
    weights: np.ndarray,
    counts: np.ndarray,
    start: Gaussians | Candidates | None,
    seed: int,
    independent_rows: float,
) -> Candidates:
    """The candidates of these counts, or of a range that has moved from them to where the errors ask for it.

    AIC goes on falling long after more components have ceased to predict unseen errors, the more so where errors last
    from one period to the next. So the range moves up only to counts with a lower BIC for the `independent_rows`. A
    window that goes on from the last one's candidates keeps their range, so that it neither creeps nor compiles.
    """
    spread = len(counts) // 2
    independence = min(independent_rows / _effective_counts(weights).sum(), 1)

    def fit(counts: np.ndarray, start: Gaussians | Candidates | None) -> Candidates:
        return fit_candidates(errors, weights, counts, start, seed, _capacity(counts, errors.shape[1]))

    def count_by_bic(candidates: Candidates) -> int:
        parameters = candidates.aic / 2 + candidates.log_likelihood
        bic = parameters * np.log(max(independent_rows, np.e**2)) - 2 * independence * candidates.log_likelihood
        return candidates.components[bic.argmin()]

    candidates = fit(counts, start)
    if not spread or _has_counts(start, counts):
        return candidates
    while len(candidates.best.weights) == candidates.components[0] > 1:
        candidates = fit(counts_around(candidates.components[0], spread), candidates)
    # Past this, the parameters would outnumber the rows.
    most = min(2 * len(errors) // ((errors.shape[1] + 1) * (errors.shape[1] + 2)), MAX_COMPONENTS)
    while count_by_bic(candidates) == (highest := candidates.components[-1]) < most:
        higher = fit(counts_around(highest, spread), candidates)
        if count_by_bic(higher) <= highest:
            break
        candidates = higher
    return candidates


def _has_counts(start: Gaussians | Candidates | None, counts: np.ndarray) -> bool:
    return isinstance(start, Candidates) and np.array_equal(start.components, counts)


def fit_candidates(
    errors: np.ndarray,
    weights: np.ndarray,
    counts: np.ndarray,
    start: Gaussians | Candidates | None,
    seed: int,
    capacity: int | None = None,
) -> Candidates:
    """Fit a mixture of each count by EM. From earlier candidates of the same counts, it takes a few steps only."""
    is_warm = _has_counts(start, counts)
    if not is_warm and len(errors) > 2 * _SAMPLE_ROWS:
        # A sample takes EM most of the way, so that all the rows are passed over a few times only.
        sample = errors[draw_rows(weights, _SAMPLE_ROWS, np.random.default_rng(seed))]
        start = fit_candidates(sample, np.ones(_SAMPLE_ROWS), counts, start, seed, capacity)
        is_warm = True
    centred = errors - weights @ errors / weights.sum()
    ridge = _RIDGE * np.einsum("nd,nd->d", centred, centred) / len(errors)
    # One period of a trajectory, such as PV at night, may have no error at all.
    ridge = np.where(ridge > 0, ridge, 1e-12)
    em_start: MixtureFit | Gaussians | None = None
    if isinstance(start, Candidates):
        em_start = MixtureFit(start.weights, start.means, start.covariances, start.components, *[None] * 5)
    elif start is not None:
        em_start = start._replace(covariances=start.covariances + np.diag(ridge))
    fit = fit_mixture(
        errors,
        list(counts),
        sample_weights=_effective_counts(weights),
        start=em_start,
        max_iterations=_WARM_ITERATIONS if is_warm else _COLD_ITERATIONS,
        tolerance=_TOLERANCE,
        ridge=ridge,
        seed=seed,
        capacity=capacity,
    )
    return Candidates(np.asarray(counts), fit.weights, fit.means, fit.covariances, fit.log_likelihood, fit.aic)


def _capacity(counts: np.ndarray, dimensions: int) -> int | None:
    """The components to compile for, where it pays to leave room."""
    if dimensions > _MOST_DIMENSIONS_WITH_ROOM:
        return None
    return max(-(-int(counts.max()) // 8) * 8, _LEAST_CAPACITY)


@functools.cache
def compile_ahead(rows: int, dimensions: int, spread: int) -> None:
    """Compile EM for a usual N by fitting nothing, so that it can be done beside other work."""
    counts = counts_around(1, spread)
    if (capacity := _capacity(counts, dimensions)) is not None:
        start = Gaussians(np.ones(1), np.zeros((1, dimensions)), np.eye(dimensions)[None])
        errors = np.zeros((_SAMPLE_ROWS if rows > 2 * _SAMPLE_ROWS else rows, dimensions))
        fit_mixture(errors, list(counts), start=start, max_iterations=0, capacity=capacity)


def merged(mixture: Gaussians, most: int) -> Gaussians:
    """At most so many components, by joining the pairs that lose least (Runnalls, 2007). Mean and covariance stay."""
    weights, means, covariances = mixture
    while len(weights) > most:
        first, second = np.triu_indices(len(weights), 1)
        pair_weights = weights[first] + weights[second]
        share = (weights[first] / pair_weights)[:, None]
        gap = means[first] - means[second]
        pair_means = means[second] + share * gap
        pair_covariances = share[..., None] * covariances[first] + (1 - share[..., None]) * covariances[second]
        pair_covariances += (share * (1 - share) * gap)[:, :, None] * gap[:, None]
        volumes = weights * np.linalg.slogdet(covariances)[1]
        losses = pair_weights * np.linalg.slogdet(pair_covariances)[1] - volumes[first] - volumes[second]
        pair = losses.argmin()
        weights, means, covariances = (
            np.r_[np.delete(old, [first[pair], second[pair]], 0), new[pair : pair + 1]]
            for old, new in ((weights, pair_weights), (means, pair_means), (covariances, pair_covariances))
        )
    return Gaussians(weights, means, covariances)
