"""Compressors and regulators: the pressure changes by a ratio, in the direction of the flow."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp

from jccopf.case import series
from jccopf.case.case import Case
from jccopf.model.component import Component, Inputs, scaled


def one_way_stations(case: Case, given: Inputs, pressure: cp.Variable, name: str, table: pd.DataFrame) -> Component:
    flow = given.variable(table)
    start, end = given.at_node(table, "from_node"), given.at_node(table, "to_node")
    too_low, too_high = _ratio_rows(start, end, series.values(table, "ratio_min"), series.values(table, "ratio_max"))
    return Component(
        name,
        table.index,
        variables={"inflow_t_per_h": flow},
        limits={
            "flow_max_t_per_h": flow <= given.column(table, "flow_max_t_per_h"),
            "ratio_min_bar": pressure @ too_low.T <= 0,
            "ratio_max_bar": pressure @ too_high.T <= 0,
        },
        constraints={"one_way_t_per_h": flow >= 0},
        gas_injection=flow @ (scaled(1 - series.fuel_fraction(table), end) - start),
    )


def two_way_stations(case: Case, given: Inputs, pressure: cp.Variable, name: str, table: pd.DataFrame) -> Component:
    """`forward` must be 0 or 1. The rows of the direction not taken give way, by what the pressure bounds allow."""
    along, against, forward = (given.variable(table) for _ in range(3))
    backward = 1 - forward
    start, end = given.at_node(table, "from_node"), given.at_node(table, "to_node")
    ratio_min, ratio_max = series.values(table, "ratio_min"), series.values(table, "ratio_max")
    works_back, burnt = (table["reverse"] != "bypass").to_numpy(), series.fuel_fraction(table)
    too_low, too_high = _ratio_rows(start, end, ratio_min, ratio_max)
    back_low, back_high = _ratio_rows(
        end, start, np.where(works_back, ratio_min, 1), np.where(works_back, ratio_max, 1)
    )
    lowest, highest = (series.values(case.gas_nodes, f"pressure_{side}_bar") for side in ("min", "max"))

    def holds_unless(rows: sp.csr_array, other_way: cp.Expression) -> cp.Constraint:
        worst = np.maximum(rows.maximum(0) @ highest + rows.minimum(0) @ lowest, 0)
        return pressure @ rows.T <= cp.multiply(given.constant(worst), other_way)

    stated = series.values(table, "flow_max_t_per_h")
    most = given.per_period(table, lambda now: np.minimum(stated, _all_the_gas(now.case)))
    return Component(
        name,
        table.index,
        variables={"along_t_per_h": along, "against_t_per_h": against, "forward": forward},
        outputs={"two_way_inflow_t_per_h": along - against},
        limits={
            "two_way_ratio_min_bar": holds_unless(too_low, backward),
            "two_way_ratio_max_bar": holds_unless(too_high, backward),
            "reverse_ratio_min_bar": holds_unless(back_low, forward),
            "reverse_ratio_max_bar": holds_unless(back_high, forward),
        },
        constraints={
            "forward_min": forward >= 0,
            "forward_max": forward <= 1,
            "along_min_t_per_h": along >= 0,
            "against_min_t_per_h": against >= 0,
            "along_max_t_per_h": along <= cp.multiply(most, forward),
            "against_max_t_per_h": against <= cp.multiply(most, backward),
        },
        gas_injection=along @ (scaled(1 - burnt, end) - start)
        + against @ (scaled(1 - burnt * works_back, start) - end),
    )


def _ratio_rows(
    inlet: sp.csr_array, outlet: sp.csr_array, ratio_min: np.ndarray, ratio_max: np.ndarray
) -> tuple[sp.csr_array, sp.csr_array]:
    """Times the pressures, how far the outlet's is too low, and too high."""
    return scaled(ratio_min, inlet) - outlet, outlet - scaled(ratio_max, inlet)


def _all_the_gas(case: Case) -> float:
    """A flow that no station needs to pass: every source at its most, and the pipes emptied in one period."""
    made = series.values(case.power_to_gas, "p_max_mw") * series.values(case.power_to_gas, "gas_t_per_mwh")
    pack = 2 * series.values(case.pipes, "linepack").sum() * series.values(case.gas_nodes, "pressure_max_bar").max()
    if case.periods == 1 and series.linepack_start(case) is None:
        pack = 0
    supply = np.maximum(series.well_range(case)[1], 0).sum(axis=1) + np.maximum(-series.gas_demand(case), 0).sum(axis=1)
    stored = series.values(case.storages, "discharge_max_t_per_h").sum()
    return float(supply.max() + made.sum() + stored + pack / case.period_hours)
