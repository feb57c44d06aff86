"""The outer approximation: the commitment's program, and the cuts that stand in for all in it that is not linear.

    a lazy row, such as a line's limit    its tangent, once it is violated
    a curtailed quantile of the errors    its tangents, which add up, since it is all but convex
    any other curve                       its latest tangent alone, since an older one would cut off feasible points
    the square of an output p             perspective cuts: square ≥ 2·p̄·p − p̄²·on
    a commitment that has no dispatch     a no-good cut: at least one binary must differ

`gas_cuts` adds those that stand in for the pipes' law of flow.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from jccopf.chance.curtailment import CurtailedExtremes
from jccopf.dispatch.commitment.builder import IS_ON, OUTPUT, SQUARE
from jccopf.dispatch.commitment.fleet import Fleet
from jccopf.dispatch.commitment.lazy_cuts import cutter_for
from jccopf.dispatch.commitment.milp import Cut, GroupedMilp, Milp
from jccopf.dispatch.commitment.symmetry import Groups
from jccopf.elements.linear import Role
from jccopf.elements.wind_farms import WindFarms
from jccopf.methods.restoration import blame
from jccopf.program.affine import Affine
from jccopf.program.curves import Curve, CurveStack
from jccopf.program.layout import Block
from jccopf.program.program import Program, flat_block

_CUTS = "cuts"  # the table of the cuts' rows and columns, where they are part of a program
_TOLERANCE_MW = 2e-4
_HARDLY_ON = 1e-3
_ROW_TOLERANCE = 1e-5  # the solver's own, on a perspective cut


class OuterApproximation:
    """`accuracy` is how closely, relatively, the tangents follow a square or a quantile."""

    def __init__(self, fleet: Fleet, program: Program, accuracy: float) -> None:
        self.program = program
        self.on = program.layout.variable(IS_ON)
        self._fleet = fleet
        self._accuracy = accuracy
        self._cutters = [cutter_for(rows, program) for rows in program.lazy]
        self._quantiles = CurveStack(filter(_is_quantile, program.curves), program.width)
        self._other_curves = CurveStack((curve for curve in program.curves if not _is_quantile(curve)), program.width)

        no_spill = np.zeros(program.width)
        for block in program.layout.variables:
            if block.key == (WindFarms.table, "passed"):
                no_spill[block.span] = 1
        self._latest_tangents = self._tangents_of_other_curves(no_spill)
        self._lasting_cuts = list(self._tangents_of_quantiles(no_spill, least_violation=-np.inf))
        self._no_goods: list[Cut] = []

    @property
    def cuts(self) -> list[Cut]:
        return [*self._latest_tangents, *self._lasting_cuts, *self._no_goods]

    def milp(self, pinned: np.ndarray | None = None, groups: Groups | None = None) -> Milp:
        """The MILP with all cuts so far. `pinned` (periods x generators) holds NaN, or a value to fix a binary at."""
        if groups is not None and groups.is_any_grouped:
            return GroupedMilp(self.program, self.on.places, pinned, self.cuts, groups)
        milp = Milp(self.program, self.on.places, pinned)
        milp.set_cuts(self.cuts)
        return milp

    def soft_milp(self, price_per_mw: float | None, pinned: np.ndarray | None = None) -> Milp:
        """The MILP in which every limit may be violated, and no commitment is excluded.

        With a price, a violation costs about what lost load does. With none, the violations are the whole objective.
        """
        sizes = self.program.sizes
        cuts = [*self._latest_tangents, *self._lasting_cuts]
        further_columns = max((cut.rows.width for cut in cuts), default=self.program.width) - self.program.width
        program = replace(self.program, curves=(), lazy=())
        program = program.with_unknowns([flat_block((_CUTS, "columns"), further_columns)])
        blocks = [replace(flat_block((_CUTS, cut.name), len(cut.rows), cut.is_equality), role=cut.role) for cut in cuts]
        program = program.with_rows(blocks, (cut.rows for cut in cuts))
        if price_per_mw is None:
            program = program.without_cost()
        typical_price = 1.0 if price_per_mw is None else price_per_mw * sizes["MW"]

        def price_of(rule: Block) -> float | None:
            return typical_price * blame(rule) / sizes[rule.unit] if rule.role.is_limit else None

        return Milp(program.softened(price_of), self.on.places, pinned)

    def add(self, cut: Cut) -> None:
        self._lasting_cuts.append(cut)

    def exclude(self, on: np.ndarray) -> None:
        """Add the no-good cut of a commitment."""
        row = np.zeros((1, self.program.width))
        row[0, self.on.places] = 2 * on - 1
        self._no_goods.append(Cut("no_good", Affine(sp.csr_array(row), np.array([1.0 - on.sum()]))))

    def separate(self, x: np.ndarray) -> bool:
        """Cut off an answer of a MILP where it violates a lazy row, a square or a curve. Returns whether it did."""
        x = x[: self.program.width]
        least_violation = _TOLERANCE_MW + self._accuracy * self.program.sizes["MW"]
        cuts = [
            *(cut for cutter in self._cutters for cut in cutter.separate(x)),
            *self._perspective_cuts(x),
            *self._tangents_of_quantiles(x, least_violation),
        ]
        self._lasting_cuts += cuts
        if self._other_curves.count and (self._other_curves.mismatch(x)[1] > 1).any():
            self._latest_tangents = self._tangents_of_other_curves(x)
            return True
        return bool(cuts)

    def _tangents_of_other_curves(self, x: np.ndarray) -> list[Cut]:
        """These curves are the swings in fuel that storages must cover."""
        curves = self._other_curves
        return [Cut("swings_t_per_h", curves.tangents(x), Role.LIMIT)] if curves.count else []

    def _tangents_of_quantiles(self, x: np.ndarray, least_violation: float) -> Iterator[Cut]:
        if self._quantiles.count and (is_violated := self._quantiles.values(x) > least_violation).any():
            yield Cut("quantiles_mw", self._quantiles.tangents(x)[is_violated])

    def _perspective_cuts(self, x: np.ndarray) -> Iterator[Cut]:
        units = self._fleet.squared_units
        size = self._fleet.square_sizes
        if not len(units):
            return
        square = self.program.layout.variable(SQUARE).places
        p = self.program.layout.variable(OUTPUT).places[:, units]
        on = self.on.places[:, units]
        touch = x[p] / np.maximum(x[on], _HARDLY_ON)
        violation = touch * x[p] - size * x[square]
        is_violated = (x[on] > _HARDLY_ON) & (violation > self._accuracy * touch**2 + _ROW_TOLERANCE * size)
        if is_violated.any():
            p_of, on_of, square_of = (
                Affine.of_columns(columns[is_violated], self.program.width) for columns in (p, on, square)
            )
            rows = (2 * touch / size)[is_violated] * p_of - (touch**2 / size)[is_violated] * on_of - square_of
            yield Cut("squares_mw", rows)


def _is_quantile(curve: Curve) -> bool:
    return isinstance(curve.data, CurtailedExtremes)
