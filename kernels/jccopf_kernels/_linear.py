"""b·ξ for a mixture ξ in several dimensions: a mixture on the line, with means b·μ_k and variances bᵀ Σ_k b."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._checks import COVARIANCE_TOLERANCE, check_finite, check_joint, check_rows, joint_shape
from ._edge import any_jax, as_numpy, in_jax
from ._objects import joint_parameters
from ._quantile import Method, invert, mixture_quantile

# The numbers that a projection holds at once. More would save calls to BLAS, and leave the cache.
_BLOCK = 1 << 21
# Next to the projection, the fast search gains less, so it takes a larger batch to repay its compiling.
_SMALL_BATCH = 1 << 17


def linear_quantile(
    level: Any, b: Any, weights: Any, means: Any = None, covariances: Any = None, *, method: Method = "halley"
) -> Any:
    """The quantile of b·ξ for each of the n rows of b.

    b is (..., n, D), and the mixture ξ is (..., K), (..., K, D) and (..., K, D, D). `level` broadcasts against the
    answer's shape: (..., n), or (...) for a single b (D,). Covariances may be singular. Otherwise as
    `mixture_quantile`.

    >>> from jccopf_kernels import linear_quantile
    >>> linear_quantile(0.95, [[1, 1], [1, 0]], [1], [[0, 0]], [[[9, 0], [0, 16]]]).round(2).tolist()
    [8.22, 4.93]
    """
    weights, means, covariances = joint_parameters(weights, means, covariances)
    if any_jax(level, b, weights, means, covariances):

        def on_device(level: Array, *rest: Array) -> Array:
            return mixture_quantile(level, *project_on_device(*rest), method=method)

        return in_jax(on_device, level, b, weights, means, covariances)
    return invert(level, *project_on_host(b, weights, means, covariances), False, method, _SMALL_BATCH)


def linear_mixture(b: Any, weights: Any, means: Any = None, covariances: Any = None) -> tuple[Any, Any, Any]:
    """The weights, means and stds of b·ξ, each (..., n, K), for any function of a mixture on the line."""
    weights, means, covariances = joint_parameters(weights, means, covariances)
    if any_jax(b, weights, means, covariances):
        return tuple(jnp.broadcast_arrays(*in_jax(project_on_device, b, weights, means, covariances)))  # type: ignore[return-value]
    parts = project_on_host(b, weights, means, covariances)
    return tuple(np.array(part) for part in np.broadcast_arrays(*parts))  # type: ignore[return-value]


@jax.jit
def project_on_device(b: Array, weights: Array, means: Array, covariances: Array) -> tuple[Array, Array, Array]:
    """The weights (..., 1, K), means and stds (..., n, K) of b·ξ. An invalid covariance gives a std of NaN."""
    if b.ndim == 1:
        return tuple(part[..., 0, :] for part in project_on_device(b[None], weights, means, covariances))
    _check_shapes(b, weights, means, covariances)

    def variance(covariance: Array) -> Array:
        return jnp.sum(jnp.matmul(b, covariance, precision="highest") * b, -1)

    # One component at a time keeps the work space at the size of b.
    variances = jnp.moveaxis(lax.map(variance, jnp.moveaxis(covariances, -3, 0)), 0, -1)
    diagonals = lax.stop_gradient(jnp.diagonal(covariances, axis1=-2, axis2=-1))
    slack = COVARIANCE_TOLERANCE * jnp.abs(diagonals).sum(-1)[..., None, :]
    valid = variances >= -slack * jnp.sum(b * b, -1, keepdims=True)
    valid &= (diagonals.min(-1, initial=0)[..., None, :] >= -slack) & (variances < jnp.inf)
    with jax.default_matmul_precision("highest"):
        stds = jnp.where(valid, _stds(jnp, variances, b, diagonals), jnp.nan)
    return weights[..., None, :], jnp.matmul(b, means.mT, precision="highest"), stds


def project_on_host(b: Any, weights: Any, means: Any, covariances: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `project_on_device`, with checks. BLAS is as fast as compiled code, and takes any shape at once."""
    b, weights, means, covariances = as_numpy(b=b, weights=weights, means=means, covariances=covariances)
    if b.ndim == 1:
        shares, centres, stds = project_on_host(b[None], weights, means, covariances)
        return shares[..., 0, :], centres[..., 0, :], stds[..., 0, :]
    _check_shapes(b, weights, means, covariances)
    check_finite("b", b)
    check_joint(weights, means, covariances)
    *covariance_batch, components, dimensions, _ = covariances.shape
    rows = b.shape[-2]
    batch = np.broadcast_shapes(b.shape[:-2], tuple(covariance_batch))
    stacked = covariances.reshape(*covariance_batch, components * dimensions, dimensions)
    variances = np.empty((*batch, rows, components))
    size = max(_BLOCK // max(math.prod(batch) * components * dimensions, 1), 64)
    with np.errstate(over="ignore", invalid="ignore"):
        for start in range(0, rows, size):
            part = np.ascontiguousarray(b[..., start : start + size, :].mT)
            products = (stacked @ part).reshape(*batch, components, *part.shape[-2:])
            variances[..., start : start + size, :] = np.einsum("...kdn,...dn->...kn", products, part).mT
        centres = b @ means.mT
    if not (np.isfinite(variances).all() and np.isfinite(centres).all()):
        raise ValueError("b is too large: the mean or the variance of b·ξ overflows")
    return weights[..., None, :], centres, _stds(np, variances, b, np.diagonal(covariances, axis1=-2, axis2=-1))


def _check_shapes(b: Any, weights: Any, means: Any, covariances: Any) -> None:
    batch, _, dimensions = joint_shape(weights, means, covariances)
    check_rows("b", b, batch, dimensions)


def _stds(xp: Any, variances: Any, b: Any, diagonals: Any) -> Any:
    """The stds, which are 0 where a variance is within its rounding error: its root would be a spread of 1e-8."""
    rounding = xp.abs(b) @ xp.sqrt(2 * xp.finfo(b.dtype).eps * xp.abs(diagonals)).mT
    spread = variances > rounding * rounding
    return xp.where(spread, xp.sqrt(xp.where(spread, variances, 1)), 0)
