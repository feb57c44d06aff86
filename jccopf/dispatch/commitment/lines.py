"""Line limits in the MILP. A margin is a function of one number, the line's response, and enters as its tangents."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from jccopf.case import series
from jccopf.case.case import Case
from jccopf.dispatch.commitment.milp import Cut
from jccopf.dispatch.lines import LineLimits
from jccopf.model.component import Component
from jccopf.model.program import Affine, Program

_TOLERANCE_MW = 2e-4
# Where tangents touch, from the present response; another commitment's is seldom further off.
_OFFSETS = np.array([0, -0.01, 0.01, -0.03, 0.03, -0.08, 0.08, -0.2, 0.2])
_STEP = 1e-4


def line_columns(case: Case) -> Component:
    """Each limit's flow and response. Unused until it is watched, they then keep its many tangents sparse."""
    shape = (case.periods, 2 * len(case.lines))
    return Component("lines", case.lines.index, {"flow_mw": cp.Variable(shape), "response": cp.Variable(shape)})


class LineCuts:
    def __init__(self, program: Program) -> None:
        self._program, self._lines = program, LineLimits(program)
        self._width = len(program.layout.scale)

    def separate(self, x: np.ndarray) -> list[Cut]:
        """Rows for the limits that x breaks, and for those that it newly comes near."""
        lines, (case, margins) = self._lines, self._program.window
        excess, known = lines.excess(x), len(lines)
        if not (excess > _TOLERANCE_MW).any():
            return []
        lines.watch_broken(excess)
        direction, period, line = lines.watched
        flow, response = (self._columns(name) for name in ("flow_mw", "response"))
        is_broken, is_new = excess[direction, period, line] > _TOLERANCE_MW, np.arange(len(lines)) >= known
        limit = series.values(case.lines, "limit_mw")[line]
        fixed_flow = (1 - 2 * direction) * lines.flows(x)[period, line] - lines.slopes @ x
        cuts = [
            Cut(Affine((lines.slopes - flow)[is_new], fixed_flow[is_new]), is_equality=True),
            Cut(Affine(flow[is_new], -limit[is_new]), is_limit=True),
        ]
        if not margins.extremes.variables:
            return cuts
        by_shares = sp.csr_array(lines.response_slopes())
        cuts.append(Cut(Affine((by_shares - response)[is_new], np.zeros(is_new.sum())), is_equality=True))
        slope, height = self._tangents(x, is_broken)
        which, touch = np.nonzero(is_new[:, None] | (is_broken[:, None] & (_OFFSETS == 0)))
        offset = height - slope * (by_shares @ x)[:, None] - limit[:, None]
        matrix = sp.csr_array(flow[which] + sp.diags_array(slope[which, touch]) @ response[which])
        return [*cuts, Cut(Affine(matrix, offset[which, touch]), is_limit=True)]

    def _columns(self, name: str) -> sp.csr_array:
        direction, period, line = self._lines.watched
        places = self._program.layout.variable(("lines", name)).places[period, 2 * line + direction]
        return sp.csr_array((np.ones(len(places)), places, np.arange(len(places) + 1)), (len(places), self._width))

    def _tangents(self, x: np.ndarray, is_broken: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slope of each tangent (limits x offsets), and its height at the present response."""
        margin, beyond = np.hsplit(self._lines.margins_near(x, np.concatenate([_OFFSETS, _OFFSETS + _STEP])), 2)
        slope = (beyond - margin) / _STEP
        height = margin - slope * _OFFSETS
        # A mixture's quantile need not be convex. Lower each tangent until it is nowhere seen above the margin,
        # but for the one that must cut x off.
        above = (height[:, :, None] + slope[:, :, None] * _OFFSETS - margin[:, None, :]).max(axis=2)
        return slope, height - above * ~(is_broken[:, None] & (_OFFSETS == 0))
