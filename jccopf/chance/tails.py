"""What the risk allocation knows of a dispatch: how likely each limit is to break, on which paths, and at what cost.

A *tail* is the upper tail of one quantity in one period: a limit's own sum of the errors, a sum that several limits
ride on, or a sampled limit's excess. Its margin at the risk r is its quantile q(r), so making r e times smaller costs

    c = price·(q(r/e) − q(r)),

where the price is the margin's shadow price. The difference of quantiles is read from the tail's highest sampled paths.

A *slot* is the place of one risk in the vector of all risks. Several tails may share one, as a line's outages do.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jccopf.chance.extremes import Quantiles
from jccopf.chance.sampling import TOLERANCE, Limits, Paths, error_paths, independent_errors
from jccopf.elements.chance import ChanceConstraint
from jccopf.mixture import Mixture

_MOST_CACHED_NUMBERS = 20_000_000  # larger samples are drawn again in each round, which trades time for memory
# The price that a slack limit is given, as a part of the usual one. At 0 it would be tightened until it became costly.
_PRICE_IF_SLACK = 0.05
_FEWEST_PATHS = 60  # that a tail's steepness is read from: fewer are noisy, and more lie further from its quantile
_USABLE_ROOM = 0.995  # of the room between a limit's two sides; the solver needs the rest
_BISECTIONS = 14  # of the split of that room, which is then known to 1e-4 of it

Chances = Callable[[np.ndarray], np.ndarray]  # from the room of some limits, the risk that each breaks
Slots = dict[tuple[str, str], np.ndarray]  # by kind and side: the slot of each risk (periods x elements or sums)


class Tails(NamedTuple):
    """Each field has an entry for each tail."""

    slot: np.ndarray
    period: np.ndarray
    paths: np.ndarray  # tails x ranks: the highest paths, from the top down
    risk: np.ndarray  # with which it breaks
    cost: np.ndarray  # in $, of making that risk e times smaller, at today's prices
    is_slack: np.ndarray  # its price is then a guess


def slots_of(limits: Limits) -> Slots:
    """Lay the risks end to end. Limits that ride on a few sums have one for each sum, and others one for an element."""
    sum_counts = {(limit.kind, limit.side): limit.exposure.shape[1] for limit in limits.linear if limit.use}
    slots = {}
    first = 0
    for side in limits.sides:
        key = (side.kind, side.side)
        width = sum_counts.get(key, len(getattr(limits.case, side.table)))
        slots[key] = first + np.arange(limits.periods * width).reshape(limits.periods, width)
        first += limits.periods * width
    return slots


class TrainingPaths:
    """The paths that the risk is allocated on. They are the same in every round, unless curtailment reorders them.

    Of each tail, only the `ranks` highest paths are kept.
    """

    def __init__(self, mixture: Mixture, samples: int, ranks: int, seed: int, are_tied: bool) -> None:
        self.samples = samples
        self._mixture = mixture
        self._ranks = ranks
        self._seed = seed
        self._are_tied = are_tied
        self._ordered_by: bytes | None = None
        self._cached_paths: list[np.ndarray] = []
        self._cached_rankings: dict[tuple[int, bytes], tuple[np.ndarray, np.ndarray]] = {}

    def paths(self, limits: Limits) -> Paths:
        are_tied = self._are_tied or bool(limits.sampled)
        ordered_by = np.asarray(limits.totals, float).tobytes() if are_tied else b""
        if ordered_by != self._ordered_by:
            self._ordered_by = ordered_by
            self._cached_paths = []
            self._cached_rankings = {}
        if self._cached_paths:
            return self._cached_paths
        rng = np.random.default_rng([self._seed, 0])
        if are_tied:
            paths = error_paths(self._mixture, self.samples, rng, limits.totals)
        else:
            paths = independent_errors(self._mixture, self.samples, rng)
        if self.samples * self._mixture.means[:, 0].size > _MOST_CACHED_NUMBERS:
            return paths
        self._cached_paths = list(paths)
        return self._cached_paths

    def highest(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's highest paths, from the top down, and its values on them."""
        paths = np.argpartition(values, -self._ranks, axis=1)[:, -self._ranks :]
        tops = np.take_along_axis(values, paths, axis=1)
        order = np.argsort(-tops, axis=1)
        return np.take_along_axis(paths, order, axis=1), np.take_along_axis(tops, order, axis=1)

    def highest_sums(self, sums: np.ndarray, period: int, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`highest` of the few sums that several kinds ride on. These recur, so their rankings are cached."""
        key = (period, (sums + 0.0).tobytes())  # adding 0 turns −0 into 0
        if key not in self._cached_rankings:
            self._cached_rankings[key] = self.highest(sums @ errors.T)
        return self._cached_rankings[key]


class _Measured(NamedTuple):
    """The tails of one side in one period."""

    columns: np.ndarray  # among that side's slots
    paths: np.ndarray
    risk: np.ndarray
    cost: np.ndarray  # 0 where no price is paid
    widening: np.ndarray  # of the margins, at a risk e times smaller


def tails_of(
    limits: Limits, binding: pd.DataFrame, extremes: Quantiles, training: TrainingPaths, least_risk: float
) -> Tails | None:
    """The tails of a dispatch that was solved under these extremes. Those below the least risk are left out."""
    slots = slots_of(limits)
    prices = limits.prices(binding)
    usual_prices = list(_usual_prices(limits, prices))
    allowed = [np.broadcast_to(extremes.risk(*key), places.shape) for key, places in slots.items()]
    linear_risks = [
        allowed[index] if limit.use else extremes.chances(limit.exposure)(limit.room)
        for index, limit in enumerate(limits.linear)
    ]

    parts = []
    for period, (errors, excesses) in enumerate(limits.sampled_excesses(training.paths(limits))):
        for index, places in enumerate(slots.values()):
            price = prices[index][period]
            if index < len(limits.linear):
                limit = limits.linear[index]
                measure = _measure_sums if limit.use else _measure_rows
                measured = measure(limit, period, errors, linear_risks[index][period], price, training, least_risk)
            else:
                excess = excesses[index - len(limits.linear)].T
                measured = _measure_sampled(excess, allowed[index][period], price, training, least_risk)
            if measured is None:
                continue
            guessed_cost = _PRICE_IF_SLACK * usual_prices[index] * measured.widening
            tails = Tails(
                slot=places[period, measured.columns],
                period=np.full(len(measured.columns), period),
                paths=measured.paths,
                risk=measured.risk,
                cost=np.where(measured.cost > 0, measured.cost, guessed_cost),
                is_slack=measured.cost <= 0,
            )
            parts.append([field[measured.widening > TOLERANCE] for field in tails])
    if not parts:
        return None
    tails = Tails(*map(np.concatenate, zip(*parts, strict=True)))
    return tails if len(tails.slot) else None


def _measure_sums(
    limit: ChanceConstraint,
    period: int,
    errors: np.ndarray,
    risk: np.ndarray,
    price: np.ndarray,
    training: TrainingPaths,
    least_risk: float,
) -> _Measured | None:
    """A tail for each sum that limits ride on. It costs what all of them pay when that sum alone goes further."""
    assert limit.use is not None
    if not len(columns := np.flatnonzero(risk > least_risk)):
        return None
    paths, tops = training.highest_sums(limit.exposure[period], period, errors)
    quantile, widening = _steepness(tops, risk * training.samples)
    further_use = limit.use(quantile + np.diag(widening), period) - limit.use(quantile[None], period)
    cost = further_use @ price
    return _Measured(columns, paths[columns], risk[columns], cost[columns], further_use.sum(axis=1)[columns])


def _measure_rows(
    limit: ChanceConstraint,
    period: int,
    errors: np.ndarray,
    risk: np.ndarray,
    price: np.ndarray,
    training: TrainingPaths,
    least_risk: float,
) -> _Measured | None:
    """A tail for each limit that has its own sum."""
    if not len(rows := np.flatnonzero(risk > least_risk)):
        return None
    paths, tops = training.highest(limit.exposure[period, rows] @ errors.T)
    widening = _steepness(tops, risk[rows] * training.samples)[1]
    columns = rows if limit.owners is None else limit.owners[rows]
    return _Measured(columns, paths, risk[rows], price[rows] * widening, widening)


def _measure_sampled(
    excess: np.ndarray, allowed: np.ndarray, price: np.ndarray, training: TrainingPaths, least_risk: float
) -> _Measured | None:
    """A tail for each sampled limit (limits x paths). One that binds is taken to use all of its risk."""
    risk = np.where(price > 0, allowed, (excess > TOLERANCE).mean(axis=1))
    if not len(rows := np.flatnonzero(risk > least_risk)):
        return None
    paths, tops = training.highest(excess[rows])
    widening = _steepness(tops, risk[rows] * training.samples)[1]
    return _Measured(rows, paths, risk[rows], price[rows] * widening, widening)


def _steepness(tops: np.ndarray, exceeding: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's value about where so many paths exceed it, and how much higher that is at a risk e times smaller."""
    lowest_rank = np.clip(2 * exceeding, _FEWEST_PATHS, tops.shape[1] - 1)
    ranks = (lowest_rank / np.e ** np.array([[2], [1], [0]])).astype(int)
    high, middle, low = tops[np.arange(len(tops)), ranks]
    with np.errstate(invalid="ignore"):
        # A collapse has no size: any will do, as long as the limit is counted.
        return middle, np.where(np.isfinite(high - low), (high - low) / 2, 1.0)


def _usual_prices(limits: Limits, prices: list[np.ndarray]) -> Iterator[float]:
    """For each side, the median price of its kind where that binds; or else of all kinds; or else 1."""
    kinds = np.repeat([side.kind for side in limits.sides], [np.count_nonzero(price) for price in prices])
    paid = np.concatenate([price[price > 0] for price in prices])
    for side in limits.sides:
        of_kind = paid[kinds == side.kind]
        sample = of_kind if len(of_kind) else paid
        yield float(np.median(sample)) if len(sample) else 1.0


def least_risks(limits: Limits, extremes: Quantiles, floor: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Slots, and the risk at which their limit's two margins fill all the room between its two sides.

    A limit for which that risk is below the floor is left out.
    """
    slots = slots_of(limits)
    with_own_sums = [limit for limit in limits.linear if not limit.use]
    for up, down in zip(with_own_sums[::2], with_own_sums[1::2], strict=True):
        _, up_rows, down_rows = np.intersect1d(up.ids, down.ids, assume_unique=True, return_indices=True)
        width = _USABLE_ROOM * (up.room[:, up_rows] + down.room[:, down_rows])
        up_sums = up.exposure[:, up_rows]
        down_sums = down.exposure[:, down_rows]
        at_even_split = np.maximum(extremes.chances(up_sums)(width / 2), extremes.chances(down_sums)(width / 2))
        is_tight = (at_even_split > floor).any(axis=0)
        above = extremes.chances(up_sums[:, is_tight])
        below = extremes.chances(down_sums[:, is_tight])
        least = _risk_that_fills(above, below, width[:, is_tight])
        for limit, rows in ((up, up_rows[is_tight]), (down, down_rows[is_tight])):
            yield slots[limit.kind, limit.side][:, rows if limit.owners is None else limit.owners[rows]], least


def _risk_that_fills(above: Chances, below: Chances, width: np.ndarray) -> np.ndarray:
    """Bisect on the split of the room, until both sides are as likely to break."""
    is_limited = np.isfinite(width)
    width = np.where(is_limited, width, 0)
    split = width / 2
    for bisection in range(_BISECTIONS if width.size else 0):
        split = split + np.where(above(split) > below(width - split), width, -width) / 2 ** (bisection + 2)
    return is_limited * np.maximum(above(split), below(width - split))
