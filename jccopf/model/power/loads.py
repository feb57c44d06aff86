"""Power loads."""

from __future__ import annotations

from jccopf.case import series
from jccopf.case.case import Case
from jccopf.model.component import Component, Inputs


def loads(case: Case, given: Inputs) -> Component:
    table = case.loads
    shed = given.variable(table)
    demand = given.per_period(table, lambda now: series.demand(now.case))
    most = given.per_period(table, lambda now: series.sheddable(table, series.demand(now.case)))
    return Component(
        "loads",
        table.index,
        variables={"shed_mw": shed},
        constraints={"shed_min_mw": shed >= 0, "shed_max_mw": shed <= most},
        cost_per_hour=shed @ series.filled(table, "shed_cost", 0),
        power_injection=(shed - demand) @ given.at_bus(table),
        rare=("shed_mw",),
    )
