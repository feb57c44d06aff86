"""The parameters of a mixture that is given as one object: a fit of ours, of scikit-learn's, or from NumPyro."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np

from ._edge import any_jax, in_jax

_FIELDS = ("weights", "means", "covariances")


def mixture_parameters(mixture: Any) -> tuple[Any, Any, Any]:
    """The weights (..., K), means (..., K, D) and full covariances (..., K, D, D) of a mixture object.

    It may be a fitted `GaussianMixture` or `BayesianGaussianMixture` of scikit-learn, of any covariance type; a NumPyro
    mixture of normal distributions; or anything that has `weights`, `means` and `covariances`, as a `MixtureFit` does.
    """
    if all(hasattr(mixture, field) for field in _FIELDS):
        return mixture.weights, mixture.means, mixture.covariances
    if hasattr(mixture, "covariance_type"):
        return _of_scikit_learn(mixture)
    if any(base.__module__.startswith("numpyro.") for base in type(mixture).__mro__):
        return _of_numpyro(mixture)
    raise ValueError(
        f"a {type(mixture).__name__} is not a mixture: give all three of its arrays, or a MixtureFit, a fitted "
        "scikit-learn mixture or a NumPyro mixture of normal distributions"
    )


def joint_parameters(weights: Any, means: Any, covariances: Any) -> tuple[Any, Any, Any]:
    """The three arguments as they are, or the parameters of the object that was given in place of them."""
    if means is None and covariances is None:
        return mixture_parameters(weights)
    return weights, means, covariances


def line_parameters(weights: Any, means: Any, stds: Any) -> tuple[Any, Any, Any]:
    """As `joint_parameters`, for the weights, means and stds of a mixture of one variable."""
    if means is not None or stds is not None:
        return weights, means, stds
    weights, means, covariances = mixture_parameters(weights)
    if np.shape(means)[-1] != 1:
        raise ValueError(
            f"the mixture has {np.shape(means)[-1]} variables, and this function takes a mixture of one. "
            "linear_mixture gives that of any sum of the variables."
        )
    if any_jax(means, covariances):
        return weights, *in_jax(lambda mean, variance: (mean[..., 0], variance[..., 0, 0] ** 0.5), means, covariances)
    return weights, np.asarray(means)[..., 0], np.sqrt(np.asarray(covariances)[..., 0, 0])


def _of_scikit_learn(estimator: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if not hasattr(estimator, "covariances_"):
        raise ValueError(f"this {type(estimator).__name__} has not been fitted: call its fit first")
    means = np.asarray(estimator.means_)
    components, dimensions = means.shape
    covariances = np.asarray(estimator.covariances_)
    if estimator.covariance_type in ("diag", "spherical"):
        covariances = covariances.reshape(components, -1, 1) * np.eye(dimensions)
    return np.asarray(estimator.weights_), means, np.broadcast_to(covariances, (components, dimensions, dimensions))


def _of_numpyro(distribution: Any) -> tuple[Any, Any, Any]:
    from numpyro import distributions

    if isinstance(distribution, distributions.MixtureSameFamily):
        weights = distribution.mixing_distribution.probs
        return weights, *_normal_moments(distribution.component_distribution)
    if isinstance(distribution, distributions.MixtureGeneral):
        weights = distribution.mixing_distribution.probs
        components = distribution.component_distributions
    else:
        weights = np.ones(1)
        components = [distribution]
    means, covariances = zip(*map(_normal_moments, components), strict=True)
    xp = jnp if any_jax(means, covariances) else np
    return weights, xp.stack(xp.broadcast_arrays(*means), -2), xp.stack(xp.broadcast_arrays(*covariances), -3)


def _normal_moments(distribution: Any) -> tuple[Any, Any]:
    """The mean (..., D) and covariance (..., D, D) of a NumPyro normal distribution of a number or a vector."""
    from numpyro import distributions

    base = distribution
    while isinstance(base, distributions.Independent | distributions.ExpandedDistribution):
        base = base.base_dist
    is_multivariate = isinstance(base, distributions.MultivariateNormal | distributions.LowRankMultivariateNormal)
    if not (is_multivariate or isinstance(base, distributions.Normal)) or len(distribution.event_shape) > 1:
        raise ValueError(
            f"a NumPyro mixture must have normal components, of a number or a vector, not a {type(base).__name__} "
            f"with the event shape {distribution.event_shape}"
        )
    spread = base.covariance_matrix if is_multivariate else base.scale
    xp = jnp if any_jax(base.loc, spread) else np
    dimensions = distribution.event_shape[0] if distribution.event_shape else 1
    shape = (*distribution.batch_shape, dimensions)
    means = xp.broadcast_to(base.loc, distribution.shape()).reshape(shape)
    if is_multivariate:
        return means, xp.broadcast_to(spread, (*shape, dimensions))
    stds = xp.broadcast_to(spread, distribution.shape()).reshape(shape)
    return means, stds[..., None] ** 2 * xp.eye(dimensions, dtype=stds.dtype)
