"""A dispatch learns nothing that was not known when it was made."""

import numpy as np
import pytest
from error_checks import assert_same_mixture, total_moments
from scipy.signal import lfilter
from scipy.stats import norm
from small_cases import short

import jccopf
from jccopf import History, JccopfWarning
from jccopf.uncertainty.cleaning import clean
from jccopf.uncertainty.look_ahead import revealed_variables
from jccopf.uncertainty.situations import Timing

HOUR = np.timedelta64(1, "h")


def case_with_history(rows_before, scale_within, scale_after):
    """Errors have a deviation of 2 MW before the horizon, and are so many times larger within it and after it."""
    case = short(periods=2)
    rng, hours = np.random.default_rng(5), np.arange(-rows_before, 300)
    forecast = rng.uniform(50, 70, (len(hours), 2))
    scale = np.select([hours < 0, hours < 2], [1, scale_within], scale_after)[:, None]
    time = np.datetime64(case.start, "s") + hours * HOUR
    history = History(("wind1", "wind2"), time, forecast, forecast + 2 * scale * rng.normal(size=forecast.shape))
    return case.replace(history=history, holdout=None, mixture=None, curtailment="fixed")


def reserve(case, **options):
    return jccopf.solve(case, **options).summary["mean_reserve_up_mw"]


def gaussian_reserve(errors):
    total = errors.sum(axis=1)
    return norm.ppf(0.95) * total.std() - total.mean()


@pytest.mark.parametrize("options", [{"error_model": "gaussian"}, {"uncertainty": "robust"}])
def test_rows_from_the_start_of_the_horizon_on_change_nothing(options):
    stormy = case_with_history(200, 5, 4)
    with pytest.warns(JccopfWarning, match=r"only the 200 rows before the horizon.*--later-history borrow"):
        held = reserve(stormy, **options)
    errors = stormy.history.errors[:200]
    assert held == pytest.approx(gaussian_reserve(errors) if "error_model" in options else -errors.min(axis=0).sum())


def test_borrowing_takes_the_rows_after_the_horizon_and_never_those_within_it():
    case = case_with_history(200, 5, 2)
    expected = gaussian_reserve(np.delete(case.history.errors, [200, 201], axis=0))
    assert reserve(case, error_model="gaussian", later_history="borrow") == pytest.approx(expected)


def test_a_history_that_lies_after_the_horizon_is_refused():
    with pytest.raises(jccopf.InputError, match=r"3 of its rows were known.*--later-history borrow"):
        jccopf.solve(case_with_history(3, 1, 1))


def renewed_forecasts(lead, share, rows=3000, seed=0):
    """Each forecast corrects a day-ahead one by a `share` of the error that was seen `lead` periods before."""
    rng = np.random.default_rng(seed)
    day_ahead = 500 + 15 * lfilter([1], [1, -0.95], rng.normal(size=(rows, 2)), axis=0)
    errors = 20 * lfilter([1], [1, -0.8], rng.normal(size=(rows, 2)), axis=0)
    time = np.datetime64("2022-03-01T00:00:00") + np.arange(rows) * HOUR
    return History(("a", "b"), time, day_ahead + share * np.roll(errors, lead, axis=0), day_ahead + errors)


def revealed(history):
    samples, _ = clean(history, np.ones(len(history)), np.full(2, np.nan))
    return revealed_variables(samples, Timing.of(history))


@pytest.mark.parametrize("seed", range(5))
def test_renewed_forecasts_are_told_from_those_made_in_advance(seed):
    assert revealed(renewed_forecasts(1, 0, seed=seed)) == []
    for lead, share in [(1, 0.8), (2, 0.6), (3, 1), (6, 1)]:
        assert revealed(renewed_forecasts(lead, share, seed=seed)) == ["a", "b"]
    assert revealed(renewed_forecasts(1, 0.8, rows=30, seed=seed)) is None


def test_a_model_reads_no_later_forecast_that_knew_the_actual(tmp_path):
    series = renewed_forecasts(1, 0.8, rows=4000)
    with pytest.warns(JccopfWarning, match="Later forecasts of a, b tell earlier errors"):
        jccopf.ErrorModel(components=2).fit(series.select(slice(3000))).save(tmp_path / "model.json")
    model, later = jccopf.read_model(tmp_path / "model.json"), series.select(slice(3000, None))
    assert_same_mixture(model.predict(later).select(slice(5)), model.predict(later.select(slice(5))))
    # The errors are the autoregression's innovations, which nothing foretells.
    assert np.median(total_moments(model.predict(later))[1]) == pytest.approx(20 * np.sqrt(2), rel=0.12)
    assert jccopf.backtest(model, later, epsilon=0.05).pinball["ratio"].iloc[0] == pytest.approx(1, abs=0.05)


def test_a_case_with_no_earlier_history_may_borrow_from_its_holdout():
    case = case_with_history(0, 5, 1)
    imported = case.replace(history=None, holdout=case.history)
    with pytest.raises(jccopf.InputError, match="--later-history borrow"):
        jccopf.solve(imported)
    held = reserve(imported, error_model="gaussian", later_history="borrow")
    assert held == pytest.approx(gaussian_reserve(case.history.errors[2:]))
