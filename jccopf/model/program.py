"""The model as sparse matrices over one vector of unknowns. An array of periods x elements lies column by column."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp

from jccopf.model.component import Curve, Window

Key = tuple[str, str]  # a table, and a name


@dataclass(frozen=True)
class Block:
    """Where one named array lies among the unknowns, the rows or the outputs."""

    table: str
    name: str
    ids: pd.Index
    shape: tuple[int, ...]
    span: slice
    is_limit: bool = False

    @property
    def key(self) -> Key:
        return self.table, self.name

    def of(self, vector: np.ndarray) -> np.ndarray:
        return vector[self.span].reshape(self.shape, order="F")

    @property
    def places(self) -> np.ndarray:
        return np.arange(self.span.start, self.span.stop).reshape(self.shape, order="F")


@dataclass(frozen=True)
class Affine:
    matrix: sp.csr_array
    offset: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.matrix @ x + self.offset

    def part(self, span: slice) -> Affine:
        pointers = self.matrix.indptr[span.start : span.stop + 1]
        entries = slice(pointers[0], pointers[-1])
        arrays = (self.matrix.data[entries], self.matrix.indices[entries], pointers - pointers[0])
        return Affine(sp.csr_array(arrays, shape=(len(pointers) - 1, self.matrix.shape[1])), self.offset[span])


@dataclass(frozen=True)
class Layout:
    """What stays the same from one window to the next."""

    variables: tuple[Block, ...]
    rules: tuple[Block, ...]
    outputs: tuple[Block, ...]
    is_equality: np.ndarray
    rare_columns: np.ndarray
    rare_rows: np.ndarray
    stocks: tuple[Key, ...]
    row_tolerance: np.ndarray  # well within what the exact check allows
    sizes: dict[str, float]  # a typical size, by unit
    scale: np.ndarray  # a typical size of each unknown

    def variable(self, key: Key) -> Block:
        return next(block for block in self.variables if block.key == key)

    def rule(self, key: Key) -> Block:
        return next(block for block in self.rules if block.key == key)


@dataclass(frozen=True)
class Program:
    """Minimise cost(x) where rows(x) is 0, or at most 0, the curves hold, and the lines keep their limits."""

    window: Window
    layout: Layout
    rows: Affine
    curves: dict[Key, Curve]  # of Affine terms
    outputs: Affine
    linear_cost: np.ndarray
    quadratic_cost: sp.csr_array  # the Hessian
    fixed_cost: float

    def cost(self, x: np.ndarray) -> float:
        return float(self.fixed_cost + x @ (self.linear_cost + self.quadratic_cost @ x / 2))

    def output(self, table: str, name: str) -> Affine | None:
        """A variable or an output as a function of the unknowns; None where the case has no such elements."""
        block = next((block for block in self.layout.outputs if block.key == (table, name)), None)
        return None if block is None else self.outputs.part(block.span)
