"""The chance that 12 limits on 6 variables hold at once, for 24 rows of limits, against a million NumPy samples."""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jccopf_kernels import joint_probability, linear_quantile
from scipy.special import ndtri
from scipy.stats import qmc
from timing import best_of, machine, print_table, race, timed

LIMITS = 12
VARIABLES = 6
COMPONENTS = 5
ROWS = 24
SAMPLES = 1_000_000
# The levels at which each limit alone holds, and the rank of the covariances.
FAMILIES = {
    "each limit holds 95 to 99.9%": ((0.95, 0.999), 6),
    "covariances of rank 3": ((0.95, 0.999), 3),
    "each holds 70 to 99%, means near the limits": ((0.7, 0.99), 6),
    "one holds 30%, means outside": ((0.3, 0.999), 6),
}


def problem(levels: tuple[float, float], rank: int, seed: int = 0) -> tuple[np.ndarray, ...]:
    """b, limits, weights, means, and roots of the covariances."""
    rng = np.random.default_rng(seed)
    weights = rng.dirichlet(np.full(COMPONENTS, 2))
    means = rng.normal(0, 0.5, (COMPONENTS, VARIABLES))
    roots = rng.normal(size=(COMPONENTS, VARIABLES, rank))
    b = rng.normal(size=(LIMITS, VARIABLES))
    level = rng.uniform(max(levels[0], 0.7), levels[1], (ROWS, LIMITS))
    level[:, 0] = levels[0]
    return b, linear_quantile(level, b, weights, means, roots @ roots.mT), weights, means, roots


def shares_held(values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """For each row of limits, how many of the columns of `values` keep them all. Pieces stay in the cache."""
    pieces = np.array_split(values, values.shape[1] // 4096 + 1, axis=1)
    return sum(np.count_nonzero((piece <= limits[..., None]).all(1), 1) for piece in pieces)


def by_sampling(b: np.ndarray, limits: np.ndarray, *mixture: np.ndarray) -> np.ndarray:
    """One draw serves all the rows."""
    rng = np.random.default_rng(0)
    held = np.zeros(len(limits))
    for count, mean, root in zip(rng.multinomial(SAMPLES, mixture[0]), *mixture[1:], strict=True):
        held += shares_held(b @ root @ rng.standard_normal((root.shape[1], count)), limits - b @ mean)
    return held / SAMPLES


def by_sobol(b: np.ndarray, limits: np.ndarray, *mixture: np.ndarray) -> np.ndarray:
    """The reference: 2²⁰ points for each component, good to about 1e-4."""
    noise = ndtri(qmc.Sobol(mixture[2].shape[-1], bits=53, seed=0).random_base2(20)).T
    held = [shares_held(b @ root @ noise, limits - b @ mean) for mean, root in zip(*mixture[1:], strict=True)]
    return mixture[0] @ np.array(held) / noise.shape[1]


def main() -> None:
    b, limits, weights, means, roots = arrays = problem(*next(iter(FAMILIES.values())))
    mixture = weights, means, roots @ roots.mT
    with jax.enable_x64(True):
        gradient = jax.jit(jax.grad(lambda b, limits: joint_probability(b, limits, *mixture).sum(), (0, 1)))
        works = {
            "joint_probability": partial(joint_probability, b, limits, *mixture),
            "  JAX arrays, float32": partial(joint_probability, jnp.asarray(b, jnp.float32), limits, *mixture),
            "  its gradient in b and the limits, float64": partial(gradient, b, limits),
            "a million samples, shared by the 24 rows": partial(by_sampling, *arrays),
        }
        firsts = {name: timed(work)[1] for name, work in works.items()}
        times = race(works)
    ours = best_of(works["joint_probability"], 20)
    theirs = times["a million samples, shared by the 24 rows"]
    each = best_of(lambda: [by_sampling(b, row[None], weights, means, roots) for row in limits], 1)
    print_table(
        ["method", "ms", "first call, ms"],
        [[name, 1e3 * seconds, 1e3 * firsts[name]] for name, seconds in (times | {"joint_probability": ours}).items()],
        f"{ROWS} rows of {LIMITS} limits, {VARIABLES} variables, {COMPONENTS} components ({machine()})",
    )
    lines = [
        ["times faster than a million samples for each row", each / ours],
        ["times faster than a million shared by the rows", theirs / ours],
    ]
    for name, (levels, rank) in FAMILIES.items():
        errors = []
        for seed in range(4):
            *first, roots = arrays = problem(levels, rank, seed)
            right = by_sobol(*arrays)
            single = joint_probability(jnp.asarray(first[0], jnp.float32), *first[1:], roots @ roots.mT)
            errors += [joint_probability(*first, roots @ roots.mT) - right, np.asarray(single) - right]
        lines.append([f"worst error of 96 rows, both dtypes: {name}", np.abs(errors).max()])
    print_table(["joint_probability", "figure"], lines)


if __name__ == "__main__":
    main()
