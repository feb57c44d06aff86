"""Take each window from its margins to a checked result."""

from __future__ import annotations

import functools
import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from threadpoolctl import ThreadpoolController

from jccopf.case.case import Case, evolve
from jccopf.chance.exposure import Exposure
from jccopf.chance.extremes import Extremes, Quantiles
from jccopf.chance.margins import Margins
from jccopf.dispatch.directions import solve_directed
from jccopf.dispatch.giving_way import Lessened, with_fewer_margins
from jccopf.dispatch.guarantee import Guarantee
from jccopf.dispatch.infeasibility import explain, smallest_relaxation
from jccopf.dispatch.outcome import Clock, Outcome, Point
from jccopf.dispatch.pressure_rounds import PressureRounds
from jccopf.dispatch.readout import binding_limits, binding_outages, schedule_at
from jccopf.dispatch.restarts import with_restarts
from jccopf.dispatch.solvers import qp_solver
from jccopf.elements import elements_of
from jccopf.elements.linepack_buffer import PressureMargins
from jccopf.elements.wind_farms import WindFarms
from jccopf.errors import InputError
from jccopf.options import Options
from jccopf.program.builder import Builder
from jccopf.program.program import Program, Window
from jccopf.result.exact import broken_rules, worst_breaches
from jccopf.result.result import Result
from jccopf.result.summary import proved_bound, totals

if TYPE_CHECKING:
    from jccopf.program.extension import Extension

_log = logging.getLogger(__name__)

MOST_ELEMENT_PERIODS = 5_000_000
MOST_LINE_COEFFICIENTS = 200_000_000
_NOT_CONVEX = "The ccp method and a lower bound need convex margins, so the case was planned with fixed curtailment."


class Dispatch(NamedTuple):
    result: Result
    point: Point | None  # for the next window to start from


class Dispatcher:
    """Every window has the first case's elements and periods. Profiles, commitment and start values may differ."""

    def __init__(self, case: Case, variables: Sequence[str], options: Options, may_commit: bool = True) -> None:
        _require_size(case, len(variables))
        self._case, self._variables, self._options = case, variables, options
        self._solver = qp_solver(None if options.method == "ccp" else options.solver)
        self._may_commit = may_commit  # whether to advise it, where too many units are on
        self._extensions: dict[bool, Extension] = {}  # of the latest programs, by whether they choose the shares

    @functools.cached_property
    def exposure(self) -> Exposure:
        return Exposure(self._case, self._variables, self._options.lost_lines)

    def solve(self, case: Case, extremes: Extremes, start: Point | None = None) -> Dispatch:
        clock = Clock(self._options.time_limit)
        # The matrices are small or sparse, so further BLAS threads only spin.
        with _thread_pools().limit(limits=1, user_api="blas"):
            dispatch = functools.partial(self._dispatch, case, clock=clock)
            solve = PressureRounds(case, self._options, self.exposure, clock, dispatch)
            if not isinstance(extremes, Quantiles):
                return solve(extremes, start)
            return Guarantee(case, extremes, self._options, self.exposure, clock, solve).kept(solve(extremes, start))

    def _dispatch(
        self, case: Case, extremes: Extremes, start: Point | None, pressures: PressureMargins | None, clock: Clock
    ) -> Dispatch:
        with clock.stage("quantiles"):
            window = Window(case, Margins(case, extremes, self.exposure, pressures))
        if window.margins.curtails and (self._options.method == "ccp" or self._options.certify):
            fixed = self._dispatch(evolve(case, curtailment="fixed"), extremes, start, pressures, clock)
            fixed.result.summary["notes"].append(_NOT_CONVEX)
            return fixed
        program, outcome = self._optimum(window, clock, start)
        if self._options.certify and self._options.method != "ccp":
            from jccopf.dispatch.ccp.hull import certified

            with clock.stage("bound"):
                outcome = certified(program, outcome, clock)
        result = self._result(program, outcome, clock)
        return Dispatch(result, outcome.point if result.status == "solved" else None)

    def with_fewer_margins(
        self, case: Case, extremes: Extremes, lost: tuple[float, float], start: Point | None, any_limit: bool = False
    ) -> Lessened | None:
        """For a window that `solve` found no dispatch for."""
        clock, window = Clock(self._options.time_limit), Window(case, Margins(case, extremes, self.exposure))
        program = self._program(
            window, self._options.chooses_shares and bool(len(self.exposure.uncertain_islands)), clock
        )
        return with_fewer_margins(program, lost, self._solver, clock, start, any_limit)

    def _program(self, window: Window, chooses_shares: bool, clock: Clock) -> Program:
        with clock.stage("model"):
            program = Builder(window, chooses_shares).program()
            if self._options.extend is None:
                return program
            from jccopf.program.extension import Extension

            self._extensions[chooses_shares] = Extension(program, self._options.extend)
            return self._extensions[chooses_shares].program

    def _optimum(self, window: Window, clock: Clock, start: Point | None) -> tuple[Program, Outcome]:
        pressures = window.margins.pressures  # their rounds say when the shares are free
        if pressures or not self._options.chooses_shares or not len(self.exposure.uncertain_islands):
            program = self._program(window, pressures is not None and pressures.by_share is not None, clock)
            return program, self._insist(program, clock, start)
        # The optimum at the given shares is where the free ones start, and what they must beat.
        given, fixed = self._program(window, False, clock), Outcome("infeasible")
        if window.margins.are_shares_whole:
            fixed = self._run(given, clock, start)
        program = self._program(window, True, clock)
        if fixed.status != "solved":
            return program, self._insist(program, clock, start)
        _log.info("Choosing the shares")
        near = self._with_whole_errors(window, clock, fixed) if window.margins.curtails else fixed
        free = self._run(program, clock, near.point).after(near)
        if free.status == "solved" and free.cost <= fixed.cost:
            return program, free
        if free.status != "solved":
            fixed = fixed.noting(f"The search for better shares ended as {free.status}; these are the given ones.")
        return given, fixed

    def _with_whole_errors(self, window: Window, clock: Clock, fixed: Outcome) -> Outcome:
        """The best shares, were spill to shrink no error. Once a swing is spilled away, no share beats another."""
        case = evolve(window.case, curtailment="fixed")
        program = Builder(
            Window(case, Margins(case, window.margins.extremes, self.exposure, window.margins.pressures)), True
        ).program()
        found = self._run(program, clock, fixed.point).after(fixed)
        if found.point is None:
            return fixed
        passed = {("wind_farms", "passed"): WindFarms.of(case).passed(found.point.values["wind_farms", "spill_mw"])}
        return replace(found, point=replace(found.point, values=found.point.values | passed))

    def _run(self, program: Program, clock: Clock, start: Point | None) -> Outcome:
        with clock.stage("solver"):
            if self._options.method == "ccp":
                from jccopf.dispatch.ccp.procedure import Ccp

                return Ccp(program, self._options.ccp, self._options.solver, clock).run(start)
            run = functools.partial(solve_directed, program, self._solver, clock)
            return with_restarts(program, run(None), run, clock) if start is None else run(start)

    def _insist(self, program: Program, clock: Clock, start: Point | None) -> Outcome:
        """Where the method fails, look for the least relaxation. If none is needed, that point is a new start."""
        outcome = self._run(program, clock, start)
        if outcome.status == "not_converged" and start is not None:
            outcome, start = self._run(program, clock, None).after(outcome), None
        if outcome.status in ("solved", "time_limit") or outcome.details.get("known_feasible"):
            return outcome
        _log.info("No dispatch yet: looking for the smallest relaxation that gives one")
        with clock.stage("diagnosis"):
            relaxed = smallest_relaxation(program, self._solver, clock)
        if relaxed.point is not None and relaxed.shortages.empty:
            outcome = self._run(program, clock, relaxed.point).after(outcome)
            if outcome.status not in ("solved", "time_limit") and start is not None:
                outcome = self._run(program, clock, None).after(outcome)
            return replace(outcome, status="not_converged") if outcome.status == "infeasible" else outcome
        return replace(outcome, status=relaxed.status, relaxations=relaxed.shortages, point=relaxed.priced)

    def _result(self, program: Program, outcome: Outcome, clock: Clock) -> Result:
        (case, margins), options = program.window, self._options
        summary: dict[str, Any] = {
            "status": outcome.status,
            "cost": None,
            "participation": options.participation,
            "method": options.method,
            "solver": self._solver.lower(),
            "iterations": len(outcome.rounds),
            "solve_seconds": clock.elapsed,
            "seconds": clock.stages,
            "notes": list(outcome.notes),
            **outcome.details,
        }
        if outages := margins.exposure.outages:
            summary |= {"line_outages": True, "outages": {"held": outages.held, "left_out": outages.left_out}}
        if outcome.status != "solved" or outcome.point is None:
            summary["notes"] += explain(program.window, outcome, options, self._may_commit)
            pressing = None  # the limits whose margins are the cause, for a joint guarantee to narrow again
            if options.guarantee != "each" and outcome.status == "infeasible" and outcome.point is not None:
                pressing = binding_limits(program, outcome.point, *schedule_at(program, outcome.point))
            return Result(case, summary, rounds=outcome.rounds, binding=pressing, relaxations=outcome.relaxations)
        with clock.stage("check"):
            schedule, asked = schedule_at(program, outcome.point, keep_spare=bool(self._extensions))
            breaches, added = (
                worst_breaches(case, schedule, margins.extremes, options.chooses_shares, options.lost_lines),
                None,
            )
            for extension in (own for own in self._extensions.values() if own.program is program):
                added, breaches["added constraints"] = extension.finish(outcome.point.values, outcome.point.multipliers)
            if broken := broken_rules(breaches):
                found = ", ".join(f"{name} by {breaches[name]:.2g}" for name in broken)
                summary["notes"].append(f"The method's last point breaks the exact model: {found}.")
                return Result(case, summary | {"status": "not_converged"}, rounds=outcome.rounds)
            summary |= totals(case, schedule, added) | {"weymouth_gap": breaches.get("weymouth", 0.0)}
            if "lower_bound" in summary:
                summary |= proved_bound(summary["cost"], summary["lower_bound"])
            binding = binding_limits(program, outcome.point, schedule, asked)
            if outages:
                summary["outages"]["binding"] = binding_outages(case, outages, outcome.point, binding)
        return Result(case, summary, schedule, asked, outcome.rounds, binding)


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _require_size(case: Case, variables: int) -> None:
    elements = sum(len(kind) for kind in elements_of(case) if kind.results)
    for size, most, what in (
        (case.periods * elements, MOST_ELEMENT_PERIODS, "periods times elements"),
        (case.periods * len(case.lines) * variables, MOST_LINE_COEFFICIENTS, "periods times lines times variables"),
    ):
        if size > most:
            raise InputError(f"The case has {size:,} {what}, and one dispatch takes {most:,}. Roll a shorter horizon.")
