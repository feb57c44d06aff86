"""Compressors and regulators that pass gas both ways: each takes one direction in each period."""

from __future__ import annotations

import numpy as np

from jccopf.dispatch.outcome import Clock, Outcome, Point
from jccopf.dispatch.sqp import Sqp
from jccopf.model.program import Program


def solve_directed(
    program: Program, solver: str, clock: Clock, start: Point | None, line_price: float | None = None
) -> Outcome:
    """The sqp method, with a direction chosen for every two-way station."""
    outcome = Sqp(program, solver, clock, None, line_price).run(start)
    blocks = [block for block in program.layout.variables if block.name == "forward"]
    if not blocks or outcome.point is None:
        return outcome
    pinned = np.full(len(program.layout.scale), np.nan)
    for block in blocks:
        values = outcome.point.values
        pinned[block.span] = (values[block.table, "two_way_inflow_t_per_h"] >= 0).ravel("F")
    return Sqp(program, solver, clock, pinned, line_price).run(outcome.point).after(outcome)
