"""The dispatch's model with `on` as a variable, and without the pipes' law of flow."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from jccopf.case import series
from jccopf.case.grid import positions, selection
from jccopf.dispatch.commitment.fleet import Fleet
from jccopf.dispatch.commitment.lines import line_columns
from jccopf.dispatch.commitment.sharing import shares_of_units_on
from jccopf.margins.margins import Margins
from jccopf.model import assemble
from jccopf.model.compiler import CompiledModel
from jccopf.model.component import Component, Inputs, Weymouth, Window, scaled
from jccopf.model.gas.fuel import linear_fuel
from jccopf.model.gas.storages import fuel_buffers, storages
from jccopf.model.power.cost_curves import cost_curves
from jccopf.model.power.response import Response
from jccopf.model.program import Program

_FIRST_TANGENTS = (0, 1 / 3, 2 / 3, 1)


def commitment_program(fleet: Fleet, margins: Margins, free_shares: bool) -> Program:
    case = fleet.case
    given = Inputs(case)
    parts = [build(case, given) for table, build in assemble.SELF_CONTAINED.items() if len(getattr(case, table))]
    takes_no_share = free_shares | ~(margins.shares * margins.exposure.unit_islands.any(axis=1)).any(axis=0)
    switching = _switching(fleet, given, fleet.kept | (takes_no_share & fleet.gains_nothing_off()))
    response = shares_of_units_on(fleet, margins, switching.variables["on"], free_shares)
    units = _generators(fleet, given, switching, response)
    parts += [response.component, units, *_squares(fleet, given, units)]
    if len(case.lines):
        parts.append(line_columns(case))
    if len(case.cost_curves):
        parts.append(cost_curves(case, given, units))
    if len(case.storages):
        stores = storages(case, given)
        parts += [stores, fuel_buffers(case, given, stores, units.variables["p_mw"], response)]
    if len(case.gas_nodes):
        parts += [linear_fuel(case, given, units), _congestion(given)]
        parts += [_as_transport(given, part) for part in assemble.gas_network(case, given)]
    parts += [switching, *assemble.balances(case, parts)]
    return CompiledModel(parts, given).program(Window(fleet.committed(fleet.available), margins))


def _switching(fleet: Fleet, given: Inputs, settled: np.ndarray) -> Component:
    table, periods = fleet.case.generators, fleet.case.periods
    on, start, stop = (given.variable(table) for _ in range(3))
    before, counted = np.zeros(on.shape), np.ones(on.shape)
    # With no p_start_mw, a unit was as it is in the first period.
    before[0], counted[0] = np.nan_to_num(fleet.was_on), ~np.isnan(fleet.was_on)

    def lately(switch: cp.Variable, lengths: np.ndarray) -> cp.Expression:
        bands = {n: sp.csr_array(sum(sp.eye_array(periods, k=-back) for back in range(int(n)))) for n in set(lengths)}
        return sum(band @ switch @ sp.diags_array((lengths == n).astype(float)) for n, band in bands.items())

    return Component(
        "commitment",
        table.index,
        variables={"on": on, "start": start, "stop": stop},
        constraints={
            "on_min": on >= fleet.available * settled,
            "on_max": on <= fleet.available,
            "start_min": start >= 0,
            "stop_min": stop >= 0,
            "start_max": start <= counted,
            "switches": start - stop == cp.multiply(counted, given.change() @ on - before),
            "min_up": lately(start, fleet.least_up) <= on,
            "min_down": lately(stop, fleet.least_down) <= 1 - on,
        },
        cost_per_hour=start @ (fleet.start_cost / fleet.case.period_hours),
    )


def _generators(fleet: Fleet, given: Inputs, switching: Component, response: Response) -> Component:
    case, table, lag = fleet.case, fleet.case.generators, given.lag()
    on, start, stop = (switching.variables[name] for name in ("on", "start", "stop"))
    p, spare_up, spare_down = (given.variable(table) for _ in range(3))
    up, down = response.reserve_up + spare_up, response.reserve_down + spare_down

    def allowed(ramp: np.ndarray, binds: np.ndarray, at_start: np.ndarray, at_stop: np.ndarray) -> cp.Expression:
        staying = cp.multiply(np.where(binds, ramp, 0), on - start)
        return staying + cp.multiply(at_start, start) + cp.multiply(at_stop, stop) + np.where(binds, 0, np.inf)

    # As in the dispatch, a unit may start at, and stop from, any output.
    rise = allowed(fleet.rise, fleet.rise_binds, fleet.most, np.minimum(fleet.rise, -(lag @ fleet.least)))
    fall = allowed(fleet.fall, fleet.fall_binds, np.minimum(fleet.fall, -fleet.least), lag @ fleet.most)
    prices = ((p, series.marginal_cost(case)), (on, given.column(table, "cost_0")))
    prices += ((up, given.column(table, "reserve_up_cost")), (down, given.column(table, "reserve_down_cost")))  # type: ignore[assignment]
    return Component(
        "generators",
        table.index,
        variables={"p_mw": p, "spare_up_mw": spare_up, "spare_down_mw": spare_down},
        outputs={"on": on},
        limits={
            "output_min_mw": p - down >= cp.multiply(fleet.lowest, on),
            "output_max_mw": p + up <= cp.multiply(fleet.highest, on),
            "rise_mw": p + up - lag @ (p - down) <= rise,
            "fall_mw": lag @ (p + up) - (p - down) <= fall,
        },
        constraints={"reserve_up_mw": spare_up >= 0, "reserve_down_mw": spare_down >= 0},
        cost_per_hour=sum(cp.multiply(price, amount) for amount, price in prices),
        power_injection=p @ given.at_bus(table),
    )


def curved_units(fleet: Fleet) -> tuple[np.ndarray, np.ndarray]:
    """The units whose cost or fuel is quadratic, and the size that each one's square is divided by."""
    table = fleet.case.generators
    units = np.flatnonzero(series.values(table, "cost_2") + series.values(table, "fuel_2"))
    return units, np.maximum(np.maximum(abs(fleet.least), abs(fleet.most)).max(axis=0), 1)[units]


def _squares(fleet: Fleet, given: Inputs, generators: Component) -> Iterator[Component]:
    """The square of an output lies above its tangents and below its chord."""
    table, (units, size) = fleet.case.generators, curved_units(fleet)
    if not len(units):
        return
    chosen, least, most = selection(units, len(table)), fleet.least[:, units], fleet.most[:, units]
    square = given.variable(table.index[units])
    p, on = generators.variables["p_mw"] @ chosen.T, generators.outputs["on"] @ chosen.T

    def line_through(first: np.ndarray, second: np.ndarray) -> cp.Expression:
        return cp.multiply((first + second) / size, p) - cp.multiply(first * second / size, on)

    rules = {"chord_mw": square <= line_through(least, most)}
    for number, part in enumerate(_FIRST_TANGENTS):
        touch = least + part * (most - least)
        rules[f"tangent_{number}_mw"] = square >= line_through(touch, touch)
    cost, fuel = (series.values(table, name)[units] * size for name in ("cost_2", "fuel_2"))
    burnt = square @ scaled(-fuel, chosen @ given.at_node(table, "gas_node")) if fuel.any() else None
    variables = {"square_mw": square}
    yield Component(
        "generators", table.index[units], variables, constraints=rules, cost_per_hour=square @ cost, gas_injection=burnt
    )


def _congestion(given: Inputs) -> Component:
    """What pressures add to the cost of each period, as far as dispatches have shown it."""
    cost = cp.Variable((given.case.periods, 1))
    ids = given.case.gas_nodes.index[:1]
    return Component("gas_nodes", ids, {"congestion": cost}, constraints={"congestion": cost >= 0}, cost_per_hour=cost)


def _as_transport(given: Inputs, part: Component) -> Component:
    """Each pipe carries any flow up to what its ends' pressure limits could drive."""
    law = part.curves.get("weymouth")
    if not isinstance(law, Weymouth):
        return part
    case = given.case
    low, high = (series.values(case.gas_nodes, f"pressure_{side}_bar") ** 2 for side in ("min", "max"))
    start, end = (positions(case.pipes[name], case.gas_nodes.index) for name in ("from_node", "to_node"))
    limits = {
        f"{name}_max_t_per_h": sign * law.flow <= given.constant(np.sign(drop) * np.sqrt(law.coefficient * abs(drop)))
        for name, sign, drop in (("flow", 1, high[start] - low[end]), ("backflow", -1, high[end] - low[start]))
    }
    return replace(part, curves={}, limits=part.limits | limits)
