"""One linear program, with or without binaries, solved by HiGHS."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ConeDims
from cvxpy.reductions.solvers.conic_solvers.highs_conif import HIGHS

from jccopf.model.program import Affine

_STATUSES: dict[str, Literal["solved", "infeasible", "time_limit"]] = {
    "kOptimal": "solved",
    "kInfeasible": "infeasible",
    "kUnboundedOrInfeasible": "infeasible",
    "kTimeLimit": "time_limit",
}


class Answer(NamedTuple):
    status: Literal["solved", "infeasible", "time_limit", "not_converged"]
    x: np.ndarray | None = None  # at a time limit, the best found
    cost: float = np.nan
    bound: float = np.nan


@dataclass(frozen=True)
class Milp:
    """Minimise cost·x + fixed_cost where rows(x) is 0, or at most 0."""

    cost: np.ndarray
    fixed_cost: float
    rows: Affine
    is_equality: np.ndarray
    binaries: np.ndarray

    def elastic(self, prices: np.ndarray) -> Milp:
        """Minimise instead the price of what the rows give way by. A row with no price holds."""
        soft = np.flatnonzero(prices)
        rows = np.concatenate([soft, soft[self.is_equality[soft]]])
        count, width = len(rows), len(self.cost)
        signs = np.where(np.arange(count) < len(soft), -1.0, 1.0)
        slacks = sp.csr_array((signs, (rows, np.arange(count))), shape=(len(prices), count))
        matrix = sp.block_array([[self.rows.matrix, slacks], [None, -sp.eye_array(count)]], format="csr")
        return replace(
            self,
            cost=np.concatenate([np.zeros(width), prices[rows]]),
            fixed_cost=0.0,
            rows=Affine(matrix, np.concatenate([self.rows.offset, np.zeros(count)])),
            is_equality=np.concatenate([self.is_equality, np.zeros(count, bool)]),
        )

    def relaxed(self, seconds: float, on: np.ndarray | None = None) -> Answer:
        """With the binaries anywhere from 0 to 1, or else at these values."""
        return self._solve({"time_limit": max(seconds, 1e-3)}, [], on, None)

    def solve(self, seconds: float, gap: float, seed: int, start: np.ndarray | None = None) -> Answer:
        options = {"time_limit": max(seconds, 1e-3), "mip_rel_gap": gap, "random_seed": seed % 2**31}
        return self._solve(options, self.binaries.tolist(), None, start)

    def _solve(self, options: dict, integers: list[int], on: np.ndarray | None, start: np.ndarray | None) -> Answer:
        """The matrices are already in the form of cvxpy's interface to HiGHS, so nothing is compiled again."""
        limited = np.isfinite(self.rows.offset)
        order = np.concatenate([np.flatnonzero(limited & (self.is_equality == kind)) for kind in (True, False)])
        dims = ConeDims(defaultdict(list))
        dims.zero = int((limited & self.is_equality).sum())
        dims.nonneg = len(order) - dims.zero
        # A last column, held at 1, carries the fixed cost, so that the gap is one of the whole cost.
        lower, upper = (np.append(np.full(len(self.cost), sign * np.inf), 1) for sign in (-1, 1))
        if on is not None:
            lower[self.binaries] = upper[self.binaries] = on
        matrix = self.rows.matrix[order]
        matrix.eliminate_zeros()
        matrix.resize(len(order), len(lower))
        names = cp.settings
        data = {
            names.C: np.append(self.cost, self.fixed_cost),
            names.A: matrix,
            names.B: -self.rows.offset[order],
            names.LOWER_BOUNDS: lower,
            names.UPPER_BOUNDS: upper,
            names.DIMS: dims,
            names.BOOL_IDX: integers,
            names.INT_IDX: [],
        }
        cache = {}
        if start is not None:
            guess = highspy.HighsSolution()
            guess.col_value = np.append(start, 1).tolist()
            cache[names.HIGHS] = (None, None, {"model_status": "kOptimal", "solution": guess})
        found = HIGHS().solve_via_data(data, True, False, options, cache)
        status, info = _STATUSES.get(found["model_status"], "not_converged"), found["info"]
        if status == "infeasible" or info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return Answer("not_converged" if status == "solved" else status)
        cost = info.objective_function_value
        return Answer(
            status, np.array(found["solution"].col_value)[:-1], cost, info.mip_dual_bound if integers else cost
        )
