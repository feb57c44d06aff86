"""The model as sparse matrices over one vector of unknowns. An array of periods x elements lies column by column."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from jccopf.case.case import Case
from jccopf.chance.margins import Margins
from jccopf.elements.gas_nodes import GasNodes
from jccopf.elements.generators import Generators
from jccopf.elements.linear import Curve
from jccopf.elements.loads import GasLoads, Loads
from jccopf.elements.wells import Wells

Key = tuple[str, str]  # a table, and a name
UNITS = {"_mw": "MW", "_mwh": "MWh", "_t_per_h": "t/h", "_t": "t", "_bar": "bar"}
_HOURS_OF_STOCK = 4


class Window(NamedTuple):
    """The numbers that one solve works on."""

    case: Case
    margins: Margins


@dataclass(frozen=True)
class Block:
    """Where one named array lies among the unknowns, the rows or the outputs."""

    table: str
    name: str
    ids: pd.Index
    shape: tuple[int, ...]
    span: slice
    is_limit: bool = False
    is_equality: bool = False
    is_rare: bool = False
    is_switch: bool = False  # unknowns that must be 0 or 1, or the rows that make such a switch exclusive
    column: str = ""  # of the result, which an output fills
    among: np.ndarray | None = None  # the elements that it fills, if not all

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

    def widened(self, width: int) -> Affine:
        matrix = self.matrix
        return Affine(sp.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], width)), self.offset)

    def above(self, other: Affine) -> Affine:
        return Affine(sp.vstack([self.matrix, other.matrix], format="csr"), np.append(self.offset, other.offset))


@dataclass(frozen=True)
class Layout:
    """What the unknowns, the rows and the outputs are."""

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

    def with_unknowns(self, key: Key, scale: np.ndarray) -> Program:
        """With further unknowns of these typical sizes, which nothing uses yet."""
        layout, first, count = self.layout, len(self.layout.scale), len(scale)
        width, hessian = first + count, self.quadratic_cost.copy()
        hessian.resize((width, width))
        curves = {
            name: replace(curve, **{f.name: getattr(curve, f.name).widened(width) for f in fields(curve)[:-1]})
            for name, curve in self.curves.items()
        }
        layout = replace(
            layout,
            variables=_appended(layout.variables, key, first, count),
            rare_columns=np.pad(layout.rare_columns, (0, count)),
            scale=np.append(layout.scale, scale),
        )
        rows, outputs, linear = (
            self.rows.widened(width),
            self.outputs.widened(width),
            np.pad(self.linear_cost, (0, count)),
        )
        wider = Program(self.window, layout, rows, curves, outputs, linear, hessian, self.fixed_cost)
        return wider.with_output(key, Affine(sp.eye_array(count, width, k=first, format="csr"), np.zeros(count)))

    def with_output(self, key: Key, output: Affine) -> Program:
        outputs = _appended(self.layout.outputs, key, len(self.outputs.offset), len(output.offset))
        return replace(self, layout=replace(self.layout, outputs=outputs), outputs=self.outputs.above(output))

    def with_rows(self, key: Key, rows: Affine, is_equality: bool = False, tolerance: float = 1e-4) -> Program:
        layout, count = self.layout, len(rows.offset)
        layout = replace(
            layout,
            rules=_appended(layout.rules, key, len(self.rows.offset), count),
            is_equality=np.append(layout.is_equality, np.full(count, is_equality)),
            rare_rows=np.pad(layout.rare_rows, (0, count)),
            row_tolerance=np.append(layout.row_tolerance, np.full(count, tolerance)),
        )
        return replace(self, layout=layout, rows=self.rows.above(rows))


def _appended(blocks: tuple[Block, ...], key: Key, start: int, count: int) -> tuple[Block, ...]:
    return (*blocks, Block(*key, pd.Index([]), (count,), slice(start, start + count)))


def unit_of(name: str) -> str:
    return next((unit for ending, unit in UNITS.items() if name.endswith(ending)), "")


def typical_sizes(case: Case) -> dict[str, float]:
    """By unit, so that solvers see numbers near 1."""
    units, demand = Generators.of(case), Loads.of(case).demand
    # A slack unit's capacity may be any huge number; the demand is what really flows.
    most = np.minimum(units.output_range[1], abs(demand).sum(axis=1).max())
    power = _typical(most, demand)
    gas = _typical(np.hstack([GasLoads.of(case).demand, units.fuel(most)]), Wells.of(case).flow_range[1])
    pressure = _typical(GasNodes.of(case).pressure_max_bar) / 6
    stock = _HOURS_OF_STOCK * case.period_hours
    return {"MW": power, "MWh": stock * power, "t/h": gas, "t": stock * gas, "bar": pressure, "": 1.0}


def _typical(*candidates: np.ndarray) -> float:
    """The mean size of the first array that is not all zeros."""
    return next((float(abs(values[values != 0]).mean()) for values in candidates if values.any()), 1.0)
