"""Mixtures that are given as one object."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import small_cases
from jccopf_kernels import (
    MixtureFit,
    joint_logpdf,
    joint_sample,
    linear_mixture,
    mixture_parameters,
    mixture_quantile,
)
from scipy.stats import norm
from sklearn.mixture import BayesianGaussianMixture, GaussianMixture

from jccopf import InputError, solve
from jccopf.mixture import as_mixture

RNG = np.random.default_rng(0)
SAMPLES = RNG.normal(size=(200, 2)) @ [[1, 0.5], [0, 2]] + 9 * RNG.integers(2, size=(200, 1))
WEIGHTS = np.array([0.5, 0.3, 0.2])
MEANS = RNG.normal(size=(3, 2))
ROOTS = np.tril(RNG.uniform(0.5, 2, (3, 2, 2)))
LABELS = dist.Categorical(probs=WEIGHTS)


@pytest.mark.parametrize("covariance_type", ["full", "tied", "diag", "spherical"])
def test_a_scikit_learn_mixture_keeps_its_density(covariance_type):
    estimator = GaussianMixture(2, covariance_type=covariance_type, random_state=0).fit(SAMPLES)
    np.testing.assert_allclose(joint_logpdf(SAMPLES, estimator), estimator.score_samples(SAMPLES), rtol=1e-10)
    assert joint_sample(0, estimator, shape=5).shape == (5, 2)


@pytest.mark.parametrize(
    "make",
    [
        lambda: dist.MixtureSameFamily(LABELS, dist.MultivariateNormal(MEANS, scale_tril=ROOTS)),
        lambda: dist.MixtureSameFamily(LABELS, dist.Normal(MEANS, ROOTS[:, 1]).to_event(1)),
        lambda: dist.MixtureGeneral(LABELS, [dist.MultivariateNormal(mean, np.eye(2) + 0.5) for mean in MEANS]),
        lambda: dist.MultivariateNormal(MEANS[0], scale_tril=ROOTS[0]),
    ],
    ids=["full", "diagonal", "general", "one normal"],
)
def test_a_numpyro_mixture_keeps_its_density(make):
    distribution = make()
    mixture = as_mixture(distribution).select(0)
    expected = distribution.log_prob(SAMPLES[:5])
    np.testing.assert_allclose(joint_logpdf(SAMPLES[:5], mixture), expected, rtol=1e-4)


def test_a_mixture_of_one_variable_has_quantiles():
    distribution = dist.MixtureSameFamily(LABELS, dist.Normal(MEANS[:, 0], ROOTS[:, 0, 0]))
    quantile = float(mixture_quantile(0.9, distribution))
    assert WEIGHTS @ norm.cdf(quantile, MEANS[:, 0], ROOTS[:, 0, 0]) == pytest.approx(0.9, abs=1e-5)


def test_a_fit_is_a_mixture_of_one_period_that_takes_the_farms_names():
    estimator = BayesianGaussianMixture(n_components=2, random_state=0).fit(SAMPLES)
    mixture = as_mixture(estimator).named_after(["north", "south"]).over(3)
    assert (mixture.variables, mixture.periods) == (("north", "south"), 3)
    np.testing.assert_allclose(linear_mixture([0, 1], mixture)[1], np.tile(estimator.means_[:, 1], (3, 1)))
    estimator.fit(pd.DataFrame(SAMPLES, columns=["south", "north"]))
    assert as_mixture(estimator).named_after(["north", "south"]).variables == ("south", "north")


def test_candidates_are_not_taken_for_periods():
    arrays = (np.stack([array, array]) for array in (WEIGHTS, MEANS, ROOTS @ ROOTS.mT))
    candidates = MixtureFit(*arrays, *[np.array([3, 3])] * 6)
    with pytest.raises(InputError, match=r"best\(\)"):
        as_mixture(candidates)
    np.testing.assert_array_equal(as_mixture(candidates.best()).means, MEANS[None])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (GaussianMixture, "not been fitted"),
        (lambda: dist.MixtureSameFamily(LABELS, dist.Laplace(MEANS[:, 0])), "normal components"),
        (lambda: [0.5, 0.5], "not a mixture"),
    ],
)
def test_what_is_no_gaussian_mixture_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        mixture_parameters(make())
    with pytest.raises(InputError, match=message):
        as_mixture(make())


def test_a_function_of_one_variable_refuses_a_mixture_of_two():
    with pytest.raises(ValueError, match="2 variables"):
        mixture_quantile(0.5, dist.MultivariateNormal(MEANS[0], np.eye(2)))


def test_solve_holds_the_reserve_that_a_scikit_learn_mixture_asks_for_in_every_period():
    estimator = GaussianMixture(2, covariance_type="tied", random_state=0).fit(SAMPLES - 4)
    result = solve(small_cases.short(periods=2).replace(curtailment="fixed"), mixture=estimator)
    reserves = result.margins.query("table == 'generators'").groupby("period")["up"].sum().to_numpy()
    risks = norm.cdf(-reserves[:, None], estimator.means_.sum(1), np.sqrt(estimator.covariances_.sum()))
    assert risks @ estimator.weights_ == pytest.approx([0.05, 0.05], abs=1e-4)
