"""Wind farms and PV plants, at their forecasts."""

from __future__ import annotations

from jccopf.case import series
from jccopf.case.case import Case
from jccopf.model.component import Component, Inputs


def wind_farms(case: Case, given: Inputs) -> Component:
    table = case.wind_farms
    spill = given.variable(table)
    forecast = given.per_period(table, lambda now: series.forecast(now.case))
    return Component(
        "wind_farms",
        table.index,
        variables={"spill_mw": spill},
        constraints={"spill_min_mw": spill >= 0, "spill_max_mw": spill <= forecast},
        cost_per_hour=spill @ series.values(table, "spill_cost"),
        power_injection=(forecast - spill) @ given.at_bus(table),
    )
