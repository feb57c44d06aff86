"""How far the errors move each pressure where line pack is the buffer.

Each margin is an empirical quantile over simulated paths of the islands' total errors. The paths are quasi-Monte Carlo:
a Richtmyer sequence (multiples of the square roots of primes, modulo 1) along the principal axes of the periods'
correlation gives normal scores z, and each period's total is its mixture's quantile at Φ(z).

A small risk needs importance sampling. Each path is then shifted by c·R[:, t] for one period t, where R is the scores'
correlation, and is weighted by 1 / mean over all c and t of exp(c·z[t] − c²/2): the balance heuristic.

A path on which the network collapses violates every lower bound from then on, so collapses use up part of that risk.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jccopf.case.case import Case
from jccopf.chance.exposure import Exposure
from jccopf.chance.extremes import Quantiles, Scenarios, UncertaintySet
from jccopf.chance.sampling import TOLERANCE, score_correlations
from jccopf.elements.chance import SIDES
from jccopf.elements.element import Schedule
from jccopf.elements.gas_nodes import GasNodes
from jccopf.elements.linepack_buffer import Buffer, PressureMargins, draws_on_pipes
from jccopf.elements.wells import Wells
from jccopf.mixture import Mixture

# More paths give steadier margins, in proportionally more time. The early rounds, far from the answer, take the fewer.
_PATHS = 8192
_ROUGH_PATHS = 1024
_SMALL_RISK = 0.02  # below it, too few plain paths reach the quantile, and importance sampling is used
_SHIFTS = np.array([0, 0, 0, -2, 2, -3.5, 3.5])  # its shifts c in standard deviations, taken by the paths in turn
_KNOTS = np.linspace(-6.5, 6.5, 40)  # in each component's standard deviations: where a mixture's CDF is tabulated
# The most of a lower bound's risk that collapses may use. More leaves too little for the bounds themselves.
_RISK_FOR_COLLAPSES = 0.75
# With n times too many collapses, the weakest node's margin grows by min(n, most)**power. Faster would overshoot.
_MOST_EXCESS_OF_COLLAPSES = 6
_GROWTH_POWER = 0.15
_MOST_LEEWAY = 0.45  # of a well's range, on each side; at a half it would have no range left to schedule
_PROBE_SHARE = 0.01  # the finite difference by a share: small enough to be linear, and well above the tolerances
_MOST_RESCALING = 10  # of those differences, to agree with the sampled margins


class _WeightedPaths(NamedTuple):
    totals: np.ndarray  # periods x uncertain islands x paths
    weights: np.ndarray  # they sum to 1

    def first(self, count: int) -> _WeightedPaths:
        return _WeightedPaths(self.totals[..., :count], self.weights[:count] / self.weights[:count].sum())


class Needed(NamedTuple):
    """Arrays are sides x periods x nodes, in bar: the rise, and then the fall."""

    bar: np.ndarray  # the room that each pressure needs
    room: np.ndarray  # the room that the schedule has
    part: np.ndarray  # `bar`, as a part of the scheduled pressure
    rate: float  # of the bound that is violated most often


class PressureSampler:
    """One window's sampler. It follows the same paths each time, so that the margins change with the schedule alone."""

    def __init__(self, case: Case, exposure: Exposure) -> None:
        self._case = case
        self._exposure = exposure
        self._nodes = GasNodes.of(case)
        self._last_paths: tuple[np.ndarray, bool, _WeightedPaths] | None = None

    def take_bounds_of(self, case: Case) -> None:
        """Measure the room within this case's range of pressures, which a refinement may have tightened."""
        self._nodes = GasNodes.of(case)

    def needed(
        self, extremes: UncertaintySet, schedule: Schedule, roughly: bool = False, leeway: np.ndarray | None = None
    ) -> Needed:
        """The room that each pressure needs around a schedule; with `leeway`, if the wells had that much."""
        exposure = self._exposure.under(self._case, schedule)
        pressure = schedule[self._nodes.table]["pressure_bar"]
        room = self._nodes.room(pressure)
        margins = np.zeros(room.shape)
        if not draws_on_pipes(self._case, schedule, exposure):
            return Needed(margins, room, margins, 0.0)

        risk = self._risk(extremes)
        errors = self._error_paths(extremes, exposure.totals, bool(risk.min() < _SMALL_RISK))
        if roughly and isinstance(extremes, Quantiles):
            errors = errors.first(_ROUGH_PATHS)
        all_weights = errors.weights.astype(np.float32)
        buffer = Buffer(self._case, schedule, exposure)
        if leeway is not None:
            buffer.leeway = leeway
        paths = buffer.paths(np.zeros((len(self._nodes), len(all_weights)), np.float32))
        room_above, room_below = (room + TOLERANCE).astype(np.float32)[..., None]

        worst_rate = 0.0
        collapsed_before = 0.0
        for period, totals in enumerate(errors.totals):
            rise = paths.step(period, buffer.fuel(period, totals))
            weights = all_weights
            has_collapsed = np.isnan(rise[0])
            collapsed = float(all_weights @ has_collapsed)
            if has_collapsed.any():
                rise = rise[:, ~has_collapsed]
                weights = weights[~has_collapsed]
            rate_above = (rise > room_above[period]) @ weights
            rate_below = (rise < -room_below[period]) @ weights + collapsed
            worst_rate = max(worst_rate, float(rate_above.max()), float(rate_below.max()))

            risk_above, risk_below = risk[:, period]
            if len(weights):
                risk_left = np.maximum(risk_below - collapsed, (1 - _RISK_FOR_COLLAPSES) * risk_below)
                margins[:, period] = _weighted_quantiles(rise, weights, risk_above, risk_left)
            if collapsed > collapsed_before:
                # Collapses add up over the horizon, so each period may have only its part of them.
                allowed = (_RISK_FOR_COLLAPSES * risk_below.max() + 1e-12) / self._case.periods
                growth = min((collapsed - collapsed_before) / allowed, _MOST_EXCESS_OF_COLLAPSES) ** _GROWTH_POWER
                weakest = (pressure[period] + rise.min(axis=1, initial=0)).argmin()
                wider = max(room[1, period, weakest], 1) * growth
                margins[1, period, weakest] = max(margins[1, period, weakest], wider)
            collapsed_before = collapsed
        margins = np.maximum(margins, 0)
        return Needed(margins, room, margins / np.maximum(pressure, 1), worst_rate)

    def leeway(self, extremes: UncertaintySet, schedule: Schedule) -> tuple[np.ndarray, np.ndarray]:
        """What the wells have, and what they would need to answer in full (each 2 x periods x wells: down, and up)."""
        exposure = self._exposure.under(self._case, schedule)
        buffer = Buffer(self._case, schedule, exposure)
        risk = self._risk(extremes).max()
        highest_error = extremes(exposure.totals, risk)
        lowest_error = -extremes(-exposure.totals, risk)
        in_full = np.zeros(buffer.leeway.shape)
        for period in range(self._case.periods - buffer.delay):
            fuel = buffer.fuel(period, np.stack([highest_error[period], lowest_error[period]], axis=1)).sum(axis=0)
            in_full[:, period + buffer.delay] = (buffer.well_shares * fuel * [-1, 1]).T
        least, most = Wells.of(self._case).flow_range
        return buffer.leeway, np.clip(in_full, 0, _MOST_LEEWAY * (most - least))

    def following_shares(
        self, extremes: UncertaintySet, schedule: Schedule, margins: PressureMargins, trust: float
    ) -> PressureMargins:
        """Add to the margins their slopes by each piped unit's share, as if that share were the same throughout.

        The slopes are finite differences along the path on which every period's error is at its extreme.
        """
        exposure = self._exposure.under(self._case, schedule)
        buffer = Buffer(self._case, schedule, exposure)
        differences = []
        for sign, risk in zip((1, -1), self._risk(extremes), strict=True):
            swing = extremes(sign * exposure.totals, risk.max(axis=1, keepdims=True)) @ buffer.members.T
            fuel = -sign * _PROBE_SHARE * swing * buffer.fuel_slope
            paths = buffer.paths(np.zeros((len(self._nodes), len(buffer.members))))  # a path for each unit
            differences.append([sign * paths.step(period, np.diag(by_unit)) for period, by_unit in enumerate(fuel)])
        by_share = np.maximum(np.nan_to_num(differences), 0) / _PROBE_SHARE

        # The slopes are scaled, so that with no shares there is no margin either.
        explained = margins._replace(bar=0 * margins.bar, by_share=by_share).at(buffer.shares)
        scale = np.clip((margins.bar + TOLERANCE) / (explained + TOLERANCE), 1 / _MOST_RESCALING, _MOST_RESCALING)
        highest = np.maximum.accumulate(buffer.shares)
        return margins._replace(by_share=by_share * scale[..., None], highest=highest, trust=trust)

    def _risk(self, extremes: UncertaintySet) -> np.ndarray:
        """Sides x periods x nodes."""
        shape = (self._case.periods, len(self._nodes))
        return np.stack([np.broadcast_to(extremes.risk(self._nodes.chance_kind, side), shape) for side in SIDES])

    def _error_paths(self, extremes: UncertaintySet, sums: np.ndarray, into_tails: bool) -> _WeightedPaths:
        """The last paths again, unless the spill has changed the sums or the risk needs the other way of sampling."""
        if self._last_paths is not None:
            last_sums, was_into_tails, paths = self._last_paths
            if was_into_tails == into_tails and np.array_equal(last_sums, sums):
                return paths
        paths = _draw_paths(extremes, sums, into_tails)
        self._last_paths = (sums, into_tails, paths)
        return paths


def _weighted_quantiles(
    rise: np.ndarray, weights: np.ndarray, risk_above: np.ndarray, risk_below: np.ndarray
) -> np.ndarray:
    """How far each row (nodes x paths) rises, and falls, on all but these weights of the paths."""
    if np.ptp(weights):
        order = rise.argsort(axis=1)
        ranked = np.take_along_axis(rise, order, axis=1)
        ranked_weights = weights[order]
        skipped_above = np.count_nonzero(ranked_weights[:, ::-1].cumsum(axis=1) <= risk_above[:, None], axis=1)
        skipped_below = np.count_nonzero(ranked_weights.cumsum(axis=1) <= risk_below[:, None], axis=1)
    else:
        ranked = np.sort(rise, axis=1)
        skipped_above = (risk_above / weights[0]).astype(int)
        skipped_below = (risk_below / weights[0]).astype(int)
    rows = np.arange(len(rise))
    last = rise.shape[1] - 1
    return np.stack([ranked[rows, np.maximum(last - skipped_above, 0)], -ranked[rows, np.minimum(skipped_below, last)]])


def _draw_paths(extremes: UncertaintySet, sums: np.ndarray, into_tails: bool) -> _WeightedPaths:
    if isinstance(extremes, Quantiles):
        scores, weights = _normal_scores(extremes.mixture, into_tails)
        return _WeightedPaths(_island_totals(extremes.mixture, sums, scores).astype(np.float32), weights)
    if isinstance(extremes, Scenarios):
        totals = sums @ extremes.samples.transpose(1, 2, 0)
    else:
        # The wells answer late, so the worst path in a box stays at one extreme, and then jumps to the other.
        high = extremes(sums, 0.0)[..., None]
        low = -extremes(-sums, 0.0)[..., None]
        has_jumped = np.tri(len(sums), dtype=bool)[:, None]
        totals = np.concatenate([np.where(has_jumped, high, low), np.where(has_jumped, low, high)], axis=-1)
    return _WeightedPaths(totals.astype(np.float32), np.full(totals.shape[-1], 1 / totals.shape[-1]))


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
