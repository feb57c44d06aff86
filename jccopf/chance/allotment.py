"""Share one ε out among all the limits, so that the risk goes to those whose margins cost the most.

An event is a sum of the errors passing its margin in one period; limits that break together are one event. Ranking the
sampled paths by each sum shows how far the events overlap, while each event's own probability stays exact. At the
optimum, every event buys the same $ with the risk that it adds to the others'.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import zip_longest

import numpy as np
import pandas as pd
import scipy.sparse as sp

from jccopf.chance.extremes import Quantiles
from jccopf.chance.sampling import Limits, require_autocorrelation
from jccopf.chance.tails import Design, Tails, least_risks, slots_of, tails_of
from jccopf.elements.chance import SIDES

# The part of ε that is aimed at. The worst of many sampled periods lies further above its mean than one horizon does.
_AIM = {"period": 0.92, "horizon": 0.96}
_BROKEN_PATHS = {"period": 400, "horizon": 1000}  # among those that the risk is allotted on
_MOST_PATHS = 200_000
_FLOOR = 0.02  # the least risk of a limit, as a part of the usual one
_MOST_STEP = 2.0  # of the logarithm of a risk, in any round but the first
# How fast a margin's price rises as its risk falls, until two rounds have shown it: if it binds, and if it does not.
_RISE, _RISE_IF_SLACK, _MOST_RISE = 0.3, 1.0, 4.0
_SHARPNESS, _STEPS, _DAMPING = 3, 24, 0.35
_OVER_LOWEST = 1.08
_SAME_EVENT = 8  # sums that agree on so many of their highest paths are one event


def usual_risk(guarantee: str, epsilon: float, periods: int) -> float:
    """About what a limit that binds is allotted."""
    return epsilon / (3 if guarantee == "period" else 3 * periods**0.75)


class Events:
    """Tails that rank the paths alike, taken together. A group is a period, or else the whole horizon."""

    def __init__(self, tails: Tails, samples: int, periods: int, by_period: bool, bias: float) -> None:
        self._bias = bias
        marks = np.column_stack([tails.period, tails.paths[:, :_SAME_EVENT]])
        _, firsts, self.of_tail = np.unique(marks, axis=0, return_index=True, return_inverse=True)
        self.group, self._groups, self._samples = tails.period[firsts] * by_period, periods if by_period else 1, samples
        self._paths = tails.paths[firsts] + samples * self.group[:, None]

    def summed(self, of_tails: np.ndarray) -> np.ndarray:
        return np.bincount(self.of_tail, of_tails)

    def highest(self, of_tails: np.ndarray) -> np.ndarray:
        found = np.zeros(len(self.group))
        np.maximum.at(found, self.of_tail, of_tails)
        return found

    def rates(self, risks: np.ndarray) -> np.ndarray:
        """The chance of any event, by group. A risk that ends within a rank takes that part of its path."""
        ranks = min(int(self._samples * risks.max()) + 1, self._paths.shape[1])
        parts, hit = self._samples * risks[:, None] - np.arange(ranks), np.zeros((self._groups, self._samples))
        np.maximum.at(hit.ravel(), self._paths[:, :ranks][parts > 0], np.minimum(parts[parts > 0], 1))
        return self._bias * hit.mean(axis=1)

    def balanced(
        self, risks: np.ndarray, costs: np.ndarray, rises: np.ndarray, used: np.ndarray, bounds: np.ndarray, aim: float
    ) -> np.ndarray:
        """The cheapest risks whose union is the aim. An event takes no more than `used` of what it is given."""
        (count, ranks), samples = self._paths.shape, self._samples
        # A path's weight in an event is (the event's risk / the path's tail probability) ** sharpness: a smooth step.
        steps = np.tile(((np.arange(ranks) + 0.5) / samples) ** -_SHARPNESS, count)
        weights = sp.csr_array((steps, self._paths.ravel(), ranks * np.arange(count + 1)))
        now, (least, most), transposed = np.log(risks), np.log(bounds), weights.T

        def over(x: np.ndarray) -> np.ndarray:
            return np.log(np.maximum(self.rates(np.minimum(np.exp(x), used)) / aim, 0.1))

        x = np.clip(now - over(now)[self.group], least, most)
        worth = np.log(np.bincount(self.group, costs * np.exp(rises * (now - x)), self._groups) / aim + 1e-30)
        for _ in range(_STEPS):
            seen = np.maximum(np.exp(x), 2 / samples)  # a risk of less than a few paths is judged by those few
            alone = _SHARPNESS * seen ** (_SHARPNESS - 1) * (weights @ (1 + transposed @ seen**_SHARPNESS) ** -2.0)
            best = (np.log(costs / np.clip(alone / samples, 0.02, 1)) - worth[self.group] + rises * now) / (1 + rises)
            x = np.clip(x + _DAMPING * (best - x), least, most)
            worth += (excess := over(x))
            x = np.clip(x - excess[self.group] / (1 + rises), least, most)
        for _ in range(3):
            x = np.clip(x - over(x)[self.group], least, most)
        return np.exp(x)


class Allotment:
    """The risks of one dispatch after another, from those of the plain one on.

    Where the exposures are given, no dispatch can make room for two margins that overfill a line, so none is asked to.
    """

    def __init__(self, plain: Quantiles, guarantee: str, seed: int, are_exposures_given: bool) -> None:
        if guarantee == "horizon":
            require_autocorrelation(plain.mixture)
        self._plain, self._by_period = plain, guarantee == "period"
        samples = min(round(_BROKEN_PATHS[guarantee] / plain.epsilon), _MOST_PATHS)
        self._design = Design(plain.mixture, samples, round(samples * plain.epsilon), seed, not self._by_period)
        self._floor = _FLOOR * usual_risk(guarantee, plain.epsilon, plain.mixture.periods)
        self._are_exposures_given = are_exposures_given
        self._before = self._blocked = np.zeros(0)
        self.aim = _AIM[guarantee] * plain.epsilon
        self.bias = 1.0  # what fresh paths have shown a rate to be, over its estimate
        self.rate = 0.0  # of the dispatch last looked at
        self.within_reach = self.aim  # the rate of the risks last given: the aim, unless some limits stand in the way
        self.gain = 0.0  # what those may save, as a part of what it costs to make every risk e times smaller

    def look_at(self, limits: Limits, binding: pd.DataFrame, extremes: Quantiles) -> None:
        """Take in a dispatch that was solved under these extremes."""
        self._limits, self._slots = limits, slots_of(limits)
        self._risks = self._flat(extremes)
        self._tails = tails = tails_of(limits, binding, extremes, self._design, self._floor / 10)
        self.rate = 0.0
        if tails is not None:
            self._events = Events(tails, self._design.samples, limits.periods, self._by_period, self.bias)
            self.rate = self._events.rates(self._events.highest(tails.risk)).max()

    def revised(self) -> Quantiles:
        """Better risks than those last looked at."""
        if (tails := self._tails) is None:
            self.gain = 0.0
            return self._with(self._risks)
        is_first = not self._before.size
        if is_first:
            self._before, self._blocked = np.zeros((3, len(self._risks))), np.zeros(len(self._risks))
        events, epsilon = self._events, self._plain.epsilon
        risks, is_slack = events.highest(tails.risk), events.summed(~tails.is_slack) == 0
        costs = events.summed(tails.cost * (tails.is_slack == is_slack[events.of_tail]))
        rises = self._rises(tails.slot, risks, costs, np.where(is_slack, _RISE_IF_SLACK, _RISE))
        least = self._least()
        reach = np.exp(np.array([[-1], [1]]) * (np.log(epsilon / self._floor) if is_first else _MOST_STEP))
        bounds = np.minimum(np.maximum(risks * reach, events.highest(least[tails.slot])), epsilon)
        used = np.where(is_slack, risks, 1)
        # The last of the risk that could be taken from the other limits would ask for margins without end.
        lowest = events.rates(np.minimum(events.highest(least[tails.slot]), used)).max()
        self.within_reach = max(self.aim, _OVER_LOWEST * lowest)
        if lowest < epsilon:
            self.within_reach = min(self.within_reach, (max(self.aim, lowest) + epsilon) / 2)
        found = events.balanced(risks, costs, rises, used, bounds, self.within_reach)
        self.gain = np.sum(~is_slack * costs * (1 - (risks / found) ** rises) / rises) / costs.sum()
        np.maximum.at(least, tails.slot, found[events.of_tail])
        return self._with(least)

    def retreated(self, failed: Quantiles, pressing: pd.DataFrame | None, everywhere: bool) -> Quantiles:
        """After risks that left no dispatch: those of the limits that pressed on it go half way back, or all do."""
        risks, in_the_way = self._flat(failed), np.zeros(len(self._risks), bool)
        for slots in () if pressing is None else self._slots_behind(pressing):
            in_the_way[slots] = True
        in_the_way &= risks < self._risks
        self._blocked = np.where(in_the_way, np.maximum(risks, self._blocked), self._blocked)
        back = in_the_way | everywhere | ~in_the_way.any()
        return self._with(np.where(back, np.maximum(np.sqrt(risks * self._risks), risks), risks))

    def in_the_way(self) -> Iterator[tuple[str, str, np.ndarray, float]]:
        """What kept the last dispatch from being safer: a kind, an id, the periods, and the highest risk in them."""
        risks, least = np.zeros(len(self._risks)), self._least()
        if self._tails is not None:
            np.maximum.at(risks, self._tails.slot, self._tails.risk)
        risks *= (least > self._floor) & (risks < 1.5 * least)
        sums = {own.kind for own in self._limits.linear if own.use}
        for kind, table in {own.kind: own.table for own in self._limits.sides}.items():
            held = np.maximum(*(risks[self._slots[kind, side]] for side in SIDES))
            held = held.max(axis=1, keepdims=True, initial=0) if kind in sums else held
            for element in np.flatnonzero(held.any(axis=0)):
                name = "" if kind in sums else getattr(self._limits.case, table).index[element]
                yield kind, name, np.flatnonzero(held[:, element]) + 1, held[:, element].max()

    def _rises(self, slots: np.ndarray, risks: np.ndarray, costs: np.ndarray, least: np.ndarray) -> np.ndarray:
        """By how many times e each event's cost grows as its risk falls by e, as the last two rounds show it."""
        events = self._events
        risks_before, costs_before, rises_before = map(events.highest, self._before[:, slots])
        with np.errstate(all="ignore"):
            moved = np.log(risks_before / risks)
            shown = np.where(
                (risks_before > 0) & (abs(moved) > 0.1), np.log(costs / costs_before) / moved, rises_before
            )
        rises = np.clip(np.maximum(shown, rises_before / 2), least, _MOST_RISE)
        self._before[:] = 0
        self._before[:, slots] = np.stack([risks, costs, rises])[:, events.of_tail]
        return rises

    def _least(self) -> np.ndarray:
        """A risk that once left no dispatch is approached by bisection."""
        least = np.maximum(np.sqrt(self._blocked * self._risks), self._floor)
        for slots, risks in least_risks(self._limits, self._plain, self._floor) if self._are_exposures_given else ():
            np.maximum.at(least, slots, risks)
        return np.minimum(least, self._plain.epsilon)

    def _slots_behind(self, pressing: pd.DataFrame) -> Iterator[np.ndarray]:
        limits = self._limits
        for prices, own, slots in zip_longest(limits.prices(pressing), limits.linear, self._slots.values()):
            is_pressing = prices > 0
            if own is not None and own.use:
                yield slots[is_pressing.any(axis=1)]
            else:
                yield (slots if own is None or own.owners is None else slots[:, own.owners])[is_pressing]

    def _flat(self, extremes: Quantiles) -> np.ndarray:
        risks = (np.broadcast_to(extremes.risk(*key), slots.shape).ravel() for key, slots in self._slots.items())
        return np.concatenate(list(risks))

    def _with(self, risks: np.ndarray) -> Quantiles:
        return replace(self._plain, allotted={key: risks[slots] for key, slots in self._slots.items()})
