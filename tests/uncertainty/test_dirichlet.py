import numpy as np
import pytest
from scipy.signal import lfilter
from sklearn.mixture import GaussianMixture

from jccopf import ErrorModel, InputError
from jccopf.uncertainty.dirichlet import Gaussians, count_components, merged, separate_clusters


def clusters(count, dimensions, seed, rows=1500):
    """On a ring in a random plane, 9 deviations from their neighbours."""
    rng = np.random.default_rng([count, seed])
    angles = 2 * np.pi * rng.integers(count, size=rows) / count
    x = rng.normal(size=(rows, dimensions)) * rng.uniform(0.5, 1, dimensions)
    x[:, :2] += 4.5 / np.sin(np.pi / max(count, 2)) * np.c_[np.cos(angles), np.sin(angles)]
    return x @ np.linalg.qr(rng.normal(size=(dimensions, dimensions)))[0]


@pytest.mark.parametrize("dimensions", [2, 10])
@pytest.mark.parametrize("count", range(1, 9))
@pytest.mark.slow
def test_the_number_of_components_is_found(count, dimensions):
    assert [count_components(clusters(count, dimensions, seed), None, seed) for seed in range(3)] == [count] * 3


def test_units_and_origins_do_not_matter():
    assert count_components(clusters(5, 2, 0) * [1e-6, 1e7] + [3, -1e11]) == 5


def test_constant_and_repeated_variables_add_nothing():
    x = clusters(3, 2, 0)
    assert count_components(np.c_[x, x[:, 0], np.full(len(x), 7)]) == 3
    assert count_components(np.ones((50, 2))) == 1


def test_rows_of_no_weight_are_not_counted():
    x = np.r_[clusters(2, 2, 0), clusters(1, 2, 0) + 40]
    assert count_components(x) == 3
    assert count_components(x, np.arange(len(x)) < len(x) / 2) == 2


@pytest.mark.slow
def test_a_long_history_is_sampled_and_still_gives_its_moments():
    x = clusters(4, 2, 0, rows=70_000)
    model = ErrorModel("unconditional").fit(x)
    mixture = model.predict([0, 0])
    assert model.dirichlet_components_ == 4
    np.testing.assert_allclose(mixture.weights[0] @ mixture.means[0], x.mean(0), atol=1e-9)


def test_the_candidates_match_scikit_learn():
    x = clusters(4, 2, 1)
    model, peer = ErrorModel("unconditional").fit(x), GaussianMixture(4, n_init=3, random_state=0).fit(x)
    assert list(model.aic_.index) == [2, 3, 4, 5, 6]
    assert model.n_components_ == model.aic_["aic"].idxmin()
    assert model.aic_.loc[4, "aic"] == pytest.approx(peer.aic(x), abs=0.5)


def test_the_paper_sized_number_of_components_is_chosen():
    model = ErrorModel("unconditional").fit(clusters(27, 2, 0, rows=5000))
    assert model.dirichlet_components_ == 27 and 27 <= model.n_components_ <= 29


@pytest.mark.parametrize("wrong", [3, 14])
def test_the_candidates_move_from_a_wrong_n_until_aic_stops_falling_and_stay_there(wrong):
    x = clusters(8, 2, 0)
    model = ErrorModel("unconditional").fit(x).update(x, n_components=wrong)
    counts = list(model.aic_.index)
    assert counts[0] < model.n_components_ < counts[-1] and 8 <= model.n_components_ <= 10
    assert list(model.update(x).aic_.index) == counts


def test_the_candidates_do_not_chase_the_tails_of_lasting_errors():
    rng = np.random.default_rng(0)
    errors = lfilter([1], [1, -0.8], rng.standard_t(4, (2400, 2)), axis=0)
    model = ErrorModel("trajectory", horizon=4).fit(errors)
    assert abs(model.n_components_ - model.dirichlet_components_) <= 2


def test_a_rare_cluster_counts_if_it_stands_apart():
    assert count_components(np.r_[clusters(2, 2, 0, rows=4000), clusters(1, 2, 0, rows=20) + 30]) == 3


def test_components_that_touch_are_one_cluster():
    means = np.array([[0.0], [3], [6], [20]])
    assert separate_clusters(Gaussians(np.full(4, 0.25), means, np.ones((4, 1, 1)))) == 2


def test_merging_joins_the_nearest_and_keeps_the_moments():
    means = np.array([[0.0], [50], [1]])
    weights, means, covariances = merged(Gaussians(np.array([0.25, 0.5, 0.25]), means, np.ones((3, 1, 1))), 2)
    np.testing.assert_allclose(np.c_[weights, means, covariances[:, 0]], [[0.5, 50, 1], [0.5, 0.5, 1.25]])


@pytest.mark.parametrize("errors", [[], [1, 2], [[1, np.nan]], [["a", "b"]]])
def test_what_is_no_table_of_errors_is_refused(errors):
    with pytest.raises(InputError):
        count_components(errors)
