"""Starts, stops, outages, minimum times and must-run, on one bus, against schedules worked out by hand."""

import numpy as np
import pytest

import jccopf
from jccopf.chance.extremes import Quantiles
from jccopf.dispatch.commitment.search import committed_window
from jccopf.elements.generators import Generators
from jccopf.options import Options
from jccopf.result.exact import broken_rules, worst_breaches
from jccopf.result.result import schedule_of

STEAM = {"id": "steam", "bus": "a", "p_min_mw": 30, "p_max_mw": 200, "cost_1": 10}
SLOW = STEAM | {"ramp_up_mw_per_h": 25, "ramp_down_mw_per_h": 35}
TURBINE = {"id": "turbine", "bus": "a", "p_max_mw": 400, "cost_1": 70}


def plant(demand, unit, profiles=None, **more):
    return jccopf.make_case(
        periods=len(demand),
        generators=[unit, TURBINE],
        loads=[{"id": "town", "bus": "a", "p_mw": 1, "profile": "day"}],
        profiles={"day": demand} | (profiles or {}),
        **more,
    )


def output(result):
    assert result.status == "solved", str(result)
    return pytest.approx(result.generators.query("id == 'steam'").p_mw.tolist(), abs=1e-3)


def no_errors(case):
    return Quantiles(jccopf.Mixture.certain(case.periods), 0.05)


@pytest.mark.parametrize(
    ("limits", "wanted"),
    [
        ({}, [0, 55, 80, 65, 0]),
        ({"start_max_mw": 40, "stop_max_mw": 30}, [0, 40, 65, 30, 0]),
        ({"start_max_mw": np.inf, "stop_max_mw": np.inf}, [0, 200, 200, 200, 0]),
    ],
)
def test_a_unit_starts_and_stops_within_its_limits(limits, wanted):
    case = plant([10, 300, 300, 300, 10], SLOW | limits)
    assert output(jccopf.solve(case.replace(commitment={"steam": [0, 1, 1, 1, 0]}))) == wanted
    assert output(jccopf.commit(case, gap=0).result) == wanted


@pytest.mark.parametrize(
    ("before", "wanted"),
    [({"p_start_mw": 0}, 55), ({"on_start": 0}, 55), ({}, 200), ({"p_min_mw": -90, "p_start_mw": -70}, -45)],
)
def test_the_state_before_the_horizon_limits_the_first_period(before, wanted):
    case = plant([300], SLOW | before, commitment={"steam": [1]})
    assert output(jccopf.solve(case)) == [wanted]
    assert output(jccopf.commit(case, keep="steam").result) == [wanted]


@pytest.mark.parametrize(
    ("loose", "strict"),
    [
        ({"start_max_mw": np.inf}, {}),
        ({"stop_max_mw": np.inf}, {}),
        ({}, {"start_max_mw": 50}),
        ({"start_max_mw": np.inf, "stop_max_mw": 90}, {"must_take": 1, "start_max_mw": np.inf}),
    ],
)
def test_the_exact_check_refuses_a_schedule_that_needs_looser_rules(loose, strict):
    loose_case, strict_case = (
        plant([300] * 4, SLOW | rules, commitment={"steam": [0, 1, 1, 0]}) for rules in (loose, strict)
    )
    schedule = schedule_of(jccopf.solve(loose_case))
    assert not broken_rules(worst_breaches(loose_case, schedule, no_errors(loose_case)))
    assert broken_rules(worst_breaches(strict_case, schedule, no_errors(strict_case)))


def test_a_stop_that_is_out_of_reach_is_named():
    result = jccopf.solve(plant([300, 300], SLOW | {"p_start_mw": 190}, commitment={"steam": [1, 0]}))
    assert result.status == "infeasible"
    assert "steam stops in period 2" in str(result) and "stop_max_mw" in str(result)


@pytest.mark.parametrize("part", [0, 0.1, 0.5])
@pytest.mark.parametrize("by_event", [True, False])
def test_a_derating_overrules_the_ramps_where_it_begins_and_ends(part, by_event):
    unit = SLOW | {"p_min_mw": 90, "p_start_mw": 200}
    if by_event:
        event = {"id": "steam", "availability": part, "first_period": 2, "last_period": 3}
        case = plant([300] * 4, unit, events=[event])
    else:
        case = plant([300] * 4, unit | {"availability_profile": "cooling"}, {"cooling": [1, part, part, 1]})
    wanted = [200, 200 * part, 200 * part, 200]
    assert output(jccopf.solve(case)) == wanted
    assert output(jccopf.commit(case, gap=0).result) == wanted


def test_a_derating_that_ended_with_the_last_window_overrules_the_first_ramp():
    event = {"id": "steam", "availability": 0.1, "start": "2024-05-01T00:00", "end": "2024-05-01T06:00"}
    unit = SLOW | {"p_min_mw": 90, "p_start_mw": 20}
    assert output(jccopf.solve(plant([300], unit, events=[event], start="2024-05-01T06:00"))) == [200]
    assert output(jccopf.solve(plant([300], unit | {"availability_profile": "all"}, {"all": [1]}))) == [200]


def test_an_availability_that_drifts_leaves_the_ramps_in_force():
    case = plant([300] * 3, SLOW | {"p_start_mw": 40, "availability_profile": "air"}, {"air": [0.9, 0.95, 0.92]})
    assert output(jccopf.solve(case)) == [65, 90, 115]


def test_a_maximum_below_the_minimum_is_a_stop_like_any_other():
    case = plant([300] * 5, SLOW | {"maximum_profile": "cap"}, {"cap": [1, 1, 0.1, 1, 0.3]})
    assert output(jccopf.solve(case)) == [100, 65, 0, 55, 60]
    assert output(jccopf.commit(case, gap=0).result) == [100, 65, 0, 55, 60]


def test_a_unit_that_is_derated_to_its_minimum_takes_no_share():
    errors = jccopf.Mixture(("wind",), np.ones((2, 1)), np.zeros((2, 1, 1)), np.full((2, 1, 1, 1), 16.0))
    case = plant(
        [300, 300],
        STEAM,
        {"wind": [20, 20]},
        wind_farms=[{"id": "wind", "bus": "a", "capacity_mw": 50}],
        mixture=errors,
        events=[{"id": "steam", "availability": 0.1, "first_period": 2}],
    )
    assert jccopf.solve(case).generators.participation.tolist() == pytest.approx([1 / 3, 2 / 3, 0, 1])


def test_no_availability_is_a_stop_with_its_down_time_and_its_costs():
    unit = STEAM | {"availability_profile": "up", "min_down_h": 2, "start_cost": 500, "stop_cost": 40}
    commitment = jccopf.commit(plant([100] * 5, unit, {"up": [1, 1, 0, 1, 1]}), gap=0)
    assert commitment.on.steam.sum() == 3
    assert commitment.cost == pytest.approx(300 * 10 + 200 * 70 + 540)


@pytest.mark.parametrize("period_hours", [1 / 12, 0.0833333333, 0.083333, 0.083, 0.0834])
@pytest.mark.parametrize(("hours", "periods"), [(0.5, 6), (0.166667, 2), (0.167, 2), (0.2, 3)])
def test_a_minimum_time_takes_the_periods_that_are_meant(period_hours, hours, periods):
    unit = STEAM | {"cost_1": 90, "min_up_h": hours + 0.25, "on_start": 1, "state_start_h": 0.25}
    assert jccopf.commit(plant([100] * 8, unit, period_hours=period_hours), gap=0).on.steam.sum() == periods
    unit = STEAM | {"min_up_h": hours, "on_start": 0}
    demand = [100] * periods + [10] * (8 - periods)
    assert jccopf.commit(plant(demand, unit, period_hours=period_hours), gap=0).on.steam.sum() == periods


@pytest.mark.parametrize(
    ("rules", "out", "wanted"),
    [
        ({"must_run": 1}, None, [1, 1, 1, 1, 1]),
        ({"must_run": 1, "min_up_h": 4, "min_down_h": 2, "on_start": 0}, 2, [1, 0, 0, 1, 1]),
        ({"must_run_profile": "heat"}, None, [0, 1, 0, 0, 1]),
        ({"must_run_profile": "heat", "min_up_h": 4}, 4, [1, 1, 0, 0, 1]),
    ],
)
def test_a_must_run_unit_is_stopped_only_by_an_outage(rules, out, wanted):
    events = [{"id": "steam", "first_period": out, "last_period": out}] if out else None
    unit = STEAM | {"cost_1": 90, "start_cost": 1} | rules
    case = plant([100] * 5, unit, {"heat": [0, 2, 0, 0, 0.1]}, events=events)
    on = jccopf.commit(case, gap=0).on.steam
    assert on.tolist() == wanted


def test_a_must_take_unit_gives_all_that_it_has_and_takes_no_share():
    errors = jccopf.Mixture(("wind",), np.ones((3, 1)), np.zeros((3, 1, 1)), np.full((3, 1, 1, 1), 16.0))
    unit = SLOW | {"cost_1": 500, "must_take": 1, "availability_profile": "sun"}
    farms = [{"id": "wind", "bus": "a", "capacity_mw": 50}]
    case = plant([300] * 3, unit, {"sun": [0, 0.9, 0.4], "wind": [20] * 3}, wind_farms=farms, mixture=errors)
    for result in (jccopf.solve(case), jccopf.solve(case, participation="optimal"), jccopf.commit(case).result):
        assert output(result) == [0, 180, 80]
        assert result.generators.participation.tolist() == pytest.approx([0, 1] * 3, abs=1e-6)


@pytest.mark.parametrize(
    ("cost", "held", "wanted"),
    [
        (10, [np.nan, 0, np.nan, np.nan, np.nan], [1, 0, 0, 0, 1]),
        (10, [np.nan, 0, 1, np.nan, np.nan], [1, 0, 1, 1, 1]),
        (90, [np.nan, np.nan, np.nan, 1, np.nan], [0, 0, 0, 1, 1]),
    ],
)
def test_a_held_state_stands_and_the_minimum_times_follow_from_it(cost, held, wanted):
    case = plant([120, 100, 100, 100, 100], STEAM | {"cost_1": cost, "min_up_h": 2, "min_down_h": 3, "on_start": 1})
    held = np.column_stack([held, np.full(5, np.nan)])
    result = committed_window(case, no_errors(case), Options(gap=0), None, held).result
    assert Generators.of(result.case).on[:, 0].tolist() == wanted


def test_switches_are_charged_from_the_state_before():
    units = Generators.of(plant([100] * 3, STEAM | {"start_cost": 100, "stop_cost": 7}))
    on = np.array([[1, 1], [0, 1], [1, 1]])
    assert units.switching_cost(on).tolist() == [0, 7, 100]
    assert units.switching_cost(on, np.zeros(2)).tolist() == [100, 7, 100]
