"""The paper's method: a penalty convex-concave procedure whose rounds are MISOCPs (Algorithm 2).

`ccp_model` states each round's problem, in which the concave half of each quadratic equality has a slack that is priced
at ρ. Round 0 is a relaxation. After each later round ρ ← min(κ·ρ, ρ_max). The rounds stop when the cost moves by at
most δ1 (28), and each slack is at most δ2 of its terms (29).

The margins that depend on the spill or on the shares are not in the paper. Each round takes their local model.
"""

from __future__ import annotations

import logging
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import numpy as np

from jccopf.backends import DEFAULT_BACKEND, gurobi
from jccopf.backends.problem import ConvexProblem, Solution, Stopping
from jccopf.backends.scaling import ProblemScaling, solve
from jccopf.backends.through_cvxpy import ContinuousSolver, MixedIntegerSolver, gurobi_size
from jccopf.clock import Clock
from jccopf.methods.ccp_model import CcpModel, RoundProblem
from jccopf.methods.cones import proved_directions
from jccopf.methods.iterate import Iterate, LocalModel
from jccopf.methods.outcome import Outcome, Round
from jccopf.methods.ranges import QuadraticEqualities, proved_ranges
from jccopf.options import CcpSettings
from jccopf.program.program import Point, Program

_log = logging.getLogger(__name__)

MOST_DIRECTIONS_FOR_SCIP = 300  # on a larger network, SCIP's first LP alone takes longer than all the rounds
_COST_TOLERANCE = 1e-5  # the default δ1, as a part of the cost
_GAP = 1e-9  # of an SOCP, as a part of the cost
_RESIDUAL = 1e-9
_ENOUGH_PROGRESS = 0.99  # at ρ_max, the gap must shrink to this part in each round
_MAY_REVERSE = 0.05  # a pipe with less than this part of the mean flow gets a binary. More are slower, and search wider
_NO_FLOW = 1e-6  # in typical flows
# The start's cost of a typical change of pressure, in typical costs. More keeps the pressures nearer to mid-range.
_PACKING_COST = 1.0
# Newton steps of the start. It takes more than the least only while they bring further rows or columns into play.
_LEAST_START_STEPS = 3
_MOST_START_STEPS = 12
_PROXIMAL = 1e-3  # times ρ, on the unknowns of the margins

_CLARABEL = ContinuousSolver("clarabel")
_ENDINGS = {
    "max_rounds": "The stopping rules were not met within max_rounds",
    "stalled": "The slacks stopped shrinking at rho_max",
    "infeasible": "A round had no solution with its directions",
    "failed": "The solver gave no answer to a round",
    "time_limit": "The time limit cut the rounds short",
}


@dataclass(frozen=True)
class Ccp:
    """`solver` is the one that was asked for, if any: gurobi, scip or clarabel."""

    settings: CcpSettings
    solver: str | None = None

    def __call__(self, program: Program, start: Point | None, clock: Clock) -> Outcome:
        first = _CcpRun(program, self, clock, has_chords=False).run(start)
        ending = first.facts.get("ccp", {}).get("ended_by")
        if first.is_solved or ending not in ("stalled", "infeasible", "failed"):
            return first
        # A pipe with a drop and no flow has a flat tangent, which no ρ can move it from. A chord rules that out.
        again = _CcpRun(program, self, clock, has_chords=True).run(start).after(first)
        return again.noting(f"{_ENDINGS[ending]}, so the rounds began again, with a chord over each pipe's cone.")


class _Candidate(NamedTuple):
    penalised_cost: float
    directions: np.ndarray
    solution: Solution


class _CcpRun:
    def __init__(self, program: Program, method: Ccp, clock: Clock, has_chords: bool) -> None:
        self._settings = method.settings
        self._solver = method.solver and method.solver.lower()
        self._clock = clock
        self._has_chords = has_chords
        self._iterate = Iterate(program)
        self._curves = QuadraticEqualities.of(program)
        self._rounds: list[Round] = []
        self._notes: list[str] = []
        self._best = Outcome("not_converged")  # the cheapest round in which the exact model holds
        self._misocps = self._misocps_cut_short = 0
        self._is_polished = False

    def run(self, start: Point | None) -> Outcome:
        iterate = self._iterate
        ranges = proved_ranges(iterate.program, iterate.presolve, self._curves)
        if ranges is None:
            return Outcome("infeasible", facts={"solver": _CLARABEL.name})
        self._model = CcpModel(iterate, self._curves, ranges, self._has_chords)
        self._proved = proved_directions(self._curves, ranges, iterate.program.sizes["t/h"])
        if start is not None:
            iterate.start_from(start)
        elif (failure := self._relax()) is not None:
            return self._outcome(failure)
        return self._outcome(self._descend())

    def _relax(self) -> str | None:
        """Round 0. Gives the reason why it has no answer, if it has none."""
        iterate = self._iterate
        is_pressure = np.zeros(iterate.program.width, bool)
        is_pressure[self._curves.start.matrix.indices] = is_pressure[self._curves.end.matrix.indices] = True
        for number in range(_MOST_START_STEPS):
            if self._clock.has_run_out():
                return "time_limit"
            local = iterate.local_model(np.where(is_pressure, _PACKING_COST, _PROXIMAL), omitted=iterate.curves.is_pipe)
            stopping = Stopping(1e-6, 1e-6 * iterate.cost_size, self._clock)
            solution = solve(self._model.start(local, is_first=not number), DEFAULT_BACKEND, stopping)
            if solution.step is None:
                if iterate.loosen():
                    continue
                return solution.status
            if not iterate.take(solution) and number + 1 >= _LEAST_START_STEPS:
                break
        self._record(0, rho=0.0, slack=self._model.slack(iterate.x, iterate.x), penalised_cost=iterate.cost, binaries=0)
        return None

    def _descend(self) -> str:
        """The rounds. Gives the reason why they ended."""
        iterate = self._iterate
        settings = self._settings
        is_cone = iterate.curves.is_equality
        is_margin = np.ones(iterate.program.width, bool)
        for term in (self._curves.flow, self._curves.start, self._curves.end, self._curves.burnt, self._curves.output):
            is_margin[term.matrix.indices] = False
        directions = np.where(np.isnan(self._proved), self._curves.flow(iterate.x) >= 0, self._proved)
        cost_tolerance = settings.cost_tolerance or _COST_TOLERANCE * max(abs(iterate.cost), iterate.cost_unit)
        rho = settings.rho
        cost_before = iterate.cost
        least_penalty = iterate.penalty
        for number in range(1, settings.max_rounds + 1):
            if self._clock.has_run_out():
                return "time_limit"
            iterate.penalty = max(least_penalty, 100 * rho * iterate.cost_unit)
            for is_last_try in (False, True):
                local = iterate.local_model(_PROXIMAL * max(rho, 0.1) * is_margin, omitted=is_cone)
                best, binaries = self._solve_round(local, directions, rho, number)
                if best.solution.step is not None or is_last_try or not iterate.loosen():
                    break
            if best.solution.step is None:
                return "time_limit" if self._clock.has_run_out() else best.solution.status
            last = iterate.x
            directions = best.directions
            has_grown = iterate.take(best.solution)
            slack = self._model.slack(last, iterate.x)
            self._record(number, rho=rho, slack=slack, penalised_cost=best.penalised_cost, binaries=binaries)
            is_settled = not has_grown and abs(best.penalised_cost - cost_before) <= cost_tolerance  # (28)
            if is_settled and slack <= settings.slack_tolerance and self._finish():  # (29)
                return "converged"
            if is_settled and not self._best.is_solved and self._has_stalled():
                return "stalled"
            cost_before = best.penalised_cost
            rho = min(settings.kappa * rho, settings.rho_max)
        return "max_rounds"

    def _solve_round(self, local: LocalModel, last: np.ndarray, rho: float, number: int) -> tuple[_Candidate, int]:
        """The best answer to a round, and its number of binaries.

        A MISOCP only chooses the directions. An SOCP with them held then gives more digits, and the multipliers.
        """
        if not self._misocps and np.isnan(self._proved).any():
            self._solver = self._choose_solver(local)
        directions = np.where(self._binary_directions(number), np.nan, last)
        binaries = int(np.isnan(directions).sum())
        if not binaries:
            return self._with_directions(local, last, rho), 0
        self._misocps += 1
        misocp = self._model.round(local, directions, rho)
        search = self._round_the_relaxation if self._solver == _CLARABEL.name else self._branch_and_bound
        best, bound = search(local, misocp, directions, last, rho)
        self._misocps_cut_short += not best.penalised_cost - bound <= 1.01 * self._mip_gap
        return best, binaries

    def _choose_solver(self, local: LocalModel) -> str:
        """Gurobi if its licence takes the MISOCP; else SCIP on a small network, and Clarabel on a large one."""
        if self._solver in ("scip", _CLARABEL.name):
            return self._solver
        size = gurobi_size(ProblemScaling(self._model.round(local, self._proved, 1.0).problem).form)
        if self._solver == "gurobi":
            gurobi.require_licence(*size)
        if (refusal := gurobi.refusal(*size)) is None:
            return "gurobi"
        is_small = np.isnan(self._proved).sum() <= MOST_DIRECTIONS_FOR_SCIP
        stand_in = "SCIP solves the MISOCPs" if is_small else "each MISOCP is relaxed and rounded, by Clarabel"
        self._notes = [f"{refusal}, so {stand_in}."]
        return "scip" if is_small else _CLARABEL.name

    def _binary_directions(self, number: int) -> np.ndarray:
        """Mark the directions that are binaries. Gurobi gets all that are not proved, and so does SCIP at first."""
        is_open = np.isnan(self._proved)
        fits_scip = is_open.sum() <= MOST_DIRECTIONS_FOR_SCIP
        if self._solver == "gurobi" or (self._solver == "scip" and number == 1 and fits_scip):
            return is_open
        flow = abs(self._curves.flow(self._iterate.x))
        small_flow = _MAY_REVERSE * flow.sum() / max(len(flow), 1) + _NO_FLOW * self._iterate.program.sizes["t/h"]
        return is_open & (flow <= small_flow)

    @property
    def _mip_gap(self) -> float:
        """In $."""
        return self._settings.mip_gap * self._iterate.cost_size

    def _branch_and_bound(
        self, local: LocalModel, misocp: RoundProblem, directions: np.ndarray, last: np.ndarray, rho: float
    ) -> tuple[_Candidate, float]:
        """By Gurobi or SCIP, from the last directions. A search that stops at its gap may do worse than those."""
        assert self._solver is not None
        best = self._with_directions(local, last, rho)
        problem = misocp.problem
        is_open = np.isnan(directions)
        if best.solution.step is not None:
            step = np.pad(best.solution.step, (0, problem.width - len(best.solution.step)))
            x = self._iterate.x + step[: self._iterate.program.width]
            step[misocp.forward.matrix.indices] = last[is_open] - misocp.forward.offset
            step[misocp.high.matrix.indices] = (
                np.maximum(self._curves.start(x), self._curves.end(x))[is_open] - misocp.high.offset
            )
            problem = replace(problem, incumbent=step)
        enough = best.penalised_cost - self._mip_gap - misocp.penalised_cost
        stopping = Stopping(_RESIDUAL, self._mip_gap, self._clock, self._settings.mip_nodes, enough)
        solution = solve(problem, MixedIntegerSolver(self._solver), stopping)
        if solution.step is not None:
            chosen = directions.copy()
            chosen[is_open] = np.rint(misocp.forward(solution.step))
            if (chosen != last).any():
                best = min(
                    best, self._with_directions(local, chosen, rho), key=lambda candidate: candidate.penalised_cost
                )
        return best, misocp.penalised_cost + solution.bound

    def _round_the_relaxation(
        self, local: LocalModel, misocp: RoundProblem, directions: np.ndarray, last: np.ndarray, rho: float
    ) -> tuple[_Candidate, float]:
        """The root node alone: its optimum is the bound, and each pipe takes the direction of its flow there."""
        root = self._solve_socp(replace(misocp.problem, is_integer=None))
        if root.step is None:
            return self._with_directions(local, last, rho), -np.inf
        bound = misocp.penalised_cost + misocp.problem.objective(root.step)
        flow = self._curves.flow(self._iterate.x + root.step[: self._iterate.program.width])
        has_turned = np.isnan(directions) & (flow * (1 - 2 * last) > _NO_FLOW * self._iterate.program.sizes["t/h"])
        best = self._with_directions(local, np.where(has_turned, 1 - last, last), rho)
        if has_turned.any() and not best.penalised_cost <= misocp.penalised_cost:
            best = min(best, self._with_directions(local, last, rho), key=lambda candidate: candidate.penalised_cost)
        return best, bound

    def _with_directions(self, local: LocalModel, directions: np.ndarray, rho: float) -> _Candidate:
        """Solve the round as an SOCP, with every direction fixed."""
        socp = self._model.round(local, directions, rho)
        solution = self._solve_socp(socp.problem)
        if solution.step is None:
            return _Candidate(np.inf, directions, solution)
        groups = zip(socp.problem.groups, solution.violations, strict=True)
        of_soft_rows = sum(violation @ np.where(np.isinf(group.price), 0, group.price) for group, violation in groups)
        return _Candidate(
            socp.penalised_cost + socp.problem.objective(solution.step) + of_soft_rows, directions, solution
        )

    def _solve_socp(self, problem: ConvexProblem) -> Solution:
        return solve(problem, _CLARABEL, Stopping(_RESIDUAL, _GAP * self._iterate.cost_size, self._clock))

    def _record(self, number: int, **columns: float) -> None:
        iterate = self._iterate
        self._rounds.append({"round": number, "cost": iterate.cost, "gap": iterate.curves.gap(iterate.x), **columns})
        _log.info("round %(round)d: cost %(cost).2f, gap %(gap).1e, %(binaries)d binaries", self._rounds[-1])
        if number and iterate.cost <= self._best.cost and iterate.error() <= 1:
            self._best = Outcome("solved", iterate.point(), iterate.cost)

    def _has_stalled(self) -> bool:
        if len(self._rounds) < 2:
            return False
        before, now = self._rounds[-2:]
        return before["rho"] == now["rho"] and now["gap"] >= _ENOUGH_PROGRESS * before["gap"]

    def _finish(self) -> bool:
        """Take a point that meets both stopping rules, projected onto the exact model if δ2 leaves it short of that."""
        iterate = self._iterate
        if iterate.error() > 1:
            if (exact := iterate.projected()) is None:
                return False
            change = iterate.program.cost(exact) - iterate.cost
            self._notes.append(
                f"Newton steps moved the last round onto the exact model, and its cost by {change:+,.2f} $."
            )
            self._is_polished = True
            iterate.x = exact
        self._best = Outcome("solved", iterate.point(), iterate.cost)
        return True

    def _outcome(self, ending: str) -> Outcome:
        open_directions = int(np.isnan(self._proved).sum())
        account = {
            "ended_by": ending,
            "directions_proved": len(self._proved) - open_directions,
            "directions_open": open_directions,
            "misocps": self._misocps,
            "misocps_cut_short": self._misocps_cut_short,
            "polished": self._is_polished,
            "restarted": self._has_chords,
            "settings": {name: np.asarray(value).item() for name, value in asdict(self._settings).items()},
        }
        facts = {"solver": self._solver if self._misocps else _CLARABEL.name, "ccp": account}
        outcome = replace(self._best, rounds=tuple(self._rounds), facts=facts, notes=tuple(self._notes))
        if ending == "converged":
            return outcome
        if outcome.is_solved:
            return outcome.noting(f"{_ENDINGS[ending]}. This is the cheapest round in which the exact model holds.")
        if ending == "time_limit":
            return replace(outcome, status="time_limit")
        return outcome.noting(f"{_ENDINGS[ending]}.")
