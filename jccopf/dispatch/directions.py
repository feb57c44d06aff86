"""Compressors and regulators that pass gas both ways: each takes one direction in each period.

The directions come from the flows of a relaxation. Where those fail or cost more, a MILP on the linearised model
proposes others. This is a local search, as the rest of the method is.
"""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from jccopf.dispatch.iterate import Iterate
from jccopf.dispatch.outcome import Clock, Outcome, Point
from jccopf.dispatch.solvers import MILP_SOLVER, Accuracy
from jccopf.dispatch.sqp import Sqp
from jccopf.program.program import Program

_log = logging.getLogger(__name__)

_MOST_PROPOSALS = 4
_AS_CHEAP = 1e-5
_MILP_SECONDS = 20.0


def solve_directed(
    program: Program, solver: str, clock: Clock, start: Point | None, line_price: float | None = None
) -> Outcome:
    """The sqp method, with a direction chosen for every two-way station."""
    relaxed = Sqp(program, solver, clock, None, line_price).run(start)
    is_direction = np.zeros(len(program.layout.scale), bool)
    for block in program.layout.variables:
        is_direction[block.span] = block.is_switch or block.name == "forward"
    if not is_direction.any() or relaxed.point is None:
        return relaxed

    best, history, near = Outcome("infeasible"), relaxed, relaxed.point
    tried: list[np.ndarray] = []
    directions: np.ndarray | None
    directions, holds = _rounded(program, near, is_direction)
    if holds:
        return relaxed
    while directions is not None and not any(np.array_equal(directions, old) for old in tried):
        tried.append(directions)
        pinned = np.where(is_direction, directions, np.nan)
        history = latest = Sqp(program, solver, clock, pinned, line_price).run(near).after(history)
        has_gained = latest.point is not None and not latest.cost > best.cost - _AS_CHEAP * abs(best.cost)
        if best.point is None or has_gained:
            best = latest
        is_enough = best.cost <= relaxed.cost + _AS_CHEAP * max(abs(relaxed.cost), 1)
        if (
            is_enough
            or (latest.point is not None and not has_gained)
            or len(tried) > _MOST_PROPOSALS
            or clock.left <= 0
        ):
            break
        _log.info("Choosing the directions of the two-way stations again")
        near, directions = _proposal(program, best.point or near, is_direction, clock, line_price)
    return replace(best, rounds=history.rounds if best.point is None else best.rounds)


def _rounded(program: Program, point: Point, is_switch: np.ndarray) -> tuple[np.ndarray, bool]:
    """Each switch at the value that violates its rows least, and whether the point then violates none."""
    layout = program.layout
    x = point.vector(program, np.zeros(len(layout.scale)))
    rows = np.flatnonzero(program.rows.matrix @ (1.0 * is_switch) != 0)
    of_switches = (program.rows.matrix[rows] @ sp.diags_array(1.0 * is_switch) != 0).T
    weight = np.ones(len(program.rows.offset))
    for block in layout.rules:
        weight[block.span] = 1e6 if block.is_switch else 1
    excess = [program.rows(np.where(is_switch, value, x))[rows] - layout.row_tolerance[rows] for value in (0, 1)]
    off, on = (of_switches @ (weight[rows] * np.maximum(own, 0)) for own in excess)
    return 1.0 * (is_switch & (on <= off)), not np.minimum(off, on).any()


def _proposal(
    program: Program, near: Point, is_direction: np.ndarray, clock: Clock, line_price: float | None
) -> tuple[Point, np.ndarray | None]:
    """The MILP's point, and its directions."""
    at = Iterate(program, None, line_price)
    at.start_from(near)
    at.loosen()
    at.x[is_direction] = at.presolve.lower[is_direction]
    problem = replace(at.subproblem(at.linearised(0)), is_integer=is_direction)
    step = problem.solve(MILP_SOLVER, Accuracy(1e-6, _AS_CHEAP * at.cost_size), min(clock.left, _MILP_SECONDS))
    if isinstance(step, str):
        return near, None
    x = at.x + step.change[: len(at.x)]
    return replace(near, values=Point.at(program, x).values), np.where(is_direction, np.rint(x), 0)
