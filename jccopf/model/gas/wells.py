"""Gas bought at the wells."""

from __future__ import annotations

import cvxpy as cp

from jccopf.case import series
from jccopf.case.case import Case
from jccopf.model.component import Component, Inputs


def wells(case: Case, given: Inputs) -> Component:
    table = case.wells
    flow = given.variable(table)
    return Component(
        "wells",
        table.index,
        variables={"flow_t_per_h": flow},
        limits={
            "flow_min_t_per_h": flow >= given.per_period(table, lambda now: series.well_range(now.case)[0]),
            "flow_max_t_per_h": flow <= given.per_period(table, lambda now: series.well_range(now.case)[1]),
        },
        cost_per_hour=cp.multiply(given.per_period(table, lambda now: series.well_cost(now.case)), flow),
        gas_injection=flow @ given.at_node(table),
    )
