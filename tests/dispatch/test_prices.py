"""Prices and shadow prices against central differences of the cost."""

import numpy as np
import pytest
import small_cases
from judge import solve_ready
from small_cases import edited, with_rows
from two_nodes import ANY, BACKWARD, FORWARD, two_nodes

import jccopf


def slope(change, step):
    return (solve_ready(change(step)).cost - solve_ready(change(-step)).cost) / (2 * step)


def probed(case, period, table, row):
    return with_rows(
        case.replace(profiles=case.profiles.assign(probe=1.0 * (case.profiles.index == period))), **{table: [row]}
    )


@pytest.mark.parametrize(
    ("name", "bus", "period"),
    [("short", "b1", 4), ("short", "b2", 4), ("quarter_hours", "b3", 3), ("two_islands", "x2", 4), ("no_gas", "b4", 4)],
)
def test_power_price(name, bus, period):
    case = small_cases.SMALL_CASES[name]()
    price = solve_ready(case).buses.set_index(["period", "id"]).price[period, bus]
    found = slope(
        lambda mw: probed(case, period, "loads", {"id": "more", "bus": bus, "p_mw": mw, "profile": "probe"}), 1
    )
    assert price == pytest.approx(found / case.period_hours, rel=0.01)


@pytest.mark.parametrize(
    ("name", "node", "period"), [("short", "n1", 2), ("short", "n7", 4), ("quarter_hours", "n4", 3)]
)
def test_gas_price(name, node, period):
    case, row = small_cases.SMALL_CASES[name](), {"id": "more", "node": node, "profile": "probe"}
    price = solve_ready(case).gas_nodes.set_index(["period", "id"]).price[period, node]
    found = slope(lambda flow: probed(case, period, "gas_loads", row | {"flow_t_per_h": flow}), 0.5)
    assert price == pytest.approx(found / case.period_hours, rel=0.01)


@pytest.mark.parametrize(
    ("table", "column", "limits", "step"),
    [
        ("lines", "limit_mw", ["limit_mw", "reverse_limit_mw"], 0.5),
        ("gas_nodes", "pressure_max_bar", ["pressure_max_bar"], 0.05),
        ("gas_nodes", "pressure_min_bar", ["pressure_min_bar"], -0.05),
    ],
)
def test_shadow_prices_add_up_to_what_a_wider_limit_saves(table, column, limits, step):
    case = small_cases.short()
    case = case.replace(pipes=case.pipes.assign(weymouth=0.4 * case.pipes.weymouth))
    binding = solve_ready(case).binding
    totals = binding[(binding.table == table) & binding.limit.isin(limits)].groupby("id").shadow_price.sum()
    name, given = totals.idxmax(), getattr(case, table)[column]
    found = slope(lambda more: edited(case, table, name, **{column: given[name] + more}), step)
    assert totals[name] == pytest.approx(-found * np.sign(step), rel=0.03)


def test_a_binding_line_is_full_but_for_its_margin():
    case = small_cases.short()
    result = solve_ready(case)
    rows = result.binding.query("table == 'lines'").merge(result.lines)
    assert len(rows)
    assert (rows.margin > 1).all()
    assert np.allclose(rows.flow_mw.abs() + rows.margin, case.lines.limit_mw[rows.id], atol=0.02)


def one_bus(demand, **load):
    units = {"id": ["cheap", "dear"], "bus": "b", "p_max_mw": 100, "cost_1": [10, 50]}
    return jccopf.make_case(periods=1, generators=units, loads=[{"id": "d", "bus": "b", "p_mw": demand} | load])


@pytest.mark.parametrize(("demand", "price"), [(0, 10), (100, 50), (150, 50), (200, np.nan)])
def test_at_a_unit_s_capacity_the_price_is_that_of_one_more_mwh(demand, price):
    assert jccopf.solve(one_bus(demand)).buses.price[0] == pytest.approx(price, rel=1e-3, nan_ok=True)


@pytest.mark.parametrize(("station", "price"), [(FORWARD, 1 / 0.9), (BACKWARD, np.nan)])
def test_behind_an_idle_compressor_gas_costs_what_it_would_take_to_get_there(station, price, tmp_path):
    case = two_nodes(
        ANY,
        ANY,
        wells=[{"id": "w", "node": "n0", "flow_max_t_per_h": 100, "cost": 1}],
        gas_loads=[{"id": "e", "node": "n0", "flow_t_per_h": 40}],
        compressors=[station | {"ratio_max": 2, "fuel_fraction": 0.1}],
    )
    jccopf.solve(case).write(tmp_path / "out")
    prices = jccopf.read_result(tmp_path / "out").gas_nodes.price
    assert prices.tolist() == pytest.approx([1, price], rel=1e-3, nan_ok=True)


def test_shadow_prices_times_margins_add_up_to_what_a_smaller_epsilon_costs():
    case = edited(small_cases.short().replace(curtailment="fixed"), "generators", "ccgt", p_max_mw=150)
    safer, riskier = solve_ready(case, epsilon=0.049), solve_ready(case, epsilon=0.051)
    both = safer.binding.merge(riskier.binding, on=["table", "id", "limit", "period"])
    assert both.reserved_x.max() > 1
    explained = ((both.shadow_price_x + both.shadow_price_y) / 2 * (both.margin_x - both.margin_y)).sum()
    assert explained == pytest.approx(safer.cost - riskier.cost, rel=0.02)
