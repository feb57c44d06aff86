"""The solvers. A method states a `ConvexProblem`, and `scaling.solve` hands it to one of these in a standard form.

A new solver of QPs is one module with a `Backend`, and an entry in `QP_BACKENDS`. Any other solver that cvxpy knows
needs no entry. cvxpy takes a second to import, so only the back ends that need it import it.
"""

from __future__ import annotations

from jccopf.backends.piqp import Piqp
from jccopf.backends.scaling import Backend
from jccopf.errors import InputError, suggest

DEFAULT_BACKEND = Piqp()
QP_BACKENDS: dict[str, Backend] = {DEFAULT_BACKEND.name: DEFAULT_BACKEND}


def qp_backend(name: str | None) -> Backend:
    """The back end of this name, which must be installed and take a QP."""
    if name is None:
        return DEFAULT_BACKEND
    if name.lower() in QP_BACKENDS:
        return QP_BACKENDS[name.lower()]
    from jccopf.backends.through_cvxpy import ContinuousSolver, installed_qp_solvers

    usable = sorted({*QP_BACKENDS, *installed_qp_solvers()})
    if name.lower() in usable:
        return ContinuousSolver(name.lower())
    names = ", ".join(usable)
    if name.lower() == "scip":
        raise InputError(f"SCIP gives no multipliers, which sqp needs. Use it with the ccp method, or use {names}.")
    raise InputError(f"The solver {name!r} is not installed, or takes no QP. Use {names}.{suggest(name, usable)}")


def second_opinion(failed: Backend) -> Backend:
    """The back end that stands in where another has no answer to a QP."""
    return qp_backend("clarabel") if failed.name == DEFAULT_BACKEND.name else DEFAULT_BACKEND
