"""Piecewise-linear costs of generators, as points."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from jccopf.elements.columns import Number, Text
from jccopf.elements.element import Element, Found, Named, Wrongs
from jccopf.elements.generators import Generators
from jccopf.elements.interfaces import ModelBuilder


class CostCurves(Element):
    """A row is one point of a convex, piecewise-linear cost, which adds to the generator's other costs.

    A curve has at least two points, in any order. Its first and last pieces go on past the ends.
    """

    table, element, has_id = "cost_curves", "cost point", False
    columns = (
        Text("generator", "generators", about="whose curve it is"),
        Number("p_mw", about="an output"),
        Number("cost_per_h", about="its cost in $/h, while the unit is on"),
    )
    cost_parts = ("generation",)

    @classmethod
    def faults(cls, given: Any, settings: Mapping[str, Any]) -> Wrongs:
        unit = np.unique(given.generator, return_inverse=True)[1]
        yield np.bincount(unit)[unit] == 1, "generator", "a cost curve needs at least two points."
        order = np.lexsort((given.p_mw, unit))
        p, cost = given.p_mw[order], given.cost_per_h[order]
        same = np.diff(unit[order]) == 0
        repeated, concave = np.zeros((2, len(unit)), dtype=bool)
        with np.errstate(all="ignore"):
            repeated[order[1:]] = same & (np.diff(p) == 0)
            slope = np.diff(cost) / np.where(same & (np.diff(p) > 0), np.diff(p), np.nan)
            # Published curves are rounded, so that a straight stretch may dip a little.
            concave[order[1:-1]] = np.diff(slope) < -1e-4 * np.maximum(abs(slope[1:]), 1)
        yield repeated, "p_mw", "this generator has another point at the same output."
        yield concave, "cost_per_h", "the slope falls after this point; a cost curve must be convex."

    @cached_property
    def segments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The generator (a position), slope and intercept of each piece."""
        order = np.lexsort((self.p_mw, self.at("generator")))
        unit, p, cost = self.at("generator")[order], self.p_mw[order], self.cost_per_h[order]
        same = unit[1:] == unit[:-1]
        slope = np.diff(cost)[same] / np.diff(p)[same]
        return unit[1:][same], slope, cost[1:][same] - slope * p[1:][same]

    def build(self, model: ModelBuilder) -> None:
        """A convex curve is the highest of its segments."""
        unit, slope, intercept = self.segments
        units, curve = np.unique(unit, return_inverse=True)
        # Each cost is held as the output that it would buy at the curve's steepest slope, to be of the rest's size.
        price = np.ones(len(units))
        np.maximum.at(price, curve, abs(slope))
        worth = model.unknowns("worth_mw", Generators.of(self.case).ids[units])
        p, on = (model.column(Generators, name)[:, unit] for name in ("p_mw", "on"))
        model.require("segments_mw", worth[:, curve] >= (slope * p + intercept * on) / price[curve])
        model.pay_per_hour(price * worth)

    def costs(self, found: Found) -> Named:
        unit, slope, intercept = self.segments
        pieces = slope * found.of(Generators).p_mw[:, unit] + intercept * Generators.of(self.case).on[:, unit]
        yield "generation", np.maximum.reduceat(pieces, np.unique(unit, return_index=True)[1], axis=1)
