"""The rows that the MILP gains as its answers show where it is too loose."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from jccopf.dispatch.commitment.fleet import Fleet
from jccopf.dispatch.commitment.milp import Milp
from jccopf.dispatch.commitment.units import curved_units
from jccopf.dispatch.curves import Curves
from jccopf.dispatch.lines import LineLimits
from jccopf.model.program import Affine, Program
from jccopf.model.scales import unit_of

_LINE_TOLERANCE_MW = 2e-4
_STEP = 1e-4  # in the number that a line's margin depends on
# As in the dispatch's own diagnosis: blame a line before a lack of power, and that before a unit's range.
_BLAME = {"islands": 3.0, "generators": 4.0}


class Cuts:
    """The program, and all that has been learned. `accuracy` is how closely, relatively, tangents follow a square."""

    def __init__(self, fleet: Fleet, program: Program, accuracy: float) -> None:
        self.program, self._accuracy = program, accuracy
        self.width = len(program.layout.scale)
        self.on = program.layout.variable(("commitment", "on"))
        self._curved = curved_units(fleet)
        self._lines, self._buffers = LineLimits(program), Curves(program)
        self._buffer_rows = self._buffers_near(np.zeros(self.width))
        self._limits: list[Affine] = []  # in MW or t/h
        self._others: list[Affine] = []

    def milp(self) -> Milp:
        return self._stacked([*self._buffer_rows, *self._limits, *self._others])

    def closest(self) -> Milp:
        """The MILP of the commitment that breaks the limits least."""
        layout, cuts = self.program.layout, [*self._buffer_rows, *self._limits]
        milp = self._stacked(cuts)
        prices = np.full(len(milp.is_equality), 1 / layout.sizes["MW"])
        for block in layout.rules:
            prices[block.span] = block.is_limit * _BLAME.get(block.table, 1) / layout.sizes[unit_of(block.name)]
        return milp.elastic(prices)

    def _stacked(self, cuts: list[Affine]) -> Milp:
        program = self.program
        parts = [program.rows, *cuts]
        rows = Affine(
            sp.vstack([part.matrix for part in parts], format="csr"), np.concatenate([part.offset for part in parts])
        )
        is_equality = np.pad(program.layout.is_equality, (0, len(rows.offset) - len(program.rows.offset)))
        return Milp(program.linear_cost, program.fixed_cost, rows, is_equality, self.on.places.ravel())

    def add(self, rows: Affine, is_limit: bool) -> None:
        (self._limits if is_limit else self._others).append(rows)

    def exclude(self, on: np.ndarray) -> None:
        """At least one unit must differ in one period."""
        row = np.zeros((1, self.width))
        row[0, self.on.places] = 2 * on - 1
        self.add(Affine(sp.csr_array(row), np.array([1.0 - on.sum()])), is_limit=False)

    def separate(self, x: np.ndarray) -> bool:
        """Cut off a point that breaks a line's limit, a square or a buffer's reserve. Did it break any?"""
        found = [self._cut_lines(x), self._cut_squares(x)]
        if self._buffers.count and (self._buffers.mismatch(x)[1] > 1).any():
            # A product is not convex, so an older tangent would cut off points that are fine.
            self._buffer_rows = self._buffers_near(x)
            return True
        return any(found)

    def _buffers_near(self, x: np.ndarray) -> list[Affine]:
        if not self._buffers.count:
            return []
        value, slopes, _ = self._buffers.near(x, np.zeros(self._buffers.count))
        return [Affine(slopes, value - slopes @ x)]

    def _cut_lines(self, x: np.ndarray) -> bool:
        lines = self._lines
        excess, known = lines.excess(x), len(lines)
        if not (excess > _LINE_TOLERANCE_MW).any():
            return False
        lines.watch_broken(excess)
        excess = excess[tuple(lines.watched)]
        slopes = lines.slopes
        if self.program.window.margins.exposure.unit_islands.size:
            below, above = lines.margins_near(x, np.array([-_STEP, _STEP])).T
            # The response's slopes bear the sign of the limit's direction; the margin's own slope does not.
            steepness = (above - below) / (2 * _STEP) * (1 - 2 * lines.watched[0])
            slopes = slopes + sp.diags_array(steepness) @ lines.response_slopes()
        wanted = (excess > _LINE_TOLERANCE_MW) | (np.arange(len(lines)) >= known)
        self.add(Affine(sp.csr_array(slopes)[wanted], (excess - slopes @ x)[wanted]), is_limit=True)
        return True

    def _cut_squares(self, x: np.ndarray) -> bool:
        (units, size), layout = self._curved, self.program.layout
        if not len(units):
            return False
        square = layout.variable(("generators", "square_mw")).places
        p, on = layout.variable(("generators", "p_mw")).places[:, units], self.on.places[:, units]
        touch = x[p] / np.maximum(x[on], 1e-6)
        # The last term is the solver's own tolerance on such a row.
        wanted = touch * x[p] - size * x[square] > self._accuracy * touch**2 + 1e-5 * size
        wanted &= x[on] > 1e-3
        if not wanted.any():
            return False
        terms = ((p, 2 * touch / size), (on, -(touch**2) / size), (square, -np.ones(square.shape)))
        columns, values = (np.concatenate([term[side][wanted] for term in terms]) for side in (0, 1))
        rows = np.tile(np.arange(wanted.sum()), len(terms))
        matrix = sp.csr_array((values, (rows, columns)), shape=(wanted.sum(), self.width))
        self.add(Affine(matrix, np.zeros(wanted.sum())), is_limit=False)
        return True
