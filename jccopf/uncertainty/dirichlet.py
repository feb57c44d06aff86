"""The offline track: how many components the errors have, by a Dirichlet-process mixture."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jccopf.errors import InputError
from jccopf.uncertainty.inputs import checked_weights, numbers
from jccopf.uncertainty.runtime import enable_compile_cache, one_blas_thread
from jccopf.uncertainty.samples import draw_rows
from jccopf.uncertainty.stick_breaking import closed_form_start

TRUNCATION = 14
LEAST_SHARE = 0.01
MOST_AXES = 16
_START_ROWS, _COUNT_ROWS = 4096, 16384


class Gaussians(NamedTuple):
    """One mixture."""

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray


def count_components(errors: Any, sample_weight: Any = None, random_state: int = 0) -> int:
    """N: the components that are expected to hold at least 1% of the errors (samples x variables).

    A plain function of arrays, so that a background process can run it.
    """
    errors = numbers("errors", errors)
    if errors.ndim != 2 or not errors.size or not np.isfinite(errors).all():
        raise InputError("errors must be finite numbers, with a row for each sample and a column for each variable.")
    with one_blas_thread():
        return len(dirichlet_process(errors, checked_weights(sample_weight, len(errors)), random_state).weights)


def dirichlet_process(errors: np.ndarray, weights: np.ndarray, seed: int) -> Gaussians:
    """The components that count, each with the moments of its members."""
    # NumPyro takes a second to import, which predicting from a saved model can spare.
    from jccopf.uncertainty import variational

    enable_compile_cache()
    rng = np.random.default_rng(seed)
    x, loadings = _white(errors, weights)
    rows, row_weights = _subset(weights, _COUNT_ROWS, rng)
    if not len(loadings):
        return moments(errors[rows], row_weights[None])
    # Rows drawn twice would look like tight clusters.
    sample = np.unique(draw_rows(weights, min(_START_ROWS, round(weights.sum() ** 2 / (weights @ weights))), rng))
    # Clusters are first sought on the variables' own scale, where noise is not blown up to the signal's size.
    view = np.linalg.qr((loadings * _lumpiness(errors[sample])).T).R.T
    start = closed_form_start(x[sample], view, TRUNCATION, rng)
    centres = variational.infer(x, weights, start, TRUNCATION, rng)
    shares = variational.responsibilities(centres, x[rows]) * row_weights
    members = shares.sum(1)
    least = max(LEAST_SHARE, (len(loadings) + 1) / len(sample)) * members.sum()
    return moments(errors[rows], shares[members >= min(least, members.max())])


def _white(errors: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The leading principal components of the standardised errors, with variance 1, and the variables' loadings.

    No unit then matters, and a constant or a repeated variable adds no axis.
    """
    weights = weights / weights.sum()
    x = errors - errors[weights.argmax()]
    x -= weights @ x
    covariance = (x.T * weights) @ x
    scales = np.sqrt(covariance.diagonal())
    scales[scales == 0] = 1
    variances, axes = np.linalg.eigh(covariance / np.outer(scales, scales))
    kept = np.flatnonzero(variances > 1e-9)[::-1][:MOST_AXES]
    spreads, axes = np.sqrt(variances[kept]), axes[:, kept]
    # Rounding must not choose an axis's sign.
    axes *= np.where(np.sqrt(np.arange(1, len(axes) + 1)) @ axes < 0, -1, 1)
    return x @ (axes / scales[:, None] / spreads), (axes * spreads).T


def _lumpiness(errors: np.ndarray) -> np.ndarray:
    """A steep function of each variable's spread over its entropy's: large where its values cluster."""
    quantiles = np.quantile(errors, np.linspace(0.01, 0.99, 50), 0)
    spacings = np.diff(quantiles, axis=0) / np.maximum(errors.std(0), 1e-300)
    return np.exp(-4 * np.log(np.maximum(spacings, 0.005)).mean(0)) * (spacings.sum(0) > 0) + 1


def _subset(weights: np.ndarray, most: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    if len(weights) <= most:
        return np.arange(len(weights)), weights
    return draw_rows(weights, most, rng), np.ones(most)


def moments(errors: np.ndarray, shares: np.ndarray) -> Gaussians:
    members = shares.sum(1)
    shares = shares / members[:, None]
    means = shares @ errors
    covariances = [((errors - mean).T * share) @ (errors - mean) for share, mean in zip(shares, means, strict=True)]
    return Gaussians(members / members.sum(), means, np.array(covariances))
