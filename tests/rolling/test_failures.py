import numpy as np
import pytest
from numpy.testing import assert_allclose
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


def test_an_earlier_plan_is_followed_while_it_lasts(firm, spike):
    run = jccopf.roll(firm, spike, 8)
    windows = run.windows
    assert windows["status"].tolist() == ["solved"] * 2 + ["infeasible"] * 4 + ["solved"] * 2
    assert windows["action"].tolist() == ["own plan"] * 2 + ["earlier plan"] * 3 + ["nothing"] + ["own plan"] * 2
    assert windows["cost"].isna().sum() == 4 and run.summary["status"] == "infeasible"
    assert "short of supply" in windows["cause"][2] and "\n" not in windows["cause"][2]
    short = run.relaxations.query("table == 'islands'")
    assert dict(zip(short["window"], short["period"], strict=True)) == {3: 4, 4: 3, 5: 2, 6: 1}
    assert run.generators["period"].unique().tolist() == [1, 2, 3, 4, 5, 7, 8]

    with jccopf.Roller(firm) as roller:
        roller.plan(spike)
        roller.carry_out(spike)
        second = roller.plan(spike)
    assert_allclose(run.generators.query("2 <= period <= 5")["p_mw"], second.generators["p_mw"])


def test_with_no_earlier_plan_the_margins_are_dropped(ready, series):
    vast = jccopf.Mixture(("wind1", "wind2"), np.ones((1, 1)), np.zeros((1, 1, 2)), 1e6 * np.eye(2)[None, None])
    run = jccopf.roll(ready, series, 2, mixture=vast)
    assert run.windows["status"].tolist() == ["infeasible"] * 2
    assert run.windows["action"].tolist() == ["no margins"] * 2
    assert_allclose(wide(run, "generators", "reserve_up_mw"), 0, atol=1e-3)


def test_a_storage_drained_beyond_reach_of_its_target_is_filled_again(ready, series):
    case = edited(ready, "storages", "s7", charge_max_t_per_h=1.5)
    lull = series.assign(wind1_forecast=170.0, wind1_actual=np.where(series.index < 4, 0, 170.0))
    lull["wind2_actual"] = lull["wind2_forecast"]
    tiny = jccopf.Mixture(("wind1", "wind2"), np.ones((1, 1)), np.zeros((1, 1, 2)), np.eye(2)[None, None])
    run = jccopf.roll(case, lull, 7, mixture=tiny, step=4)
    level = wide(run, "storages", "actual_level_t")["s7"]
    assert level[4] < 280 and level[28] == pytest.approx(300, abs=0.01)
    assert run.windows["action"][[0, 1, 6]].tolist() == ["own plan", "no margins", "own plan"]


def test_stop_ends_the_run_at_the_failure(firm, spike):
    run = jccopf.roll(firm, spike, 8, on_failure="stop")
    assert run.windows["action"].tolist() == ["own plan", "own plan", "nothing"]
    assert not run.summary["finished"]
    with jccopf.Roller(firm, on_failure="stop") as roller:
        assert roller.plan(spike, spike["time"][5]).status == "infeasible"
        with pytest.raises(jccopf.NotSolvedError):
            roller.carry_out(spike)
