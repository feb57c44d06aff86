"""Take each window from its errors to a checked result: margins, program, method, exact check, and refinements."""

from __future__ import annotations

import functools
import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from jccopf import limits
from jccopf.backends import qp_backend
from jccopf.case.case import Case
from jccopf.case.uncertain import spans
from jccopf.chance.exposure import Exposure
from jccopf.chance.extremes import UncertaintySet
from jccopf.chance.margins import Margins
from jccopf.clock import Clock
from jccopf.dispatch import relaxed
from jccopf.dispatch.diagnosis import explain, relaxation_table
from jccopf.dispatch.gradient import Envelope
from jccopf.dispatch.loop import refine
from jccopf.dispatch.prices import with_marginal_prices
from jccopf.dispatch.readout import binding_limits, binding_outages, schedule_at
from jccopf.elements import elements_of
from jccopf.errors import InputError
from jccopf.limits.joint_risk import with_usual_risks
from jccopf.limits.refinement import Context, Dispatch, Request, SoftPrices
from jccopf.methods.neighbour import FromNeighbour
from jccopf.methods.outcome import Method, Outcome, Round, joined_rounds
from jccopf.methods.restarts import Restarts
from jccopf.methods.restoration import Restoration
from jccopf.methods.sqp import Sqp
from jccopf.methods.switches import SwitchSearch
from jccopf.options import CcpSettings, Options
from jccopf.program.builder import Builder, Window
from jccopf.program.program import Point, Program
from jccopf.program.structure import Structure
from jccopf.result.exact import broken_rules, worst_breaches
from jccopf.result.result import Result
from jccopf.result.summary import proved_bound, totals

if TYPE_CHECKING:
    from jccopf.program.extension import Extension

_log = logging.getLogger(__name__)

MOST_ELEMENT_PERIODS = 5_000_000
MOST_LINE_COEFFICIENTS = 200_000_000


class Dispatched(NamedTuple):
    result: Result
    point: Point | None  # for the next window to start from


class Dispatcher:
    """Every window has the first case's elements and periods. Profiles, commitment and start values may differ.

    `may_commit` says whether a diagnosis should advise a commitment, where too many units are on.
    """

    def __init__(
        self,
        case: Case,
        variables: Sequence[str],
        options: Options,
        may_commit: bool = True,
        structure: Structure | None = None,
    ) -> None:
        _require_size(case, len(variables))
        self._case = case
        self._variables = variables
        self.options = options
        self.may_commit = may_commit
        self.backend = qp_backend(None if options.method == "ccp" else options.solver)
        self.structure = structure or Structure()

    @functools.cached_property
    def exposure(self) -> Exposure:
        return Exposure(self._case, self._variables, self.options.lost_lines)

    def solve(
        self,
        case: Case,
        extremes: UncertaintySet,
        start: Point | None = None,
        *,
        clock: Clock | None = None,
        neighbour: Point | None = None,
        seeks_least_epsilon: bool = False,
        verifies_prices: bool = False,
    ) -> Dispatched:
        """The dispatch, or the reason why there is none. The last two options may each cost further solves.

        `neighbour` is the optimum of a similar case. Unlike a `start`, it is used only where it changes no answer.
        """
        context = Context(self.options, self.exposure, clock or Clock(self.options.time_limit), seeks_least_epsilon)
        request = Request(case, extremes, start)
        solves = _WindowSolves(self, context, neighbour)
        with _one_blas_thread():
            dispatch = solves.refined(request)
            if dispatch.is_solved and (self.options.certify or self.options.method == "ccp"):
                dispatch = solves.with_lower_bound(request, dispatch)
            if dispatch.is_solved and verifies_prices:
                with context.clock.stage("prices"):
                    dispatch = with_marginal_prices(dispatch, self.exposure, self.backend, context.clock)
            return Dispatched(solves.result(dispatch), dispatch.point if dispatch.is_solved else None)

    def solve_relaxed(
        self, case: Case, extremes: UncertaintySet, soft: SoftPrices, start: Point | None = None
    ) -> relaxed.RelaxedPlan | None:
        """For a window that `solve` found no dispatch for: the plan that gives up the least of its margins."""
        solves = _WindowSolves(self, Context(self.options, self.exposure, Clock(self.options.time_limit)))
        with _one_blas_thread():
            dispatch = solves.refined(Request(case, extremes, start, soft=soft))
            if not dispatch.is_solved and solves.last_solved is not None:
                # A refinement gave up. The plan is measured against the margins that its guarantee usually needs.
                request = replace(solves.last_solved.request, extremes=with_usual_risks(extremes, self.options))
                dispatch = replace(solves.last_solved, request=request)
            return (
                relaxed.relaxed_plan(dispatch, solves.result(dispatch), self.exposure) if dispatch.is_solved else None
            )


class _WindowSolves:
    """The solves of one window."""

    def __init__(self, dispatcher: Dispatcher, context: Context, neighbour: Point | None = None) -> None:
        self._dispatcher = dispatcher
        self._neighbour = neighbour
        self._context = context
        self._options = context.options
        self._clock = context.clock
        self._rounds: tuple[Round, ...] = ()
        self._extensions: list[tuple[Point, Extension]] = []  # of each solved dispatch, by its point
        self.last_solved: Dispatch | None = None

    def refined(self, request: Request) -> Dispatch:
        candidates = (refinement_of(request, self._context) for refinement_of in limits.REFINEMENTS)
        return refine(request, [refinement for refinement in candidates if refinement is not None], self._solve)

    def _solve(self, request: Request) -> Dispatch:
        window, program, extension = self._formulate(request)
        unanswered = np.zeros(0, int) if request.chooses_shares else window.margins.unanswered_periods
        if len(unanswered) and request.soft is None:
            cause = f"In {spans(unanswered)}, every unit that has a share of an island's errors is off or out."
            return Dispatch(request, "infeasible", rounds=self._rounds).noting(cause)
        soft = None if request.soft is None else relaxed.softened(program, window, request.soft)
        with self._clock.stage("solver"):
            outcome = self._method_for(request)(soft or program, request.start, self._clock)
        if not request.is_probe:
            self._rounds = joined_rounds(self._rounds, outcome.rounds)
        dispatch = Dispatch(request, outcome.status, rounds=self._rounds, notes=outcome.notes, facts=outcome.facts)
        if not outcome.is_solved or outcome.point is None:
            return self._explained(dispatch, window, program, outcome)
        uses_slack = soft is not None and (len(unanswered) > 0 or relaxed.uses_slack(soft, outcome.point))
        dispatch = replace(dispatch, program=program, point=outcome.point.without_slacks(), objective=outcome.cost)
        with self._clock.stage("check"):
            dispatch = self._checked(replace(dispatch, uses_slack=uses_slack), window, extension)
        if dispatch.is_solved:
            self.last_solved = dispatch
        return dispatch

    def _formulate(self, request: Request) -> tuple[Window, Program, Extension | None]:
        with self._clock.stage("quantiles"):
            margins = Margins(request.case, request.extremes, self._context.exposure, request.pressures)
        with self._clock.stage("model"):
            window = Window(request.case, margins)
            program = limits.formulate(Builder(window, request.chooses_shares, self._dispatcher.structure))
            if self._options.extend is None:
                return window, program, None
            from jccopf.program.extension import Extension

            extension = Extension(request.case, program, self._options.extend)
            return window, extension.program, extension

    def _method_for(self, request: Request) -> Method:
        options = self._options
        backend = self._dispatcher.backend
        if request.soft is not None:
            return functools.partial(_warm_or_cold, SwitchSearch(Sqp(backend)))
        if request.is_probe:
            return SwitchSearch(Sqp(backend), most_proposals=1, flipping_work=0)
        method: Method
        if options.method == "ccp":
            from jccopf.methods.ccp import Ccp

            # A round of cones takes many times as long as a QP.
            method = SwitchSearch(Ccp(options.ccp or CcpSettings(), options.solver), flipping_work=2e5)
        else:
            method = SwitchSearch(Restarts(Sqp(backend)))
            if self._neighbour is not None and request.start is None and not request.chooses_shares:
                method = FromNeighbour(self._neighbour, Sqp(backend), method)
        return method if request.has_fallback else Restoration(method, backend, restarts=options.method != "ccp")

    def _checked(self, dispatch: Dispatch, window: Window, extension: Extension | None) -> Dispatch:
        """Read the schedule, and put it to the exact check. A plan that gives anything up is known not to pass."""
        program = dispatch.program
        point = dispatch.point
        request = dispatch.request
        assert program is not None and point is not None
        schedule, margins = schedule_at(window, program, point, keep_spare=extension is not None)
        breaches: dict[str, float] = {}
        if not dispatch.uses_slack:
            breaches = worst_breaches(
                request.case, schedule, request.extremes, request.chooses_shares, self._options.lost_lines
            )
        added_cost = None
        if extension is not None:
            added_cost, breaches["added constraints"] = extension.finish(point.values, point.multipliers)
            self._extensions.append((point, extension))
        if broken := broken_rules(breaches):
            amounts = ", ".join(f"{name} by {breaches[name]:.2g}" for name in broken)
            return dispatch.rejected("not_converged", f"The method's last point breaks the exact model: {amounts}.")
        facts = totals(request.case, schedule, added_cost) | {"weymouth_gap": breaches.get("weymouth", 0.0)}
        binding = functools.cache(functools.partial(binding_limits, window, program, point, schedule, margins))
        solved = replace(dispatch, cost=facts["cost"], schedule=schedule, margins=margins, binding_rows=binding)
        return solved.with_facts(**facts)

    def _explained(self, failed: Dispatch, window: Window, program: Program, outcome: Outcome) -> Dispatch:
        request = failed.request
        if request.is_probe or request.soft is not None or (request.has_fallback and outcome.status != "time_limit"):
            return failed
        relaxations = relaxation_table(request.case.periods, outcome.shortages or ())
        notes = explain(window, outcome, relaxations, self._options, self._dispatcher.may_commit)
        failed = replace(failed.noting(*notes), relaxations=relaxations)
        if (point := outcome.point) is None:
            return failed
        return replace(
            failed, binding_rows=lambda: binding_limits(window, program, point, *schedule_at(window, program, point))
        )

    def with_lower_bound(self, asked: Request, solved: Dispatch) -> Dispatch:
        """The bound is proved before any refinement: one on allocated risks would bound only that allocation."""
        from jccopf.methods.bound import lower_bound

        if not all(kind.is_restriction for kind in elements_of(solved.request.case)):
            return solved.noting("No lower bound was proved: one on the DC model would not hold for other flows.")
        is_free = self._options.chooses_shares and bool(len(self._context.exposure.uncertain_islands))
        with self._clock.stage("bound"):
            _, program, _ = self._formulate(replace(asked, chooses_shares=is_free))
            bound = lower_bound(program, solved.point, self._clock)
        if not np.isfinite(bound):
            cause = "the time ran out" if self._clock.has_run_out() else "the solver failed on the relaxation"
            return solved.noting(f"No lower bound was proved: {cause}.")
        return solved.with_facts(**proved_bound(solved.cost, bound), bound_from="convex hull")

    def result(self, dispatch: Dispatch) -> Result:
        """The user's result. This is the only place where one is built."""
        options = self._options
        clock = self._clock
        case = dispatch.request.case
        summary: dict[str, Any] = {
            "status": dispatch.status,
            "cost": None,
            "participation": options.participation,
            "method": options.method,
            "solver": self._dispatcher.backend.name,
            "iterations": len(dispatch.rounds),
            "solve_seconds": clock.elapsed - clock.stages.get("check", 0) - clock.stages.get("prices", 0),
            "seconds": clock.stages,
            "notes": list(dispatch.notes),
            **dispatch.facts,
        }
        outages = self._context.exposure.of(case).outages
        if outages is not None:
            summary |= {"line_outages": True, "outages": {"held": outages.held, "left_out": outages.left_out}}
        if not dispatch.is_solved or dispatch.point is None:
            return Result(case, summary, rounds=dispatch.rounds, relaxations=dispatch.relaxations)
        if clock.has_cut_work_short:
            summary["cut_short"] = True
            summary["notes"].append(
                f"The time limit of {clock.limit:g} s cut the search short, so a cheaper dispatch may exist."
            )
        binding = dispatch.binding_rows()
        if outages is not None:
            assert binding is not None
            summary["outages"]["binding"] = binding_outages(case, outages, dispatch.point, binding.frame())
        self._give_extension_its_values(dispatch.point)
        envelope = Envelope.of(dispatch, options)
        return Result(
            case, summary, dispatch.schedule, dispatch.margins, dispatch.rounds, binding, gradient_of=envelope
        )

    def _give_extension_its_values(self, point: Point) -> None:
        """A user's own cvxpy variables may hold the values of a later solve than the one that was chosen."""
        for solved_point, extension in self._extensions:
            if solved_point.multipliers is point.multipliers:
                extension.finish(point.values, point.multipliers)


def _warm_or_cold(method: Method, program: Program, start: Point | None, clock: Clock) -> Outcome:
    outcome = method(program, start, clock)
    return outcome if outcome.is_solved or start is None else method(program, None, clock).after(outcome)


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _one_blas_thread() -> Any:
    """The matrices are small or sparse, so further BLAS threads only spin."""
    return _thread_pools().limit(limits=1, user_api="blas")


def _require_size(case: Case, variables: int) -> None:
    elements = sum(len(kind) for kind in elements_of(case) if kind.results)
    for size, most, what in (
        (case.periods * elements, MOST_ELEMENT_PERIODS, "periods times elements"),
        (case.periods * len(case.lines) * variables, MOST_LINE_COEFFICIENTS, "periods times lines times variables"),
    ):
        if size > most:
            raise InputError(f"The case has {size:,} {what}, and one dispatch takes {most:,}. Roll a shorter horizon.")
