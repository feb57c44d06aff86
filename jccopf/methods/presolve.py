"""Presolve: turn rows of one unknown into bounds, and fix what needs no solver.

Afterwards, the multiplier of each such bound is handed back to the row that set it, so that every limit has its price.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jccopf.program.program import Program
from jccopf.program.sparse import with_data

_ROUNDING = 1e-7  # bounds that are closer than this meet
_CROSSED = 1e-6  # bounds that cross by more than this prove that there is no answer
_HUGE = 1e30  # stands for infinity, which times a stored zero would be NaN
_NO_ROW = -1


class _Singletons(NamedTuple):
    """The rows that one pass found to have a single free unknown."""

    rows: np.ndarray
    columns: np.ndarray
    factors: np.ndarray


class Presolve:
    """`lower` and `upper` bound the unknowns, and `is_live` marks the rows that the bounds do not already settle.

    `in_use` marks the unknowns that a curve or a lazy row depends on.
    """

    def __init__(self, program: Program, in_use: np.ndarray) -> None:
        self._matrix = matrix = program.rows.matrix.copy()
        matrix.eliminate_zeros()
        self._offset = program.rows.offset
        self._is_equality = program.layout.is_equality
        self._positive = with_data(matrix, np.maximum(matrix.data, 0))
        self._negative = with_data(matrix, np.minimum(matrix.data, 0))
        self._pattern = with_data(matrix, np.ones(matrix.nnz))
        pinned = np.full(program.width, np.nan) if program.pinned is None else program.pinned
        self.lower, self.upper = np.where(np.isnan(pinned), [[-np.inf], [np.inf]], pinned)
        self.is_live = np.isfinite(self._offset)
        self.is_feasible = True
        self._source_rows = np.full((2, program.width), _NO_ROW)  # of each lower bound, and of each upper one
        self._passes: list[_Singletons] = []

        may_be_fixed = ~in_use & (np.diff(program.quadratic_cost.indptr) == 0)
        while self.is_feasible and self._take_singletons() | self._fix_dominated(program.linear_cost, may_be_fixed):
            pass
        if self.is_feasible:
            self._drop_redundant_rows()

    def _take_singletons(self) -> bool:
        """Turn each row with one free unknown into a bound. Returns whether there were any."""
        is_free = self.lower < self.upper
        free_count = self._pattern @ is_free
        constant = self._offset + self._matrix @ np.where(is_free, 0, self.lower)
        is_empty = self.is_live & (free_count == 0)
        if (np.where(self._is_equality, abs(constant), constant)[is_empty] > _CROSSED).any():
            self.is_feasible = False
        rows = np.flatnonzero(self.is_live & (free_count == 1))
        self.is_live &= free_count > 1
        if not len(rows):
            return False
        columns = np.rint(self._pattern @ (is_free * np.arange(len(is_free))))[rows].astype(int)
        factors = (self._matrix @ is_free)[rows]
        bound = -constant[rows] / factors
        for sources, bounds, sign in zip(self._source_rows, (self.lower, self.upper), (1, -1), strict=True):
            is_on_this_side = self._is_equality[rows] | (sign * factors < 0)
            tighter = np.flatnonzero(is_on_this_side & (sign * bound > sign * bounds[columns]))
            # Where a column comes twice the later write wins, so the tightest goes last.
            tighter = tighter[np.argsort(sign * bound[tighter], kind="stable")]
            bounds[columns[tighter]] = bound[tighter]
            sources[columns[tighter]] = rows[tighter]
        self._passes.append(_Singletons(rows, columns, factors))
        if (self.lower > self.upper + _CROSSED).any():
            self.is_feasible = False
        have_met = self.upper - self.lower < _ROUNDING
        self.upper[have_met] = self.lower[have_met]
        return True

    def _fix_dominated(self, cost: np.ndarray, may_be_fixed: np.ndarray) -> bool:
        """An unknown that neither the cost nor any row wants higher sits at its lower bound. Were there any?"""
        is_held_up = (self.is_live & self._is_equality) @ self._pattern - self.is_live @ self._negative > 0
        is_dominated = may_be_fixed & ~is_held_up & (cost >= 0) & np.isfinite(self.lower) & (self.lower < self.upper)
        self.upper[is_dominated] = self.lower[is_dominated]
        return bool(is_dominated.any())

    def _drop_redundant_rows(self) -> None:
        most = self._positive @ np.minimum(self.upper, _HUGE) + self._negative @ np.maximum(self.lower, -_HUGE)
        self.is_live &= self._is_equality | (most + self._offset > 0)

    def all_multipliers(self, of_live_rows: np.ndarray, reduced_cost: np.ndarray) -> np.ndarray:
        """Hand each bound's multiplier back to the row that set it, in the reverse order of the passes."""
        multipliers = of_live_rows.copy()
        reduced_cost = reduced_cost.copy()
        for rows, columns, factors in reversed(self._passes):
            on_bounds = reduced_cost[columns]
            is_source = self._source_rows[(on_bounds < 0).astype(int), columns] == rows
            of_this_pass = np.zeros(len(multipliers))
            of_this_pass[rows] = np.where(is_source, -on_bounds / factors, 0)
            multipliers += of_this_pass
            reduced_cost += of_this_pass @ self._matrix
        return multipliers
