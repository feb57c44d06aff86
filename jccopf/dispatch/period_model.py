"""The program of a period that is being settled: no uncertainty, the exact model, the stocks as they stand.

The period is dispatched for the least of

    its own cost − Σ over the stocks of [ price·(level − planned level) − slope/2·(level − planned level)² ]

where the price of a stock is the plan's multiplier. The square keeps the stock near the plan's level, where the price
alone could not tell the plan from emptying the stock.

Each stage of `Leniency` adds priced slacks to the one before.
With V the highest cost of lost load and G that of firm gas, where G·(heat rate) ≥ 3·V by default:

    surplus power, vented gas               V for each MWh, or tonne
    a gas-fired unit below its ramp         1.2·V for each MWh, so that it falls before firm gas is cut
    power or gas that no shedding frees     2·V, or 2·G
    a bound on stored energy                3·V for each MWh
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import numpy as np

from jccopf.case.case import Case
from jccopf.chance.exposure import Exposure
from jccopf.chance.extremes import Quantiles
from jccopf.chance.margins import Margins
from jccopf.dispatch.readout import gas_prices
from jccopf.elements import elements_of
from jccopf.elements.element import Element, KindSchedule, Schedule, filled
from jccopf.elements.gas_nodes import GasNodes
from jccopf.elements.generators import Generators
from jccopf.elements.linear import Linear, Role
from jccopf.elements.lines import Buses
from jccopf.elements.loads import GasLoads, Loads
from jccopf.mixture import Mixture
from jccopf.program.builder import Running, Window
from jccopf.program.layout import Block, unit_of
from jccopf.program.program import Point, Price, Program, slack_key
from jccopf.program.structure import Structure
from jccopf.program.without_reserves import BuilderWithoutReserves
from jccopf.result.exact import TOLERANCE

NO_ERRORS = Quantiles(Mixture.certain(1), 0.5)
# The part of each pressure's range that the look-ahead keeps clear, so that the next period starts inside its bounds.
_CUSHION = 1e-3
# Prices, in costs of lost load. See the module's docstring.
FALLING = 1.2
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


def highest_shed_cost(case: Case, lost: LostCosts) -> float:
    return float(max(lost.power, Loads.of(case).shed_cost.max(initial=0)))


def _tie_break(count: int) -> np.ndarray:
    return 1 + _TIE_BREAK * np.linspace(0, 1, count)


class PeriodBuilder(BuilderWithoutReserves):
    """Builds the program of one period, perhaps with look-ahead periods behind it.

    Those cost nothing and bind no unit: they only ensure that the gas network can go on.
    A surplus or a shortfall of power is an injection at a bus, so that the lines keep their limits.
    """

    def __init__(self, case: Case, booking: Booking, lost: LostCosts, leniency: Leniency, structure: Structure) -> None:
        margins = Margins(case, NO_ERRORS, booking.exposure if case.periods == 1 else None)
        super().__init__(Window(case, margins), structure=structure)
        self._booking = booking
        self._leniency = leniency
        self._load_cost = highest_shed_cost(case, lost)
        self._gas_cost = max(lost.gas, GasLoads.of(case).shed_cost.max(initial=0))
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
            return hours * self._load_cost, hours * _SHORTFALL * self._gas_cost if may_fall_short else None
        if rule.role is Role.LIMIT and rule.unit == "MWh" and may_fall_short:
            return _ENERGY_BOUND * self._load_cost, None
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
            yield "surplus_mw", -1, self._load_cost
        if self._leniency >= Leniency.SHORTFALL:
            yield "shortfall_mw", 1, _SHORTFALL * self._load_cost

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
        self.pay_per_hour(_TRIPPING * self._load_cost * np.maximum(most, 1) * off)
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
            self.pay_per_hour(FALLING * self._load_cost * fell)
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
    price = case.period_hours * highest_shed_cost(case, lost)
    return [
        Breach(units.table, units.ids[unit], "stop_max_mw", excess[unit], price * excess[unit])
        for unit in np.flatnonzero(excess > TOLERANCE)
    ]
