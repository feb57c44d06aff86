"""A lower bound on the cost, from a convex relaxation of the whole program.

- Each pipe whose direction is open becomes the convex hull of its two directions, by disjunctive programming.
- Each fuel curve lies between its parabola and its chord.
- Every other curve, and every lazy row, gives linear rows that no feasible point violates.
- Each switch that the ranges do not decide may be anywhere from 0 to 1.

The bound is that of the Lagrangian at the solver's multipliers. So it holds however early the solver stops, and
whichever rows and columns were in play.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jccopf.backends.problem import Stopping
from jccopf.backends.scaling import solve
from jccopf.backends.through_cvxpy import ContinuousSolver
from jccopf.clock import Clock
from jccopf.methods.cones import ConeModel, DirectedPipes, proved_directions
from jccopf.methods.iterate import Iterate
from jccopf.methods.ranges import QuadraticEqualities, proved_ranges
from jccopf.program.affine import Affine, Ranges
from jccopf.program.program import Point, Program, flat_block

_GAP = 1e-7  # of the cost
_RESIDUAL = 1e-8
_ROOM = 1e-6  # the part of a bound that is left for the tolerances of the solvers and of the exact check
_MOST_PASSES = 20


def lower_bound(program: Program, near: Point | None, clock: Clock) -> float:
    """No dispatch costs less; −∞ where nothing was proved. A point `near` the optimum makes it tighter and quicker."""
    if clock.has_run_out():
        return -np.inf
    program = program.without_tie_breaks()
    program = replace(program, lazy=tuple(part for lazy in program.lazy for part in lazy.relaxed(program)))
    curves = QuadraticEqualities.of(program)
    relaxation = program
    # The first envelopes narrow the ranges, and those then give tighter envelopes.
    for _ in range(2):
        iterate = Iterate(relaxation)
        if (proved := proved_ranges(relaxation, iterate.presolve, curves)) is None:
            return -np.inf
        ranges = proved
        relaxation = _with_envelopes(program, ranges, iterate.x if near is None else near.vector(program, iterate.x))

    is_decided = program.layout.is_switch & (ranges.lower == ranges.upper)
    iterate = Iterate(relaxation.with_pins(np.where(is_decided, ranges.lower, np.nan)))
    if near is not None:
        iterate.start_from(near)
    directions = proved_directions(curves, ranges, program.sizes["t/h"])
    best = -np.inf
    for _ in range(_MOST_PASSES):
        subproblem = iterate.subproblem(iterate.local_model(0, omitted=np.ones(iterate.curves.count, bool)))
        model = ConeModel(iterate, subproblem, curves, ranges, spare=4 * int(np.isnan(directions).sum()))
        _add_hulls(model, directions)
        problem = model.problem()
        solution = solve(problem, ContinuousSolver("clarabel"), Stopping(_RESIDUAL, _GAP * iterate.cost_size, clock))
        if solution.step is None:
            if solution.status == "stopped" or not iterate.working.release_all():
                break
            continue
        # The solver is given only the bounds, since proved ranges would take a part of the multipliers.
        within = Ranges(problem.lower.copy(), problem.upper.copy())
        within.lower[: program.width] = ranges.lower - iterate.x
        within.upper[: program.width] = ranges.upper - iterate.x
        best = max(best, iterate.cost + problem.dual_bound(solution, within))
        if not iterate.take(solution):
            break
    return best - _ROOM * abs(best)


def _with_envelopes(program: Program, ranges: Ranges, near: np.ndarray) -> Program:
    rows = Affine.stacked((rows for curve in program.curves for rows in curve.envelope(ranges, near)), program.width)
    return program.with_rows([flat_block(("curves", "envelopes_mw"), len(rows))], [rows])


def _add_hulls(model: ConeModel, directions: np.ndarray) -> None:
    """Add each pipe's cone and chord; where its direction is open, the convex hull of those of both directions."""
    known = np.flatnonzero(~np.isnan(directions))
    pipes = np.flatnonzero(np.isnan(directions))
    _add_direction(model, model.directed(known, directions[known]), directions[known])

    # The flow and the pressures are each split in two: a share that runs forward, and the rest.
    zeros = np.zeros(len(pipes))
    ones = np.ones(len(pipes))
    share = model.unknowns(zeros, zeros, ones, "")
    rest = -share + 1
    forward = []
    backward = []
    for pressure, ranges in ((model.start, model.start_range), (model.end, model.end_range)):
        least = ranges.lower[pipes]
        most = ranges.upper[pipes]
        forward.append(model.unknowns(zeros, zeros, most, "bar"))
        backward.append(pressure[pipes] - forward[-1])
        for part, weight in ((forward[-1], share), (backward[-1], rest)):
            model.at_most_zero(weight * least - part, part - weight * most)
    least = model.flow_range.lower[pipes]
    most = model.flow_range.upper[pipes]
    along = model.unknowns(zeros, zeros, most, "t/h")
    against = along - model.flow[pipes]
    model.at_most_zero(along - share * most, against + rest * least)
    _add_direction(model, DirectedPipes(pipes, along, forward[0], forward[1]), ones)
    _add_direction(model, DirectedPipes(pipes, against, backward[1], backward[0]), zeros)


def _add_direction(model: ConeModel, directed: DirectedPipes, directions: np.ndarray) -> None:
    model.add_cones(directed)
    model.add_chords(directed, directions)
