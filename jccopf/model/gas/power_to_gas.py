"""Plants that make gas from power."""

from __future__ import annotations

from jccopf.case import series
from jccopf.case.case import Case
from jccopf.model.component import Component, Inputs, scaled


def power_to_gas(case: Case, given: Inputs) -> Component:
    table = case.power_to_gas
    p = given.variable(table)
    return Component(
        "power_to_gas",
        table.index,
        variables={"p_mw": p},
        limits={"p_min_mw": p >= given.column(table, "p_min_mw"), "p_max_mw": p <= given.column(table, "p_max_mw")},
        cost_per_hour=p @ series.values(table, "cost"),
        power_injection=p @ -given.at_bus(table),
        gas_injection=p @ scaled(series.values(table, "gas_t_per_mwh"), given.at_node(table)),
    )
