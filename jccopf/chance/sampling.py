"""Monte Carlo: paths of the errors over the horizon, and the limits of a dispatch that they violate.

A mixture gives each period alone. A Gaussian copula ties the periods: normal scores are drawn with the mixture's
autocorrelation, whose later lags follow from the Yule-Walker recursion, and each period's draws are ordered by their
total error as that period's scores are (the Iman-Conover method). So every period keeps its mixture exactly.
With no autocorrelation, a path keeps one rank throughout.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import solve_toeplitz, toeplitz
from scipy.special import ndtri

from jccopf.case.case import Case
from jccopf.chance.exposure import Exposure, chance_constraints
from jccopf.chance.extremes import Quantiles
from jccopf.elements.chance import SIDES, ChanceConstraint, SampledLimit, Step
from jccopf.elements.element import Schedule
from jccopf.elements.grid import positions
from jccopf.elements.linepack_buffer import pressure_limits
from jccopf.elements.outages import Reach
from jccopf.errors import InputError
from jccopf.mixture import Mixture

TOLERANCE = 1e-3  # MW, t/h or bar: a smaller excess is no violation
# Larger batches are faster, and take more memory.
PATHS_AT_ONCE = 20_000
_NUMBERS_AT_ONCE = 2_000_000
_SCREENING_LEVELS = 24  # more of them screen out more samples, and each costs as much as one sample
_NEGLIGIBLE_RISK = 1e-7  # a limit after an outage with less is left out; no sample of a usual size would violate it

Paths = Iterable[np.ndarray]  # each period's errors in turn: samples x variables


def ties_periods(mixture: Mixture) -> bool:
    """Whether the mixture says enough for a probability over the whole horizon."""
    has_errors = mixture.covariances.any() or np.ptp(mixture.means, axis=1).any()
    return bool(mixture.autocorrelation) or mixture.periods == 1 or not has_errors


def require_autocorrelation(mixture: Mixture) -> None:
    """Refuse a guarantee over the horizon for a mixture that does not say how its periods are tied."""
    if not ties_periods(mixture):
        raise InputError(
            "A guarantee over the horizon depends on how the errors of the periods are tied, and the mixture has no "
            'autocorrelation. Add the first lags to its file, such as "autocorrelation": [0.88, 0.76], or [0] for '
            "independent periods. Or learn it: solve from a history.csv, or make the mixture with jccopf fit and "
            'jccopf predict. The guarantee "period" needs none.'
        )


def normal_scores(lags: tuple[float, ...] | None, periods: int, samples: int, rng: np.random.Generator) -> np.ndarray:
    """Standard normal scores (periods x samples) with these first lags of autocorrelation."""
    if not lags:
        return np.broadcast_to(rng.standard_normal(samples), (periods, samples))
    return np.linalg.cholesky(score_correlations(lags, periods)) @ rng.standard_normal((periods, samples))


def score_correlations(lags: tuple[float, ...] | None, periods: int) -> np.ndarray:
    """The correlation matrix of the periods' scores: that of the autoregression which has these first lags."""
    if not lags:
        return np.ones((periods, periods))
    coefficients = solve_toeplitz([1.0, *lags[:-1]], lags)[::-1]
    by_lag = [1.0, *lags]
    while len(by_lag) < periods:
        by_lag.append(coefficients @ by_lag[-len(lags) :])
    return toeplitz(by_lag[:periods])


def independent_errors(mixture: Mixture, samples: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Each period's draws (samples x variables). They come component after component, not shuffled."""
    variances, axes = np.linalg.eigh(mixture.covariances)
    all_roots = axes * np.sqrt(np.maximum(variances, 0))[..., None, :]
    for weights, means, roots in zip(mixture.weights, mixture.means, all_roots, strict=True):
        counts = rng.multinomial(samples, weights / weights.sum())
        noises = np.split(rng.standard_normal((samples, means.shape[1])), np.cumsum(counts)[:-1])
        yield np.vstack([mean + noise @ root.T for noise, mean, root in zip(noises, means, roots, strict=True)])


def error_paths(
    mixture: Mixture, samples: int, rng: np.random.Generator, totals: np.ndarray | None = None
) -> Iterator[np.ndarray]:
    """Each period's errors (samples x variables), tied by the mixture's autocorrelation."""
    scores = normal_scores(mixture.autocorrelation, mixture.periods, samples, rng)
    return in_order(independent_errors(mixture, samples, rng), scores, totals)


def in_order(errors: Paths, scores: np.ndarray, totals: np.ndarray | None) -> Iterator[np.ndarray]:
    """Each period's errors, ordered by their total as the scores are. `totals` has its weights in each period."""
    for period, drawn in enumerate(errors):
        total = drawn.sum(axis=1) if totals is None else drawn @ totals[period]
        order = np.empty(len(drawn), int)
        order[np.argsort(scores[period])] = np.argsort(total)
        yield drawn.take(order, axis=0)


def sampled_limits(case: Case, schedule: Schedule, exposure: Exposure) -> list[SampledLimit]:
    """The limits of a dispatch that only whole paths can judge."""
    return list(pressure_limits(case, schedule, exposure))


class Side(NamedTuple):
    """One side of a kind of limit."""

    kind: str
    side: str
    table: str
    ids: pd.Index
    limit: str  # its name among a result's binding limits


class Violations(NamedTuple):
    """Of one side of a kind of limit, in one period."""

    by_path: np.ndarray  # whether each path violates any of its limits
    by_limit: np.ndarray  # how many paths violate each limit


class Limits:
    """Every limit of a dispatch that is to hold with a probability.

    linear: the chance constraints. Of those after an outage, it has only the ones that `errors` could violate.
    sampled: the limits that only paths can judge.
    sides: each side of each kind, with the linear ones first.
    totals: the weights of the total error (periods x variables), or None where nothing holds a reserve.
    """

    def __init__(self, case: Case, schedule: Schedule, exposure: Exposure, errors: Mixture | Paths) -> None:
        self.case = case
        self.periods = case.periods
        self.linear = chance_constraints(case, schedule, exposure, _reach(errors) if exposure.outages else None)
        self.sampled = sampled_limits(case, schedule, exposure)
        self.sides = [Side(limit.kind, limit.side, limit.table, limit.ids, limit.limit) for limit in self.linear]
        for limit in self.sampled:
            self.sides += [Side(limit.kind, side, limit.table, limit.ids, limit.limits[side]) for side in SIDES]
        # The total error is the surplus that the downward reserves answer, which is less what curtailment takes.
        downward = (limit for limit in self.linear if (limit.kind, limit.side) == ("reserve", "down"))
        self.totals = next((limit.exposure.sum(axis=1) for limit in downward), None)

    def prices(self, binding: pd.DataFrame) -> list[np.ndarray]:
        """For each side, its limits' shadow prices (periods x limits) in a table of binding limits; 0 if absent."""
        table, limit, period, name, price = (
            binding[column].to_numpy() for column in ("table", "limit", "period", "id", "shadow_price")
        )
        by_side = []
        for side in self.sides:
            rows = (table == side.table) & (limit == side.limit)
            prices = np.zeros((self.periods, len(side.ids) + 1))  # the last column takes the ids that it lacks
            prices[period[rows].astype(int) - 1, positions(name[rows].tolist(), side.ids)] = price[rows]
            by_side.append(prices[:, :-1])
        return by_side

    def paths(self, mixture: Mixture, samples: int, rng: np.random.Generator, are_tied: bool = True) -> Iterator[Paths]:
        """So many paths in all, in batches that fit in memory. They are always tied where some limit is sampled."""
        batch_count = -(-samples // PATHS_AT_ONCE)
        for batch in range(batch_count):
            size = (samples + batch) // batch_count
            if are_tied or self.sampled:
                yield error_paths(mixture, size, rng, self.totals)
            else:
                yield independent_errors(mixture, size, rng)

    def sampled_excesses(self, paths: Paths) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
        """Each period's errors, with how far they exceed the limits of each sampled side (paths x limits)."""
        steps: list[Step] = []
        for period, errors in enumerate(paths):
            if period == 0:
                steps = [limit.follow(len(errors)) for limit in self.sampled]
            yield errors, [excess for step in steps for excess in step(period, errors)]

    def breaks(self, paths: Paths) -> Iterator[list[Violations]]:
        """For each period, the violations of each of the `sides`."""
        for period, (errors, excesses) in enumerate(self.sampled_excesses(paths)):
            reach = _ellipsoid_bound(errors)
            violations = [
                _violations_by_sums(limit, period, errors)
                if limit.use
                else _violations_by_rows(limit, period, errors, reach)
                for limit in self.linear
            ]
            for excess in excesses:
                is_violated = ~(excess <= TOLERANCE)  # so that a NaN counts as violated
                violations.append(Violations(np.asarray(is_violated.any(axis=1)), is_violated.sum(axis=0)))
            yield violations


def _reach(errors: Mixture | Paths) -> Reach:
    """A bound on how far these errors move any sum, either way."""
    if isinstance(errors, Mixture):
        return lambda sums: Quantiles(errors, _NEGLIGIBLE_RISK).reach(sums, _NEGLIGIBLE_RISK)
    bounds = [_ellipsoid_bound(of_period) for of_period in errors]
    return lambda sums: np.array([np.maximum(bound(b), bound(-b)) for bound, b in zip(bounds, sums, strict=True)])


def _ellipsoid_bound(errors: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A bound on how high weighted sums (n x variables) go in any sample, from an ellipsoid that holds them all."""
    centre = np.full(len(errors), 1 / len(errors)) @ errors
    centred = errors - centre
    scatter, axes = np.linalg.eigh(centred.T @ centred)
    lengths = np.sqrt(np.maximum(scatter, 1e-12 * scatter.max(initial=0) + 1e-30))
    whitened = centred @ (axes / lengths)
    radius = np.sqrt(np.einsum("sd,sd->s", whitened, whitened).max())
    return lambda sums: sums @ centre + radius * np.linalg.norm(sums @ (axes * lengths), axis=1)


def _in_batches(places: np.ndarray, width: int) -> list[np.ndarray]:
    """Split the places, so few to a batch that `width` numbers for each stay small."""
    size = max(1, _NUMBERS_AT_ONCE // max(width, 1))
    return [places[first : first + size] for first in range(0, len(places), size)]


def _violations_by_rows(
    limit: ChanceConstraint, period: int, errors: np.ndarray, reach: Callable[[np.ndarray], np.ndarray]
) -> Violations:
    """For limits that each have their own sum. Only those within reach of their room are evaluated."""
    sums = limit.exposure[period]
    room = limit.room[period] + TOLERANCE
    by_path = np.zeros(len(errors), bool)
    by_limit = np.zeros(len(room), int)
    for rows in _in_batches(np.flatnonzero(reach(sums) > room), len(errors)):
        is_violated = sums[rows] @ errors.T > room[rows, None]
        by_path |= is_violated.any(axis=0)
        by_limit[rows] = np.count_nonzero(is_violated, axis=1)
    return Violations(by_path, by_limit)


def _violations_by_sums(limit: ChanceConstraint, period: int, errors: np.ndarray) -> Violations:
    """For limits that ride on a few sums. Their use rises with each, so samples below a safe corner are skipped."""
    assert limit.use is not None
    values = limit.exposure[period] @ errors.T
    room = limit.room[period] + TOLERANCE
    corners = np.linspace(values.mean(axis=1), values.max(axis=1), _SCREENING_LEVELS)
    safe_count = np.logical_and.accumulate((limit.use(corners, period) <= room).all(axis=1)).sum()
    suspects = np.arange(len(errors))
    if safe_count:
        suspects = np.flatnonzero((values > corners[safe_count - 1, :, None]).any(axis=0))

    by_path = np.zeros(len(errors), bool)
    by_limit = np.zeros(len(room), int)
    for paths in _in_batches(suspects, len(room)):
        is_violated = limit.use(values[:, paths].T, period) > room
        by_path[paths] = is_violated.any(axis=1)
        by_limit += is_violated.sum(axis=0)
    return Violations(by_path, by_limit)


@dataclass(frozen=True)
class Rates:
    """The fractions of the paths that violated a limit. The kind "all" stands for every kind together."""

    samples: int
    each: list[np.ndarray]  # for each of `Limits.sides`: periods x limits
    period: dict[str, np.ndarray]  # by kind: of any limit, in each period
    horizon: dict[str, float]  # by kind: of any limit, in any period


def rates_of(limits: Limits, batches: Iterable[Paths]) -> Rates:
    """Count the violations over some batches of paths."""
    kinds = list(dict.fromkeys([*(side.kind for side in limits.sides), "all"]))
    by_limit = [np.zeros((limits.periods, len(side.ids))) for side in limits.sides]
    by_period = np.zeros((len(kinds), limits.periods))
    by_horizon = np.zeros(len(kinds))
    samples = 0
    for paths in batches:
        ever = np.zeros((len(kinds), 1), bool)  # kinds x paths
        for period, of_sides in enumerate(limits.breaks(paths)):
            now = np.zeros((len(kinds), len(of_sides[0].by_path) if of_sides else 1), bool)
            for side, counts, violations in zip(limits.sides, by_limit, of_sides, strict=True):
                now[[kinds.index(side.kind), -1]] |= violations.by_path
                counts[period] += violations.by_limit
            by_period[:, period] += np.count_nonzero(now, axis=1)
            ever = ever | now
        by_horizon += np.count_nonzero(ever, axis=1)
        samples += ever.shape[1]
    return Rates(
        samples,
        each=[counts / samples for counts in by_limit],
        period=dict(zip(kinds, by_period / samples, strict=True)),
        horizon=dict(zip(kinds, (by_horizon / samples).tolist(), strict=True)),
    )


def interval(rate: float, samples: int, among: int = 1) -> list[float]:
    """Wilson's 95% interval. For the highest `among` many rates, the lower end has Bonferroni's correction."""
    z = np.array([ndtri(0.025 / max(among, 1)), ndtri(0.975)])
    ends = rate + z**2 / (2 * samples) + z * np.sqrt(rate * (1 - rate) / samples + (z / (2 * samples)) ** 2)
    return np.clip(ends / (1 + z**2 / samples), 0, 1).tolist()
