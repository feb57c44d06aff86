"""One convex problem in the case's own units, as every method hands it to a back end.

    minimise    step·hessian·step / 2 + gradient·step + Σ price·violation
    subject to  value + slopes·step = 0, or ≤ 0        for each row, unless it has a finite price
                root² ≤ left·right                     for each cone
                lower ≤ step ≤ upper, and some steps are whole numbers

The unknown is the step from a method's current point, so that no digits cancel near the answer.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from jccopf.clock import Clock
from jccopf.program.affine import Affine, Ranges, resized

# `stopped` means cut short by a limit on time or nodes. The answer may then hold a point, a bound, both or neither.
SolverStatus = Literal["solved", "stopped", "infeasible", "failed"]

# A slope this small, in typical costs for a typical amount, is the solver's rounding. It is followed only so far.
_FLAT = 1e-6
_FAR = 1e3


class Rows(NamedTuple):
    """A group of rows. One with a finite price may be violated, at that price for each unit."""

    slopes: sp.csr_array
    value: np.ndarray
    is_equality: np.ndarray
    price: np.ndarray

    @classmethod
    def hard(cls, rows: Affine, is_equality: np.ndarray | bool = False) -> Rows:
        return cls(rows.matrix, rows.offset, np.broadcast_to(is_equality, len(rows)), np.full(len(rows), np.inf))

    def widened(self, width: int) -> Rows:
        return self._replace(slopes=Affine(self.slopes, self.value).widened(width).matrix)


class Cones(NamedTuple):
    """root² ≤ left·right, where neither factor is negative. Each part should be of about size 1."""

    root: Affine
    left: Affine
    right: Affine


class MultiplierGuess(NamedTuple):
    """The multipliers that a QP is expected to have. Rows and columns past the end of an array have none."""

    multipliers: Sequence[np.ndarray]  # for each group of rows
    reduced_cost: np.ndarray
    complementarity: float  # slack times multiplier at the start: less trusts the guess more


class Stopping(NamedTuple):
    """When a back end may stop. `gap` and `enough` are in $, and the residual is in typical amounts."""

    residual: float
    gap: float
    clock: Clock
    nodes: int = 1000  # of a branch-and-bound search
    enough: float = np.inf  # a dual bound at which a search has proved all that is needed


@dataclass(frozen=True)
class Solution:
    status: SolverStatus
    step: np.ndarray | None = None
    multipliers: Sequence[np.ndarray] = ()  # for each group of rows; a search over whole numbers has none
    violations: Sequence[np.ndarray] = ()  # of each group's soft rows
    cone_multipliers: np.ndarray = field(default_factory=lambda: np.zeros((3, 0)))  # see `ConvexProblem.dual_bound`
    reduced_cost: np.ndarray = field(default_factory=lambda: np.zeros(0))
    bound: float = -np.inf  # on the objective, as a search over whole numbers has proved it


@dataclass(frozen=True)
class ConvexProblem:
    """The matrices of a small problem with no cones and no soft rows may be dense NumPy arrays."""

    hessian: sp.csr_array
    gradient: np.ndarray
    groups: Sequence[Rows]
    lower: np.ndarray
    upper: np.ndarray
    scale: np.ndarray  # a typical size of each unknown
    cost_unit: float  # a typical cost
    separators: Sequence[np.ndarray] = ()  # groups of columns, each of which parts some of the problem from the rest
    cones: Cones | None = None
    is_integer: np.ndarray | None = None  # their scale must be 1
    guess: MultiplierGuess | None = None
    incumbent: np.ndarray | None = None  # a feasible step, for a search over whole numbers to start from

    @property
    def width(self) -> int:
        return len(self.gradient)

    def with_columns(self, lower: np.ndarray, upper: np.ndarray, scale: np.ndarray) -> ConvexProblem:
        """Add unknowns that cost nothing, and that no row uses yet."""
        count = len(lower)
        width = self.width + count
        return replace(
            self,
            hessian=resized(self.hessian, width),
            gradient=np.pad(self.gradient, (0, count)),
            groups=[group.widened(width) for group in self.groups],
            lower=np.append(self.lower, lower),
            upper=np.append(self.upper, upper),
            scale=np.append(self.scale, scale),
            cones=self.cones and Cones(*(part.widened(width) for part in self.cones)),
            is_integer=None if self.is_integer is None else np.pad(self.is_integer, (0, count)),
        )

    def objective(self, step: np.ndarray) -> float:
        """Without the prices of violated rows."""
        return float(step @ (self.gradient + self.hessian @ step / 2))

    def lagrangian_slope(self, solution: Solution) -> np.ndarray:
        """The reduced cost of every unknown, whether it was free to move or not."""
        assert solution.step is not None
        slope = self.gradient + self.hessian @ solution.step
        for group, multipliers in zip(self.groups, solution.multipliers, strict=True):
            slope += multipliers @ group.slopes
        for part, weights in zip(self.cones or (), _cone_weights(solution), strict=False):
            slope -= weights @ part.matrix
        return slope

    def dual_bound(self, solution: Solution, within: Ranges) -> float:
        """A lower bound on the objective of every step `within` some ranges that keeps the rows and the cones.

        It holds however rough the multipliers are. They are first moved into their dual cones. The Lagrangian is
        then convex, so it lies above its tangent at the solution, and that is least at a corner of the ranges.
        """
        assert solution.step is not None
        step = solution.step
        pairs = zip(self.groups, solution.multipliers, strict=True)
        multipliers = [np.where(group.is_equality, prices, np.maximum(prices, 0)) for group, prices in pairs]
        head, first, second = solution.cone_multipliers
        cone_multipliers = np.array([np.maximum(head, np.hypot(first, second)), first, second])
        solution = replace(solution, multipliers=multipliers, cone_multipliers=cone_multipliers)
        lagrangian = self.objective(step)
        for group, prices in zip(self.groups, multipliers, strict=True):
            lagrangian += prices @ (group.value + group.slopes @ step)
        for part, weights in zip(self.cones or (), _cone_weights(solution), strict=False):
            lagrangian -= weights @ part(step)
        slope = self.lagrangian_slope(solution)
        reach = np.where(slope > 0, within.lower, within.upper) - step
        is_flat = abs(slope) * self.scale < _FLAT * self.cost_unit
        reach = np.where(is_flat & np.isinf(reach), -np.sign(slope) * (_FAR * self.scale + abs(step)), reach)
        return float(lagrangian + slope @ reach)


def _cone_weights(solution: Solution) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The multipliers of root, left and right. A back end's are those of ‖(2·root, left − right)‖ ≤ left + right."""
    head, first, second = solution.cone_multipliers
    return 2 * first, head + second, head - second
