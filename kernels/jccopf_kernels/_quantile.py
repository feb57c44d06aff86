from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._checks import check_components, check_covariances, check_finite, check_level, joint_shape, mixture_shape
from ._edge import any_jax, as_jax, as_numpy, bucket
from ._implicit import quantile
from ._normal import normal_cdf


@partial(jax.jit, static_argnums=4)
def _quantile(level: Any, weights: Any, means: Any, stds: Any, method: str) -> Any:
    shape = mixture_shape("level", level, weights, means, stds)
    parts = [jnp.broadcast_to(a, shape) for a in (weights, means, stds)]
    return quantile(jnp.broadcast_to(level, shape[:-1]), parts[0], parts[1], parts[2], False, method)


@jax.jit
def _cdf(x: Any, weights: Any, means: Any, stds: Any) -> Any:
    gap, point = x[..., None] - means, stds == 0
    mass = jnp.where(point, (gap >= 0).astype(gap.dtype), normal_cdf(gap / jnp.where(point, 1, stds)))
    return jnp.sum(weights * mass, -1) / weights.sum(-1)


def mixture_cdf(x: Any, weights: Any, means: Any, stds: Any) -> Any:
    if any_jax(x, weights, means, stds):
        return _cdf(*as_jax(x, weights, means, stds))
    arrays = as_numpy(x=x, weights=weights, means=means, stds=stds)
    check_components(*arrays[1:])
    with jax.enable_x64(True):
        return np.array(_cdf(*arrays))[()]


def mixture_quantile(level: Any, weights: Any, means: Any, stds: Any, *, method: str = "halley") -> Any:
    if any_jax(level, weights, means, stds):
        return _quantile(*as_jax(level, weights, means, stds), method)
    level, weights, means, stds = as_numpy(level=level, weights=weights, means=means, stds=stds)
    shape = mixture_shape("level", level, weights, means, stds)
    check_level(level)
    check_components(weights, means, stds)
    level = np.broadcast_to(level, shape[:-1]).ravel()
    parts = [np.broadcast_to(a, shape).reshape(-1, shape[-1]) for a in (weights, means, stds)]
    out = np.empty(level.size)
    with jax.enable_x64(True):
        for start in range(0, level.size, 1024):
            count = min(1024, level.size - start)
            padded, levels = np.zeros((3, 1024, bucket(shape[-1], 8))), np.zeros(1024)
            levels[:count] = level[start : start + count]
            padded[:, :count, : shape[-1]] = [a[start : start + count] for a in parts]
            out[start : start + count] = np.asarray(_quantile(levels, *padded, method))[:count]
    return out.reshape(shape[:-1])[()]


def linear_quantile(level: Any, b: Any, weights: Any, means: Any, covariances: Any, *, method: str = "halley") -> Any:
    xp: Any = jnp if any_jax(level, b, weights, means, covariances) else np
    if xp is jnp:
        level, b, weights, means, covariances = as_jax(level, b, weights, means, covariances)
    else:
        b, weights, means, covariances = as_numpy(b=b, weights=weights, means=means, covariances=covariances)
        check_finite("b", b)
        check_covariances(covariances)
    joint_shape(weights, means, covariances)
    variances = xp.stack([((b @ c) * b).sum(-1) for c in xp.moveaxis(covariances, -3, 0)], -1)
    stds = xp.where(variances > 0, xp.sqrt(xp.where(variances > 0, variances, 1)), 0)
    return mixture_quantile(level, weights[..., None, :], b @ means.swapaxes(-1, -2), stds, method=method)
