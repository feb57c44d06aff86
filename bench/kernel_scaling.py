"""Time and memory of 10 million quantiles and of a fit of 1 million × 8 samples, against ten times less of each."""

from __future__ import annotations

import numpy as np
from fits import CANDIDATES, RESTARTS, clusters
from jccopf_kernels import fit_mixture, mixture_quantile
from quantiles import mixtures
from timing import machine, peak_memory, print_table, race

QUANTILES = 10_000_000
SAMPLES = 1_000_000
ITERATIONS = 5


def fit(samples: np.ndarray) -> None:
    fit_mixture(samples, CANDIDATES, restarts=RESTARTS, max_iterations=ITERATIONS, tolerance=0)


def quantile_times() -> dict[str, float]:
    rows = mixtures(QUANTILES)
    tenth = [a[: QUANTILES // 10] for a in rows]
    return race({"all": lambda: mixture_quantile(*rows), "tenth": lambda: mixture_quantile(*tenth)})


def fit_times() -> dict[str, float]:
    samples = clusters(SAMPLES)
    return race({"all": lambda: fit(samples), "tenth": lambda: fit(samples[: SAMPLES // 10])}, rounds=3)


def main() -> None:
    jobs = [
        ("10 million quantiles", quantile_times(), "rows = mixtures(QUANTILES)", "mixture_quantile(*rows)"),
        (f"20 fits of 1 million × 8, {ITERATIONS} iterations", fit_times(), "rows = clusters(SAMPLES)", "fit(rows)"),
    ]
    lines = []
    for name, times, setup, work in jobs:
        memory = peak_memory(f"from kernel_scaling import *; {setup}", work)
        lines += [
            [f"{name}: seconds", times["all"]],
            ["  times the time of a tenth", times["all"] / times["tenth"]],
            ["  MiB of host memory beyond the inputs, compiling included", memory],
        ]
    print_table(["work", "figure"], lines, f"Scaling ({machine()})")


if __name__ == "__main__":
    main()
