"""Pipes: Weymouth flow and line pack."""

from __future__ import annotations

import cvxpy as cp

from jccopf.case import series
from jccopf.case.case import Case
from jccopf.model.component import Component, Inputs, Weymouth, scaled


def pipes(case: Case, given: Inputs, pressure: cp.Variable) -> Component:
    table = case.pipes
    flow = given.variable(table)
    start, end = given.at_node(table, "from_node"), given.at_node(table, "to_node")
    pack = pressure @ scaled(series.values(table, "linepack"), start + end).T
    cyclic = series.linepack_start(case) is None
    packed, limits = given.change(cyclic) @ pack, {}
    if not cyclic:
        packed = packed - given.at_start(table, lambda now: series.linepack_start(now.case))  # type: ignore[arg-type, return-value]
        limits["linepack_end_min_t"] = cp.sum(pack[-1]) >= given.parameter(
            (), lambda now: series.linepack_end_min(now.case)
        )
    half_packing = packed * (0.5 / case.period_hours)
    inflow, outflow = flow + half_packing, flow - half_packing
    return Component(
        "pipes",
        table.index,
        variables={"flow_t_per_h": flow},
        outputs={"inflow_t_per_h": inflow, "outflow_t_per_h": outflow, "linepack_t": pack},
        limits=limits,
        curves={"weymouth": Weymouth(flow, pressure @ start.T, pressure @ end.T, series.values(table, "weymouth"))},
        gas_injection=flow @ (end - start) - half_packing @ (end + start),
    )
