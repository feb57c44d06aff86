"""The commitment's program with its cuts: relaxed, rounded by a dive, or searched by HiGHS."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import highspy
import numpy as np
import piqp
import scipy.sparse as sp

from jccopf.backends.highs import interruptibly
from jccopf.backends.scaling import _with_cliques as with_cliques
from jccopf.clock import Clock
from jccopf.elements.linear import Role
from jccopf.errors import InputError
from jccopf.methods.presolve import Presolve
from jccopf.program.affine import Affine
from jccopf.program.program import Program, Status

# Far from the last basis, the interior-point method is the quicker.
_MOST_PIVOTS = 3000
_WIDEST_FACTOR, _FEW_COLUMNS = 48, 1000
_PERIODS_IN_A_BLOCK = 12
_DEVEX = 1  # steepest edge would spend longer on its first weights than a warm solve takes
_WHOLE, _DIVING_STEP = 1e-6, 0.08
_MOST_INTERIOR_ITERATIONS = 150
# HiGHS's search reaches a checkpoint at each node and at each round of cuts, and the time between two of them grows
# about as (rows + _OVERHEAD_ROWS)². That square is the unit of work; 4e8 of them take about a second.
_OVERHEAD_ROWS = 500
_FEWEST_CHECKPOINTS = 8  # a search that is allowed fewer would hardly get past its first LP
_STATUSES: dict[str, Status] = {
    "kOptimal": "solved",
    "kObjectiveTarget": "solved",
    "kInfeasible": "infeasible",
    "kUnboundedOrInfeasible": "infeasible",
    "kTimeLimit": "time_limit",
}


class Cut(NamedTuple):
    """Further rows, each at most 0, maybe over further columns. A limit may be what the case is short of."""

    rows: Affine
    is_limit: bool = False
    is_equality: bool = False


class Answer(NamedTuple):
    status: Status
    x: np.ndarray | None = None  # at a time limit, the best found
    cost: float = np.inf
    bound: float = -np.inf
    work: float = 0.0  # what a search used of the work that it was allowed


class Milp:
    """`binaries` are columns (periods x generators). `pinned` holds NaN, or a value to fix one at.

    One that is to be made `elastic` must keep all its rows.
    """

    def __init__(
        self, program: Program, binaries: np.ndarray, pinned: np.ndarray | None = None, keeps_rows: bool = False
    ) -> None:
        self._program, self._binaries = program, binaries.ravel().astype(np.int32)
        self._width = width = len(program.linear_cost)
        # PIQP factors either unit by unit or period by period, so one of the two must be few.
        self._suits_piqp = min(binaries.shape) <= _WIDEST_FACTOR and width > _FEW_COLUMNS
        self._bounds = bounds = np.full((2, width), [[-np.inf], [np.inf]])
        fixed, in_use, is_live = np.full(width, np.nan), np.ones(width, bool), np.isfinite(program.rows.offset)
        fixed[binaries] = np.nan if pinned is None else pinned
        bounds[:, self._binaries] = np.where(np.isnan(own := fixed[self._binaries]), [[0], [1]], own)
        # Half of the rows are mere bounds, and only a cold HiGHS would presolve them.
        in_use &= ~program.layout.columns_with(Role.RESERVE)
        in_use[program.curve_stack.terms.matrix.indices] = True
        if not keeps_rows and (presolve := Presolve(program.with_pins(fixed), in_use)).is_feasible:
            bounds[:], is_live = np.clip([presolve.lower, presolve.upper], *bounds), presolve.is_live
        bounds[:, binaries] = np.ceil(bounds[0, binaries] - _WHOLE), np.floor(bounds[1, binaries] + _WHOLE)
        self._live = np.flatnonzero(is_live)
        self._rows = Affine(program.rows.matrix[self._live], program.rows.offset[self._live])
        self._is_equality = program.layout.is_equality[self._live]
        self._highs = highs = _highs()
        highs.addVars(width, *bounds)
        highs.changeColsCost(width, np.arange(width, dtype=np.int32), program.linear_cost)
        highs.changeObjectiveOffset(program.fixed_cost)
        self._add(self._rows, self._is_equality)
        self._cuts: dict[int, tuple[Cut, np.ndarray]] = {}

    def _add(self, rows: Affine, is_equality: np.ndarray | bool = False) -> np.ndarray:
        matrix, first = sp.csr_array(rows.matrix, copy=True), self._highs.getNumRow()
        matrix.sum_duplicates()
        if (more := matrix.shape[1] - self._highs.getNumCol()) > 0:
            self._highs.addVars(more, np.full(more, -np.inf), np.full(more, np.inf))
        lower, count = np.where(is_equality, -rows.offset, -np.inf), len(rows.offset)
        added = self._highs.addRows(count, lower, -rows.offset, matrix.nnz, matrix.indptr, matrix.indices, matrix.data)
        if added == highspy.HighsStatus.kError:
            raise InputError("The case holds numbers too large for the MILP. Are its limits in MW, and its costs in $?")
        return np.arange(first, first + count, dtype=np.int32)

    def holding(self, cuts: Sequence[Cut]) -> Milp:
        """Itself, with just these cuts."""
        for key in self._cuts.keys() - set(map(id, cuts)):
            for row in self._cuts.pop(key)[1].tolist():
                self._highs.changeRowBounds(row, -np.inf, np.inf)
        for cut in cuts:
            if id(cut) not in self._cuts:
                self._cuts[id(cut)] = cut, self._add(cut.rows, cut.is_equality)
        return self

    def elastic(self, prices: np.ndarray, cut_price: float, keeps_costs: bool) -> Milp:
        """Itself, paying also, or only, for what the rows give way by. A row with no price holds."""
        highs, width = self._highs, self._width
        prices = np.pad(prices[self._live], (0, highs.getNumRow() - len(self._live)))
        for cut, places in self._cuts.values():
            prices[places] = cut_price * cut.is_limit
        over = np.flatnonzero(prices)
        rows = np.concatenate([over, np.intersect1d(over, np.flatnonzero(self._is_equality))]).astype(np.int32)
        count = len(rows)
        places = np.arange(count, dtype=np.int32)
        if not keeps_costs:
            highs.changeColsCost(width, np.arange(width, dtype=np.int32), np.zeros(width))
            highs.changeObjectiveOffset(0)
        signs = np.where(places < len(over), -1.0, 1.0)
        highs.addCols(count, prices[rows], np.zeros(count), np.full(count, np.inf), count, places, rows, signs)
        return self

    def relaxed(self, seconds: float) -> Answer:
        """With the binaries anywhere from 0 to 1."""
        clock, self._suits_piqp = Clock(seconds), self._suits_piqp and seconds > 0
        if not self._suits_piqp or (answer := self._by_piqp(clock)).x is None:
            answer, self._suits_piqp = _relaxed(self._highs, clock.left), False
        return answer if answer.x is None else answer._replace(x=answer.x[: self._width])

    def _by_piqp(self, clock: Clock) -> Answer:
        """Its time grows with the periods as its factors do, where that of HiGHS's conjugate gradients grows faster."""
        program, width = self._program, self._highs.getNumCol()
        parts: list[tuple[Affine, np.ndarray | bool]] = [(self._rows, self._is_equality)]
        parts += [(cut.rows, cut.is_equality) for cut, _ in self._cuts.values()]
        matrix = sp.vstack([rows.widened(width).matrix for rows, _ in parts], format="csc")
        is_equality = np.concatenate([np.broadcast_to(flags, rows.offset.shape) for rows, flags in parts])
        lower, upper = np.hstack([self._bounds, np.full((2, width - self._width), [[-np.inf], [np.inf]])])
        free, x = lower != upper, np.where(lower == upper, lower, 0)
        scale = np.pad(program.scale, (0, width - self._width), constant_values=1)[free]
        cost = np.pad(program.linear_cost, (0, width - self._width))
        rhs = -np.concatenate([rows.offset for rows, _ in parts]) - matrix @ x
        matrix = sp.csr_array(matrix[:, free] @ sp.diags_array(scale))
        sizes = abs(matrix).max(axis=1).toarray().ravel()
        sizes[sizes == 0], money = 1, 10 * abs(cost[free] * scale).mean() or 1.0
        matrix, rhs = sp.csr_array(sp.diags_array(1 / sizes) @ matrix), rhs / sizes

        solver = piqp.SparseSolver()
        options = solver.settings
        options.eps_abs, options.eps_rel, options.eps_duality_gap_rel, options.max_iter = 1e-6, 1e-7, 1e-6, 100
        equal, at_most = ((matrix[kept].tocsc(), rhs[kept]) for kept in (is_equality, ~is_equality))
        zeros = with_cliques(sp.csr_array((len(scale), len(scale))), self._separators(), np.flatnonzero(free))
        objective = zeros.tocsc(), cost[free] * scale / money
        solver.setup(*objective, *equal, at_most[0], None, at_most[1], lower[free] / scale, upper[free] / scale)
        if np.isfinite(clock.left):
            options.max_iter = _iterations_in_time(solver, clock)
        if solver.solve() != piqp.PIQP_SOLVED:
            return Answer("not_converged")
        x[free] = solver.result.x * scale
        total = float(program.fixed_cost + cost @ x)
        return Answer("solved", x, total, total - money * abs(solver.result.info.duality_gap))

    def _separators(self) -> list[np.ndarray]:
        """On a long horizon, the columns that tie each block of periods to later ones. Sums over all of it aside."""
        if (periods := self._program.layout.periods) <= _WIDEST_FACTOR:
            return []
        period = self._program.layout.period_of_column
        entries = self._rows.matrix.tocoo()
        last, reach = np.zeros(entries.shape[0], int), period.copy()
        np.maximum.at(last, entries.row, period[entries.col])
        is_near = last[entries.row] - period[entries.col] <= _PERIODS_IN_A_BLOCK
        is_near &= np.bincount(entries.row, ~is_near)[entries.row] == 0
        np.maximum.at(reach, entries.col[is_near], last[entries.row[is_near]])
        firsts = range(_PERIODS_IN_A_BLOCK, periods, _PERIODS_IN_A_BLOCK)
        return [np.flatnonzero((period < first) & (reach >= first)) for first in firsts]

    def dived(self, seconds: float, dear: float) -> Answer:
        """Round the relaxation a few binaries at a time, the nearest to whole first.

        Each step is a few pivots on the presolved model, and the end is mostly as cheap as what a search finds in ten
        times as long. A step is `dear` if it adds that part of the cost.
        """
        highs, small, count = self._highs, _highs(), len(self._binaries)
        highs.changeColsIntegrality(count, self._binaries, np.ones(count, np.uint8))
        highs.setOptionValue("time_limit", highs.getRunTime() + max(seconds, 0))
        clock = Clock(seconds)
        interruptibly(highs, highs.presolve)
        if highs.getModelPresolveStatus().name == "kTimeout":
            return Answer("time_limit")
        if highs.getModelPresolveStatus().name not in ("kReduced", "kNotReduced"):
            return self.solve(clock.left, np.inf, 0, 0)  # nothing is left to choose
        model = highs.getPresolvedLp()
        whole = np.flatnonzero([kind == highspy.HighsVarType.kInteger for kind in model.integrality_]).astype(np.int32)
        model.integrality_ = []
        small.passModel(model)
        answer = _dive(small, whole, np.array([model.col_lower_, model.col_upper_])[:, whole], clock, dear)
        if answer.x is None:
            return answer
        interruptibly(highs, lambda: highs.postsolve(small.getSolution()))
        return Answer("solved", np.array(highs.getSolution().col_value)[: self._width], answer.cost)

    def solve(
        self,
        seconds: float,
        work: float,
        gap: float,
        seed: int,
        start: np.ndarray | None = None,
        enough: float = -np.inf,
        work_once_found: float = np.inf,
    ) -> Answer:
        """Branch and cut, until the gap is reached, the cost is low `enough`, or the `work` is used up.

        `start` has the binaries alone. With its work used up, the answer is not_converged, and holds the best found.
        Once it has any answer, it does no more than `work_once_found` further work.
        """
        highs = self._highs
        work_per_checkpoint = float(highs.getNumRow() + _OVERHEAD_ROWS) ** 2
        if work < _FEWEST_CHECKPOINTS * work_per_checkpoint:
            return Answer("not_converged")
        count = len(self._binaries)
        highs.changeColsIntegrality(count, self._binaries, np.ones(count, np.uint8))
        for name, value in (("mip_rel_gap", gap), ("random_seed", seed % 2**31), ("objective_target", enough)):
            highs.setOptionValue(name, value)
        highs.setOptionValue("mip_lp_solver", "ipm")
        if start is not None:
            highs.setSolution(count, self._binaries, start.ravel())
        work_done = 0.0

        def at_checkpoint(event: highspy.HighsCallbackEvent) -> None:
            nonlocal work, work_done
            work_done += work_per_checkpoint
            if np.isfinite(event.data_out.mip_primal_bound):
                work = min(work, work_done + work_once_found)
            if work_done > work:
                event.interrupt()

        highs.cbMipInterrupt.subscribe(at_checkpoint)
        answer = _run(highs, seconds)
        x = None if answer.x is None else answer.x[: self._width]
        return Answer(answer.status, x, answer.cost, highs.getInfo().mip_dual_bound, work_done)


def _iterations_in_time(solver: piqp.SparseSolver, clock: Clock) -> int:
    """PIQP has no time limit, so its first iteration is timed. That takes two factorisations."""
    most = solver.settings.max_iter
    solver.settings.max_iter = 1
    started = clock.elapsed
    solver.solve()
    return int(np.clip(2 * clock.left / (clock.elapsed - started), 1, most))


def _highs() -> highspy.Highs:
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("threads", 1)
    highs.setOptionValue("ipm_iteration_limit", _MOST_INTERIOR_ITERATIONS)
    highs.setOptionValue("simplex_dual_edge_weight_strategy", _DEVEX)
    return highs


def _run(highs: highspy.Highs, seconds: float) -> Answer:
    # Its clock runs on from one solve to the next.
    highs.setOptionValue("time_limit", highs.getRunTime() + max(seconds, 0))
    interruptibly(highs, highs.run)
    status, info = _STATUSES.get(highs.getModelStatus().name, "not_converged"), highs.getInfo()
    if status == "infeasible" or info.primal_solution_status != highspy.kSolutionStatusFeasible:
        return Answer("not_converged" if status == "solved" else status)
    return Answer(status, np.array(highs.getSolution().col_value), info.objective_function_value)


def _relaxed(highs: highspy.Highs, seconds: float) -> Answer:
    if seconds <= 0:
        return Answer("time_limit")
    answer, clock = Answer("not_converged"), Clock(seconds)
    if highs.getBasis().valid:
        highs.setOptionValue("solver", "simplex")
        highs.setOptionValue("simplex_iteration_limit", _MOST_PIVOTS)
        answer = _run(highs, clock.left)
    if answer.status == "not_converged":
        highs.clearSolver()
        highs.setOptionValue("solver", "ipm")
        highs.setOptionValue("simplex_iteration_limit", _MOST_PIVOTS + 2 * highs.getNumRow())
        answer = _run(highs, clock.left)
    return answer._replace(bound=answer.cost) if answer.status == "solved" else Answer(answer.status)


def _dive(highs: highspy.Highs, whole: np.ndarray, bounds: np.ndarray, clock: Clock, dear: float) -> Answer:
    def fixing(chosen: np.ndarray, values: np.ndarray) -> tuple[Answer, np.ndarray]:
        narrowed = np.where(chosen, values, bounds)
        highs.changeColsBounds(len(whole), whole, *narrowed)
        return _relaxed(highs, clock.left), narrowed

    answer = _relaxed(highs, clock.left)
    while answer.x is not None:
        on = answer.x[whole]
        doubt = np.where(abs(on - np.rint(on)) > _WHOLE, abs(on - np.rint(on)), np.inf)
        if np.isinf(doubt).all():
            return fixing(np.isinf(doubt), np.rint(on))[0]
        nearly, surest = doubt <= doubt.min() + _DIVING_STEP, np.arange(len(on)) == doubt.argmin()
        tried = [fixing(nearly, np.rint(on))]
        # A step that is dear may be cheaper upwards. One that fails may do with fewer.
        if not tried[0][0].cost <= answer.cost + dear * abs(answer.cost) and (np.rint(on) < on)[nearly].any():
            tried.append(fixing(nearly, np.ceil(on)))
        if all(own.x is None for own, _ in tried):
            tried += [fixing(surest, rounded(on)) for rounded in (np.floor, np.ceil)]
        answer, bounds = min(tried, key=lambda found: found[0].cost)
    return answer
