"""The clock, the neighbouring forecasts, bounds and growth, each on a law that is known."""

import dataclasses
from dataclasses import replace

import numpy as np
import pytest
from error_checks import assert_same_mixture, passed, total_moments
from jccopf_kernels import joint_logpdf
from scipy.signal import lfilter

from jccopf import ErrorModel, History, JccopfWarning, backtest, persistence_forecasts, read_history, read_model
from jccopf.rolling.past import joined, learnable
from jccopf.uncertainty.cleaning import clean
from jccopf.uncertainty.growth import fit_growth
from jccopf.uncertainty.situations import Timing

YEAR = 8760


def hourly(forecast, errors):
    time = np.datetime64("2021-01-01T00:00:00") + np.arange(len(forecast)) * np.timedelta64(1, "h")
    return History(("a", "b"), time, forecast, forecast + errors)


def fitted(history, rows):
    """With a given number of components, which spares the Dirichlet process."""
    return ErrorModel(components=3).fit(history.select(slice(rows))), history.select(slice(rows, None))


def lasting(rng, rows, lag):
    return lfilter([np.sqrt(1 - lag**2)], [1, -lag], rng.normal(size=(rows, 2)), axis=0)


def test_the_mean_follows_the_ramp_and_the_spread_the_hour():
    rng = np.random.default_rng(0)
    forecast = 500 + 50 * lasting(rng, 7000, 0.9)
    mean, scale = 0.3 * (np.roll(forecast, -1, 0) - forecast), 6 + 3 * np.cos(2 * np.pi * np.arange(7000) / 24)
    history = hourly(forecast, mean + scale[:, None] * rng.normal(size=mean.shape))
    # Only `issued` can vouch for later forecasts that tell this much.
    model, later = fitted(replace(history, issued=np.full(7000, history.time[0] - np.timedelta64(1000, "D"))), 6000)
    found, deviation = (part[:-1] for part in total_moments(model.predict(later)))
    assert np.std(found - mean[6000:-1].sum(1)) < 0.25 * mean.sum(1).std()
    assert np.quantile(deviation / scale[6000:-1] / np.sqrt(2), [0.1, 0.9]) == pytest.approx(1.05, abs=0.2)
    assert model.misses_ == []
    assert passed(model.predict(later.forecast), later.errors, [1, 1], 0.05).mean(1).max() < 0.07


def test_lasting_errors_give_their_autocorrelation_and_idle_clues_move_nothing():
    rng = np.random.default_rng(1)
    model, later = fitted(hourly(500 + 50 * lasting(rng, 7000, 0.9), 10 * lasting(rng, 7000, 0.7)), 6000)
    mixture = model.predict(later)
    assert mixture.autocorrelation == pytest.approx(0.7 ** np.arange(1, 4), abs=0.04)
    mean, deviation = total_moments(mixture)
    assert mean.std() < 0.1 * deviation.mean() > deviation.std()


def test_a_night_is_certain_and_no_shortfall_passes_the_forecast(wind):
    sun = np.maximum(np.sin(2 * np.pi * (np.arange(12_000) - 6.5) / 24), 0)[:, None]
    model, later = fitted(hourly(wind.forecast[:12_000] * sun, wind.errors[:12_000] * sun), 6000)
    mixture, day = model.predict(later), sun[6000:, 0] > 0
    assert model.dropped_ == {}
    for side, error in enumerate([-0.001, 0.001]):
        assert passed(mixture, np.full((6000, 2), error), [1, 1], 0.05)[side, ~day].all()
    breaks = passed(mixture, later.errors, [1, 1], 0.05)
    assert not breaks[:, ~day].any()
    assert 0.03 < breaks[:, day].mean(1).max() < 0.065
    assert breaks.reshape(2, -1, 24).mean(1).max() < 0.1
    # No output at all is never inside the 1% limit by more than the tolerance.
    assert passed(mixture, -later.forecast - 0.002, [1, 1], 0.01)[0].all()
    # The nights add nothing to the score, even where a meter shows something.
    glimmering = dataclasses.replace(later, actual=later.actual + 0.01 * (np.arange(6000) == 0)[:, None])
    assert model.score(glimmering) == model.score(later)
    varies = np.einsum("tkdd->td", mixture.covariances) > 1e-10
    total = 0.0
    for kept in ([True, True], [True, False], [False, True]):
        part = mixture.marginal(list(np.array(mixture.variables)[kept]))
        densities = joint_logpdf(later.errors[:, None, kept], part.weights, part.means, part.covariances)
        total += densities[(varies == kept).all(axis=1)].sum()
    assert model.score(later) == pytest.approx(total / 6000)


@pytest.mark.parametrize("has_capacity", [False, True])
@pytest.mark.slow
def test_a_fleet_that_grows_keeps_its_promise(wind, has_capacity):
    size = 1.5 ** (np.arange(2 * YEAR)[:, None] / YEAR)
    size = np.round(4 * size) / 4 if has_capacity else size
    fleet = hourly(wind.forecast[: 2 * YEAR] * size, wind.errors[: 2 * YEAR] * size)
    model, later = fitted(replace(fleet, capacity=size * [200, 120]) if has_capacity else fleet, YEAR)
    assert model.dropped_ == {}
    rates = passed(model.predict(later), later.errors, [1, 1], 0.05).mean(1)
    assert 0.025 < rates.min() <= rates.max() < 0.07


def test_a_run_learns_from_the_capacities(history):
    first = replace(history.select(slice(2)), capacity=np.array([[1.0, 2], [3, 4]]))
    found = joined(learnable(first, 3600), history.select(slice(2, 3))).capacity
    np.testing.assert_array_equal(found, [[1, 2], [3, 4], [np.nan, np.nan]])


@pytest.mark.parametrize("rate", [0, 0.3])
def test_two_peaks_a_year_are_no_trend(rate):
    years, noise = np.arange(YEAR)[:, None] / YEAR, lasting(np.random.default_rng(0), YEAR, 0.9)
    load = hourly(1000 * np.exp(rate * years + 0.2 * np.sin(4 * np.pi * years) + 0.02 * noise), noise)
    unknown = np.full(2, np.nan)
    growth, _ = fit_growth(clean(load, np.ones(YEAR), unknown)[0], Timing(True, True), unknown)
    assert growth.rate == pytest.approx(rate, abs=0.08)


def test_a_fit_says_where_it_missed():
    rng = np.random.default_rng(2)
    stormy = np.where(np.arange(6000) // 1200 == 1, 3, 1)[:, None]
    history = hourly(rng.uniform(400, 600, (6000, 2)), stormy * rng.normal(size=(6000, 2)))
    with pytest.warns(JccopfWarning, match=r"shortfall \d+% of the time from 2021-02-20 to 2021-04-10"):
        fitted(history, 6000)


def test_a_period_sees_no_forecast_that_was_issued_after_its_own(model, holdout):
    issues = persistence_forecasts(holdout.select(slice(30)), 6)
    early = issues.issued <= holdout.time[15]
    changed = replace(issues, forecast=np.where(early[:, None], issues.forecast, issues.forecast / 2))
    assert_same_mixture(*(model.predict(one).select(np.flatnonzero(early)) for one in (issues, changed)))
    day = holdout.select(slice(24))
    halved = replace(day, forecast=day.forecast / np.where(np.arange(24) > 11, 2, 1)[:, None])
    assert total_moments(model.predict(day))[0][11] != total_moments(model.predict(halved))[0][11]


@pytest.mark.parametrize(("name", "target"), [("caiso-pv", 0.652), ("nyiso-load", 0.837)])
@pytest.mark.slow
def test_operators_series_meet_the_targets(data_dir, name, target):
    series = read_history(data_dir / "data" / "operators" / f"{name}.csv")
    first = series.time < series.time[0] + np.timedelta64(365, "D")
    found = backtest(ErrorModel().fit(series.select(first)), series.select(~first), epsilon=0.05)
    assert found.pinball["ratio"].iloc[0] <= target
    assert found.rates.query("forecast_level == 'all'")["rate"].max() <= 0.07
    assert found.by_hour["rate"].max() <= 0.1


def test_what_a_load_seems_to_say_in_one_season_is_not_trusted_in_the_next():
    """Both the load and the forecasts' bias wander slowly, so within eight months they seem to go together."""
    ratios = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        forecast = 1000 + 100 * lasting(rng, YEAR, 0.999)
        model, later = fitted(hourly(forecast, 6 * lasting(rng, YEAR, 0.998) + 10 * lasting(rng, YEAR, 0.5)), 5840)
        ratios.append(backtest(model, later).pinball["ratio"].iloc[0])
    assert np.mean(ratios) < 1.03


def test_a_fleet_that_doubles_within_months_is_followed(wind):
    size = 2 ** (np.arange(5000)[:, None] / 5000)
    unknown = np.full(2, np.nan)
    samples, _ = clean(hourly(wind.forecast[:5000] * size, wind.errors[:5000] * size), np.ones(5000), unknown)
    growth, sizes = fit_growth(samples, Timing(True, True), unknown)
    assert growth.rate == pytest.approx(np.log(2) * YEAR / 5000, rel=0.2)
    assert sizes[-1] / sizes[2500] == pytest.approx(np.sqrt(2), rel=0.15)


def test_pv_that_only_fell_short_in_its_history_may_err_either_way_in_a_new_season(tmp_path):
    rng = np.random.default_rng(0)
    forecast = 100 * np.maximum(np.sin(2 * np.pi * (np.arange(YEAR) - 6.5) / 24), 0)[:, None] * [1, 2]
    clouds = rng.exponential(0.06, (YEAR, 1)) + rng.normal(0, 0.01, (YEAR, 2))
    signs = np.where(np.arange(YEAR) < 6600, -1, rng.choice([-1, 1], YEAR))[:, None]
    model, later = fitted(hourly(forecast, forecast * clouds * signs), 5840)
    mixture = model.predict(later)
    day = later.forecast[:, 0] > 0
    rates = passed(mixture, later.errors, [1, 1], 0.05)[:, day & (np.arange(len(day)) > 760)].mean(1)
    assert 0.025 < rates.min() <= rates.max() < 0.07
    # The day after the history is still in its season, and holds no reserve for a surplus.
    assert passed(mixture, 0.04 * later.forecast, [1, 1], 0.05)[1, :24][day[:24]].all()
    model.save(tmp_path / "model.json")
    assert_same_mixture(read_model(tmp_path / "model.json").predict(later), mixture)


@pytest.mark.parametrize(
    ("name", "first"), [("bpa-wind", 0), ("caiso-pv", 0), ("caiso-pv", 5840), ("nyiso-load", 0), ("nyiso-load", 5840)]
)
@pytest.mark.slow
def test_eight_months_of_an_operator_give_about_the_promised_rate(data_dir, name, first):
    series = read_history(data_dir / "data" / "operators" / f"{name}.csv").select(slice(first, first + YEAR))
    result = backtest(ErrorModel().fit(series.select(slice(5840))), series.select(slice(5840, None)), epsilon=0.05)
    by_day = result.by_hour.query("6 <= hour <= 18") if name == "caiso-pv" else result.by_hour
    assert 0.035 <= by_day.groupby("side")["rate"].mean().max() <= 0.07
    assert result.pinball["ratio"].iloc[0] < 1
