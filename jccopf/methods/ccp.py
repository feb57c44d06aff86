"""The paper's method: a penalty convex-concave procedure whose rounds are MISOCPs (Algorithm 2).

A binary for each pipe and period picks its direction, and with it the high and the low pressure (21). One half of each
quadratic equality is a cone. The other half is linearised at the last point, with a slack that is priced at ρ (23):

    slack of a pipe = high² − (2·q̄·q − q̄²)/weymouth − (2·l̄·low − l̄²)
    slack of a fuel = burnt − fuel·(2·p̄·p − p̄²)

A tangent lies below its square, so within the cones no slack is negative. Each therefore goes straight into the cost,
with no unknown of its own. After each round ρ ← min(κ·ρ, ρ_max). The rounds stop when the cost moves by at most δ1
(28), and each slack is at most δ2 of its terms (29).

Round 0 is a relaxation: the linear rows alone, with a small cost on friction, Σ |q|³/weymouth, and on packing. Its
flows around each loop are then nearly the physical ones, where those of the paper's relaxation are arbitrary.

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
from jccopf.methods.cones import ConeModel, DirectedPipes, proved_directions
from jccopf.methods.iterate import Iterate, LocalModel
from jccopf.methods.outcome import Outcome, Round
from jccopf.methods.ranges import QuadraticEqualities, proved_ranges
from jccopf.options import CcpSettings
from jccopf.program.affine import Affine, Ranges, diagonal
from jccopf.program.program import Point, Program

_log = logging.getLogger(__name__)

MOST_DIRECTIONS_FOR_SCIP = 300  # on a larger network, SCIP's first LP alone takes longer than all the rounds
_COST_TOLERANCE = 1e-5  # the default δ1, as a part of the cost
_GAP = 1e-9  # of an SOCP, as a part of the cost
_RESIDUAL = 1e-9
_ENOUGH_PROGRESS = 0.99  # at ρ_max, the gap must shrink to this part in each round
_IN_DOUBT = 0.05  # a flow below this part of the mean flow may turn. More binaries are slower, and may find more
_NO_FLOW = 1e-6  # in typical flows
# Terms below these count as these in (29): t/h, and bar².
_LEAST_FUEL = 1.0
_LEAST_SQUARE = 1e-6
# The start's costs of a typical friction and of a typical change of pressure, in typical costs.
_FRICTION_COST = 1e-2
_PACKING_COST = 1.0
_NEWTON_STEPS = 3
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


class RoundProblem(NamedTuple):
    """Step 3 of Algorithm 2."""

    problem: ConvexProblem
    penalised_cost: float  # at a step of 0
    forward: Affine  # the binaries of the open directions
    high: Affine  # the high pressures of those pipes


class _Candidate(NamedTuple):
    penalised_cost: float
    directions: np.ndarray
    solution: Solution


class CcpModel:
    """The subproblems around an iterate."""

    def __init__(self, iterate: Iterate, curves: QuadraticEqualities, ranges: Ranges, has_chords: bool = False) -> None:
        self._iterate = iterate
        self._curves = curves
        self._ranges = ranges
        self._has_chords = has_chords

    def round(self, local: LocalModel, directions: np.ndarray, rho: float) -> RoundProblem:
        """A pipe whose direction is given is a plain cone. One that is open gets a binary."""
        iterate = self._iterate
        curves = self._curves
        known = np.flatnonzero(~np.isnan(directions))
        open_pipes = np.flatnonzero(np.isnan(directions))
        model = ConeModel(iterate, iterate.subproblem(local), curves, self._ranges, spare=2 * len(open_pipes))
        directed = model.directed(known, directions[known])
        model.add_cones(directed)
        model.at_most_zero(-directed.flow)
        if self._has_chords:
            # Twice as steep as they could be, they bind at no exact point, and so take no part of a price.
            model.add_chords(directed, directions[known], steepness=2)
        forward, undirected = self._add_big_m(model, open_pipes)

        order = np.argsort(np.concatenate([known, open_pipes]))
        high = Affine.stacked([directed.high, undirected.high], model.width)[order]
        low = Affine.stacked([directed.low, undirected.low], model.width)[order]
        last_flow = model.flow.offset
        last_output = model.output.offset
        last_low = np.minimum(model.start.offset, model.end.offset)
        tangents = (model.flow * 2 - last_flow) * (last_flow / curves.weymouth) + (low * 2 - last_low) * last_low
        fuel_slacks = model.burnt - (model.output * 2 - last_output) * (curves.fuel * last_output)
        sizes = iterate.program.sizes
        cost_unit = iterate.cost_unit
        pipe_price = rho * cost_unit / sizes["bar"] ** 2
        fuel_price = rho * cost_unit / sizes["t/h"]

        problem = model.problem()
        is_integer = np.zeros(model.width, bool)
        is_integer[forward.matrix.indices] = True
        by_pipes = 2 * high.offset @ high.matrix - tangents.matrix.sum(axis=0)
        problem = replace(
            problem,
            gradient=problem.gradient + pipe_price * by_pipes + fuel_price * fuel_slacks.matrix.sum(axis=0),
            hessian=(problem.hessian + 2 * pipe_price * (high.matrix.T @ high.matrix)).tocsr(),
            cost_unit=max(rho, 1) * cost_unit,  # so that the solvers' numbers stay near 1 as ρ grows
            is_integer=is_integer,
            separators=(),
        )
        penalty = pipe_price * (high.offset**2 - tangents.offset).sum() + fuel_price * fuel_slacks.offset.sum()
        return RoundProblem(problem, iterate.cost + penalty, forward, undirected.high)

    def _add_big_m(self, model: ConeModel, pipes: np.ndarray) -> tuple[Affine, DirectedPipes]:
        """(21), where the low pressure is the sum less the high one. The flow's sign is tied to the binary too."""
        flow = model.flow[pipes]
        start = model.start[pipes]
        end = model.end[pipes]
        flow_range, start_range, end_range = (
            Ranges(ranges.lower[pipes], ranges.upper[pipes])
            for ranges in (model.flow_range, model.start_range, model.end_range)
        )
        forward = model.unknowns(1.0 * (start.offset >= end.offset), np.zeros(len(pipes)), np.ones(len(pipes)), "")
        least_high, most_high = np.maximum(start_range, end_range)
        high = model.unknowns(np.maximum(start.offset, end.offset), least_high, most_high, "bar")
        ways = (
            (forward, flow, flow_range.upper, start_range, end, end_range),
            (-forward + 1, -flow, -flow_range.lower, end_range, start, start_range),
        )
        for is_taken, flow_this_way, most_flow, inlet_range, outlet, outlet_range in ways:
            # M is the largest drop that the ranges allow in this direction.
            lowest = outlet_range.lower
            at_most_flow = np.sqrt(lowest**2 + most_flow**2 / self._curves.weymouth[pipes])
            big_m = np.minimum(inlet_range.upper, at_most_flow) - lowest
            model.at_most_zero(outlet - high, high - outlet - is_taken * big_m, flow_this_way - is_taken * most_flow)
        undirected = DirectedPipes(pipes, flow, high, start + end - high)
        model.add_cones(undirected)
        return forward, undirected

    def start(self, local: LocalModel, is_first: bool) -> ConvexProblem:
        """A Newton step on the friction's cost. The first has the curvature at a typical flow."""
        iterate = self._iterate
        curves = self._curves
        sizes = self._iterate.program.sizes
        price = _FRICTION_COST * iterate.cost_unit / (sizes["t/h"] * sizes["bar"] ** 2 * curves.weymouth)
        flow = curves.flow(iterate.x)
        size = np.maximum(abs(flow), sizes["t/h"] * (1 if is_first else _IN_DOUBT))
        by_flow = curves.flow.matrix
        problem = iterate.subproblem(local)
        curvature = Affine(by_flow, flow).widened(problem.width).matrix
        return replace(
            problem,
            gradient=problem.gradient + (price * flow * abs(flow)) @ curvature,
            hessian=(problem.hessian + curvature.T @ diagonal(2 * price * size) @ curvature).tocsr(),
        )

    def slack(self, last: np.ndarray, x: np.ndarray) -> float:
        """(29): the largest slack at x of a row linearised at the last point, as a share of its smaller side."""
        curves = self._curves
        low, high = np.sort([curves.start(x), curves.end(x)], axis=0)
        last_low = np.minimum(curves.start(last), curves.end(last))
        last_flow = curves.flow(last)
        last_output = curves.output(last)
        of_pipes = last_flow * (2 * curves.flow(x) - last_flow) / curves.weymouth + last_low * (2 * low - last_low)
        of_fuel = curves.fuel * last_output * (2 * curves.output(x) - last_output)
        return max(
            float(((side - tangent) / np.maximum(np.minimum(abs(side), abs(tangent)), least)).max(initial=0))
            for side, tangent, least in ((high**2, of_pipes, _LEAST_SQUARE), (curves.burnt(x), of_fuel, _LEAST_FUEL))
        )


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
        ending = (self._relax() if start is None else None) or self._descend()
        return self._outcome(ending)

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
            if not iterate.take(solution) and number + 1 >= _NEWTON_STEPS:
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
        self._solver = self._solver if self._misocps or not np.isnan(self._proved).any() else self._choose_solver(local)
        directions = np.where(self._in_doubt(number), np.nan, last)
        binaries = int(np.isnan(directions).sum())
        if not binaries:
            return self._held(local, last, rho), 0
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

    def _in_doubt(self, number: int) -> np.ndarray:
        """Mark the directions that are binaries. Gurobi gets all that are not proved, and so does SCIP at first."""
        is_open = np.isnan(self._proved)
        if self._solver == "gurobi" or (
            number == 1 and self._solver == "scip" and is_open.sum() <= MOST_DIRECTIONS_FOR_SCIP
        ):
            return is_open
        flow = abs(self._curves.flow(self._iterate.x))
        return is_open & (
            flow <= _IN_DOUBT * flow.sum() / max(len(flow), 1) + _NO_FLOW * self._iterate.program.sizes["t/h"]
        )

    @property
    def _mip_gap(self) -> float:
        """In $."""
        return self._settings.mip_gap * self._iterate.cost_size

    def _branch_and_bound(
        self, local: LocalModel, misocp: RoundProblem, directions: np.ndarray, last: np.ndarray, rho: float
    ) -> tuple[_Candidate, float]:
        """By Gurobi or SCIP, from the last directions. A search that stops at its gap may do worse than those."""
        assert self._solver is not None
        best = self._held(local, last, rho)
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
                best = min(best, self._held(local, chosen, rho), key=lambda candidate: candidate.penalised_cost)
        return best, misocp.penalised_cost + solution.bound

    def _round_the_relaxation(
        self, local: LocalModel, misocp: RoundProblem, directions: np.ndarray, last: np.ndarray, rho: float
    ) -> tuple[_Candidate, float]:
        """The root node alone: its optimum is the bound, and each pipe takes the direction of its flow there."""
        root = self._solve_socp(replace(misocp.problem, is_integer=None))
        if root.step is None:
            return self._held(local, last, rho), -np.inf
        bound = misocp.penalised_cost + misocp.problem.objective(root.step)
        flow = self._curves.flow(self._iterate.x + root.step[: self._iterate.program.width])
        has_turned = np.isnan(directions) & (flow * (1 - 2 * last) > _NO_FLOW * self._iterate.program.sizes["t/h"])
        best = self._held(local, np.where(has_turned, 1 - last, last), rho)
        if has_turned.any() and not best.penalised_cost <= misocp.penalised_cost:
            best = min(best, self._held(local, last, rho), key=lambda candidate: candidate.penalised_cost)
        return best, bound

    def _held(self, local: LocalModel, directions: np.ndarray, rho: float) -> _Candidate:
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
        return (
            replace(outcome, status="time_limit") if ending == "time_limit" else outcome.noting(f"{_ENDINGS[ending]}.")
        )
