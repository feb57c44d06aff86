"""Batteries and pumped storage."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from jccopf.case import series
from jccopf.case.case import Case
from jccopf.model.component import Component, Inputs


def batteries(case: Case, given: Inputs) -> Component:
    table, hours = case.batteries, case.period_hours
    charge, discharge, energy = (given.variable(table) for _ in range(3))
    kept = given.constant((1 - series.values(table, "standing_loss_per_h")) ** hours)
    carried = np.ones((case.periods, len(table)))
    carried[0] = np.isnan(series.values(table, "energy_start_mwh"))
    start = given.at_start(table, lambda now: series.filled(now.case.batteries, "energy_start_mwh", 0))
    before = cp.multiply(carried, given.lag(cyclic=True) @ energy) + start
    stored = cp.multiply(hours * given.column(table, "charge_efficiency"), charge)
    drawn = cp.multiply(hours / given.column(table, "discharge_efficiency"), discharge)
    return Component(
        "batteries",
        table.index,
        variables={"charge_mw": charge, "discharge_mw": discharge, "energy_mwh": energy},
        limits={
            "charge_max_mw": charge <= given.column(table, "charge_max_mw"),
            "discharge_max_mw": discharge <= given.column(table, "discharge_max_mw"),
            "energy_min_mwh": energy >= given.column(table, "energy_min_mwh"),
            "energy_max_mwh": energy <= given.column(table, "energy_max_mwh"),
            "energy_end_min_mwh": energy[-1]
            >= given.parameter((len(table),), lambda now: series.energy_end_min(now.case)),
        },
        constraints={
            "charge_min_mw": charge >= 0,
            "discharge_min_mw": discharge >= 0,
            "energy_balance_mwh": energy == cp.multiply(kept, before) + stored - drawn,
        },
        cost_per_hour=charge @ series.values(table, "charge_cost") + discharge @ series.values(table, "discharge_cost"),
        power_injection=(discharge - charge) @ given.at_bus(table),
    )
