"""Affine functions of a program's unknowns, as sparse matrices."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jccopf.program.sparse import Csr, row_lengths, stacked, with_data, zeros


class Ranges(NamedTuple):
    """The least and the most that each of some quantities can be."""

    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True)
class Affine:
    """The function x ↦ matrix·x + offset. Arithmetic works row by row, and an index selects rows."""

    matrix: sp.csr_array
    offset: np.ndarray

    __array_ufunc__ = None  # NumPy then leaves `array * affine` to this class

    @classmethod
    def constant(cls, values: np.ndarray, width: int) -> Affine:
        return cls(zeros(len(values), width), values)

    @classmethod
    def of_columns(cls, columns: np.ndarray, width: int) -> Affine:
        """The unknowns at these positions, one to a row."""
        count = len(columns)
        return cls(Csr((np.ones(count), columns, np.arange(count + 1)), (count, width)), np.zeros(count))

    @classmethod
    def stacked(cls, parts: Iterable[Affine], width: int) -> Affine:
        """The rows of all the parts, in order."""
        parts = list(parts)
        offset = np.concatenate([np.zeros(0), *(part.offset for part in parts)])
        return cls(stacked([part.matrix for part in parts], width), offset)

    @property
    def width(self) -> int:
        return self.matrix.shape[1]

    def __len__(self) -> int:
        return len(self.offset)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.matrix @ x + self.offset

    def __getitem__(self, rows: np.ndarray | slice) -> Affine:
        if not isinstance(rows, slice):
            return Affine(self.matrix[rows], self.offset[rows])
        # This shares the matrix's arrays, and is several times as fast as SciPy's slicing.
        pointers = self.matrix.indptr[rows.start : rows.stop + 1]
        entries = slice(pointers[0], pointers[-1])
        arrays = (self.matrix.data[entries], self.matrix.indices[entries], pointers - pointers[0])
        return Affine(Csr(arrays, shape=(len(pointers) - 1, self.width)), self.offset[rows])

    def __add__(self, other: Affine | np.ndarray | float) -> Affine:
        if isinstance(other, Affine):
            return Affine(self.matrix + other.matrix, self.offset + other.offset)
        return Affine(self.matrix, self.offset + other)

    def __neg__(self) -> Affine:
        return Affine(-self.matrix, -self.offset)

    def __sub__(self, other: Affine | np.ndarray | float) -> Affine:
        return self + -other

    def __mul__(self, factors: np.ndarray | float) -> Affine:
        matrix = self.matrix
        data = matrix.data * np.repeat(np.broadcast_to(factors, len(self)), row_lengths(matrix))
        return Affine(with_data(matrix, data), self.offset * factors)

    __rmul__ = __mul__

    def widened(self, width: int) -> Affine:
        """The same function of a longer vector, which does not depend on the further unknowns."""
        if width == self.width:
            return self
        matrix = self.matrix
        return Affine(Csr((matrix.data, matrix.indices, matrix.indptr), (len(self), width)), self.offset)

    def around(self, centre: np.ndarray) -> Affine:
        """The same function of the step from a centre."""
        return Affine(self.matrix, self(centre))

    def ranges(self, of_unknowns: Ranges) -> Ranges:
        """The range of each row, by interval arithmetic."""
        entries = self.matrix.tocoo()
        rows, columns, factors = (part[entries.data != 0] for part in (entries.row, entries.col, entries.data))
        ends = np.sort([factors * of_unknowns.lower[columns], factors * of_unknowns.upper[columns]], axis=0)
        return Ranges(*(self.offset + np.bincount(rows, end, len(self)) for end in ends))


def resized(square: sp.csr_array, width: int) -> sp.csr_array:
    """A square matrix with further rows and columns of zeros."""
    pointers = np.concatenate([square.indptr, np.full(width - square.shape[0], square.indptr[-1])])
    return Csr((square.data, square.indices, pointers), (width, width))


def diagonal(values: np.ndarray) -> sp.csr_array:
    """A diagonal matrix. It is made in a tenth of the time that SciPy's `diags_array` takes."""
    count = len(values)
    return Csr((values, np.arange(count), np.arange(count + 1)), (count, count))
