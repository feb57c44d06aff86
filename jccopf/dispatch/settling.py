"""Dispatch one period again, once its actuals are known: no uncertainty, the exact model, the stocks as they stand.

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
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import piqp

from jccopf.case.case import Case, evolve
from jccopf.chance.exposure import Exposure
from jccopf.chance.extremes import Quantiles
from jccopf.chance.margins import Margins
from jccopf.dispatch.curves import Curves
from jccopf.dispatch.directions import solve_directed
from jccopf.dispatch.outcome import Clock, Point
from jccopf.dispatch.readout import schedule_at
from jccopf.dispatch.solvers import DEFAULT_SOLVER, qp_solver
from jccopf.elements import ELEMENTS, elements_of
from jccopf.elements.availability import spans
from jccopf.elements.element import Element, Found, Schedule, arrays_of, filled
from jccopf.elements.gas_nodes import GasNodes
from jccopf.elements.generators import Generators
from jccopf.elements.linear import Linear, Rule
from jccopf.elements.lines import Buses, Lines
from jccopf.elements.loads import GasLoads, Loads
from jccopf.errors import NotSolvedError
from jccopf.mixture import Mixture
from jccopf.options import Options
from jccopf.program.builder import Among, Builder, Running
from jccopf.program.program import Key, Program, Window, unit_of
from jccopf.result.exact import TOLERANCE

_NO_ERRORS = Quantiles(Mixture.certain(1), 0.5)
_PARTLY_OFF = 1e-5
_AHEAD, _CUSHION = 4, 1e-3  # periods, and a part of each pressure's range
MOST_UNKNOWNS = 120
_MOST_STEPS, _PROXIMAL, _ACCURACY = 4, 1e-6, 1e-9
# Prices, in costs of lost load. See the module's docstring.
_FALLING, _SHORTFALL, _ENERGY_BOUND = 1.2, 2.0, 3.0
# Of each MW of a unit that trips: above any no-load cost, and far below what its fuel is worth to firm demand.
_TRIPPING = 0.01
# A slack's price rises by this part from the first bus or node to the last, so that it falls on few of them.
_TIE_BREAK = 0.01
# The most that the plan's price of stored power counts for. Its slope may double it, and it must stay under the cost
# of lost load, or load would be shed now for a shortage that is only forecast.
_MOST_STOCK_PRICE = 0.4
_LEAST_BREACH = 1e-5  # less is the solver's rounding
_BREACH = "breach_of_"


class Leniency(IntEnum):
    """What may give way. Each stage allows all that the one before does."""

    NONE = 0
    SURPLUS = 1  # power is dumped, gas is vented, and gas-fired units fall below their reserves and ramps
    TRIPS = 2  # gas-fired units go off
    SHORTFALL = 3  # a balance falls short although all is shed, and stored energy passes its bounds
    HELD_PRESSURES = 4  # the pressures stay as they are, which takes the search out of the gas network


class LostCosts(NamedTuple):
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


def solve_dense(program: Program, start: Point) -> Point | None:
    """Newton's method on a small period, where sparse matrices would cost several times what the QPs do.

    There is no safeguard: where a few plain steps do not end on the exact model, the sqp method takes over.
    """
    layout, lines, curves = program.layout, Lines.of(program.window.case), Curves(program)
    scale, injection = layout.scale, program.output("buses", "injection_mw")
    if injection is None or any(block.is_switch or block.name == "forward" for block in layout.variables):
        return None
    transfer, flow = (
        lines.topology.transfer(injection.matrix.toarray().T).T,
        lines.topology.flows(injection.offset[None]),
    )
    matrix = np.vstack([program.rows.matrix.toarray(), transfer, -transfer])
    offset = np.concatenate([program.rows.offset, (np.stack([flow, -flow]) - lines.limits).ravel()])
    is_equality, is_live = np.pad(layout.is_equality, (0, 2 * len(lines))), np.isfinite(offset)
    # The curves come first among the QP's rows.
    equal = np.flatnonzero(np.concatenate([np.ones(curves.count, bool), is_equality & is_live]))
    at_most = curves.count + np.flatnonzero(~is_equality & is_live)
    quadratic, costs = program.quadratic_cost.toarray(), abs(program.linear_cost) * scale
    unit = float(np.median(costs[costs > 0])) if costs.any() else 1.0
    x, multipliers = start.vector(program, np.zeros(len(scale))), np.zeros(curves.count + len(offset))
    for key, span in curves.spans.items():
        multipliers[span] = start.curve_multipliers.get(key, np.zeros(1)).ravel()

    for _ in range(_MOST_STEPS):
        value, slopes, curvature = curves.near(x, multipliers[: curves.count], is_dense=True)
        rows, excess = np.vstack([slopes, matrix]) * scale, np.concatenate([value, matrix @ x + offset])
        size = abs(rows).max(axis=1)
        size[size == 0] = 1
        rows, room = rows / size[:, None], -excess / size
        hessian = (curvature + quadratic) * np.outer(scale, scale) / unit + np.diag(_PROXIMAL * slopes.any(axis=0))
        solver = piqp.DenseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = _ACCURACY
        solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 0.0
        solver.settings.max_iter = 40
        hessian, of_equal, of_at_most = map(np.asfortranarray, (hessian, rows[equal], rows[at_most]))
        gradient = (program.linear_cost + quadratic @ x) * scale / unit
        solver.setup(hessian, gradient, of_equal, room[equal], of_at_most, None, room[at_most])
        if solver.solve() != piqp.PIQP_SOLVED:
            return None
        x = x + scale * solver.result.x
        multipliers[equal], multipliers[at_most] = (unit * found for found in (solver.result.y, solver.result.z_u))
        multipliers /= size
        if curves.mismatch(x)[1].max(initial=0) <= 1:
            of_rows, of_lines = np.split(multipliers[curves.count :], [len(program.rows.offset)])
            prices = {block.key: block.of(of_rows) for block in layout.rules if block.is_equality}
            return Point(Point.at(program, x).values, prices, {}, of_lines.reshape(2, 1, -1))
    return None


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
    """What is left of each stock after a period is worth, by table and column (3 x periods x elements).

    The three are the plan's price, how fast that falls with each unit more, and the plan's level. At the price alone
    a period could not tell the plan from emptying the stock, so the price doubles over the stock's whole range.
    """
    values: Schedule = {}
    multipliers = defaultdict(partial(np.zeros, ()), point.multipliers)
    most_per_mwh = _MOST_STOCK_PRICE * lost.power
    most_by_unit = {"MWh": most_per_mwh, "MW": most_per_mwh * case.period_hours}
    for kind in elements_of(case):
        for table, column, price, span in kind.stock_prices(Found(schedule, kind.table), multipliers):
            most = most_by_unit.get(unit_of(column), np.inf)
            price = np.clip(price, -most, most)
            slope = np.maximum(abs(price), abs(price).mean(axis=0)) / np.where(span > TOLERANCE, span, np.inf)
            values.setdefault(table, {})[column] = np.stack([price, slope, schedule[table][column]])
    return values


def _dearest_load(case: Case, lost: LostCosts) -> float:
    return float(max(lost.power, Loads.of(case).shed_cost.max(initial=0)))


class _PeriodBuilder(Builder):
    """Any periods after the first cost nothing, and bind no unit. They only see to it that there is a way on.

    `slacks` lists the unknowns that break a limit: each one's key, the limit, the sign of its amount, and its price.
    """

    def __init__(self, case: Case, booking: Booking, lost: LostCosts, leniency: Leniency) -> None:
        super().__init__(Window(case, Margins(case, _NO_ERRORS, booking.exposure if case.periods == 1 else None)))
        self._booking = booking
        self._lost = lost
        self._leniency = leniency
        self._dearest_load = _dearest_load(case, lost)
        self._is_now = np.arange(case.periods)[:, None] == 0
        self.slacks: list[tuple[Key, str, float, float]] = []

    def variable(self, name: str, *bounds: Any, **facts: Any) -> Linear:
        """No reserve is held, so none needs an unknown."""
        if name.startswith(("reserve_", "spare_")):
            return self.output(name, np.zeros(1), facts.get("among"))
        return super().variable(name, *bounds, **facts)

    def _add_rule(self, name: str, rule: Rule, among: Among, **facts: bool) -> None:
        if name.startswith("reserve_"):
            return
        bounds_energy = facts.get("is_limit") and unit_of(name) == "MWh" and len(rule.excess.shape) == 2
        if bounds_energy and among is None and self._leniency >= Leniency.SHORTFALL:
            slack = self._slack(
                f"{_BREACH}{name}", name, 1, _ENERGY_BOUND * self._dearest_load / self.case.period_hours
            )
            rule = rule._replace(excess=rule.excess - slack)
        super()._add_rule(name, rule, among, **facts)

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
        self._range = [np.clip(booked, *reach) for booked in self._booking[:2]]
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
            self._soften_balance("power", "mw", self._dearest_load, self._dearest_load, np.inf)
        if isinstance(kind, GasNodes):
            dearest_gas = max(self._lost.gas, GasLoads.of(self.case).shed_cost.max(initial=0))
            self._soften_balance("gas", "t_per_h", self._dearest_load, dearest_gas, np.where(self._is_now, np.inf, 0))
            self._restrain_pressures(kind)
        sums = {column: (start, rate) for column, start, rate in kind.running_sums}
        for column, (price, slope, planned) in self._booking.values.get(kind.table, {}).items():
            start, rate = sums.get(column, ("", column))
            base, factor = (getattr(kind, start), kind.hours) if start else (0.0, 1.0)
            variable = self.column(type(kind), rate)  # the stock is base + factor·variable
            self.pay_per_hour((slope * (base - planned) - price) * factor / kind.hours * variable)
            self.pay_for_square(slope * factor**2 / 2 / kind.hours, variable)

    def _slack(self, name: str, limit: str, sign: float, price: float, at_most: np.ndarray | float = np.inf) -> Linear:
        slack = self.variable(name, at_least=0, at_most=at_most)
        self.pay_per_hour(price * (1 + _TIE_BREAK * np.linspace(0, 1, len(self._kind))) * slack)
        self.slacks.append(((self._kind.table, name), limit, sign, price))
        return slack

    def _soften_balance(
        self, carrier: str, unit: str, surplus_price: float, lost_cost: float, at_most: np.ndarray | float
    ) -> None:
        places = np.arange(len(self._kind))
        if self._leniency >= Leniency.SURPLUS:
            surplus = self._slack(f"surplus_{unit}", f"balance_{unit}", -1, surplus_price, at_most)
            self._injections[carrier].append((places, -surplus))
        if self._leniency >= Leniency.SHORTFALL:
            shortfall = self._slack(f"shortfall_{unit}", f"balance_{unit}", 1, _SHORTFALL * lost_cost, at_most)
            self._injections[carrier].append((places, shortfall))

    def _restrain_pressures(self, nodes: GasNodes) -> None:
        pressure = self.column(GasNodes, "pressure_bar")
        low, high = nodes.pressure_min_bar, nodes.pressure_max_bar
        if self._leniency == Leniency.HELD_PRESSURES:
            held = np.clip(filled(nodes.pressure_start_bar, (low.max() + high.min()) / 2), low, high)
            self.require("held_bar", pressure == held)
        elif nodes.periods > 1:
            cushion = np.where(self._is_now, 0, _CUSHION * (high - low))
            self.require("cushion_below_bar", pressure >= low + cushion)
            self.require("cushion_above_bar", pressure <= high - cushion)

    def _keep_to_booking(self, units: Generators) -> None:
        p, (lowest, highest) = self.column(Generators, "p_mw"), self._range
        is_held = self._is_now & (units.on > 0)
        self.limit("booked_max_mw", p <= np.where(is_held & np.isfinite(self._booking.highest), highest, np.inf))
        has_floor = is_held & np.isfinite(self._booking.lowest)
        if self._leniency >= Leniency.SURPLUS:
            fell = self.variable("fell_mw", at_least=0, at_most=np.where(is_held & units.burns_gas, np.inf, 0))
            self.pay_per_hour(_FALLING * self._dearest_load * fell)
            p, has_floor = p + fell, is_held
        self.limit("booked_min_mw", p >= np.where(has_floor, lowest, -np.inf))


class PeriodDispatcher:
    def __init__(self, options: Options, lost: LostCosts) -> None:
        self.solver = qp_solver(None if options.method == "ccp" else options.solver)
        self._lost = lost

    def settle(self, case: Case, booking: Booking, number: int) -> Settled:
        """The dispatch of a one-period case, at the first leniency that has one and cuts no firm gas needlessly."""
        units = Generators.of(case)
        has_gas_units = bool((units.burns_gas & (units.on > 0)).any())
        best = None
        for leniency in Leniency:
            if best is not None and leniency > Leniency.TRIPS:
                break
            if leniency == Leniency.TRIPS and not has_gas_units:
                continue
            if (solution := self._solved(case, booking, leniency)) is None:
                continue
            best, point = solution
            if tripped := _tripped_units(units, point):
                without_them = evolve(case, commitment=case.commitment.assign(**dict.fromkeys(tripped, 0.0)))
                return self.settle(without_them, booking, number)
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
        units, loads = Generators.of(case), GasLoads.of(case)
        is_cut = settled.schedule[loads.table]["shed_t_per_h"][0] > TOLERANCE
        most = np.maximum(units.output_range[1], 1)
        heat_rate = np.max(
            np.maximum(units.fuel_0, 0) / np.maximum(units.output_range[0], 1) + units.fuel_1 + 2 * units.fuel_2 * most
        )
        return bool((loads.shed_cost[is_cut] * heat_rate > _FALLING * _dearest_load(case, self._lost)).any())

    def _solved(self, case: Case, booking: Booking, leniency: Leniency) -> tuple[Settled, Point] | None:
        for horizon in _horizons(case, booking) if leniency < Leniency.HELD_PRESSURES else [case]:
            builder = _PeriodBuilder(horizon, booking, self._lost, leniency)
            program = builder.program()
            for point in self._points(program, booking.start, leniency):
                if point is not None:
                    whole = schedule_at(program, point)[0]
                    schedule = {table: {c: rows[:1] for c, rows in whole[table].items()} for table in whole}
                    return Settled(case, schedule, list(_breaches(case, builder, point))), point
        return None

    def _points(self, program: Program, start: Point | None, leniency: Leniency) -> Iterator[Point | None]:
        """By ever safer ways."""
        periods, is_small = program.window.case.periods, len(program.layout.scale) <= MOST_UNKNOWNS
        if start is not None and is_small and periods == 1 and self.solver == DEFAULT_SOLVER and not leniency:
            yield solve_dense(program, start)
        if start is not None:
            yield solve_directed(program, self.solver, Clock(), period_of(start, 0, periods)).point
        yield solve_directed(program, self.solver, Clock(), None).point


def _tripped_units(units: Generators, point: Point) -> list[str]:
    """The unit that the relaxation takes furthest off, and any that it takes wholly off."""
    off = point.values.get((units.table, "off"), np.zeros((1, len(units))))[0]
    if off.max(initial=0) <= _PARTLY_OFF:
        return []
    return units.ids[(np.arange(len(off)) == off.argmax()) | (off > 1 - _PARTLY_OFF)].tolist()


def _breaches(case: Case, builder: _PeriodBuilder, point: Point) -> Iterator[Breach]:
    for (table, name), limit, sign, price in builder.slacks:
        amounts = point.values[table, name][0]
        for place in np.flatnonzero(amounts > _LEAST_BREACH):
            element = ELEMENTS[table].of(case).ids[place]
            yield Breach(table, element, limit, sign * amounts[place], case.period_hours * price * amounts[place])


def _horizons(case: Case, booking: Booking) -> Iterator[Case]:
    """The period; but first, where the gas network is broken, with a few like it behind.

    A part that is cut off goes on evening out its pressures. Left at a bound, it would pass it whatever is done next.
    """
    if len(case.events) and len(case.pipes):
        tables = {name: getattr(case, name).iloc[[0] * _AHEAD] for name in ("profiles", "commitment")}
        is_to_come = spans(case, arrays_of(case, "events"))[0] >= 1
        events = case.events.assign(surprise=booking.surprises * is_to_come)
        ahead = evolve(case, periods=_AHEAD, events=events, **tables)
        if any(kind.is_gas and (kind.availability < 1).any() for kind in elements_of(ahead)):
            yield ahead
    yield case


def period_of(point: Point, place: int, count: int = 1) -> Point:
    """One period of a plan's point, `count` times over, for settling to start from."""
    rows = np.full(count, place)
    periods = len(point.values["buses", "injection_mw"]) if ("buses", "injection_mw") in point.values else 0

    def cut(arrays: dict[Key, np.ndarray]) -> dict[Key, np.ndarray]:
        return {key: own[rows] for key, own in arrays.items() if own.ndim == 2 and len(own) == periods}

    lines = None if point.line_multipliers is None else point.line_multipliers[:, rows]
    return Point(cut(point.values), {}, cut(point.curve_multipliers), lines)
