"""The part of a program that its numbers do not change: its layout, and the sparsity patterns of its matrices.

It is worked out for the first window of a network. Each later window or round only sums its numbers into the slots of
those patterns. A window that differs in kind, as when an outage shuts a pipe, gets a pattern of its own.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from jccopf.elements.linear import Linear
from jccopf.program.affine import Affine
from jccopf.program.layout import Block, Layout
from jccopf.program.sparse import Csr

# Windows alternate among few structures, such as those with given and with free shares.
_MOST_KEPT = 4


class Stack:
    """Named arrays laid end to end, and the linear terms that fill them."""

    def __init__(self) -> None:
        self.blocks: list[Block] = []
        self.size = 0
        self.terms: list[tuple[np.ndarray, Linear]] = []

    def append(self, block: Block) -> Block:
        """Place a new block after the others."""
        block.start = self.size
        self.blocks.append(block)
        self.size += block.size
        return block

    def add(self, rows: np.ndarray, term: Linear) -> None:
        """Add a term to these rows, which have its shape."""
        self.terms.append((rows, term))


class _Pattern:
    """Where each coefficient of a stack's terms lies in its sparse matrix.

    It serves every stack with the same shape, the same `columns`, and the same `signature` of its rows.
    """

    def __init__(self, stack: Stack, width: int, signature: np.ndarray, columns: np.ndarray) -> None:
        self._shape = (stack.size, width)
        self._signature = signature
        self._columns = columns
        repeated = [np.tile(places.ravel(), len(term.unknowns)) for places, term in stack.terms]
        entries, self._slots = np.unique(_joined(repeated, np.int64) * width + columns, return_inverse=True)
        self._indices = (entries % width).astype(np.int32)
        self._pointers = np.searchsorted(entries, width * np.arange(stack.size + 1)).astype(np.int32)

    def fits(self, shape: tuple[int, int], signature: np.ndarray, columns: np.ndarray) -> bool:
        return (
            shape == self._shape
            and np.array_equal(signature, self._signature)
            and np.array_equal(columns, self._columns)
        )

    def matrix(self, factors: np.ndarray) -> sp.csr_array:
        data = np.bincount(self._slots, factors, len(self._indices)).astype(float, copy=False)
        matrix = Csr((data, self._indices.copy(), self._pointers.copy()), self._shape)
        matrix.eliminate_zeros()
        return matrix


class Structure:
    """Hand the same one to every `Builder` of a network."""

    def __init__(self) -> None:
        self._layouts: list[Layout] = []
        self._patterns: dict[str, list[_Pattern]] = {}

    def layout(self, wanted: Layout) -> Layout:
        """An earlier layout that equals this one, and so has its arrays worked out; or else this one."""
        for known in self._layouts:
            if known == wanted and _have_same_elements(known, wanted):
                return known
        self._layouts = [wanted, *self._layouts][:_MOST_KEPT]
        return wanted

    def affine(self, name: str, stack: Stack, width: int) -> Affine:
        """The stack's terms as one affine function."""
        rows = _joined([places for places, _ in stack.terms], np.int64)
        columns = _joined([term.unknowns for _, term in stack.terms], np.int64)
        # The number of coefficients of each term tells which rows its columns belong to.
        signature = np.append(rows, [len(term.unknowns) for _, term in stack.terms])
        known = self._patterns.get(name, [])
        pattern = next((pattern for pattern in known if pattern.fits((stack.size, width), signature, columns)), None)
        if pattern is None:
            pattern = _Pattern(stack, width, signature, columns)
            self._patterns[name] = [pattern, *known][:_MOST_KEPT]
        matrix = pattern.matrix(_joined([term.factors for _, term in stack.terms], float))
        offsets = _joined([term.offset for _, term in stack.terms], float)
        return Affine(matrix, np.bincount(rows, offsets, stack.size).astype(float, copy=False))


def _have_same_elements(first: Layout, second: Layout) -> bool:
    """Equal blocks may still be of other elements, where only some of a kind have them."""
    pairs = zip(
        (*first.variables, *first.rules, *first.outputs),
        (*second.variables, *second.rules, *second.outputs),
        strict=True,
    )
    distinct = {(id(one.ids), id(other.ids)): (one.ids, other.ids) for one, other in pairs if one.ids is not other.ids}
    return all(one.tolist() == other.tolist() for one, other in distinct.values())


def _joined(arrays: list[np.ndarray], dtype: type) -> np.ndarray:
    return np.concatenate([np.zeros(0, dtype), *arrays], axis=None, dtype=dtype, casting="unsafe")
