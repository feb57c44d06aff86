"""A load's errors follow the wall clock, however its times are written."""

import numpy as np
import pandas as pd
import pytest
from error_checks import assert_same_mixture, total_moments

from jccopf import ErrorModel, backtest, read_history
from jccopf.uncertainty.local_time import LocalTime, choose_local_time


def load(zone):
    """A year in which the errors are four times as large from 17:00 to 19:59 on the wall clock."""
    time = pd.date_range("2021-01-01", "2021-12-31 23:00", freq="h", tz=zone)
    rng = np.random.default_rng(0)
    forecast = rng.uniform(900, 1100, len(time))
    errors = rng.normal(size=len(time)) * np.where(time.hour.isin([17, 18, 19]), 20, 5)
    return pd.DataFrame({"time": time, "load_forecast": forecast, "load_actual": forecast + errors})


def seconds(times):
    return times.dt.tz_localize(None).to_numpy("datetime64[s]").astype(np.int64)


@pytest.mark.parametrize("zone", ["America/Chicago", "Europe/Helsinki", "Australia/Adelaide", "Asia/Tokyo"])
def test_summer_time_is_found_in_times_that_say_nothing_of_it(zone):
    rows = load(zone)
    time = seconds(rows["time"].dt.tz_convert("UTC"))
    clock = choose_local_time(time, (rows["load_actual"] - rows["load_forecast"]).to_numpy() / 5, LocalTime())
    offsets = seconds(rows["time"]) - clock.shown(time)
    assert np.mean(offsets == np.median(offsets)) > 0.995


@pytest.mark.parametrize("seed", range(10))
def test_errors_with_no_daily_pattern_keep_the_clock_of_their_file(seed):
    errors, of_file = np.random.default_rng(seed).standard_t(4, 8760), LocalTime("America/Santiago")
    assert choose_local_time(3600 * np.arange(8760), errors, of_file) == of_file


def test_the_peak_comes_at_one_wall_time_in_winter_and_in_summer():
    rows = load("America/New_York")
    model = ErrorModel(components=2).fit(rows)
    for day in ("2022-01-12", "2022-07-13"):
        time = pd.date_range(day, periods=24, freq="h", tz="America/New_York")
        ahead = pd.DataFrame({"time": time, "load_forecast": 1000.0})
        deviations = total_moments(model.predict(ahead))[1]
        assert sorted(np.argsort(deviations)[-3:]) == [17, 18, 19]
        assert_same_mixture(model.predict(ahead.assign(time=time.tz_localize(None))), model.predict(ahead))
    stormy = rows.assign(load_actual=rows["load_actual"] + 500 * (rows["time"].dt.hour == 3))
    by_hour = backtest(model, read_history(stormy), epsilon=0.05).by_hour
    assert by_hour.query("rate > 0.3")["hour"].tolist() == [3]
