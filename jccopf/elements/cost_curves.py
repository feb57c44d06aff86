"""Piecewise-linear costs of generators, given as points.

A convex curve is the highest of its segments, so it enters as its epigraph: cost ≥ slope·p + intercept·on for each.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from jccopf.elements.columns import Number, Text
from jccopf.elements.element import Element, KindSchedule, Named, RowFaults
from jccopf.elements.generators import Generators
from jccopf.elements.interfaces import ModelBuilder
from jccopf.elements.linear import Linear

# Published curves are rounded, so the slope of a straight stretch may fall by this part of itself.
_SLOPE_ROUNDING = 1e-4


class CostCurves(Element):
    """A row is one point of a convex, piecewise-linear cost, which adds to the generator's other costs.

    A curve has at least two points, in any order. Its first and last pieces go on past the ends.
    """

    table = "cost_curves"
    element = "cost point"
    has_id = False
    columns = (
        Text("generator", "generators", about="whose curve it is"),
        Number("p_mw", about="an output"),
        Number("cost_per_h", about="its cost in $/h, while the unit is on"),
    )
    cost_parts = ("generation",)

    @classmethod
    def faults(cls, rows: Any, settings: Mapping[str, Any]) -> RowFaults:
        unit = np.unique(rows.generator, return_inverse=True)[1]
        yield np.bincount(unit)[unit] == 1, "generator", "a cost curve needs at least two points."
        order = np.lexsort((rows.p_mw, unit))
        is_same_unit = np.diff(unit[order]) == 0
        is_repeated = np.zeros(len(unit), bool)
        is_concave = np.zeros(len(unit), bool)
        with np.errstate(all="ignore"):
            width = np.diff(rows.p_mw[order])
            is_repeated[order[1:]] = is_same_unit & (width == 0)
            slope = np.diff(rows.cost_per_h[order]) / np.where(is_same_unit & (width > 0), width, np.nan)
            is_concave[order[1:-1]] = np.diff(slope) < -_SLOPE_ROUNDING * np.maximum(abs(slope[1:]), 1)
        yield is_repeated, "p_mw", "this generator has another point at the same output."
        yield is_concave, "cost_per_h", "the slope falls after this point; a cost curve must be convex."

    @cached_property
    def segments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The generator (a position), slope and intercept of each segment, in order of generator and output."""
        order = np.lexsort((self.p_mw, self.at("generator")))
        unit = self.at("generator")[order]
        p = self.p_mw[order]
        cost = self.cost_per_h[order]
        is_segment = unit[1:] == unit[:-1]
        slope = np.diff(cost)[is_segment] / np.diff(p)[is_segment]
        return unit[1:][is_segment], slope, cost[1:][is_segment] - slope * p[1:][is_segment]

    def least_heights(self, most_mw: np.ndarray) -> np.ndarray:
        """How far the curve is sure to lie above each segment's line, at outputs up to these (periods x segments)."""
        unit, slope, intercept = self.segments
        _, first_segments, curve = np.unique(unit, return_index=True, return_inverse=True)
        last_corner = np.full(len(first_segments), -np.inf)
        np.maximum.at(last_corner, np.unique(self.at("generator"), return_inverse=True)[1], self.p_mw)
        lines = slope * np.minimum(most_mw, last_corner[curve]) + intercept
        heights = np.maximum.reduceat(lines, first_segments, axis=1)[:, curve] - lines
        # A segment that is no steeper than the highest one there lies to its left, where the curve touches it.
        highest_slope = np.maximum.reduceat(np.where(heights > 0, -np.inf, slope), first_segments, axis=1)[:, curve]
        return np.where((slope > highest_slope) & np.isfinite(most_mw), heights, 0)

    def build(self, model: ModelBuilder, lift: Linear | float = 0.0) -> None:
        """`lift` is what a commitment knows the cost to exceed each segment's line by."""
        unit, slope, intercept = self.segments
        units, curve = np.unique(unit, return_inverse=True)
        # Each cost is divided by its curve's steepest slope. It is then in MW, and scaled like the other unknowns.
        steepest = np.ones(len(units))
        np.maximum.at(steepest, curve, abs(slope))
        scaled_cost = model.unknowns("worth_mw", Generators.of(self.case).ids[units])
        p = model.column(Generators, "p_mw")[:, unit]
        on = model.column(Generators, "on")[:, unit]
        model.require("segments_mw", scaled_cost[:, curve] >= (slope * p + intercept * on + lift) / steepest[curve])
        model.pay_per_hour(steepest * scaled_cost)

    def costs(self, dispatch: KindSchedule) -> Named:
        unit, slope, intercept = self.segments
        by_segment = slope * dispatch.of(Generators).p_mw[:, unit] + intercept * Generators.of(self.case).on[:, unit]
        first_segments = np.unique(unit, return_index=True)[1]
        yield "generation", np.maximum.reduceat(by_segment, first_segments, axis=1)
