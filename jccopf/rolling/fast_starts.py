"""Fast starts: in a run that commits, settling starts and stops the units that need at most an hour's notice.

The plan's commitment is the least that runs. Before each period, a small unit commitment looks two hours ahead, on the
plan's forecasts plus the latest errors, and chooses which other fast units run now. It keeps their minimum times and
pays for their starts. Should the exact dispatch still lose firm load, the other fast units are tried one by one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jccopf.case.case import Case, evolve
from jccopf.case.events import with_begun_surprises
from jccopf.chance.exposure import Exposure
from jccopf.dispatch.commitment.fleet import Fleet
from jccopf.dispatch.period_model import LostCosts
from jccopf.dispatch.settling import Settled
from jccopf.elements.availability import periods_covering
from jccopf.elements.element import filled
from jccopf.elements.generators import Generators
from jccopf.elements.loads import Loads
from jccopf.options import Options
from jccopf.result.exact import TOLERANCE
from jccopf.rolling.corridor import corridor_of
from jccopf.rolling.settled import dispatch_cost, shortfall, start_cost
from jccopf.rolling.stocks import Stocks
from jccopf.rolling.window_case import WindowCases, WindowConditions, WindowPlan

MOST_START_TIME_H = 1.0
# Looking further would spread a start's cost over more of its use, on errors that are less sure to last.
_HOURS_AHEAD = 2.0
_MOST_PERIODS_AHEAD = 12


class UnitStates(NamedTuple):
    """Which units run in one period, and the outputs that they must keep to for what follows."""

    on: np.ndarray
    corridor: np.ndarray  # 2 x generators
    may_start: np.ndarray  # the fast units that are off, and need not be


class FastStarts:
    """Chooses the states of the fast units, period by period.

    case: the run's case, whose events say which of them are surprises.
    cases: makes the case of some of a plan's periods under their actuals.
    """

    def __init__(self, case: Case, cases: WindowCases, options: Options, lost: LostCosts) -> None:
        units = Generators.of(case)
        is_free = ~units.ids.isin(list(options.keep)) & (units.p_max_mw > 0)
        is_allowed = options.commit and options.settle == "ramps"
        self.is_fast = (units.start_time_h <= MOST_START_TIME_H) & is_free & is_allowed
        self._ids = units.ids
        self._cases = cases
        self._lost = lost
        self._is_lost_load_priced = options.lost_load_cost is not None
        self._surprises = case.events["surprise"].to_numpy(float)
        self._periods_ahead = min(int(periods_covering(case, np.array(_HOURS_AHEAD))), _MOST_PERIODS_AHEAD)
        self._exposures: dict[int, Exposure] = {}  # by the number of periods

    def states(
        self, plan: WindowPlan, period: int, errors: np.ndarray, stocks: Stocks, corridor: np.ndarray, carried_out: int
    ) -> UnitStates:
        """The states in one of the first `carried_out` periods of a plan. `corridor` is the plan's."""
        from jccopf.dispatch.commitment.look_ahead import commit_ahead

        rows = slice(period, min(period + 1 + self._periods_ahead, plan.case.periods))
        case = self._case_ahead(plan, rows, errors, stocks)
        fleet = Fleet(case, self._ids[~self.is_fast], self._held(plan, rows, case, carried_out))
        on = None
        if (fleet.available > fleet.must_run)[:, self.is_fast].any():
            most_mw = np.where(self.is_fast, np.inf, corridor[1, rows])
            values = plan.values_after(rows.stop - 1)
            on = commit_ahead(fleet, self._exposure(case), most_mw, values, self._lost.power)
        on = np.clip(fleet.must_run if on is None else on, fleet.must_run, fleet.available)
        corridor_ahead = corridor_of(Generators.of(fleet.committed(on)))
        may_start = self.is_fast & (fleet.available[0] > on[0])
        return UnitStates(on[0], np.where(self.is_fast, corridor_ahead[:, 0], corridor[:, period]), may_start)

    def continued(self, plan: WindowPlan, period: int, stocks: Stocks, before: UnitStates) -> UnitStates:
        """The states in a later step of a period: the fast units stay as they are."""
        units = Generators.of(plan.case)
        on = np.where(self.is_fast, stocks["generators.on_start"], before.on)
        is_resting = stocks.is_within_down_time(units)
        is_held_off = False if plan.held is None else plan.held[period] == 0
        may_start = self.is_fast & (on == 0) & ~(is_resting | is_held_off)
        return UnitStates(on, before.corridor, may_start)

    def committed(self, conditions: WindowConditions, states: UnitStates) -> WindowConditions:
        """One period's conditions, with the fast units in these states."""
        fast = dict(zip(self._ids[self.is_fast], states.on[self.is_fast, None], strict=True))
        return conditions._replace(commitment=conditions.commitment | fast)

    def serving_firm_load(
        self, states: UnitStates, dispatch: Callable[[UnitStates], Settled]
    ) -> tuple[UnitStates, Settled]:
        """Dispatch the states. While firm load is lost, put off the fast units' stops, and then start more of them."""
        settled = dispatch(states)
        if not self.is_fast.any() or self._firm_load_lost(settled) <= TOLERANCE:
            return states, settled
        if np.isfinite(states.corridor[1, self.is_fast]).any():
            highest = np.where(self.is_fast, np.inf, states.corridor[1])
            states = states._replace(corridor=np.stack([states.corridor[0], highest]))
            settled = dispatch(states)
        units = Generators.of(settled.case)
        was_off = filled(units.was_on, 1) == 0
        by_cost_of_start = np.argsort(was_off * units.start_cost, kind="stable")
        for unit in by_cost_of_start[states.may_start[by_cost_of_start]]:
            if self._firm_load_lost(settled) <= TOLERANCE:
                break
            is_started = np.arange(len(units)) == unit
            more = UnitStates(states.on + is_started, states.corridor, states.may_start & ~is_started)
            if self._is_better(attempt := dispatch(more), settled):
                states = more
                settled = attempt
        return states, settled

    def _is_better(self, attempt: Settled, settled: Settled) -> bool:
        """Serving firm load comes before the cost of a start, unless the user has put a price on that load."""
        serves_more = self._firm_load_lost(attempt) < self._firm_load_lost(settled) - TOLERANCE
        if not (serves_more and self._is_lost_load_priced):
            return serves_more
        return dispatch_cost(attempt) + start_cost(attempt) < dispatch_cost(settled) + start_cost(settled)

    def _firm_load_lost(self, settled: Settled) -> float:
        loads = Loads.of(settled.case)
        shed = settled.schedule[loads.table]["shed_mw"][0]
        return float(shed[loads.shed_cost >= self._lost.power].sum() + shortfall(settled, "buses"))

    def _case_ahead(self, plan: WindowPlan, rows: slice, errors: np.ndarray, stocks: Stocks) -> Case:
        """The next periods, if the errors last. A surprise is known once it has begun."""
        planned = plan.conditions
        expected = [
            self._cases.happened(planned, period, planned.planned[period] + errors)
            for period in range(rows.start, rows.stop)
        ]
        conditions = WindowConditions(
            planned.time[rows],
            np.vstack([one.planned for one in expected]),
            {name: np.hstack([one.profiles[name] for one in expected]) for name in expected[0].profiles},
            {unit: on[rows] for unit, on in planned.commitment.items()},
        )
        case = stocks.opening(self._cases.case(conditions))
        return with_begun_surprises(case, self._surprises)

    def _held(self, plan: WindowPlan, rows: slice, case: Case, carried_out: int) -> np.ndarray:
        """1 where a fast unit must be on, 0 where the series holds it off, and NaN where it is free."""
        units = Generators.of(case)
        down_left = periods_covering(case, units.min_down_h - units.state_start_h)
        is_resting = (units.was_on == 0) & (np.arange(case.periods)[:, None] < down_left)
        must_run = (units.on > 0) & ~is_resting

        # A unit may not stop from too high an output, nor too late to rest before the plan needs it again.
        later = Generators.of(plan.case).on[rows.start : carried_out] > 0
        is_needed_soon = later & (np.arange(len(later))[:, None] < periods_covering(case, units.min_down_h))
        is_too_high = units.p_start_mw > units.switch_limits[1][0] + TOLERANCE / 2
        must_run[0] |= (units.was_on == 1) & (is_needed_soon.any(axis=0) | is_too_high)

        is_held_off = False if plan.held is None else plan.held[rows] == 0
        return np.where(is_held_off, 0, np.where(must_run, 1, np.nan))

    def _exposure(self, case: Case) -> Exposure:
        if case.periods not in self._exposures:
            self._exposures[case.periods] = Exposure(evolve(case, events=case.events[:0]), ())
        return self._exposures[case.periods]
