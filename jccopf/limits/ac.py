"""The AC power flow as a refinement, by sequential quadratic programming around each solved dispatch.

`ac_model` gives each step's program. A dispatch is accepted once its power flows keep every limit, at the forecasts and
at the design points, and a further step would gain next to nothing.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jccopf.case.case import Case
from jccopf.chance.extremes import UncertaintySet
from jccopf.elements import elements_of
from jccopf.elements.ac_grid import NoPowerFlowError, require_ac_data
from jccopf.elements.element import KindSchedule, Schedule
from jccopf.elements.generators import Generators
from jccopf.elements.grid import BASE_MVA, grid_of, summed_by
from jccopf.elements.lines import Buses, Lines
from jccopf.elements.loads import Loads
from jccopf.limits.ac_model import (
    CHANGE,
    DIRECTION,
    AcBuses,
    Curvature,
    Linearisation,
    with_design_points,
)
from jccopf.limits.refinement import Context, Dispatch, Refinement, Request, Verdict
from jccopf.program.program import Point
from jccopf.result.ac_judge import AcDispatch
from jccopf.result.exact import TOLERANCE
from jccopf.result.result import Result, schedule_of

_log = logging.getLogger(__name__)

# Higher limits let a few more hard cases converge, and delay the failure of the others.
_MOST_SOLVES = 25
_MOST_RETREATS = 4
_RETREAT = 0.3  # the part of an overload that a step must still remove, after one that had no dispatch
_CONVERGED = 1e-4  # a step whose curvature costs less than this part of the cost leaves nothing to gain
_DAMPING = 3.0  # the curvature of a period grows by this factor whenever a step reverses the last one
_LEAST_PRICE = 0.1  # of the curvature, as a part of the usual price: power that is free must come to rest too
_PRICE_OF_NOTHING = 1e-3  # $/MWh: the same, where all power is free


class AcFlows(Refinement):
    """`further_power` gives any injections of a dispatch that its schedule does not hold.

    Only the `judged` first periods must pass. Any others merely look ahead, and cost nothing.
    """

    def __init__(
        self, further_power: Callable[[Dispatch], np.ndarray | float] = lambda _: 0.0, judged: int | None = None
    ) -> None:
        self._further_power = further_power
        self._judged = judged
        self._linear: Linearisation | None = None
        self._curvature: Curvature | None = None

    @classmethod
    def of(cls, request: Request, context: Context) -> AcFlows | None:
        if not context.options.ac:
            return None
        require_ac_data(request.case)
        return cls()

    def begin(self, request: Request) -> Request:
        self._request = request
        self._solves = 0
        self._retreats = 0
        self._damping = np.zeros(request.case.periods)
        self._damping[: self._judged] = 1
        self._last_step: np.ndarray | None = None
        self._feasible: Dispatch | None = None  # the cheapest dispatch whose power flows kept every limit
        self._last_point: Point | None = None
        if self._linear is None:
            return replace(request, start=_without_changes(request.start))
        return self._request_with(self._linear, request.start)

    def update(self, solved: Dispatch) -> Verdict:
        self._solves += 1
        self._last_point = solved.point
        case = solved.request.case
        schedule = solved.schedule
        is_first = not isinstance(Buses.of(case), AcBuses)
        further = self._further_power(solved)
        try:
            if is_first:
                further = further + _likely_losses(case, schedule)
            around = AcDispatch(self._request.case, schedule, further)
            extremes = solved.request.extremes
            linear, left = with_design_points(Linearisation.of(around), case, schedule, extremes, is_first)
        except NoPowerFlowError as error:
            return self._feasible or solved.rejected("not_converged", str(error))

        faults = ["it has no losses yet"] if is_first else _faults(around, left, solved.uses_slack, self._judged)
        if not faults and (self._feasible is None or solved.objective < self._feasible.objective):
            self._feasible = _with_ac_columns(solved, around)
        gain = 0.0 if is_first else self._damp_and_price_step(around)
        has_converged = gain <= _CONVERGED * abs(solved.cost) or not solved.cost or solved.request.is_probe
        _log.info("AC power flow %d: %s", self._solves, "; ".join(faults) or "it holds")
        self._linear = self._with_curvature(linear, solved)
        if not faults and has_converged:
            return _with_ac_columns(solved, around)
        if self._solves >= _MOST_SOLVES:
            note = f"After {self._solves} solves the dispatch still fails the AC power flow: {'; '.join(faults)}."
            return self._feasible or solved.rejected("not_converged", note)
        return self._request_with(self._linear, solved.point)

    def retreat(self, failed: Dispatch) -> Verdict:
        """Far from the point of its slopes a model may have no dispatch, so a part of each overload is put off."""
        if self._feasible is not None or self._linear is None:
            return self._feasible or failed
        if failed.status == "time_limit" or not self._may_retreat:
            return failed.noting("This is with the losses and the ratings of the AC power flow.")
        self._retreats += 1
        limits = self._linear.limits + (1 - _RETREAT) * self._linear.overload
        return self._request_with(replace(self._linear, limits=limits), self._last_point, is_retreat=True)

    def _request_with(self, linear: Linearisation, start: Point | None, is_retreat: bool = False) -> Request:
        self._may_retreat = not is_retreat and self._retreats < _MOST_RETREATS and bool(linear.overload.any())
        return replace(
            self._request,
            case=linear.put_in(self._request.case),
            start=_without_changes(start),
            has_fallback=self._request.has_fallback or self._may_retreat,
        )

    def _damp_and_price_step(self, around: AcDispatch) -> float:
        """Damp the periods that swing to and fro. Returns what the step's curvature cost."""
        last = self._linear
        if last is None or last.curvature is None or last.prices is None:
            return np.inf
        step = around.power - last.around.power
        if self._last_step is not None:
            swings = -(step * self._last_step).sum(axis=1) > (self._last_step**2).sum(axis=1) / 2 + TOLERANCE
            self._damping[swings] *= _DAMPING
        self._last_step = step
        return float(last.prices @ last.curvature.losses(step)) * self._request.case.period_hours

    def _with_curvature(self, linear: Linearisation, solved: Dispatch) -> Linearisation:
        case = self._request.case
        schedule = solved.schedule
        known = () if self._curvature is None else self._curvature.buses
        buses = np.union1d(known, _movable_buses(case, schedule, self._further_power(solved))).astype(int)
        if self._curvature is None or len(buses) > len(known):
            self._curvature = Curvature.of(case, buses)
        prices = abs(np.nan_to_num(schedule[Buses.table]["price"])).mean(axis=1)
        prices = np.maximum(prices, max(_LEAST_PRICE * np.median(prices), _PRICE_OF_NOTHING))
        return replace(linear, curvature=self._curvature, prices=prices * self._damping)


def with_losses_near(case: Case, dc_result: Result, extremes: UncertaintySet, allowance: float) -> Case:
    """The case with the linear AC model around a DC dispatch of it, and an `allowance` of further losses, as a part."""
    solved = dc_result.case
    schedule = schedule_of(dc_result)
    try:
        around = AcDispatch(solved, schedule, _likely_losses(solved, schedule))
        linear, _ = with_design_points(Linearisation.of(around), solved, schedule, extremes)
    except NoPowerFlowError:
        return case
    return replace(linear, allowance=allowance).put_in(case)


def _faults(around: AcDispatch, left: np.ndarray, uses_slack: bool, periods: int | None) -> list[str]:
    """A relaxed plan that gives up margins or limits need only supply its losses."""
    if uses_slack:
        return [] if around.is_balanced.all() else around.faults(periods)
    faults = around.faults(periods)
    if len(short := np.argwhere(left < -around.line_tolerance)):
        _, period, line = short[0]
        faults.append(f"in period {period + 1} {around.grid.lines.ids[line]} lacks room for the errors")
    return faults


def _likely_losses(case: Case, schedule: Schedule) -> np.ndarray:
    """Further injections that supply the losses of the DC flows. The reference alone might collapse under them."""
    lines = Lines.of(case)
    units = Generators.of(case)
    grid = grid_of(case)
    of_lines = lines.resistance * schedule[lines.table]["flow_mw"] ** 2 / BASE_MVA
    losses = summed_by(of_lines, grid.island_of_line, grid.islands)
    output = summed_by(np.maximum(schedule[units.table]["p_mw"], 0), units.at("bus"), len(case.buses))
    total = np.maximum(summed_by(output, grid.island_of_bus, grid.islands), TOLERANCE)
    return output * (losses / total)[:, grid.island_of_bus]


def _movable_buses(case: Case, schedule: Schedule, further: np.ndarray | float) -> np.ndarray:
    """Those of every element that injects power, but of a load only once it is shed."""
    loads = Loads.of(case)
    places = [loads.at("bus")[(schedule[loads.table]["shed_mw"] > TOLERANCE).any(axis=0)]]
    places.append(np.flatnonzero((abs(np.atleast_2d(further)) > TOLERANCE).any(axis=0)))
    for kind in elements_of(case):
        if not isinstance(kind, Loads | Buses):
            places += [kind.at(column) for column, _ in kind.power(KindSchedule(schedule, kind.table))]
    return np.concatenate(places)


def _without_changes(start: Point | None) -> Point | None:
    """The changes are from another dispatch than the start's were, and may be of other buses."""
    if start is None:
        return None
    stale = {(Buses.table, CHANGE), (Buses.table, DIRECTION)}
    values, multipliers = (
        {key: named[key] for key in named.keys() - stale} for named in (start.values, start.multipliers)
    )
    return replace(start, values=values, multipliers=multipliers)


def _with_ac_columns(solved: Dispatch, around: AcDispatch) -> Dispatch:
    """Put the losses where they arise. What the schedule supplies beyond them, within the tolerance, stays put."""
    schedule = solved.schedule
    surplus = -around.lacking_mw[:, around.grid.island_of_bus] * around.grid.is_reference
    buses = schedule[Buses.table] | {"loss_mw": around.loss_mw + surplus}
    loss_mwh = float(solved.request.case.period_hours * buses["loss_mw"].sum())
    return replace(solved, schedule=schedule | {Buses.table: buses}).with_facts(loss_mwh=loss_mwh)
