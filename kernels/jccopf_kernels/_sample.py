"""Draws from mixtures, by NumPy's generator for NumPy arrays and by JAX's for JAX arrays."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from ._checks import check_components, check_joint, joint_shape, mixture_shape
from ._edge import any_jax, as_numpy, in_jax
from ._joint import compiled, eliminate, shares_of
from ._objects import joint_parameters, line_parameters


def joint_sample(
    key: Any, weights: Any, means: Any = None, covariances: Any = None, shape: int | Sequence[int] = ()
) -> Any:
    """Draws of the shape (*shape, ..., D). `key` is a JAX key, or for NumPy arrays a seed or a Generator."""
    weights, means, covariances = joint_parameters(weights, means, covariances)
    if any_jax(key, weights, means, covariances):
        return in_jax(partial(compiled(_sample, _shape(shape)), _jax_key(key)), weights, means, covariances)
    parts = as_numpy(weights=weights, means=means, covariances=covariances)
    joint_shape(*parts)
    check_joint(*parts)
    return _sample(np, _shape(shape), np.random.default_rng(key), *parts)


def mixture_sample(key: Any, weights: Any, means: Any = None, stds: Any = None, shape: int | Sequence[int] = ()) -> Any:
    """Draws of the shape (*shape, ...) from mixtures on the line. `key` is as in `joint_sample`."""
    weights, means, stds = line_parameters(weights, means, stds)
    if any_jax(key, weights, means, stds):
        return in_jax(partial(compiled(_line_sample, _shape(shape)), _jax_key(key)), weights, means, stds)
    parts = as_numpy(weights=weights, means=means, stds=stds)
    check_components(*parts)
    return _line_sample(np, _shape(shape), np.random.default_rng(key), *parts)[()]


def _sample(xp: Any, shape: tuple[int, ...], key: Any, weights: Any, means: Any, covariances: Any) -> Any:
    """Draws μ_k + L_k z, with a component k for each. An invalid mixture gives NaN."""
    batch, components, size = joint_shape(weights, means, covariances)
    chosen, noise = _draw(xp, key, shares_of(xp, weights, components), (*shape, *batch), (size,))
    means = xp.broadcast_to(means, (*batch, components, size))
    roots = xp.broadcast_to(eliminate(xp, covariances, size).root, (*batch, components, size, size))
    draws = xp.full_like(noise, xp.nan)
    for k in range(components):
        from_component = means[..., k, :] + xp.einsum("...ij,...j->...i", roots[..., k, :, :], noise)
        draws = xp.where(chosen[..., None] == k, from_component, draws)
    return xp.where(xp.isfinite(covariances).all((-3, -2, -1))[..., None], draws, xp.nan)


def _line_sample(xp: Any, shape: tuple[int, ...], key: Any, weights: Any, means: Any, stds: Any) -> Any:
    """Draws μ_k + σ_k z, with a component k for each. An invalid mixture gives NaN."""
    *batch, components = full = mixture_shape("the batch", np.empty(()), weights, means, stds)
    weights = xp.where((stds >= 0) & xp.isfinite(stds) & xp.isfinite(means), weights, xp.nan)
    chosen, noise = _draw(xp, key, shares_of(xp, weights, components), (*shape, *batch), ())
    index = (*np.indices(batch), chosen)
    return xp.where(
        chosen < 0, xp.nan, xp.broadcast_to(means, full)[index] + xp.broadcast_to(stds, full)[index] * noise
    )


def _draw(xp: Any, key: Any, shares: Any, shape: tuple[int, ...], event: tuple[int, ...]) -> tuple[Any, Any]:
    """A component for each draw, or −1 where the shares are invalid, and standard normal noise."""
    if xp is np:
        uniform = key.random(shape)
        noise = key.standard_normal((*shape, *event))
    else:
        first, second = jax.random.split(key)
        uniform = jax.random.uniform(first, shape, shares.dtype)
        noise = jax.random.normal(second, (*shape, *event), shares.dtype)
    edges = xp.cumsum(shares, -1)
    chosen = (edges[..., :-1] <= (uniform * edges[..., -1])[..., None]).sum(-1)
    return xp.where(xp.isnan(edges[..., -1]), -1, chosen), noise


def _shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    """The checked shape of the draws."""
    sizes = np.atleast_1d(shape)
    if sizes.size and (sizes.dtype.kind not in "iu" or sizes.min() < 0):
        raise ValueError(f"shape must hold whole numbers of at least 0, not {shape!r}")
    return tuple(sizes.tolist())


def _jax_key(key: Any) -> Any:
    if isinstance(key, int | np.integer):
        # Named, since a program may have set a default generator whose numbers differ between devices.
        return jax.random.key(key, impl="threefry2x32")
    if not isinstance(key, jax.Array):
        raise ValueError(f"with JAX arrays, key must be a JAX key or a whole number, not {type(key).__name__}")
    return key
