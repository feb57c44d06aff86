"""With free shares, a line's margin is a function of one number. A QP sees it as straight pieces around its value.

The pieces are chords, made convex by steepening only: exact where the shares stand, and on the safe side elsewhere.
Unlike tangents they hold where the quantile is not convex, and unlike a Newton model they settle on a kink.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from jccopf.dispatch.lines import LineLimits
from jccopf.dispatch.subproblem import Rows, Subproblem

# The number is a mean of distribution factors, so it moves by 2 at the very most.
_KNOTS = np.array([0.002, 0.01, 0.04, 0.12, 0.4, 2.0])


def with_share_margins(problem: Subproblem, lines: LineLimits, x: np.ndarray) -> Subproblem:
    """Add a column for each piece. The line rows must be the problem's last group; one more group follows them."""
    count, lengths = len(lines), np.diff(_KNOTS, prepend=0)
    margins = lines.margins_near(x, np.concatenate([[0], _KNOTS, [0], -_KNOTS])).reshape(count, 2, -1)
    slopes = np.maximum.accumulate(np.diff(margins) / lengths, axis=-1)
    # Going out and coming back must not gain anything.
    slopes += np.maximum(-slopes[:, :, 0].sum(axis=1), 0)[:, None, None] / 2 * (np.arange(len(_KNOTS)) == 0)
    slopes = np.maximum.accumulate(slopes, axis=-1)
    pieces, each = slopes.size, 2 * len(_KNOTS)

    def by_limit(numbers: np.ndarray) -> sp.csr_array:
        return sp.csr_array((numbers.ravel(), np.arange(pieces), each * np.arange(count + 1)), shape=(count, pieces))

    def extended(rows: Rows, extra: sp.csr_array | None = None) -> Rows:
        extra = sp.csr_array((len(rows.value), pieces)) if extra is None else extra
        return rows._replace(slopes=sp.hstack([rows.slopes, extra], format="csr"))

    *others, limits = problem.groups
    moved = Rows(lines.response_slopes(), np.zeros(count), np.ones(count, bool), np.full(count, np.inf))
    signs = np.broadcast_to(np.array([[-1.0], [1.0]]), slopes.shape)
    hessian = problem.hessian.copy()
    hessian.resize((len(x) + pieces, len(x) + pieces))
    return replace(
        problem,
        hessian=hessian,
        gradient=np.concatenate([problem.gradient, np.zeros(pieces)]),
        groups=[*map(extended, others), extended(limits, by_limit(slopes)), extended(moved, by_limit(signs))],
        lower=np.concatenate([problem.lower, np.zeros(pieces)]),
        upper=np.concatenate([problem.upper, np.tile(lengths, 2 * count)]),
        scale=np.concatenate([problem.scale, np.ones(pieces)]),
    )
