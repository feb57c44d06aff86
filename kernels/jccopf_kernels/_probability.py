"""The chance that several linear limits hold at once under a mixture.

With Σ_k = L_k L_kᵀ and a standard normal z, it is Σ_k w_k P(b L_k z ≤ limits − b μ_k). Each term is the Gaussian
measure of a polytope, which `_polytope` computes.
"""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ._checks import check_rows, joint_shape, require
from ._device import cores, on_cpu, outermost_jit
from ._edge import any_jax, as_numpy, bucket, for_numpy, in_jax
from ._joint import compiled, eliminate, shares_of
from ._linear import project_on_device, project_on_host
from ._objects import joint_parameters
from ._polytope import BLOCK, FAR, chances, spread_directions

MAX_DIRECTIONS = 1 << 20
MAX_RANK = 500
# A limit this many stds off breaks with a chance under 1e-17.
_OUT_OF_REACH = 8.5
_directions = lru_cache(8)(spread_directions)


def joint_probability(
    b: Any, limits: Any, weights: Any, means: Any = None, covariances: Any = None, *, directions: int = 16384
) -> Any:
    """P(b·ξ ≤ limits, in all n rows at once), as (...).

    b is (..., n, D), limits (..., n), and the mixture ξ is as in `linear_quantile`. Limits may be infinite or outnumber
    the variables, and covariances may be singular. With JAX arrays the answer has first derivatives.
    directions: a power of two. The time grows in step with it, and the error falls about as its power of −0.6.
    """
    weights, means, covariances = joint_parameters(weights, means, covariances)
    if directions not in [1 << power for power in range(BLOCK.bit_length() - 1, MAX_DIRECTIONS.bit_length())]:
        raise ValueError(f"directions must be a power of two from {BLOCK} to {MAX_DIRECTIONS}, not {directions!r}")
    if any_jax(b, limits, weights, means, covariances):
        return in_jax(compiled(_on_device, int(directions)), b, limits, weights, means, covariances)
    b, limits, weights, means, covariances = as_numpy(
        b=b, limits=limits, weights=weights, means=means, covariances=covariances
    )
    shape = _shape(b, limits, weights, means, covariances)
    require("limits", limits, ~np.isnan(limits), "numbers")
    _, centres, stds = project_on_host(b, weights, means, covariances)
    normals, distances = _polytopes(np, shape, b, limits, centres, stds, covariances)
    shares = np.broadcast_to(shares_of(np, weights, shape[-1]), shape)
    by_component = np.zeros(shares.size)
    used = shares.ravel() > 0
    by_component[used] = _in_blocks(normals[used], distances[used], int(directions))
    return _mixed(np, shares, by_component.reshape(shape))[()]


def _on_device(xp: Any, count: int, b: Array, limits: Array, weights: Array, means: Array, covariances: Array) -> Array:
    """`joint_probability` of JAX arrays, along `count` directions."""
    shape = _shape(b, limits, weights, means, covariances)
    _, centres, stds = project_on_device(b, weights, means, covariances)
    normals, distances = _polytopes(xp, shape, b, limits, centres, stds, covariances)
    by_component = chances(normals, distances, jnp.asarray(_directions(normals.shape[-1], count), b.dtype))
    invalid = (jnp.isnan(limits[..., None]) | jnp.isnan(stds) | ~jnp.isfinite(centres)).any((-2, -1))
    return jnp.where(invalid, jnp.nan, _mixed(xp, shares_of(xp, weights, shape[-1]), by_component.reshape(shape)))


def _mixed(xp: Any, shares: Any, by_component: Any) -> Any:
    """The components' chances, averaged by their shares."""
    # Dividing once more makes a certain event exactly 1.
    return (shares * by_component).sum(-1) / (shares * xp.ones_like(by_component)).sum(-1)


def _shape(b: Any, limits: Any, weights: Any, means: Any, covariances: Any) -> tuple[int, ...]:
    """The checked shape (..., K) of the components' chances."""
    batch, components, size = joint_shape(weights, means, covariances)
    check_rows("b", b, batch, size)
    if min(b.shape[-2:]) > MAX_RANK:
        raise ValueError(f"b has {b.shape[-2]} limits and {size} variables, but only one may be above {MAX_RANK}")
    try:
        np.broadcast_to(np.empty(limits.shape[-1:]), b.shape[-2])
        return (*np.broadcast_shapes(batch, b.shape[:-2], limits.shape[:-1]), components)
    except ValueError:
        raise ValueError(
            f"limits {limits.shape} must fit (..., n), where b is {b.shape} and the batch {batch}"
        ) from None


def _polytopes(
    xp: Any, shape: tuple[int, ...], b: Any, limits: Any, centres: Any, stds: Any, covariances: Any
) -> tuple[Any, Any]:
    """Each component's limits on a standard normal: unit normals (P, n, even D), and distances (P, n) in stds."""
    rows, size = b.shape[-2:]
    b = b[..., None, :, :]
    if min(rows, size) == 0:
        normals = xp.zeros((*shape, rows, 0), b.dtype)
    elif rows < size:
        normals = eliminate(xp, b @ covariances @ b.mT, rows).root
    else:
        normals = b @ eliminate(xp, covariances, size).root
    squares = (normals * normals).sum(-1)
    room = (limits[..., None] - centres).mT
    # A limit with no spread either holds or does not. The stand-ins keep NaN out of the derivatives.
    has_spread = (stds.mT > 0) & (squares > 0) & (xp.abs(room) < FAR * stds.mT)
    lengths = xp.sqrt(xp.where(has_spread, squares, 1))
    normals = xp.where(has_spread[..., None], normals, 0) / lengths[..., None]
    distances = xp.where(
        has_spread, xp.where(has_spread, room, 0) / lengths, xp.where(room >= 0, FAR, -FAR).astype(b.dtype)
    )
    count = math.prod(shape)
    rank = normals.shape[-1]
    normals = xp.broadcast_to(normals, (*shape, rows, rank)).reshape(count, rows, rank)
    distances = xp.broadcast_to(distances, (*shape, rows)).reshape(count, rows)
    return _padded(xp, normals, distances, _rounded_rows(rows), max(rank + rank % 2, 2))


def _rounded_rows(rows: int) -> int:
    """The number of limits to compile for: few are kept as they are, and more go up to a multiple of 8."""
    return max(rows, 1) if rows <= 12 else -(-rows // 8) * 8


def _padded(xp: Any, normals: Any, distances: Any, rows: int, size: int) -> tuple[Any, Any]:
    """With more limits that always hold, and more variables that no limit feels."""
    more = (0, 0), (0, rows - normals.shape[1])
    return xp.pad(normals, (*more, (0, size - normals.shape[2]))), xp.pad(distances, more, constant_values=FAR)


def _in_blocks(normals: np.ndarray, distances: np.ndarray, count: int) -> np.ndarray:
    """Only limits within reach are looked at, in blocks of few shapes, so that a new batch seldom compiles."""
    within = int((distances < _OUT_OF_REACH).sum(1).max(initial=0))
    rows = _rounded_rows(bucket(within, 12))
    size = normals.shape[2]
    nearest = np.arange(len(distances))[:, None], np.argsort(distances, 1)[:, :rows]
    normals, distances = _padded(np, normals[nearest], distances[nearest], rows, size)
    length = 64 if on_cpu() else 256
    directions = _directions(size, count)
    # A polytope that is empty costs nothing.
    normals = np.pad(normals, ((0, -len(normals) % length), (0, 0), (0, 0)))
    padded = np.pad(distances, ((0, -len(distances) % length), (0, 0)), constant_values=-FAR)
    with for_numpy():
        kernel = outermost_jit(chances)
        on_device = jnp.asarray(directions)

    def block(start: int) -> np.ndarray:
        with for_numpy():
            return np.asarray(kernel(normals[start : start + length], padded[start : start + length], on_device))

    with ThreadPoolExecutor(cores() if on_cpu() else 1) as pool:
        return np.concatenate([np.zeros(0), *pool.map(block, range(0, len(padded), length))])[: len(distances)]
