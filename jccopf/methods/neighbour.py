"""A start from the optimum of a similar program, kept only where it cannot have led to another local optimum.

With a negative gas price, or with switches that do not round, the answer depends on where the search begins. Such a
program is solved as if it had no neighbour, so that a batch gives the answers of single solves.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from jccopf.clock import Clock
from jccopf.methods.outcome import Method, Outcome
from jccopf.methods.switches import rounded_switches
from jccopf.program.program import Point, Program


@dataclass(frozen=True)
class FromNeighbour:
    """`local` is tried from the neighbour's optimum. `thorough` is the method of a single solve."""

    neighbour: Point
    local: Method
    thorough: Method

    def __call__(self, program: Program, start: Point | None, clock: Clock) -> Outcome:
        if start is not None:
            return self.thorough(program, start, clock)
        outcome = self.local(program, self.neighbour, clock)
        if not outcome.is_solved or outcome.point is None or outcome.has_negative_gas_price or outcome.notes:
            return self.thorough(program, start, clock)
        if not program.layout.is_switch.any():
            return outcome
        x, is_fractional = rounded_switches(program, outcome.point.vector(program))
        if is_fractional.any():
            return self.thorough(program, start, clock)
        return replace(outcome, point=replace(outcome.point, values=Point.at(program, x).values))
