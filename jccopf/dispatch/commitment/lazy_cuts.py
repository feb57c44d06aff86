"""A program's lazy rows as cuts of the commitment's MILP.

Any lazy row enters as its tangent, once it is violated. A line's limit needs more care, because the commitment moves
the shares α, and with them the margin:

    flow + margin(response, spill) ≤ limit,    response = Σ α[g]·PTDF[line, g]

The flow and the response are dense rows, so each gets a column of its own. The margin's many tangents are then sparse.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from jccopf.dispatch.commitment.milp import Cut
from jccopf.elements.linear import Role
from jccopf.limits.lines import LineLimits
from jccopf.program.affine import Affine
from jccopf.program.program import LazyRows, Program

_TOLERANCE_MW = 2e-4
# Where a new limit's tangents touch, from the present response. Another commitment's is seldom further off.
_OFFSETS = np.array([0, -0.01, 0.01, -0.03, 0.03, -0.08, 0.08, -0.2, 0.2])
_DIFFERENCE_STEP = 1e-4


def cutter_for(rows: LazyRows, program: Program) -> LineCutter | TangentCutter:
    return LineCutter(rows, program) if isinstance(rows, LineLimits) else TangentCutter(rows, program)


class TangentCutter:
    def __init__(self, rows: LazyRows, program: Program) -> None:
        self._rows = rows.generator(program)

    def separate(self, x: np.ndarray) -> list[Cut]:
        """The tangents of the rows that x violates."""
        if self._rows.worst_violation(x) <= _TOLERANCE_MW:
            return []
        self._rows.add_violated(x)
        values = self._rows.values(x)
        return [Cut("lazy_rows_mw", _through(x, values, self._rows.slopes(x))[values > _TOLERANCE_MW], Role.LIMIT)]


class LineCutter:
    """The columns of the flows and the responses follow the program's, a pair for each active limit."""

    def __init__(self, limits: LineLimits, program: Program) -> None:
        margins = limits.window.margins
        self._rows = limits.generator(program)
        self._first_column = program.width
        self._has_margins = bool(margins.extremes.variables)
        # The slopes by the spill are known only at the present response.
        self._offsets = _OFFSETS[:1] if margins.curtails else _OFFSETS

    def separate(self, x: np.ndarray) -> list[Cut]:
        """Rows for the limits that x violates, and for those that it newly comes near."""
        rows = self._rows
        if rows.worst_violation(x) <= _TOLERANCE_MW:
            return []
        known = len(rows)
        rows.add_violated(x)
        is_new = np.arange(len(rows)) >= known
        is_violated = rows.values(x) > _TOLERANCE_MW
        direction, period, line = rows.active
        limit = rows.limits[direction, period, line]

        width = self._first_column + 2 * len(rows)
        flow = Affine.of_columns(np.arange(self._first_column, width, 2), width)
        response = Affine.of_columns(np.arange(self._first_column + 1, width, 2), width)
        flow_by_injections = _through(x, (1 - 2 * direction) * rows.flows(x)[period, line], rows.flow_slopes)
        cuts = [
            Cut("flows_mw", (flow_by_injections.widened(width) - flow)[is_new], is_equality=True),
            Cut("flow_limits_mw", (flow - limit)[is_new], Role.LIMIT),
        ]
        if not self._has_margins:
            return cuts

        response_by_shares = Affine(sp.csr_array(rows.response_slopes()), np.zeros(len(rows)))
        cuts.append(Cut("responses", (response_by_shares.widened(width) - response)[is_new], is_equality=True))
        change_by_spill = _through(x, np.zeros(len(rows)), rows.slopes(x) - rows.flow_slopes).widened(width)
        change_of_response = response - response_by_shares(x)
        is_through_x = is_violated[:, None] & (self._offsets == 0)
        slope, height = self._tangents(x, is_through_x)
        is_wanted = is_new[:, None] | is_through_x
        limit_of_cut = np.nonzero(is_wanted)[0]
        margin = change_by_spill[limit_of_cut] + slope[is_wanted] * change_of_response[limit_of_cut] + height[is_wanted]
        return [*cuts, Cut("line_limits_mw", (flow - limit)[limit_of_cut] + margin, Role.LIMIT)]

    def _tangents(self, x: np.ndarray, is_through_x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slope of each tangent (limits x offsets), and its height at the present response.

        A mixture's quantile need not be convex. So each tangent is lowered until it is nowhere seen above the margin,
        unless it must go through x to cut it off.
        """
        offsets = self._offsets
        margin, beyond = np.hsplit(self._rows.margins_near(x, np.append(offsets, offsets + _DIFFERENCE_STEP)), 2)
        slope = (beyond - margin) / _DIFFERENCE_STEP
        height = margin - slope * offsets
        overshoot = (height[:, :, None] + slope[:, :, None] * offsets - margin[:, None, :]).max(axis=2)
        return slope, height - overshoot * ~is_through_x


def _through(x: np.ndarray, values: np.ndarray, slopes: sp.csr_array) -> Affine:
    """The affine function that has these values and slopes at x."""
    return Affine(sp.csr_array(slopes), values - slopes @ x)
