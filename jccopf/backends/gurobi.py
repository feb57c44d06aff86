"""What Gurobi needs beside cvxpy's interface: its licence, asked without a banner on stdout, and its statuses."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from jccopf.errors import InputError

# Past the size that any restricted licence takes, so a licence that takes this takes all.
_ANY_SIZE = 2001


@functools.cache
def environment() -> Any:
    import gurobipy

    quiet = gurobipy.Env(empty=True)
    quiet.setParam("OutputFlag", 0)
    return quiet.start()


def refusal(variables: int, rows: int, is_quadratic: bool = True) -> str | None:
    """Why Gurobi will not solve a model of this size; None if it will."""
    try:
        import gurobipy
    except ImportError:
        return "Gurobi is not installed"
    try:
        if _takes(_ANY_SIZE, _ANY_SIZE, True) or _takes(min(variables, _ANY_SIZE), min(rows, _ANY_SIZE), is_quadratic):
            return None
    except gurobipy.GurobiError as error:
        return f"Gurobi has no licence that works ({str(error).rstrip('.')})"
    return f"Gurobi's licence is too small for this model of {variables:,} variables and {rows:,} constraints"


def require_licence(variables: int, rows: int, is_quadratic: bool = True) -> None:
    if cause := refusal(variables, rows, is_quadratic):
        raise InputError(f"{cause}. Leave out the solver to use an open-source one.")


def raise_if_interrupted(model: Any) -> None:
    """Gurobi catches Ctrl-C itself, and only reports it in its status."""
    import gurobipy

    if model.Status == gurobipy.GRB.INTERRUPTED:
        raise KeyboardInterrupt


def was_stopped(model: Any) -> bool:
    import gurobipy

    return model.Status in (gurobipy.GRB.TIME_LIMIT, gurobipy.GRB.NODE_LIMIT)


@functools.lru_cache(maxsize=64)
def _takes(variables: int, rows: int, is_quadratic: bool) -> bool:
    """cvxpy hides the licence's error, so Gurobi is given an empty model of the same size."""
    import gurobipy

    with gurobipy.Model(env=environment()) as model:
        first = model.addMVar(max(variables, 1))[0].item()
        model.addConstrs(first <= limit for limit in np.arange(rows, dtype=float))
        model.setObjective(first * first if is_quadratic else first)
        try:
            model.optimize()
        except gurobipy.GurobiError as error:
            if error.errno == gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED:
                return False
            raise
    return True
