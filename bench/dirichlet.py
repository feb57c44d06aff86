"""The Dirichlet process and its candidates: how often N is right, and their speed beside scikit-learn's."""

from __future__ import annotations

import warnings
from functools import partial

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import BayesianGaussianMixture, GaussianMixture
from threadpoolctl import threadpool_limits
from timing import against, machine, print_table, race, timed
from wind_histories import FARMS, SOURCE, case_wind

from jccopf import ErrorModel
from jccopf.uncertainty.dirichlet import LEAST_SHARE, TRUNCATION, count_components

SEEDS, ROWS, SPREAD = 10, 2000, 2


def separated(components: int, dimensions: int, seed: int) -> np.ndarray:
    """Unequal, correlated clusters, at least 8 deviations apart. Each variable has a unit and an origin of its own."""
    rng = np.random.default_rng([components, dimensions, seed])
    means = rng.normal(size=(components, dimensions))
    while len(gaps := np.linalg.norm(means[:, None] - means, axis=-1)[np.triu_indices(components, 1)]) and (
        gaps.min() < gaps.max() / 6
    ):
        means = rng.normal(size=means.shape)
    means *= 8 / gaps.min(initial=8)
    shape = (components, dimensions, dimensions)
    roots = np.linalg.qr(rng.normal(size=shape))[0] * rng.uniform(0.4, 1, (components, 1, dimensions))
    labels = rng.choice(components, ROWS, p=(weights := rng.uniform(1, 3, components)) / weights.sum())
    x = means[labels] + np.einsum("nde,ne->nd", roots[labels], rng.normal(size=(ROWS, dimensions)))
    return (x + rng.normal(0, 100, dimensions)) * 10 ** rng.uniform(-3, 3, dimensions)


def recovery() -> None:
    def right(count: int, dimensions: int) -> int:
        return sum(count_components(separated(count, dimensions, seed), None, seed) == count for seed in range(SEEDS))

    table = {dimensions: [right(count, dimensions) for count in range(1, 9)] for dimensions in (2, 3, 5, 10)}
    rows = [[size, *found, "met" if min(found) >= 9 else "missed"] for size, found in table.items()]
    header = ["dimensions", *(f"N = {count}" for count in range(1, 9)), "at least 9"]
    print_table(header, rows, f"Seeds of {SEEDS} in which N is found, from {ROWS:,} samples")


def with_scikit_learn(errors: np.ndarray, threads: int | None) -> GaussianMixture:
    """The same truncation, rule for N, candidates and tolerance."""
    with threadpool_limits(threads), warnings.catch_warnings(category=ConvergenceWarning, action="ignore"):
        process = BayesianGaussianMixture(n_components=TRUNCATION, weight_concentration_prior=1, random_state=0)
        count = int(np.sum(process.fit(errors).weights_ >= LEAST_SHARE))
        counts = range(max(count - SPREAD, 1), count + SPREAD + 1)
        return min((GaussianMixture(n, random_state=0).fit(errors) for n in counts), key=lambda fit: fit.aic(errors))


def speed() -> None:
    data = {case: tuple(part.errors for part in case_wind(case)) for case in FARMS}
    data["5 clusters in 5 dimensions"] = tuple(np.split(separated(5, 5, 0), 2))
    rows = []
    for name, (errors, unseen) in data.items():
        ours = ErrorModel("unconditional", spread=SPREAD)
        first = timed(partial(ours.fit, errors))[1]
        peers = {str(threads): partial(with_scikit_learn, errors, threads) for threads in (1, None)}
        seconds = race({"ours": partial(ours.fit, errors)} | peers, rounds=3)
        peer, theirs = min(seconds[key] for key in peers), with_scikit_learn(errors, 1)
        scores = [f"{model.score(unseen):.3f}" for model in (ours, theirs)]
        counts = f"{ours.n_components_}, {theirs.n_components}"
        rows.append([name, first, seconds["ours"], peer, *against(peer / seconds["ours"], at_least=2), *scores, counts])
    header = ["errors", "first call, s", "jccopf, s", "scikit-learn, s", "ratio", "target", ""]
    header += ["held-out log density", "scikit-learn's", "components"]
    print_table(header, rows, "The Dirichlet process, then five candidates; scikit-learn at its best number of threads")


if __name__ == "__main__":
    print(f"{SOURCE}; {machine()}")
    speed()
    recovery()
