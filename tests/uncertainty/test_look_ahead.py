"""A dispatch learns nothing that was not known when it was made."""

import numpy as np
import pytest
from scipy.stats import norm
from small_cases import short

import jccopf
from jccopf import History, JccopfWarning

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
