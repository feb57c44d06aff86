"""Gas nodes and their pressures."""

from __future__ import annotations

from jccopf.case.case import Case
from jccopf.model.component import Component, Inputs


def gas_nodes(case: Case, given: Inputs) -> Component:
    table = case.gas_nodes
    pressure = given.variable(table)
    return Component(
        "gas_nodes",
        table.index,
        variables={"pressure_bar": pressure},
        limits={
            "pressure_min_bar": pressure >= given.column(table, "pressure_min_bar"),
            "pressure_max_bar": pressure <= given.column(table, "pressure_max_bar"),
        },
        constraints={"above_vacuum_bar": pressure >= 0},
    )
