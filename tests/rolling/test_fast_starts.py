"""Fast starts in settling, on fleets whose best answer can be worked out by hand."""

import numpy as np
import pandas as pd
import pytest

import jccopf

BASE = {"id": "base", "bus": "a", "p_max_mw": 100, "cost_1": 10}
FAST = {"id": "fast", "bus": "a", "p_min_mw": 20, "p_max_mw": 100, "cost_1": 30, "start_cost": 70, "p_start_mw": 0}
FAST |= {"start_time_h": 0.5}


def windy(*units, periods=6, **tables):
    """A load of 150 MW, of which the forecast wind serves 100."""
    farms = [{"id": "w", "bus": "a", "capacity_mw": 100}]
    loads = [{"id": "d", "bus": "a", "p_mw": 150}]
    profiles = {"w": [100] * periods}
    return jccopf.make_case(
        periods=periods, generators=[BASE, *units], loads=loads, wind_farms=farms, profiles=profiles, **tables
    )


def blowing(*actuals, forecast=100, **columns):
    time = np.datetime64("2024-01-15T00") + np.arange(len(actuals))
    return pd.DataFrame({"time": time, "w_forecast": forecast, "w_actual": actuals, **columns})


def rolled(case, series, *arguments, **options):
    options = {"commit": True, "step": case.periods, "uncertainty": "deterministic"} | options
    return jccopf.roll(case, series, *arguments, **options)


def ran(run, unit="fast"):
    return run.generators.query("id == @unit").actual_on.tolist()


CALM = blowing(100, 0, 0, 100, 100, 100)


def test_a_fast_unit_starts_for_a_calm_and_stops_after_it():
    run = rolled(windy(FAST), CALM)
    assert ran(run) == [0, 1, 1, 0, 0, 0]
    assert run.summary["realised_cost"] == pytest.approx(4 * 500 + 2 * (1000 + 1500) + 70, abs=0.1)
    assert (run.realised.status, run.summary["fell_mwh"]) == ("solved", 0)


@pytest.mark.parametrize(
    ("unit", "options", "series"),
    [
        ({"start_time_h": 1.5}, {}, CALM),
        ({"start_time_h": None}, {}, CALM),
        ({}, {"settle": "reserves"}, CALM),
        ({}, {}, CALM.assign(fast=0)),
        ({}, {"keep": ["fast"]}, CALM.assign(fast=0)),
    ],
)
def test_no_other_unit_is_started(unit, options, series):
    assert ran(rolled(windy(FAST | unit), series, **options)) == [0] * 6


def test_minimum_times_hold():
    assert ran(rolled(windy(FAST | {"min_up_h": 4}), CALM)) == [0, 1, 1, 1, 1, 0]
    run = rolled(windy(FAST | {"min_down_h": 2}), blowing(0, 100, 0, 0, 100, 100))
    assert ran(run) == [1, 0, 0, 1, 0, 0]
    assert run.summary["unserved_mwh"] == pytest.approx(50, abs=1e-2)


def test_a_unit_stays_on_where_it_could_not_rest_before_its_planned_start():
    series = blowing(0, 100, 100, 100, 100, 0, forecast=[100] * 5 + [0])
    assert ran(rolled(windy(FAST | {"min_down_h": 5}), series)) == [1] * 6
    assert ran(rolled(windy(FAST | {"min_down_h": 4}), series)) == [1, 0, 0, 0, 0, 1]


def test_a_unit_comes_down_before_it_stops():
    run = rolled(windy(FAST | {"stop_max_mw": 20}), CALM)
    assert ran(run) == [0, 1, 1, 1, 0, 0]
    assert run.realised.summary["notes"] == []


def test_a_start_is_weighed_against_the_hours_ahead():
    """The start saves $1,000 in each hour of calm, so it pays over three hours and not over one."""
    case = windy(FAST | {"start_cost": 2500}, {"id": "dear", "bus": "a", "p_max_mw": 100, "cost_1": 50})
    assert ran(rolled(case, blowing(100, 0, 0, 0, 100, 100))) == [0, 1, 1, 1, 0, 0]
    assert ran(rolled(case, blowing(100, 100, 100, 100, 100, 0))) == [0] * 6


def test_firm_load_is_served_even_where_the_start_costs_more_than_losing_it():
    case, series = windy(FAST | {"start_cost": 5000}, periods=1), blowing(49.9)
    assert rolled(case, series).summary["unserved_mwh"] == pytest.approx(0, abs=1e-3)
    assert rolled(case, series, lost_load_cost=10_000).summary["unserved_mwh"] == pytest.approx(0.1, abs=1e-3)


def test_a_surprise_is_not_foreseen():
    events = [{"id": "base", "first_period": 3, "last_period": 3, "surprise": 1}]
    run = rolled(windy(FAST | {"start_max_mw": 20}, events=events), blowing(*[100] * 6))
    assert ran(run)[:3] == [0, 0, 1]
    assert run.summary["unserved_mwh"] == pytest.approx(30, abs=1e-2)


@pytest.mark.parametrize("seed", range(4))
def test_any_wind_keeps_the_rules_and_resumes(seed, tmp_path):
    rng = np.random.default_rng(seed)
    times = {f"fast{number}": rng.integers(1, 4, 2) for number in range(3)}
    units = [
        FAST | {"id": name, "p_max_mw": 30, "p_min_mw": 5, "min_up_h": up, "min_down_h": down}
        for name, (up, down) in times.items()
    ]
    case = windy(*units, periods=4)
    series = blowing(*rng.uniform(0, 100, 14), forecast=rng.uniform(0, 100, 14))
    run = rolled(case, series, step=2)
    assert (run.realised.status, run.realised.summary["notes"]) == ("solved", [])
    is_short = run.periods.unserved_mwh.to_numpy() > 1e-2
    for name, (up, down) in times.items():
        on = np.array(ran(run, name))
        switches = np.flatnonzero(np.diff(on, prepend=0))
        assert (np.diff(switches) >= np.where(on[switches[:-1]], up, down)).all()
        for period in np.flatnonzero(is_short & (on == 0)):
            assert on[max(period - down, 0) : period].any()

    rolled(case, series, 3, tmp_path / "run", step=2)
    resumed = rolled(case, series, None, tmp_path / "run", step=2)
    assert resumed.summary["realised_cost"] == pytest.approx(run.summary["realised_cost"], rel=1e-9)


def test_gas_and_stocks_are_looked_ahead_too(ready, series):
    case = ready.replace(generators=ready.generators.assign(start_time_h=0.5))
    run = jccopf.roll(case, series, 2, commit=True, step=4, uncertainty="deterministic")
    assert run.realised.status == "solved"
    assert run.summary["unserved_mwh"] == pytest.approx(0, abs=1e-2)
