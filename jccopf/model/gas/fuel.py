"""The gas that generators burn."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from jccopf.case import series
from jccopf.case.case import Case
from jccopf.case.grid import selection
from jccopf.model.component import Component, Inputs, Parabola, scaled


def linear_fuel(case: Case, given: Inputs, generators: Component) -> Component:
    """The part of each fuel curve that is linear in the output."""
    table = case.generators
    idle = cp.multiply(given.column(table, "fuel_0"), generators.outputs["on"])
    fuel = idle + cp.multiply(given.column(table, "fuel_1"), generators.variables["p_mw"])
    return Component("generators", table.index, gas_injection=fuel @ -given.at_node(table, "gas_node"))


def quadratic_fuel(case: Case, given: Inputs, generators: Component) -> Component:
    """The rest, for the units whose curve bends."""
    coefficient = series.values(case.generators, "fuel_2")
    units = np.flatnonzero(coefficient > 0)
    ids, chosen = case.generators.index[units], selection(units, len(case.generators))
    burnt = given.variable(ids)
    return Component(
        "generators",
        ids,
        variables={"quadratic_fuel_t_per_h": burnt},
        curves={"fuel": Parabola(burnt, generators.variables["p_mw"] @ chosen.T, coefficient[units])},
        gas_injection=burnt @ scaled(-np.ones(len(units)), chosen @ given.at_node(case.generators, "gas_node")),
    )
