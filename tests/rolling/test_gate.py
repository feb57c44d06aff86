"""--gate-hours, and the policy that has only the corrected forecast."""

import numpy as np
import pandas as pd
import pytest

import jccopf
from jccopf.rolling.policies import policy_runs


@pytest.fixture(scope="module")
def model(demo):
    return jccopf.ErrorModel(horizon=8).fit(demo.history.select(slice(-600, None)))


def planned(case, series, **options):
    """What the window at 10:00 is planned for."""
    return jccopf.roll(case, series, 1, start=series.time[10], **options).variables.planned.to_numpy()


def with_calm(series, rows):
    calm = series.copy()
    calm.loc[rows, calm.columns.str.endswith("_actual")] *= 0.3
    return calm


@pytest.mark.parametrize("gate_hours", [2, 1.5])
def test_a_plan_sees_the_errors_before_its_gate_and_none_after(ready, series, model, gate_hours):
    options = {"error_model": model, "gate_hours": gate_hours}
    usual = planned(ready, series, **options)
    assert planned(ready, with_calm(series, [8, 9]), **options) == pytest.approx(usual, abs=1e-9)
    assert planned(ready, with_calm(series, [7]), **options) != pytest.approx(usual, abs=0.1)


def test_a_roller_has_the_same_gate(ready, series, model):
    with jccopf.Roller(ready, error_model=model, gate_hours=2) as roller:
        roller.plan(series, start=series.time[10])
        values = roller.carry_out(series)["variables"].planned.to_numpy()
    assert values == pytest.approx(planned(ready, series, error_model=model, gate_hours=2))


def test_persistence_takes_the_last_actual_before_the_gate(ready, series):
    values = planned(ready, series, uncertainty="deterministic", persistence=True, gate_hours=3)
    assert values == pytest.approx(series.filter(like="_actual").loc[6].to_numpy())


def test_a_forecast_that_is_issued_after_the_gate_is_not_read(ready, series):
    early = series.assign(issued=pd.to_datetime(series.time) - pd.Timedelta(hours=12))
    late = series.assign(issued=pd.to_datetime(series.time) - pd.Timedelta(hours=4))
    late.loc[:, late.columns.str.endswith("_forecast")] *= 0.5
    both = pd.concat([early, late], ignore_index=True)
    forecast = series.filter(like="_forecast").loc[10].to_numpy()
    assert planned(ready, both, uncertainty="deterministic") == pytest.approx(forecast / 2)
    assert planned(ready, both, uncertainty="deterministic", gate_hours=5) == pytest.approx(forecast)
    with pytest.raises(jccopf.InputError, match="issued by its gate, 13 h before it"):
        planned(ready, both, uncertainty="deterministic", gate_hours=13)


def test_the_corrected_policy_has_the_forecast_of_chance_and_no_reserve(ready, series, model):
    runs = policy_runs("chance,corrected,deterministic", {"error_model": model, "gate_hours": 1})
    chance, corrected, bare = (jccopf.roll(ready, series, 1, start=series.time[10], **run) for run in runs.values())
    assert corrected.variables.planned.tolist() == pytest.approx(chance.variables.planned.tolist())
    assert not np.allclose(corrected.variables.planned, bare.variables.planned)
    assert corrected.periods.reserve_up_mw[0] == pytest.approx(0, abs=1e-6)
    assert chance.periods.reserve_up_mw[0] > 1
