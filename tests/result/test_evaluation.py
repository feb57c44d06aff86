from dataclasses import replace

import numpy as np
import pytest
from judge import solve_ready
from scipy.stats import norm
from small_cases import short

import jccopf


@pytest.fixture(scope="module")
def result():
    return solve_ready(short(), epsilon=0.1)


def test_under_its_own_mixture_each_kind_breaks_at_epsilon(result):
    rates = jccopf.evaluate(result.case, result, samples=50_000).rates
    assert np.allclose(rates.binding, 0.1, atol=0.003)
    assert np.allclose(rates.worst, 0.1, atol=0.006)
    assert rates["any"]["reserve"] == pytest.approx(0.2, abs=0.004)
    assert rates["any"]["all"] >= rates["any"].max()


def test_given_errors_are_counted_one_by_one(result):
    errors = np.zeros((4, 6, 2))
    errors[0, 2] = -500
    found = jccopf.evaluate(result.case, result, errors)
    broken = found.constraints.query("kind == 'reserve' and rate > 0")
    assert broken[["side", "period", "rate"]].drop_duplicates().to_numpy().tolist() == [["up", 3, 0.25]]
    assert found.rates["any"]["all"] == pytest.approx(1 / 24)


def test_a_history_as_long_as_the_horizon_is_one_day(result):
    day = jccopf.demo_case().history.select(slice(6))
    found = jccopf.evaluate(result.case, result, day)
    assert found.samples == 1
    assert found.constraints.equals(jccopf.evaluate(result.case, result, day.errors[None]).constraints)


def test_a_deterministic_dispatch_breaks_half_the_time():
    case = short()
    certain = jccopf.solve(case, uncertainty="deterministic")
    with pytest.raises(jccopf.InputError, match="no mixture of its own"):
        jccopf.evaluate(case, certain)
    assert jccopf.evaluate(case, certain, mixture=case.mixture).rates.binding["reserve"] == pytest.approx(0.5, abs=0.01)


def test_what_does_not_fit_is_refused(result):
    with pytest.raises(jccopf.InputError, match="6 periods"):
        jccopf.evaluate(short(periods=3), result)
    with pytest.raises(jccopf.InputError, match="shape"):
        jccopf.evaluate(result.case, result, np.zeros((5, 2)))
    with pytest.raises(jccopf.InputError, match="samples is 0"):
        jccopf.evaluate(result.case, result, samples=0)
    with pytest.raises(jccopf.InputError, match="samples is True"):
        jccopf.evaluate(result.case, result, samples=True)


def test_like_forecasts_give_each_period_the_errors_of_its_own_kind():
    case = short(periods=2).replace(profiles={"power": [1, 1], "gas": [1, 1], "wind1": [10, 150], "wind2": [10, 100]})
    time = np.arange(400).astype("datetime64[h]").astype("datetime64[s]")
    forecast = np.tile([[10.0, 10], [150, 100]], (200, 1)) + np.random.default_rng(0).random((400, 2))
    history = jccopf.History(("wind1", "wind2"), time, forecast, np.where(forecast > 50, forecast / 10, forecast))
    found = jccopf.evaluate(case, solve_ready(case), history)
    assert found.constraints.query("kind == 'reserve'").groupby("period").rate.max().tolist() == [0, 1]


def test_like_forecasts_are_matched_farm_by_farm():
    case = short(periods=2).replace(profiles={"power": [1, 1], "gas": [1, 1], "wind1": [10, 110], "wind2": [110, 10]})
    time = np.arange(400).astype("datetime64[h]").astype("datetime64[s]")
    forecast = np.tile([[10.0, 110], [110, 10]], (200, 1)) + np.random.default_rng(0).random((400, 2))
    history = jccopf.History(("wind1", "wind2"), time, forecast, forecast - [100, 0] * (forecast > 50))
    found = jccopf.evaluate(case, solve_ready(case, epsilon=0.3), history)
    assert found.periods["reserve"].tolist() == [0, 1]


def test_a_like_row_takes_no_more_wind_away_than_there_is():
    profiles = {"power": [1], "gas": [1], "wind1": [2], "wind2": [2]}
    case = short(periods=1).replace(profiles=profiles, curtailment="fixed")
    time = np.arange(200).astype("datetime64[h]").astype("datetime64[s]")
    forecast = 90 + np.random.default_rng(0).random((200, 2))
    history, result = jccopf.History(("wind1", "wind2"), time, forecast, forecast / 10), solve_ready(case, epsilon=0.2)
    assert 4 < result.generators["reserve_up_mw"].sum() < 160
    assert jccopf.evaluate(case, result, history).rates["any"]["reserve"] == 0


def test_by_default_a_calm_day_is_judged_by_the_errors_of_calm_forecasts():
    case = short(periods=2).replace(profiles={"power": [1, 1], "gas": [1, 1], "wind1": [30, 30], "wind2": [30, 30]})
    rng, time = np.random.default_rng(1), np.arange(20_000).astype("datetime64[h]").astype("datetime64[s]")
    forecast = rng.uniform(10, 90, (20_000, 1)).repeat(2, axis=1)
    history = jccopf.History(("wind1", "wind2"), time, forecast, forecast * rng.normal(1, 0.1, forecast.shape))
    right = jccopf.Mixture(
        history.variables, np.ones((2, 1)), np.zeros((2, 1, 2)), np.tile(9 * np.eye(2), (2, 1, 1, 1))
    )
    result = jccopf.solve(case.replace(curtailment="fixed"), mixture=right)
    assert jccopf.evaluate(result.case, result, history).rates.binding["reserve"] == pytest.approx(0.05, abs=0.015)
    of_any_forecast = norm.sf(norm.ppf(0.95) * 30 / forecast).mean()
    rates = jccopf.evaluate(result.case, result, history, like_forecasts=False).rates
    assert rates.binding["reserve"] == pytest.approx(of_any_forecast, abs=0.01)


def test_a_rate_over_the_horizon_needs_an_autocorrelation(result):
    untied = jccopf.evaluate(result.case, result, mixture=replace(result.mixture, autocorrelation=None))
    assert untied.rates["horizon"].isna().all() and "autocorrelation" in repr(untied)
    independent = jccopf.evaluate(result.case, result, mixture=replace(result.mixture, autocorrelation=(0.0,)))
    assert independent.rates["horizon"]["reserve"] == pytest.approx(1 - 0.8**6, abs=0.02)
