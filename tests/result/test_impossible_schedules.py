"""Each schedule here balances and keeps every bound, and is still impossible. The exact check must say why."""

import copy

import numpy as np
from two_nodes import ANY, FORWARD, two_nodes

import jccopf
from jccopf.chance.extremes import Quantiles
from jccopf.result.exact import broken_rules, worst_breaches
from jccopf.result.result import schedule_of

UNIT = {"id": "g", "bus": "a", "p_max_mw": 300, "cost_1": 10}
LOAD = {"id": "d", "bus": "a", "p_mw": 100}
FARM = {
    "wind_farms": [{"id": "w", "bus": "a", "capacity_mw": 100}],
    "profiles": {"w": [30]},
    "mixture": jccopf.Mixture(("w",), np.ones((1, 1)), np.zeros((1, 1, 1)), np.full((1, 1, 1, 1), 25.0)),
}


def grid(**tables):
    return jccopf.make_case(periods=1, **{"generators": [UNIT], "loads": [LOAD]} | tables)


def broken_after(case, judged_as=None, **changes):
    """Solve, add each change to its table__column, and name the rules that then fail."""
    result = jccopf.solve(case)
    schedule = copy.deepcopy(schedule_of(result))
    for name, change in changes.items():
        table, column = name.split("__")
        schedule[table][column] += change
    return broken_rules(worst_breaches(judged_as or case, schedule, Quantiles(result.mixture, 0.05)))


def test_a_battery_that_charges_and_discharges_at_once():
    cell = {"id": "cell", "bus": "a", "energy_max_mwh": 9, "charge_max_mw": 50, "discharge_max_mw": 50}
    case = grid(batteries=[cell | {"charge_efficiency": 0.8}])
    changes = {"batteries__charge_mw": 10, "batteries__discharge_mw": 8, "generators__p_mw": 2}
    assert broken_after(case, **changes) == ["charge and discharge at once"]


def test_a_cable_that_makes_power_in_reverse():
    link = {"id": "c", "from_bus": "b", "to_bus": "a", "flow_min_mw": -200, "flow_max_mw": 200, "efficiency": 0.8}
    case = grid(buses=[{"id": "a"}, {"id": "b"}], loads=[LOAD | {"bus": "b"}], links=[link])
    assert broken_after(case) == []
    assert broken_after(case, links__flow_mw=25, generators__p_mw=-45) == ["power balance"]


def test_a_farm_that_delivers_less_than_nothing():
    assert "shed and spill" in broken_after(grid(**FARM), wind_farms__spill_mw=31, generators__p_mw=31)


def test_reserves_that_count_on_spill_under_fixed_curtailment():
    dear = grid(generators=[UNIT | {"reserve_up_cost": 500}], **FARM)
    assert broken_after(dear, judged_as=dear.replace(curtailment="fixed")) == ["reserve chance"]


def test_a_cable_with_no_room_for_the_farms_error():
    farm = FARM | {"wind_farms": [{"id": "w", "bus": "b", "capacity_mw": 100}], "buses": [{"id": "a"}, {"id": "b"}]}
    case = grid(links=[{"id": "c", "from_bus": "b", "to_bus": "a", "flow_max_mw": 50}], **farm)
    assert broken_after(case, judged_as=case.replace(links=case.links.assign(flow_max_mw=31))) == ["link chance"]


def test_a_pipe_that_ignores_its_climb():
    level = two_nodes(ANY, ANY, pipes=[FORWARD | {"weymouth": 5}])
    climbing = level.replace(pipes=level.pipes.assign(climb_m=5, sound_speed_m_per_s=370))
    assert broken_after(level, judged_as=climbing) == ["weymouth"]


def test_a_valve_that_is_neither_open_nor_shut():
    case = two_nodes((50, 55), (45, 60), valves=[FORWARD | {"switchable": 1}])
    assert broken_after(case, gas_nodes__pressure_bar=np.array([0, -2])) == ["valves"]
