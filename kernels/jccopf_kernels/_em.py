"""EM for every candidate, restart and dataset, in one compiled call."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._device import on_cpu
from ._gaussian import Gaussians, as_matrix, coefficients, features, from_moments, pairs
from ._rows import fold
from ._starts import from_k_means, resized

DEFAULT_RIDGE = 1e-6


class Dataset(NamedTuple):
    samples: Array  # (n, D); rows past Settings.rows are padding
    weights: Array  # (n,)
    ridge: Array  # (D,), in the data's units; negative asks for the default
    start: Gaussians  # (C, K), (C, K, D), (C, K, D, D); weights of 0 throughout ask for a cold start


class Settings(NamedTuple):
    """Values, not shapes: changing them compiles nothing."""

    counts: Any  # (C,)
    draws: Any  # (K, C, restarts, TRIALS)
    rows: Any
    max_iterations: Any
    tolerance: Any


class Fitted(NamedTuple):
    weights: Array
    means: Array
    covariances: Array
    log_likelihood: Array
    iterations: Array
    converged: Array


class _State(NamedTuple):
    mixture: Gaussians
    score: Array
    iterations: Array
    converged: Array
    moved: Array


def fit_all(datasets: Dataset, settings: Settings, diagonal: bool) -> Fitted:
    """The best restart of each candidate, for datasets stacked on the first axis."""
    fit = partial(_fit, settings=settings, diagonal=diagonal)
    return lax.map(fit, datasets) if on_cpu() else jax.vmap(fit)(datasets)


def _fit(data: Dataset, settings: Settings, diagonal: bool) -> Fitted:
    capacity, candidates, restarts, _ = settings.draws.shape
    total = data.weights.sum()
    weights = data.weights / total
    x, centre, scale = _standardise(data.samples, weights)
    ridge = jnp.where(data.ridge < 0, DEFAULT_RIDGE, data.ridge / scale**2)
    area = scale[:, None] * scale
    live = jnp.arange(capacity)[:, None] < jnp.repeat(settings.counts, restarts)

    given = Gaussians(*(jnp.swapaxes(a, 0, 1) for a in data.start))
    spreads = given.covariances / area
    variances = jnp.diagonal(spreads, axis1=-2, axis2=-1)
    # A lift at the level of rounding lets a singular start be inverted.
    lift = jnp.finfo(x.dtype).eps * (1 + 16 * len(x) * variances)
    spreads = variances + lift if diagonal else spreads + as_matrix(lift)
    given = resized(Gaussians(given.weights, (given.means - centre) / scale, spreads), settings.counts, capacity)
    given = jax.tree.map(lambda a: jnp.repeat(a, restarts, 1), given)
    warm = (jnp.repeat(data.start.weights.sum(-1), restarts) > 0) & (jnp.arange(live.shape[1]) % restarts == 0)
    draws = settings.draws.reshape(*live.shape, -1)
    cold = lax.cond(warm.all(), lambda: given, lambda: from_k_means(x, weights, draws, live, ridge, diagonal))
    state = _iterate(x, weights, _where(warm, given, cold), live, ridge, settings)

    scores = jnp.where(jnp.isnan(state.score), -jnp.inf, state.score).reshape(candidates, restarts)
    best = jnp.arange(candidates) * restarts + scores.argmax(1)
    w, means, spreads = (jnp.swapaxes(a[:, best], 0, 1) for a in state.mixture)
    log_likelihood = total * (state.score[best] - jnp.log(scale).sum())
    covariances = (as_matrix(spreads) if diagonal else spreads) * area
    valid = (data.weights >= 0).all() & jnp.isfinite(log_likelihood)
    floats = (jnp.where(valid, a.T, jnp.nan).T for a in (w, centre + scale * means, covariances, log_likelihood))
    return Fitted(*floats, state.iterations[best], state.converged[best] & valid)  # type: ignore[call-arg]


def _standardise(samples: Array, weights: Array) -> tuple[Array, Array, Array]:
    """(D, n) samples of mean 0 and variance 1. Uncentred, a large offset would cancel the variance away."""
    # Going through a real row first makes a constant column exactly 0.
    anchor = samples[weights.argmax()]
    x = jnp.where(weights > 0, (samples - anchor).T, 0)
    mean = jnp.sum(weights * x, 1)
    scale = jnp.sqrt(jnp.sum(weights * (x - mean[:, None]) ** 2, 1))
    scale = jnp.where(scale == 0, 1, scale)
    return (x - mean[:, None]) / scale[:, None], anchor + mean, scale


def _iterate(x: Array, weights: Array, start: Gaussians, live: Array, ridge: Array, settings: Settings) -> _State:
    """Steps and stops as scikit-learn does. The last pass moves nothing, so each score is that of its mixture."""

    def advance(state: _State) -> _State:
        score, moments = _expect(x, weights, state.mixture, settings.rows)
        moving = ~state.converged & (state.iterations < settings.max_iterations) & ~jnp.isnan(score)
        return _State(
            _where(moving, from_moments(moments, live, ridge, start.diagonal), state.mixture),
            score,
            state.iterations + moving.astype(jnp.int32),
            state.converged | (moving & (jnp.abs(score - state.score) < settings.tolerance)),
            moving.any(),
        )

    fits = live.shape[1]
    state = _State(
        start, jnp.full(fits, -jnp.inf, x.dtype), jnp.zeros(fits, jnp.int32), jnp.zeros(fits, bool), jnp.array(True)
    )
    return lax.while_loop(lambda state: state.moved, advance, state)


def _expect(x: Array, weights: Array, mixture: Gaussians, rows: Array) -> tuple[Array, Array]:
    """The mean log-likelihood of each fit, and each component's weighted sums of the features."""
    table = coefficients(mixture)
    components, fits, width = table.shape
    size = chunk_rows(components * fits + width, x.shape[1])

    def add(i: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        w = lax.dynamic_slice_in_dim(weights, i * size, size)
        f = features(lax.dynamic_slice_in_dim(x, i * size, size, 1), mixture.diagonal)
        logs = jnp.matmul(table.reshape(-1, width), f, precision="highest").reshape(components, fits, size)
        peak = fold(jnp.maximum, logs)
        odds = jnp.exp(logs - peak)
        total = fold(jnp.add, odds)
        shares = (odds * (w / total)).reshape(-1, size)
        moments = jnp.matmul(shares, f.T, precision="highest").reshape(table.shape)
        return sums[0] + jnp.sum(w * (peak + jnp.log(total)), 1), sums[1] + moments

    return lax.fori_loop(0, (rows + size - 1) // size, add, (jnp.zeros(fits, x.dtype), jnp.zeros_like(table)))


def chunk_rows(numbers_per_row: int, rows: int) -> int:
    """A power of two, as `rows` is."""
    budget = 1 << 18 if on_cpu() else 1 << 25
    return min(rows, 1 << max(budget // numbers_per_row, 128).bit_length() - 1)


def _where(fits: Array, chosen: Gaussians, other: Gaussians) -> Gaussians:
    return jax.tree.map(lambda a, b: jnp.where(fits.reshape(-1, *[1] * (a.ndim - 2)), a, b), chosen, other)


def parameters_per_component(dimensions: int, diagonal: bool) -> int:
    return 1 + dimensions + len(pairs(dimensions, diagonal)[0])
