"""How far the errors move each pressure where line pack is the buffer.

Each margin is an empirical quantile over the simulated pressures, along the weighted paths of `island_paths`.

A path on which the network collapses violates every lower bound from then on, so collapses use up part of that risk.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jccopf.case.case import Case
from jccopf.chance.exposure import Exposure
from jccopf.chance.extremes import Quantiles, UncertaintySet
from jccopf.chance.island_paths import WeightedPaths, draw_paths
from jccopf.chance.sampling import TOLERANCE
from jccopf.elements.chance import SIDES
from jccopf.elements.element import Schedule
from jccopf.elements.gas_nodes import GasNodes
from jccopf.elements.linepack_buffer import Buffer, PressureMargins, draws_on_pipes
from jccopf.elements.wells import Wells

_ROUGH_PATHS = 1024  # for the early rounds, far from the answer. More are steadier, and slower in proportion
_SMALL_RISK = 0.02  # below it, too few plain paths reach the quantile, and importance sampling is used
# The most of a lower bound's risk that collapses may use. More leaves too little for the bounds themselves.
_RISK_FOR_COLLAPSES = 0.75
# With n times too many collapses, the weakest node's margin grows by min(n, most)**power. Faster would overshoot.
_MOST_EXCESS_OF_COLLAPSES = 6
_GROWTH_POWER = 0.15
_MOST_LEEWAY = 0.45  # of a well's range, on each side; at a half it would have no range left to schedule
_PROBE_SHARE = 0.01  # the finite difference by a share: small enough to be linear, and well above the tolerances
_MOST_RESCALING = 10  # of those differences, to agree with the sampled margins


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
        self._last_paths: tuple[np.ndarray, bool, WeightedPaths] | None = None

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
                growth = self._growth_for_collapses(collapsed - collapsed_before, risk_below.max())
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

    def _growth_for_collapses(self, newly_collapsed: float, risk: float) -> float:
        """The factor on the weakest node's room, where this weight of the paths collapses in one period."""
        # Collapses add up over the horizon, so each period may have only its part of them.
        allowed = (_RISK_FOR_COLLAPSES * risk + 1e-12) / self._case.periods
        return min(newly_collapsed / allowed, _MOST_EXCESS_OF_COLLAPSES) ** _GROWTH_POWER

    def _risk(self, extremes: UncertaintySet) -> np.ndarray:
        """Sides x periods x nodes."""
        shape = (self._case.periods, len(self._nodes))
        return np.stack([np.broadcast_to(extremes.risk(self._nodes.chance_kind, side), shape) for side in SIDES])

    def _error_paths(self, extremes: UncertaintySet, sums: np.ndarray, into_tails: bool) -> WeightedPaths:
        """The last paths again, unless the spill has changed the sums or the risk needs the other way of sampling."""
        if self._last_paths is not None:
            last_sums, was_into_tails, paths = self._last_paths
            if was_into_tails == into_tails and np.array_equal(last_sums, sums):
                return paths
        paths = draw_paths(extremes, sums, into_tails)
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
