"""The kinds of element. Each is one file, and every stage loops over `ELEMENTS`."""

from __future__ import annotations

from jccopf.elements.batteries import Batteries
from jccopf.elements.connections import ShortPipes, Valves
from jccopf.elements.cost_curves import CostCurves
from jccopf.elements.element import Element
from jccopf.elements.events import Events
from jccopf.elements.gas_nodes import GasNodes
from jccopf.elements.generators import Generators
from jccopf.elements.interfaces import CaseView
from jccopf.elements.lines import Buses, Lines
from jccopf.elements.links import Links
from jccopf.elements.loads import GasLoads, Loads
from jccopf.elements.pipes import Pipes
from jccopf.elements.power_to_gas import PowerToGas
from jccopf.elements.reserve_products import ReserveProducts, ReserveProviders
from jccopf.elements.second_fuels import SecondFuels
from jccopf.elements.start_costs import StartCosts
from jccopf.elements.stations import Compressors, Regulators
from jccopf.elements.storages import Storages
from jccopf.elements.wells import Wells
from jccopf.elements.wind_farms import WindFarms

ELEMENTS: dict[str, type[Element]] = {
    kind.table: kind
    for kind in (
        *(Buses, Lines, Generators, CostCurves, Loads, WindFarms, Batteries, Links, PowerToGas),
        *(GasNodes, Pipes, ShortPipes, Valves, Compressors, Regulators, Wells, Storages, GasLoads),
        *(SecondFuels, StartCosts, ReserveProducts, ReserveProviders, Events),
    )
}


def elements_of(case: CaseView) -> list[Element]:
    """The kinds that the case has any of."""
    compiled = case.compiled
    return [compiled.elements(kind) for table, kind in ELEMENTS.items() if compiled.tables[table].count]


def uncertain_tables() -> list[str]:
    """The tables whose elements may be variables of a mixture, with the farms first."""
    signs = {table: kind.error_sign for table, kind in ELEMENTS.items() if kind.error_sign is not None}
    return sorted(signs, key=lambda table: (-abs(signs[table]), -signs[table]))


def result_columns() -> dict[str, tuple[str, ...]]:
    """The columns of each table of a result."""
    return {table: kind.results for table, kind in ELEMENTS.items() if kind.results}


def chance_kinds() -> dict[str, str]:
    """The table of each kind of chance constraint."""
    return {kind.chance_kind: table for table, kind in ELEMENTS.items() if kind.chance_kind}


def cost_parts() -> list[str]:
    """The names of the parts into which a result's cost is split."""
    return list(dict.fromkeys(part for kind in ELEMENTS.values() for part in kind.cost_parts))
