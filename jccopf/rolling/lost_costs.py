"""The prices at which settling may shed firm load and firm gas, which have no `shed_cost` of their own."""

from __future__ import annotations

import numpy as np

from jccopf.case.case import Case, evolve
from jccopf.dispatch.period_model import LostCosts
from jccopf.elements import elements_of
from jccopf.elements.element import filled
from jccopf.elements.generators import Generators
from jccopf.elements.loads import Demands
from jccopf.options import LOST_GAS_COST, LOST_LOAD_COST, MOST_LOST_GAS_COST, Options

# By default, a tonne of firm gas is worth this many times the lost load that the best unit could serve with it. That
# covers the load, and the penalty for a unit's falling below its ramp. More would only strain the solver.
_FIRM_GAS_PRIORITY = 3.0
# A purely quadratic fuel curve is flat at no output. Its slope counts as at least this part of its mean.
_LEAST_SLOPE = 0.1


def lost_costs(case: Case, options: Options) -> LostCosts:
    """What a blank shed_cost becomes. By default such a load is shed after every other, and firm gas last of all."""
    highest_shed_cost = np.nanmax(case.loads["shed_cost"].to_numpy(float), initial=0)
    highest_gas_shed_cost = np.nanmax(case.gas_loads["shed_cost"].to_numpy(float), initial=0)
    power = options.lost_load_cost or max(LOST_LOAD_COST, highest_shed_cost)

    units = Generators.of(case)
    slope_at_minimum = units.fuel_1 + 2 * units.fuel_2 * np.maximum(units.p_min_mw, 0)
    heat_rates = np.maximum(slope_at_minimum, _LEAST_SLOPE * units.fuel_2 * units.p_max_mw)
    best_heat_rate = heat_rates[heat_rates > 0].min(initial=np.inf)
    above_every_unit = min(_FIRM_GAS_PRIORITY * max(power, highest_shed_cost) / best_heat_rate, MOST_LOST_GAS_COST)
    gas = options.lost_gas_cost or max(LOST_GAS_COST, highest_gas_shed_cost, 1000 * np.ceil(above_every_unit / 1000))
    return LostCosts(float(power), float(gas))


def with_lost_costs(case: Case, lost: LostCosts) -> Case:
    """The case in which every load may be shed."""
    demands = (kind for kind in elements_of(case) if isinstance(kind, Demands))
    costs = {kind.table: filled(kind.shed_cost, lost.gas if kind.is_gas else lost.power) for kind in demands}
    return evolve(case, **{table: getattr(case, table).assign(shed_cost=cost) for table, cost in costs.items()})
