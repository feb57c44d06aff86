"""The solvers that are reached through cvxpy: any for a QP, Clarabel for an SOCP, and Gurobi or SCIP for a MISOCP."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from jccopf.backends import gurobi
from jccopf.backends.problem import Stopping
from jccopf.backends.scaling import ScaledSolution, StandardForm
from jccopf.backends.scip import OneSweepScip

# These take no QP, or give no multipliers for one.
_UNFIT = ("SCIP", "SCIPY", "GLPK", "GLPK_MI", "CBC", "GLOP", "PDLP", "IPOPT")
OPTIONS: dict[str, dict[str, object]] = {
    "clarabel": {"direct_solve_method": "qdldl"},
    "osqp": {"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iter": 200_000},
    "scs": {"eps_abs": 1e-7, "eps_rel": 1e-7},
}
_TIME_OPTIONS = {
    "clarabel": "time_limit",
    "highs": "time_limit",
    "osqp": "time_limit",
    "gurobi": "TimeLimit",
    "scs": "time_limit_secs",
}
_NO_BOUND = 1e19  # both mixed-integer solvers write infinity as a large number


def installed_qp_solvers() -> list[str]:
    return [solver.lower() for solver in cp.installed_solvers() if solver not in _UNFIT]


@dataclass(frozen=True)
class ContinuousSolver:
    """A solver of QPs, or of SOCPs if it is Clarabel. It gives multipliers."""

    name: str

    def solve(self, problem: StandardForm, stopping: Stopping) -> ScaledSolution:
        options = self._options(problem, stopping)
        solution = self._run(problem, stopping, options)
        if problem.cones is not None and solution.status in ("failed", "infeasible"):
            # The problem is scaled already, and Clarabel's own scaling is now and then what trips it.
            solution = self._run(problem, stopping, options | {"equilibrate_enable": False})
        return solution

    def _options(self, problem: StandardForm, stopping: Stopping) -> dict[str, object]:
        options = dict(OPTIONS.get(self.name, {}))
        is_quadratic = bool(problem.hessian.count_nonzero())
        if problem.cones is not None:
            options |= {"tol_gap_abs": stopping.gap, "tol_gap_rel": 1e-12, "tol_feas": stopping.residual}
        if self.name == "gurobi":
            gurobi.require_licence(len(problem.gradient), len(problem.rhs), is_quadratic)
            options["env"] = gurobi.environment()
        if self.name == "highs" and is_quadratic:  # its active-set method can cycle for ever on a singular Hessian
            options |= {"qp_regularization_value": 1e-3, "qp_iteration_limit": 2 * sum(problem.matrix.shape)}
        return options

    def _run(self, problem: StandardForm, stopping: Stopping, options: dict[str, object]) -> ScaledSolution:
        x = cp.Variable(len(problem.gradient), bounds=[problem.lower, problem.upper])
        rows = _rows(problem, x)
        cones = _cones_of(problem, x)
        cost = problem.gradient @ x
        if problem.hessian.count_nonzero():
            cost = cost + cp.quad_form(x, problem.hessian, assume_PSD=True) / 2
        model = cp.Problem(cp.Minimize(cost), [*rows, *cones])
        # Clarabel's last point is of use even where it stalls: the caller judges it.
        accepting = {"accept_unknown": True} if problem.cones is not None else {}
        data, chain, inverse = model.get_problem_data(self.name.upper(), solver_opts=accepting)
        if stopping.clock.has_run_out():
            return ScaledSolution("stopped")
        if self.name in _TIME_OPTIONS and np.isfinite(stopping.clock.left):
            options = options | {_TIME_OPTIONS[self.name]: max(stopping.clock.left, 1e-3)}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the exact check judges an inaccurate answer
                raw = chain.solve_via_data(model, data, solver_opts=dict(options))
                if self.name == "gurobi":
                    gurobi.raise_if_interrupted(raw["model"])
                model.unpack_results(raw, chain, inverse)
        except cp.SolverError:
            return ScaledSolution("stopped" if stopping.clock.has_run_out() else "failed")
        if model.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
            return ScaledSolution("stopped" if stopping.clock.has_run_out() else "infeasible")
        if model.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) or any(row.dual_value is None for row in rows):
            return ScaledSolution("stopped" if stopping.clock.has_run_out() else "failed")
        multipliers = np.concatenate([np.zeros(0), *(np.ravel(row.dual_value) for row in rows)])
        of_cones = np.zeros((3, 0))
        for cone in cones:
            of_cones = np.vstack([cone.dual_value[0], np.reshape(cone.dual_value[1], (2, -1))])
        return ScaledSolution("solved", x.value, multipliers, of_cones)


@dataclass(frozen=True)
class MixedIntegerSolver:
    """Gurobi or SCIP, on a MISOCP. Its bound is the solver's dual bound, whatever its incumbent is."""

    name: str

    def solve(self, problem: StandardForm, stopping: Stopping) -> ScaledSolution:
        # Each square of the cost gets a cone of its own: tangents fit many small cones far better than one large one.
        roots = _square_roots(sp.csr_array(problem.hessian) / 2)
        width = len(problem.gradient)
        count = roots.shape[0]
        bounds = [np.append(problem.lower, np.zeros(count)), np.append(problem.upper, np.full(count, np.inf))]
        unknowns = cp.Variable(width + count, bounds=bounds, integer=(problem.integers,))
        x = unknowns[:width]
        squares = unknowns[width:]
        constraints = [*_rows(problem, x), *_cones_of(problem, x)]
        if count:
            constraints.append(_rotated_cone(roots @ x, squares, np.ones(count)))
        model = cp.Problem(cp.Minimize(np.append(problem.gradient, np.ones(count)) @ unknowns), constraints)
        data, chain, _ = model.get_problem_data(cp.GUROBI if self.name == "gurobi" else OneSweepScip())
        has_start = problem.incumbent is not None
        if problem.incumbent is not None:
            data["init_value"] = np.append(problem.incumbent, (roots @ problem.incumbent) ** 2)
        if stopping.clock.has_run_out():
            return ScaledSolution("stopped")
        if self.name == "gurobi":
            gurobi.require_licence(*gurobi_size(problem))
            raw = _from_gurobi(chain.solve_via_data(model, data, has_start, solver_opts=_gurobi_options(stopping)))
        else:
            raw = chain.solve_via_data(model, data, has_start, solver_opts={"stopping": stopping})
        if raw["status"] not in (cp.OPTIMAL, cp.USER_LIMIT):
            return ScaledSolution("infeasible" if raw["status"] == cp.INFEASIBLE else "failed")
        return ScaledSolution(
            "solved" if raw["status"] == cp.OPTIMAL else "stopped",
            np.clip(raw["primal"][:width], problem.lower, problem.upper) if "primal" in raw else None,
            bound=raw["bound"] if abs(raw["bound"]) < _NO_BOUND else -np.inf,
        )


def gurobi_size(problem: StandardForm) -> tuple[int, int]:
    """The variables and the linear rows of a MISOCP, as Gurobi gets it. cvxpy adds three of each for a cone."""
    squares = int(np.count_nonzero(problem.hessian.diagonal()))
    added = 3 * (squares + (0 if problem.cones is None else len(problem.cones.root)))
    return len(problem.gradient) + squares + added, len(problem.rhs) + added


def _gurobi_options(stopping: Stopping) -> dict[str, Any]:
    return {
        "env": gurobi.environment(),
        "MIPGap": 0,
        "MIPGapAbs": stopping.gap,
        "NodeLimit": stopping.nodes,
        "TimeLimit": float(np.clip(stopping.clock.left, 0, 1e9)),
        "reoptimize": True,
    }


def _from_gurobi(raw: dict[str, Any]) -> dict[str, Any]:
    """cvxpy reads a search that was stopped with no incumbent as infeasible, and leaves out the dual bound."""
    model = raw["model"]
    gurobi.raise_if_interrupted(model)
    status = cp.USER_LIMIT if gurobi.was_stopped(model) else raw["status"]
    return raw | {"status": status, "bound": getattr(model, "ObjBound", -np.inf)}


def _rows(problem: StandardForm, x: cp.Expression) -> list[cp.Constraint]:
    split = problem.equalities
    rows = [problem.matrix[:split] @ x == problem.rhs[:split]] if split else []
    if split < len(problem.rhs):
        rows.append(problem.matrix[split:] @ x <= problem.rhs[split:])
    return rows


def _cones_of(problem: StandardForm, x: cp.Expression) -> Sequence[cp.Constraint]:
    if problem.cones is None or not len(problem.cones.root):
        return []
    return [_rotated_cone(*(part.matrix @ x + part.offset for part in problem.cones))]


def _rotated_cone(root: cp.Expression, left: cp.Expression, right: cp.Expression | np.ndarray) -> cp.Constraint:
    return cp.SOC(left + right, cp.vstack([2 * root, left - right]), axis=0)


def _square_roots(hessian: sp.csr_array) -> sp.csr_array:
    """R with RᵀR = hessian, block by block over the groups of unknowns that it ties together."""
    _, group = connected_components(hessian != 0, directed=False)
    sizes = np.bincount(group)
    diagonal = hessian.diagonal()
    unknowns = sp.eye_array(len(diagonal), format="csr")
    alone = np.flatnonzero((sizes[group] == 1) & (diagonal > 0))
    roots = [sp.diags_array(np.sqrt(diagonal[alone])) @ unknowns[alone]]
    for number in np.flatnonzero(sizes > 1):
        tied = np.flatnonzero(group == number)
        values, vectors = np.linalg.eigh(hessian[tied][:, tied].toarray())
        kept = values > 1e-12 * values.max()
        roots.append(sp.csr_array((vectors[:, kept] * np.sqrt(values[kept])).T) @ unknowns[tied])
    return sp.vstack(roots, format="csr")
