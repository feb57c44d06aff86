"""roll --commit, on a fleet whose best commitment can be worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from small_cases import short

import jccopf

BASE = {"id": "base", "bus": "a", "p_max_mw": 100, "cost_1": 10}
PEAK = {"id": "peak", "bus": "a", "p_min_mw": 20, "p_max_mw": 100, "cost_1": 30, "start_cost": 70, "p_start_mw": 0}
LAST = {"id": "last", "bus": "a", "p_max_mw": 100, "cost_1": 90}


def fleet(*others, events=None, **peak):
    loads = [{"id": "d", "bus": "a", "p_mw": 1, "profile": "mw"}]
    units = [BASE, PEAK | peak, *others]
    return jccopf.make_case(periods=2, generators=units, loads=loads, profiles={"mw": [1, 1]}, events=events)


def series(*demand):
    return pd.DataFrame({"time": np.datetime64("2024-01-15T00") + np.arange(len(demand)), "mw": demand})


def peak_runs(run):
    return (run.generators.query("id == 'peak'").p_mw > 1).astype(int).tolist()


@pytest.mark.parametrize("step", [1, 2])
def test_minimum_times_reach_across_windows_and_a_resume(step, tmp_path):
    case, demand = fleet(LAST, min_up_h=4, min_down_h=3), series(50, 150, 50, 50, 50, 50, 50, 150, 150, 150, 150)
    jccopf.roll(case, demand, 2, tmp_path / "run", commit=True, step=step)
    run = jccopf.roll(case, demand, 10 // step, tmp_path / "run", commit=True, step=step)
    assert peak_runs(run) == [0, 1, 1, 1, 1, 0, 0, 0, 1, 1]
    assert run.periods.start_cost.tolist() == [0, 70, 0, 0, 0, 0, 0, 0, 70, 0]
    assert (run.summary["status"], run.summary["start_cost"]) == ("solved", 140)


def test_a_roller_commits_as_a_run_does():
    demand, states = series(150, 50, 50, 50, 50), []
    with jccopf.Roller(fleet(min_up_h=3), commit=True) as roller:
        for _ in range(4):
            roller.plan(demand)
            states += roller.carry_out(None)["periods"].units_on.tolist()
    assert states == [2, 2, 2, 1]


def test_an_outage_ends_a_minimum_time():
    case = fleet(events=[{"id": "peak", "first_period": 4, "last_period": 4}], min_up_h=9)
    assert peak_runs(jccopf.roll(case, series(150, *[50] * 6), commit=True)) == [1, 1, 1, 0, 0, 0]


def test_commit_reads_how_long_a_unit_has_run():
    case = fleet(min_up_h=3, p_start_mw=20, state_start_h=2).replace(profiles={"mw": [50, 50]})
    assert jccopf.commit(case).on.peak.tolist() == [1, 0]


def test_a_window_that_no_commitment_serves_names_what_is_short():
    run = jccopf.roll(fleet(), series(50, 250, 50, 50), commit=True)
    assert run.windows.status.tolist() == ["infeasible", "infeasible", "solved"]
    assert run.relaxations.amount.max() == pytest.approx(50, abs=1e-2)


def test_a_minimum_down_time_outlasts_a_window_that_fails():
    case = fleet(min_down_h=5, p_start_mw=20).replace(periods=1)
    run = jccopf.roll(case, series(150, 10, 50, 150, 150, 150, 150), commit=True)
    assert run.generators.query("id == 'peak'").actual_on.tolist() == [1, 0, 0, 0, 0, 0, 1]
    assert [run.summary["unserved_mwh"], run.summary["start_cost"]] == pytest.approx([150, 70], abs=1e-2)


def test_a_unit_that_trips_within_a_window_waits_out_its_minimum_down_time():
    events = [{"id": "peak", "first_period": 2, "last_period": 2, "surprise": 1}]
    case = fleet(LAST, events=events, min_down_h=2).replace(periods=4, profiles={"mw": [1] * 4})
    run = jccopf.roll(case, series(*[150] * 4), commit=True, step=4)
    assert run.generators.query("id == 'peak'").actual_on.tolist() == [1, 0, 0, 1]


def test_a_zero_in_the_series_holds_a_unit_off_and_a_one_leaves_it_free():
    demand = series(150, 150, 150, 50).assign(peak=[1, 0, 1, 1])
    assert peak_runs(jccopf.roll(fleet(LAST), demand, commit=True, step=2)) == [1, 0, 1, 0]


def test_kept_units_follow_the_series():
    run = jccopf.roll(fleet(), series(50, 50, 50, 50).assign(peak=[0, 1, 0, 0]), commit=True, keep=["peak"])
    assert peak_runs(run) == [0, 1, 0]
    with pytest.raises(jccopf.InputError, match="of no use without commit"):
        jccopf.roll(fleet(), series(50, 50), keep=["peak"])


def test_a_run_under_real_errors_holds_its_reserves_on_the_units_that_it_commits(ready, demo):
    run = jccopf.roll(ready, demo.holdout.select(slice(8)).to_frame(), 2, commit=True, step=2)
    assert run.summary["status"] == "solved"
    assert run.periods.units_on.max() < 3
    assert run.generators.groupby("period").participation.sum().tolist() == pytest.approx([1] * 4)


def test_a_resumed_run_still_knows_which_units_were_on(tmp_path):
    case, demand = fleet(on_start=0, p_start_mw=None), series(50, 50, 50, 50)
    jccopf.roll(case, demand, 1, tmp_path / "run")
    assert jccopf.roll(case, demand, 3, tmp_path / "run").periods.start_cost.tolist() == [70, 0, 0]


def test_a_large_fleet_is_rounded_and_falls_back_on_the_closest_commitment(monkeypatch):
    monkeypatch.setattr("jccopf.dispatch.commitment.search._FEW_BINARIES", 0)
    run = jccopf.roll(fleet(min_up_h=2), series(50, 150, 50, 50, 250, 50), commit=True, settle="ramps")
    assert peak_runs(run) == [0, 1, 1, 0, 1]
    assert run.summary["unserved_mwh"] == pytest.approx(50, abs=1e-2)


@pytest.mark.parametrize("outages", [False, True])
def test_the_milp_knows_that_a_spill_shrinks_the_margins(outages):
    case = short(3, first=0).replace(curtailment="proportional")
    case = case.replace(lines=case.lines.assign(limit_emergency_mw=300), profiles=case.profiles.assign(power=0.3))
    found = jccopf.commit(case, gap=1e-3, line_outages=outages)
    assert found.result.summary["spill_mwh"] > 10
    assert found.summary["milp_bound"] == pytest.approx(found.cost, rel=5e-3)


@pytest.mark.parametrize(("start_cost", "last_hours"), [(1000, [1, 1]), (500, [0, 0])])
def test_a_day_that_is_carried_out_whole_pays_for_the_start_that_it_leaves_to_the_next(start_cost, last_hours):
    """Idling through the last two hours of a day costs $800."""
    case = fleet(start_cost=start_cost, p_start_mw=50).replace(periods=24, profiles={"mw": [1] * 24})
    run = jccopf.roll(case, series(*[150] * 22, 50, 50, *[150] * 24), commit=True, step=24, gap=1e-4)
    assert peak_runs(run) == [1] * 22 + last_hours + [1] * 24
    assert run.summary["realised_cost"] == pytest.approx(46 * 2500 + 2 * 500 + min(start_cost, 800), abs=0.1)
