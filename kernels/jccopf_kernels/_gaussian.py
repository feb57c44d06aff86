"""Gaussian log densities as linear functions of the features 1, x and x_i·x_j. With the precision Λ = Σ⁻¹,

    log(w N(x; μ, Σ)) = [log w − ½ (log |2π Σ| + μᵀ Λ μ)] + (Λ μ)·x − ½ Σ_ij Λ_ij x_i x_j.

So the E step and the M step of every fit are one matrix product each. Covariances have the shape (..., D, D), or
(..., D) when they are diagonal.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from ._normal import LOG_SQRT_2PI

# Up to this size, eliminating in all matrices at once beats a LAPACK call for each.
_SMALL = 16


class GaussianStack(NamedTuple):
    """Mixtures with the components on the first axis. A weight of 0 is padding."""

    weights: Array
    means: Array
    covariances: Array

    @property
    def diagonal(self) -> bool:
        return self.covariances.ndim == self.means.ndim


def pairs(dimensions: int, diagonal: bool) -> tuple[np.ndarray, ...]:
    """The indices i ≤ j of the products among the features."""
    return np.diag_indices(dimensions) if diagonal else np.triu_indices(dimensions)


def features(x: Array, diagonal: bool) -> Array:
    """(D, n) samples as (F, n) features."""
    i, j = pairs(len(x), diagonal)
    return jnp.concatenate([jnp.ones_like(x[:1]), x, x[i] * x[j]])


def coefficients(mixture: GaussianStack) -> Array:
    """(..., F): log(weight · density) of each component is their product with the features."""
    weights, means, covariances = mixture
    if mixture.diagonal:
        linear = means / covariances
        quadratic = -0.5 / covariances
        log_det = jnp.log(covariances).sum(-1)
    else:
        whiten = _inverse_cholesky(covariances)
        if means.shape[-1] <= _SMALL:
            precision = jnp.sum(whiten[..., :, :, None] * whiten[..., :, None, :], -3)
        else:
            precision = jnp.matmul(whiten.mT, whiten, precision="highest")
        linear = jnp.sum(precision * means[..., None, :], -1)
        log_det = -2 * jnp.log(jnp.diagonal(whiten, axis1=-2, axis2=-1)).sum(-1)
        i, j = pairs(means.shape[-1], False)
        quadratic = precision[..., i, j] * np.where(i == j, -0.5, -1).astype(means.dtype)
    constant = jnp.log(weights) - 0.5 * (log_det + jnp.sum(linear * means, -1)) - means.shape[-1] * LOG_SQRT_2PI
    # Padding gets a finite constant: -inf would turn into NaN in the product.
    table = jnp.concatenate([constant[..., None], linear, quadratic], -1)
    padding = -(float(jnp.finfo(means.dtype).max) ** 0.5) * jnp.eye(1, table.shape[-1], dtype=table.dtype)[0]
    return jnp.where(weights[..., None] == 0, padding, table)


def from_moments(moments: Array, live: Array, ridge: Array, diagonal: bool) -> GaussianStack:
    """The M step, from each component's weighted sums of the features, (K, ..., F)."""
    dimensions = len(ridge)
    eps = jnp.finfo(moments.dtype).eps
    members = moments[..., :1] + eps * eps
    means = moments[..., 1 : 1 + dimensions] / members
    second = moments[..., 1 + dimensions :] / members
    if not diagonal:
        i, j = pairs(dimensions, False)
        place = np.zeros((dimensions, dimensions), np.int32)
        place[i, j] = place[j, i] = np.arange(len(i))
        second = second[..., place]
    squares = second if diagonal else jnp.diagonal(second, axis1=-2, axis2=-1)
    # The ridge must outweigh the rounding of the subtraction below, or the covariance could turn indefinite.
    ridge = jnp.maximum(ridge, 16 * dimensions * eps * squares + eps * eps)
    if diagonal:
        covariances = second - means * means + ridge
    else:
        covariances = second - means[..., :, None] * means[..., None, :] + as_matrix(ridge)
    weights = jnp.where(live, members[..., 0], 0)
    return GaussianStack(weights / weights.sum(0), means, covariances)


def as_matrix(diagonals: Array) -> Array:
    """Diagonals (..., D) as matrices (..., D, D)."""
    return diagonals[..., None] * jnp.eye(diagonals.shape[-1], dtype=diagonals.dtype)


def _inverse_cholesky(covariances: Array) -> Array:
    """L⁻¹, where L Lᵀ is the covariance and L is lower triangular."""
    size = covariances.shape[-1]
    identity = jnp.broadcast_to(jnp.eye(size, dtype=covariances.dtype), covariances.shape)
    if size > _SMALL:
        return solve_triangular(jnp.linalg.cholesky(covariances), identity, lower=True)
    rows = jnp.arange(size)[:, None, None]

    def eliminate(k: Array, table: Array) -> Array:
        row = table[k] * lax.rsqrt(table[k, k])
        return jnp.where(rows == k, row, jnp.where(rows > k, table - row[:size, None] * row, table))

    table = jnp.concatenate([covariances, identity], -1).reshape(-1, size, 2 * size).transpose(1, 2, 0)
    return lax.fori_loop(0, size, eliminate, table)[:, size:].transpose(2, 0, 1).reshape(covariances.shape)
