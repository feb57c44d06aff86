"""The rows that the MILP gains as its answers show where it is too loose."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from jccopf.dispatch.commitment.fleet import Fleet
from jccopf.dispatch.commitment.lines import LineCuts
from jccopf.dispatch.commitment.milp import Cut, Milp
from jccopf.dispatch.commitment.units import curved_units
from jccopf.dispatch.curves import Curves
from jccopf.model.program import Affine, Program
from jccopf.model.scales import unit_of

# As in the dispatch's own diagnosis: blame a line before a lack of power, and that before a unit's range.
_BLAME = {"islands": 3.0, "generators": 4.0}


class Cuts:
    """The program, and all that has been learned. `accuracy` is how closely, relatively, tangents follow a square."""

    def __init__(self, fleet: Fleet, program: Program, accuracy: float) -> None:
        self.program, self._accuracy = program, accuracy
        self.width = len(program.layout.scale)
        self.on = program.layout.variable(("commitment", "on"))
        self._curved = curved_units(fleet)
        self._lines, self._buffers = LineCuts(program), Curves(program)
        self._buffer_rows = self._buffers_near(np.zeros(self.width))
        self._learned: list[Cut] = []
        self._excluded: list[Cut] = []

    def rows(self) -> list[Cut]:
        return [*self._buffer_rows, *self._learned, *self._excluded]

    def milp(self, pinned: np.ndarray | None = None) -> Milp:
        return Milp(self.program, self.on.places, pinned).holding(self.rows())

    def closest(self) -> Milp:
        """The MILP of the commitment that breaks the limits least."""
        layout = self.program.layout
        prices = np.zeros(len(layout.is_equality))
        for block in layout.rules:
            prices[block.span] = block.is_limit * _BLAME.get(block.table, 1) / layout.sizes[unit_of(block.name)]
        milp = Milp(self.program, self.on.places).holding([*self._buffer_rows, *self._learned])
        return milp.elastic(prices, 1 / layout.sizes["MW"])

    def add(self, cut: Cut) -> None:
        self._learned.append(cut)

    def exclude(self, on: np.ndarray) -> None:
        """At least one unit must differ in one period."""
        row = np.zeros((1, self.width))
        row[0, self.on.places] = 2 * on - 1
        self._excluded.append(Cut(Affine(sp.csr_array(row), np.array([1.0 - on.sum()]))))

    def separate(self, x: np.ndarray) -> bool:
        """Cut off a point that breaks a line's limit, a square or a buffer's reserve. Did it break any?"""
        found = [*self._lines.separate(x), *self._tangents_of_squares(x)]
        self._learned += found
        if self._buffers.count and (self._buffers.mismatch(x)[1] > 1).any():
            # A product is not convex, so an older tangent would cut off points that are fine.
            self._buffer_rows = self._buffers_near(x)
            return True
        return bool(found)

    def _buffers_near(self, x: np.ndarray) -> list[Cut]:
        if not self._buffers.count:
            return []
        value, slopes, _ = self._buffers.near(x, np.zeros(self._buffers.count))
        return [Cut(Affine(slopes, value - slopes @ x), is_limit=True)]

    def _tangents_of_squares(self, x: np.ndarray) -> list[Cut]:
        (units, size), layout = self._curved, self.program.layout
        if not len(units):
            return []
        square = layout.variable(("generators", "square_mw")).places
        p, on = layout.variable(("generators", "p_mw")).places[:, units], self.on.places[:, units]
        touch = x[p] / np.maximum(x[on], 1e-6)
        # The last term is the solver's own tolerance on such a row.
        wanted = touch * x[p] - size * x[square] > self._accuracy * touch**2 + 1e-5 * size
        wanted &= x[on] > 1e-3
        if not wanted.any():
            return []
        terms = ((p, 2 * touch / size), (on, -(touch**2) / size), (square, -np.ones(square.shape)))
        columns, values = (np.concatenate([term[side][wanted] for term in terms]) for side in (0, 1))
        rows = np.tile(np.arange(wanted.sum()), len(terms))
        matrix = sp.csr_array((values, (rows, columns)), shape=(wanted.sum(), self.width))
        return [Cut(Affine(matrix, np.zeros(wanted.sum())))]
