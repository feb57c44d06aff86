"""The list of components, and the balances that join them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import reduce
from operator import add

import cvxpy as cp
import numpy as np

from jccopf.case import series
from jccopf.case.case import Case, grid_of
from jccopf.case.grid import selection
from jccopf.margins.exposure import Exposure
from jccopf.model.component import Component, Inputs
from jccopf.model.gas.connections import connections
from jccopf.model.gas.fuel import linear_fuel, quadratic_fuel
from jccopf.model.gas.loads import gas_loads
from jccopf.model.gas.nodes import gas_nodes
from jccopf.model.gas.pipes import pipes
from jccopf.model.gas.power_to_gas import power_to_gas
from jccopf.model.gas.stations import one_way_stations, two_way_stations
from jccopf.model.gas.storages import fuel_buffers, storages
from jccopf.model.gas.wells import wells
from jccopf.model.power.batteries import batteries
from jccopf.model.power.cost_curves import cost_curves
from jccopf.model.power.generators import generators
from jccopf.model.power.links import links
from jccopf.model.power.loads import loads
from jccopf.model.power.response import Response, free_shares, given_shares
from jccopf.model.power.wind_farms import wind_farms

# Components that need nothing of any other, by their table.
SELF_CONTAINED = {
    "loads": loads,
    "wind_farms": wind_farms,
    "batteries": batteries,
    "links": links,
    "power_to_gas": power_to_gas,
    "wells": wells,
    "gas_loads": gas_loads,
}


def components(case: Case, given: Inputs, exposure: Exposure, choose_shares: bool) -> list[Component]:
    """The whole model but the line limits, which a method adds from the buses' injections once they are broken."""
    parts = [build(case, given) for table, build in SELF_CONTAINED.items() if len(getattr(case, table))]
    stores = storages(case, given) if len(case.storages) else None
    if stores:
        parts.append(stores)
    if len(case.generators):
        response = free_shares(case, given, exposure.unit_islands) if choose_shares else given_shares(case, given)
        parts.extend(_generation(case, given, response, stores))
    if len(case.gas_nodes):
        parts.extend(gas_network(case, given))
    return [*parts, *balances(case, parts)]


def _generation(case: Case, given: Inputs, response: Response, stores: Component | None) -> Iterator[Component]:
    table, units = case.generators, generators(case, given, response)
    yield from (response.component, units)
    if len(case.cost_curves):
        yield cost_curves(case, given, units)
    if series.is_named(table, "gas_node").any():
        yield linear_fuel(case, given, units)
    if series.values(table, "fuel_2").any():
        yield quadratic_fuel(case, given, units)
    if stores and series.is_named(table, "storage").any():
        yield fuel_buffers(case, given, stores, units.variables["p_mw"], response)


def gas_network(case: Case, given: Inputs) -> Iterator[Component]:
    nodes = gas_nodes(case, given)
    pressure = nodes.variables["pressure_bar"]
    yield nodes
    if len(case.pipes):
        yield pipes(case, given, pressure)
    for name in ("short_pipes", "valves"):
        if len(getattr(case, name)):
            yield connections(case, given, pressure, name)
    for name in ("compressors", "regulators"):
        table = getattr(case, name)
        reversible = series.is_named(table, "reverse")
        if not reversible.all():
            yield one_way_stations(case, given, pressure, name, table[~reversible])
        if reversible.any():
            yield two_way_stations(case, given, pressure, name, table[reversible])


def balances(case: Case, parts: list[Component]) -> Iterator[Component]:
    if (power := _total(part.power_injection for part in parts)) is not None:
        grid = grid_of(case)
        first_buses = case.buses.index[np.unique(grid.island_of_bus, return_index=True)[1]]
        yield Component("buses", case.buses.index, outputs={"injection_mw": power})
        balance = power @ selection(grid.island_of_bus, grid.islands) == 0
        yield Component("islands", first_buses, limits={"balance_mw": balance})
    if (gas := _total(part.gas_injection for part in parts)) is not None:
        yield Component("gas_nodes", case.gas_nodes.index, limits={"balance_t_per_h": gas == 0})


def _total(terms: Iterable[cp.Expression | None]) -> cp.Expression | None:
    present = [term for term in terms if term is not None]
    return reduce(add, present) if present else None
