"""Benders cuts that tell the MILP what the pipes' law of flow, which it lacks, does to the fuel.

A node's premium π is its gas price in an exact dispatch, less the period's lowest. With d the gas that is drawn at each
node, by units less their second fuels and by gas loads less what is shed, each congested period gets one of

    Σ π·(d − d̄) ≤ congestion         where the dispatch had the gas: more may be drawn, at the premium
    Σ π·(d − d̄) ≤ −Σ π·emergency     where it needed emergency wells: that much less must be drawn

The gas network is not convex, so these hold only near the dispatch d̄ that gave them.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy.sparse as sp

from jccopf.case.case import Case, evolve
from jccopf.dispatch.commitment.builder import CONGESTION
from jccopf.dispatch.commitment.milp import Cut
from jccopf.elements.cost_curves import CostCurves
from jccopf.elements.element import filled
from jccopf.elements.gas_nodes import GasNodes
from jccopf.elements.generators import Generators
from jccopf.elements.linear import Role
from jccopf.elements.loads import GasLoads, Loads
from jccopf.elements.second_fuels import SecondFuels
from jccopf.elements.wells import Wells
from jccopf.program.affine import Affine
from jccopf.program.program import Program
from jccopf.result.result import Result, schedule_of

# An emergency well costs this many times any other gas or power, so that it is the last resort and yet well scaled.
_TIMES_MORE_EXPENSIVE = 20
_NEGLIGIBLE_T_PER_H = 1e-4
_NEGLIGIBLE_PREMIUM = 1e-3  # as a part of the gas price
# A limit on fuel is set this much, relatively, inside its estimate, since the true one is curved.
_CAUTION = 2e-3


def with_emergency_wells(case: Case) -> Case:
    """The case with a very expensive well at each node where gas is burnt. They follow the case's own wells."""
    units = Generators.of(case)
    least, most = units.output_range
    fuel = units.fuel(most).max(axis=0)
    power_price = max(
        (abs(units.marginal_cost) + 2 * units.cost_2 * abs(most)).max(),
        abs(CostCurves.of(case).segments[1]).max(initial=0),
        filled(Loads.of(case).shed_cost, 0).max(initial=0) / _TIMES_MORE_EXPENSIVE,
    )
    gas_price = max(
        power_price * abs(most - least).max(axis=0)[fuel > 0].sum() / max(fuel.sum(), 1e-9),
        abs(Wells.of(case).price).max(initial=1),
        filled(GasLoads.of(case).shed_cost, 0).max(initial=0) / _TIMES_MORE_EXPENSIVE,
    )
    nodes = list(dict.fromkeys(node for node in units.gas_node if node))
    columns = {column.name: getattr(column, "blank", "") for column in Wells.columns}
    columns |= {
        "node": nodes,
        "flow_max_t_per_h": fuel.sum(),
        "flow_min_t_per_h": 0.0,
        "cost": _TIMES_MORE_EXPENSIVE * gas_price,
    }
    wells = pd.DataFrame(columns, [f"emergency supply at {node}" for node in nodes])
    return evolve(case, wells=pd.concat([case.wells, wells]))


def cuts_from_gas_prices(case: Case, program: Program, result: Result) -> Iterator[Cut]:
    """`result` is a solved dispatch of the case, with or without its emergency wells."""
    schedule = schedule_of(result)
    price = schedule[GasNodes.table]["price"]
    premium = price - price.min(axis=1, keepdims=True)

    def premium_at(nodes: np.ndarray) -> np.ndarray:
        return np.where(nodes >= 0, premium[:, nodes], 0)

    def priced(table: str, column: str, prices: np.ndarray) -> tuple[Affine, np.ndarray]:
        """Each period's Σ prices·column: as a function of the unknowns, and in the dispatch."""
        output = program.output(table, column)
        assert output is not None
        periods = np.arange(prices.size) % case.periods
        weights = sp.csr_array((prices.ravel("F"), (periods, np.arange(prices.size))))
        return Affine(weights @ output.matrix, weights @ output.offset), (prices * schedule[table][column]).sum(axis=1)

    emergency = schedule[Wells.table]["flow_t_per_h"][:, len(case.wells) :]
    emergency_premium = premium_at(Wells.of(result.case).at("node")[len(case.wells) :])
    is_short = emergency.sum(axis=1) > _NEGLIGIBLE_T_PER_H

    unit_premium = premium_at(Generators.of(case).at("gas_node"))
    fuel, burnt = priced(Generators.table, "fuel_t_per_h", unit_premium)
    excess = fuel - np.where(is_short, (1 - _CAUTION) * burnt - (emergency_premium * emergency).sum(axis=1), burnt)
    for kind, node, column in ((GasLoads, "node", "shed_t_per_h"), (SecondFuels, "gas_node", "burn_t_per_h")):
        if len(elements := kind.of(case)):
            saving, saved = priced(kind.table, column, premium_at(elements.at(node)))
            excess = excess - saving + saved
    congestion = Affine.of_columns(program.layout.variable(CONGESTION).places.ravel(), program.width)

    size = unit_premium.max(axis=1)
    is_congested = size > _NEGLIGIBLE_PREMIUM * abs(price).max(axis=1) + 1e-6
    in_t_per_h = 1 / np.where(is_congested, size, 1)
    yield Cut("fuel_limits_t_per_h", (in_t_per_h * excess)[is_congested & is_short], Role.LIMIT)
    yield Cut("fuel_charges_t_per_h", (in_t_per_h * (excess - congestion))[is_congested & ~is_short])
