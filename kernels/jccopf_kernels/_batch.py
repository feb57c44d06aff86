"""Runs the searches over (n, K) rows, a chunk at a time: the fast one, then the bracketed one on what is left."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array, lax

from ._bracket import search
from ._device import rows_within
from ._fast import attempt
from ._rows import TailProblem, lower_tail

if TYPE_CHECKING:
    from jaxtyping import Float

    Rows = Float[Array, "n"]
    ByRow = Float[Array, "n K"]

# Up to this many components in all, the bracketed search alone takes under a millisecond, and half the compiling.
SMALL_BATCH = 1 << 14


def fast_rows(
    count: Array | int, level: Rows, weights: Array, means: Array, stds: Array, upper: Array | bool, axis: int = 1
) -> tuple[Rows, Array]:
    """Estimates for the first `count` rows, and which of them are proved. The tables' rows lie along `axis`."""
    # With a power of two, all the components of a row would compete for one set of the cache.
    size = min(len(level), rows_within(8192, 1 << 24, weights.shape[1 - axis]) + 16)

    def chunk(i: Array, results: tuple[Array, Array]) -> tuple[Array, Array]:
        tables = (lax.dynamic_slice_in_dim(a, i * size, size, axis).swapaxes(0, axis) for a in (weights, means, stds))
        problem = _problem(upper, lax.dynamic_slice_in_dim(level, i * size, size), *tables)
        # Without this branch, the compiler would redo the transposes inside each pass over the chunk.
        y, proved = lax.cond(i * size < count, attempt, lambda p: (p.tail, p.tail > 1), problem)
        x = lax.dynamic_update_slice_in_dim(results[0], _signed(y, problem.sign), i * size, 0)
        return x, lax.dynamic_update_slice_in_dim(results[1], proved, i * size, 0)

    return lax.fori_loop(0, (count + size - 1) // size, chunk, (jnp.zeros_like(level), jnp.zeros_like(level, bool)))


def bracketed_chunks(
    count: Array | int,
    chunk_at: Callable[[Array, int], Sequence[Array]],
    x: Rows,
    components: int,
    upper: Array | bool,
    halley: bool,
) -> Rows:
    """Fill `x` with the quantiles of `count` rows; NaN for an invalid one. A hard row holds up its own chunk alone.

    `chunk_at(first, size)` gives the guesses, levels, weights, means and stds of some rows.
    """
    size = min(len(x), _hard_chunk(components))

    def chunk(i: Array, x: Rows) -> Rows:
        guess, *rows = chunk_at(i * size, size)
        problem = _problem(upper, *rows)
        y = search(problem, problem.sign * guess, halley=halley)
        return lax.dynamic_update_slice_in_dim(x, _signed(y, problem.sign), i * size, 0)

    return lax.fori_loop(0, (count + size - 1) // size, chunk, x)


def all_rows(level: Rows, weights: ByRow, means: ByRow, stds: ByRow, upper: bool, halley: bool) -> Rows:
    """Both searches, with no return to the host between them."""
    rows, components = weights.shape
    if not (halley and rows * components > SMALL_BATCH):
        no_guess = jnp.full_like(level, jnp.nan)

        def chunk_at(first: Array, size: int) -> list[Array]:
            return [lax.dynamic_slice_in_dim(a, first, size) for a in (no_guess, level, weights, means, stds)]

        return bracketed_chunks(rows, chunk_at, jnp.zeros_like(level), components, upper, halley)
    x, proved = fast_rows(rows, level, weights, means, stds, upper, axis=0)
    ranks = jnp.cumsum(~proved, dtype=jnp.int32)
    size = min(rows, _hard_chunk(components))

    def chunk(i: Array, x: Rows) -> Rows:
        index = jnp.searchsorted(ranks, jnp.minimum(i * size + jnp.arange(1, size + 1, dtype=jnp.int32), ranks[-1]))
        problem = _problem(upper, level[index], weights[index], means[index], stds[index])
        return x.at[index].set(_signed(search(problem, problem.sign * x[index], halley=True), problem.sign))

    return lax.fori_loop(0, (ranks[-1] + size - 1) // size, chunk, x)


def _hard_chunk(components: int) -> int:
    """The rows that the bracketed search takes at once. All of them wait for the hardest."""
    return rows_within(512, 1 << 20, components, 32)


def _problem(upper: Array | bool, level: Rows, weights: ByRow, means: ByRow, stds: ByRow) -> TailProblem:
    """The rows as a search for a lower tail, with the components on the first axis."""
    tail, sign = lower_tail(level, upper)
    return TailProblem(tail, sign, weights.T, sign * means.T, stds.T)


def _signed(y: Rows, sign: Rows) -> Rows:
    """sign·y, but never −0."""
    return jnp.where(y == 0, 0, sign * y)
