"""Paths of the errors over the horizon, and the limits of a dispatch that they break."""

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
from jccopf.elements.chance import SIDES, ChanceConstraint, SampledLimit
from jccopf.elements.element import Schedule
from jccopf.elements.grid import positions
from jccopf.elements.linepack_buffer import pressure_limits
from jccopf.elements.outages import Reach
from jccopf.errors import InputError
from jccopf.mixture import Mixture

TOLERANCE = 1e-3  # MW, t/h or bar
PATHS_AT_ONCE = 20_000
_NUMBERS_AT_ONCE = 2_000_000
_RUNGS = 24
_NEGLIGIBLE = 1e-7  # a risk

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
    """Periods x samples, with these first lags and the later ones of the Yule-Walker recursion."""
    if not lags:
        return np.broadcast_to(rng.standard_normal(samples), (periods, samples))
    return np.linalg.cholesky(score_correlations(lags, periods)) @ rng.standard_normal((periods, samples))


def score_correlations(lags: tuple[float, ...] | None, periods: int) -> np.ndarray:
    if not lags:
        return np.ones((periods, periods))
    known, recursion = [1.0, *lags], solve_toeplitz([1.0, *lags[:-1]], lags)[::-1]
    while len(known) < periods:
        known.append(recursion @ known[-len(lags) :])
    return toeplitz(known[:periods])


def independent_errors(mixture: Mixture, samples: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Each period's draws (samples x variables), component after component."""
    spectrum, axes = np.linalg.eigh(mixture.covariances)
    roots = axes * np.sqrt(np.maximum(spectrum, 0))[..., None, :]
    for weights, means, root in zip(mixture.weights, mixture.means, roots, strict=True):
        counts = rng.multinomial(samples, weights / weights.sum())
        parts = np.split(rng.standard_normal((samples, means.shape[1])), np.cumsum(counts)[:-1])
        yield np.vstack([mean + part @ own.T for part, mean, own in zip(parts, means, root, strict=True)])


def error_paths(
    mixture: Mixture, samples: int, rng: np.random.Generator, totals: np.ndarray | None = None
) -> Iterator[np.ndarray]:
    """Each period's errors (samples x variables), tied by the mixture's autocorrelation."""
    scores = normal_scores(mixture.autocorrelation, mixture.periods, samples, rng)
    return in_order(independent_errors(mixture, samples, rng), scores, totals)


def in_order(errors: Paths, scores: np.ndarray, totals: np.ndarray | None) -> Iterator[np.ndarray]:
    """Each period's errors, ordered by their total as the scores are. `totals` has its weights in each period."""
    for period, drawn in enumerate(errors):
        order = np.empty(len(drawn), int)
        order[np.argsort(scores[period])] = np.argsort(drawn.sum(axis=1) if totals is None else drawn @ totals[period])
        yield drawn.take(order, axis=0)


def sampled_limits(case: Case, schedule: Schedule, exposure: Exposure) -> list[SampledLimit]:
    return list(pressure_limits(case, schedule, exposure))


class Side(NamedTuple):
    """One side of a kind of limit."""

    kind: str
    side: str
    table: str
    ids: pd.Index
    limit: str


class Limits:
    """Every limit of a dispatch that is to hold with a probability. `sides` lists the linear ones first."""

    def __init__(self, case: Case, schedule: Schedule, exposure: Exposure, errors: Mixture | Paths) -> None:
        """Of the limits after an outage, it holds those that these errors could break."""
        self.case, self.periods = case, case.periods
        self.linear = chance_constraints(case, schedule, exposure, _reach(errors) if exposure.outages else None)
        self.sampled = sampled_limits(case, schedule, exposure)
        self.sides = [Side(own.kind, own.side, own.table, own.ids, own.limit) for own in self.linear]
        self.sides += [
            Side(own.kind, side, own.table, own.ids, own.limits[side]) for own in self.sampled for side in SIDES
        ]
        # The total error is the surplus that the reserves answer, which is less what curtailment takes.
        surplus = (own.exposure.sum(axis=1) for own in self.linear if (own.kind, own.side) == ("reserve", "down"))
        self.totals = next(surplus, None)

    def prices(self, binding: pd.DataFrame) -> list[np.ndarray]:
        """For each side, those of its limits that are among a result's binding ones (periods x limits); else 0."""
        columns = ("table", "limit", "period", "id", "shadow_price")
        (table, limit, period, name, price), found = (binding[column].to_numpy() for column in columns), []
        for own in self.sides:
            prices, rows = np.zeros((self.periods, len(own.ids) + 1)), (table == own.table) & (limit == own.limit)
            prices[period[rows].astype(int) - 1, positions(name[rows].tolist(), own.ids)] = price[rows]
            found.append(prices[:, :-1])
        return found

    def paths(self, mixture: Mixture, samples: int, rng: np.random.Generator, are_tied: bool = True) -> Iterator[Paths]:
        """So many paths in all, in lots that fit in memory. Each period's own rates need them tied only if sampled."""
        lots = -(-samples // PATHS_AT_ONCE)
        for lot in range(lots):
            drawn = mixture, (samples + lot) // lots, rng
            yield error_paths(*drawn, self.totals) if are_tied or self.sampled else independent_errors(*drawn)

    def breaks(self, paths: Paths) -> Iterator[list[tuple[np.ndarray, np.ndarray]]]:
        """For each period and side: whether each path breaks any of its limits, and how many paths break each."""
        for period, errors in enumerate(paths):
            if not period:
                steps = [own.follow(len(errors)) for own in self.sampled]
            reach = reach_of(errors)
            found = [
                _breaks_by_sums(own, period, errors) if own.use else _breaks_by_rows(own, period, errors, reach)
                for own in self.linear
            ]
            # Written so that a NaN counts as broken.
            broken = (~(excess <= TOLERANCE) for step in steps for excess in step(period, errors))
            yield found + [(flags.any(axis=1), flags.sum(axis=0)) for flags in broken]


def _reach(errors: Mixture | Paths) -> Reach:
    if isinstance(errors, Mixture):
        return lambda sums: Quantiles(errors, _NEGLIGIBLE).reach(sums, _NEGLIGIBLE)
    bounds = [reach_of(own) for own in errors]
    return lambda sums: np.array([np.maximum(bound(b), bound(-b)) for bound, b in zip(bounds, sums, strict=True)])


def reach_of(errors: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A bound on how high weighted sums (n x variables) go in any sample, from an ellipsoid that holds them all."""
    centre = np.full(len(errors), 1 / len(errors)) @ errors
    around = errors - centre
    spectrum, axes = np.linalg.eigh(around.T @ around)
    lengths = np.sqrt(np.maximum(spectrum, 1e-12 * spectrum.max(initial=0) + 1e-30))
    white = around @ (axes / lengths)
    radius = np.sqrt(np.einsum("sd,sd->s", white, white).max())
    return lambda sums: sums @ centre + radius * np.linalg.norm(sums @ (axes * lengths), axis=1)


def in_lots(places: np.ndarray, width: int) -> list[np.ndarray]:
    """So few at a time that `width` numbers for each stay small."""
    step = max(1, _NUMBERS_AT_ONCE // max(width, 1))
    return [places[first : first + step] for first in range(0, len(places), step)]


def _breaks_by_rows(
    own: ChanceConstraint, period: int, errors: np.ndarray, reach: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    sums, room = own.exposure[period], own.room[period] + TOLERANCE
    hit, counts = np.zeros(len(errors), bool), np.zeros(len(room), int)
    for near in in_lots(np.flatnonzero(reach(sums) > room), len(errors)):
        broken = sums[near] @ errors.T > room[near, None]
        hit |= broken.any(axis=0)
        counts[near] = np.count_nonzero(broken, axis=1)
    return hit, counts


def _breaks_by_sums(own: ChanceConstraint, period: int, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The use rises with each sum, so only the samples past the highest corner that breaks nothing need a look."""
    assert own.use is not None
    sums, room = own.exposure[period] @ errors.T, own.room[period] + TOLERANCE
    rungs = np.linspace(sums.mean(axis=1), sums.max(axis=1), _RUNGS)
    safe = np.logical_and.accumulate((own.use(rungs, period) <= room).all(axis=1)).sum()
    unsure = np.flatnonzero((sums > rungs[safe - 1, :, None]).any(axis=0)) if safe else np.arange(len(errors))
    hit, counts = np.zeros(len(errors), bool), np.zeros(len(room), int)
    for some in in_lots(unsure, len(room)):
        broken = own.use(sums[:, some].T, period) > room
        hit[some] = broken.any(axis=1)
        counts += broken.sum(axis=0)
    return hit, counts


@dataclass(frozen=True)
class Rates:
    """The shares of the paths that broke a limit. The kind "all" stands for every kind together."""

    samples: int
    each: list[np.ndarray]  # for each of `Limits.sides`: periods x limits
    period: dict[str, np.ndarray]  # by kind: of any limit, in each period
    horizon: dict[str, float]  # by kind: of any limit, in any period


def rates_of(limits: Limits, lots: Iterable[Paths]) -> Rates:
    kinds = list(dict.fromkeys([*(own.kind for own in limits.sides), "all"]))
    each = [np.zeros((limits.periods, len(own.ids))) for own in limits.sides]
    by_period, by_horizon, samples = np.zeros((len(kinds), limits.periods)), np.zeros(len(kinds)), 0
    for paths in lots:
        ever = np.zeros((len(kinds), 1), bool)
        for period, found in enumerate(limits.breaks(paths)):
            now = np.zeros((len(kinds), len(found[0][0]) if found else 1), bool)
            for own, total, (hit, counts) in zip(limits.sides, each, found, strict=True):
                now[[kinds.index(own.kind), -1]] |= hit
                total[period] += counts
            by_period[:, period] += np.count_nonzero(now, axis=1)
            ever = ever | now
        by_horizon += np.count_nonzero(ever, axis=1)
        samples += ever.shape[1]
    return Rates(
        samples,
        [counts / samples for counts in each],
        dict(zip(kinds, by_period / samples, strict=True)),
        dict(zip(kinds, (by_horizon / samples).tolist(), strict=True)),
    )


def interval(rate: float, samples: int, among: int = 1) -> list[float]:
    """Wilson's 95% interval. The highest `among` many rates was picked for being high, which lowers the lower end."""
    z = np.array([ndtri(0.025 / max(among, 1)), ndtri(0.975)])
    ends = rate + z**2 / (2 * samples) + z * np.sqrt(rate * (1 - rate) / samples + (z / (2 * samples)) ** 2)
    return np.clip(ends / (1 + z**2 / samples), 0, 1).tolist()
