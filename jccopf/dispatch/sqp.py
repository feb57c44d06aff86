"""The default method: a sequence of QPs, each on the curves as linearised at the last point."""

from __future__ import annotations

import logging

import numpy as np
import scipy.sparse as sp

from jccopf.dispatch.curves import FLOW_TOLERANCE, Curves
from jccopf.dispatch.lines import LineLimits
from jccopf.dispatch.outcome import Clock, Outcome, Point, Status
from jccopf.dispatch.presolve import Presolve
from jccopf.dispatch.projection import project
from jccopf.dispatch.share_margins import with_share_margins
from jccopf.dispatch.solvers import DEFAULT_SOLVER, SECOND_OPINION, Accuracy
from jccopf.dispatch.subproblem import Rows, Step, Subproblem
from jccopf.dispatch.working_set import TOLERANCE, WorkingSet, widened
from jccopf.model.program import Program

_log = logging.getLogger(__name__)

MOST_ROUNDS = 100


class K:
    prox = 1e-4
    settled = 3e-6
    hold = True
    flow = 2
    price = 10
    first = 1e-3
    debug = False
    grow = 10
    shrink = 0.7


class Sqp:
    """`pinned` holds NaN, or a value for each unknown to keep. With a `line_price`, lines may be overloaded at it."""

    def __init__(
        self,
        program: Program,
        solver: str,
        clock: Clock,
        pinned: np.ndarray | None = None,
        line_price: float | None = None,
    ) -> None:
        self._program, self._solver, self._clock, self._line_price = program, solver, clock, line_price
        self._curves, self._lines, layout = Curves(program), LineLimits(program), program.layout
        self._is_curved = np.zeros(len(layout.scale), bool)
        self._is_curved[self._curves.terms.matrix.indices] = True
        self._presolve = Presolve(program, self._is_curved | self._lines.in_use(), pinned)
        self._lower, self._upper = self._presolve.lower, self._presolve.upper
        self._is_convex = not self._curves.count and not self._lines.has_free_shares

        costs = (abs(program.linear_cost) + program.quadratic_cost.diagonal() * layout.scale) * layout.scale
        usual = costs[(costs > 0) & (self._lower < self._upper) & ~layout.rare_columns]
        self._cost_unit = float(np.median(usual)) if len(usual) else max(costs.max(initial=0), 1.0)
        self._price = K.price * max(costs.max(initial=0), 10 * self._cost_unit)  # of breaking a row by a typical amount
        self._proximal = K.prox
        self._working = WorkingSet(program, self._presolve, self._cost_unit)
        self._multipliers = np.zeros(self._curves.count)
        self._rounds: list[dict[str, float]] = []

    def run(self, start: Point | None = None) -> Outcome:
        """`infeasible` means that the rounds got stuck, not that no dispatch exists."""
        if not self._presolve.is_feasible:
            return Outcome("infeasible")
        x, is_cold = self._first_point(start), start is None
        error = previous_error = np.inf
        decrease, raises, least_broken = (1.0 if is_cold else 1e-4), 0, np.inf
        for number in range(1, MOST_ROUNDS + 1):
            if self._clock.left <= 0:
                return self._ended("time_limit")
            size = self._cost_size(x)
            rows, groups, hessian = self._linearised(x, secant=is_cold and number == 1)
            gap = 1e-9 if self._is_convex else float(np.clip(1e-3 * decrease, 1e-8, 1e-4))
            step = self._step(x, groups, hessian, Accuracy(float(np.clip(gap * 10, 1e-8, 1e-4)), gap * size))
            if isinstance(step, str):
                return self._ended(
                    "time_limit" if self._clock.left <= 0 else "infeasible" if step == "infeasible" else "not_converged"
                )
            watched = self._lines.watched
            change = step.change[: len(x)]
            x = np.where(self._working.still, x, np.clip(x + change, self._lower, self._upper))
            self._multipliers = step.multipliers[1]
            self._working.sum_levels(x)
            may_hold = self._program.layout.rare_columns | (
                K.hold and not self._is_convex and (number > 1 or not is_cold)
            )
            grew = self._working.reprice(x, step.reduced_cost[: len(x)], may_hold)
            grew |= self._working.take_broken(x) | self._lines.watch_broken(self._lines.excess(x))

            error = self._error(x)
            size = self._cost_size(x)
            decrease = 0.0 if self._is_convex else change @ hessian @ change / size
            if self._lines.has_free_shares:
                decrease = max(decrease, abs(self._program.cost(x) - self._program.cost(x - change)) / size)
            self._record(number, x)
            broken = self._price_paid(groups, step)
            if K.debug:
                from jccopf.dispatch.solvers import STATS

                print(
                    number,
                    f"{self._program.cost(x):.2f} err {error:.2g} dec {decrease:.1e} prox {self._proximal:.0e} broken {broken:.1e} grew {grew} L{len(self._lines)}",
                    STATS[-1],
                )
            if (
                not grew
                and not broken
                and decrease <= K.settled
                and not (is_cold and number == 1 and not self._is_convex)
            ):
                exact = self._projected(x)
                if exact is not None:
                    self._rounds.pop()
                    self._record(number, exact)
                    return self._solved(exact, rows, watched, step)
            if broken and not grew:
                if broken > 0.9 * least_broken:
                    if raises == 2:
                        return self._ended("infeasible")
                    self._price, raises = 30 * self._price, raises + 1
                least_broken = broken
            if not grew and error > K.shrink * previous_error and error > 1:
                self._proximal = min(K.grow * self._proximal, 1e4)
            previous_error = error
        return self._ended("not_converged")

    def _first_point(self, start: Point | None) -> np.ndarray:
        lower, upper = self._lower, self._upper
        x = np.clip(0, lower, upper)
        middle = self._is_curved & np.isfinite(lower) & np.isfinite(upper)
        x[middle] = np.minimum(
            (lower[middle] + upper[middle]) / 2, lower[middle] + 10 * self._program.layout.scale[middle]
        )
        x[self._working.held] = lower[self._working.held]
        if start is None:
            return x
        x = np.clip(start.vector(self._program, x), lower, upper)
        self._working.start_from(start, x)
        for key, span in self._curves.spans.items():
            if key in start.curve_multipliers:
                self._multipliers[span] = start.curve_multipliers[key].ravel("F")
        if start.line_multipliers is not None:
            self._lines.watch(widened(start.line_multipliers > TOLERANCE))
        return x

    def _linearised(self, x: np.ndarray, secant: bool = False) -> tuple[np.ndarray, list[Rows], sp.csr_array]:
        program, curves, layout = self._program, self._curves, self._program.layout
        rows = np.flatnonzero(self._working.rows)
        linear = Rows(
            program.rows.matrix[rows], program.rows(x)[rows], layout.is_equality[rows], np.full(len(rows), np.inf)
        )
        value, slopes, curvature = curves.near(x, self._multipliers, K.flow * layout.sizes["t/h"] if secant else None)
        curved = Rows(
            slopes, value, curves.is_equality, np.where(curves.is_pipe, self._price / layout.sizes["bar"], np.inf)
        )
        excess = self._lines.excess(x)[tuple(self._lines.watched)]
        # Where the point breaks a line, the columns in play may be unable to mend it. Its price then calls others in.
        price = np.where(excess > FLOW_TOLERANCE, self._price / layout.sizes["MW"], np.inf)
        lines = Rows(
            self._lines.slopes,
            excess,
            np.zeros(len(excess), bool),
            price if self._line_price is None else np.full(len(excess), self._line_price),
        )
        proximal = sp.diags_array(
            (K.first if secant else self._proximal) * self._cost_unit * self._is_curved / layout.scale**2
        )
        return rows, [linear, curved, lines], sp.csr_array(curvature + proximal + program.quadratic_cost)

    def _step(self, x: np.ndarray, groups: list[Rows], hessian: sp.csr_array, accuracy: Accuracy) -> Step | str:
        """A QP with no answer is tried again: with every column and with soft curves, and then by a second solver."""
        gradient = self._program.linear_cost + self._program.quadratic_cost @ x

        def attempt(solver: str) -> Step | str:
            still = self._working.still
            lower, upper = np.where(still, 0, self._lower - x), np.where(still, 0, self._upper - x)
            problem = Subproblem(hessian, gradient, groups, lower, upper, self._program.layout.scale, self._cost_unit)
            if self._lines.has_free_shares and len(self._lines):
                problem = with_share_margins(problem, self._lines, x)
            return problem.solve(solver, accuracy, self._clock.left)

        step = attempt(self._solver)
        if isinstance(step, str) and (self._working.release_all() or not self._curves.is_pipe.all()):
            groups[1] = groups[1]._replace(
                price=np.minimum(
                    groups[1].price,
                    np.where(self._curves.is_pipe, np.inf, self._price / self._program.layout.sizes["t/h"]),
                )
            )
            step = attempt(self._solver)
        if step == "failed" and self._clock.left > 0:
            step = attempt(SECOND_OPINION if self._solver == DEFAULT_SOLVER else DEFAULT_SOLVER)
        return step

    def _price_paid(self, groups: list[Rows], step: Step) -> float:
        """How far the rows that must hold gave way, in typical amounts; 0 if none paid its full price."""
        soft = (1, 2) if self._line_price is None else (1,)
        total = 0.0
        for i in soft:
            paid = (abs(step.multipliers[i]) > 0.9 * groups[i].price) & (step.broken[i] > 1e-7)
            total += step.broken[i][paid] @ groups[i].price[paid]
        return total / self._price

    def _error(self, x: np.ndarray) -> float:
        """The worst breach of any rule, in tolerances."""
        value = np.where(self._presolve.is_live, self._program.rows(x), 0)
        linear = np.where(self._program.layout.is_equality, abs(value), value) / self._program.layout.row_tolerance
        lines = self._lines.excess(x).max(initial=0) / FLOW_TOLERANCE if self._line_price is None else 0
        outside = np.maximum(self._lower - x, x - self._upper) / FLOW_TOLERANCE
        return float(
            np.max([linear.max(initial=0), lines, outside.max(initial=0), self._curves.mismatch(x)[1].max(initial=0)])
        )

    def _projected(self, x: np.ndarray) -> np.ndarray | None:
        still = self._working.still | self._lines.share_columns()
        sleeping = self._working.still & ~self._working.held

        def error_at(point: np.ndarray) -> float:
            self._working.sum_levels(point)
            return self._error(point)

        lower = np.where(still, x, self._lower)
        upper = np.where(still, x, self._upper)
        count = 3 if self._line_price is None else 2
        exact = project(
            x, lower, upper, self._program.layout.scale, lambda point: self._linearised(point)[1][:count], error_at
        )
        if K.debug:
            from jccopf.dispatch.projection import TRACE

            print("  project", TRACE, exact is not None and self._program.cost(exact))
            TRACE.clear()
        if exact is None or self._program.cost(exact) - self._program.cost(x) > 3 * K.settled * self._cost_size(x):
            return None
        return exact

    def _cost_size(self, x: np.ndarray) -> float:
        """What the cost would be with no part cancelling another."""
        return float(
            abs(self._program.linear_cost) @ abs(x) + x @ self._program.quadratic_cost @ x / 2 + self._cost_unit
        )

    def _record(self, number: int, x: np.ndarray) -> None:
        self._rounds.append({"round": number, "cost": self._program.cost(x), "gap": self._curves.gap(x)})
        _log.info("round %(round)d: cost %(cost).2f, gap %(gap).1e", self._rounds[-1])

    def _ended(self, status: Status) -> Outcome:
        return Outcome(status, rounds=self._rounds)

    def _solved(self, x: np.ndarray, rows: np.ndarray, watched: np.ndarray, step: Step) -> Outcome:
        program, periods = self._program, self._program.window.case.periods
        of_rows, of_lines = np.zeros(len(self._working.rows)), np.zeros(self._lines.shape)
        of_rows[rows], of_lines[tuple(watched)] = step.multipliers[0], step.multipliers[2]
        of_rows = self._presolve.all_multipliers(of_rows, step.reduced_cost[: len(x)])
        point = Point(
            Point.at(program, x).values,
            {block.key: block.of(of_rows) for block in program.layout.rules},
            {
                key: self._multipliers[span].reshape((periods, -1), order="F")
                for key, span in self._curves.spans.items()
            },
            of_lines,
        )
        return Outcome("solved", point, program.cost(x), self._rounds)
