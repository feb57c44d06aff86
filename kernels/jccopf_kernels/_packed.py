"""The bracketed search on NumPy rows, in one call with one argument.

A small search takes less time than handing JAX its arguments one by one. So each row is packed as

    level, guess, weights, means, stds

and a last row holds the count of rows and the choice of tail. The block has one shape, whatever the batch.
"""

from __future__ import annotations

import math
import threading
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._batch import bracketed_chunks
from ._device import outermost_jit
from ._edge import for_numpy
from ._stream import aligned, block_rows, padded_components


def search_block(
    shape: tuple[int, ...],
    level: np.ndarray,
    guess: np.ndarray | float,
    mixture: list[np.ndarray],
    upper: bool,
    halley: bool,
) -> np.ndarray:
    """The quantiles of at most a block of rows. The mixture's arrays broadcast to `shape`, which is (..., K)."""
    *batch, components = shape
    rows = math.prod(batch)
    width = padded_components(components)
    block = _block(block_rows(width, rows), width, threading.get_ident())
    block[-1, 0] = rows
    block[-1, 1] = upper
    packed = block[:rows].reshape(*batch, 2 + 3 * width)
    if components < width:
        packed[...] = 0
    packed[..., 0] = level
    packed[..., 1] = guess
    for first, part in zip(range(2, 3 * width, width), mixture, strict=True):
        packed[..., first : first + components] = part
    with for_numpy():
        quantiles = outermost_jit(_search_packed, 1, quick_compile=True)(block, halley)
    return np.asarray(quantiles)[:rows].reshape(batch).copy()


@lru_cache(maxsize=8)
def _block(rows: int, width: int, thread: int) -> np.ndarray:
    """A thread's own buffer. It is free again once a search has given its answer."""
    return aligned(rows + 1, 2 + 3 * width)


def _search_packed(block: Array, halley: bool) -> Array:
    def chunk_at(first: Array, size: int) -> tuple[Array, ...]:
        rows = lax.dynamic_slice_in_dim(block, first, size)
        # The rows past the count hold anything. With no level, they are done at once.
        level = jnp.where(first + jnp.arange(size) < count, rows[:, 0], jnp.nan)
        return rows[:, 1], level, *jnp.split(rows[:, 2:], 3, axis=1)

    count = block[-1, 0].astype(jnp.int32)
    components = block.shape[1] // 3
    return bracketed_chunks(count, chunk_at, jnp.zeros_like(block[:-1, 0]), components, block[-1, 1] > 0, halley)
