"""Settle the periods of a plan under their actuals, and enter what really happened in their records."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jccopf.case.case import Case, evolve
from jccopf.chance.exposure import Exposure
from jccopf.dispatch.settling import Booking, LostCosts, PeriodDispatcher, Settled, abrupt_stops, period_of
from jccopf.elements import elements_of
from jccopf.elements.element import Schedule, filled
from jccopf.elements.generators import Generators
from jccopf.elements.loads import Demands
from jccopf.elements.reserve_products import ReserveProviders, released
from jccopf.errors import NotSolvedError
from jccopf.options import LOST_GAS_COST, LOST_LOAD_COST, MOST_LOST_GAS_COST, Options
from jccopf.result.exact import TOLERANCE
from jccopf.result.run_layout import settled_columns
from jccopf.result.schedule import cost_by_period
from jccopf.rolling.corridor import corridor_of
from jccopf.rolling.fast_starts import FastStarts, UnitStates
from jccopf.rolling.fine_steps import in_steps, plan_in_steps
from jccopf.rolling.planned import PeriodRecord, PlanRecorder
from jccopf.rolling.stocks import Stocks
from jccopf.rolling.valuation import StockAccount
from jccopf.rolling.window_case import WindowCases, WindowConditions, WindowPlan

# By default, a tonne of firm gas is worth this many times the lost load that the best unit could serve with it. That
# covers the load, and the penalty for a unit's falling below its ramp. More would only strain the solver.
_FIRM_GAS_PRIORITY = 3.0
# A purely quadratic fuel curve is flat at no output. Its slope counts as at least this part of its mean.
_LEAST_SLOPE = 0.1


def lost_costs(case: Case, options: Options) -> LostCosts:
    """What a blank shed_cost becomes. By default such a load is shed after every other, and firm gas last of all."""
    dearest_load = np.nanmax(case.loads["shed_cost"].to_numpy(float), initial=0)
    dearest_gas_load = np.nanmax(case.gas_loads["shed_cost"].to_numpy(float), initial=0)
    power = options.lost_load_cost or max(LOST_LOAD_COST, dearest_load)

    units = Generators.of(case)
    slope_at_minimum = units.fuel_1 + 2 * units.fuel_2 * np.maximum(units.p_min_mw, 0)
    heat_rates = np.maximum(slope_at_minimum, _LEAST_SLOPE * units.fuel_2 * units.p_max_mw)
    best_heat_rate = heat_rates[heat_rates > 0].min(initial=np.inf)
    above_every_unit = min(_FIRM_GAS_PRIORITY * max(power, dearest_load) / best_heat_rate, MOST_LOST_GAS_COST)
    gas = options.lost_gas_cost or max(LOST_GAS_COST, dearest_gas_load, 1000 * np.ceil(above_every_unit / 1000))
    return LostCosts(float(power), float(gas))


def with_lost_costs(case: Case, lost: LostCosts) -> Case:
    """The case in which every load may be shed."""
    demands = (kind for kind in elements_of(case) if isinstance(kind, Demands))
    costs = {kind.table: filled(kind.shed_cost, lost.gas if kind.is_gas else lost.power) for kind in demands}
    return evolve(case, **{table: getattr(case, table).assign(shed_cost=cost) for table, cost in costs.items()})


class Standing(NamedTuple):
    """Where the system stands between two periods."""

    stocks: Stocks
    account: StockAccount = StockAccount()
    opening: Stocks | None = None  # the stocks before the run's first period, once that is settled
    stock_values: Schedule | None = None  # by the last plan, for a window that has none


class Settler:
    """`cases` makes the case of some periods as they really went. `steps` of those make a period of a plan."""

    def __init__(
        self, case: Case, variables: Sequence[str], options: Options, plan_exposure: Exposure, steps: int = 1
    ) -> None:
        self.steps = steps
        self.lost = lost_costs(case, options)
        self.options = options
        self._dispatcher = PeriodDispatcher(options, self.lost)
        self.solver = self._dispatcher.backend.name
        # With no errors, a spill has none to scale. The reserve products are there to be used.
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
        self, plan: WindowPlan, actuals: np.ndarray, standing: Standing, first_number: int
    ) -> tuple[list[PeriodRecord], Standing]:
        """Settle a plan's first periods, one step for each row of actuals. The first is the run's `first_number`."""
        if plan.schedule is not None:
            standing = standing._replace(stocks=standing.stocks.closed_by(plan.schedule))
        planned_records = self._planned_records(plan, actuals)
        carried_out = len(actuals) // self.steps
        plan_corridor = self._corridor(plan, carried_out)
        by_step = plan_in_steps(plan, self.steps)
        corridor = plan_corridor if self.steps == 1 else self._corridor(by_step, len(actuals))
        units = Generators.of(by_step.case)
        fast_starts = self._fast_starts
        is_interrupted = np.zeros(len(units), bool)
        states = UnitStates(units.on[0], corridor[:, 0], np.zeros(len(units), bool))
        records = []
        for step, actual in enumerate(actuals):
            conditions = self.cases.happened(by_step.conditions, step, actual)
            if self.options.commit:
                conditions = self._with_down_times(conditions, units, is_interrupted, standing.stocks)
            booking_within = partial(self._booking, by_step, step, standing=standing)
            dispatch = partial(self._dispatch, conditions, standing.stocks, booking_within, first_number + step)
            period, steps_into_period = divmod(step, self.steps)
            if not fast_starts.is_fast.any():
                states = states._replace(on=units.on[step], corridor=corridor[:, step])
            elif steps_into_period:
                states = fast_starts.continued(plan, period, standing.stocks, states)
            else:
                errors = actual - by_step.conditions.planned[step]
                states = fast_starts.states(plan, period, errors, standing.stocks, plan_corridor, carried_out)
            states = states._replace(corridor=np.where(fast_starts.is_fast, states.corridor, corridor[:, step]))
            states, settled = fast_starts.rescued(states, dispatch)
            booking = booking_within(states.corridor)
            is_off = Generators.of(settled.case).on[0] == 0
            is_interrupted = is_off & (is_interrupted | (units.on[step] > 0))

            record = next(planned_records, None) or self._unplanned(settled)
            stocks = standing.stocks.closed_by(settled.schedule)
            account = standing.account.after(settled.case, settled.schedule, not np.isnan(actual).any())
            _enter_dispatch(record, settled, conditions)
            _enter_falls(record, units, step, states.on, settled, booking.lowest)
            _enter_costs(record, settled, account.cost - standing.account.cost)
            records.append(record)
            opening = stocks if standing.opening is None else standing.opening
            standing = Standing(stocks.after(settled.case, settled.schedule), account, opening, booking.values)
        return records, standing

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
        is_waiting = is_interrupted & (stocks["generators.state_start_h"] < units.min_down_h - 1e-9)
        waiting = [unit for unit in units.ids[is_waiting] if unit not in self.options.keep]
        return conditions._replace(commitment=conditions.commitment | dict.fromkeys(waiting, np.zeros(1)))

    def _corridor(self, plan: WindowPlan, carried_out: int) -> np.ndarray:
        """The outputs from which a unit's ramps can still reach its later stops and limits (2 x periods x units).

        They are infinite where only its own range binds. A commitment that the next window chooses again counts only
        as far as it is carried out.
        """
        units = Generators.of(plan.case)
        is_given = units.ids.isin(list(self.options.keep)) | (not self.options.commit)
        binds = is_given | (np.arange(units.periods)[:, None] < carried_out)
        return corridor_of(units, binds, np.where(is_given, _most_before_later_stop(units, plan.conditions), np.inf))

    def _booking(self, plan: WindowPlan, period: int, corridor: np.ndarray, standing: Standing) -> Booking:
        units = Generators.of(plan.case)
        lowest, highest = corridor
        if plan.values is None:
            values = dict(standing.stock_values or {})
            values.pop(units.table, None)
        else:
            values = {
                table: {column: by_period[:, period] for column, by_period in columns.items()}
                for table, columns in plan.values.items()
            }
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
    """The most that each unit may give in a window's last period, to make a stop that is given for after it."""
    most = np.full(len(units), np.inf)
    ramp_down = units.hours * units.ramp_down_mw_per_h
    stop_max = filled(units.stop_max_mw, np.maximum(units.output_range[0][-1], 0) + ramp_down)
    for unit, on in conditions.later_commitment.items():
        if len(off_periods := np.flatnonzero(on == 0)):
            place = units.ids.get_loc(unit)
            most[place] = stop_max[place] + (off_periods[0] * ramp_down[place] if off_periods[0] else 0)
    return most


def _enter_dispatch(record: PeriodRecord, settled: Settled, conditions: WindowConditions) -> None:
    case, schedule, breaches = settled
    for kind in (kind for kind in elements_of(case) if kind.results):
        record.tables[kind.table] |= {f"actual_{name}": schedule[kind.table][name][0] for name in settled_columns(kind)}
    if conditions.profiles:
        record.tables["actual_profiles"] = {
            "id": np.array(list(conditions.profiles), object),
            "value": np.hstack(list(conditions.profiles.values())),
        }
    record.breaches.extend(breaches)

    def imbalance(table: str, sign: float) -> float:
        return sum(max(sign * breach.amount, 0.0) for breach in breaches if breach.table == table)

    rates = {
        "unserved_mwh": schedule["loads"]["shed_mw"].sum() + imbalance("buses", 1),
        "shed_gas_t": schedule["gas_loads"]["shed_t_per_h"].sum() + imbalance("gas_nodes", 1),
        "spill_mwh": schedule["wind_farms"]["spill_mw"].sum(),
        "surplus_mwh": imbalance("buses", -1),
        "vented_gas_t": imbalance("gas_nodes", -1),
    }
    record.row.update({name: case.period_hours * max(rate, 0.0) for name, rate in rates.items()})
    record.row.update(
        storage_t=schedule["storages"]["level_t"].sum(),
        linepack_t=schedule["pipes"]["linepack_t"].sum(),
        units_on=Generators.of(case).on.sum(),
    )


def _enter_falls(
    record: PeriodRecord, planned: Generators, period: int, on: np.ndarray, settled: Settled, booked: np.ndarray
) -> None:
    """Enter how far each unit fell below its reserves, its ramp or its minimum, or stopped from too high an output."""
    units = Generators.of(settled.case)
    output = settled.schedule[units.table]["p_mw"][0]
    planned_floor = np.fmax.reduce([booked, units.p_start_mw - units.ramps[1][0], planned.output_range[0][period]])
    stop_floor = filled(units.p_start_mw, 0) - units.ramp_limits[1][0]
    fell = np.where(on > 0, planned_floor, stop_floor) - output
    fell = np.where(fell > TOLERANCE, fell, 0.0)
    record.row["fell_mwh"] = units.hours * fell.sum()
    if len(units):
        record.tables[units.table] |= {"actual_on": units.on[0], "fell_mw": fell}


def _enter_costs(record: PeriodRecord, settled: Settled, stock_cost: float) -> None:
    units = Generators.of(settled.case)
    dispatch_cost = sum(float(cost[0]) for cost in cost_by_period(settled.case, settled.schedule).values())
    record.row["start_cost"] = float(units.switching_cost(units.on)[0])
    costs = {
        "dispatch": dispatch_cost + sum(breach.cost for breach in settled.breaches),
        "reserve": record.row["reserve_cost"],
        "starts": record.row["start_cost"],
        "stocks": stock_cost,
    }
    record.row.update({f"realised_{part}_cost": cost for part, cost in costs.items()})
    record.row["realised_cost"] = sum(costs.values())
