"""A battery that takes a share of the errors, on one bus with Gaussian wind."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from small_cases import short

import jccopf
from jccopf.chance.extremes import Quantiles
from jccopf.result.exact import broken_rules, worst_breaches
from jccopf.result.result import schedule_of

SWING = 20 * norm.ppf(0.95)
CELL = {"id": "cell", "bus": "a", "energy_max_mwh": 100, "energy_start_mwh": 50, "participation": 100}
CELL |= {"charge_max_mw": 30, "discharge_max_mw": 30, "discharge_efficiency": 0.8}
UNIT = {"id": "g", "bus": "a", "p_max_mw": 300, "cost_1": 30, "reserve_up_cost": 5, "reserve_down_cost": 5}


def windy(periods=3, units=(UNIT,), **cell):
    errors = np.ones((periods, 1)), np.zeros((periods, 1, 1)), np.full((periods, 1, 1, 1), 400.0)
    return jccopf.make_case(
        periods=periods,
        generators=list(units),
        batteries=[CELL | cell],
        loads=[{"id": "d", "bus": "a", "p_mw": 150}],
        wind_farms=[{"id": "w", "bus": "a", "capacity_mw": 150}],
        profiles={"w": [70] * periods},
        mixture=jccopf.Mixture(("w",), *errors),
    )


@pytest.mark.parametrize("method", ["sqp", "ccp"])
def test_a_fixed_share_is_held_and_breaks_as_often_as_promised(method):
    case = windy(reserve_up_cost=1)
    result = jccopf.solve(case, method=method)
    assert result.batteries[["reserve_up_mw", "reserve_down_mw"]].to_numpy() == pytest.approx(SWING / 4)
    assert result.cost == pytest.approx(3 * (80 * 30 + SWING * (0.75 * 10 + 0.25)))
    assert result.summary["mean_reserve_up_mw"] == pytest.approx(SWING)
    assert jccopf.evaluate(case, result).rates.binding["battery"] == pytest.approx(0.05, abs=0.005)


@pytest.mark.parametrize(
    ("cell", "shares"),
    [({}, 50 * 0.8 / SWING), ({"charge_max_mw": 5}, 15 / SWING), ({"participation": None}, 0)],
)
def test_an_optimal_share_goes_as_far_as_the_energy_or_the_power(cell, shares):
    result = jccopf.solve(windy(**{"participation": 0, "charge_cost": 100} | cell), participation="optimal")
    assert result.batteries.participation.sum() == pytest.approx(shares, abs=1e-3)


def test_reserves_that_add_up_past_the_energy_are_named_and_fail_the_check():
    result = jccopf.solve(windy(periods=6).replace(curtailment="fixed"))
    assert result.status == "infeasible"
    assert f"cell must set aside {6 * SWING / 2 / 0.8:.4g} MWh of its 100" in str(result)
    schedule = schedule_of(jccopf.solve(windy(charge_cost=1)))
    for cell in ({"energy_max_mwh": 75}, {"energy_min_mwh": 25}, {"discharge_max_mw": 8}, {"charge_max_mw": 8}):
        case = windy(**cell)
        assert broken_rules(worst_breaches(case, schedule, Quantiles(case.mixture, 0.05))) == ["batteries"]


def test_a_run_counts_the_errors_that_a_batterys_reserves_miss():
    series = pd.DataFrame({"time": np.datetime64("2024-01-15T00") + np.arange(4), "w_forecast": 70.0})
    series["w_actual"] = [30, 150, 70, 70]
    case = windy(charge_max_mw=15, charge_efficiency=0.9, charge_cost=1)
    run = jccopf.roll(case, series, 1, step=2)
    net = run.batteries.actual_discharge_mw - run.batteries.actual_charge_mw
    wind = series.w_actual[:2] - run.wind_farms.actual_spill_mw
    assert (run.generators.actual_p_mw + wind + net).tolist() == pytest.approx([150, 150], abs=1e-3)
    assert run.periods.battery_violations.tolist() == [1, 1]
    assert jccopf.roll(case, series, 2, settle="reserves").realised.status == "solved"


@pytest.mark.parametrize("curtailment", ["fixed", "proportional"])
def test_commit_lets_the_battery_take_what_a_unit_that_is_off_leaves(curtailment):
    units = [UNIT | {"participation": 1}, UNIT | {"id": "h", "participation": 2, "cost_0": 900}]
    found = jccopf.commit(windy(2, units, participation=1).replace(curtailment=curtailment), gap=0)
    assert found.result.batteries.participation.tolist() == pytest.approx([0.5, 0.5])
    assert found.summary["milp_bound"] == pytest.approx(found.cost, rel=1e-5)


def test_it_keeps_a_joint_guarantee_on_a_network():
    case = short(3).replace(batteries=[CELL | {"bus": "b3", "participation": 60}])
    result = jccopf.solve(case, guarantee="period")
    assert jccopf.evaluate(case, result, seed=5).rates.worst_period["all"] < 0.058
    assert result.batteries.reserve_up_mw.min() > 1
