import jax.numpy as jnp
import numpy as np
import pytest
from degenerate_samples import for_each_degeneracy
from jccopf_kernels import _em, _fit, fit_mixture, joint_logpdf
from jccopf_kernels._device import outermost_jit
from sklearn.mixture import GaussianMixture

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

# Most tests share these shapes, and so one compilation.
CANDIDATES = [2, 3, 4]


def fit(samples, components=CANDIDATES, **options):
    return fit_mixture(samples, components, **{"restarts": 2, **options})


def clusters(rows=900, dimensions=3, seed=0, apart=8):
    rng = np.random.default_rng(seed)
    return apart * np.eye(3, dimensions)[rng.choice(3, rows, p=[0.5, 0.3, 0.2])] + rng.normal(size=(rows, dimensions))


def start_at(samples):
    return np.full(3, 1 / 3), samples[:3], np.tile(np.diag(samples.var(0)), (3, 1, 1))


def assert_valid(result):
    assert all(np.isfinite(field).all() for field in result)
    np.testing.assert_allclose(result.weights.sum(-1), 1, rtol=1e-6)
    assert ((result.weights > 0).sum(-1) == result.components).all()
    np.testing.assert_array_equal(result.covariances, result.covariances.mT)
    np.linalg.cholesky(result.covariances)


@pytest.mark.parametrize(("covariance", "dimensions"), [("full", 3), ("diagonal", 3), ("full", 20)])
@pytest.mark.slow
def test_the_same_start_gives_scikit_learns_fit(covariance, dimensions):
    samples = 3 + clusters(dimensions=dimensions, apart=3) * np.geomspace(0.1, 30, dimensions)
    start = start_at(samples)
    precisions = np.linalg.inv(start[2]) if covariance == "full" else 1 / np.diagonal(start[2], axis1=1, axis2=2)
    for iterations, tolerance in ((1, 0), (25, 0), (100, 1e-3)):
        ours = fit_mixture(
            samples, 3, start=start, covariance=covariance, ridge=1e-6, max_iterations=iterations, tolerance=tolerance
        )
        theirs = GaussianMixture(
            3,
            covariance_type=covariance[:4],
            max_iter=iterations,
            tol=tolerance,
            weights_init=start[0],
            means_init=start[1],
            precisions_init=precisions,
        ).fit(samples)
        assert ours.log_likelihood == pytest.approx(theirs.score_samples(samples).sum(), rel=0, abs=1e-8)
        assert (ours.aic, ours.bic) == pytest.approx((theirs.aic(samples), theirs.bic(samples)), rel=1e-11)
        assert (ours.iterations, ours.converged) == (theirs.n_iter_, theirs.converged_)
        np.testing.assert_allclose(ours.means, theirs.means_, rtol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_the_right_candidate_wins_from_a_cold_start(seed):
    samples = clusters(seed=seed)
    result = fit(samples, seed=seed)
    assert_valid(result)
    scores = joint_logpdf(samples, result.weights, result.means, result.covariances).sum(-1)
    np.testing.assert_allclose(result.log_likelihood, scores, rtol=1e-10)
    best = result.best("bic")
    assert best.components == 3
    np.testing.assert_allclose(np.sort(best.weights), [0, 0.2, 0.3, 0.5], atol=0.05)


def test_the_seed_decides_and_units_do_not():
    samples, units = clusters(apart=2), np.array([1e-6, 1, 1e6])
    result = fit(samples)
    np.testing.assert_array_equal(result.means, fit(samples).means)
    assert not np.array_equal(result.means, fit(samples, seed=1).means)
    np.testing.assert_allclose(fit(samples * units).covariances, result.covariances * np.outer(units, units), rtol=1e-6)
    np.testing.assert_allclose(fit(samples + 1e9).covariances[1, :3], result.covariances[1, :3], atol=1e-5)


def test_weights_count_rows_and_a_weight_of_zero_hides_one():
    samples = clusters(apart=3)
    counts = np.random.default_rng(0).integers(0, 4, len(samples))
    weighted = fit_mixture(
        np.where(counts[:, None] > 0, samples, np.nan), 3, sample_weights=counts, start=start_at(samples)
    )
    repeated = fit_mixture(np.repeat(samples, counts, 0), 3, start=start_at(samples))
    for found, right in zip(weighted, repeated, strict=True):
        np.testing.assert_allclose(found, right, rtol=1e-8)


def test_a_start_is_resized_for_each_candidate():
    samples = clusters()
    three = fit(samples).best("bic")
    fewer, same, more = zip(*fit_mixture(samples, CANDIDATES, start=three, max_iterations=0)[:3], strict=True)
    np.testing.assert_allclose(same[1][:3], three.means[:3], atol=1e-12)
    heaviest = np.sort(three.weights)[2:]
    np.testing.assert_allclose(np.sort(fewer[0])[2:], heaviest / heaviest.sum())
    for weights, means, covariances in (same, more):
        second = np.tensordot(weights, covariances + means[:, :, None] * means[:, None], 1)
        np.testing.assert_allclose(second, samples.T @ samples / len(samples), atol=1e-3)
    assert (more[0] > 0).all() and len(np.unique(more[1], axis=0)) == 4


def test_a_growing_window_starts_warm_and_compiles_nothing(compilations):
    samples = clusters(8000)
    result = fit_mixture(samples[:500], CANDIDATES, tolerance=1e-6, max_iterations=500)
    compilations.clear()
    for rows in (501, 1025, 4097, 8000):
        result = fit_mixture(samples[:rows], CANDIDATES, start=result)
        assert result.converged.all() and result.iterations[1] <= 3
    assert_valid(fit_mixture(samples, [1, 2, 3], start=result))
    assert not compilations


@pytest.mark.parametrize("ridge", [None, 0, 1e-6])
@for_each_degeneracy
def test_degenerate_samples_give_a_valid_mixture(spoil, ridge):
    assert_valid(fit(spoil(clusters()), ridge=ridge))


def test_datasets_in_one_call_are_fitted_as_if_alone_also_under_jit_in_float32():
    samples = np.stack([clusters(seed=0), 5 * clusters(seed=1, apart=5), np.full((900, 3), np.nan)])
    result = outermost_jit(lambda x: fit(x).best("bic"), quick_compile=True)(jnp.asarray(samples))
    assert result.means.dtype == jnp.float32 and result.means.shape == (3, 4, 3)
    alone = [fit(one).best("bic").log_likelihood for one in samples[:2]]
    np.testing.assert_allclose(result.log_likelihood, [*alone, np.nan], rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samples": np.ones(5)}, r"shape \(..., n, D\)"),
        ({"samples": np.ones((0, 3))}, "not be empty"),
        ({"samples": [[1, 2, 3], [1, np.inf, 3]]}, r"samples\[1, 1\] is inf"),
        ({"samples": clusters() * 1e200}, "too large"),
        ({"samples": np.ones((3, 2000))}, "transposed"),
        ({"components": [2, 0]}, "components must be a whole number of at least 1"),
        ({"components": 2.5}, "whole number"),
        ({"components": []}, "one or more"),
        ({"restarts": 0}, "restarts"),
        ({"restarts": 10**8}, "Fit fewer"),
        ({"sample_weights": np.ones(3)}, "sample_weights has the shape"),
        ({"sample_weights": np.zeros(900)}, "sum of sample_weights"),
        ({"ridge": -1}, "ridge"),
        ({"tolerance": np.nan}, "tolerance"),
        ({"covariance": "tied"}, "'full' or 'diagonal'"),
        ({"start": ([1], [[0, 0]], [np.eye(2)])}, "start has 2 dimensions"),
        ({"start": ([1], [[0, 0, 0]], [-np.eye(3)])}, "start is not a mixture"),
    ],
)
def test_invalid_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**{"samples": clusters(), **options})


def test_a_singular_start_is_mended():
    samples = clusters()
    start = np.ones(2), samples[:2], np.stack([np.zeros((3, 3)), np.ones((3, 3))])
    assert_valid(fit_mixture(samples, CANDIDATES, start=start))


@pytest.mark.parametrize("total", [1e-200, 1, 100, 1e9 + 0.5])
def test_relative_weights_count_for_their_effective_size_whatever_their_sum(total):
    samples = clusters()
    weights = 0.998 ** np.arange(len(samples))
    result = fit(samples, sample_weights=weights * (total / weights.sum()))
    effective = weights.sum() ** 2 / (weights @ weights)
    scores = joint_logpdf(samples, result) @ weights / weights.sum()
    np.testing.assert_allclose(result.log_likelihood, effective * scores, rtol=1e-9)
    assert result.best("bic").components == 3


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(_fit, "_MOST_HELD_ON_CPU", 1000)
    monkeypatch.setattr(_em, "CHUNK_NUMBERS", 1000)


def test_a_memory_mapped_array_is_fitted_in_chunks_as_scikit_learn_fits_it_whole(tmp_path, small_chunks):
    samples = (50 + clusters(apart=3)).astype(np.float32)
    counts = np.random.default_rng(0).integers(0, 3, len(samples))
    np.save(tmp_path / "samples.npy", np.where(counts[:, None] > 0, samples, np.nan))
    mapped = np.load(tmp_path / "samples.npy", mmap_mode="r")
    repeated = np.repeat(samples, counts, 0).astype(float)
    weights, means, covariances = start_at(repeated[::9])
    ours = fit_mixture(mapped, 3, sample_weights=counts, start=(weights, means, covariances), ridge=1e-6)
    start = {"weights_init": weights, "means_init": means, "precisions_init": np.linalg.inv(covariances)}
    theirs = GaussianMixture(3, **start).fit(repeated)
    assert ours.iterations == theirs.n_iter_ and ours.bic == pytest.approx(theirs.bic(repeated), rel=1e-10)
    np.testing.assert_allclose(ours.covariances, theirs.covariances_, rtol=1e-7)
    with pytest.raises(ValueError, match=rf"samples\[{counts.argmin()}, 0\] is nan"):
        fit_mixture(mapped, 3)


def test_datasets_in_chunks_find_their_clusters_from_a_cold_start(small_chunks):
    result = fit_mixture(np.stack([clusters(seed=0), 5 * clusters(seed=1)]), 3)
    np.testing.assert_allclose(np.sort(result.weights), [[0.2, 0.3, 0.5]] * 2, atol=0.05)
