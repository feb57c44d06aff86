"""Generators: output, reserves and ramps."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from jccopf.case import series
from jccopf.case.case import Case
from jccopf.model.component import Component, Inputs, Window
from jccopf.model.power.response import Response


def generators(case: Case, given: Inputs, response: Response) -> Component:
    table = case.generators
    p, spare_up, spare_down = (given.variable(table) for _ in range(3))
    # Written as the need plus a spare part, a reserve costs the solver nothing unless something pays for the spare.
    up, down = response.reserve_up + spare_up, response.reserve_down + spare_down
    highest, lowest, lag = p + up, p - down, given.lag()
    on = given.per_period(table, lambda now: series.on(now.case))
    least = given.per_period(table, lambda now: series.on(now.case) * series.output_range(now.case)[0])
    most = given.per_period(table, lambda now: series.on(now.case) * series.output_range(now.case)[1])
    rise = given.per_period(table, lambda now: series.ramp_limits(now.case)[0] + _start(now))
    fall = given.per_period(table, lambda now: series.ramp_limits(now.case)[1] - _start(now))
    price = given.per_period(table, lambda now: series.marginal_cost(now.case))
    return Component(
        "generators",
        table.index,
        variables={"p_mw": p, "spare_up_mw": spare_up, "spare_down_mw": spare_down},
        outputs={"reserve_up_mw": up, "reserve_down_mw": down, "on": on},
        limits={
            "p_min_mw": lowest >= least,
            "p_max_mw": highest <= most,
            "ramp_up_mw": highest - lag @ lowest <= rise,
            "ramp_down_mw": lag @ highest - lowest <= fall,
        },
        constraints={"reserve_up_mw": spare_up >= 0, "reserve_down_mw": spare_down >= 0},
        cost_per_hour=cp.multiply(price, p)
        + cp.multiply(given.column(table, "cost_0"), on)
        + cp.multiply(given.column(table, "reserve_up_cost"), up)
        + cp.multiply(given.column(table, "reserve_down_cost"), down),
        quadratic_cost=(p, sp.diags_array(np.repeat(series.values(table, "cost_2"), case.periods))),
        power_injection=p @ given.at_bus(table),
        rare=("ramp_up_mw", "ramp_down_mw"),
    )


def _start(now: Window) -> np.ndarray:
    """The output before the first period, in that period's row."""
    start = np.zeros((now.case.periods, len(now.case.generators)))
    start[0] = series.filled(now.case.generators, "p_start_mw", 0)
    return start
