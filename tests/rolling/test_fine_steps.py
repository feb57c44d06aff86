"""Settling in the steps of actuals that are finer than the plan's periods."""

import numpy as np
import pandas as pd
import pytest

import jccopf
from jccopf.cli.main import main
from jccopf.rolling.fine_steps import sloped

SLOW = {"id": "slow", "bus": "a", "p_max_mw": 200, "cost_1": 10, "p_start_mw": 100}
SLOW |= {"ramp_up_mw_per_h": 40, "ramp_down_mw_per_h": 400}
DEAR = {"id": "dear", "bus": "a", "p_max_mw": 100, "cost_1": 50}
START = pd.Timestamp("2024-01-15")


def windy(*units, **tables):
    farms = [{"id": "w", "bus": "a", "capacity_mw": 100}]
    loads = [{"id": "d", "bus": "a", "p_mw": 150}]
    return jccopf.make_case(
        periods=2, generators=units, loads=loads, wind_farms=farms, profiles={"w": [50] * 2}, **tables
    )


def quarters(*actuals):
    """An hourly series, and the quarter hours whose means it holds."""
    means = np.reshape(actuals, (-1, 4)).mean(axis=1)
    series = pd.DataFrame({"time": pd.date_range(START, periods=len(means), freq="h"), "w_forecast": 50.0})
    fine = pd.DataFrame({"time": pd.date_range(START, periods=len(actuals), freq="15min"), "w": actuals})
    return series.assign(w_actual=means), fine


def rolled(case, series, fine, *arguments, **options):
    return jccopf.roll(case, series, *arguments, actuals=fine, **{"step": 2, "uncertainty": "deterministic"} | options)


GUSTY = quarters(50, 80, 20, 50, 50, 50, 50, 50)


def test_ramps_bind_within_the_hour():
    """The hour's mean is as forecast. The slow unit rises by 10 MW in a step, and the dear one gives 50 + 10 MW."""
    run = rolled(windy(SLOW, DEAR), *GUSTY)
    assert run.generators.query("id == 'slow'").actual_p_mw.tolist() == pytest.approx([100, 70, 80, 90] + [100] * 4)
    assert run.summary["realised_cost"] == pytest.approx((740 * 10 + 60 * 50) / 4, abs=0.01)
    assert run.summary["cost"] == pytest.approx(2000, abs=0.01)
    assert run.periods.time.tolist() == GUSTY[1].time.tolist()
    assert (run.realised.status, run.realised.case.period_hours, run.realised.summary["notes"]) == ("solved", 0.25, [])


def test_lost_load_is_counted_in_steps():
    summary = rolled(windy(SLOW), *GUSTY).summary
    assert [summary["unserved_mwh"], summary["lost_load_hours"]] == pytest.approx([15, 0.5], abs=1e-3)


def test_a_fast_unit_starts_within_the_hour_and_keeps_its_minimum_time():
    fast = DEAR | {"p_min_mw": 5, "start_time_h": 0.1, "min_up_h": 1, "p_start_mw": 0, "start_cost": 9}
    run = rolled(windy(SLOW, fast), *quarters(50, 80, 20, *[50] * 13), commit=True)
    assert run.generators.query("id == 'dear'").actual_on.tolist() == [0, 0] + [1] * 6 + [0] * 8
    assert [run.summary["unserved_mwh"], run.summary["start_cost"]] == pytest.approx([0, 9], abs=1e-3)


def test_an_event_keeps_its_periods():
    events = [{"id": "slow", "first_period": 2, "last_period": 2, "surprise": 1}]
    run = rolled(windy(SLOW, DEAR, events=events), *quarters(*[50] * 16))
    assert run.generators.query("id == 'slow'").actual_on.tolist() == [1] * 4 + [0] * 4 + [1] * 8
    assert run.realised.status == "solved"


@pytest.mark.parametrize("seed", range(5))
def test_a_slope_keeps_each_period_s_mean_and_makes_no_new_peak(seed):
    means = np.random.default_rng(seed).uniform(0, 1, (20, 3))
    values = sloped(means, 12)
    assert values.reshape(20, 12, 3).mean(axis=1) == pytest.approx(means)
    assert (values >= means.min(axis=0) - 1e-12).all() and (values <= means.max(axis=0) + 1e-12).all()
    assert sloped(np.array([0.0, 0, 1, 1]), 2).tolist() == [0] * 4 + [1] * 4
    assert sloped(np.arange(4.0), 2)[2:6].tolist() == [0.75, 1.25, 1.75, 2.25]


def test_gas_and_stocks_hold_and_resume(ready, series, tmp_path):
    hourly = series.filter(like="_actual").to_numpy()[:8]
    values = hourly.repeat(2, axis=0) * np.tile([0.95, 1.05], 8)[:, None]
    fine = pd.DataFrame(values, columns=series.filter(like="_actual").columns)
    fine.insert(0, "time", pd.date_range(series.time[0], periods=16, freq="30min"))
    run = jccopf.roll(ready, series, 3, actuals=fine, step=2)
    assert (run.realised.status, len(run.periods)) == ("solved", 12)
    by_hour = jccopf.roll(ready, series, 3, step=2).summary
    assert run.summary["realised_cost"] == pytest.approx(by_hour["realised_cost"], rel=0.01)

    jccopf.roll(ready, series, 1, tmp_path, actuals=fine, step=2)
    with pytest.raises(jccopf.InputError, match="steps_per_period = 2, not 1"):
        jccopf.roll(ready, series, 3, tmp_path, step=2)
    with pytest.raises(jccopf.InputError, match="a series that differs"):
        jccopf.roll(ready, series, 3, tmp_path, actuals=fine.assign(**{fine.columns[1]: 0.99 * values[:, 0]}), step=2)
    resumed = jccopf.roll(ready, series, 3, tmp_path, actuals=fine, step=2)
    assert resumed.summary["realised_cost"] == pytest.approx(run.summary["realised_cost"], rel=1e-7)


def test_actuals_that_do_not_fit_are_named():
    case = windy(SLOW, DEAR)
    series, fine = GUSTY
    with pytest.raises(jccopf.InputError, match="60 minutes apart"):
        rolled(case, series, fine[::4])
    with pytest.raises(jccopf.InputError, match="no whole period of the run"):
        rolled(case, series, fine.assign(time=fine.time + pd.Timedelta(days=9)))
    with pytest.warns(jccopf.JccopfWarning, match="zones and units"):
        rolled(case, series, fine.assign(w=fine.w / 2))
    with pytest.warns(jccopf.JccopfWarning, match="lacks steps in 1 period"):
        assert rolled(case, series, fine.drop(index=1)).variables.actual[1] == 50


def test_the_commands_take_a_file_of_actuals(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    windy(SLOW).write("case")
    GUSTY[0].to_csv("series.csv", index=False)
    GUSTY[1].to_csv("fine.csv", index=False)
    flags = (
        "case --series series.csv --actuals fine.csv --step 2 --workers 0 --policies deterministic,perfect --out out"
    )
    assert main(["compare", *flags.split()]) == 0
    assert jccopf.read_comparison("out").summary["period_hours"] == 0.25
    assert jccopf.read_run("out/perfect").summary["lost_load_hours"] == 0.5
    assert main(["report", "out/perfect"]) == 0
