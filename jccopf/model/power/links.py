"""Controllable links, such as HVDC lines."""

from __future__ import annotations

from jccopf.case import series
from jccopf.case.case import Case
from jccopf.model.component import Component, Inputs, scaled


def links(case: Case, given: Inputs) -> Component:
    table = case.links
    flow = given.variable(table)
    sender, receiver = given.at_bus(table, "from_bus"), given.at_bus(table, "to_bus")
    moved = scaled(series.values(table, "efficiency"), receiver) - sender
    return Component(
        "links",
        table.index,
        variables={"flow_mw": flow},
        limits={
            "flow_min_mw": flow >= given.column(table, "flow_min_mw"),
            "flow_max_mw": flow <= given.column(table, "flow_max_mw"),
        },
        cost_per_hour=flow @ series.values(table, "cost"),
        power_injection=flow @ moved - given.column(table, "loss_mw") @ receiver,
    )
