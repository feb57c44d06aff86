"""`fit_dirichlet_process` against known mixtures, closed forms and scikit-learn."""

import tracemalloc

import numpy as np
import pytest
from degenerate_samples import for_each_degeneracy
from jccopf_kernels import fit_dirichlet_process, joint_logpdf
from jccopf_kernels._chunks import ChunkedSamples
from jccopf_kernels._dirichlet import conjugate
from jccopf_kernels._dirichlet.passes import pass_over_rows
from jccopf_kernels._dirichlet.whitening import Whitening
from scipy.special import digamma, entr, gammaln
from scipy.stats import multivariate_t
from sklearn.mixture import BayesianGaussianMixture

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def separated(components, dimensions, rows, seed=0):
    """Clusters of unequal weights and shapes, at least 8 deviations apart, with a unit for each variable."""
    rng = np.random.default_rng([components, dimensions, seed])
    means = rng.normal(size=(components, dimensions))
    gaps = np.linalg.norm(means[:, None] - means, axis=-1)[np.triu_indices(components, 1)]
    means *= 8 / gaps.min(initial=8)
    rotations = np.linalg.qr(rng.normal(size=(components, dimensions, dimensions)))[0]
    roots = rotations * rng.uniform(0.4, 1, (components, 1, dimensions))
    weights = rng.uniform(1, 3, components)
    labels = rng.choice(components, rows, p=weights / weights.sum())
    samples = rng.normal(size=(rows, dimensions))
    for label in range(components):
        samples[labels == label] = means[label] + samples[labels == label] @ roots[label].T
    return samples * 10 ** rng.uniform(-2, 2, dimensions)


@pytest.mark.parametrize(("components", "dimensions"), [(1, 1), (1, 30), (3, 48), (19, 7), (40, 4), (33, 48), (70, 6)])
def test_the_truncation_grows_until_every_cluster_is_found(components, dimensions):
    fit = fit_dirichlet_process(separated(components, dimensions, 6000), steps=0)
    assert fit.components == components < fit.truncation
    assert fit.converged and fit.axes == dimensions


def test_unseen_rows_are_as_likely_as_under_scikit_learns_fit():
    samples, unseen = np.split(separated(5, 4, 3000), 2)
    fit = fit_dirichlet_process(samples, steps=70)
    peer = BayesianGaussianMixture(n_components=6, max_iter=30, random_state=0).fit(samples)
    assert fit.components == 5
    assert joint_logpdf(unseen, fit).mean() >= joint_logpdf(unseen, peer).mean()
    # The minibatches estimate the bound that the passes compute, for a slightly narrower family.
    assert len(fit.elbo) == 70 and fit.elbo.mean() == pytest.approx(fit.pass_elbo[-1], abs=0.25)
    assert joint_logpdf(samples, fit).mean() - 0.5 < fit.pass_elbo[-1] < joint_logpdf(samples, fit).mean()
    np.testing.assert_array_equal(fit.means, fit_dirichlet_process(samples, steps=70).means)


def test_the_bound_of_one_component_is_the_product_of_its_predictive_densities():
    x = np.random.default_rng(0).normal(size=(6, 2))
    prior = conjugate.Prior(1.0, np.array([[2, 0.5], [0.5, 1]]), 3.0, 0.2)
    mean, scatter, evidence = np.zeros(2), 3 * prior.pooled, 0
    for seen, row in enumerate(x):
        precision, degrees = 0.2 + seen, prior.degrees + seen - 1
        evidence += multivariate_t(mean, scatter * (precision + 1) / (precision * degrees), degrees).logpdf(row)
        scatter = scatter + precision / (precision + 1) * np.outer(row - mean, row - mean)
        mean = mean + (row - mean) / (precision + 1)
    moments = conjugate.Features(x, np.zeros((2, 2))).moments(np.ones((1, 6)))
    assert conjugate.component_bounds(moments, prior)[0] == pytest.approx(evidence, abs=1e-8)


def test_the_compiled_pass_is_the_update_of_the_search_whatever_the_padding():
    rng = np.random.default_rng(0)
    samples, counts = rng.normal(size=(30_001, 3)), rng.integers(1, 4, 30_001).astype(float)
    data, blur = ChunkedSamples(samples, counts), 0.01 * np.eye(3)
    whitening = Whitening.of(data)
    features = conjugate.Features(whitening.apply(samples), blur)
    start = features.moments(np.eye(3)[samples.argmax(1)].T)
    forms = conjugate.log_odds_forms(start, conjugate.learn_prior(start, 1))
    shares = features.responsibilities(forms)
    moments, entropy = pass_over_rows(data, whitening, blur, forms, room=16)
    np.testing.assert_allclose(moments, features.moments(shares * counts), atol=1e-7)
    assert entropy == pytest.approx(entr(shares).sum(0) @ counts)


def test_the_gamma_functions_are_scipys():
    x = np.geomspace(1e-6, 1e9, 200)
    np.testing.assert_allclose(conjugate._log_gamma(x), gammaln(x), rtol=1e-12, atol=1e-9)
    np.testing.assert_allclose(conjugate._digamma(x), digamma(x), rtol=1e-12, atol=1e-9)


def test_a_truncation_that_binds_says_so():
    with pytest.warns(UserWarning, match="truncation binds"):
        fit = fit_dirichlet_process(separated(9, 4, 2000), truncation=5, steps=0)
    assert fit.components == fit.truncation == 5


def test_every_row_of_a_memory_mapped_array_counts_and_it_is_never_copied(tmp_path):
    samples = separated(3, 10, 600_000).astype(np.float32)
    np.save(tmp_path / "samples.npy", samples)
    tracemalloc.start()
    fit = fit_dirichlet_process(np.load(tmp_path / "samples.npy", mmap_mode="r"), steps=0, max_passes=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.components == 3 and peak < 0.8 * samples.nbytes and not fit.converged
    np.testing.assert_allclose(fit.weights @ fit.means, samples.mean(0, float), rtol=1e-9)


def test_weights_are_relative_and_a_weight_of_zero_hides_a_row():
    samples = np.r_[separated(4, 3, 2000), np.full((50, 3), np.nan)]
    weights = np.r_[np.full(2000, 1 / 2000), np.zeros(50)]
    fit = fit_dirichlet_process(samples, sample_weights=weights, steps=0)
    np.testing.assert_allclose(fit.means, fit_dirichlet_process(samples[:2000], steps=0).means, rtol=1e-6)
    assert fit.components == 4


def test_rounding_makes_no_components():
    assert fit_dirichlet_process(np.random.default_rng(0).normal(0, 5, (4000, 1)).round(), steps=0).components == 1


def test_more_dimensions_than_axes_keep_their_whole_covariances():
    samples = np.random.default_rng(0).normal(size=(1500, 80)) + 3 * (np.arange(1500) % 2)[:, None]
    fit = fit_dirichlet_process(samples, steps=0)
    assert (fit.components, fit.axes) == (2, 64)
    pooled = (np.cov(samples[::2].T) + np.cov(samples[1::2].T)) / 2
    np.testing.assert_allclose(fit.covariances, [pooled, pooled], atol=0.06)


@for_each_degeneracy
def test_degenerate_samples_give_a_valid_mixture(spoil):
    fit = fit_dirichlet_process(spoil(separated(3, 3, 600)), steps=0)
    assert fit.weights.sum() == pytest.approx(1) and np.isfinite(fit.means).all()
    assert np.isfinite(np.linalg.cholesky(fit.covariances)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samples": np.ones(5)}, r"shape \(n, D\)"),
        ({"samples": [[1, 2], [np.inf, 3]]}, r"samples\[1, 0\] is inf"),
        ({"samples": np.eye(3) * 1e200}, "too large"),
        ({"samples": [["a"]]}, "real numbers"),
        ({"truncation": 0}, "truncation"),
        ({"concentration": 0}, "concentration"),
        ({"steps": -1}, "steps"),
        ({"sample_weights": [1, 1]}, "sample_weights has the shape"),
    ],
)
def test_invalid_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit_dirichlet_process(**{"samples": np.eye(3), "steps": 0, **options})
