"""The convex half of each quadratic equality, as a cone. The paper's rounds and the lower bound are built of these.

    pipe, in a known direction    flow² ≤ weymouth·(high − low)·(high + low)        (22a)
    fuel                          fuel·output² ≤ burnt                              (24)

A direction is 1 from `from_node` to `to_node`, 0 the other way, and NaN while it is open.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jccopf.backends.problem import Cones, ConvexProblem, Rows
from jccopf.methods.iterate import Iterate
from jccopf.methods.ranges import QuadraticEqualities
from jccopf.program.affine import Affine, Ranges

_NO_FLOW = 1e-8  # in typical flows
# The drop and the sum of the pressures at a pipe's ends, in typical pressures. They bring a cone's parts to about 1.
_TYPICAL_DROP = 0.2
_TYPICAL_SUM = 10


class DirectedPipes(NamedTuple):
    """Some pipes, with the flow from the high pressure to the low one."""

    pipes: np.ndarray
    flow: Affine
    high: Affine
    low: Affine


def proved_directions(curves: QuadraticEqualities, ranges: Ranges, typical_flow: float) -> np.ndarray:
    """With line pack even a dead end can reverse, so a direction is fixed only where the ranges prove it."""
    least, most = curves.flow.ranges(ranges)
    trickle = _NO_FLOW * typical_flow
    return np.where(least > -trickle, 1, np.where(most < trickle, 0, np.nan))


class ConeModel:
    """Adds rows, cones and up to `spare` more unknowns to an iterate's subproblem. Every term is affine in the step."""

    def __init__(
        self, iterate: Iterate, subproblem: ConvexProblem, curves: QuadraticEqualities, ranges: Ranges, spare: int
    ) -> None:
        self._sizes = iterate.program.sizes
        self._weymouth = curves.weymouth
        self._next_column = subproblem.width
        self._problem = subproblem.with_columns(np.zeros(spare), np.zeros(spare), np.ones(spare))
        self.width = self._problem.width
        self.flow, self.start, self.end, self.burnt, self.output = (
            term.around(iterate.x).widened(self.width)
            for term in (curves.flow, curves.start, curves.end, curves.burnt, curves.output)
        )
        self.flow_range = curves.flow.ranges(ranges)
        self.start_range = curves.start.ranges(ranges)
        self.end_range = curves.end.ranges(ranges)
        self._rows: list[Affine] = []
        self._cones: list[Cones] = []
        self._add_fuel(curves.fuel)

    def _add_fuel(self, fuel: np.ndarray) -> None:
        """The fuel of a unit that cannot move is fixed, as a cone with no inside would trouble the solver."""
        lower = self._problem.lower
        upper = self._problem.upper
        is_fixed = (lower == upper)[self.output.matrix.indices]
        fixed = np.flatnonzero(is_fixed)
        moving = np.flatnonzero(~is_fixed)
        burnt = self.burnt[fixed]
        step = (fuel[fixed] * self.output.offset[fixed] ** 2 - burnt.offset) / burnt.matrix.data
        lower[burnt.matrix.indices] = upper[burnt.matrix.indices] = step
        size = self._sizes["MW"]
        ones = Affine.constant(np.ones(len(moving)), self.width)
        self._cones.append(
            Cones(self.output[moving] * (1 / size), self.burnt[moving] * (1 / (fuel[moving] * size**2)), ones)
        )

    def unknowns(self, centre: np.ndarray, lower: np.ndarray, upper: np.ndarray, unit: str) -> Affine:
        """Further unknowns, with their values at a step of 0 and their bounds."""
        columns = self._next_column + np.arange(len(centre))
        self._next_column += len(centre)
        self._problem.lower[columns] = lower - centre
        self._problem.upper[columns] = upper - centre
        self._problem.scale[columns] = self._sizes[unit]
        return Affine.of_columns(columns, self.width) + centre

    def at_most_zero(self, *rows: Affine) -> None:
        self._rows += rows

    def directed(self, pipes: np.ndarray, directions: np.ndarray) -> DirectedPipes:
        start = self.start[pipes]
        end = self.end[pipes]
        high = start * directions + end * (1 - directions)
        return DirectedPipes(pipes, self.flow[pipes] * (2 * directions - 1), high, start + end - high)

    def add_cones(self, directed: DirectedPipes) -> None:
        """The right side is a product, so that no digits of a small drop cancel."""
        drop = _TYPICAL_DROP * self._sizes["bar"]
        total = _TYPICAL_SUM * self._sizes["bar"]
        root = directed.flow * (1 / np.sqrt(self._weymouth[directed.pipes] * drop * total))
        self._cones.append(
            Cones(root, (directed.high - directed.low) * (1 / drop), (directed.high + directed.low) * (1 / total))
        )

    def add_chords(self, directed: DirectedPipes, directions: np.ndarray, steepness: float = 1.0) -> None:
        """The drop is flow²/(weymouth·(high + low)), so it is at most a multiple of the flow."""
        pipes = directed.pipes
        is_forward = directions == 1
        most_flow = np.maximum(np.where(is_forward, self.flow_range.upper[pipes], -self.flow_range.lower[pipes]), 0)
        lowest = np.where(is_forward, self.end_range.lower[pipes], self.start_range.lower[pipes])
        # That multiple grows with the flow, and as the pressures fall.
        total = lowest + np.sqrt(lowest**2 + most_flow**2 / self._weymouth[pipes])
        multiple = most_flow / (self._weymouth[pipes] * np.maximum(total, 1e-12))
        self.at_most_zero(directed.high - directed.low - directed.flow * (steepness * multiple))

    def problem(self) -> ConvexProblem:
        """The subproblem with all that was added. The further rows are its last group."""
        rows = Rows.hard(Affine.stacked(self._rows, self.width))
        cones = Cones(*(Affine.stacked(parts, self.width) for parts in zip(*self._cones, strict=True)))
        return replace(self._problem, groups=[*self._problem.groups, rows], cones=cones)
