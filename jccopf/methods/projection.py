"""Projection onto the exact model, from a point whose cost has settled.

Each Newton step is the weighted least-norm move that mends the rows to first order:

    move = −W·Jᵀ·(J·W·Jᵀ + S)⁻¹·violation

W holds each unknown's distance from its bounds, and S each inequality's slack. So whatever binds stays bound, and the
cost changes only by what the mismatch was worth. A step is one sparse linear solve, and not a QP.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse.linalg import splu

from jccopf.backends.problem import Rows
from jccopf.backends.scaling import largest_entries
from jccopf.program.affine import Ranges, diagonal
from jccopf.program.sparse import row_lengths, stacked, transposed

_MOST_STEPS = 8
_FAST = 8  # while a step divides the error by this much, the same factors are used again
# Past this distance from its bounds, in typical sizes, an unknown or a row is wholly free to move.
_ROOM = 1e-2
_RIDGE = 1e-13  # lets dependent rows be factored. More would shorten the steps


def project(
    x: np.ndarray,
    bounds: Ranges,
    scale: np.ndarray,
    rows_at: Callable[[np.ndarray], Sequence[Rows]],
    error_at: Callable[[np.ndarray], tuple[float, np.ndarray]],
    gives_up_early: bool = False,
) -> np.ndarray | None:
    """A point near x whose error is at most 1, or None. `error_at` also gives the values of the rows."""
    error, _ = error_at(x)
    for step in range(_MOST_STEPS):
        if error <= 1:
            return x
        groups = rows_at(x)
        move = _least_move(groups, np.minimum(x - bounds.lower, bounds.upper - x) / scale, scale)
        if move is None:
            return None
        error_before = error
        x = np.clip(x - move(np.concatenate([group.value for group in groups])), *bounds)
        error, values = error_at(x)
        if (step > 1 and not error < error_before) or (gives_up_early and not error < error_before / 3):
            return None
        while 1 < error < error_before / _FAST:
            error_before = error
            further = np.clip(x - move(values), *bounds)
            further_error, further_values = error_at(further)
            if further_error < error:
                x = further
                error = further_error
                values = further_values
    return x if error <= 1 else None


def _least_move(
    groups: Sequence[Rows], room: np.ndarray, scale: np.ndarray
) -> Callable[[np.ndarray], np.ndarray] | None:
    """The function from the rows' values to the least move that mends them; None where the system is singular."""
    value = np.concatenate([group.value for group in groups])
    is_equality = np.concatenate([group.is_equality for group in groups])
    freedom = np.minimum(room, _ROOM) / _ROOM
    freedom[freedom <= 1e-7] = 0
    slopes = stacked([group.slopes for group in groups], len(scale))
    slopes.data *= (scale * (freedom > 0))[slopes.indices]
    row_size = largest_entries(slopes)
    row_size[row_size <= 1e-9] = 1
    slack = np.where(is_equality, 0, np.maximum(-value, 0) / row_size / _ROOM)
    near = np.flatnonzero(slack < 10)
    slopes.data *= freedom[slopes.indices] / np.repeat(row_size, row_lengths(slopes))
    slopes.eliminate_zeros()
    slopes = slopes[near]
    normal = slopes @ transposed(slopes) + diagonal(slack[near] ** 2 + _RIDGE)
    try:
        # Supernodes cost more than they save on so sparse a factor.
        factors = splu(normal.T, "MMD_AT_PLUS_A", 0, relax=1, panel_size=1, options={"SymmetricMode": True})
    except RuntimeError:
        return None

    def move(values: np.ndarray) -> np.ndarray:
        violation = np.where(is_equality, values, np.maximum(values, 0)) / row_size
        return scale * freedom * (factors.solve(violation[near]) @ slopes)

    return move
