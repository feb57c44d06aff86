"""Weighted paths of the islands' total errors, from which the pressures' margins are estimated.

Under a mixture, the paths are quasi-Monte Carlo. A Richtmyer sequence (multiples of the square roots of primes,
modulo 1) along the principal axes of the periods' correlation gives normal scores z, and each period's total is its
mixture's quantile at Φ(z).

A small risk needs importance sampling. Each path is then shifted by c·R[:, t] for one period t, where R is the scores'
correlation, and is weighted by 1 / mean over all c and t of exp(c·z[t] − c²/2): the balance heuristic.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jccopf.chance.extremes import Quantiles, Scenarios, UncertaintySet
from jccopf.chance.sampling import score_correlations
from jccopf.mixture import Mixture

_PATHS = 8192  # more give steadier margins, in proportionally more time
_SHIFTS = np.array([0, 0, 0, -2, 2, -3.5, 3.5])  # the shifts c in standard deviations, taken by the paths in turn
_KNOTS = np.linspace(-6.5, 6.5, 40)  # in each component's standard deviations: where a mixture's CDF is tabulated


class WeightedPaths(NamedTuple):
    totals: np.ndarray  # periods x uncertain islands x paths
    weights: np.ndarray  # they sum to 1

    def first(self, count: int) -> WeightedPaths:
        return WeightedPaths(self.totals[..., :count], self.weights[:count] / self.weights[:count].sum())


def draw_paths(extremes: UncertaintySet, sums: np.ndarray, into_tails: bool) -> WeightedPaths:
    """Paths of the sums (periods x islands x variables). Those `into_tails` are drawn by importance sampling."""
    if isinstance(extremes, Quantiles):
        scores, weights = _normal_scores(extremes.mixture, into_tails)
        return WeightedPaths(_island_totals(extremes.mixture, sums, scores).astype(np.float32), weights)
    if isinstance(extremes, Scenarios):
        totals = sums @ extremes.samples.transpose(1, 2, 0)
    else:
        # The wells answer late, so the worst path in a box stays at one extreme, and then jumps to the other.
        high = extremes(sums, 0.0)[..., None]
        low = -extremes(-sums, 0.0)[..., None]
        has_jumped = np.tri(len(sums), dtype=bool)[:, None]
        totals = np.concatenate([np.where(has_jumped, high, low), np.where(has_jumped, low, high)], axis=-1)
    return WeightedPaths(totals.astype(np.float32), np.full(totals.shape[-1], 1 / totals.shape[-1]))


def _normal_scores(mixture: Mixture, into_tails: bool) -> tuple[np.ndarray, np.ndarray]:
    """Quasi-random normal scores (periods x paths) with the mixture's autocorrelation, and the paths' weights."""
    correlation = score_correlations(mixture.autocorrelation, mixture.periods)
    variances, axes = np.linalg.eigh(correlation)
    uniform = np.outer(np.sqrt(_primes(mixture.periods)), np.arange(1, _PATHS + 1)) % 1
    # The first dimensions of the sequence are the most even, so they go to the axes of the largest variance.
    scores = (axes * np.sqrt(np.maximum(variances, 0)))[:, ::-1] @ ndtri(uniform)
    if not into_tails:
        return scores, np.full(_PATHS, 1 / _PATHS)
    turn, which_shift = np.divmod(np.arange(_PATHS), len(_SHIFTS))
    scores += correlation[:, turn % mixture.periods] * _SHIFTS[which_shift]
    likelihood_ratio = np.mean([np.exp(shift * scores - shift**2 / 2).mean(axis=0) for shift in _SHIFTS], axis=0)
    weights = 1 / likelihood_ratio
    return scores, weights / weights.sum()


def _primes(count: int) -> np.ndarray:
    """The first so many primes, by the sieve of Eratosthenes."""
    is_prime = np.ones(20 * count, bool)
    for factor in range(2, int(len(is_prime) ** 0.5) + 1):
        is_prime[factor**2 :: factor] = False
    return np.flatnonzero(is_prime)[2 : 2 + count]


def _island_totals(mixture: Mixture, sums: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Each island's total error (periods x islands x paths), given that the sum of them all has these scores."""
    totals = np.empty((*sums.shape[:2], scores.shape[1]))
    rng = np.random.default_rng(0)
    for period, (of_islands, weights) in enumerate(zip(sums, mixture.weights, strict=True)):
        means = mixture.means[period] @ of_islands.T
        covariances = of_islands @ mixture.covariances[period] @ of_islands.T
        grand_mean = means.sum(axis=1)
        grand_spread = np.sqrt(abs(covariances.sum(axis=(1, 2)))) + 1e-9

        knots = np.sort((grand_mean + grand_spread * _KNOTS[:, None])[:, weights > 0], axis=None)
        levels = ndtr((knots[:, None] - grand_mean) / grand_spread) @ (weights / weights.sum())
        grand_total = np.interp(scores[period], ndtri(np.clip(levels, 1e-15, 1 - 1e-15)), knots)
        if len(of_islands) == 1:
            totals[period] = grand_total
            continue

        # Draw the component given the grand total (the Gumbel-max trick), then the islands, and condition those on it.
        with np.errstate(divide="ignore"):
            log_odds = np.log(weights / grand_spread) - ((grand_total[:, None] - grand_mean) / grand_spread) ** 2 / 2
        component = (log_odds + rng.gumbel(size=log_odds.shape)).argmax(axis=1)
        variances, axes = np.linalg.eigh(covariances)
        noise = np.sqrt(abs(variances))[component] * rng.standard_normal((len(component), len(of_islands)))
        drawn = means[component] + np.einsum("pij,pj->pi", axes[component], noise)
        regression = (covariances.sum(axis=2) / grand_spread[:, None] ** 2)[component]
        totals[period] = (drawn + regression * (grand_total - drawn.sum(axis=1))[:, None]).T
    return totals
