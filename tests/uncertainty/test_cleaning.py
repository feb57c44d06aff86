from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from error_checks import assert_same_mixture, total_moments
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from jccopf import ErrorModel, InputError, JccopfWarning
from jccopf.mixture import checked_mixture
from jccopf.uncertainty import cleaning
from jccopf.uncertainty.samples import autocorrelation_time

CAPACITY = np.array([200.0, 120.0])


def cleaned(history, capacity=CAPACITY):
    return cleaning.clean(history, np.ones(len(history)), capacity)


def with_actual(history, rows, value):
    actual = history.actual.copy()
    actual[rows, 0] = value
    return replace(history, actual=actual)


@pytest.mark.parametrize(
    ("rows", "value", "capacity", "dropped"),
    [
        ([5, 9], np.nan, CAPACITY, {cleaning.BLANK: 2}),
        ([5], np.inf, CAPACITY, {cleaning.BLANK: 1}),
        ([5], -1.5, CAPACITY, {}),
        ([5], 203.0, CAPACITY, {}),
        ([5], -30.0, CAPACITY, {cleaning.OUT_OF_BOUNDS: 1}),
        ([5], 260.0, CAPACITY, {cleaning.OUT_OF_BOUNDS: 1}),
        ([5, 700], -9999.0, np.full(2, np.nan), {cleaning.WILD: 2}),
        (slice(100, 130), 77.777, CAPACITY, {cleaning.STUCK: 29}),
        (slice(100, 103), 77.777, CAPACITY, {}),
        (slice(100, 130), 0.0, CAPACITY, {}),
        (slice(100, 400), 1e-3, CAPACITY, {cleaning.STUCK: 299}),
    ],
)
def test_each_fault_is_dropped_for_its_reason(history, rows, value, capacity, dropped):
    samples, found = cleaned(with_actual(history, rows, value), capacity)
    assert found == dropped
    assert len(samples) == len(history) - sum(dropped.values())


def test_both_rows_of_a_clock_change_are_dropped(history):
    time = history.time.copy()
    time[50:] -= np.timedelta64(1, "h")
    samples, dropped = cleaned(replace(history, time=time))
    assert dropped == {cleaning.CONFLICTING: 2}
    np.testing.assert_array_equal(samples.actual, np.delete(history.actual, [49, 50], 0))


@given(st.lists(st.integers(0, 59), min_size=1, max_size=200))
def test_order_repeats_and_gaps_leave_the_rows_that_were_given(history, rows):
    samples, dropped = cleaned(history.select(np.array(rows)))
    np.testing.assert_array_equal(samples.errors, history.errors[sorted(set(rows))])
    assert sum(dropped.values()) == len(rows) - len(set(rows))


def test_a_messy_history_gives_the_model_of_its_clean_rows(history, holdout):
    junk = holdout.select(slice(3))
    frame = with_actual(junk, slice(None), [np.nan, 900, -900]).to_frame()
    messy = history.to_frame().iloc[np.r_[: len(history), 7, 8]]
    messy = pd.concat([messy, frame]).sample(frac=1, random_state=0)
    with pytest.warns(JccopfWarning, match="5 of 6,005 rows were dropped: 1 for a blank.*2 for a repeat.*2 for an out"):
        found = ErrorModel().fit(messy, capacity=CAPACITY)
    assert_same_mixture(found.predict(junk), ErrorModel().fit(history, capacity=CAPACITY).predict(junk))
    assert found.n_samples_ == len(history)


def test_too_few_rows_name_the_cause(history):
    with pytest.raises(InputError, match=r"0 of its 6,000 rows.*north_actual is blank throughout"):
        ErrorModel().fit(with_actual(history, slice(None), np.nan))


@pytest.mark.parametrize("rows", [10, 40])
def test_a_tiny_history_gives_a_wide_and_valid_mixture(history, rows):
    short = history.select(slice(0, 100 * rows, 100))
    mixture = checked_mixture(ErrorModel().fit(short).predict(short))
    assert total_moments(mixture)[1].mean() > 0.7 * short.errors.sum(1).std()


def test_identical_farms_and_a_farm_without_error(history):
    forecast, actual = history.forecast[:, [0, 0, 1]], np.c_[history.actual[:, [0, 0]], history.forecast[:, 1] + 2]
    mixture = checked_mixture(ErrorModel().fit(forecast, actual).predict([100, 100, 50]))
    covariance = np.tensordot(mixture.weights[0], mixture.covariances[0], 1)
    assert covariance[0, 1] > 0.9 * np.sqrt(covariance[0, 0] * covariance[1, 1])
    np.testing.assert_allclose(mixture.means[..., 2], 2)
    assert not covariance[2].any()


def test_perfect_forecasts_give_no_error(history):
    mixture = ErrorModel().fit(history.forecast, history.forecast).predict([10, 10])
    assert not mixture.means.any() and not mixture.covariances.any()


def test_the_correlation_time_of_an_autoregression():
    series = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(100_000, 2)), axis=0)
    assert autocorrelation_time(series) == pytest.approx((1 + 0.81) / (1 - 0.81), rel=0.05)
