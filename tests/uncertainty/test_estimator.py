import json
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from error_checks import assert_same_mixture, total_moments
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal
from sklearn.base import clone
from sklearn.model_selection import cross_val_score

from jccopf import ErrorModel, InputError, read_model
from jccopf.mixture import checked_mixture

FORECASTS = np.array([[5.0, 3], [100, 60], [190, 110]])


@pytest.mark.slow
def test_arrays_and_frames_give_the_same_model_and_another_seed_does_not(model, history):
    names = list(history.variables)
    forecast, actual = (pd.DataFrame(values, history.time, names) for values in (history.forecast, history.actual))
    assert_same_mixture(ErrorModel().fit(forecast, actual[names[::-1]]).predict(FORECASTS), model.predict(FORECASTS))
    other = ErrorModel(random_state=1).fit(history.forecast, history.actual).predict(FORECASTS)
    assert other.variables == ("x1", "x2")
    assert not np.array_equal(total_moments(other), total_moments(model.predict(FORECASTS)))
    np.testing.assert_allclose(total_moments(other)[1], total_moments(model.predict(FORECASTS))[1], rtol=0.15)


def test_the_unit_does_not_matter(model, history):
    scaled = ErrorModel().fit(replace(history, forecast=history.forecast / 1024, actual=history.actual / 1024))
    scaled = scaled.predict(FORECASTS / 1024)
    np.testing.assert_allclose(1024 * total_moments(scaled)[1], total_moments(model.predict(FORECASTS))[1], rtol=0.02)


@given(st.lists(st.tuples(*[st.floats(-1e4, 1e4)] * 2), min_size=1, max_size=5))
def test_any_forecast_gives_a_valid_mixture_that_no_other_row_changes(model, forecasts):
    with warnings.catch_warnings(action="ignore"):
        together, alone = checked_mixture(model.predict(forecasts)), model.predict(forecasts[-1])
    np.testing.assert_allclose(np.array(total_moments(together))[:, -1:], total_moments(alone), rtol=1e-9, atol=1e-9)


def test_one_gaussian_has_the_moments_and_the_density_of_the_errors(history, holdout):
    model = ErrorModel("gaussian").fit(history)
    mixture, peer = model.predict([1, 1]), multivariate_normal(history.errors.mean(0), np.cov(history.errors.T, ddof=0))
    np.testing.assert_allclose(mixture.means[0, 0], peer.mean)
    np.testing.assert_allclose(mixture.covariances[0, 0], peer.cov)
    assert model.score(holdout) == pytest.approx(peer.logpdf(holdout.errors).mean())


def test_weights_count_as_rows(history):
    weights = 1.0 + np.arange(len(history)) % 3
    found = ErrorModel("gaussian").fit(history, sample_weight=weights).predict([1, 1])
    np.testing.assert_allclose(found.covariances[0, 0], np.cov(history.errors.T, aweights=weights, ddof=0))


def test_each_richer_model_scores_better_on_unseen_wind(model, history, holdout):
    fixed = ErrorModel("unconditional", components=3).fit(history)
    assert fixed.predict([1, 1]).weights.shape == (1, 3) and fixed.dirichlet_components_ is None
    assert ErrorModel("gaussian").fit(history).score(holdout) < fixed.score(holdout) < model.score(holdout)


def test_a_trajectory_fit_gives_each_period_its_marginal():
    scales = np.array([1.0, 4])
    days = np.random.default_rng(0).normal(size=(3000, 2, 1)) * scales[:, None] + [[0], [10]]
    mean, deviation = total_moments(ErrorModel("trajectory").fit(days).predict(np.zeros(4)))
    np.testing.assert_allclose(mean, [0, 10, 0, 10], atol=0.2)
    np.testing.assert_allclose(deviation, np.tile(scales, 2), rtol=0.05)


def test_samples_follow_the_predicted_mixture(model, history):
    drawn = model.sample(40_000, FORECASTS, random_state=1).sum(-1)
    mean, deviation = total_moments(model.predict(FORECASTS))
    np.testing.assert_allclose((drawn.mean(0) - mean) / deviation, 0, atol=0.02)
    np.testing.assert_allclose(drawn.std(0), deviation, rtol=0.04)
    np.testing.assert_allclose(model.sample(40_000).std(0), history.errors.std(0), rtol=0.03)


def test_scikit_learn_can_clone_and_cross_validate(history):
    model = clone(ErrorModel(random_state=4).set_params(kind="gaussian"))
    assert (model.kind, model.random_state) == ("gaussian", 4)
    first, second = np.split(history.errors, 2)
    assert cross_val_score(model, history.errors, cv=2)[0] == pytest.approx(model.fit(second).score(first))


@pytest.mark.parametrize(
    ("options", "given", "message"),
    [
        ({"kind": "conditonal"}, {}, "conditional"),
        ({"components": 0}, {}, "components is 0"),
        ({"kind": "gaussian", "components": 2}, {}, "One Gaussian"),
        ({"random_state": -1}, {}, "random_state"),
        ({"horizon": 2.5}, {}, "horizon"),
        ({"kind": "trajectory", "horizon": 400}, {}, "800 dimensions"),
        ({}, {"capacity": {"nort": 1}}, "Did you mean 'north'"),
        ({}, {"capacity": -1}, "capacity must be"),
        ({}, {"injection": [1, np.nan]}, "injection must be"),
        ({}, {"sample_weight": [1, 2]}, "6,000 rows"),
    ],
)
def test_bad_options_are_named(history, options, given, message):
    with pytest.raises(InputError, match=message):
        ErrorModel(**options).fit(history, **given)


def test_saving_before_a_fit_says_to_fit_first(tmp_path):
    with pytest.raises(InputError, match="call fit first"):
        ErrorModel().save(tmp_path / "model.json")
    assert not any(tmp_path.iterdir())


def test_bad_forecasts_are_named(model, holdout):
    with pytest.raises(InputError, match="call fit first"):
        ErrorModel().predict(FORECASTS)
    with pytest.raises(InputError, match=r"row 2, column south_forecast"):
        model.predict([[1, 1], [1, np.nan]])
    with pytest.raises(InputError, match="lacks 'south'"):
        model.predict(replace(holdout, variables=("north", "east")))


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data.update(format=4),
        lambda data: data.pop("holds"),
        lambda data: data["learned"]["choice"].pop("chosen"),
        lambda data: data["learned"]["surface"]["coefficients"].pop(),
        lambda data: data["learned"]["knots"].update(bias=[None, 1]),
    ],
)
def test_a_saved_model_predicts_the_same_unless_it_is_damaged(model, tmp_path, damage):
    path = tmp_path / "model.json"
    model.save(path)
    assert_same_mixture(read_model(path).predict(FORECASTS), model.predict(FORECASTS))
    damage(data := json.loads(path.read_text()))
    path.write_text(json.dumps(data))
    with pytest.raises(InputError, match=r"model\.json"):
        read_model(path)
