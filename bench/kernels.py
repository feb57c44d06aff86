"""The kernels' and the fits' accuracy and speed on JAX's default device, as tables for docs/benchmarks.md."""

from __future__ import annotations

import argparse
import warnings

import dirichlet
import fits
import jax
import jax.numpy as jnp
import kernel_scaling
import numpy as np
import probabilities
import quantiles
from jccopf_kernels import fit_mixture, linear_quantile, mixture_quantile
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture
from timing import machine, print_table


def quantile_errors(dtype: type) -> tuple[float, float]:
    """The worst relative error of a tail by SciPy: on the line, and after a projection, which TF32 would spoil."""
    rows = [a.astype(dtype) for a in quantiles.mixtures(quantiles.ROWS)]
    x = mixture_quantile(*map(jnp.asarray, rows))
    level, *parts = quantiles.projections(400, periods=1)
    b, weights, means, covariances = (a[0].astype(dtype).astype(float) for a in parts)
    y = linear_quantile(level, *(jnp.asarray(a, dtype) for a in (b, weights, means, covariances)))
    stds = np.sqrt(np.einsum("nd,kde,ne->nk", b, covariances, b))
    return (
        quantiles.tail_error(x, *(a.astype(float) for a in rows)),
        quantiles.tail_error(y, np.full(len(b), level), weights, b @ means.T, stds),
    )


def fit_error(dtype: type) -> float:
    """The gap to scikit-learn's mean log-likelihood, after 20 iterations from one start."""
    x = fits.clusters(4000)
    weights, means, covariances = start = np.full(5, 0.2), x[:5], np.tile(np.eye(8), (5, 1, 1))
    peer = GaussianMixture(5, weights_init=weights, means_init=means, precisions_init=covariances, max_iter=20, tol=0)
    with warnings.catch_warnings(category=ConvergenceWarning, action="ignore"):
        right = peer.fit(x).score(x)
    ours = fit_mixture(jnp.asarray(x, dtype), 5, start=start, max_iterations=20, tolerance=0, ridge=1e-6)
    return abs(float(ours.log_likelihood) / len(x) - right)


def accuracy() -> None:
    lines = []
    for dtype in (np.float64, np.float32):
        with jax.enable_x64(dtype is np.float64):
            on_line, projected = quantile_errors(dtype)
            gap = fit_error(dtype)
        lines += [
            ["mixture_quantile: relative error of the tail", dtype.__name__, on_line],
            ["linear_quantile: the same", dtype.__name__, projected],
            ["fit_mixture: log-likelihood off scikit-learn's", dtype.__name__, gap],
        ]
    print_table(["with JAX arrays", "dtype", "worst"], lines, f"Accuracy ({machine()})")


PARTS = {"accuracy": accuracy, "quantiles": quantiles.main, "small-call": quantiles.small_call}
PARTS |= {"probabilities": probabilities.main, "fits": fits.main}
SLOW_PARTS = {"dirichlet": dirichlet.speed, "recovery": dirichlet.recovery, "scaling": kernel_scaling.main}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--only", nargs="+", choices=PARTS | SLOW_PARTS, default=PARTS)
    choice.add_argument("--all", action="store_true", help=f"also {', '.join(SLOW_PARTS)}, which take minutes")
    arguments = parser.parse_args()
    for name in PARTS | SLOW_PARTS if arguments.all else arguments.only:
        (PARTS | SLOW_PARTS)[name]()
