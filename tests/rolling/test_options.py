import numpy as np
import pytest

import jccopf


def test_a_rule_follows_each_window_s_forecasts(ready, series):
    run = jccopf.roll(ready, series, 3, uncertainty="rule", reserve_rule="2%load+10%wind")
    wind = (series["wind1_forecast"] + series["wind2_forecast"])[:3]
    np.testing.assert_allclose(run.periods["reserve_up_mw"], 0.02 * run.periods["demand_mw"] + 0.1 * wind, atol=1e-3)


def test_foresight_plans_as_if_the_forecasts_were_the_actuals(ready, series):
    known = series.assign(wind1_forecast=series["wind1_actual"], wind2_forecast=series["wind2_actual"])
    run = jccopf.roll(ready, series, 2, uncertainty="deterministic", foresight=True)
    assert (
        run.windows["cost"].tolist()
        == jccopf.roll(ready, known, 2, uncertainty="deterministic").windows["cost"].tolist()
    )
    with pytest.raises(jccopf.InputError, match="no errors to plan for"):
        jccopf.roll(ready, series, 2, foresight=True)


def test_added_limits_hold_in_every_window(ready, series):
    def cap(model):
        model.constrain(model.column("wells", "flow_t_per_h", "w1") <= 90)

    def most(wells):
        return wells.query("id == 'w1'")["flow_t_per_h"].max()

    assert most(jccopf.roll(ready, series, 2).wells) > 91
    assert most(jccopf.roll(ready, series, 2, extend=cap).wells) == pytest.approx(90, abs=1e-2)
    with jccopf.Roller(ready, extend=cap) as roller:
        assert most(roller.plan(series).wells) == pytest.approx(90, abs=1e-2)


def test_a_window_that_gives_way_books_no_more_than_its_rule(ready, series):
    units = ready.generators.assign(reserve_up_cost=0, reserve_down_cost=0)
    rule = {"uncertainty": "rule", "reserve_rule": "30MW"}
    no_fuel = ready.storages.assign(discharge_max_t_per_h=0.1)
    run = jccopf.roll(ready.replace(generators=units, storages=no_fuel), series, 1, **rule)
    assert run.windows["action"].tolist() == ["fewer margins"]
    assert run.periods[["reserve_up_mw", "reserve_down_mw"]].to_numpy().max() < 30.001
