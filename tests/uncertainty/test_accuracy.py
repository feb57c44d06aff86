import jax
import numpy as np
import pytest
from error_checks import break_rates, levels, total_moments

import jccopf
from jccopf import ErrorModel, JccopfWarning
from jccopf.uncertainty.calibration import calibrate, project
from jccopf.uncertainty.situations import Mixtures
from jccopf.uncertainty.surface import _inverse


@pytest.fixture(scope="module")
def predicted(model, holdout):
    return model.predict(holdout)


@pytest.mark.parametrize(("epsilon", "least", "most"), [(0.1, 0.07, 0.12), (0.05, 0.03, 0.065), (0.01, 0.003, 0.018)])
def test_the_total_error_breaks_as_often_as_promised(predicted, holdout, epsilon, least, most):
    rates = break_rates(levels(predicted, holdout.errors, [1, 1]), epsilon)
    assert least < rates.min() <= rates.max() < most


@pytest.mark.parametrize("direction", [[1, 0], [0, 1], [1, -1], [0.3, -1]])
def test_the_promise_holds_in_the_directions_of_lines(predicted, holdout, direction):
    assert break_rates(levels(predicted, holdout.errors, direction), 0.05).max() < 0.065


def test_it_holds_at_every_forecast_level_where_the_papers_model_does_not(predicted, history, holdout):
    def worst_fifth(mixture):
        found = levels(mixture, holdout.errors, [1, 1])[np.argsort(holdout.forecast.sum(1))]
        return max(break_rates(fifth, 0.05).max() for fifth in np.array_split(found, 5))

    assert worst_fifth(predicted) < 0.085
    assert worst_fifth(ErrorModel("unconditional").fit(history).predict(holdout)) > 0.095


def test_a_known_conditional_law_is_learned():
    rng = np.random.default_rng(0)
    forecast = rng.uniform(0, 100, (8000, 2))
    errors = 5 - 0.1 * forecast + (2 + 0.1 * forecast) * rng.normal(size=forecast.shape)
    given = np.array([[10.0, 20], [50, 50], [85, 30], [90, 80]])
    mean, deviation = total_moments(ErrorModel().fit(forecast, forecast + errors).predict(given))
    np.testing.assert_allclose(mean, np.sum(5 - 0.1 * given, 1), atol=1)
    np.testing.assert_allclose(deviation, np.linalg.norm(2 + 0.1 * given, axis=1), rtol=0.1)


def test_a_load_counts_against_the_wind(history, holdout):
    model = ErrorModel().fit(history, injection={"south": -1})
    rates = break_rates(levels(model.predict(holdout), holdout.errors, [1, -1]), 0.05)
    assert 0.03 < rates.min() <= rates.max() < 0.065


@pytest.mark.parametrize(("whole", "latest"), [(1, 1), (1.5, 1.5), (1, 1.5)])
def test_calibration_widens_to_the_errors_that_came_and_to_the_latest(whole, latest):
    rng, rows = np.random.default_rng(0), 40_000
    last = np.arange(rows) >= 0.8 * rows
    errors = rng.normal(size=(rows, 2)) * np.where(last, latest, whole)[:, None]
    standard = Mixtures(np.ones((rows, 1)), np.zeros((rows, 1, 2)), np.tile(np.eye(2), (rows, 1, 1, 1)))
    unseen = project(standard, errors, np.ones(2), rng.normal(size=(rows, 2)))
    found = calibrate(unseen, np.zeros(rows), [(last, 2)], rows, rows)
    np.testing.assert_allclose(found.total_stretch, latest, rtol=0.07)
    np.testing.assert_allclose(found.total_shift, 0, atol=0.05)


def test_errors_grow_with_a_forecast_beyond_the_history(model):
    with pytest.warns(JccopfWarning, match="A forecast of (north|south) is 2 times the largest"):
        deviations = total_moments(model.predict([[200, 120], [400, 240]]))[1]
    assert deviations[1] == pytest.approx(2 * deviations[0], rel=0.1)


def test_a_short_history_is_warned_of(model, recwarn):
    model.warn_if_short(0.05)
    assert not recwarn
    assert model.effective_samples_ < model.n_samples_ / 3
    with pytest.warns(JccopfWarning, match="too short for epsilon = 0.001"):
        model.warn_if_short(0.001)


def test_real_wind_meets_the_targets(data_dir):
    folder = data_dir / "cases" / "rts73-gaslib40"
    model, holdout = ErrorModel().fit(folder / "history.csv"), jccopf.read_history(folder / "holdout.csv")
    mixture = model.predict(holdout)
    found = levels(mixture, holdout.errors, np.ones(4))
    thirds = np.array_split(found[np.argsort(holdout.forecast.sum(1))], 3)
    assert break_rates(found, 0.05).max() <= 0.065
    assert break_rates(found, 0.01).max() <= 0.018
    assert max(break_rates(third, 0.05).max() for third in thirds) <= 0.1
    assert np.mean([break_rates(levels(mixture, holdout.errors, farm), 0.05) for farm in np.eye(4)], 0).max() <= 0.065
    assert jccopf.backtest(model, holdout).pinball["ratio"].iloc[0] <= 0.785


def test_the_inverse_of_the_correlation_factors_and_its_derivative():
    factors = jax.numpy.asarray(np.linalg.cholesky([0.9 + 0.1 * np.eye(5), np.eye(5)]), np.float32)
    change = np.tril(np.random.default_rng(0).normal(size=factors.shape)).astype(np.float32)
    found, expected = (jax.jvp(inverse, (factors,), (change,)) for inverse in (_inverse, jax.numpy.linalg.inv))
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_errors_alone_from_far_apart_clusters_keep_the_promise(seed):
    rng = np.random.default_rng(seed)
    errors = rng.normal(0, 40, (3, 2))[rng.integers(3, size=30_000)] + rng.normal(0, 2, (30_000, 2))
    mixture = ErrorModel(components=3).fit(errors).predict(np.zeros((30_000, 2)))
    assert break_rates(levels(mixture, errors, [1, 1]), 0.05) == pytest.approx(0.048, abs=0.01)
