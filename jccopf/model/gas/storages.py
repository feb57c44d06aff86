"""Gas storages, and the reserves that they hold for swings in fuel and in gas loads."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp

from jccopf.case import series
from jccopf.case.case import Case
from jccopf.case.grid import incidence
from jccopf.model.component import Component, Inputs, Products, scaled
from jccopf.model.power.response import Response, moves


def storages(case: Case, given: Inputs) -> Component:
    table, hours = case.storages, case.period_hours
    net, reserve_in, reserve_out, paid_in, paid_out, fullest, emptiest = (given.variable(table) for _ in range(7))
    most_in, most_out, change = net + reserve_in, reserve_out - net, given.change()
    start = given.at_start(table, lambda now: series.values(now.case.storages, "level_start_t"))
    gain_min = given.parameter(
        (len(table),), lambda now: series.level_end_min(now.case) - series.values(now.case.storages, "level_start_t")
    )
    charge_max, discharge_max = given.column(table, "charge_max_t_per_h"), given.column(table, "discharge_max_t_per_h")
    return Component(
        "storages",
        table.index,
        variables={
            "net_charge_t_per_h": net,
            "reserve_charge_t_per_h": reserve_in,
            "reserve_discharge_t_per_h": reserve_out,
            "paid_charge_t_per_h": paid_in,
            "paid_discharge_t_per_h": paid_out,
            "fullest_t": fullest,
            "emptiest_t": emptiest,
        },
        limits={
            "charge_max_t_per_h": paid_in <= charge_max,
            "discharge_max_t_per_h": paid_out <= discharge_max,
            "reserve_charge_max_t_per_h": reserve_in <= charge_max,
            "reserve_discharge_max_t_per_h": reserve_out <= discharge_max,
            "level_max_t": fullest <= given.column(table, "level_max_t"),
            "level_min_t": emptiest >= given.column(table, "level_min_t"),
            "level_end_min_t": hours * cp.sum(net, axis=0) >= gain_min,
        },
        constraints={
            "gas_load_charge_t_per_h": reserve_in >= given.per_period(table, lambda now: now.margins.gas_load_in),
            "gas_load_discharge_t_per_h": reserve_out >= given.per_period(table, lambda now: now.margins.gas_load_out),
            "paid_charge_min_t_per_h": paid_in >= 0,
            "paid_discharge_min_t_per_h": paid_out >= 0,
            "paid_charge_t_per_h": paid_in >= most_in,
            "paid_discharge_t_per_h": paid_out >= most_out,
            "fullest_t": change @ fullest - hours * most_in == start,
            "emptiest_t": change @ emptiest + hours * most_out == start,
        },
        cost_per_hour=paid_in @ series.values(table, "charge_cost") + paid_out @ series.values(table, "discharge_cost"),
        gas_injection=net @ -given.at_node(table),
        stocks=("fullest_t", "emptiest_t"),
    )


def fuel_buffers(case: Case, given: Inputs, stores: Component, p: cp.Variable, response: Response) -> Component:
    """The storages cover f(p + more) − f(p) and f(p) − f(p − less), on top of their gas loads' part."""
    table, units = case.storages, case.generators
    buffers = incidence(units["storage"], table.index)
    linear, quadratic = (scaled(series.values(units, name), buffers) for name in ("fuel_1", "fuel_2"))
    load_in = given.per_period(table, lambda now: now.margins.gas_load_in)
    load_out = given.per_period(table, lambda now: now.margins.gas_load_out)
    short_out = response.more @ linear + load_out - stores.variables["reserve_discharge_t_per_h"]
    short_in = response.less @ linear + load_in - stores.variables["reserve_charge_t_per_h"]
    component = Component("storages", table.index)
    if response.component.variables:
        curves = {
            "reserve_discharge_t_per_h": Products(short_out, response.more, 2 * p + response.more, quadratic),
            "reserve_charge_t_per_h": Products(short_in, response.less, 2 * p - response.less, quadratic),
        }
        return replace(component, curves=dict(curves))
    more_squared = given.per_period(table, lambda now: moves(now)[0] ** 2 @ quadratic)
    less_squared = given.per_period(table, lambda now: moves(now)[1] ** 2 @ quadratic)
    constraints = {
        "reserve_discharge_t_per_h": short_out + cp.multiply(response.more, p) @ (2 * quadratic) + more_squared <= 0,
        "reserve_charge_t_per_h": short_in + cp.multiply(response.less, p) @ (2 * quadratic) - less_squared <= 0,
    }
    return replace(component, constraints=constraints)
