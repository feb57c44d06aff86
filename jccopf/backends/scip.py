"""cvxpy's interface to SCIP, made fit for large models.

The stock one scans the whole matrix once for each cone, before SCIP's clock starts. It takes no start, and gives no
dual bound.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.solvers.conic_solvers.scip_conif import SCIP

from jccopf.backends.problem import Stopping
from jccopf.program.affine import Affine

_STATUSES = {"timelimit": cp.USER_LIMIT, "totalnodelimit": cp.USER_LIMIT, "infeasible": cp.INFEASIBLE}
_STATUSES |= dict.fromkeys(("optimal", "gaplimit", "duallimit"), cp.OPTIMAL)
# These cuts, restarts and heuristics cost more than they gain here.
_PARAMETERS: dict[str, Any] = {
    "separating/aggregation/freq": -1,
    "separating/gomory/freq": -1,
    "presolving/maxrestarts": 0,
    **{f"heuristics/{name}/freq": -1 for name in ("mpec", "multistart", "nlpdiving", "undercover")},
}


class OneSweepScip(SCIP):
    """It takes cones of three rows only. Its one option is `stopping`."""

    def name(self) -> str:
        return "ONE_SWEEP_SCIP"

    def solve_via_data(
        self, data: dict[str, Any], warm_start: bool, verbose: bool, solver_opts: dict, solver_cache: Any = None
    ) -> dict[str, Any]:
        from pyscipopt import SCIP_PARAMSETTING

        stopping: Stopping = solver_opts["stopping"]
        builder = _ScipModel(data, data["init_value"] if warm_start else None)
        for _ in builder.steps():
            if stopping.clock.has_run_out():
                return {"status": cp.USER_LIMIT, "bound": -np.inf}
        model = builder.model
        model.hideOutput(not verbose)
        if warm_start:
            # The heuristics, and the NLP solver that they call, are only worth their time for a first point.
            model.setHeuristics(SCIP_PARAMSETTING.OFF)
            model.setParam("nlp/disable", True)
        model.setParams(_PARAMETERS)
        model.setParam("limits/absgap", stopping.gap)
        model.setParam("limits/dual", min(stopping.enough, model.infinity()))
        model.setParam("limits/totalnodes", stopping.nodes)
        model.setParam("limits/time", float(np.clip(stopping.clock.left, 0, 1e9)))
        try:
            model.optimize()
        except Exception:  # pyscipopt raises nothing narrower, as when the LP solver gives up
            return {"status": cp.SOLVER_ERROR}
        if model.getStatus() == "userinterrupt":
            raise KeyboardInterrupt
        answer = {"status": _STATUSES.get(model.getStatus(), cp.SOLVER_ERROR), "bound": model.getDualbound()}
        if model.getNSols():
            best = model.getBestSol()
            answer["primal"] = np.array([best[unknown] for unknown in builder.unknowns])
        return answer


class _ScipModel:
    def __init__(self, data: dict[str, Any], start: np.ndarray | None) -> None:
        import pyscipopt

        self._data = data
        self._start = start
        self._sum = pyscipopt.quicksum
        self.model = pyscipopt.Model()
        names = cp.settings
        columns = zip(data[names.C], data[names.LOWER_BOUNDS], data[names.UPPER_BOUNDS], strict=True)
        self.unknowns = [
            self.model.addVar(vtype="I" if number in data[names.INT_IDX] else "C", lb=low, ub=high, obj=cost)
            for number, (cost, low, high) in enumerate(columns)
        ]
        self._values = [] if start is None else list(zip(self.unknowns, start, strict=True))

    def steps(self) -> Iterator[None]:
        """Add the rows, the cones and the start, pausing after each row so that the clock can be read."""
        dims = self._data[SCIP.DIMS]
        model = self.model
        matrix = -sp.csr_array(self._data[cp.settings.A])
        offset = self._data[cp.settings.B]
        linear = dims.zero + dims.nonneg
        for number, row in enumerate(self._expressions(Affine(matrix[:linear], offset[:linear]))):
            model.addCons(row == 0 if number < dims.zero else row >= 0)
            yield
        # ‖(first, second)‖ ≤ head goes back to root² ≤ left·right, which is a plain parabola if a factor is constant.
        cones = sp.eye_array(len(dims.soc))
        parts = []
        for weights, least in (([0, 0.5, 0], -np.inf), ([0.5, 0, 0.5], 0), ([0.5, 0, -0.5], 0)):
            mix = sp.kron(cones, np.array([weights]), format="csr")
            parts.append(self._named(Affine(mix @ matrix[linear:], mix @ offset[linear:]), least))
        for root, left, right in zip(*parts, strict=True):
            model.addCons(root * root - left * right <= 0)
            yield
        if self._values:
            start = model.createSol()
            for unknown, value in self._values:
                model.setSolVal(start, unknown, value)
            model.addSol(start)

    def _expressions(self, rows: Affine) -> Iterator[Any]:
        factors = rows.matrix.data.tolist()
        columns = rows.matrix.indices.tolist()
        ends = rows.matrix.indptr.tolist()
        for first, last, offset in zip(ends, ends[1:], rows.offset.tolist(), strict=False):
            yield self._sum(factors[k] * self.unknowns[columns[k]] for k in range(first, last) if factors[k]) + offset

    def _named(self, rows: Affine, least: float) -> Iterator[Any]:
        """A variable equal to each row that is not constant."""
        values = None if self._start is None else rows(self._start)
        for number, row in enumerate(self._expressions(rows)):
            if row.degree() == 0:
                yield row
                continue
            name = self.model.addVar(lb=least)
            self.model.addCons(name == row)
            if values is not None:
                self._values.append((name, values[number]))
            yield name
