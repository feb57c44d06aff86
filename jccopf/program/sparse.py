"""SciPy's CSR arrays, without the cost of its checks.

SciPy validates every sparse array that it makes, and dispatches every product through several layers. That takes tens
of microseconds, which on a small case is many times the arithmetic. `Csr` is a `csr_array` that trusts the arrays it is
handed, and calls SciPy's compiled loops directly for the few operations that a solve repeats. Those loops are private
to SciPy, so where a release has moved them, `Csr` is the plain `csr_array`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

_INDEX = np.int32
_loops: Any = getattr(sp, "_sparsetools", None)


class _Unchecked:
    """Makes a matrix from (data, indices, pointers) and a shape at once. Any other arguments go to SciPy."""

    def __init__(self, arrays: Any, shape: Any = None, dtype: Any = None, copy: bool = False, **others: Any) -> None:
        if type(arrays) is not tuple or len(arrays) != 3 or shape is None or len(shape) != 2 or copy or others:
            super().__init__(arrays, shape, dtype, copy, **others)  # type: ignore[call-arg]
            return
        data, indices, pointers = arrays
        self.indptr = np.asarray(pointers, _INDEX)
        self.indices = np.asarray(indices, _INDEX)[: pointers[-1]]
        self.data = np.asarray(data, dtype)[: pointers[-1]]
        self._shape = (int(shape[0]), int(shape[1]))
        self.maxprint = 50


class _UncheckedCsc(_Unchecked, sp.csc_array):
    pass


class _UncheckedCsr(_Unchecked, sp.csr_array):
    _csc_container = _UncheckedCsc

    def __matmul__(self, other: Any) -> Any:
        if self._takes_vector(other, axis=1):
            product = np.zeros(self._shape[0])
            _loops.csr_matvec(*self._shape, *_arrays(self), other.astype(float, copy=False), product)
            return product
        if self._takes_matrix(other) and other.shape[0] == self._shape[1]:
            shape = (self._shape[0], other.shape[1])
            arrays = _empty(shape[0], _loops.csr_matmat_maxnnz(*shape, *_arrays(self)[:2], *_arrays(other)[:2]))
            _loops.csr_matmat(*shape, *_arrays(self), *_arrays(other), *arrays)
            return _UncheckedCsr(arrays[::-1], shape)
        return super().__matmul__(other)

    def __rmatmul__(self, other: Any) -> Any:
        if self._takes_vector(other, axis=0):
            product = np.zeros(self._shape[1])
            _loops.csc_matvec(*self._shape[::-1], *_arrays(self), other.astype(float, copy=False), product)
            return product
        return NotImplemented if sp.issparse(other) else super().__rmatmul__(other)

    def __add__(self, other: Any) -> Any:
        if not self._takes_matrix(other) or other.shape != self._shape:
            return super().__add__(other)
        total = _empty(self._shape[0], len(self.data) + len(other.data))
        _loops.csr_plus_csr(*self._shape, *_arrays(self), *_arrays(other), *total)
        return _UncheckedCsr(total[::-1], self._shape)

    def __getitem__(self, rows: Any) -> Any:
        is_vector = type(rows) is np.ndarray and rows.ndim == 1
        if not (is_vector or type(rows) is slice) or not self._takes_matrix(self):
            return super().__getitem__(rows)
        rows = np.arange(self._shape[0], dtype=_INDEX)[rows]
        pointers = pointers_of(self.indptr[rows + 1] - self.indptr[rows])
        _, indices, data = _empty(0, pointers[-1])
        _loops.csr_row_index(len(rows), rows, *_arrays(self), indices, data)
        return _UncheckedCsr((data, indices, pointers), (len(rows), self._shape[1]))

    def tocsc(self, copy: bool = False) -> Any:
        if not self._takes_matrix(self):
            return super().tocsc(copy)
        by_columns = _empty(self._shape[1], self.indptr[-1])
        _loops.csr_tocsc(*self._shape, *_arrays(self), *by_columns)
        return _UncheckedCsc(by_columns[::-1], self._shape)

    def _takes_vector(self, other: Any, axis: int) -> bool:
        is_real = type(other) is np.ndarray and other.dtype.kind in "bif"
        return is_real and self._takes_matrix(self) and other.shape == (self._shape[axis],)

    def _takes_matrix(self, other: Any) -> bool:
        return _is_plain(self) and (other is self or (isinstance(other, sp.csr_array) and _is_plain(other)))


def _is_plain(matrix: Any) -> bool:
    return matrix.data.dtype == float and matrix.indices.dtype == _INDEX and len(matrix._shape) == 2


def _arrays(matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In the order in which the compiled loops take them."""
    return matrix.indptr, matrix.indices, matrix.data


def _empty(rows: int, entries: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return np.empty(rows + 1, _INDEX), np.empty(entries, _INDEX), np.empty(entries)


def _is_scipy_as_expected() -> bool:
    loops = ("matvec", "matmat", "matmat_maxnnz", "plus_csr", "row_index", "tocsc")
    has_loops = all(hasattr(_loops, name) for name in ("csc_matvec", *(f"csr_{loop}" for loop in loops)))
    return has_loops and vars(sp.csr_array((1, 1))).keys() == {"_shape", "maxprint", "data", "indices", "indptr"}


Csr: Any = _UncheckedCsr if _is_scipy_as_expected() else sp.csr_array


def pointers_of(lengths: np.ndarray) -> np.ndarray:
    """Where each row begins, and then where the last one ends."""
    pointers = np.zeros(len(lengths) + 1, _INDEX)
    lengths.cumsum(out=pointers[1:])
    return pointers


def row_lengths(matrix: sp.csr_array) -> np.ndarray:
    return matrix.indptr[1:] - matrix.indptr[:-1]


def zeros(rows: int, width: int) -> sp.csr_array:
    return Csr((np.zeros(0), np.zeros(0, _INDEX), np.zeros(rows + 1, _INDEX)), (rows, width))


def from_entries(values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sp.csr_array:
    """Entries at one place stay apart, and count as their sum."""
    order = rows.argsort(kind="stable")
    return Csr((values[order], columns[order], pointers_of(np.bincount(rows, minlength=shape[0]))), shape)


def with_data(matrix: sp.csr_array, data: np.ndarray) -> sp.csr_array:
    """The same pattern, with other numbers."""
    return Csr((data, matrix.indices, matrix.indptr), matrix.shape)


def transposed(matrix: sp.csr_array) -> sp.csr_array:
    by_columns = matrix.tocsc()
    return Csr((by_columns.data, by_columns.indices, by_columns.indptr), matrix.shape[::-1])


def stacked(parts: Sequence[sp.csr_array], width: int) -> sp.csr_array:
    """A copy of the rows of all the parts, in order."""
    if not parts:
        return zeros(0, width)
    parts = [part.tocsr() for part in parts]
    pointers = pointers_of(np.concatenate([row_lengths(part) for part in parts]))
    data = np.concatenate([part.data for part in parts], dtype=float)
    return Csr((data, np.concatenate([part.indices for part in parts]), pointers), (len(pointers) - 1, width))


def columns_of(matrix: Any, is_kept: np.ndarray) -> Any:
    """A copy of the marked columns, of a sparse or a dense matrix."""
    if isinstance(matrix, np.ndarray):
        return matrix[:, is_kept]
    matrix = matrix.tocsr()
    places = pointers_of(is_kept)
    is_entry_kept = is_kept[matrix.indices]
    arrays = (
        matrix.data[is_entry_kept],
        places[matrix.indices[is_entry_kept]],
        pointers_of(is_entry_kept)[matrix.indptr],
    )
    return Csr(arrays, (matrix.shape[0], places[-1]))
