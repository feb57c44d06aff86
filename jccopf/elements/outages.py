"""The loss of any one line (N − 1). Its flow moves onto the others, which must then keep their emergency limits.

After the loss of line k, line l carries flow[l] + LODF[l, k]·flow[k], and its exposure to the errors is
b[l] + LODF[l, k]·b[k]. The pairs (l, k) are far too many to list, so they are screened. With `reach` a bound on how far
the errors move each flow, a pair can be violated only if

    ±(flow[l] + LODF[l, k]·flow[k]) + reach[l] + |LODF[l, k]|·reach[k] > limit[l].
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jccopf.elements.chance import SIDES, SIGNS, ChanceConstraint
from jccopf.elements.element import Breaches
from jccopf.elements.grid import positions
from jccopf.elements.interfaces import ErrorExposure
from jccopf.elements.lines import Lines
from jccopf.errors import Fault, InputError, raise_faults, suggest

KIND = "outage"
LIMITS = ("limit_emergency_mw", "reverse_limit_emergency_mw")  # the names of the two sides in a result
MOST_PAIRS = 100_000_000  # their factors are held in memory
_NUMBERS_AT_ONCE = 1_000_000  # larger batches are faster, and take more memory

# From sums of the errors (periods x n x variables), a bound on the size of each. It must be a seminorm of the sum.
Reach = Callable[[np.ndarray], np.ndarray]


class Pairs(NamedTuple):
    """Lines, each after the loss of another: positions, and the part of the lost flow that moves (periods x n)."""

    line: np.ndarray
    lost: np.ndarray
    factor: np.ndarray

    def after(self, values: np.ndarray) -> np.ndarray:
        """Flows or exposures (periods x lines ...), as they are after each loss (periods x n ...)."""
        factor = self.factor.reshape(*self.factor.shape, *(1,) * (values.ndim - 2))
        return values[:, self.line] + factor * values[:, self.lost]

    def among(self, chosen: np.ndarray) -> Pairs:
        return Pairs(self.line[chosen], self.lost[chosen], self.factor[:, chosen])

    def ids(self, lines: pd.Index) -> pd.Index:
        names = lines.to_numpy(object)
        return pd.Index(names[self.line] + " after " + names[self.lost], dtype=object)


def joined(pairs: Sequence[Pairs]) -> Pairs:
    return Pairs(*(np.concatenate(part, axis=-1) for part in zip(*pairs, strict=True)))


class Outages:
    """The losses to hold: those `listed`, or with none listed, all. One that would split an island is left out.

    held: the ids of the lines whose loss is held in some period.
    left_out: the ids of those whose loss would split an island in some period.
    """

    def __init__(self, lines: Lines, listed: Sequence[str]) -> None:
        unknown = (name for name in listed if name not in lines.ids)
        causes = (f"{name!r}, whose outage is to be held, is not a line.{suggest(name, lines.ids)}" for name in unknown)
        raise_faults(Fault(None, None, None, cause) for cause in causes)
        self.listed = tuple(listed)
        self._topology = lines.topology
        self._lost = np.unique(positions(listed, lines.ids)) if listed else np.arange(len(lines))
        pair_count = len(lines) * len(self._lost) * len(self._topology.states)
        if pair_count > MOST_PAIRS:
            raise InputError(
                f"The case has {pair_count:,} pairs of a line and an outage, and one dispatch takes {MOST_PAIRS:,}. "
                "List the outages to hold."
            )
        by_state = [grid.outage_factors(self._lost) for _, grid in self._topology.states]
        self._factors = [factors for factors, _ in by_state]
        self._splits = np.array([splits for _, splits in by_state])
        self.held = lines.ids[self._lost[~self._splits.all(axis=0)]].tolist()
        self.left_out = lines.ids[self._lost[self._splits.any(axis=0)]].tolist()

    def pairs(self, line: np.ndarray, lost: np.ndarray) -> Pairs:
        """The pairs of these positions, with their factors."""
        column = np.searchsorted(self._lost, lost)
        by_state = np.array([factors[line, column] for factors in self._factors])
        return Pairs(line, lost, by_state[self._topology.state_of_period])

    def is_held(self, lost: np.ndarray) -> np.ndarray:
        """Whether the loss of each of these lines is held in each period."""
        can_happen = ~self._topology.is_out[:, lost]
        return can_happen & ~self._splits[:, np.searchsorted(self._lost, lost)][self._topology.state_of_period]

    def within_reach(
        self, flow: np.ndarray, reach: np.ndarray, limits: np.ndarray, width: int = 1
    ) -> Iterator[tuple[Pairs, np.ndarray]]:
        """The pairs that could exceed `limits` (2 x periods x lines), were each flow to move by its `reach`.

        They come a few lines at a time, each with the most that it could exceed by (2 x periods x n). The caller means
        to hold `width` numbers for each pair and period.
        """
        largest_flow = abs(flow) + reach
        spare = limits - np.stack([flow, -flow]) - reach
        batch_size = max(1, _NUMBERS_AT_ONCE // max(len(self._lost) * len(flow) * width, 1))
        for first in range(0, flow.shape[1], batch_size):
            pairs = self._screened(slice(first, first + batch_size), largest_flow, spare)
            moved = pairs.factor * flow[:, pairs.lost]
            moved_errors = abs(pairs.factor) * reach[:, pairs.lost]
            excess = np.stack([moved_errors + moved, moved_errors - moved]) - spare[..., pairs.line]
            excess[:, ~self.is_held(pairs.lost)] = -np.inf
            if (could_break := (excess > 0).any(axis=(0, 1))).any():
                yield pairs.among(could_break), excess[..., could_break]

    def _screened(self, batch: slice, largest_flow: np.ndarray, spare: np.ndarray) -> Pairs:
        """A first screen with no axis over the periods: the largest lost flow against the least spare room."""
        is_near = np.False_
        for (periods, _), factors in zip(self._topology.states, self._factors, strict=True):
            most_moved = abs(factors[batch]) * largest_flow[periods].max(axis=0)[self._lost]
            is_near = is_near | (most_moved > spare[:, periods, batch].min(axis=(0, 1))[:, None])
        row, column = np.nonzero(is_near)
        line = batch.start + row
        lost = self._lost[column]
        return self.pairs(line, lost).among(line != lost)

    def breaches(self, lines: Lines, flow: np.ndarray) -> Breaches:
        """The scheduled flows alone must keep the emergency limits."""
        violated = self.within_reach(flow, np.zeros(flow.shape), lines.emergency_limits)
        yield "outage flow", [excess.max() for _, excess in violated]

    def chance_constraints(
        self, lines: Lines, flow: np.ndarray, exposure: ErrorExposure, response: np.ndarray, reach: Reach
    ) -> Iterator[ChanceConstraint]:
        """The limits are the pairs that errors within `reach` could break. In other periods their room is infinite."""
        flow_sums = exposure.flows(response, np.arange(len(lines)))
        rating_sums = exposure.element_errors(lines)
        limits = lines.emergency_limits
        least_limits = limits - reach(np.broadcast_to(rating_sums, flow_sums.shape)) if rating_sums.any() else limits

        no_pairs = self.pairs(np.zeros(0, int), np.zeros(0, int))
        batches = {side: [(no_pairs, flow_sums[:, :0], flow[:, :0])] for side in SIDES}
        for candidates, excess in self.within_reach(flow, reach(flow_sums), least_limits, flow_sums.shape[2]):
            for side, limit, passed_screen in zip(SIDES, limits, excess > 0, strict=True):
                is_candidate = passed_screen.any(axis=0)
                pairs = candidates.among(is_candidate)
                sums = SIGNS[side] * pairs.after(flow_sums) - rating_sums[pairs.line]
                room = limit[:, pairs.line] - SIGNS[side] * pairs.after(flow)
                # The reach of the pair's own sum is tighter than that of its two lines added.
                could_break = passed_screen[:, is_candidate] & (reach(sums) > room)
                kept = could_break.any(axis=0)
                batches[side].append((pairs.among(kept), sums[:, kept], np.where(could_break, room, np.inf)[:, kept]))

        for side, name in zip(SIDES, LIMITS, strict=True):
            all_pairs, all_sums, all_room = zip(*batches.pop(side), strict=True)
            pairs = joined(all_pairs)
            yield ChanceConstraint(
                KIND,
                side,
                lines.table,
                pairs.ids(lines.ids),
                exposure=np.concatenate(all_sums, axis=1),
                room=np.concatenate(all_room, axis=1),
                limit=name,
                owners=pairs.line,
            )
