import numpy as np
import pytest
from judge import assert_holds
from run_windows import wide
from small_cases import edited

import jccopf


@pytest.fixture
def firm(ready):
    return ready.replace(loads=ready.loads.assign(shed_cost=np.nan))


@pytest.fixture
def spike(series):
    """No dispatch can meet the load of the sixth period."""
    return series.assign(power=np.where(np.arange(72) == 5, 3.0, 0.7))


def test_a_period_that_no_plan_can_serve_loses_what_the_units_lack(firm, spike):
    run = jccopf.roll(firm, spike, 8)
    windows = run.windows
    assert windows["status"].tolist() == ["solved"] * 2 + ["infeasible"] * 4 + ["solved"] * 2
    assert windows["action"].tolist() == ["own plan"] * 2 + ["broken limits"] * 4 + ["own plan"] * 2
    assert windows["cost"].isna().sum() == 4 and run.summary["status"] == "solved"
    assert "short of supply" in windows["cause"][2] and "\n" not in windows["cause"][2]
    short = run.relaxations.query("table == 'islands'")
    assert dict(zip(short["window"], short["period"], strict=True)) == {3: 4, 4: 3, 5: 2, 6: 1}
    lacking = 3 * 960 - firm.generators["p_max_mw"].sum() - spike.filter(like="actual").iloc[5].sum()
    assert run.periods["unserved_mwh"][5] >= lacking > 1000
    assert_holds(run.realised)


def test_a_window_with_no_plan_at_all_is_still_settled(ready, series, monkeypatch):
    monkeypatch.setattr("jccopf.dispatch.dispatcher.Dispatcher.solve_relaxed", lambda *_, **__: None)
    firm = ready.replace(loads=ready.loads.assign(shed_cost=np.nan))
    run = jccopf.roll(firm, series.assign(power=np.where(np.isin(np.arange(72), (0, 5)), 3.0, 0.7)), 7)
    assert run.windows["action"].tolist() == ["no plan", "own plan"] + ["no plan"] * 4 + ["own plan"]
    assert (run.periods["unserved_mwh"] > 1).tolist() == [True, False, False, False, False, True, False]
    assert run.summary["given_up_windows"] == 5 and run.summary["measured_periods"] == 2
    assert_holds(run.realised)


def test_a_storage_drained_beyond_reach_of_its_target_is_filled_again(ready, series):
    case = edited(ready, "storages", "s7", charge_max_t_per_h=1.5)
    lull = series.assign(wind1_forecast=170.0, wind1_actual=np.where(series.index < 4, 0, 170.0))
    lull["wind2_actual"] = lull["wind2_forecast"]
    tiny = jccopf.Mixture(("wind1", "wind2"), np.ones((1, 1)), np.zeros((1, 1, 2)), np.eye(2)[None, None])
    run = jccopf.roll(case, lull, 7, mixture=tiny, step=4)
    assert run.summary["status"] == "solved" and "no plan" not in run.windows["action"].tolist()
    assert wide(run, "storages", "actual_level_t")["s7"][28] == pytest.approx(300, abs=1)


def test_stop_ends_the_run_at_the_failure(firm, spike):
    run = jccopf.roll(firm, spike, 8, on_failure="stop")
    assert run.windows["action"].tolist() == ["own plan", "own plan"]
    assert not run.summary["finished"] and run.summary["status"] == "infeasible"
    assert "2 of 8 windows are solved" in str(run) and "Window 3 is infeasible" in str(run)
    with jccopf.Roller(firm, on_failure="stop") as roller:
        assert roller.plan(spike, spike["time"][5]).status == "infeasible"
        with pytest.raises(jccopf.NotSolvedError):
            roller.carry_out(spike)


def test_a_period_with_no_unit_to_answer_the_errors_is_named_and_still_planned(ready, series):
    events = [{"id": unit, "first_period": 5, "last_period": 5} for unit in ready.generators.index]
    run = jccopf.roll(ready.replace(events=events), series, 6)
    assert run.windows["status"].tolist() == ["solved"] + ["infeasible"] * 4 + ["solved"]
    assert run.windows["action"].tolist() == ["own plan"] + ["fewer margins"] * 4 + ["own plan"]
    assert run.windows["cause"][1].startswith("In period 4, every unit that has a share")
