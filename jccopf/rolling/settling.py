"""Settle the periods of a plan under their actuals.

Each step takes the stocks that the one before left, chooses the states of the fast units, and is dispatched within what
the plan booked for it. `dispatch/settling.py` solves that one period's problem.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jccopf.case.case import Case, evolve
from jccopf.chance.exposure import Exposure
from jccopf.dispatch.period_model import Booking, abrupt_stops
from jccopf.dispatch.settling import PeriodDispatcher, Settled, period_of
from jccopf.elements.element import Schedule, filled
from jccopf.elements.generators import Generators
from jccopf.elements.reserve_products import ReserveProviders, released
from jccopf.errors import NotSolvedError
from jccopf.options import Options
from jccopf.rolling.corridor import corridor_of
from jccopf.rolling.fast_starts import FastStarts, UnitStates
from jccopf.rolling.fine_steps import in_steps, plan_in_steps
from jccopf.rolling.lost_costs import lost_costs, with_lost_costs
from jccopf.rolling.planned import PeriodRecord, PlanRecorder
from jccopf.rolling.settled import enter_costs, enter_dispatch, enter_falls
from jccopf.rolling.stocks import Stocks
from jccopf.rolling.valuation import StockAccount
from jccopf.rolling.window_case import WindowCases, WindowConditions, WindowPlan


class SystemState(NamedTuple):
    """What one period hands on to the next. A run's folder stores these fields by their names."""

    stocks: Stocks
    account: StockAccount = StockAccount()
    opening: Stocks | None = None  # the stocks before the run's first period, once that is settled
    stock_values: Schedule | None = None  # by the last plan, for a window that has none


class Settler:
    """Settles the plans of one run.

    steps: how many settled periods make one period of a plan.
    cases: makes the case of some steps as they really went.
    lost: the prices of lost load and of lost gas load.
    """

    def __init__(
        self, case: Case, variables: Sequence[str], options: Options, plan_exposure: Exposure, steps: int = 1
    ) -> None:
        self.steps = steps
        self.lost = lost_costs(case, options)
        self.options = options
        self._dispatcher = PeriodDispatcher(options, self.lost)
        self.solver = self._dispatcher.backend.name
        # With the actuals known, spill is a fixed number of MW, and the reserve products are released for use.
        case = evolve(with_lost_costs(case, self.lost), curtailment="fixed", reserve_products=released(case))
        self.cases = WindowCases(in_steps(case, steps), variables, as_it_went=True)
        self._plan_cases = self.cases if steps == 1 else WindowCases(case, variables, as_it_went=True)
        self._plan_exposure = plan_exposure
        self._no_exposure = Exposure(evolve(case, periods=1, events=case.events[:0]), ())
        self._surprises = case.events["surprise"].to_numpy(float)
        self._fast_starts = FastStarts(case, self._plan_cases, options, self.lost)

    def begin_at(self, run_start: int) -> None:
        """Date the events, whose periods count from the run's first."""
        self.cases.begin_at(run_start)
        self._plan_cases.begin_at(run_start)

    def settle(
        self, plan: WindowPlan, actuals: np.ndarray, system: SystemState, first_number: int
    ) -> tuple[list[PeriodRecord], SystemState]:
        """Settle a plan's first periods, one step for each row of actuals. The first is the run's `first_number`."""
        if plan.schedule is not None:
            system = system._replace(stocks=system.stocks.closed_by(plan.schedule))
        planned_records = self._planned_records(plan, actuals)
        carried_out = len(actuals) // self.steps
        plan_corridor = self._corridor(plan, carried_out)
        by_step = plan_in_steps(plan, self.steps)
        corridor = plan_corridor if self.steps == 1 else self._corridor(by_step, len(actuals))
        units = Generators.of(by_step.case)
        fast_starts = self._fast_starts
        is_interrupted = np.zeros(len(units), bool)  # the units that went off against the plan, and are still off
        states = UnitStates(units.on[0], corridor[:, 0], np.zeros(len(units), bool))
        records = []
        for step, actual in enumerate(actuals):
            conditions = self.cases.happened(by_step.conditions, step, actual)
            if self.options.commit:
                conditions = self._with_down_times(conditions, units, is_interrupted, system.stocks)
            booking_within = partial(self._booking, by_step, step, system=system)
            dispatch = partial(self._dispatch, conditions, system.stocks, booking_within, first_number + step)
            period, steps_into_period = divmod(step, self.steps)
            if not fast_starts.is_fast.any():
                states = states._replace(on=units.on[step], corridor=corridor[:, step])
            elif steps_into_period:
                states = fast_starts.continued(plan, period, system.stocks, states)
            else:
                errors = actual - by_step.conditions.planned[step]
                states = fast_starts.states(plan, period, errors, system.stocks, plan_corridor, carried_out)
            states = states._replace(corridor=np.where(fast_starts.is_fast, states.corridor, corridor[:, step]))
            states, settled = fast_starts.serving_firm_load(states, dispatch)
            booking = booking_within(states.corridor)
            is_off = Generators.of(settled.case).on[0] == 0
            is_interrupted = is_off & (is_interrupted | (units.on[step] > 0))

            record = next(planned_records, None) or self._unplanned(settled)
            stocks = system.stocks.closed_by(settled.schedule)
            account = system.account.after(settled.case, settled.schedule, not np.isnan(actual).any())
            enter_dispatch(record, settled, conditions)
            enter_falls(record, units, step, states.on, settled, booking.lowest)
            enter_costs(record, settled, account.cost - system.account.cost)
            records.append(record)
            opening = stocks if system.opening is None else system.opening
            system = SystemState(stocks.after(settled.case, settled.schedule), account, opening, booking.values)
        return records, system

    def _planned_records(self, plan: WindowPlan, actuals: np.ndarray) -> Iterator[PeriodRecord]:
        """One for each step, unless there is no plan. Margins are held for a period's mean error, and judged by it."""
        if plan.schedule is not None:
            recorder = PlanRecorder(plan.case, plan.schedule, self._plan_exposure)
            for period, by_step in enumerate(np.split(actuals, len(actuals) // self.steps)):
                errors = by_step.mean(axis=0) - plan.conditions.planned[period]
                yield from recorder.record(period, errors).in_steps(self.steps)

    def _dispatch(
        self,
        conditions: WindowConditions,
        stocks: Stocks,
        booking_within: Callable[[np.ndarray], Booking],
        number: int,
        states: UnitStates,
    ) -> Settled:
        """Dispatch one period from the stocks as they stand, with the fast units in these states."""
        case = stocks.opening(self.cases.case(self._fast_starts.committed(conditions, states)))
        booking = booking_within(states.corridor)
        try:
            settled = self._dispatcher.settle(case, booking, number)
        except NotSolvedError:
            # The plan's prices are the only numbers that no user gave, and may be too badly scaled to solve with.
            settled = self._dispatcher.settle(case, booking._replace(values={}, start=None), number)
        return settled._replace(breaches=settled.breaches + abrupt_stops(case, booking, self.lost))

    def _with_down_times(
        self, conditions: WindowConditions, units: Generators, is_interrupted: np.ndarray, stocks: Stocks
    ) -> WindowConditions:
        """A unit that went off against the plan waits out its minimum down time."""
        is_waiting = is_interrupted & stocks.is_within_down_time(units)
        waiting = [unit for unit in units.ids[is_waiting] if unit not in self.options.keep]
        return conditions._replace(commitment=conditions.commitment | dict.fromkeys(waiting, np.zeros(1)))

    def _corridor(self, plan: WindowPlan, carried_out: int) -> np.ndarray:
        """The outputs from which a unit's ramps can still reach its later stops and limits (2 x periods x units).

        They are infinite where only its output range binds. A commitment that the next window chooses again counts only
        as far as it is carried out.
        """
        units = Generators.of(plan.case)
        is_fixed = units.ids.isin(list(self.options.keep)) | (not self.options.commit)
        binds = is_fixed | (np.arange(units.periods)[:, None] < carried_out)
        return corridor_of(units, binds, np.where(is_fixed, _most_before_later_stop(units, plan.conditions), np.inf))

    def _booking(self, plan: WindowPlan, period: int, corridor: np.ndarray, system: SystemState) -> Booking:
        """What the plan hands to one of its periods: the range of each unit, and the values of the stocks."""
        units = Generators.of(plan.case)
        lowest, highest = corridor
        if plan.values is None:
            values = dict(system.stock_values or {})
            values.pop(units.table, None)
        else:
            values = plan.values_after(period)
        if self.options.settle == "reserves" and plan.schedule is not None:
            # Within its reserves a unit can always follow the plan, so where it stands is worth nothing later.
            values.pop(units.table, None)
            planned = plan.schedule[units.table]
            providers = ReserveProviders.of(plan.case)
            up, down = providers.by_unit(plan.schedule[providers.table]["reserve_mw"][period])
            lowest = planned["p_mw"][period] - planned["reserve_down_mw"][period] - down
            highest = planned["p_mw"][period] + planned["reserve_up_mw"][period] + up
        # One period by itself does not show that an availability has jumped since the one before.
        is_ramp_free = np.isinf(np.array(units.ramps)[:, period]) & np.isinf(np.array(units.ramp_limits)[:, period])
        start = None if plan.point is None else period_of(plan.point, period)
        return Booking(
            lowest,
            np.maximum(highest, lowest),
            is_ramp_free & (period > 0),
            values,
            start,
            self._no_exposure,
            self._surprises,
        )

    def _unplanned(self, settled: Settled) -> PeriodRecord:
        """With no plan, the settled dispatch stands in for one, and no margin is counted as kept or broken."""
        record = PlanRecorder(settled.case, settled.schedule, self._no_exposure).record(0, np.zeros(0))
        row = {name: value for name, value in record.row.items() if not name.endswith("_violations")}
        return PeriodRecord(row, record.tables, [], [])


def _most_before_later_stop(units: Generators, conditions: WindowConditions) -> np.ndarray:
    """The most that each unit may give in a window's last period, to make a stop that is scheduled after it."""
    most = np.full(len(units), np.inf)
    ramp_down = units.hours * units.ramp_down_mw_per_h
    stop_max = filled(units.stop_max_mw, np.maximum(units.output_range[0][-1], 0) + ramp_down)
    for unit, on in conditions.later_commitment.items():
        if len(off_periods := np.flatnonzero(on == 0)):
            place = units.ids.get_loc(unit)
            most[place] = stop_max[place] + (off_periods[0] * ramp_down[place] if off_periods[0] else 0)
    return most
