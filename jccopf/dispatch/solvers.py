"""One convex QP, solved by any solver that cvxpy knows."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Literal, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.solvers.qp_solvers.piqp_qpif import PIQP

from jccopf.dispatch import gurobi
from jccopf.errors import InputError, suggest

DEFAULT_SOLVER = "PIQP"
SECOND_OPINION = "CLARABEL"
MILP_SOLVER = "HIGHS"
_MOST_ITERATIONS = 120
# These take no QP, or give no multipliers for one.
_UNFIT = ("SCIP", "SCIPY", "GLPK", "GLPK_MI", "CBC", "GLOP", "PDLP", "IPOPT")

_OPTIONS: dict[str, dict[str, object]] = {
    "CLARABEL": {"direct_solve_method": "qdldl"},
    "OSQP": {"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iter": 200_000},
    "SCS": {"eps_abs": 1e-7, "eps_rel": 1e-7},
}
_TIME_OPTION = {
    "CLARABEL": "time_limit",
    "HIGHS": "time_limit",
    "OSQP": "time_limit",
    "GUROBI": "TimeLimit",
    "SCS": "time_limit_secs",
}


@dataclass(frozen=True)
class Qp:
    """Minimise x·hessian·x/2 + gradient·x within the bounds, where matrix·x ≤ rhs. The first rows are equalities."""

    hessian: sp.csc_array
    gradient: np.ndarray
    matrix: sp.csr_array
    rhs: np.ndarray
    equalities: int
    lower: np.ndarray
    upper: np.ndarray
    integers: np.ndarray | None = None  # positions; they make it a MILP, with no Hessian and no multipliers


class Accuracy(NamedTuple):
    residual: float
    duality_gap: float


class QpAnswer(NamedTuple):
    status: Literal["solved", "infeasible", "failed"]
    x: np.ndarray = np.zeros(0)
    multipliers: np.ndarray = np.zeros(0)


def qp_solver(name: str | None) -> str:
    """cvxpy's name for the solver, which must be installed and take a QP."""
    if name is None or (wanted := str(name).upper()) == DEFAULT_SOLVER:
        return DEFAULT_SOLVER
    usable = [solver for solver in cp.installed_solvers() if solver not in _UNFIT]
    if wanted not in usable:
        known = ", ".join(solver.lower() for solver in usable)
        if wanted == "SCIP":
            raise InputError(f"SCIP gives no multipliers, which sqp needs. Use it with the ccp method, or use {known}.")
        raise InputError(f"The solver {name!r} is not installed, or takes no QP. Use {known}.{suggest(name, usable)}")
    return wanted


def solve_qp(qp: Qp, solver: str, accuracy: Accuracy, seconds: float = np.inf) -> QpAnswer:
    if not len(qp.gradient):
        excess = np.concatenate([abs(qp.rhs[: qp.equalities]), -qp.rhs[qp.equalities :]])
        holds = excess.max(initial=0) <= accuracy.residual
        return QpAnswer("solved" if holds else "infeasible", np.zeros(0), np.zeros(len(qp.rhs)))
    return _by_piqp(qp, accuracy) if solver == DEFAULT_SOLVER else _by_cvxpy(qp, solver, accuracy, seconds)


def _by_piqp(qp: Qp, accuracy: Accuracy) -> QpAnswer:
    """The QP is already in the form of cvxpy's interface to PIQP, so nothing is compiled again."""
    names, split = cp.settings, qp.equalities
    data = {
        names.P: qp.hessian,
        names.Q: qp.gradient,
        names.A: qp.matrix[:split].tocsc(),
        names.B: qp.rhs[:split],
        names.F: qp.matrix[split:].tocsc(),
        names.G: qp.rhs[split:],
        names.LOWER_BOUNDS: qp.lower,
        names.UPPER_BOUNDS: qp.upper,
    }
    options = {
        "eps_abs": accuracy.residual,
        "eps_rel": 0.0,
        "eps_duality_gap_abs": accuracy.duality_gap,
        "eps_duality_gap_rel": 0.0,
        "max_iter": _MOST_ITERATIONS,
    }
    result = PIQP().solve_via_data(data, warm_start=False, verbose=False, solver_opts=options)
    status = result.info.status.name
    if status != "PIQP_SOLVED":
        return QpAnswer("infeasible" if status == "PIQP_PRIMAL_INFEASIBLE" else "failed")
    return QpAnswer("solved", np.array(result.x), np.concatenate([result.y, result.z_u]))


def _by_cvxpy(qp: Qp, solver: str, accuracy: Accuracy, seconds: float) -> QpAnswer:
    x, split = cp.Variable(len(qp.gradient), bounds=[qp.lower, qp.upper]), qp.equalities
    rows = [qp.matrix[:split] @ x == qp.rhs[:split]] if split else []
    if split < len(qp.rhs):
        rows.append(qp.matrix[split:] @ x <= qp.rhs[split:])
    cost, whole, options = qp.gradient @ x, [], dict(_OPTIONS.get(solver, {}))
    if qp.integers is not None:
        whole = [x[qp.integers] == cp.Variable(len(qp.integers), integer=True)] if len(qp.integers) else []
        options["mip_abs_gap"] = accuracy.duality_gap
    elif qp.hessian.count_nonzero():
        cost = cost + cp.quad_form(x, qp.hessian, assume_PSD=True) / 2
    if solver == gurobi.GUROBI:
        gurobi.require_licence(len(qp.gradient), len(qp.rhs), is_quadratic=not cost.is_affine())
        options["env"] = gurobi.environment()
    if solver == "HIGHS" and not cost.is_affine():  # its active-set method can cycle for ever on a singular Hessian
        options |= {"qp_regularization_value": 1e-5, "qp_iteration_limit": 2 * sum(qp.matrix.shape)}
    if solver in _TIME_OPTION and np.isfinite(seconds):
        options[_TIME_OPTION[solver]] = max(seconds, 1e-3)
    problem = cp.Problem(cp.Minimize(cost), rows + whole)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the exact check judges an inaccurate answer
            problem.solve(solver=solver, **options)
    except cp.SolverError:
        return QpAnswer("failed")
    if qp.integers is not None and x.value is not None:
        return QpAnswer("solved", x.value, np.zeros(len(qp.rhs)))
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) or any(row.dual_value is None for row in rows):
        return QpAnswer("infeasible" if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE) else "failed")
    return QpAnswer("solved", x.value, np.concatenate([np.zeros(0), *(row.dual_value for row in rows)]))
