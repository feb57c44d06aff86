"""Pipes: Weymouth flow and line pack."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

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
    idle = 1.0 * ((end - start) @ _pressure_groups(case, given) == 0)
    return Component(
        "pipes",
        table.index,
        variables={"flow_t_per_h": flow},
        outputs={"inflow_t_per_h": inflow, "outflow_t_per_h": outflow, "linepack_t": pack},
        limits=limits,
        constraints={"bypassed_t_per_h": cp.multiply(given.constant(idle), flow) == 0} if idle.any() else {},
        curves={"weymouth": Weymouth(flow, pressure @ start.T, pressure @ end.T, series.values(table, "weymouth"))},
        gas_injection=flow @ (end - start) - half_packing @ (end + start),
    )


def _pressure_groups(case: Case, given: Inputs) -> np.ndarray:
    """A label for each node, shared by those that are tied to one pressure.

    A pipe within a group carries nothing. Left to Weymouth's equation, which is flat there, that is found only slowly.
    """
    ties = [case.short_pipes, case.valves[series.values(case.valves, "open") > 0]]
    for table in (case.compressors, case.regulators):
        is_tie = (series.values(table, "ratio_min") == 1) & (series.values(table, "ratio_max") == 1)
        ties += [table[is_tie]] if is_tie.any() else []
    links = [given.at_node(tie, "from_node").T @ given.at_node(tie, "to_node") for tie in ties if len(tie)]
    if not links:
        return np.arange(len(case.gas_nodes))
    return connected_components(sp.csr_array(sum(links)), directed=False)[1]
