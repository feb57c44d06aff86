"""Streams NumPy rows through a kernel in blocks of one shape, so that a new batch size compiles nothing."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ._device import cores, on_cpu, rows_within
from ._edge import bucket, for_numpy

# JAX reads a host buffer in place only if it starts on such a boundary.
_ALIGNMENT = 64


class BroadcastRows:
    """An array as rows of a batch. Rows that broadcasting repeats are not stored twice."""

    def __init__(self, array: np.ndarray, batch: tuple[int, ...]) -> None:
        array = np.atleast_1d(array)
        self.rows = array.reshape(-1, array.shape[-1])
        self.index = None
        if len(self.rows) not in (1, math.prod(batch)):
            self.index = np.broadcast_to(np.arange(len(self.rows)).reshape(array.shape[:-1]), batch).ravel()

    def __getitem__(self, selection: slice | np.ndarray) -> np.ndarray:
        if len(self.rows) == 1:
            return self.rows
        selection = selection if self.index is None else self.index[selection]
        return self.rows[selection] if isinstance(selection, slice) else self.rows.take(selection, 0)


def padded_components(components: int) -> int:
    """The number of components to compile for: 4, or a multiple of 8."""
    return 4 if components <= 4 else -(-bucket(components, 8) // 8) * 8


def block_rows(width: int, rows: int) -> int:
    """The rows of a block of so many components. On a CPU, it does not depend on the `rows` of the batch."""
    size = rows_within(1 << 16, 1 << 24, width, 32)
    return size if on_cpu() else min(size, 4 ** math.ceil(math.log(max(rows, 1024), 4)))


def stream(
    kernel: Callable[..., Sequence[Any]],
    vectors: Sequence[np.ndarray],
    tables: Sequence[BroadcastRows],
    outputs: Sequence[np.ndarray],
    subset: np.ndarray | None = None,
    *,
    by_component: bool = False,
) -> None:
    """Fill `outputs` with `kernel(count, *vectors, weights, means, stds)`, in all rows or in a subset.

    Padded components weigh 0. Past `count`, the vectors hold NaN and the tables anything.
    The tables are (rows, K), or `by_component` (K, rows): they are copied anyway, and turning them costs little more.
    """
    rows = len(vectors[0] if subset is None else subset)
    components = max(table.rows.shape[1] for table in tables)
    width = padded_components(components)
    size = block_rows(width, rows)
    if by_component and on_cpu():
        # With a power of two, all the components of a row would compete for one set of the cache.
        size += 128
    starts = iter(range(0, rows, size))

    def work() -> None:
        vector_buffers = aligned(len(vectors), size)
        table_buffers = aligned(len(tables), width, size) if by_component else aligned(len(tables), size, width)
        by_row = table_buffers.mT if by_component else table_buffers
        with for_numpy():
            for start in starts:
                count = min(size, rows - start)
                selection = slice(start, start + count) if subset is None else subset[start : start + count]
                vector_buffers[:, count:] = np.nan
                by_row[:, :count, components:] = 0
                for buffer, vector in zip(vector_buffers, vectors, strict=True):
                    buffer[:count] = vector[selection]
                for buffer, table in zip(by_row, tables, strict=True):
                    buffer[:count, :components] = table[selection]
                for output, result in zip(
                    outputs, kernel(np.int32(count), *vector_buffers, *table_buffers), strict=True
                ):
                    output[selection] = np.asarray(result)[:count]

    # A chunk is too small for the compiler to share among cores, so they share the blocks.
    helpers = min(cores(), rows // size) - 1 if on_cpu() else 0
    if helpers <= 0:
        return work()
    with ThreadPoolExecutor(helpers) as pool:
        jobs = [pool.submit(work) for _ in range(helpers)]
        work()
        for job in jobs:
            job.result()
    return None


def aligned(*shape: int) -> np.ndarray:
    """An uninitialised float64 array that starts on a boundary of the cache."""
    raw = np.empty(math.prod(shape) + _ALIGNMENT // 8)
    skip = -raw.ctypes.data % _ALIGNMENT // 8
    return raw[skip : skip + math.prod(shape)].reshape(shape)
