"""HiGHS, called directly for LPs and MILPs."""

from __future__ import annotations

import threading
from collections.abc import Callable

import highspy
import numpy as np
import scipy.sparse as sp

from jccopf.backends.problem import SolverStatus, Stopping
from jccopf.backends.scaling import ScaledSolution, StandardForm
from jccopf.clock import Clock
from jccopf.errors import InputError

_STATUSES: dict[str, SolverStatus] = {
    "kOptimal": "solved",
    "kObjectiveTarget": "solved",
    "kInfeasible": "infeasible",
    "kUnboundedOrInfeasible": "infeasible",
    "kTimeLimit": "stopped",
    "kSolutionLimit": "stopped",  # which is also what its limit on nodes gives
    "kIterationLimit": "stopped",
    "kInterrupt": "stopped",
}
_WORK_OF_A_SEARCH = 6e9  # about a quarter of a minute; see `WorkLimit`
_OVERHEAD_ROWS = 500  # what a checkpoint costs whatever the rows
# Where tangents touch a square, in typical sizes from the current point. More of them follow it better, and are slower.
_TOUCHES = np.array([-2, -0.5, -0.12, -0.03, 0.03, 0.12, 0.5, 2])


class Highs:
    """It takes no cones. Of the Hessian it takes the diagonal alone, as tangents, so its optimum is a proposal."""

    name = "highs"

    def solve(self, problem: StandardForm, stopping: Stopping) -> ScaledSolution:
        model = new_model()
        width = len(problem.gradient)
        rows = len(problem.rhs)
        add_columns(model, problem.gradient, problem.lower, problem.upper)
        add_rows(model, problem.matrix, problem.rhs, np.arange(rows) < problem.equalities)
        _add_squares(model, problem.hessian.diagonal())
        if count := len(problem.integers):
            model.changeColsIntegrality(count, problem.integers.astype(np.int32), np.ones(count, np.uint8))
            model.setOptionValue("mip_abs_gap", stopping.gap)
            model.setOptionValue("mip_rel_gap", 0.0)
            model.setOptionValue("mip_max_nodes", stopping.nodes)
            WorkLimit(model, _WORK_OF_A_SEARCH)
        status = run(model, stopping.clock)
        if not has_point(model):
            return ScaledSolution("failed" if status == "solved" else status)
        solution = model.getSolution()
        x = np.array(solution.col_value)[:width]
        if count:
            return ScaledSolution(status, x, bound=model.getInfo().mip_dual_bound)
        return ScaledSolution(status, x, -np.array(solution.row_dual)[:rows])


class WorkLimit:
    """Ends a model's branch and cut after so much work, and after no more than `after_first_answer` once it has one.

    A limit on nodes does not bound the root, which can take minutes. The search reaches a checkpoint at each node and
    at each round of cuts, and the time between two of them grows about as the square of the rows. That square is the
    unit of work, and 4e8 of them take about a second.
    """

    def __init__(self, model: highspy.Highs, most: float, after_first_answer: float = np.inf) -> None:
        self.per_checkpoint = float(model.getNumRow() + _OVERHEAD_ROWS) ** 2
        self.done = 0.0
        self._most = most
        self._after_first_answer = after_first_answer
        model.cbMipInterrupt.subscribe(self._at_checkpoint)

    def _at_checkpoint(self, event: highspy.HighsCallbackEvent) -> None:
        self.done += self.per_checkpoint
        if np.isfinite(event.data_out.mip_primal_bound):
            self._most = min(self._most, self.done + self._after_first_answer)
        if self.done > self._most:
            event.interrupt()


def new_model() -> highspy.Highs:
    model = highspy.Highs()
    model.silent()
    model.setOptionValue("threads", 1)
    return model


def add_columns(model: highspy.Highs, cost: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    first = model.getNumCol()
    count = len(cost)
    model.addVars(count, lower, upper)
    model.changeColsCost(count, np.arange(first, first + count, dtype=np.int32), cost)


def add_rows(model: highspy.Highs, matrix: sp.sparray, rhs: np.ndarray, is_equality: np.ndarray | bool) -> None:
    """Add matrix·x ≤ rhs, or = rhs."""
    matrix = sp.csr_array(matrix, copy=True)
    matrix.sum_duplicates()
    lower = np.where(is_equality, rhs, -np.inf)
    status = model.addRows(len(rhs), lower, rhs, matrix.nnz, matrix.indptr, matrix.indices, matrix.data)
    if status == highspy.HighsStatus.kError:
        raise InputError("The case holds numbers too large for the MILP. Are its limits in MW, and its costs in $?")


def run(model: highspy.Highs, clock: Clock) -> SolverStatus:
    """Solve within the time that is left. Ctrl-C ends the solve."""
    set_time_limit(model, clock)
    interruptibly(model, model.run)
    return _STATUSES.get(model.getModelStatus().name, "failed")


def set_time_limit(model: highspy.Highs, clock: Clock) -> None:
    """A model's own clock runs on from one solve to the next."""
    model.setOptionValue("time_limit", model.getRunTime() + max(clock.left, 0))


def interruptibly(model: highspy.Highs, call: Callable[[], object]) -> None:
    """Make a call of HiGHS in a thread, since it does not return to Python for Ctrl-C."""
    has_ended = threading.Event()
    failures: list[Exception] = []

    def work() -> None:
        try:
            call()
        except Exception as failure:
            failures.append(failure)
        finally:
            has_ended.set()

    threading.Thread(target=work, daemon=True).start()
    try:
        # On Windows, a wait with no timeout does not see Ctrl-C either.
        while not has_ended.wait(0.1):
            pass
    except KeyboardInterrupt:
        model.setOptionValue("time_limit", 0.0)  # HiGHS reads it as it runs
        has_ended.wait(1)
        raise
    if failures:
        raise failures[0]


def has_point(model: highspy.Highs) -> bool:
    return model.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible


def _add_squares(model: highspy.Highs, curvatures: np.ndarray) -> None:
    """Each curvature·x²/2 becomes a column that lies above its tangents."""
    squared = np.flatnonzero(curvatures > 0)
    if not (count := len(squared)):
        return
    first = model.getNumCol()
    add_columns(model, curvatures[squared], np.zeros(count), np.full(count, np.inf))
    touches = np.tile(_TOUCHES, count)
    rows = np.arange(len(touches))
    columns = np.repeat([squared, first + np.arange(count)], len(_TOUCHES), axis=1)
    entries = (np.append(touches, -np.ones(len(rows))), (np.tile(rows, 2), columns.ravel()))
    add_rows(model, sp.csr_array(entries, (len(rows), first + count)), touches**2 / 2, False)
