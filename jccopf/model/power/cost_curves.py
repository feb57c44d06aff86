"""Piecewise-linear costs."""

from __future__ import annotations

import numpy as np

from jccopf.case import series
from jccopf.case.case import Case
from jccopf.case.grid import selection
from jccopf.model.component import Component, Inputs, scaled


def cost_curves(case: Case, given: Inputs, generators: Component) -> Component:
    """A convex curve is the highest of its segments."""
    unit, slope, intercept = series.cost_segments(case)
    units, curve = np.unique(unit, return_inverse=True)
    ids = case.generators.index[units]
    # Each cost is held as the output that it would buy at the curve's steepest slope, to be of the size of the rest.
    price = np.ones(len(units))
    np.maximum.at(price, curve, abs(slope))
    worth = given.variable(ids)
    of_unit = selection(unit, len(case.generators))
    segments = (
        generators.variables["p_mw"] @ scaled(slope / price[curve], of_unit).T
        + generators.outputs["on"] @ scaled(intercept / price[curve], of_unit).T
    )
    return Component(
        "cost_curves",
        ids,
        variables={"worth_mw": worth},
        constraints={"segments_mw": worth @ selection(curve, len(units)).T >= segments},
        cost_per_hour=worth @ price,
    )
