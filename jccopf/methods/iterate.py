"""A point on its way to the optimum: the convex subproblem around it, its distance from the exact model, its prices.

Every method that takes steps shares this. It keeps the working set and the lazy rows that are in play, so a method
only says how it treats the curves.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jccopf.backends.problem import ConvexProblem, MultiplierGuess, Rows, Solution
from jccopf.methods.presolve import Presolve
from jccopf.methods.projection import project
from jccopf.methods.working_set import WorkingSet
from jccopf.program.affine import Ranges, diagonal
from jccopf.program.curves import FLOW_TOLERANCE
from jccopf.program.program import Pieces, Point, Program, RowGenerator

LINEAR, CURVED, FIRST_LAZY = range(3)  # the groups of a subproblem's rows; each set of lazy rows has its own

_SECANT_FLOW = 2  # in typical flows
_EXPENSIVE = 5  # in typical costs: at a cold start, what costs more is guessed to stay unused
_DENSE = 4  # lazy rows with more entries than this for each unknown make most of the QP
_LARGEST_CLIQUE = 300  # a separator is factored as a dense block, so a larger one costs more than it saves


class LocalModel(NamedTuple):
    groups: list[Rows]
    hessian: sp.csr_array
    linear_rows: np.ndarray  # the rows of the program that are in the linear group


class Iterate:
    """The point is `x`. Rows that the point cannot keep are soft, at the `penalty` for a typical violation."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.curves = program.curve_stack
        self.generators = [lazy.generator(program) for lazy in program.lazy]
        self.is_curved = np.zeros(program.width, bool)
        self.is_curved[self.curves.terms.matrix.indices] = True
        in_use = np.any([self.is_curved, *(rows.columns_in_use() for rows in self.generators)], axis=0)
        self.presolve = Presolve(program, in_use)
        self.bounds = Ranges(self.presolve.lower, self.presolve.upper)
        self.has_pieces = any(rows.has_pieces for rows in self.generators)
        self.is_convex = not self.curves.count and not self.has_pieces

        scale = program.scale
        costs = program.cost_sizes
        self.cost_unit = program.typical_cost((self.bounds.lower < self.bounds.upper) & ~program.layout.lazy_columns)
        self.penalty = 10 * max(costs.max(initial=0), 10 * self.cost_unit)
        self.stiffness = self.cost_unit * self.is_curved / scale**2  # of the proximal term, at a weight of 1
        self.working = WorkingSet(program, self.presolve, self.cost_unit)

        self._row_multipliers = np.zeros(len(program.rows))
        self._curve_multipliers = np.zeros(self.curves.count)
        self._lazy_multipliers = [np.zeros(0) for _ in self.generators]
        self._reduced_cost = np.where(costs > _EXPENSIVE * self.cost_unit, program.linear_cost, 0)
        self._are_all_curves_soft = False
        self.x = self._cold_point()

    def _cold_point(self) -> np.ndarray:
        """Zero, but what a curve depends on is in the middle of its range."""
        lower, upper = self.bounds
        x = np.clip(0, lower, upper)
        is_ranged = self.is_curved & np.isfinite(lower) & np.isfinite(upper)
        x[is_ranged] = lower[is_ranged] + np.minimum((upper - lower) / 2, 10 * self.program.scale)[is_ranged]
        x[self.working.held] = lower[self.working.held]
        return x

    def start_from(self, start: Point) -> None:
        """Take the start's values and multipliers, and bring the rows that bind there into play."""
        program = self.program
        self.x = np.clip(start.vector(program, self.x), *self.bounds)
        self.working.start_from(start, self.x)
        for key, span in self.curves.spans.items():
            if key in start.curve_multipliers and start.curve_multipliers[key].size == span.stop - span.start:
                self._curve_multipliers[span] = start.curve_multipliers[key].ravel("F")
        self._lazy_multipliers = [rows.start_from(start) for rows in self.generators]
        if start.is_optimum_of(program):
            for block in program.layout.rules:
                if block.key in start.multipliers and start.multipliers[block.key].shape == block.shape:
                    self._row_multipliers[block.span] = start.multipliers[block.key].ravel("F")
            self._reduced_cost = -(self._row_multipliers * ~self.presolve.is_live) @ program.rows.matrix

    # The subproblem

    def local_model(
        self, proximal: float | np.ndarray, uses_secants: bool = False, omitted: np.ndarray | None = None
    ) -> LocalModel:
        """The rows linearised at x, and the Hessian of the Lagrangian with a proximal term of this weight.

        `omitted` marks the rows of curves that the method models in another way. They are left empty.
        """
        typical_flow = _SECANT_FLOW * self.program.sizes["t/h"] if uses_secants else None
        groups = self._groups_at(self.x, typical_flow)
        if omitted is not None:
            curved = groups[CURVED]
            groups[CURVED] = curved._replace(
                slopes=diagonal(1.0 * ~omitted) @ curved.slopes,
                value=np.where(omitted, 0, curved.value),
                price=np.where(omitted, np.inf, curved.price),
            )
        multipliers = self._curve_multipliers if omitted is None else self._curve_multipliers * ~omitted
        hessian = self.program.quadratic_cost + diagonal(proximal * self.stiffness)
        return LocalModel(groups, hessian + self.curves.hessian(self.x, multipliers), np.flatnonzero(self.working.rows))

    def _groups_at(self, x: np.ndarray, typical_flow: float | None = None) -> list[Rows]:
        program = self.program
        curves = self.curves
        sizes = self.program.sizes
        rows = np.flatnonzero(self.working.rows)
        linear = Rows.hard(program.rows[rows].around(x), program.layout.is_equality[rows])
        other_price = self.penalty / sizes["t/h"] if self._are_all_curves_soft else np.inf
        curve_prices = np.where(curves.is_pipe, self.penalty / sizes["bar"], other_price)
        groups = [linear, Rows(curves.jacobian(x, typical_flow), curves.values(x), curves.is_equality, curve_prices)]
        for generator in self.generators:
            values = generator.values(x)
            prices = np.full(len(values), generator.price)
            if _is_hard(generator):
                # The columns in play may be unable to mend a violated row. Its price then calls others in.
                prices[values > FLOW_TOLERANCE] = self.penalty / sizes["MW"]
            groups.append(Rows(generator.slopes(x), values, np.zeros(len(values), bool), prices))
        return groups

    def subproblem(self, local: LocalModel, complementarity: float | None = None) -> ConvexProblem:
        """With a `complementarity`, the solver starts from the last multipliers; see `MultiplierGuess`."""
        program = self.program
        left_out = self.working.left_out
        problem = ConvexProblem(
            hessian=local.hessian,
            gradient=program.gradient(self.x),
            groups=local.groups,
            lower=np.where(left_out, 0, self.bounds.lower - self.x),
            upper=np.where(left_out, 0, self.bounds.upper - self.x),
            scale=program.scale,
            cost_unit=self.cost_unit,
            separators=[*program.separators, *self._period_separators(local)],
        )
        if complementarity is not None:
            known = [self._row_multipliers[local.linear_rows], self._curve_multipliers, *self._lazy_multipliers]
            problem = replace(problem, guess=MultiplierGuess(known, self._reduced_cost, complementarity))
        for group, generator in enumerate(self.generators, FIRST_LAZY):
            if generator.has_pieces and len(generator):
                problem = _with_pieces(problem, group, generator.pieces(self.x))
        return problem

    def _period_separators(self, local: LocalModel) -> list[np.ndarray]:
        """Where the lazy rows make most of the QP: each period's columns that tie them to the rest of it."""
        width = self.program.width
        lazy = local.groups[FIRST_LAZY:]
        if sum(group.slopes.nnz for group in lazy) < _DENSE * width:
            return []

        def uses(groups: Sequence[Rows]) -> np.ndarray:
            return np.bincount(np.concatenate([group.slopes.indices for group in groups]), minlength=width)

        ties = np.flatnonzero((uses(lazy) > 0) & (uses(local.groups[:FIRST_LAZY]) > 1))
        layout = self.program.layout
        groups = [ties[layout.period_of_column[ties] == period] for period in range(layout.periods)]
        return [group for group in groups if len(group) <= _LARGEST_CLIQUE]

    def loosen(self) -> bool:
        """For a subproblem with no answer: let every column move, and make every curve soft. Did anything change?"""
        were_any_hard = not self._are_all_curves_soft and not self.curves.is_pipe.all()
        self._are_all_curves_soft = True
        return self.working.release_all() | were_any_hard

    def take(self, solution: Solution) -> bool:
        """Move by a subproblem's solution. Did the new point call for rows or columns that the subproblem lacked?"""
        assert solution.step is not None
        width = self.program.width
        working = self.working
        self.x = x = np.where(working.left_out, self.x, np.clip(self.x + solution.step[:width], *self.bounds))
        working.update_levels(x)
        self._row_multipliers[working.rows] = solution.multipliers[LINEAR]
        self._curve_multipliers = solution.multipliers[CURVED]
        self._reduced_cost = solution.reduced_cost[:width]
        has_grown = False
        for number, generator in enumerate(self.generators):
            kept = solution.multipliers[FIRST_LAZY + number][generator.drop_slack_rows(x)]
            has_grown |= generator.add_violated(x)
            self._lazy_multipliers[number] = np.concatenate([kept, np.zeros(len(generator) - len(kept))])
        has_grown |= working.price_columns(x, self._reduced_cost)
        return working.add_violated(x) | has_grown

    def penalised_violation(self, local: LocalModel, solution: Solution) -> float:
        """How far the solution violates rows that must hold, in typical amounts; 0 if none paid its full price."""
        # By group: the rows that count. A curve counts only where the exact model is violated too.
        counted: dict[int, np.ndarray | bool] = {CURVED: self.curves.mismatch(self.x)[1] > 1}
        counted |= {group: True for group, rows in enumerate(self.generators, FIRST_LAZY) if _is_hard(rows)}
        total = 0.0
        for group, counts in counted.items():
            price = local.groups[group].price
            violation = solution.violations[group]
            has_paid = (abs(solution.multipliers[group]) > 0.9 * price) & (violation > 1e-7) & counts
            total += violation[has_paid] @ price[has_paid]
        return total / self.penalty

    # The point

    @property
    def has_negative_gas_price(self) -> bool:
        """Then it pays to burn gas for nothing, and the cost is concave in some directions."""
        multipliers = self._row_multipliers[self.program.layout.is_gas_balance & self.working.rows]
        return bool(self.curves.count and (multipliers * self.program.sizes["t/h"] > 1e-2 * self.cost_unit).any())

    @property
    def cost(self) -> float:
        return self.program.cost(self.x)

    @property
    def cost_size(self) -> float:
        """What the cost would be if no part cancelled another."""
        program = self.program
        x = self.x
        return float(abs(program.linear_cost) @ abs(x) + x @ (program.quadratic_cost @ x) / 2 + self.cost_unit)

    @property
    def cost_of_mismatch(self) -> float:
        """What it should cost to mend the curves, at their last prices."""
        return float(self._curve_multipliers @ self.curves.values(self.x))

    def error(self) -> float:
        """The worst violation of any rule, in multiples of its tolerance."""
        return self._error_and_values(self.x, self._paid_violations())[0]

    def _paid_violations(self) -> list[np.ndarray | float]:
        """For each set of lazy rows, how far x violates those that are soft. That much is paid for, and no error."""
        return [0.0 if _is_hard(rows) else np.maximum(rows.values(self.x), 0) for rows in self.generators]

    def _error_and_values(self, x: np.ndarray, paid: list[np.ndarray | float]) -> tuple[float, np.ndarray]:
        """The values are those of the rows in play."""
        layout = self.program.layout
        of_rows = np.where(self.presolve.is_live, self.program.rows(x), 0)
        of_curves, curve_errors = self.curves.mismatch(x)
        of_lazy = [rows.values(x) - allowed for rows, allowed in zip(self.generators, paid, strict=True)]
        errors = [
            np.where(layout.is_equality, abs(of_rows), of_rows) / layout.row_tolerance,
            np.maximum(self.bounds.lower - x, x - self.bounds.upper) / FLOW_TOLERANCE,
            curve_errors,
            *(values / FLOW_TOLERANCE for values in of_lazy),
            np.array([rows.worst_violation(x) / FLOW_TOLERANCE for rows in self.generators if _is_hard(rows)]),
        ]
        values = np.concatenate([of_rows[self.working.rows], of_curves, *of_lazy])
        return float(np.max([error.max(initial=0) for error in errors])), values

    def projected(self, gives_up_early: bool = False) -> np.ndarray | None:
        """A point nearby where the exact model holds, if Newton steps find one."""
        bounds = Ranges(*(np.where(self.working.left_out, self.x, bound) for bound in self.bounds))
        paid = self._paid_violations()

        def error_at(x: np.ndarray) -> tuple[float, np.ndarray]:
            self.working.update_levels(x)
            return self._error_and_values(x, paid)

        def rows_at(x: np.ndarray) -> list[Rows]:
            groups = zip(self._groups_at(x), [0.0, 0.0, *paid], strict=True)
            return [group._replace(value=group.value - allowed) for group, allowed in groups]

        return project(self.x, bounds, self.program.scale, rows_at, error_at, gives_up_early)

    def point(self) -> Point:
        """The values, with the multipliers of the last subproblem."""
        program = self.program
        of_rows = self.presolve.all_multipliers(self._row_multipliers * self.working.rows, self._reduced_cost)
        multipliers = {block.key: block.of(of_rows) for block in program.layout.rules}
        for generator, of_active in zip(self.generators, self._lazy_multipliers, strict=True):
            for key, prices in generator.named(of_active).items():
                multipliers[key] = multipliers.get(key, 0) + prices
        of_curves = {
            key: self._curve_multipliers[span].reshape((program.layout.periods, -1), order="F")
            for key, span in self.curves.spans.items()
        }
        return Point(Point.at(program, self.x).values, multipliers, of_curves)


def _is_hard(generator: RowGenerator) -> bool:
    return generator.price == np.inf


def _with_pieces(problem: ConvexProblem, group: int, pieces: Pieces) -> ConvexProblem:
    """Add piecewise-linear terms to a group's rows. Each piece is a column, and a further row sums them."""
    rows, _, per_side = pieces.slopes.shape
    first = problem.width
    count = pieces.slopes.size
    problem = problem.with_columns(np.zeros(count), np.tile(pieces.lengths, 2 * rows), np.ones(count))

    def by_pieces(factors: np.ndarray) -> sp.csr_array:
        arrays = (factors.ravel(), first + np.arange(count), 2 * per_side * np.arange(rows + 1))
        return sp.csr_array(arrays, shape=(rows, problem.width))

    groups = list(problem.groups)
    groups[group] = groups[group]._replace(slopes=groups[group].slopes + by_pieces(pieces.slopes))
    argument = Rows(pieces.argument, np.zeros(rows), np.ones(rows, bool), np.full(rows, np.inf)).widened(problem.width)
    signs = np.broadcast_to([[-1.0], [1.0]], pieces.slopes.shape)
    return replace(problem, groups=[*groups, argument._replace(slopes=argument.slopes + by_pieces(signs))])
