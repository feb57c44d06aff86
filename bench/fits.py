"""5 candidates × 4 restarts on 4,000 × 8 samples in float64, at equal iterations, against scikit-learn and gmmx."""

from __future__ import annotations

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from gmmx import EMFitter, GaussianMixtureModelJax
from jccopf_kernels import fit_mixture
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits
from timing import best_of, machine, print_table, race, timed

CANDIDATES = range(3, 8)
RESTARTS = 4
ITERATIONS = 50


def clusters(rows: int) -> np.ndarray:
    """Five overlapping, correlated clusters in 8 dimensions."""
    rng = np.random.default_rng(0)
    means = rng.normal(0, 2, (5, 8))
    roots = np.eye(8) + rng.normal(0, 0.3, (5, 8, 8))
    samples = rng.normal(size=(rows, 8))
    labels = rng.integers(5, size=rows)
    for k in range(5):
        samples[labels == k] = means[k] + samples[labels == k] @ roots[k]
    return samples


def with_kernels(samples: np.ndarray) -> float:
    fit = fit_mixture(samples, CANDIDATES, restarts=RESTARTS, max_iterations=ITERATIONS, tolerance=0, ridge=1e-6)
    return float(fit.log_likelihood.mean() / len(samples))


def with_scikit_learn(samples: np.ndarray, threads: int | None) -> float:
    options = {"n_init": RESTARTS, "max_iter": ITERATIONS, "tol": 0, "random_state": 0}
    with threadpool_limits(threads), warnings.catch_warnings(category=ConvergenceWarning, action="ignore"):
        return float(np.mean([GaussianMixture(count, **options).fit(samples).lower_bound_ for count in CANDIDATES]))


def with_gmmx(samples: jax.Array, starts: list[list[GaussianMixtureModelJax]]) -> float:
    fitter = EMFitter(max_iter=ITERATIONS, tol=-1)
    return float(np.mean([max(fitter.fit(samples, start).log_likelihood for start in restarts) for restarts in starts]))


def main() -> None:
    samples = clusters(4000)
    # gmmx refuses float64. It is also handed its starts, so its time leaves out the seeding that the others pay for.
    on_device = jnp.asarray(samples, jnp.float32)
    starts = [
        [GaussianMixtureModelJax.from_k_means(on_device, count, random_state=seed) for seed in range(RESTARTS)]
        for count in CANDIDATES
    ]
    works = {
        "fit_mixture": lambda: with_kernels(samples),
        "scikit-learn": lambda: with_scikit_learn(samples, None),
        "scikit-learn, one thread": lambda: with_scikit_learn(samples, 1),
        "gmmx, float32": lambda: with_gmmx(on_device, starts),
    }
    firsts = {name: timed(work) for name, work in works.items()}
    times = race(works, rounds=3)
    print_table(
        ["method", "ms", "first call, ms", "mean log-likelihood"],
        [[name, 1e3 * times[name], 1e3 * seconds, f"{score:.4f}"] for name, (score, seconds) in firsts.items()],
        f"{len(CANDIDATES)} candidates × {RESTARTS} restarts, 4,000 × 8 samples, {ITERATIONS} iterations ({machine()})",
    )
    ours = times["fit_mixture"]
    theirs = min(times["scikit-learn"], times["scikit-learn, one thread"])
    print_table(
        ["fit_mixture", "ratio"],
        [
            ["times faster than scikit-learn at its best", theirs / ours],
            ["times faster than gmmx in float32", times["gmmx, float32"] / ours],
        ],
    )
    earlier = fit_mixture(samples[:-24], CANDIDATES)
    warm = best_of(lambda: fit_mixture(samples, CANDIDATES, start=earlier), 30)
    print_table(["apart", "ms"], [["5 candidates, started from their fits to 24 fewer rows", 1e3 * warm]])


if __name__ == "__main__":
    main()
