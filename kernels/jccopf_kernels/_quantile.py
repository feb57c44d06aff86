"""Quantiles of Gaussian mixtures on the line."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._batch import SMALL_BATCH, fast_rows
from ._checks import check_components, check_level, mixture_shape
from ._device import MeshSplit, find_split, on_each_device, outermost_jit
from ._edge import any_jax, as_numpy, in_jax
from ._implicit import quantile
from ._objects import line_parameters
from ._packed import search_block
from ._stream import BroadcastRows, block_rows, padded_components, stream

Method = Literal["halley", "bisection"]
_CORE_AXES = (0, 1, 1, 1)


def mixture_quantile(
    level: Any, weights: Any, means: Any = None, stds: Any = None, *, method: Method = "halley"
) -> Any:
    """The least x with P(X ≤ x) ≥ level. Shapes (...) and three times (..., K) broadcast to (...).

    Weights are divided by their sum, and a std of 0 is a point mass. Levels 0 and 1 give the ends of the support.
    NumPy arrays give NumPy float64, or a ValueError. With a JAX array among the arguments the answer is one too, has
    derivatives, and is NaN in an invalid row. `method="bisection"` takes no Halley steps.

    Here and in every other kernel, one object that `mixture_parameters` takes may stand for the mixture's three arrays.

    >>> from jccopf_kernels import mixture_quantile
    >>> mixture_quantile([0.25, 0.75], weights=[0.5, 0.5], means=[-10, 10], stds=[1, 1]).round(6).tolist()
    [-10.0, 10.0]
    """
    weights, means, stds = line_parameters(weights, means, stds)
    return invert(level, weights, means, stds, False, method)


def mixture_isf(level: Any, weights: Any, means: Any = None, stds: Any = None, *, method: Method = "halley") -> Any:
    """The least x with P(X > x) ≤ level: the quantile at 1 − level, for levels too small to subtract from 1."""
    weights, means, stds = line_parameters(weights, means, stds)
    return invert(level, weights, means, stds, True, method)


def invert(
    level: Any, weights: Any, means: Any, stds: Any, upper: bool, method: Method, small_batch: int = SMALL_BATCH
) -> Any:
    """The quantiles, or with `upper` the inverse survival function. A small batch skips the fast search."""
    if method not in ("halley", "bisection"):
        raise ValueError(f"method must be 'halley' or 'bisection', not {method!r}")
    halley = method == "halley"
    if any_jax(level, weights, means, stds):
        return in_jax(partial(_with_jax, upper, halley), level, weights, means, stds)
    level, *parts = as_numpy(level=level, weights=weights, means=means, stds=stds)
    shape = mixture_shape("level", level, *parts)
    rows = math.prod(shape[:-1])
    tries_fast = halley and rows * shape[-1] > small_batch
    if tries_fast or rows > block_rows(padded_components(shape[-1]), rows):
        x = _in_blocks(shape[:-1], level, parts, upper, halley, tries_fast)
    else:
        x = search_block(shape, level, np.nan, parts, upper, halley)
    # The searches check every row as they go, so the host looks for the cause only when there is one.
    if x.size == 0 or np.isnan(x).any():
        check_level(level)
        check_components(*parts)
    return x[()]


def _in_blocks(
    batch: tuple[int, ...], level: np.ndarray, mixture: list[np.ndarray], upper: bool, halley: bool, tries_fast: bool
) -> np.ndarray:
    """The quantiles of a large batch: by the fast search, and then by the bracketed one where that proves none."""
    levels = np.broadcast_to(level, batch).reshape(-1)
    tables = [BroadcastRows(part, batch) for part in mixture]
    x = np.full(levels.size, np.nan)
    unproved = None
    if tries_fast:
        proved = np.empty(levels.size, bool)
        stream(lambda *rows: outermost_jit(fast_rows)(*rows, upper), [levels], tables, [x, proved], by_component=True)
        unproved = np.flatnonzero(~proved)

    def bracketed(count: int, *buffers: np.ndarray) -> list[np.ndarray]:
        level, guess, *parts = (buffer[:count] for buffer in buffers)
        return [search_block(parts[0].shape, level, guess, parts, upper, halley)]

    stream(bracketed, [levels, x], tables, [x], unproved)
    return x.reshape(batch)


def _with_jax(upper: bool, halley: bool, *arrays: Array) -> Array:
    """Choose the compiled function: only an outermost `jit` may take the compiler's options."""
    split = find_split(arrays, _CORE_AXES)
    # Inside a caller's `jit`, even an operation on a constant is traced.
    traced = any(isinstance(a, jax.core.Tracer) for a in (*arrays, jax.device_put(np.int32(0))))
    compiled = _traceable if traced or split else outermost_jit(_on_device, 4, 5, 6)
    return compiled(*arrays, upper, halley, split)


def _on_device(
    level: Array, weights: Array, means: Array, stds: Array, upper: bool, halley: bool, split: MeshSplit | None
) -> Array:
    shape = mixture_shape("level", level, weights, means, stds)
    if split is not None:
        arrays = level, weights, means, stds
        return on_each_device(partial(_on_device, upper=upper, halley=halley, split=None), split, arrays, _CORE_AXES)
    # Under shard_map, the loops need every argument to vary over the same mesh axes. The compiler drops this selection.
    never = jnp.zeros_like(level[..., None] + weights + means + stds, bool)
    weights, means, stds = (jnp.where(never, 0, jnp.broadcast_to(a, shape)) for a in (weights, means, stds))
    return quantile(jnp.where(never[..., 0], 0, level), weights, means, stds, upper, halley)


_traceable = jax.jit(_on_device, static_argnums=(4, 5, 6))
