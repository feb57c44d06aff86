"""Gas loads other than generators."""

from __future__ import annotations

from jccopf.case import series
from jccopf.case.case import Case
from jccopf.model.component import Component, Inputs


def gas_loads(case: Case, given: Inputs) -> Component:
    table = case.gas_loads
    shed = given.variable(table)
    demand = given.per_period(table, lambda now: series.gas_demand(now.case))
    most = given.per_period(table, lambda now: series.sheddable(table, series.gas_demand(now.case)))
    return Component(
        "gas_loads",
        table.index,
        variables={"shed_t_per_h": shed},
        constraints={"shed_min_t_per_h": shed >= 0, "shed_max_t_per_h": shed <= most},
        cost_per_hour=shed @ series.filled(table, "shed_cost", 0),
        gas_injection=(shed - demand) @ given.at_node(table),
    )
