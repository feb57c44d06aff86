"""Dispatch one period again, once its actuals are known. `period_model` holds its program.

Settling always has an answer, because it tries the stages of `Leniency` in turn.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from jccopf.backends import DEFAULT_BACKEND, qp_backend
from jccopf.case.case import Case, evolve
from jccopf.case.events import with_begun_surprises
from jccopf.clock import Clock
from jccopf.dispatch.loop import refine
from jccopf.dispatch.period_model import (
    FALLING,
    NO_ERRORS,
    Booking,
    Breach,
    Leniency,
    LostCosts,
    PeriodBuilder,
    highest_shed_cost,
)
from jccopf.dispatch.prices import with_marginal_prices
from jccopf.dispatch.readout import schedule_without_errors
from jccopf.elements import ELEMENTS, elements_of
from jccopf.elements.element import Schedule, filled
from jccopf.elements.generators import Generators
from jccopf.elements.linear import Role
from jccopf.elements.lines import Buses
from jccopf.elements.loads import GasLoads, Loads
from jccopf.errors import NotSolvedError
from jccopf.limits import formulate
from jccopf.limits.ac import AcFlows
from jccopf.limits.fine_gas import SettledFineGas
from jccopf.limits.lines import line_multipliers
from jccopf.limits.refinement import Dispatch, Refinement, Request
from jccopf.methods.dense import dense_newton
from jccopf.methods.sqp import Sqp
from jccopf.methods.switches import SwitchSearch
from jccopf.options import Options
from jccopf.program.program import Point, Program
from jccopf.program.structure import Structure
from jccopf.result.exact import TOLERANCE

_PARTLY_OFF = 1e-5  # less is the solver's rounding
# The periods that a broken gas network is followed for. More would see a slow drift of pressures, and take longer.
_PERIODS_AHEAD = 4
# The work that the search over switches may spend on flips when it looks ahead. It is less than a plan gets, because
# this search starts from the plan's switches, and may run once for each leniency.
_FLIPPING_WORK_AHEAD = 1.5e5
_LEAST_SHEDDING = 1.0  # in $ an hour; less is the solver's rounding


class Settled(NamedTuple):
    case: Case  # of one period, less any unit that went off for lack of fuel
    schedule: Schedule
    breaches: list[Breach]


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
        return bool((loads.shed_cost[is_cut] * heat_rate > FALLING * highest_shed_cost(case, self._lost)).any())

    def _solved(self, case: Case, booking: Booking, leniency: Leniency, is_ac: bool) -> tuple[Settled, Point] | None:
        for horizon in _horizons(case, booking) if leniency < Leniency.HELD_PRESSURES else [case]:
            refinements: list[Refinement] = [AcFlows(_emergency_power, judged=1)] if is_ac else []
            if self._is_fine_gas and len(case.pipes) and horizon is case and not leniency:
                refinements.insert(0, SettledFineGas(Clock()))
            solve = partial(self._dispatch, booking, leniency)
            solved = refine(Request(horizon, NO_ERRORS, booking.start), refinements, solve)
            if solved.is_solved and solved.point is not None:
                if horizon is case and leniency < Leniency.SHORTFALL:  # whose own prices bound the multipliers
                    solved = with_marginal_prices(solved, booking.exposure, self.backend, Clock())
                whole = solved.schedule
                schedule = {table: {name: rows[:1] for name, rows in whole[table].items()} for table in whole}
                assert solved.point is not None
                return Settled(case, schedule, solved.facts["breaches"]), solved.point
        return None

    def _dispatch(self, booking: Booking, leniency: Leniency, request: Request) -> Dispatch:
        builder = PeriodBuilder(request.case, booking, self._lost, leniency, self._structure)
        program = formulate(builder)
        softened = builder.softened(program)
        if (point := self._optimum(softened, request.start, leniency)) is None:
            return Dispatch(request, "not_converged")
        if request.start is not None:
            point = self._with_planned_switches_if_better(request.case, softened, point, request.start)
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

    def _with_planned_switches_if_better(self, case: Case, program: Program, point: Point, plan: Point) -> Point:
        """Keep the gas network's switches as planned, where the point has turned some and sheds more for it.

        The plan's prices of line pack hold only for the plan's switches. With others, they can pay for shedding load
        to pack pipes from which the gas is of no use.
        """
        layout = program.layout
        if not layout.is_switch.any() or _shedding_cost(case, point) <= _shedding_cost(case, plan) + _LEAST_SHEDDING:
            return point
        planned = period_of(plan, 0, layout.periods)
        is_gas_switch = np.zeros(program.width, bool)
        for block in layout.variables:
            is_gas_switch[block.span] = block.role is Role.SWITCH and ELEMENTS[block.table].is_gas
        is_gas_switch &= layout.period_of_column == 0  # those of the look-ahead stay free
        pins = np.where(is_gas_switch, np.rint(planned.vector(program)), np.nan)
        if np.array_equal(np.rint(point.vector(program))[is_gas_switch], pins[is_gas_switch]):
            return point
        search = SwitchSearch(Sqp(self.backend), most_proposals=0, flipping_work=0)
        as_planned = search(program.with_pins(pins), planned, Clock()).point
        if as_planned is None or _shedding_cost(case, as_planned) >= _shedding_cost(case, point):
            return point
        return as_planned


def _shedding_cost(case: Case, point: Point) -> float:
    """The cost, in $ an hour, of the load and the gas load that the first period sheds."""
    total = 0.0
    for loads, column in ((Loads.of(case), "shed_mw"), (GasLoads.of(case), "shed_t_per_h")):
        if len(loads):
            total += filled(loads.shed_cost, 0) @ point.values[loads.table, column][0]
    return total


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
        ahead = with_begun_surprises(evolve(case, periods=_PERIODS_AHEAD, **tables), booking.surprises)
        if any(kind.is_gas and (kind.availability < 1).any() for kind in elements_of(ahead)):
            yield ahead
    yield case


def period_of(point: Point, place: int, count: int = 1) -> Point:
    """One period of a plan's point, `count` times over, for settling to start from."""
    periods = max(len(values) for values in point.values.values() if values.ndim == 2)
    return Point(point.values, line_multipliers(point), point.curve_multipliers).mapped(
        lambda array: array[np.full(count, place)], periods
    )
