"""100,000 quantiles of 8-component mixtures in float64, against SciPy, a JAX bisection and one CDF evaluation."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jccopf_kernels import linear_quantile, mixture_quantile
from scipy.optimize import brentq
from scipy.optimize.elementwise import find_root
from scipy.special import ndtr, ndtri
from scipy.stats import norm
from timing import best_of, machine, print_table, race, timed

ROWS = 100_000
COMPONENTS = 8
# Every method must get the smaller tail right to this relative error. The peers stop as soon as they do.
ACCURACY = 1e-12
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}


def mixtures(rows: int) -> tuple[np.ndarray, ...]:
    """A level and a mixture of its own for each row, with modes both overlapping and apart."""
    rng = np.random.default_rng(0)
    shape = (rows, COMPONENTS)
    weights = rng.dirichlet(np.ones(COMPONENTS), rows)
    return rng.uniform(0.001, 0.999, rows), weights, rng.normal(0, 3, shape), rng.uniform(0.2, 2, shape)


def with_hard_rows(rows: tuple[np.ndarray, ...], every: int) -> tuple[np.ndarray, ...]:
    """Some rows get a level of 1e-12, modes 1e9 apart, scales 1e8 apart and a point mass."""
    level, weights, means, stds = (a.copy() for a in rows)
    level[::every] = 1e-12
    means[::every, 0] = 1e9
    stds[::every, 1:4] = (1e-4, 1e4, 0)
    return level, weights, means, stds


def projections(rows: int, periods: int = 24, variables: int = 5) -> tuple[Any, ...]:
    """The arguments of `linear_quantile` in a day's dispatch."""
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(periods, COMPONENTS, variables, variables))
    mixture = rng.dirichlet(np.ones(COMPONENTS), periods), rng.normal(size=roots.shape[:-1]), roots @ roots.mT
    return 0.95, rng.normal(size=(periods, rows, variables)), *mixture


def tail_error(x: Any, level: np.ndarray, weights: np.ndarray, means: np.ndarray, stds: np.ndarray) -> float:
    sign = np.where(level > 0.5, -1, 1)[:, None]
    tails = np.sum(weights * ndtr(sign * (np.asarray(x)[:, None] - means) / stds), 1)
    return float(np.abs(tails / np.minimum(level, 1 - level) - 1).max())


def with_scipy(level: np.ndarray, weights: np.ndarray, means: np.ndarray, stds: np.ndarray) -> np.ndarray:
    def excess(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        z = (x[:, None] - means.take(rows, 0)) / stds.take(rows, 0)
        return np.einsum("nk,nk->n", weights.take(rows, 0), ndtr(z, out=z)) - level[rows]

    component_quantiles = means + stds * ndtri(level)[:, None]
    tolerances = {"fatol": ACCURACY * np.minimum(level, 1 - level).min() / 2}
    return find_root(
        excess,
        (component_quantiles.min(1), component_quantiles.max(1)),
        args=(np.arange(len(level)),),
        tolerances=tolerances,
    ).x


def with_brentq(normal_cdf: Any, *rows: np.ndarray) -> list[float]:
    def excess(x: float, level: float, weights: np.ndarray, means: np.ndarray, stds: np.ndarray) -> float:
        return weights @ normal_cdf((x - means) / stds) - level

    roots = []
    for row in zip(*rows, strict=True):
        component_quantiles = row[2] + row[3] * ndtri(row[0])
        roots.append(brentq(excess, component_quantiles.min(), component_quantiles.max(), row, xtol=ACCURACY))
    return roots


def small_call() -> None:
    """Ten quantiles, where the time goes into the call and not into the search."""
    rows = mixtures(10)
    works = {
        "mixture_quantile": lambda: mixture_quantile(*rows),
        "10 calls of brentq, on scipy.special.ndtr": lambda: with_brentq(ndtr, *rows),
        "10 calls of brentq, on scipy.stats.norm.cdf": lambda: with_brentq(norm.cdf, *rows),
    }
    times = race(works, rounds=1)
    for _ in range(10):
        times = {name: min(times[name], best_of(work, 20)) for name, work in works.items()}
    print_table(
        ["method", "µs", "times the time of mixture_quantile"],
        [[name, 1e6 * seconds, seconds / times["mixture_quantile"]] for name, seconds in times.items()],
        "10 quantiles, NumPy arrays in and out",
    )


def cdf(x: jax.Array, weights: jax.Array, means: jax.Array, stds: jax.Array) -> jax.Array:
    return 0.5 * jnp.sum(weights * jax.lax.erfc((means - x) / stds * math.sqrt(0.5)))


def bisect(steps: int, level: jax.Array, weights: jax.Array, means: jax.Array, stds: jax.Array) -> jax.Array:
    def halve(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = 0.5 * (ends[0] + ends[1])
        short = cdf(middle, weights, means, stds) < level
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    component_quantiles = means + stds * jax.scipy.special.ndtri(level)
    low, high = jax.lax.fori_loop(0, steps, halve, (component_quantiles.min(), component_quantiles.max()))
    return 0.5 * (low + high)


def main() -> None:
    rows = mixtures(ROWS)
    few = [a[:100] for a in rows]
    first_small = timed(lambda: mixture_quantile(*few))[1]
    answer, first_large = timed(lambda: mixture_quantile(*rows))
    with jax.enable_x64(True):
        on_device = [jnp.asarray(a) for a in rows]
        x = jnp.asarray(answer)
        bisections, floors = (
            [jax.jit(function, compiler_options=options) for options in (None, WIDE_VECTORS)]
            for function in (jax.vmap(bisect, (None, 0, 0, 0, 0)), jax.vmap(cdf))
        )
        steps = next(n for n in range(40, 64) if tail_error(bisections[0](n, *on_device), *rows) <= ACCURACY)
        works = {
            "mixture_quantile": lambda: mixture_quantile(*rows),
            "mixture_quantile, JAX arrays": lambda: mixture_quantile(*on_device),
            "SciPy find_root": lambda: with_scipy(*rows),
            "JAX bisection": lambda: bisections[0](steps, *on_device),
            "JAX bisection, wide vectors": lambda: bisections[1](steps, *on_device),
        }
        firsts = {name: timed(work) for name, work in works.items()}
        errors = {name: tail_error(first[0], *rows) for name, first in firsts.items()}
        if max(errors.values()) > ACCURACY:
            raise SystemExit(f"not every method reached {ACCURACY}: {errors}")
        works["one CDF"] = lambda: floors[0](x, *on_device[1:])
        works["one CDF, wide vectors"] = lambda: floors[1](x, *on_device[1:])
        # Quick work is repeated within each turn, so that all are timed with warm caches and awake threads.
        quick = [name for name in works if name.startswith(("mixture", "one"))]
        times = race(works, rounds=1)
        for _ in range(8):
            times = {name: min(times[name], best_of(work, 8 if name in quick else 1)) for name, work in works.items()}

    ours = times["mixture_quantile"]
    print_table(
        ["method", "ms", "worst relative error of the tail"],
        [[name, 1e3 * seconds, errors.get(name, "")] for name, seconds in times.items()],
        f"{ROWS:,} quantiles, {COMPONENTS} components, float64 ({machine()}; {steps} bisection steps)",
    )
    print_table(
        ["mixture_quantile, NumPy arrays in, checks on", "ratio"],
        [
            ["times faster than SciPy find_root", times["SciPy find_root"] / ours],
            ["times faster than JAX bisection", times["JAX bisection"] / ours],
            ["  the same, with our wide vectors", times["JAX bisection, wide vectors"] / ours],
            ["times the time of one CDF", ours / times["one CDF"]],
            ["  the same, with our wide vectors", ours / times["one CDF, wide vectors"]],
        ],
    )
    batches = {"none": rows, "one": with_hard_rows(rows, ROWS), "many": with_hard_rows(rows, 100)}
    spoilt = race({name: partial(mixture_quantile, *batch) for name, batch in batches.items()}, rounds=30)
    margins = {count: projections(count) for count in (20, 400)}
    print_table(
        ["apart", "ms"],
        [
            ["the 100,000 again", 1e3 * spoilt["none"]],
            ["  with one hard row", 1e3 * spoilt["one"]],
            ["  with a hard row in every 100", 1e3 * spoilt["many"]],
            ["a call with 100 quantiles", 1e3 * best_of(lambda: mixture_quantile(*few), 300)],
            ["the same with SciPy find_root", 1e3 * best_of(lambda: with_scipy(*few), 30)],
            ["linear_quantile, 24 periods × 20 rows", 1e3 * best_of(lambda: linear_quantile(*margins[20]), 100)],
            ["linear_quantile, 24 periods × 400 rows", 1e3 * best_of(lambda: linear_quantile(*margins[400]), 30)],
            ["first small call, which compiles", 1e3 * first_small],
            ["first large call after it", 1e3 * first_large],
            ["first call with JAX arrays", 1e3 * firsts["mixture_quantile, JAX arrays"][1]],
        ],
    )


if __name__ == "__main__":
    main()
    small_call()
