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
from jccopf.program.layout import Block
from jccopf.program.program import Point, Program

MOST_UNKNOWNS = 120
_MOST_STEPS = 4
_PROXIMAL = 1e-6
_ACCURACY = 1e-9
_BACKEND = Piqp(most_iterations=40)
_NOT_CONVERGED = Outcome("not_converged")


def dense_newton(program: Program, start: Point | None, clock: Clock) -> Outcome:
    if start is None or program.width > MOST_UNKNOWNS:
        return _NOT_CONVERGED
    lazy: list[tuple[Block, np.ndarray, np.ndarray]] = []
    for rows in program.lazy:
        if (in_full := rows.in_full(program)) is None:
            return _NOT_CONVERGED
        lazy += in_full
    matrix = np.vstack([program.rows.matrix.toarray(), *(slopes for _, slopes, _ in lazy)])
    offset = np.concatenate([program.rows.offset, *(offset for _, _, offset in lazy)])
    is_live = np.isfinite(offset)
    is_equality = np.pad(program.layout.is_equality, (0, len(offset) - len(program.rows)))[is_live]
    matrix = matrix[is_live]
    offset = offset[is_live]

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
        groups = [
            Rows(slopes, curves.values(x), curves.is_equality, np.full(curves.count, np.inf)),
            Rows(matrix, matrix @ x + offset, is_equality, np.full(len(offset), np.inf)),
        ]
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

    of_rows = np.zeros(len(is_live))
    of_rows[is_live] = solution.multipliers[1]
    multipliers = {block.key: block.of(of_rows) for block in program.layout.rules if block.is_equality}
    first = len(program.rows)
    for block, _, _ in lazy:
        multipliers[block.key] = block.of(of_rows[first:])
        first += block.size
    return Outcome("solved", Point(Point.at(program, x).values, multipliers), program.cost(x))
