"""Gas within the hour: tighten the bounds on the scheduled pressures, until the finer pressures keep their limits.

A dispatch keeps each pressure's limits at the ends of its periods. `elements.gas_transients` simulates what happens
between them. Where a finer pressure exceeds a limit by e, that node's bound in that period is tightened by

    (the room that the scheduled pressure has now) + gain·e − aim,

and the dispatch is solved again. The gain is 1 at first, and grows each time that the same limit is exceeded again.
Bounds only get tighter. Where they leave no dispatch, they go half way back to the last that had one.

Where line pack is the buffer, its margins for the errors are added to the finer pressures, and are kept from the
tightened bounds.
"""

from __future__ import annotations

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from jccopf.case.case import corrected
from jccopf.clock import Clock
from jccopf.elements.chance import SIDES
from jccopf.elements.gas_nodes import GasNodes
from jccopf.elements.gas_transients import STEPS, TOLERANCE_BAR, excess_over_limits, fine_pressures
from jccopf.elements.interfaces import CaseView
from jccopf.elements.loads import GasLoads, Loads
from jccopf.elements.pipes import Pipes
from jccopf.limits.refinement import Context, Dispatch, Refinement, Request, Verdict

_log = logging.getLogger(__name__)

_ACCEPTED_BAR = 0.9 * TOLERANCE_BAR  # so that a simulation with other rounding agrees
_AIM_BAR = 0.03  # the excess that a tightening aims at. Nearer the tolerance is cheaper, and takes more solves
_GAIN_GROWTH = 0.5  # more ends sooner, with tighter bounds than are needed
_SAME_BAR = 0.01  # two rooms that differ by less are the same
_LEAST_SHED = 1e-3  # MW or t/h; less is the solver's rounding
# Higher limits let a few more hard cases converge, and delay the failure of the others.
_MOST_SOLVES = 16
_MOST_FAILURES = 4  # requests with no dispatch


class TightenedNodes(GasNodes):
    """The gas nodes, with each maximum lowered and each minimum raised by a tightening (2 x periods x nodes)."""

    def __init__(self, case: CaseView, tightening: np.ndarray) -> None:
        super().__init__(case)
        self._tightening = tightening

    @property
    def pressure_range(self) -> tuple[np.ndarray, np.ndarray]:
        lowering, raising = self._tightening
        return self.pressure_min_bar + raising, self.pressure_max_bar - lowering


class FineGas(Refinement):
    def __init__(self, clock: Clock) -> None:
        self._clock = clock

    @classmethod
    def of(cls, request: Request, context: Context) -> FineGas | None:
        may_exceed_limits = request.soft is not None and request.soft.softens_limits
        has_pipes = len(Pipes.of(request.case)) > 0
        return cls(context.clock) if context.options.fine_gas and has_pipes and not may_exceed_limits else None

    def begin(self, request: Request) -> Request:
        self._request = request
        self._nodes = GasNodes.of(request.case)
        shape = (len(SIDES), request.case.periods, len(self._nodes))
        self._tightening = np.zeros(shape)
        self._times_exceeded = np.zeros(shape)
        self._solves = 0
        self._failures = 0
        self._untightened: Dispatch | None = None
        self._least_excess = np.full(shape, np.inf)  # of the dispatch whose worst was least
        return request

    def update(self, solved: Dispatch) -> Verdict:
        case = self._request.case
        self._solves += 1
        self._untightened = self._untightened or solved
        if solved.uses_slack and solved.request.pressures is not None:
            return solved  # such a relaxed plan has soft bounds, and has kept what it could of them
        with self._clock.stage("fine gas"):
            beyond_limits = excess_over_limits(case, fine_pressures(case, solved.schedule))
        if np.isnan(beyond_limits).any():
            return self._given_up(solved, "The finer simulation of the gas network found no answer for the dispatch.")

        for_errors = _margins_for_errors(solved)
        excess_by_step = beyond_limits + _built_up(for_errors)
        excess = excess_by_step.max(axis=2)
        _log.info("At $%s, a finer pressure exceeds a limit by %.2f bar", f"{solved.cost:,.0f}", max(excess.max(), 0))
        if excess.max() <= _ACCEPTED_BAR:
            above, below = beyond_limits.max(axis=(1, 2, 3), initial=0).tolist()
            added_cost = solved.cost - self._untightened.cost
            figures = {"above_bar": above, "below_bar": below, "solves": self._solves, "added_cost": added_cost}
            return solved.with_facts(fine_pressures=figures)

        self._least_excess = min(self._least_excess, excess, key=np.max)
        self._last_solved = solved
        self._last_tightening = self._tightening
        room = self._nodes.room(solved.schedule[GasNodes.table]["pressure_bar"]) - for_errors
        self._tightening = self._tighter(room, excess_by_step)
        self._times_exceeded += excess > _ACCEPTED_BAR
        if self._solves >= _MOST_SOLVES or np.allclose(self._tightening, self._last_tightening, rtol=0):
            return self._given_up(solved, self._obstacle())
        return self._next_request()

    def retreat(self, failed: Dispatch) -> Verdict:
        if self._untightened is None or failed.status == "time_limit":
            return failed
        self._solves += 1
        self._failures += 1
        if self._failures >= _MOST_FAILURES or self._solves >= _MOST_SOLVES:
            return self._given_up(failed, self._obstacle())
        self._tightening = (self._tightening + self._last_tightening) / 2
        return self._next_request()

    def _tighter(self, room: np.ndarray, excess_by_step: np.ndarray) -> np.ndarray:
        """The next tightening. The room is sides x periods x nodes, and the excess sides x periods x steps x nodes."""
        excess = excess_by_step.max(axis=2)
        move = (1 + _GAIN_GROWTH * self._times_exceeded) * excess - _AIM_BAR
        is_exceeded = excess > _AIM_BAR
        wanted = np.where(is_exceeded, room + move, 0)

        # A pressure that is worst in a period's first step comes from the period before, if that is nearer the limit.
        room_before = np.roll(room, 1, axis=1)
        is_leftover = is_exceeded & (excess_by_step.argmax(axis=2) == 0) & (room_before < room + _SAME_BAR)
        is_leftover[:, 0] &= Pipes.of(self._request.case).pack_start is None
        wanted = np.maximum(wanted, np.roll(np.where(is_leftover, room_before + move, 0), -1, axis=1))

        # The two sides share what is left of the node's range.
        growth = np.maximum(wanted - self._tightening, 0)
        left = np.maximum(room.sum(axis=0) - self._tightening.sum(axis=0), 0)
        return self._tightening + growth * np.minimum(left / np.maximum(growth.sum(axis=0), 1e-12), 1)

    def _next_request(self) -> Request:
        case = corrected(self._request.case, {GasNodes.table: partial(TightenedNodes, tightening=self._tightening)})
        return replace(self._request, case=case, start=self._last_solved.point, has_fallback=True)

    def _obstacle(self) -> str:
        side, period, node = np.unravel_index(self._least_excess.argmax(), self._least_excess.shape)
        nodes = self._nodes
        beyond = ("above its maximum", "below its minimum")[side]
        if self._last_solved.request.pressures is not None:
            beyond += ", counting its margin for the errors,"
        return (
            "No dispatch was found whose finer pressures keep their limits. In the closest, gas node "
            f"{nodes.ids[node]} goes {self._least_excess.max():.2f} bar {beyond} within period {period + 1}. Its range "
            f"is {nodes.pressure_min_bar[node]:g} to {nodes.pressure_max_bar[node]:g} bar: widen that, or use shorter "
            "periods."
        )

    def _given_up(self, last: Dispatch, note: str) -> Dispatch:
        """Bounds that leave no dispatch do not prove that none exists. A relaxed plan goes without them."""
        assert self._untightened is not None
        return self._untightened if self._request.soft else last.rejected("not_converged", note)


class SettledFineGas(FineGas):
    """The same for a period that is being settled. It must have an answer, and sheds no load for a finer pressure."""

    def update(self, solved: Dispatch) -> Verdict:
        if self._untightened is not None and (_shed(solved) > _shed(self._untightened) + _LEAST_SHED).any():
            return self.retreat(solved)
        return super().update(solved)

    def _given_up(self, last: Dispatch, note: str) -> Dispatch:
        assert self._untightened is not None
        return self._untightened


def _shed(solved: Dispatch) -> np.ndarray:
    """The power, and the gas."""
    schedule = solved.schedule
    return np.array([schedule[Loads.table]["shed_mw"].sum(), schedule[GasLoads.table]["shed_t_per_h"].sum()])


def _margins_for_errors(solved: Dispatch) -> np.ndarray:
    """What the line-pack buffer keeps clear of each bound (sides x periods x nodes); 0 where there is none."""
    none = np.zeros_like(solved.schedule[GasNodes.table]["pressure_bar"])
    return np.maximum([solved.margins.get(GasNodes.table, {}).get(side, none) for side in SIDES], 0)


def _built_up(margins: np.ndarray) -> np.ndarray:
    """The margins at each step (sides x periods x steps x nodes), if a swing builds up evenly over its period."""
    at_start = np.pad(margins[:, :-1], ((0, 0), (1, 0), (0, 0)))
    elapsed = np.arange(1, STEPS + 1)[:, None] / STEPS
    return (1 - elapsed) * at_start[:, :, None] + elapsed * margins[:, :, None]
