"""Short pipes and valves: gas passes either way, with no loss of pressure."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from jccopf.case import series
from jccopf.case.case import Case
from jccopf.model.component import Component, Inputs, scaled


def connections(case: Case, given: Inputs, pressure: cp.Variable, name: str) -> Component:
    table = getattr(case, name)
    is_open = series.values(table, "open") if "open" in table else np.ones(len(table))
    flow = given.variable(table)
    ends = given.at_node(table, "to_node") - given.at_node(table, "from_node")
    most = given.constant(np.where(is_open, series.values(table, "flow_max_t_per_h"), 0))
    return Component(
        name,
        table.index,
        variables={"flow_t_per_h": flow},
        limits={"flow_max_t_per_h": flow <= most, "backflow_max_t_per_h": flow >= -most},
        constraints={"equal_pressures_bar": pressure @ scaled(is_open, ends).T == 0},
        gas_injection=flow @ ends,
    )
