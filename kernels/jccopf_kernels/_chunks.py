"""Samples that are read a chunk at a time, so that a memory-mapped array is never copied whole."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

# The numbers in a chunk. Larger chunks cost fewer calls, and take more memory.
CHUNK_NUMBERS = 1 << 19


def as_counts(xp: Any, weights: Any) -> Any:
    """Sample weights (..., n) as numbers of rows.

    Whole numbers are counts already. Any others are relative, and are scaled so that their sum is Kish's effective
    sample size, (Σw)² / Σw². A criterion such as AIC then does not depend on the scale that they were given in.
    """
    are_whole = (weights == xp.floor(weights)).all(-1, keepdims=True)
    shares = weights / xp.abs(weights).sum(-1, keepdims=True)
    return xp.where(are_whole, weights, shares / (shares * shares).sum(-1, keepdims=True))


class ChunkedSamples:
    """Rows (n, D) of any real dtype, with a count for each. Without `counts`, each row counts once."""

    def __init__(self, samples: np.ndarray, counts: np.ndarray | None = None) -> None:
        self._samples = samples
        self._counts = counts
        self.rows, self.dimensions = samples.shape
        self.total = float(self.rows if counts is None else counts.sum())

    def chunks(self, rows: int | None = None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Float64 copies of at most so many rows at a time, and their counts. A row whose count is 0 is left out."""
        rows = rows or max(CHUNK_NUMBERS // self.dimensions, 1)
        for first in range(0, self.rows, rows):
            values = np.array(self._samples[first : first + rows], np.float64)
            if self._counts is None:
                yield values, np.ones(len(values))
            elif (counted := self._counts[first : first + rows] > 0).any():
                yield values[counted], self._counts[first : first + rows][counted]

    def mean(self) -> np.ndarray:
        """The weighted mean. It raises a ValueError that names the first entry that counts and is not finite."""
        # Going through a real row makes the mean of a constant column exact.
        anchor = np.array(self._samples[0 if self._counts is None else self._counts.argmax()], np.float64)
        with np.errstate(over="ignore", invalid="ignore"):
            mean = anchor + sum(counts @ (values - anchor) for values, counts in self.chunks()) / self.total
        return self._checked(mean)

    def covariance(self, mean: np.ndarray) -> np.ndarray:
        """The weighted covariance about `mean`."""
        scatter = np.zeros((self.dimensions, self.dimensions))
        with np.errstate(over="ignore", invalid="ignore"):
            for values, counts in self.chunks():
                values -= mean
                scatter += (values.T * counts) @ values
        return self._checked(scatter / self.total)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Sorted row numbers by stratified sampling: each row occurs about as often as its share of the total asks."""
        offsets = rng.random(count if count < self.rows else 1)
        marks = (np.arange(count) + offsets) * (self.total / count)
        rows = marks.astype(int) if self._counts is None else np.searchsorted(np.cumsum(self._counts), marks, "right")
        last = self.rows - 1 if self._counts is None else self.rows - 1 - (self._counts[::-1] > 0).argmax()
        return np.minimum(rows, last)

    def take(self, rows: np.ndarray) -> np.ndarray:
        """A float64 copy of these rows."""
        return np.asarray(self._samples[rows], np.float64)

    def _checked(self, moments: np.ndarray) -> np.ndarray:
        if np.isfinite(moments).all():
            return moments
        rows = max(CHUNK_NUMBERS // self.dimensions, 1)
        for first in range(0, self.rows, rows):
            is_bad = ~np.isfinite(self._samples[first : first + rows])
            if self._counts is not None:
                is_bad &= self._counts[first : first + rows, None] > 0
            for row, column in np.argwhere(is_bad)[:1]:
                value = self._samples[first + row, column]
                raise ValueError(f"samples must be finite, but samples[{first + row}, {column}] is {value}")
        raise ValueError("the samples are too large to square")
