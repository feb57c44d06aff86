"""The model of `conjugate` in NumPyro, and its stochastic variational inference (SVI) on minibatches.

The labels are summed out, so the ELBO of a minibatch B of the n samples is

    E_q[(n / |B|) Σ_{x ∈ B} log Σ_k π_k N(x; μ_k, Σ_k)] − KL(q ‖ prior).

The samples are scaled so that the pooled covariance P is the identity. Each precision Σ_k⁻¹ = A Aᵀ is drawn by
Bartlett's decomposition, and each mean from N(0, P / κ). The guide q is an independent normal for each unconstrained
parameter. It starts at the closed-form posterior, and Adam's steps count in that posterior's standard deviations, so
that one learning rate suits all the parameters.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.infer import SVI, TraceMeanField_ELBO

from .._device import outermost_jit
from .._normal import LOG_SQRT_2PI
from .conjugate import Prior, members_after, posterior_of

# The steps of one compiled call. Any number of steps is made of such blocks, so it compiles nothing new.
_BLOCK_STEPS = 50
# A higher rate moves further from the start in a given number of steps, and ends with more noise.
_LEARNING_RATE = 0.15
# A step moves the log of a guide's scale this much less than its location.
_SCALE_STEP = 0.25
_ONE_AT_A_TIME = threading.Lock()  # NumPyro's stack of handlers is global


class _Constants(NamedTuple):
    """What the model and the guide take beside a minibatch. The tables have a row for each component."""

    rows: Any  # n
    concentration: Any
    strength: Any
    mean_std: Any
    centres: Any  # of the closed-form posterior
    spreads: Any  # its standard deviations
    moves: Any  # (2, K, parameters): where the guide's locations and scales begin, in steps from that posterior's


def model(batch: Array, constants: _Constants) -> None:
    """Truncated stick-breaking, with a mean and the Bartlett factor of a precision for each component."""
    dimensions = batch.shape[1]
    degrees = dimensions + 1 + constants.strength - jnp.arange(dimensions)
    off_diagonal = dist.Normal(0.0, lax.rsqrt(constants.strength)).expand([dimensions * (dimensions - 1) // 2])
    with numpyro.plate("components", len(constants.centres)):
        sticks = numpyro.sample("sticks", dist.Beta(1.0, constants.concentration))
        means = numpyro.sample("means", dist.Normal(0.0, constants.mean_std).expand([dimensions]).to_event(1))
        squares = numpyro.sample("squares", dist.Gamma(degrees / 2, constants.strength / 2).to_event(1))
        below = numpyro.sample("below", off_diagonal.to_event(1))
    factors = _transposed_factors(jnp, squares, below)
    white = (factors.reshape(-1, dimensions) @ batch.T).reshape(*means.shape, -1)
    white = white - jnp.sum(factors * means[:, None], -1)[..., None]
    peaks = _log_weights(jnp, sticks) + jnp.log(squares).sum(1) / 2 - dimensions * LOG_SQRT_2PI
    logs = peaks[:, None] - jnp.sum(white * white, 1) / 2
    numpyro.factor("samples", constants.rows * jax.nn.logsumexp(logs, 0).mean())


def guide(batch: Array, constants: _Constants) -> None:
    """Independent normals on the unconstrained scale."""
    moves = numpyro.param("moves", constants.moves)
    locations = _sites(constants.centres + constants.spreads * moves[0], batch.shape[1])
    scales = _sites(constants.spreads * jnp.exp(_SCALE_STEP * moves[1]), batch.shape[1])
    sticks, means, squares, below = (dist.Normal(*pair) for pair in zip(locations, scales, strict=True))
    with numpyro.plate("components", len(constants.centres)):
        numpyro.sample("sticks", dist.TransformedDistribution(sticks, dist.transforms.SigmoidTransform()))
        numpyro.sample("means", means.to_event(1))
        numpyro.sample("squares", dist.LogNormal(squares.loc, squares.scale).to_event(1))
        numpyro.sample("below", below.to_event(1))


def infer(
    minibatches: Callable[[int], np.ndarray],
    rows: float,
    start: np.ndarray,
    prior: Prior,
    truncation: int,
    steps: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The components' moments after SVI from the moments `start`, and each step's estimate of the ELBO for a row.

    `minibatches(count)` draws (count, batch, D) white samples from all the `rows`. The moments that are returned have
    as many members in all as those of the start.
    """
    root = np.linalg.cholesky(prior.pooled)
    whiten = np.linalg.inv(root)
    start_rows = start[:, 0, 0].sum()
    centres, spreads = _nearest_normals(start, prior, whiten, truncation)
    # The posterior of all the rows is narrower than that of the start's sample.
    moves = np.zeros((2, *centres.shape))
    moves[1, : len(start)] = 0.5 * math.log(start_rows / rows) / _SCALE_STEP
    mean_std = prior.mean_precision**-0.5
    constants = _Constants(rows, prior.concentration, prior.strength, mean_std, centres, spreads, moves)
    losses = []
    for first in range(0, steps, _BLOCK_STEPS):
        progress = np.minimum((first + np.arange(_BLOCK_STEPS)) / steps, 1)
        rates = _LEARNING_RATE * (1 + np.cos(np.pi * progress)) / 2
        moves, block_losses = _take_steps(minibatches(_BLOCK_STEPS) @ whiten.T, rates, constants, rng)
        # Should float32 overflow, the block is dropped, and its ELBO shows that.
        if np.isfinite(moves).all():
            constants = constants._replace(moves=moves)
        losses.append(block_losses)
    elbo = -np.concatenate(losses, dtype=float)[:steps] / rows - np.log(root.diagonal()).sum()
    return start_rows * _moments_at(centres + spreads * constants.moves[0], root), elbo


def _take_steps(
    batches: np.ndarray, rates: np.ndarray, constants: _Constants, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    arguments = jax.tree.map(lambda array: np.asarray(array, np.float32), (batches, rates, constants))
    with (
        _ONE_AT_A_TIME,
        jax.core.eval_context(),
        jax.enable_x64(False),
        jax.numpy_rank_promotion("allow"),
        # A GPU would otherwise multiply float32 matrices with three digits.
        jax.default_matmul_precision("highest"),
        numpyro.validation_enabled(False),
    ):
        moves, losses = outermost_jit(_block, quick_compile=True)(np.uint32(rng.integers(2**32)), *arguments)
        return np.asarray(moves), np.asarray(losses)


def _block(seed: Array, batches: Array, rates: Array, constants: _Constants) -> tuple[Array, Array]:
    # Trace_ELBO sums its sites in the order of a set, which differs between processes: the compile cache would miss.
    svi = SVI(model, guide, numpyro.optim.Adam(lambda step: rates[step]), TraceMeanField_ELBO())
    state = svi.init(jax.random.key(seed, impl="threefry2x32"), batches[0], constants)
    state, losses = lax.scan(lambda state, batch: svi.update(state, batch, constants), state, batches)
    return svi.get_params(state)["moves"], losses


def _sites(table: Any, dimensions: int) -> tuple[Any, Any, Any, Any]:
    """The columns for the sticks, the means, the squares of A's diagonal, and the entries below it."""
    squares_at = 1 + dimensions
    below_at = 1 + 2 * dimensions
    return table[:, 0], table[:, 1:squares_at], table[:, squares_at:below_at], table[:, below_at:]


def _transposed_factors(xp: Any, squares: Any, below: Any) -> Any:
    """Aᵀ for each component."""
    dimensions = squares.shape[1]
    places = np.full((dimensions, dimensions), dimensions + below.shape[1])
    places[np.diag_indices(dimensions)] = np.arange(dimensions)
    places.T[np.tril_indices(dimensions, -1)] = dimensions + np.arange(below.shape[1])
    return xp.concatenate([xp.sqrt(squares), below, xp.zeros_like(squares[:, :1])], 1)[:, places]


def _log_weights(xp: Any, sticks: Any) -> Any:
    log_left = xp.log1p(-sticks)
    return xp.log(sticks) + xp.cumsum(log_left) - log_left


def _nearest_normals(
    moments: np.ndarray, prior: Prior, whiten: np.ndarray, truncation: int
) -> tuple[np.ndarray, np.ndarray]:
    """The centres and spreads of normals near the closed-form posterior. Spare components begin at the prior."""
    members, means, scatters = posterior_of(np.pad(moments, ((0, truncation - len(moments)), (0, 0), (0, 0))), prior)
    scatters = whiten @ scatters @ whiten.T
    taken = 1 + members
    # Below 1, a stick's logit has so long a tail that the stick would round to 1.
    later = np.maximum(prior.concentration + members_after(members), 1)
    degrees = prior.degrees + members[:, None]
    precisions = degrees[..., None] * np.linalg.inv(scatters)
    factors = np.linalg.cholesky(precisions)
    squares = factors.diagonal(0, 1, 2) ** 2
    sums_of_squares = scatters.diagonal(0, 1, 2)
    rows, columns = np.tril_indices(len(whiten), -1)
    centres = np.c_[np.log(taken / later), means @ whiten.T, np.log(squares), factors[:, rows, columns]]
    variances = np.c_[
        1 / taken + 1 / later,
        1 / ((members[:, None] + prior.mean_precision) * precisions.diagonal(0, 1, 2)),
        4 / (squares * sums_of_squares + degrees),
        1 / sums_of_squares[:, rows],
    ]
    return centres, np.sqrt(variances)


def _moments_at(locations: np.ndarray, root: np.ndarray) -> np.ndarray:
    """The moments, for one member in all, of the mixture at the guide's locations."""
    logits, means, log_squares, below = _sites(locations, len(root))
    weights = np.exp(_log_weights(np, 1 / (1 + np.exp(-np.clip(logits, -30, 30)))))
    roots = root @ np.linalg.inv(_transposed_factors(np, np.exp(log_squares), below))
    extended = np.c_[np.ones(len(means)), means @ root.T]
    moments = extended[:, :, None] * extended[:, None]
    moments[:, 1:, 1:] += roots @ roots.mT
    return weights[:, None, None] * moments
