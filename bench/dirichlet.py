"""The Dirichlet process: how many components it finds, and its speed and likelihood beside scikit-learn's."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from jccopf_kernels import fit_dirichlet_process, joint_logpdf
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import BayesianGaussianMixture
from timing import cpu_timed, machine, print_table, timed

COMPONENTS = (3, 12, 25, 40)
DIMENSIONS = (4, 16, 48)
ROWS = 20_000
SEEDS = 3


def separated(components: int, dimensions: int, rows: int, seed: int) -> np.ndarray:
    """Unequal, correlated clusters, at least 8 deviations apart. Each variable has a unit and an origin of its own."""
    rng = np.random.default_rng([components, dimensions, seed])
    means = rng.normal(size=(components, dimensions))
    gaps = np.linalg.norm(means[:, None] - means, axis=-1)[np.triu_indices(components, 1)]
    means *= 8 / gaps.min(initial=8)
    rotations = np.linalg.qr(rng.normal(size=(components, dimensions, dimensions)))[0]
    roots = rotations * rng.uniform(0.4, 1, (components, 1, dimensions))
    weights = rng.uniform(1, 3, components)
    origins = rng.normal(0, 100, dimensions)
    units = 10 ** rng.uniform(-0.5, 0.5, dimensions)
    labels = rng.choice(components, rows, p=weights / weights.sum())
    samples = rng.normal(size=(rows, dimensions))
    for label in range(components):
        samples[labels == label] = means[label] + samples[labels == label] @ roots[label].T
    return (samples + origins) * units


def recovery(components: Sequence[int] = COMPONENTS, dimensions: Sequence[int] = DIMENSIONS, rows: int = ROWS) -> None:
    lines = []
    for count in components:
        for size in dimensions:
            counts = [
                fit_dirichlet_process(separated(count, size, rows, seed), seed).components for seed in range(SEEDS)
            ]
            worst = max(abs(fitted / count - 1) for fitted in counts)
            lines.append([count, size, ", ".join(map(str, counts)), worst])
    header = ["components", "dimensions", "found", "worst relative miss"]
    print_table(header, lines, f"Well-separated components in {rows:,} samples, for {SEEDS} seeds")


def speed(
    components: Sequence[int] = COMPONENTS,
    dimensions: Sequence[int] = DIMENSIONS,
    rows: int = ROWS,
    clock: Callable[[Callable[[], Any]], tuple[Any, float]] = timed,
) -> None:
    lines = []
    for count in components:
        for size in dimensions:
            samples, unseen = np.split(separated(count, size, 2 * rows, 0), 2)
            _, first = clock(partial(fit_dirichlet_process, samples))
            ours, seconds = clock(partial(fit_dirichlet_process, samples))
            peer = BayesianGaussianMixture(n_components=ours.truncation, weight_concentration_prior=1, random_state=0)
            with warnings.catch_warnings(category=ConvergenceWarning, action="ignore"):
                _, peer_seconds = clock(partial(peer.fit, samples))
            gain = float(np.mean(joint_logpdf(unseen, ours) - joint_logpdf(unseen, peer)))
            times = [first, seconds, peer_seconds, peer_seconds / seconds]
            lines.append([count, size, ours.components, *times, gain])
    header = ["components", "dimensions", "found", "first call, s", "later call, s", "scikit-learn, s", "ratio"]
    header += ["gain in held-out log density"]
    print_table(header, lines, f"{rows:,} samples; scikit-learn has the same truncation and concentration")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["speed", "recovery"])
    parser.add_argument("--components", type=int, nargs="+", default=COMPONENTS)
    parser.add_argument("--dimensions", type=int, nargs="+", default=DIMENSIONS)
    parser.add_argument("--rows", type=int, default=ROWS)
    parser.add_argument("--cpu-time", action="store_true", help="in place of wall time, for a busy machine")
    arguments = parser.parse_args()
    sizes = (arguments.components, arguments.dimensions, arguments.rows)
    print(machine())
    if arguments.only != "speed":
        recovery(*sizes)
    if arguments.only != "recovery":
        speed(*sizes, cpu_timed if arguments.cpu_time else timed)


if __name__ == "__main__":
    main()
