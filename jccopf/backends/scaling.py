"""The one way from a problem to a solver and back.

Solvers misjudge badly scaled problems, to the point of calling a feasible one infeasible. So each unknown is measured
in its typical size, each row is divided by its largest coefficient, and the cost by a typical cost. Fixed unknowns and
empty rows are left out, and each soft row gets a slack column.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from jccopf.backends.problem import Cones, ConvexProblem, Solution, SolverStatus, Stopping
from jccopf.program.affine import Affine, resized
from jccopf.program.sparse import columns_of, from_entries, row_lengths, stacked

# A row whose coefficients are all below this is left unscaled.
_NEGLIGIBLE = 1e-9
_LEAST_RESIDUAL = 1e-6


class ScaledGuess(NamedTuple):
    multipliers: np.ndarray
    reduced_cost: np.ndarray
    complementarity: float


@dataclass(frozen=True)
class StandardForm:
    """Minimise x·hessian·x/2 + gradient·x within the bounds and the cones, where matrix·x ≤ rhs.

    The first rows are equalities. The matrices are both sparse, or both dense.
    """

    hessian: Any
    gradient: np.ndarray
    matrix: Any
    rhs: np.ndarray
    equalities: int
    lower: np.ndarray
    upper: np.ndarray
    cones: Cones | None = None
    integers: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # their positions
    guess: ScaledGuess | None = None
    incumbent: np.ndarray | None = None


class ScaledSolution(NamedTuple):
    status: SolverStatus
    x: np.ndarray | None = None
    multipliers: np.ndarray | None = None
    cone_multipliers: np.ndarray = np.zeros((3, 0))
    bound: float = -np.inf


class Backend(Protocol):
    """A solver. The `gap` and `enough` that it is handed are in the units of the problem's objective."""

    @property
    def name(self) -> str: ...

    def solve(self, problem: StandardForm, stopping: Stopping) -> ScaledSolution: ...


def solve(problem: ConvexProblem, backend: Backend, stopping: Stopping) -> Solution:
    """Scale a problem, hand it to a back end, and give the answer in the problem's own units."""
    scaled = ProblemScaling(problem)
    if scaled.worst_empty_row > max(stopping.residual, _LEAST_RESIDUAL):
        return Solution("infeasible")
    if not len(scaled.form.gradient):
        cones = 0 if problem.cones is None else len(problem.cones.root)
        return scaled.restored(ScaledSolution("solved", np.zeros(0), np.zeros(0), np.zeros((3, cones))))
    unit = problem.cost_unit
    stopping = stopping._replace(gap=stopping.gap / unit, enough=(stopping.enough - scaled.constant) / unit)
    return scaled.restored(backend.solve(scaled.form, stopping))


class ProblemScaling:
    """A problem's standard `form`, and the way back from it."""

    def __init__(self, problem: ConvexProblem) -> None:
        self._problem = problem
        self._is_free = is_free = problem.lower < problem.upper
        self._columns = np.flatnonzero(is_free)
        self._scale = problem.scale[self._columns]
        self._fixed = np.where(is_free, 0, problem.lower)
        self.constant = problem.objective(self._fixed) if self._fixed.any() else 0.0
        matrix, rhs, price, equalities = self._rows()

        # A soft equality has a slack for each side.
        soft = np.flatnonzero(np.isfinite(price))
        self._slack_rows = np.concatenate([soft, soft[soft < equalities]])
        count = len(self._slack_rows)
        self._slack_signs = np.where(np.arange(count) < len(soft), -1.0, 1.0)
        width = len(self._columns) + count
        if count:
            slacks = from_entries(
                self._slack_signs, self._slack_rows, np.arange(width - count, width), (len(rhs), width)
            )
            matrix = Affine(matrix, rhs).widened(width).matrix + slacks
        gradient = problem.gradient + problem.hessian @ self._fixed if self._fixed.any() else problem.gradient
        gradient = np.append(gradient[self._columns] * self._scale, (price * self._row_size)[self._slack_rows])
        gradient /= problem.cost_unit
        self.form = StandardForm(
            hessian=self._hessian(width),
            gradient=gradient,
            matrix=matrix,
            rhs=rhs,
            equalities=equalities,
            lower=np.append(problem.lower[self._columns] / self._scale, np.zeros(count)),
            upper=np.append(problem.upper[self._columns] / self._scale, np.full(count, np.inf)),
            cones=problem.cones and Cones(*(self._scaled(part).widened(width) for part in problem.cones)),
            guess=self._guess(gradient),
        )
        if problem.is_integer is not None:
            self.form = replace(self.form, integers=np.flatnonzero(problem.is_integer[self._columns]))
        if problem.incumbent is not None:
            x = np.append(problem.incumbent[self._columns] / self._scale, np.zeros(count))
            x[len(self._columns) :] = np.maximum(self._slack_signs * (rhs - matrix @ x)[self._slack_rows], 0)
            self.form = replace(self.form, incumbent=x)

    def _rows(self) -> tuple[Any, np.ndarray, np.ndarray, int]:
        """The rows that are not empty, scaled: matrix, rhs, prices, and the number of equalities, which come first."""
        groups = self._problem.groups
        value = np.concatenate([group.value for group in groups])
        is_equality = np.concatenate([group.is_equality for group in groups])
        price = np.concatenate([group.price for group in groups])
        if sp.issparse(groups[0].slopes):
            slopes = stacked([group.slopes for group in groups], self._problem.width)
        else:
            slopes = np.vstack([group.slopes for group in groups])
        if self._fixed.any():
            value = value + slopes @ self._fixed
        matrix = _times_columns(columns_of(slopes, self._is_free), self._scale)
        largest = largest_entries(matrix)
        is_empty = (largest == 0) & np.isinf(price)
        self.worst_empty_row = np.where(is_equality, abs(value), value)[is_empty].max(initial=0)
        kept = np.flatnonzero(~is_empty)
        self._order = kept[np.argsort(~is_equality[kept], kind="stable")]
        self._row_count = len(value)
        self._row_size = np.where(largest > _NEGLIGIBLE, largest, 1)[self._order]
        matrix = _times_rows(matrix[self._order], 1 / self._row_size)
        return matrix, -value[self._order] / self._row_size, price[self._order], int(is_equality[kept].sum())

    def _hessian(self, width: int) -> Any:
        problem = self._problem
        hessian = columns_of(problem.hessian[self._columns], self._is_free)
        hessian = _times_rows(_times_columns(hessian, self._scale), self._scale / problem.cost_unit)
        if not sp.issparse(hessian):
            return hessian
        return _with_cliques(resized(hessian, width), problem.separators, self._columns).T

    def _scaled(self, rows: Affine) -> Affine:
        return Affine(_times_columns(columns_of(rows.matrix, self._is_free), self._scale), rows(self._fixed))

    def _guess(self, gradient: np.ndarray) -> ScaledGuess | None:
        problem = self._problem
        if problem.guess is None:
            return None
        known = [*problem.guess.multipliers, *[np.zeros(0)] * len(problem.groups)]
        of_rows = [_padded(prices, len(group.value)) for prices, group in zip(known, problem.groups, strict=False)]
        multipliers = np.concatenate(of_rows)[self._order] * self._row_size / problem.cost_unit
        of_columns = _padded(problem.guess.reduced_cost, problem.width)[self._columns] * self._scale / problem.cost_unit
        of_slacks = gradient[len(self._columns) :] + self._slack_signs * multipliers[self._slack_rows]
        return ScaledGuess(multipliers, np.append(of_columns, of_slacks), problem.guess.complementarity)

    def restored(self, scaled: ScaledSolution) -> Solution:
        problem = self._problem
        bound = self.constant + scaled.bound * problem.cost_unit
        if scaled.x is None:
            return Solution(scaled.status, bound=bound)
        step = self._fixed.copy()
        step[self._columns] = scaled.x[: len(self._columns)] * self._scale
        slacks = self._slack_signs * scaled.x[len(self._columns) :]
        violations = self._by_group(abs(np.bincount(self._slack_rows, slacks, len(self._order))) * self._row_size)
        if scaled.multipliers is None:
            return Solution(scaled.status, step, violations=violations, bound=bound)
        multipliers = self._by_group(scaled.multipliers * problem.cost_unit / self._row_size)
        solution = Solution(scaled.status, step, multipliers, violations, scaled.cone_multipliers * problem.cost_unit)
        return replace(solution, reduced_cost=problem.lagrangian_slope(solution))

    def _by_group(self, of_scaled_rows: np.ndarray) -> list[np.ndarray]:
        of_rows = np.zeros(self._row_count)
        of_rows[self._order] = of_scaled_rows
        ends = accumulate((len(group.value) for group in self._problem.groups), initial=0)
        return [of_rows[first:last] for first, last in pairwise(ends)]


def largest_entries(matrix: Any) -> np.ndarray:
    """The largest absolute value in each row."""
    if not sp.issparse(matrix):
        return abs(matrix).max(axis=1, initial=0)
    largest = np.zeros(matrix.shape[0])
    is_filled = row_lengths(matrix) > 0
    largest[is_filled] = np.maximum.reduceat(abs(matrix.data), matrix.indptr[:-1][is_filled])
    return largest


def _times_rows(matrix: Any, factors: np.ndarray) -> Any:
    """In place."""
    if sp.issparse(matrix):
        matrix.data *= np.repeat(factors, row_lengths(matrix))
    else:
        matrix *= factors[:, None]
    return matrix


def _times_columns(matrix: Any, factors: np.ndarray) -> Any:
    """In place."""
    if sp.issparse(matrix):
        matrix.data *= factors[matrix.indices]
    else:
        matrix *= factors
    return matrix


def _with_cliques(hessian: sp.csr_array, separators: Sequence[np.ndarray], columns: np.ndarray) -> sp.csr_array:
    """Stored zeros tie each separator's columns together.

    A solver's minimum-degree ordering then leaves them for last, and so factors block by block over the periods. Left
    to itself, it fills in far more than linearly on a long horizon.
    """
    if not len(separators):
        return hessian
    entries = hessian.tocoo()
    groups = [np.searchsorted(columns, group[np.isin(group, columns, kind="table")]) for group in separators]
    rows = np.concatenate([entries.row, *(np.repeat(group, len(group)) for group in groups)])
    others = np.concatenate([entries.col, *(np.tile(group, len(group)) for group in groups)])
    return sp.csr_array((np.pad(entries.data, (0, len(rows) - entries.nnz)), (rows, others)), shape=hessian.shape)


def _padded(numbers: np.ndarray, length: int) -> np.ndarray:
    return np.concatenate([numbers, np.zeros(length - len(numbers))])
