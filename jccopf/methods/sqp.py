"""Sequential quadratic programming, the default method.

q·|q| has a continuous derivative, so every curve c can be linearised with no binaries. Each round solves

    minimise    ∇f·step + step·(∇²f + convex part of Σ λ·∇²c + proximal·D)·step / 2 + penalty·Σ slack
    subject to  c(x) + ∇c(x)·step = 0, or ≤ 0, up to a slack; and the linear rows that are in play

1. The first QP takes a secant through a typical flow, so that no pipe starts flat.
2. Early QPs are solved loosely, and each starts from the last one's multipliers.
3. When the error stops shrinking, the proximal weight grows. When slacks stay in use, the penalty does.
4. Once a step is worth next to nothing, a projection moves the point onto the exact model.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np

from jccopf.backends import DEFAULT_BACKEND, second_opinion
from jccopf.backends.problem import Solution, Stopping
from jccopf.backends.scaling import Backend, solve
from jccopf.clock import Clock
from jccopf.methods.iterate import Iterate, LocalModel
from jccopf.methods.outcome import Outcome, Round
from jccopf.program.program import Point, Program, Status

_log = logging.getLogger(__name__)

MOST_ROUNDS = 100
# The relative fall in cost below which a round counts as the last. With a negative gas price a long slide may follow a
# small step. Free shares creep on long after it matters.
_SETTLED = 1e-5
_SETTLED_IF_NEGATIVE_PRICE = 3e-6
_SETTLED_IF_FREE_SHARES = 2e-5
# From another optimum a longer step may be the last too, if no more than this part of the cost seems left to gain.
_LEFT_WHEN_WARM = 6e-5
_LEFT_OF_A_STEP = 0.02  # the part of a step's worth that the next one gains, as Newton's method converges here
_SLIDE = 3  # with a negative gas price, the steps to come may be worth so many times the last

# Proximal weights. A larger one shortens the steps, which is safer and slower.
_FIRST_PROXIMAL = 1e-3
_WARM_PROXIMAL = 3e-4
_PROXIMAL = 1e-4
_MOST_PROXIMAL = 1e4
_ENOUGH_PROGRESS = 0.7  # the error must shrink to this part in a round, or the weight grows

_FEW_UNKNOWNS = 3000  # further iterations on so small a QP cost next to nothing
_WORTH_AFTER_GROWTH = 1e-3  # a QP with further rows or columns may have this far to go, however short the last step

# A larger step reaches an exact penalty in fewer rounds, and leaves the QPs worse conditioned.
_PENALTY_STEP = 30
# More raises solve a few more degenerate cases, and delay the verdict on an infeasible one.
_MOST_RAISES = 6
_MOST_FRUITLESS_RAISES = 3  # those after which the violation has not halved


@dataclass(frozen=True)
class Sqp:
    backend: Backend = DEFAULT_BACKEND

    def __call__(self, program: Program, start: Point | None, clock: Clock) -> Outcome:
        return _SqpRun(program, self.backend, clock).run(start)


class _SqpRun:
    def __init__(self, program: Program, backend: Backend, clock: Clock) -> None:
        self._iterate = Iterate(program)
        self._backend = backend
        self._clock = clock
        self._proximal = _PROXIMAL
        self._allowed_gap = 0.0  # the part of the cost by which a warm start may stop short of the optimum
        self._qp_gap = np.inf  # relative, of the last QP
        self._error = np.inf
        self._violation = np.inf  # of the last round
        self._violation_at_raise = np.inf
        self._raises = 0  # of the penalty
        self._fruitless_raises = 0
        self._rounds: list[Round] = []
        self._notes: tuple[str, ...] = ()
        self._fallback = Outcome("not_converged")  # the cheapest exact point of rounds that cannot settle

    def run(self, start: Point | None) -> Outcome:
        iterate = self._iterate
        if not iterate.presolve.is_feasible:
            return Outcome("infeasible")
        if start is not None:
            iterate.start_from(start)
        if start is not None and start.is_optimum_of(iterate.program):
            # The first step is meant to be the last, so pressures that cost nothing must not wander.
            self._allowed_gap = _LEFT_WHEN_WARM
            self._proximal = _WARM_PROXIMAL
        worth = 1.0 if start is None else 1e-2  # of the last step, as a part of the cost
        for number in range(1, MOST_ROUNDS + 1):
            if self._clock.has_run_out():
                break
            uses_secants = start is None and number == 1 and not iterate.is_convex
            local, solution = self._solve_qp(uses_secants, worth)
            if solution.status != "solved":
                return self._ended("infeasible" if solution.status == "infeasible" else "not_converged")
            before = iterate.x
            has_grown = iterate.take(solution)
            violation = iterate.penalised_violation(local, solution)
            worth = self._worth_of_step(local, before)
            is_solved = not (has_grown or violation or uses_secants) and self._finish(local, worth, before)
            self._rounds.append({"round": number, "cost": iterate.cost, "gap": iterate.curves.gap(iterate.x)})
            _log.info("round %(round)d: cost %(cost).2f, gap %(gap).1e", self._rounds[-1])
            if is_solved:
                return self._solved()
            if violation and not self._raise_penalty(violation, has_grown):
                return self._ended("infeasible")
            self._violation = violation or np.inf
            if has_grown or violation:
                worth = max(worth, _WORTH_AFTER_GROWTH)
            if number == 1:
                self._proximal = _PROXIMAL
            self._damp(has_grown)
            if self._raises and self._error <= 1 and not has_grown and iterate.cost < self._fallback.cost:
                self._fallback = Outcome("solved", iterate.point(), iterate.cost)
        return self._ended("not_converged")

    def _solve_qp(self, uses_secants: bool, worth: float) -> tuple[LocalModel, Solution]:
        """A QP with no answer is tried again: with every column and with soft curves, and then by a second solver."""
        iterate = self._iterate
        self._qp_gap = self._gap_for(uses_secants, worth)
        stopping = Stopping(
            float(np.clip(10 * self._qp_gap, 1e-8, 1e-4)), self._qp_gap * iterate.cost_size, self._clock
        )
        # The last multipliers are as good a guess as the last step was short, unless the penalty has grown since.
        complementarity: float | None = 1.0 if uses_secants else float(np.clip(10 * worth, 1e-3, 3e-2))
        if self._raises > 1:
            complementarity = None

        def attempt(backend: Backend) -> tuple[LocalModel, Solution]:
            local = iterate.local_model(_FIRST_PROXIMAL if uses_secants else self._proximal, uses_secants)
            return local, solve(iterate.subproblem(local, complementarity), backend, stopping)

        local, solution = attempt(self._backend)
        if solution.status != "solved" and iterate.loosen():
            local, solution = attempt(self._backend)
        if solution.status == "failed" and not self._clock.has_run_out():
            other = second_opinion(self._backend)
            local, solution = attempt(other)
            self._notes = (f"{self._backend.name} gave no answer to a QP, so {other.name} stood in.",)
            self._backend = DEFAULT_BACKEND
        return local, solution

    def _gap_for(self, uses_secants: bool, worth: float) -> float:
        """The relative duality gap of the next QP. Far from the optimum, a loose answer does as well."""
        if self._iterate.is_convex or self._raises > 1:
            return 1e-9
        if uses_secants:
            return 1e-3
        gap = float(np.clip(1e-3 * worth, 1e-8, 1e-4))
        return max(gap / 100, 1e-8) if self._iterate.program.width < _FEW_UNKNOWNS else gap

    def _worth_of_step(self, local: LocalModel, before: np.ndarray) -> float:
        """The fall in cost that the last step was worth, as a part of the cost."""
        iterate = self._iterate
        if iterate.is_convex:
            return 0.0
        step = iterate.x - before
        worth = step @ (local.hessian @ step)
        change_of_cost = abs(iterate.cost - iterate.program.cost(before))
        if iterate.has_negative_gas_price:
            worth = _SLIDE * max(worth, change_of_cost)
        elif iterate.has_pieces:
            worth = max(worth, change_of_cost)
        return worth / iterate.cost_size

    def _finish(self, local: LocalModel, worth: float, before: np.ndarray) -> bool:
        """Project the point onto the exact model, if next to nothing is then left to gain. Returns whether it did."""
        iterate = self._iterate
        settled = _SETTLED_IF_NEGATIVE_PRICE if iterate.has_negative_gas_price else _SETTLED
        settled = _SETTLED_IF_FREE_SHARES if iterate.has_pieces else settled
        if self._qp_gap > max(settled / 3, self._allowed_gap / 5):
            return False  # the QP was solved too loosely to be the last
        most_rise = 3 * settled * iterate.cost_size  # in cost, by the projection
        if worth > settled:
            spare = self._allowed_gap * iterate.cost_size - self._left_to_gain(local, worth, iterate.x - before)
            if spare < 0 or settled != _SETTLED or self._raises:
                return False
            most_rise = spare + iterate.cost_of_mismatch
        exact = iterate.projected(gives_up_early=worth > settled)
        if exact is None or iterate.program.cost(exact) - iterate.cost > most_rise:
            return False
        iterate.x = exact
        return True

    def _left_to_gain(self, local: LocalModel, worth: float, step: np.ndarray) -> float:
        """An estimate, in $, after a long step.

        It is a part of that step's worth, plus what the proximal term held back, plus half of how far the curves'
        mismatch is from what their curvature predicted.
        """
        iterate = self._iterate
        held_back = self._proximal * iterate.stiffness @ step**2 / 2
        predicted = step @ (local.hessian @ step - iterate.program.quadratic_cost @ step) / 2 - held_back
        return _LEFT_OF_A_STEP * worth * iterate.cost_size + held_back + abs(predicted - iterate.cost_of_mismatch) / 2

    def _raise_penalty(self, violation: float, has_grown: bool) -> bool:
        """Raise the penalty where the rounds do not reduce the violation. Returns False once that no longer helps.

        A pipe whose ends are forced to one pressure has no finite multiplier, so it may take many raises.
        """
        is_unmoved = not self._raises and 0.9 < violation / self._violation < 1.1
        if has_grown and not is_unmoved:
            return True
        if violation > 0.9 * self._violation:
            self._iterate.penalty *= _PENALTY_STEP
            self._raises += 1
            self._fruitless_raises += violation > self._violation_at_raise / 2
            self._violation_at_raise = violation
        return self._fruitless_raises < _MOST_FRUITLESS_RAISES and self._raises <= _MOST_RAISES

    def _damp(self, has_grown: bool) -> None:
        """Shorten the steps when the error stops shrinking; otherwise they can cycle."""
        error = self._iterate.error()
        if not has_grown and error > max(_ENOUGH_PROGRESS * self._error, 1):
            self._proximal = min(10 * self._proximal, _MOST_PROXIMAL)
        self._error = error

    def _solved(self) -> Outcome:
        iterate = self._iterate
        return Outcome(
            "solved",
            iterate.point(),
            iterate.cost,
            tuple(self._rounds),
            notes=self._notes,
            has_negative_gas_price=iterate.has_negative_gas_price,
        )

    def _ended(self, status: Status) -> Outcome:
        rounds = tuple(self._rounds)
        if self._fallback.is_solved:
            note = "The limits force a pipe's ends to one pressure, or nearly, so the cost did not settle."
            return Outcome("solved", self._fallback.point, self._fallback.cost, rounds, notes=(note,))
        return Outcome("time_limit" if self._clock.has_run_out() else status, rounds=rounds)
