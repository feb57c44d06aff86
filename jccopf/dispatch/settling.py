"""Dispatch one period again, once its actuals are known: no uncertainty, the exact model, the stocks as they stand.

The period is dispatched for the least of

    its own cost − Σ over the stocks of [ price·(level − planned level) − slope/2·(level − planned level)² ]

where the price of a stock is the plan's multiplier. The square keeps the stock near the plan's level, where the price
alone could not tell the plan from emptying the stock.

Settling always has an answer. It tries the stages of `Leniency` in turn, each of which adds priced slacks to the one
before. With V the highest cost of lost load and G that of firm gas, where G·(heat rate) ≥ 3·V by default:

    surplus power, vented gas               V for each MWh, or tonne
    a gas-fired unit below its ramp         1.2·V for each MWh, so that it falls before firm gas is cut
    power or gas that no shedding frees     2·V, or 2·G
    a bound on stored energy                3·V for each MWh
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import numpy as np

from jccopf.backends import DEFAULT_BACKEND, qp_backend
from jccopf.case.case import Case, evolve
from jccopf.chance.exposure import Exposure
from jccopf.chance.extremes import Quantiles
from jccopf.chance.margins import Margins
from jccopf.clock import Clock
from jccopf.dispatch.loop import refine
from jccopf.dispatch.prices import with_marginal_prices
from jccopf.dispatch.readout import gas_prices, schedule_without_errors
from jccopf.elements import elements_of
from jccopf.elements.availability import spans
from jccopf.elements.element import Element, KindSchedule, Schedule, arrays_of, filled
from jccopf.elements.gas_nodes import GasNodes
from jccopf.elements.generators import Generators
from jccopf.elements.linear import Linear, Role
from jccopf.elements.lines import Buses
from jccopf.elements.loads import GasLoads, Loads
from jccopf.errors import NotSolvedError
from jccopf.limits import formulate
from jccopf.limits.ac import AcFlows
from jccopf.limits.fine_gas import SettledFineGas
from jccopf.limits.lines import LIMIT_KEYS
from jccopf.limits.refinement import Dispatch, Refinement, Request
from jccopf.methods.dense import dense_newton
from jccopf.methods.sqp import Sqp
from jccopf.methods.switches import SwitchSearch
from jccopf.mixture import Mixture
from jccopf.options import Options
from jccopf.program.builder import Running, Window
from jccopf.program.layout import Block, unit_of
from jccopf.program.program import Point, Price, Program, slack_key
from jccopf.program.structure import Structure
from jccopf.program.without_reserves import BuilderWithoutReserves
from jccopf.result.exact import TOLERANCE

_NO_ERRORS = Quantiles(Mixture.certain(1), 0.5)
_PARTLY_OFF = 1e-5  # less is the solver's rounding
# The periods that a broken gas network is followed for. More would see a slow drift of pressures, and take longer.
_PERIODS_AHEAD = 4
# The work that the search over switches may spend on flips when it looks ahead. It is less than a plan gets, because
# this search starts from the plan's switches, and may run once for each leniency.
_FLIPPING_WORK_AHEAD = 1.5e5
# The part of each pressure's range that those periods keep clear, so that the next period starts inside its bounds.
_CUSHION = 1e-3
# Prices, in costs of lost load. See the module's docstring.
_FALLING = 1.2
_SHORTFALL = 2.0
_ENERGY_BOUND = 3.0
# Of each MW of a unit that trips: above any no-load cost, and far below what its fuel is worth to firm demand.
_TRIPPING = 0.01
# A slack's price rises by this part from the first bus or node to the last, so that it falls on few of them.
_TIE_BREAK = 0.01
# The most that the plan's price of stored power counts for. Its slope may double it, and it must stay under the cost
# of lost load, or load would be shed now for a shortage that is only forecast.
_MOST_STOCK_PRICE = 0.4
_LEAST_PRICE = 1e-6  # of a stock; less is the solver's rounding
_LEAST_BREACH = 1e-5  # less is the solver's rounding


class Leniency(IntEnum):
    """What may give way. Each stage allows all that the one before does."""

    NONE = 0
    SURPLUS = 1  # power is dumped, gas is vented, and gas-fired units fall below their reserves and ramps
    TRIPS = 2  # gas-fired units go off
    SHORTFALL = 3  # a balance falls short although all is shed, and stored energy passes its bounds
    HELD_PRESSURES = 4  # the pressures stay as they are, which takes the search out of the gas network


class LostCosts(NamedTuple):
    """What a blank shed_cost stands for."""

    power: float  # $/MWh
    gas: float  # $/t


class Breach(NamedTuple):
    """A limit that a settled period could not keep. For a balance, a positive amount is a lack of supply."""

    table: str
    id: str
    limit: str
    amount: float
    cost: float


class Settled(NamedTuple):
    case: Case  # of one period, less any unit that went off for lack of fuel
    schedule: Schedule
    breaches: list[Breach]


class Booking(NamedTuple):
    """What a plan hands to one of its periods."""

    lowest: np.ndarray  # of each unit's output; not finite where it may move freely
    highest: np.ndarray
    is_ramp_free: np.ndarray  # 2 x generators: where the plan knows that an outage overrules the rise, and the fall
    values: Schedule  # as `stock_values` gives them, for this period
    start: Point | None
    exposure: Exposure  # of one period, to no errors
    surprises: np.ndarray  # which of the case's events the plan was not told of


def stock_values(case: Case, schedule: Schedule, point: Point, lost: LostCosts) -> Schedule:
    """The value of each stock after each period of a plan, by table and column (3 x periods x elements).

    The three are the price, the slope and the planned level of the module's equation. The slope is such that the
    price doubles over the stock's whole range.
    """
    values: Schedule = {}
    multipliers = defaultdict(partial(np.zeros, ()), point.multipliers)
    # A result's price of gas may be blank. A multiplier never is, but at a degenerate optimum it may be of any size.
    gas_price = np.clip(gas_prices(case, point), -lost.gas, lost.gas)
    schedule = schedule | {GasNodes.table: schedule[GasNodes.table] | {"price": gas_price}}
    most_per_mwh = _MOST_STOCK_PRICE * lost.power
    most_by_unit = {"MWh": most_per_mwh, "MW": most_per_mwh * case.period_hours}
    for kind in elements_of(case):
        for table, column, price, span in kind.stock_prices(KindSchedule(schedule, kind.table), multipliers):
            most = most_by_unit.get(unit_of(column), np.inf)
            price = np.clip(np.where(abs(price) > _LEAST_PRICE, price, 0), -most, most)
            slope = np.maximum(abs(price), abs(price).mean(axis=0)) / np.where(span > TOLERANCE, span, np.inf)
            values.setdefault(table, {})[column] = np.stack([price, slope, schedule[table][column]])
    return values


def _dearest_load(case: Case, lost: LostCosts) -> float:
    return float(max(lost.power, Loads.of(case).shed_cost.max(initial=0)))


def _tie_break(count: int) -> np.ndarray:
    return 1 + _TIE_BREAK * np.linspace(0, 1, count)


class _PeriodBuilder(BuilderWithoutReserves):
    """Builds the program of one period, perhaps with look-ahead periods behind it.

    Those cost nothing and bind no unit: they only ensure that the gas network can go on.
    A surplus or a shortfall of power is an injection at a bus, so that the lines keep their limits.
    """

    def __init__(self, case: Case, booking: Booking, lost: LostCosts, leniency: Leniency, structure: Structure) -> None:
        margins = Margins(case, _NO_ERRORS, booking.exposure if case.periods == 1 else None)
        super().__init__(Window(case, margins), structure=structure)
        self._booking = booking
        self._leniency = leniency
        self._dearest_load = _dearest_load(case, lost)
        self._dearest_gas = max(lost.gas, GasLoads.of(case).shed_cost.max(initial=0))
        self._is_now = np.arange(case.periods)[:, None] == 0
        self._booked_range = (booking.lowest, booking.highest)  # until `running` has moved it within reach

    def softened(self, program: Program) -> Program:
        """The program with the slacks of this leniency."""

        def price_of(rule: Block) -> tuple[Price, Price]:
            over, under = (self._spread(price, rule) for price in self._prices_of(rule))
            return over, under

        return program.softened(price_of) if self._leniency else program

    def breaches(self, program: Program, point: Point) -> Iterator[Breach]:
        """What the first period could not keep."""
        hours = self.case.period_hours
        buses = self.case.buses.index
        slacks = [
            (Buses.table, "balance_mw", buses, point.values[Buses.table, name], sign, hours * price)
            for name, sign, price in self._emergency_injections()
        ]
        for rule in program.layout.rules:
            for sign, price in zip((1, -1), self._prices_of(rule), strict=True):
                if price is not None:
                    lack = -sign if rule.is_equality else sign
                    slacks.append((*rule.key, rule.ids, point.values[slack_key(rule, sign)], lack, price))
        for table, limit, ids, amounts, sign, price in slacks:
            for place in np.flatnonzero(amounts[0] > _LEAST_BREACH):
                yield Breach(table, ids[place], limit, sign * amounts[0, place], price * amounts[0, place])

    def _prices_of(self, rule: Block) -> tuple[float | None, float | None]:
        """The prices of a positive and of a negative value of a rule's rows; None where it may not have one."""
        may_fall_short = self._leniency >= Leniency.SHORTFALL
        if rule.role is Role.GAS_BALANCE and self._leniency:
            hours = self.case.period_hours
            return hours * self._dearest_load, hours * _SHORTFALL * self._dearest_gas if may_fall_short else None
        if rule.role is Role.LIMIT and rule.unit == "MWh" and may_fall_short:
            return _ENERGY_BOUND * self._dearest_load, None
        return None, None

    def _spread(self, price: float | None, rule: Block) -> Price:
        """A price for each row. In the look-ahead periods gas must balance, and all else is free."""
        if price is None:
            return None
        later = np.inf if rule.role is Role.GAS_BALANCE else 0
        return np.where(self._is_now, price * _tie_break(rule.shape[1]), later)

    def _emergency_injections(self) -> Iterator[tuple[str, int, float]]:
        """The name, the sign and the price of each injection that this leniency allows at a bus."""
        if self._leniency >= Leniency.SURPLUS:
            yield "surplus_mw", -1, self._dearest_load
        if self._leniency >= Leniency.SHORTFALL:
            yield "shortfall_mw", 1, _SHORTFALL * self._dearest_load

    def pay_per_hour(self, cost: Linear) -> None:
        super().pay_per_hour(cost[:1])

    def pay_for_square(self, price: np.ndarray, variable: Linear) -> None:
        super().pay_for_square(price, variable[:1])

    def running(self, units: Generators) -> Running:
        least, most = units.on * np.array(units.output_range)
        start = filled(units.p_start_mw, 0)
        rise, fall = np.where(self._is_now & ~self._booking.is_ramp_free[:, None], units.ramp_limits, np.inf)
        # What a unit can do comes before its ramps, and its ramps before what was booked.
        rise = np.maximum(rise, least - start)
        fall = np.maximum(fall, start - most)
        reach = np.maximum(start - fall, least), np.minimum(start + rise, most)
        self._booked_range = (np.clip(self._booking.lowest, *reach), np.clip(self._booking.highest, *reach))
        may_fall = units.burns_gas & (~self._is_now | (self._leniency >= Leniency.SURPLUS))
        may_trip = units.burns_gas & (~self._is_now | (self._leniency >= Leniency.TRIPS))
        fall = np.where(may_fall, np.inf, fall)
        if not may_trip.any():
            return Running(units.on, rise, fall)
        off = self.variable("off", at_least=0, at_most=units.on * may_trip)
        self.pay_per_hour(_TRIPPING * self._dearest_load * np.maximum(most, 1) * off)
        return Running(units.on - off, rise, fall)

    def _add_kind(self, kind: Element) -> None:
        kind.build(self)
        if isinstance(kind, Generators):
            self._keep_to_booking(kind)
        if isinstance(kind, Buses):
            for name, sign, price in self._emergency_injections():
                amount = self.variable(name, at_least=0)
                self.pay_per_hour(price * _tie_break(len(kind)) * amount)
                self.inject_power("id", sign * amount)
        if isinstance(kind, GasNodes):
            self._restrain_pressures(kind)
        self._value_stocks(kind)

    def _value_stocks(self, kind: Element) -> None:
        running_sums = {column: (start, rate) for column, start, rate in kind.running_sums}
        for column, (price, slope, planned) in self._booking.values.get(kind.table, {}).items():
            # The level is base + factor·variable. That of a running sum has no unknown of its own.
            if column in running_sums:
                start_column, name = running_sums[column]
                base = getattr(kind, start_column)
                factor = kind.hours
            else:
                name = column
                base = 0.0
                factor = 1.0
            variable = self.column(type(kind), name)
            # The constant counts too, since the search over switches judges a gain by its part of the whole cost.
            gap = base - planned
            constant = (slope * gap / 2 - price) * gap
            self.pay_per_hour(((slope * gap - price) * factor * variable + constant) / kind.hours)
            self.pay_for_square(slope * factor**2 / 2 / kind.hours, variable)

    def _restrain_pressures(self, nodes: GasNodes) -> None:
        pressure = self.column(GasNodes, "pressure_bar")
        low = nodes.pressure_min_bar
        high = nodes.pressure_max_bar
        if self._leniency == Leniency.HELD_PRESSURES:
            held = np.clip(filled(nodes.pressure_start_bar, (low.max() + high.min()) / 2), low, high)
            self.require("held_bar", pressure == held)
        elif nodes.periods > 1:
            cushion = np.where(self._is_now, 0, _CUSHION * (high - low))
            self.require("cushion_below_bar", pressure >= low + cushion)
            self.require("cushion_above_bar", pressure <= high - cushion)

    def _keep_to_booking(self, units: Generators) -> None:
        output = self.column(Generators, "p_mw")
        lowest, highest = self._booked_range
        is_held = self._is_now & (units.on > 0)
        self.limit("booked_max_mw", output <= np.where(is_held & np.isfinite(self._booking.highest), highest, np.inf))
        has_floor = is_held & np.isfinite(self._booking.lowest)
        if self._leniency >= Leniency.SURPLUS:
            fell = self.variable("fell_mw", at_least=0, at_most=np.where(is_held & units.burns_gas, np.inf, 0))
            self.pay_per_hour(_FALLING * self._dearest_load * fell)
            output = output + fell
            has_floor = is_held
        self.limit("booked_min_mw", output >= np.where(has_floor, lowest, -np.inf))


def abrupt_stops(case: Case, booking: Booking, lost: LostCosts) -> list[Breach]:
    """The units of a one-period case that are off, although their output was too high to stop from.

    What such a unit could not shed in time is priced as power that has to be dumped.
    """
    units = Generators.of(case)
    is_bound_by_ramp = (units.on[0] == 0) & ~booking.is_ramp_free[1]
    excess = np.where(is_bound_by_ramp, filled(units.p_start_mw, 0) - units.ramp_limits[1][0], 0)
    price = case.period_hours * _dearest_load(case, lost)
    return [
        Breach(units.table, units.ids[unit], "stop_max_mw", excess[unit], price * excess[unit])
        for unit in np.flatnonzero(excess > TOLERANCE)
    ]


class PeriodDispatcher:
    """Settles the periods of one run, which all have the same elements."""

    def __init__(self, options: Options, lost: LostCosts) -> None:
        self.backend = qp_backend(None if options.method == "ccp" else options.solver)
        self._structure = Structure()
        self._lost = lost
        self._is_ac = options.ac
        self._is_fine_gas = options.fine_gas

    def settle(self, case: Case, booking: Booking, number: int) -> Settled:
        """A period that no leniency makes hold under the AC power flow is settled under DC, and fails the AC check."""
        if self._is_ac:
            with suppress(NotSolvedError):
                return self._settle(case, booking, number, is_ac=True)
        return self._settle(case, booking, number, is_ac=False)

    def _settle(self, case: Case, booking: Booking, number: int, is_ac: bool) -> Settled:
        """The dispatch of a one-period case, at the first leniency that has one and cuts no firm gas needlessly."""
        units = Generators.of(case)
        has_gas_units = bool((units.burns_gas & (units.on > 0)).any())
        best = None
        for leniency in Leniency:
            if best is not None and leniency > Leniency.TRIPS:
                break
            if leniency == Leniency.TRIPS and not has_gas_units:
                continue
            if (solution := self._solved(case, booking, leniency, is_ac)) is None:
                continue
            best, point = solution
            if tripped := _tripped_units(units, point):
                without_them = evolve(case, commitment=case.commitment.assign(**dict.fromkeys(tripped, 0.0)))
                return self._settle(without_them, booking, number, is_ac)
            if not (has_gas_units and self._cuts_firm_gas(best)):
                break
        if best is None:
            when = f"Period {number}, at {case.start:%Y-%m-%dT%H:%M}"
            raise NotSolvedError(
                f"{when}, cannot be settled: no solver gave an answer, although its balances gave way."
            )
        return best

    def _cuts_firm_gas(self, settled: Settled) -> bool:
        """Whether gas is shed at a price that is worth some unit's falling below its ramp."""
        case = settled.case
        units = Generators.of(case)
        loads = GasLoads.of(case)
        is_cut = settled.schedule[loads.table]["shed_t_per_h"][0] > TOLERANCE
        least, most = np.maximum(units.output_range, 1)
        # At most so much fuel is freed for each MW that a unit gives up, by falling or by going off.
        heat_rate = np.max(np.maximum(units.fuel_0, 0) / least + units.fuel_1 + 2 * units.fuel_2 * most)
        return bool((loads.shed_cost[is_cut] * heat_rate > _FALLING * _dearest_load(case, self._lost)).any())

    def _solved(self, case: Case, booking: Booking, leniency: Leniency, is_ac: bool) -> tuple[Settled, Point] | None:
        for horizon in _horizons(case, booking) if leniency < Leniency.HELD_PRESSURES else [case]:
            refinements: list[Refinement] = [AcFlows(_emergency_power, judged=1)] if is_ac else []
            if self._is_fine_gas and len(case.pipes) and horizon is case and not leniency:
                refinements.insert(0, SettledFineGas(Clock()))
            solve = partial(self._dispatch, booking, leniency)
            solved = refine(Request(horizon, _NO_ERRORS, booking.start), refinements, solve)
            if solved.is_solved and solved.point is not None:
                if horizon is case and leniency < Leniency.SHORTFALL:  # whose own prices bound the multipliers
                    solved = with_marginal_prices(solved, booking.exposure, self.backend, Clock())
                whole = solved.schedule
                schedule = {table: {name: rows[:1] for name, rows in whole[table].items()} for table in whole}
                assert solved.point is not None
                return Settled(case, schedule, solved.facts["breaches"]), solved.point
        return None

    def _dispatch(self, booking: Booking, leniency: Leniency, request: Request) -> Dispatch:
        builder = _PeriodBuilder(request.case, booking, self._lost, leniency, self._structure)
        program = formulate(builder)
        softened = builder.softened(program)
        if (point := self._optimum(softened, request.start, leniency)) is None:
            return Dispatch(request, "not_converged")
        schedule = schedule_without_errors(builder.window, program, point)
        solved = Dispatch(request, "solved", program=softened, point=point, schedule=schedule)
        return solved.with_facts(breaches=list(builder.breaches(program, point)))

    def _optimum(self, program: Program, start: Point | None, leniency: Leniency) -> Point | None:
        """Try dense Newton steps, then the sqp method from the plan's point, and then from no point."""
        periods = program.layout.periods
        if periods == 1:
            search = SwitchSearch(Sqp(self.backend))
        else:
            # A MILP over the look-ahead can take minutes, so none is solved. If this search finds no dispatch, the
            # period is tried alone, with the full search.
            search = SwitchSearch(Sqp(self.backend), most_proposals=0, flipping_work=_FLIPPING_WORK_AHEAD)
        point = None
        if periods == 1 and self.backend is DEFAULT_BACKEND and not leniency:
            point = dense_newton(program, start, Clock()).point
        if point is None and start is not None:
            point = search(program, period_of(start, 0, periods), Clock()).point
        return point or search(program, None, Clock()).point


def _emergency_power(solved: Dispatch) -> np.ndarray | float:
    """What the shortfalls and surpluses inject at the buses."""
    assert solved.point is not None
    values = solved.point.values
    return values.get((Buses.table, "shortfall_mw"), 0.0) - values.get((Buses.table, "surplus_mw"), 0.0)


def _tripped_units(units: Generators, point: Point) -> list[str]:
    """The unit that the relaxation takes furthest off, and any that it takes wholly off."""
    off = point.values.get((units.table, "off"), np.zeros((1, len(units))))[0]
    if off.max(initial=0) <= _PARTLY_OFF:
        return []
    return units.ids[(np.arange(len(off)) == off.argmax()) | (off > 1 - _PARTLY_OFF)].tolist()


def _horizons(case: Case, booking: Booking) -> Iterator[Case]:
    """The cases to try in turn: where the gas network is broken, the period with look-ahead; and then the period.

    A part that is cut off goes on evening out its pressures. Left at a bound, it would exceed it in the next period.
    """
    if len(case.events) and len(case.pipes):
        tables = {name: getattr(case, name).iloc[[0] * _PERIODS_AHEAD] for name in ("profiles", "commitment")}
        is_to_come = spans(case, arrays_of(case, "events"))[0] >= 1
        events = case.events.assign(surprise=booking.surprises * is_to_come)
        ahead = evolve(case, periods=_PERIODS_AHEAD, events=events, **tables)
        if any(kind.is_gas and (kind.availability < 1).any() for kind in elements_of(ahead)):
            yield ahead
    yield case


def period_of(point: Point, place: int, count: int = 1) -> Point:
    """One period of a plan's point, `count` times over, for settling to start from."""
    periods = max(len(values) for values in point.values.values() if values.ndim == 2)
    of_lines = {key: point.multipliers[key] for key in LIMIT_KEYS if key in point.multipliers}
    return Point(point.values, of_lines, point.curve_multipliers).mapped(
        lambda array: array[np.full(count, place)], periods
    )
