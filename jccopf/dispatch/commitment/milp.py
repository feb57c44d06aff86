"""A linear program with binaries and cuts, and the ways to solve it.

It is solved relaxed, by a `dive`, by the branch and bound of `tree`, or by the branch and cut of HiGHS.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from jccopf.backends import highs, scaling
from jccopf.backends.piqp import Piqp
from jccopf.backends.problem import ConvexProblem, Rows, Stopping
from jccopf.clock import Clock
from jccopf.dispatch.commitment import lp
from jccopf.dispatch.commitment.dive import dive
from jccopf.dispatch.commitment.lp import INTEGRAL, MilpAnswer
from jccopf.dispatch.commitment.symmetry import Groups, LinearProgram, Quotient
from jccopf.dispatch.commitment.tree import Goal, Integers, Tree, with_counts
from jccopf.elements.linear import Role
from jccopf.methods.presolve import Presolve
from jccopf.program.affine import Affine, Ranges
from jccopf.program.program import Program

# PIQP factors either unit by unit or period by period, so one of the two must be few. On a small LP, HiGHS is quicker.
_WIDEST_FACTOR = 48
_FEW_COLUMNS = 1000
_PERIODS_IN_A_BLOCK = 12  # of a long horizon, between two of PIQP's separators
_PIQP = Piqp(most_iterations=150, relative_tolerance=1e-7, obeys_clock=True)
_PIQP_RESIDUAL = 1e-6

_FEWEST_CHECKPOINTS = 8  # a search that is allowed fewer would hardly get past its first LP


@dataclass(frozen=True, eq=False)
class Cut:
    """Rows that are at most 0, or equal to it. They may use columns past the program's, which are free of bounds."""

    name: str  # it ends in the rows' unit
    rows: Affine
    role: Role = Role.PLAIN
    is_equality: bool = False


class Allowance(NamedTuple):
    """The work that branch and cut may do in all, and how much of it after it has its first answer.

    The units are those of `highs.WorkLimit`.
    """

    work: float
    after_first_answer: float = np.inf


class Milp:
    """The program's rows and linear cost. Its curves and lazy rows enter only as cuts, and its switches are relaxed.

    `binaries` are columns (periods x generators). `pinned` has their shape, and holds NaN or a value to fix one at.
    A binary that stands for the part of a group that is on goes from 0 to 1 in so many `steps`.
    """

    def __init__(
        self, program: Program, binaries: np.ndarray, pinned: np.ndarray | None = None, steps: np.ndarray | int = 1
    ) -> None:
        self._program = program
        self._binaries = binaries.ravel().astype(np.int32)
        self._shape = binaries.shape
        self._suits_piqp = min(binaries.shape) <= _WIDEST_FACTOR and program.width > _FEW_COLUMNS
        self._lower, self._upper, is_live = _presolved(program, binaries, pinned, steps)
        self._rows = Rows.hard(program.rows[np.flatnonzero(is_live)], program.layout.is_equality[is_live])
        self._rows_of_cuts: dict[Cut, range] = {}
        self._model = lp.new_model()
        highs.add_columns(self._model, program.linear_cost, self._lower, self._upper)
        highs.add_rows(self._model, self._rows.slopes, -self._rows.value, self._rows.is_equality)
        self._model.changeObjectiveOffset(program.fixed_cost)

    @property
    def work_from_cold(self) -> float:
        """About the work of solving the relaxation by the simplex method, which takes a pivot for each row."""
        return lp.WORK_OF_A_PIVOT * self._model.getNumRow() ** 2

    def set_cuts(self, cuts: Sequence[Cut]) -> None:
        """Replace the cuts. Those that stay keep their rows, so that the simplex method keeps its basis."""
        model = self._model
        for cut in self._rows_of_cuts.keys() - set(cuts):
            for row in self._rows_of_cuts.pop(cut):
                model.changeRowBounds(row, -np.inf, np.inf)
        for cut in cuts:
            if cut not in self._rows_of_cuts:
                unbounded = np.full(max(cut.rows.width - model.getNumCol(), 0), np.inf)
                highs.add_columns(model, np.zeros(len(unbounded)), -unbounded, unbounded)
                self._rows_of_cuts[cut] = range(model.getNumRow(), model.getNumRow() + len(cut.rows))
                highs.add_rows(model, cut.rows.matrix, -cut.rows.offset, cut.is_equality)

    def linear_program(self) -> LinearProgram:
        """The relaxation with its cuts."""
        width = self._model.getNumCol()
        groups = [self._rows.widened(width), *self._cut_rows(width)]
        matrix = sp.vstack([rows.slopes for rows in groups], format="csr")
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        rhs = -np.concatenate([rows.value for rows in groups])
        is_equality = np.concatenate([rows.is_equality for rows in groups])
        further = (0, width - self._program.width)
        return LinearProgram(
            np.pad(self._program.linear_cost, further),
            np.pad(self._lower, further, constant_values=-np.inf),
            np.pad(self._upper, further, constant_values=np.inf),
            matrix,
            np.where(is_equality, rhs, -np.inf),
            rhs,
        )

    def _cut_rows(self, width: int) -> list[Rows]:
        return [Rows.hard(cut.rows.widened(width), cut.is_equality) for cut in self._rows_of_cuts]

    def solve_relaxation(self, clock: Clock) -> MilpAnswer:
        """Solve with the binaries anywhere from 0 to 1. Once PIQP has failed, HiGHS takes over."""
        if self._suits_piqp and clock.left > 0:
            answer = self._relaxation_by_piqp(clock)
            if answer.x is not None:
                return answer
            self._suits_piqp = False
        return lp.solve(self._model, clock)

    def _relaxation_by_piqp(self, clock: Clock) -> MilpAnswer:
        """Its time grows with the periods as its factors do, where that of HiGHS's conjugate gradients grows faster."""
        program = self._program
        costs = (abs(program.linear_cost) * program.scale)[self._lower < self._upper]
        problem = ConvexProblem(
            hessian=sp.csr_array((program.width, program.width)),
            gradient=program.linear_cost,
            groups=[self._rows],
            lower=self._lower,
            upper=self._upper,
            scale=program.scale,
            cost_unit=float(np.median(costs[costs > 0])) if costs.any() else 1.0,
            separators=self._separators(),
        )
        unbounded = np.full(self._model.getNumCol() - program.width, np.inf)
        problem = problem.with_columns(-unbounded, unbounded, np.ones(len(unbounded)))
        problem = replace(problem, groups=[*problem.groups, *self._cut_rows(problem.width)])
        solution = scaling.solve(problem, _PIQP, Stopping(_PIQP_RESIDUAL, 1e-8 * problem.cost_unit, clock))
        if (x := solution.step) is None:
            return MilpAnswer("not_converged")
        # PIQP's own cost may lie above the optimum. The multipliers bound it, for unknowns within a typical size of x.
        near = Ranges(np.maximum(problem.lower, x - problem.scale), np.minimum(problem.upper, x + problem.scale))
        cost = program.fixed_cost + problem.objective(x)
        return MilpAnswer("solved", x, cost, program.fixed_cost + problem.dual_bound(solution, near))

    def _separators(self) -> list[np.ndarray]:
        """On a long horizon, the columns that tie each block of periods to later ones.

        Rows that reach over more than a block, such as a sum over the horizon, are left aside.
        """
        layout = self._program.layout
        if layout.periods <= _WIDEST_FACTOR:
            return []
        period = layout.period_of_column
        entries = self._rows.slopes.tocoo()
        last_period_of_row = np.zeros(entries.shape[0], int)
        np.maximum.at(last_period_of_row, entries.row, period[entries.col])
        is_far = last_period_of_row[entries.row] - period[entries.col] > _PERIODS_IN_A_BLOCK
        is_in_short_row = np.bincount(entries.row, is_far)[entries.row] == 0
        reach = period.copy()
        np.maximum.at(reach, entries.col[is_in_short_row], last_period_of_row[entries.row[is_in_short_row]])
        block_starts = range(_PERIODS_IN_A_BLOCK, layout.periods, _PERIODS_IN_A_BLOCK)
        return [np.flatnonzero((period < first) & (reach >= first)) for first in block_starts]

    def dive(self, clock: Clock, expensive_step: float, by_simplex: bool = False) -> MilpAnswer:
        """A step that adds `expensive_step` of the cost is tried upwards too."""

        def search(model: highspy.Highs, binaries: Integers) -> MilpAnswer:
            root = lp.solve(model, clock, by_simplex)
            return dive(model, root, binaries.columns, binaries.bounds, clock, expensive_step)

        return self._search_presolved(search, clock, np.ones(self._shape[1]))._replace(bound=-np.inf)

    def branch_and_bound(
        self, clock: Clock, work: float, goal: Goal, size_mw: np.ndarray, by_simplex: bool = False
    ) -> MilpAnswer:
        """Search until the goal is reached or the work is done. `size_mw` is that of each generator."""

        def search(model: highspy.Highs, binaries: Integers) -> MilpAnswer:
            integers = with_counts(model, binaries)
            root = lp.solve(model, clock, by_simplex)
            return root if root.x is None else Tree(model, integers, goal, clock).search(root, work)

        return self._search_presolved(search, clock, size_mw)

    def _search_presolved(
        self, search: Callable[[highspy.Highs, Integers], MilpAnswer], clock: Clock, size_mw: np.ndarray
    ) -> MilpAnswer:
        """Run a search on the relaxation of the model as HiGHS presolves it."""
        model = self._model
        self._require_integrality()
        # A column's name is all that tells, after the presolve, which binary it is.
        for place, column in self._named_binaries():
            model.passColName(column, f"on{place}")
        highs.set_time_limit(model, clock)
        highs.interruptibly(model, model.presolve)
        status = model.getModelPresolveStatus().name
        if status == "kTimeout":
            return MilpAnswer("time_limit")
        if status not in ("kReduced", "kNotReduced"):
            return self.branch_and_cut(clock, Allowance(np.inf), gap=0)  # nothing is left to choose

        reduced = model.getPresolvedLp()
        columns = np.flatnonzero([kind == highspy.HighsVarType.kInteger for kind in reduced.integrality_])
        names = reduced.col_names_
        places = np.array([_place_named(names[column]) for column in columns], int)
        period, unit = np.unravel_index(places, self._shape)
        bounds = np.array([reduced.col_lower_, reduced.col_upper_])[:, columns]
        reduced.integrality_ = []
        relaxation = lp.new_model()
        relaxation.passModel(reduced)
        answer = search(relaxation, Integers(columns.astype(np.int32), bounds, size_mw[unit], unit, period))
        if answer.x is None:
            return answer
        solution = highspy.HighsSolution()
        solution.col_value = answer.x[: reduced.num_col_]
        solution.value_valid = True
        highs.interruptibly(model, lambda: model.postsolve(solution))
        return self._in_program(answer._replace(x=np.array(model.getSolution().col_value)))

    def branch_and_cut(
        self,
        clock: Clock,
        allowance: Allowance,
        gap: float,
        seed: int = 0,
        start: np.ndarray | None = None,
        enough: float = -np.inf,
        by_simplex: bool = False,
    ) -> MilpAnswer:
        """Search until the relative gap is reached, the cost is low `enough`, or the allowance is used up.

        `start` holds values of the binaries. With the allowance used up, the status is not_converged.
        """
        model = self._model
        limit = highs.WorkLimit(model, *allowance)
        if allowance.work < _FEWEST_CHECKPOINTS * limit.per_checkpoint:
            return MilpAnswer("not_converged")
        self._require_integrality()
        model.setOptionValue("mip_rel_gap", float(gap))
        model.setOptionValue("random_seed", seed % 2**31)
        model.setOptionValue("objective_target", enough)
        model.setOptionValue("mip_lp_solver", "simplex" if by_simplex else "ipm")
        model.setOptionValue("mip_allow_restart", not by_simplex)
        if start is not None:
            model.setSolution(len(self._binaries), self._binaries, self._integers_of(start))
        return self._in_program(lp.run(model, clock))._replace(bound=model.getInfo().mip_dual_bound, work=limit.done)

    def _named_binaries(self) -> Iterable[tuple[int, int]]:
        """For each integer column of HiGHS's model, the place of a binary that it stands for, and the column."""
        return enumerate(self._binaries.tolist())

    def _integers_of(self, on: np.ndarray) -> np.ndarray:
        """A commitment as HiGHS's model has it."""
        return on.ravel()

    def _in_program(self, answer: MilpAnswer) -> MilpAnswer:
        """An answer of HiGHS's model, in the program's unknowns."""
        return answer

    def _require_integrality(self) -> None:
        count = len(self._binaries)
        self._model.changeColsIntegrality(count, self._binaries, np.ones(count, np.uint8))


class GroupedMilp(Milp):
    """It chooses how many of each group of identical units run. It only dives and branches, and keeps its cuts.

    In an answer, a group's units are all on in equal part. So must they be in `pinned`.
    """

    def __init__(
        self, program: Program, binaries: np.ndarray, pinned: np.ndarray | None, cuts: Sequence[Cut], groups: Groups
    ) -> None:
        super().__init__(program, binaries, pinned, groups.sizes)
        self.set_cuts(cuts)
        by_unit = self.linear_program()
        self._quotient = Quotient(by_unit, groups.labels(binaries, len(by_unit.cost)))
        counts, self._count_of_binary = np.unique(self._quotient.class_of[self._binaries], return_inverse=True)
        self._binaries = counts.astype(np.int32)
        by_group = self._quotient.lp
        self._model = lp.new_model()
        highs.add_columns(self._model, by_group.cost, by_group.lower, by_group.upper)
        highs.add_rows(self._model, by_group.matrix, by_group.row_upper, np.isfinite(by_group.row_lower))
        self._model.changeObjectiveOffset(program.fixed_cost)

    def _named_binaries(self) -> Iterable[tuple[int, int]]:
        return zip(
            np.unique(self._count_of_binary, return_index=True)[1].tolist(), self._binaries.tolist(), strict=True
        )

    def _integers_of(self, on: np.ndarray) -> np.ndarray:
        return np.bincount(self._count_of_binary, on.ravel())

    def _in_program(self, answer: MilpAnswer) -> MilpAnswer:
        return answer if answer.x is None else answer._replace(x=self._quotient.spread(answer.x))


def _presolved(
    program: Program, binaries: np.ndarray, pinned: np.ndarray | None, steps: np.ndarray | int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The unknowns' lower and upper bounds, and which rows are still needed.

    Half of the rows are mere bounds, which neither PIQP nor a warm HiGHS would presolve.
    """
    pins = np.full(program.width, np.nan)
    if pinned is not None:
        pins[binaries] = pinned
    # A later cut may use any unknown but a reserve that is in no curve.
    in_use = ~program.layout.columns_with(Role.RESERVE)
    in_use[program.curve_stack.terms.matrix.indices] = True
    presolve = Presolve(program.with_pins(pins), in_use)
    if presolve.is_feasible:
        lower = presolve.lower
        upper = presolve.upper
        is_live = presolve.is_live
    else:  # the solver is left to say so
        lower, upper = np.where(np.isnan(pins), [[-np.inf], [np.inf]], pins)
        is_live = np.isfinite(program.rows.offset)
    lower[binaries] = np.ceil(np.clip(lower[binaries], 0, 1) * steps - INTEGRAL) / steps
    upper[binaries] = np.floor(np.clip(upper[binaries], 0, 1) * steps + INTEGRAL) / steps
    return lower, upper, is_live


def _place_named(name: str) -> int:
    """The place of the binary with this name. An integer that the presolve has added gets the first place."""
    return int(name[2:]) if name.startswith("on") else 0
