"""The search over switches: the direction of a station or of a lossy link, a valve, a battery's charge or discharge.

1. Solve with every switch anywhere from 0 to 1. If each can be rounded with no row violated, that is the answer.
2. Dive: pin the switches that cannot, each at the value that violates its rows least, and solve again.
3. If that fails or costs more, a MILP on the model as linearised at the best point proposes other values. The
   proposals go on while they gain.

With no curves and linear costs the MILP is the problem itself. Otherwise this is a local search, as the method is.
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
from jccopf.program.affine import diagonal
from jccopf.program.program import Point, Program

_log = logging.getLogger(__name__)

_AS_CHEAP = 1e-5  # a smaller relative gain is none
_PARTIAL_DIVES = 2  # after so many, every switch is pinned
# These bound the work. More may find a cheaper dispatch.
_MOST_PROPOSALS = 4
_MOST_NODES = 200
_EXCLUSION_WEIGHT = 1e6  # the way that something flows decides before any other row does


@dataclass(frozen=True)
class SwitchSearch:
    method: Method

    def __call__(self, program: Program, start: Point | None, clock: Clock) -> Outcome:
        relaxed = self.method(program, start, clock)
        if relaxed.point is None or not program.layout.is_switch.any():
            return relaxed
        best = self._dive(program, relaxed, clock)
        near = relaxed.point
        tried: set[bytes] = set()
        for _ in range(_MOST_PROPOSALS):
            if best.cost <= relaxed.cost + _AS_CHEAP * max(abs(relaxed.cost), 1) or clock.has_run_out():
                break
            _log.info("Choosing the switches again")
            proposal = _proposal(program, best.point or near, clock)
            if proposal is None:
                break
            near, values = proposal
            if values.tobytes() in tried:
                break
            tried.add(values.tobytes())
            outcome = self.method(program.with_pins(values), near, clock).after(best)
            has_gained = outcome.cost < best.cost * (1 - _AS_CHEAP * np.sign(best.cost))
            if has_gained or not best.is_solved:
                best = outcome
            if outcome.is_solved and not has_gained:
                break
        return best

    def _dive(self, program: Program, relaxed: Outcome, clock: Clock) -> Outcome:
        is_switch = program.layout.is_switch
        pinned = np.full(program.width, np.nan)
        outcome = relaxed
        for number in range(_PARTIAL_DIVES + 1):
            if outcome.point is None:
                break
            x, is_fractional = rounded_switches(program, outcome.point.vector(program))
            point = replace(outcome.point, values=outcome.point.values | Point.at(program, x).values)
            if not is_fractional.any():
                return replace(outcome, point=point)
            is_pinned = is_fractional if number < _PARTIAL_DIVES else is_switch
            pinned = np.where(is_pinned & np.isnan(pinned), x, pinned)
            outcome = self.method(program.with_pins(pinned), point, clock).after(outcome)
        return outcome


def rounded_switches(program: Program, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """x with each switch at the value that violates its rows least; and the switches whose rows it still violates."""
    if_off, if_on = _violations(program, x)
    return np.where(program.layout.is_switch, if_on <= if_off, x), np.minimum(if_off, if_on) > 0


def decided_switches(program: Program, x: np.ndarray) -> np.ndarray:
    """Pins for the switches that could not take their other value at x, such as those of stations that carry gas."""
    if_off, if_on = _violations(program, x)
    return np.where(np.maximum(if_off, if_on) > 0, if_on <= if_off, np.nan)


def _violations(program: Program, x: np.ndarray) -> list[np.ndarray]:
    """How far each switch's rows are violated at x if it is 0, and if it is 1. Any other unknown has 0."""
    layout = program.layout
    of_switches = (program.rows.matrix @ diagonal(1.0 * layout.is_switch) != 0).T
    weight = np.where(layout.rows_with(Role.EXCLUSION), _EXCLUSION_WEIGHT, 1)
    violations = []
    for value in (0, 1):
        rows = program.rows(np.where(layout.is_switch, value, x))
        excess = np.where(layout.is_equality, abs(rows), rows) - layout.row_tolerance
        violations.append(of_switches @ (weight * np.maximum(excess, 0)))
    return violations


def _proposal(program: Program, near: Point, clock: Clock) -> tuple[Point, np.ndarray] | None:
    """The MILP's point, and the values to pin: those of its switches, and NaN elsewhere."""
    is_switch = program.layout.is_switch
    iterate = Iterate(program)
    iterate.start_from(near)
    iterate.loosen()
    iterate.x[is_switch] = np.ceil(iterate.bounds.lower[is_switch] - 1e-6)
    problem = iterate.subproblem(iterate.local_model(0)._replace(hessian=program.quadratic_cost))
    problem = replace(problem, is_integer=np.pad(is_switch, (0, problem.width - program.width)))
    solution = solve(problem, Highs(), Stopping(1e-6, _AS_CHEAP * iterate.cost_size, clock, _MOST_NODES))
    if solution.step is None:
        return None
    x = iterate.x + solution.step[: program.width]
    return replace(near, values=Point.at(program, x).values), np.where(is_switch, np.rint(x), np.nan)
