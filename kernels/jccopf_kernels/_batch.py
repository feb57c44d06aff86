"""Runs the search over a batch of any shape, a chunk of rows at a time."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from ._bracket import search


def solve(level: Array, weights: Array, means: Array, stds: Array, upper: bool, method: str) -> Array:
    if level.size == 0:
        return level
    rows, size = level.size, min(level.size, 128)
    flat = [a.reshape(rows, -1) for a in (weights, means, stds)]

    def chunk(i: Array, out: Array) -> Array:
        part = lax.dynamic_slice_in_dim(level.ravel(), i * size, size)
        parts = [lax.dynamic_slice_in_dim(a, i * size, size).T for a in flat]
        x = search(part, *parts, upper=jnp.full(size, upper), halley=method == "halley")
        return lax.dynamic_update_slice_in_dim(out, x, i * size, 0)

    return lax.fori_loop(0, -(-rows // size), chunk, jnp.zeros(rows, level.dtype)).reshape(level.shape)
