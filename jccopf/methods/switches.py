"""The search over switches: the 0/1 choices of a program, such as a station's direction or a valve's state.

1. Solve with every switch anywhere from 0 to 1. If each can be rounded with no row violated, that is the answer.
2. Dive: pin the switches that cannot, each at the value that violates its rows least, and solve again.
3. Flip: turn one element at a time, first the one whose rows' multipliers promise the most, and keep what gains.
4. Propose: a MILP on the local model at the best point chooses all the switches anew. Then flip again, and go on
   while that gains.

Each step is skipped once the cost is that of step 1. With no curves and linear costs, the MILP is the problem itself.
Otherwise this is a local search, as the method is. Flips find most of the gain, and the MILP finds the changes that
need several switches at once. A start from an earlier optimum brings that search's switches along, so on a gas network
it needs no MILP while they still give a dispatch.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np

from jccopf.backends.highs import Highs
from jccopf.backends.problem import Stopping
from jccopf.backends.scaling import solve
from jccopf.clock import Clock
from jccopf.elements.linear import Role
from jccopf.methods.iterate import Iterate
from jccopf.methods.outcome import Method, Outcome
from jccopf.methods.ranges import QuadraticEqualities
from jccopf.program.affine import diagonal
from jccopf.program.program import Point, Program

_log = logging.getLogger(__name__)

_AS_CHEAP = 1e-5  # a smaller relative gain is none
_PARTIAL_DIVES = 2  # after so many, every switch is pinned
_EXCLUSION_WEIGHT = 1e6  # the way that something flows decides before any other row does
# A flip is tried if its multipliers promise this part of the cost, and a MILP on a curved model stops at this gap.
_PROMISING = 1e-3
_MOST_NODES = 200
_NEGLIGIBLE_CURVATURE = 1e-3  # in typical costs; each square that is kept adds rows to the MILP


@dataclass(frozen=True)
class SwitchSearch:
    """Its work is bounded by the two numbers. More may find a cheaper dispatch."""

    method: Method
    most_proposals: int = 3
    flipping_work: float = 1.2e6  # the method's rounds times the unknowns; 1e6 take about ten seconds of sqp

    def __call__(self, program: Program, start: Point | None, clock: Clock) -> Outcome:
        relaxed = self.method(program, start, clock)
        if relaxed.point is None or not program.layout.is_switch.any():
            return relaxed
        return _SwitchSearchRun(self, program, relaxed, clock).run(start)


class _SwitchSearchRun:
    def __init__(self, settings: SwitchSearch, program: Program, relaxed: Outcome, clock: Clock) -> None:
        self._settings = settings
        self._program = program
        self._relaxed = relaxed
        self._clock = clock
        self._is_switch = program.layout.is_switch
        self._work_left = settings.flipping_work if program.curve_stack.is_pipe.any() else 0
        self._tried: set[bytes] = set()

    def run(self, start: Point | None) -> Outcome:
        assert self._relaxed.point is not None
        best = self._dive()
        if start is not None and not self._is_done(best):
            as_before = self._pinned_at(start.vector(self._program), start)
            best = _cheaper(best, as_before)
            if as_before.is_solved and self._program.curve_stack.is_pipe.any():
                return self._flip(best)
        best = self._flip(best)
        near = self._relaxed.point
        for _ in range(self._settings.most_proposals):
            if self._is_done(best):
                break
            _log.info("Choosing the switches again")
            if (proposal := _proposal(self._program, best.point or near, self._clock)) is None:
                break
            near = proposal
            outcome = self._flip(self._pinned_at(near.vector(self._program), near))
            if best.is_solved and outcome.is_solved and _cheaper(best, outcome) is best:
                break
            best = _cheaper(best, outcome)
        return best if best.is_solved or not self._clock.has_run_out() else replace(best, status="time_limit")

    def _is_done(self, best: Outcome) -> bool:
        least = self._relaxed.cost
        return best.cost <= least + _AS_CHEAP * max(abs(least), 1) or self._clock.has_run_out()

    def _dive(self) -> Outcome:
        program = self._program
        outcome = self._relaxed
        pinned = np.full(program.width, np.nan)
        for number in range(_PARTIAL_DIVES + 2):
            if outcome.point is None:
                break
            x, is_fractional = rounded_switches(program, outcome.point.vector(program))
            point = replace(outcome.point, values=outcome.point.values | Point.at(program, x).values)
            if not is_fractional.any() or number > _PARTIAL_DIVES:
                return replace(outcome, point=point)
            is_pinned = is_fractional if number < _PARTIAL_DIVES else self._is_switch
            pinned = np.where(is_pinned & np.isnan(pinned), x, pinned)
            outcome = self._settings.method(program.with_pins(pinned), point, self._clock).after(outcome)
        return outcome

    def _pinned_at(self, x: np.ndarray, start: Point) -> Outcome:
        """The optimum with every switch as x has it. Values that were tried before give none."""
        values = np.where(self._is_switch, np.rint(x) + 0.0, np.nan)
        if values.tobytes() in self._tried:
            return Outcome("infeasible")
        self._tried.add(values.tobytes())
        return self._settings.method(self._program.with_pins(values), start, self._clock)

    def _flip(self, best: Outcome) -> Outcome:
        """An element is turned in all the periods in which that promises a gain."""
        program = self._program
        layout = self._program.layout
        elements = np.hstack([block.places for block in layout.variables if block.role is Role.SWITCH]).T
        is_untried = np.ones(len(elements), bool)
        while best.point is not None and self._work_left > 0 and not self._is_done(best):
            x = best.point.vector(program)
            gains = np.maximum(_gain_by_flipping(program, best.point, x)[elements], 0)
            element = int(np.argmax(is_untried * gains.sum(axis=1)))
            if not is_untried[element] or gains[element].sum() < _PROMISING * abs(best.cost):
                break
            is_untried[element] = False
            turned = elements[element, gains[element] > _PROMISING * gains[element].max()]
            x[turned] = 1 - x[turned]
            outcome = self._pinned_at(x, best.point)
            self._work_left -= len(outcome.rounds) * program.width
            best = _cheaper(best, outcome)
        return best


def _cheaper(best: Outcome, other: Outcome) -> Outcome:
    is_cheaper = other.is_solved and (not best.is_solved or other.cost < best.cost - _AS_CHEAP * abs(best.cost))
    return other.after(best) if is_cheaper else best


def _gain_by_flipping(program: Program, point: Point, x: np.ndarray) -> np.ndarray:
    """To first order, by the multipliers of the rows that each switch would ease."""
    multipliers = np.zeros(len(program.rows))
    for rule in program.layout.rules:
        multipliers[rule.span] = point.multipliers[rule.key].ravel("F")
    is_own_bound = np.diff(program.rows.matrix.indptr) == 1
    return (multipliers * ~is_own_bound) @ program.rows.matrix * (2 * x - 1)


def rounded_switches(program: Program, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """x with each switch at the value that violates its rows least; and the switches whose rows it still violates."""
    if_off, if_on = _violations(program, x)
    rounded = np.where(program.layout.is_switch, if_on <= if_off, x)
    # A row may hold two switches, such as a station's direction and whether it is shut, so they are judged together.
    if_off, if_on = _violations(program, rounded)
    return rounded, np.where(rounded == 1, if_on, if_off) > 0


def decided_switches(program: Program, x: np.ndarray) -> np.ndarray:
    """Pins for the switches that could not take their other value at x, such as those of stations that carry gas."""
    rounded, _ = rounded_switches(program, x)
    return np.where(np.maximum(*_violations(program, rounded)) > 0, rounded, np.nan)


def _violations(program: Program, x: np.ndarray) -> list[np.ndarray]:
    """How far each switch's rows are violated if it alone is set to 0, and to 1. Any other unknown has 0."""
    layout = program.layout
    entries = (program.rows.matrix @ diagonal(1.0 * layout.is_switch)).tocoo()
    rows, switches = entries.coords
    weight = np.where(layout.rows_with(Role.EXCLUSION)[rows], _EXCLUSION_WEIGHT, 1)
    at_x = program.rows(x)[rows]
    violations = []
    for value in (0, 1):
        moved = at_x + entries.data * (value - x[switches])
        excess = np.where(layout.is_equality[rows], abs(moved), moved) - layout.row_tolerance[rows]
        violations.append(np.bincount(switches, weight * np.maximum(excess, 0), program.width))
    return violations


def _proposal(program: Program, near: Point, clock: Clock) -> Point | None:
    """The MILP's point. The curves' own curvature keeps it from counting on flows that the pipes cannot carry."""
    is_switch = program.layout.is_switch
    iterate = Iterate(program)
    iterate.start_from(near)
    iterate.loosen()
    iterate.x[is_switch] = np.ceil(iterate.bounds.lower[is_switch] - 1e-6)
    local = iterate.local_model(0)
    curvature = local.hessian.diagonal() - program.quadratic_cost.diagonal()
    is_flow = np.zeros(program.width, bool)
    is_flow[QuadraticEqualities.of(program).flow.matrix.indices] = True
    curvature *= is_flow & (curvature * program.scale**2 > _NEGLIGIBLE_CURVATURE * iterate.cost_unit)
    problem = iterate.subproblem(local._replace(hessian=program.quadratic_cost + diagonal(curvature)))
    problem = replace(problem, is_integer=np.pad(is_switch, (0, problem.width - program.width)))
    gap = _PROMISING if is_flow.any() else _AS_CHEAP
    solution = solve(problem, Highs(), Stopping(1e-6, gap * iterate.cost_size, clock, _MOST_NODES))
    if solution.step is None:
        return None
    return replace(near, values=Point.at(program, iterate.x + solution.step[: program.width]).values)
