"""Reserve products and start costs by time off, against schedules worked out by hand."""

import itertools

import numpy as np
import pandas as pd
import pytest

import jccopf
from jccopf.chance.extremes import Quantiles
from jccopf.elements.generators import Generators
from jccopf.result.exact import broken_rules, worst_breaches
from jccopf.result.result import schedule_of

CHEAP = {"id": "cheap", "bus": "a", "p_max_mw": 100, "cost_1": 10}
DEAR = {"id": "dear", "bus": "a", "p_max_mw": 100, "cost_1": 40}
SPIN = {"id": "spin", "direction": "up", "requirement_mw": 30}


def plant(demand, products=(), eligible=("cheap",), units=(CHEAP, DEAR), profiles=None, **more):
    providers = [
        {"id": f"{product['id']} {unit}", "product": product["id"], "generator": unit}
        for product in products
        for unit in eligible
    ]
    return jccopf.make_case(
        periods=len(demand),
        generators=list(units),
        loads=[{"id": "town", "bus": "a", "p_mw": 1, "profile": "day"}],
        profiles={"day": demand} | (profiles or {}),
        reserve_products=list(products) or None,
        reserve_providers=providers or None,
        **more,
    )


def near(values):
    return pytest.approx(values, abs=2e-3)


def cheap_output(result):
    return result.generators.query("id == 'cheap'").p_mw.tolist()


@pytest.mark.parametrize("hours", [1, 0.25])
def test_a_product_is_priced_at_the_energy_that_it_displaces(hours, tmp_path):
    case = plant([90, 90, 50], [SPIN | {"profile": "need"}], profiles={"need": [1, 0.5, 1]}, period_hours=hours)
    jccopf.solve(case).write(tmp_path / "result")
    result = jccopf.read_result(tmp_path / "result")
    assert cheap_output(result) == near([70, 85, 50])
    assert result.reserve_providers.reserve_mw.tolist() == near([30, 15, 30])
    assert result.reserve_products.price.tolist() == near([30, 30, 0])


def test_a_shortfall_is_taken_where_it_is_cheaper():
    result = jccopf.solve(plant([90], [SPIN | {"shortfall_cost": 12}]))
    assert result.reserve_products.loc[0, ["shortfall_mw", "price"]].tolist() == near([20, 12])
    assert result.summary["costs"]["reserve"] == pytest.approx(240, abs=0.01)


def test_a_requirement_out_of_reach_is_named():
    result = jccopf.solve(plant([190], [SPIN]))
    assert result.status == "infeasible"
    assert "requirement_mw" in result.relaxations["limit"].tolist()


def test_a_downward_product_keeps_a_unit_above_its_minimum():
    case = plant([90], [SPIN | {"direction": "down"}], ["dear"], [CHEAP, DEAR | {"p_min_mw": 5}])
    assert cheap_output(jccopf.solve(case)) == near([55])


def test_the_largest_unit_is_held_back_to_what_the_others_can_cover():
    product = SPIN | {"requirement_mw": 0, "largest_unit": 1}
    spare = {"id": "spare", "bus": "a", "p_max_mw": 60, "cost_1": 90}
    result = jccopf.solve(plant([90], [product], ["spare"], [CHEAP, DEAR, spare]))
    assert cheap_output(result) == near([60])
    assert result.reserve_products.loc[0, ["required_mw", "price"]].tolist() == near([60, 30])


def test_products_share_the_ramp_of_their_response_times():
    fast = SPIN | {"id": "fast", "response_minutes": 5, "shortfall_cost": 9}
    slow = SPIN | {"id": "slow", "response_minutes": 10, "shortfall_cost": 4}
    result = jccopf.solve(plant([10], [fast, slow], units=[CHEAP | {"ramp_up_mw_per_h": 120}, DEAR]))
    assert result.reserve_providers.reserve_mw.tolist() == near([10, 10])


def test_a_product_counts_towards_the_limits_of_a_start_and_a_stop():
    unit = CHEAP | {"p_start_mw": 0, "start_max_mw": 50, "stop_max_mw": 40}
    product = SPIN | {"profile": "need"}
    case = plant([90] * 3, [product], units=[unit, DEAR], profiles={"need": [1, 1, 0]}, commitment={"cheap": [1, 1, 0]})
    assert cheap_output(jccopf.solve(case)) == near([20, 10, 0])


def test_products_and_the_chance_reserve_share_no_megawatt():
    case = plant(
        [120],
        [SPIN],
        units=[CHEAP | {"participation": 1}, DEAR | {"participation": 0}],
        profiles={"wind": [20]},
        wind_farms=[{"id": "wind", "bus": "a", "capacity_mw": 60}],
        mixture=jccopf.Mixture(("wind",), np.ones((1, 1)), np.zeros((1, 1, 1)), np.full((1, 1, 1, 1), 25.0)),
        curtailment="fixed",
    )
    assert cheap_output(jccopf.solve(case, epsilon=0.05)) == near([100 - 30 - 5 * 1.644854])


@pytest.mark.parametrize("change", [-1, 1])
def test_the_exact_check_sees_too_little_reserve_and_too_much(change):
    case = plant([90], [SPIN])
    schedule = schedule_of(jccopf.solve(case))
    schedule["reserve_providers"]["reserve_mw"] += change
    breaches = worst_breaches(case, schedule, Quantiles(jccopf.Mixture.certain(1), 0.05))
    assert broken_rules(breaches) == ["reserve products"]


def test_commit_starts_a_unit_for_its_reserve():
    units = [CHEAP, DEAR | {"p_min_mw": 10, "cost_0": 50}]
    commitment = jccopf.commit(plant([60, 90, 60], [SPIN], ["cheap", "dear"], units))
    assert commitment.on.dear.tolist() == [0, 1, 0]


def test_settling_releases_the_products():
    series = pd.DataFrame({"time": np.datetime64("2024-01-15T00") + np.arange(2), "day": [90, 90]})
    case = plant([90], [SPIN])
    case = case.replace(reserve_providers=case.reserve_providers.assign(cost=2))
    run = jccopf.roll(case, series, 2)
    cheap = run.generators.query("id == 'cheap'")
    assert [*cheap.p_mw, *cheap.actual_p_mw] == near([70, 70, 90, 90])
    assert run.summary["realised_costs"]["reserve"] == pytest.approx(120, abs=0.01)
    assert run.realised.status == "solved"


STEPS = {"generator": ["dear", "dear"], "off_h": [4, 2], "extra_cost": [900, 100]}


@pytest.mark.parametrize(
    ("state", "wanted"),
    [
        ({"on_start": 0, "state_start_h": 0.5}, 7),
        ({"on_start": 0, "state_start_h": 1}, 107),
        ({"on_start": 0, "state_start_h": 3}, 907),
        ({"on_start": 1, "state_start_h": 9}, 7),
        ({}, 907),
    ],
)
def test_a_start_costs_more_the_longer_a_unit_was_off(state, wanted):
    case = plant([50] * 7, units=[CHEAP, DEAR | {"start_cost": 7} | state], start_costs=STEPS)
    on = np.column_stack([np.ones(7), [0, 1, 0, 1, 0, 0, 1]])
    assert Generators.of(case).switching_cost(on).tolist() == [0, wanted, 0, 7, 0, 0, 107]


@pytest.mark.parametrize("seed", range(6))
def test_commit_weighs_cold_starts_as_enumeration_does(seed):
    random = np.random.default_rng(seed)
    demand = random.choice([60, 130], 7, p=[0.7, 0.3])
    state = {"on_start": seed % 2, "state_start_h": seed // 2 + 1}
    unit = DEAR | {"p_min_mw": 10, "cost_0": 20, "start_cost": 7} | state
    case = plant(demand, units=[CHEAP, unit], start_costs=STEPS)

    def cost(on):
        dear = np.maximum(demand - 100, 10) * on
        total = (10 * (demand - dear) + 40 * dear + 20 * on).sum()
        hours_off = 0 if state["on_start"] else state["state_start_h"]
        for is_on in on:
            total += is_on * (907 if hours_off >= 4 else 107 if hours_off >= 2 else 7 if hours_off else 0)
            hours_off = 0 if is_on else hours_off + 1
        return total

    choices = (np.array(on) for on in itertools.product([0, 1], repeat=7))
    least = min(cost(on) for on in choices if (on >= (demand > 100)).all())
    assert jccopf.commit(case, gap=1e-6).cost == pytest.approx(least, abs=0.01)


def test_a_start_cost_that_falls_is_refused():
    with pytest.raises(jccopf.InputError, match=r"column extra_cost: a start may not cost less"):
        plant([50], start_costs=STEPS | {"extra_cost": [50, 100]})
