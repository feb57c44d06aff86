"""Expectation-maximisation (EM) for Gaussian mixtures, for every candidate, restart and dataset at once.

For samples x_n with weights w_n, and components with weights π_k, means μ_k and covariances Σ_k:

    E step:  r_nk = π_k N(x_n; μ_k, Σ_k) / Σ_j π_j N(x_n; μ_j, Σ_j)
    M step:  N_k = Σ_n w_n r_nk,  π_k ∝ N_k,  μ_k = Σ_n w_n r_nk x_n / N_k,
             Σ_k = Σ_n w_n r_nk x_n x_nᵀ / N_k − μ_k μ_kᵀ + ridge

A fit stops once its mean log-likelihood moves by less than the tolerance, as scikit-learn's does. `fit_all` holds the
samples on the device and is one compiled call. `fit_in_chunks` takes the same steps, and reads the samples from the
host in each. Between the start and the result, a mixture's arrays are (K, fits, ...), with a fit for each restart of
each candidate, and the samples are standardised: uncentred, a large offset would cancel the variance away.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._chunks import CHUNK_NUMBERS, ChunkedSamples
from ._device import on_cpu, outermost_jit, rows_within
from ._gaussian import GaussianStack, as_matrix, coefficients, features, from_moments, pairs
from ._rows import fold
from ._starts import from_k_means, k_means_rows, resized

DEFAULT_RIDGE = 1e-6  # of each column's variance
# The numbers that an E step holds at once: a CPU's stay in its cache, and an accelerator's fill it.
_CPU_NUMBERS = 1 << 18
_ACCELERATOR_NUMBERS = 1 << 25


class Dataset(NamedTuple):
    """What is fitted."""

    samples: Array  # (n, D); rows past EmControls.rows are padding
    weights: Array  # (n,)
    ridge: Array  # (D,), in the data's units; negative asks for the default
    start: GaussianStack  # (C, K), (C, K, D), (C, K, D, D); weights of 0 throughout ask for a cold start


class EmControls(NamedTuple):
    """How to fit. These are values, not shapes: changing them compiles nothing."""

    counts: Any  # (C,), the components of each candidate
    draws: Any  # (K, C, restarts, TRIALS), uniform numbers for the k-means starts
    rows: Any
    max_iterations: Any
    tolerance: Any

    @property
    def live(self) -> Array:
        """(K, fits): which places hold a component, and are not padding."""
        capacity, _, restarts, _ = self.draws.shape
        return jnp.arange(capacity)[:, None] < jnp.repeat(self.counts, restarts)


class EmResult(NamedTuple):
    """The best restart of each candidate, in the data's units."""

    weights: Array
    means: Array
    covariances: Array
    log_likelihood: Array
    iterations: Array
    converged: Array


class _Scaling(NamedTuple):
    """How the samples are standardised."""

    centre: Any
    scale: Any
    total: Any  # of the weights
    ridge: Any  # in standardised units


class _EmState(NamedTuple):
    mixture: GaussianStack
    score: Array  # the mean log-likelihood
    iterations: Array
    converged: Array
    moved: Array  # whether the last step changed any fit


def fit_all(datasets: Dataset, controls: EmControls, diagonal: bool) -> EmResult:
    """The fits of datasets that are stacked on the first axis."""
    _, rows, dimensions = datasets.samples.shape
    numbers_per_row = controls.draws[..., 0].size + parameters_per_component(dimensions, diagonal)
    datasets_at_once = None if on_cpu() else max(_ACCELERATOR_NUMBERS // (rows * numbers_per_row), 1)
    return lax.map(partial(_fit, controls=controls, diagonal=diagonal), datasets, batch_size=datasets_at_once)


def _fit(data: Dataset, controls: EmControls, diagonal: bool) -> EmResult:
    total = data.weights.sum()
    weights = data.weights / total
    x, centre, scale = _standardise(data.samples, weights)
    scaling = _Scaling(centre, scale, total, _standardised_ridge(jnp, data.ridge, scale))

    def step(state: _EmState) -> _EmState:
        return _maximise(state, *_expect(x, weights, state.mixture, controls.rows), scaling, controls)

    state = _first_state(x, weights, data.start, scaling, controls, diagonal)
    state = lax.while_loop(lambda state: state.moved, step, state)
    return _best_restarts(state, scaling, controls, (data.weights >= 0).all())


def fit_in_chunks(
    samples: ChunkedSamples, ridge: np.ndarray, start: GaussianStack, controls: EmControls, diagonal: bool, seed: int
) -> EmResult:
    """The fits of one dataset, in memory that does not grow with its rows. It must be called under `for_numpy`."""
    compiled = partial(outermost_jit, quick_compile=True)
    centre = samples.mean()
    scale = np.sqrt(samples.covariance(centre).diagonal())
    scale[scale == 0] = 1
    scaling = _Scaling(centre, scale, samples.total, _standardised_ridge(np, ridge, scale))
    drawn = samples.take(samples.draw(k_means_rows(len(controls.draws)), np.random.default_rng(seed)))
    x = ((drawn - centre) / scale).T
    state = compiled(_first_state, 5)(x, np.ones(len(drawn)), start, scaling, controls, diagonal)
    rows = rows_within(CHUNK_NUMBERS, _ACCELERATOR_NUMBERS, samples.dimensions, 128)
    while state.moved:
        score = moments = 0.0
        for values, counts in samples.chunks(rows):
            padding = (0, rows - len(values))
            x = np.pad(((values - centre) / scale).T, ((0, 0), padding))
            sums = compiled(_expect)(x, np.pad(counts / samples.total, padding), state.mixture, np.int32(len(values)))
            score = score + np.asarray(sums[0])
            moments = moments + np.asarray(sums[1])
        state = compiled(_maximise)(state, score, moments, scaling, controls)
    return compiled(_best_restarts)(state, scaling, controls, True)


def _standardise(samples: Array, weights: Array) -> tuple[Array, Array, Array]:
    """(D, n) samples of mean 0 and variance 1, and the mean and the scale that were taken out."""
    # Going through a real row first makes a constant column exactly 0.
    anchor = samples[weights.argmax()]
    x = jnp.where(weights > 0, (samples - anchor).T, 0)
    mean = jnp.sum(weights * x, 1)
    scale = jnp.sqrt(jnp.sum(weights * (x - mean[:, None]) ** 2, 1))
    scale = jnp.where(scale == 0, 1, scale)
    return (x - mean[:, None]) / scale[:, None], anchor + mean, scale


def _standardised_ridge(xp: Any, ridge: Any, scale: Any) -> Any:
    return xp.where(ridge < 0, DEFAULT_RIDGE, ridge / scale**2)


def _first_state(
    x: Array, weights: Array, start: GaussianStack, scaling: _Scaling, controls: EmControls, diagonal: bool
) -> _EmState:
    """Each candidate's first restart begins at `start`, if there is one. All others begin from k-means."""
    capacity, candidates, restarts, _ = controls.draws.shape
    fits = candidates * restarts
    is_warm = (jnp.repeat(start.weights.sum(-1), restarts) > 0) & (jnp.arange(fits) % restarts == 0)
    warm = _standardised_start(start, scaling, diagonal)
    warm = jax.tree.map(lambda array: jnp.repeat(array, restarts, 1), resized(warm, controls.counts, capacity))
    draws = controls.draws.reshape(capacity, fits, -1)
    cold = lax.cond(
        is_warm.all(), lambda: warm, lambda: from_k_means(x, weights, draws, controls.live, scaling.ridge, diagonal)
    )
    return _EmState(
        mixture=_where(is_warm, warm, cold),
        score=jnp.full(fits, -jnp.inf, x.dtype),
        iterations=jnp.zeros(fits, jnp.int32),
        converged=jnp.zeros(fits, bool),
        moved=jnp.array(True),
    )


def _standardised_start(start: GaussianStack, scaling: _Scaling, diagonal: bool) -> GaussianStack:
    weights, means, covariances = (jnp.swapaxes(array, 0, 1) for array in start)
    covariances = covariances / (scaling.scale[:, None] * scaling.scale)
    variances = jnp.diagonal(covariances, axis1=-2, axis2=-1)
    # A lift at the level of rounding lets a singular start be inverted.
    lift = jnp.finfo(means.dtype).eps * (1 + 16 * means.shape[-1] * variances)
    covariances = variances + lift if diagonal else covariances + as_matrix(lift)
    return GaussianStack(weights, (means - scaling.centre) / scaling.scale, covariances)


def _expect(x: Array, weights: Array, mixture: GaussianStack, rows: Array) -> tuple[Array, Array]:
    """The E step: each fit's weighted sum of log-likelihoods, and each component's weighted sums of the features."""
    table = coefficients(mixture)
    components, fits, width = table.shape
    size = min(x.shape[1], rows_within(_CPU_NUMBERS, _ACCELERATOR_NUMBERS, components * fits + width, 128))

    def add_chunk(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        row_weights = lax.dynamic_slice_in_dim(weights, index * size, size)
        products = features(lax.dynamic_slice_in_dim(x, index * size, size, 1), mixture.diagonal)
        logs = jnp.matmul(table.reshape(-1, width), products, precision="highest").reshape(components, fits, size)
        peak = fold(jnp.maximum, logs)
        odds = jnp.exp(logs - peak)
        total = fold(jnp.add, odds)
        responsibilities = (odds * (row_weights / total)).reshape(-1, size)
        moments = jnp.matmul(responsibilities, products.T, precision="highest").reshape(table.shape)
        return sums[0] + jnp.sum(row_weights * (peak + jnp.log(total)), 1), sums[1] + moments

    return lax.fori_loop(0, (rows + size - 1) // size, add_chunk, (jnp.zeros(fits, x.dtype), jnp.zeros_like(table)))


def _maximise(state: _EmState, score: Array, moments: Array, scaling: _Scaling, controls: EmControls) -> _EmState:
    """The M step of the fits that go on. The last pass moves nothing, so each score is that of its mixture."""
    moving = ~state.converged & (state.iterations < controls.max_iterations) & ~jnp.isnan(score)
    updated = from_moments(moments, controls.live, scaling.ridge, state.mixture.diagonal)
    return _EmState(
        mixture=_where(moving, updated, state.mixture),
        score=score,
        iterations=state.iterations + moving.astype(jnp.int32),
        converged=state.converged | (moving & (jnp.abs(score - state.score) < controls.tolerance)),
        moved=moving.any(),
    )


def _best_restarts(state: _EmState, scaling: _Scaling, controls: EmControls, weights_are_valid: Array) -> EmResult:
    _, candidates, restarts, _ = controls.draws.shape
    scores = jnp.where(jnp.isnan(state.score), -jnp.inf, state.score).reshape(candidates, restarts)
    best = jnp.arange(candidates) * restarts + scores.argmax(1)
    weights, means, covariances = (jnp.swapaxes(array[:, best], 0, 1) for array in state.mixture)
    if state.mixture.diagonal:
        covariances = as_matrix(covariances)
    log_likelihood = scaling.total * (state.score[best] - jnp.log(scaling.scale).sum())
    valid = weights_are_valid & jnp.isfinite(log_likelihood)

    def or_nan(array: Array) -> Array:
        return jnp.where(valid, array.T, jnp.nan).T

    return EmResult(
        weights=or_nan(weights),
        means=or_nan(scaling.centre + scaling.scale * means),
        covariances=or_nan(covariances * (scaling.scale[:, None] * scaling.scale)),
        log_likelihood=or_nan(log_likelihood),
        iterations=state.iterations[best],
        converged=state.converged[best] & valid,
    )


def _where(fits: Array, chosen: GaussianStack, other: GaussianStack) -> GaussianStack:
    """`chosen` in the fits that are marked, and `other` in the rest."""
    return jax.tree.map(lambda a, b: jnp.where(fits.reshape(-1, *[1] * (a.ndim - 2)), a, b), chosen, other)


def parameters_per_component(dimensions: int, diagonal: bool) -> int:
    """A weight, a mean and the free entries of a covariance."""
    return 1 + dimensions + len(pairs(dimensions, diagonal)[0])
