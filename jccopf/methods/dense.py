"""Newton's method with dense matrices, for a small program that starts near its optimum.

On one period of a small case, sparse matrices cost several times what the QPs do. There is no safeguard here: where a
few plain steps do not end on the exact model, the answer is `not_converged`, and another method must take over.
"""

from __future__ import annotations

import numpy as np

from jccopf.backends.piqp import Piqp
from jccopf.backends.problem import ConvexProblem, Rows, Stopping
from jccopf.backends.scaling import solve
from jccopf.clock import Clock
from jccopf.methods.outcome import Outcome
from jccopf.methods.switches import rounded_switches
from jccopf.program.layout import Block, Key
from jccopf.program.program import Point, Program

MOST_UNKNOWNS = 120  # dense matrices grow with its square, so a larger program is left to the sparse methods
_MOST_STEPS = 4  # more would save a few solves from the fallback, and delay all the others that need it
_PROXIMAL = 1e-6  # keeps pressures that cost nothing from wandering. More shortens the steps
_ACCURACY = 1e-9
_BACKEND = Piqp(most_iterations=40)
_NOT_CONVERGED = Outcome("not_converged")


class _DenseRows:
    """A program's rows, and then its lazy rows in full: `matrix·x + offset`. Those with no limit are left out."""

    def __init__(self, program: Program, lazy: list[tuple[Block, np.ndarray, np.ndarray]]) -> None:
        self._program = program
        self._lazy_blocks = [block for block, _, _ in lazy]
        matrix = np.vstack([program.rows.matrix.toarray(), *(slopes for _, slopes, _ in lazy)])
        offset = np.concatenate([program.rows.offset, *(offset for _, _, offset in lazy)])
        self._is_live = np.isfinite(offset)
        self._is_equality = np.pad(program.layout.is_equality, (0, len(offset) - len(program.rows)))[self._is_live]
        self._matrix = matrix[self._is_live]
        self._offset = offset[self._is_live]

    @classmethod
    def of(cls, program: Program) -> _DenseRows | None:
        """None where some lazy rows cannot be listed."""
        lazy: list[tuple[Block, np.ndarray, np.ndarray]] = []
        for rows in program.lazy:
            if (in_full := rows.in_full(program)) is None:
                return None
            lazy += in_full
        return cls(program, lazy)

    def around(self, x: np.ndarray) -> Rows:
        """As hard rows in the step from x."""
        values = self._matrix @ x + self._offset
        return Rows(self._matrix, values, self._is_equality, np.full(len(values), np.inf))

    def named(self, multipliers: np.ndarray) -> dict[Key, np.ndarray]:
        """The multipliers of the equalities and of the lazy rows, as a `Point` holds them."""
        of_rows = np.zeros(len(self._is_live))
        of_rows[self._is_live] = multipliers
        by_key = {block.key: block.of(of_rows) for block in self._program.layout.rules if block.is_equality}
        first = len(self._program.rows)
        for block in self._lazy_blocks:
            by_key[block.key] = block.of(of_rows[first:])
            first += block.size
        return by_key


def dense_newton(program: Program, start: Point | None, clock: Clock) -> Outcome:
    """A `Method` for a program of one period, with no pins."""
    is_plain = program.width <= MOST_UNKNOWNS and program.pinned is None
    if start is None or not is_plain or (rows := _DenseRows.of(program)) is None:
        return _NOT_CONVERGED
    curves = program.curve_stack
    scale = program.scale
    quadratic_cost = program.quadratic_cost.toarray()
    cost_unit = program.typical_cost()
    unbounded = np.full(program.width, np.inf)
    x = start.vector(program)
    curve_multipliers = np.zeros(curves.count)
    for key, span in curves.spans.items():
        curve_multipliers[span] = start.curve_multipliers.get(key, np.zeros(1)).ravel()

    for _ in range(_MOST_STEPS):
        slopes = curves.jacobian(x, is_dense=True)
        proximal = np.diag(_PROXIMAL * cost_unit * slopes.any(axis=0) / scale**2)
        groups = [Rows(slopes, curves.values(x), curves.is_equality, np.full(curves.count, np.inf)), rows.around(x)]
        hessian = curves.hessian(x, curve_multipliers, is_dense=True) + quadratic_cost + proximal
        problem = ConvexProblem(
            hessian, program.linear_cost + quadratic_cost @ x, groups, -unbounded, unbounded, scale, cost_unit
        )
        solution = solve(problem, _BACKEND, Stopping(_ACCURACY, _ACCURACY * cost_unit, clock))
        if solution.step is None:
            return _NOT_CONVERGED
        x = x + solution.step
        curve_multipliers = solution.multipliers[0]
        if curves.mismatch(x)[1].max(initial=0) <= 1:
            break
    else:
        return _NOT_CONVERGED
    if program.layout.is_switch.any() and rounded_switches(program, x)[1].any():
        return _NOT_CONVERGED
    point = Point(Point.at(program, x).values, rows.named(solution.multipliers[1]))
    return Outcome("solved", point, program.cost(x))
