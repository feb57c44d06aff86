"""Bound tightening by interval propagation: the source of big-M values, of proved directions, and of envelopes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from jccopf.methods.presolve import Presolve
from jccopf.program.affine import Affine, Ranges
from jccopf.program.curves import ParabolaCurve, WeymouthCurve
from jccopf.program.program import Program

_MOST_PASSES = 30
# In typical sizes: the room left for rounding, the gain that is worth another pass, and a crossing that is no rounding.
_ROUNDING = 1e-10
_WORTH_A_PASS = 1e-3
_CROSSED = 1e-5


@dataclass(frozen=True)
class QuadraticEqualities:
    """The terms of every pipe and of every fuel curve, in every period. Each is a positive multiple of one unknown."""

    flow: Affine
    start: Affine
    end: Affine
    weymouth: np.ndarray
    burnt: Affine
    output: Affine
    fuel: np.ndarray

    @classmethod
    def of(cls, program: Program) -> QuadraticEqualities:
        pipes = [curve for curve in program.curves if isinstance(curve, WeymouthCurve)]
        units = [curve for curve in program.curves if isinstance(curve, ParabolaCurve)]
        flow, start, end = (Affine.stacked((curve.terms[term] for curve in pipes), program.width) for term in range(3))
        burnt, output = (Affine.stacked((curve.terms[term] for curve in units), program.width) for term in range(2))
        for term in (flow, start, end, burnt, output):
            assert (np.diff(term.matrix.indptr) == 1).all() and (term.matrix.data > 0).all() and not term.offset.any()
        weymouth = np.concatenate([np.zeros(0), *(curve.coefficient for curve in pipes)])
        fuel = np.concatenate([np.zeros(0), *(curve.coefficient for curve in units)])
        return cls(flow, start, end, weymouth, burnt, output, fuel)


def proved_ranges(program: Program, presolve: Presolve, curves: QuadraticEqualities) -> Ranges | None:
    """The range of each unknown that the rows and the curves prove; None where they prove that there is no dispatch."""
    if not presolve.is_feasible:
        return None
    live = np.flatnonzero(presolve.is_live)
    rows = Affine.stacked([program.rows[live], -program.rows[live[program.layout.is_equality[live]]]], program.width)
    entries = rows.matrix.tocoo()
    entries.eliminate_zeros()
    ranges = Ranges(presolve.lower.copy(), presolve.upper.copy())
    for _ in range(_MOST_PASSES):
        width_before = ranges.upper - ranges.lower
        _tighten_by_rows(ranges, entries, rows.offset, _ROUNDING * program.scale)
        _tighten_by_curves(ranges, curves)
        is_switch = program.layout.is_switch
        ranges.lower[is_switch] = np.ceil(ranges.lower[is_switch] - _CROSSED)
        ranges.upper[is_switch] = np.floor(ranges.upper[is_switch] + _CROSSED)
        if (ranges.lower - ranges.upper > _CROSSED * program.scale).any():
            return None
        # Ranges that cross by rounding would push each other further apart in every pass.
        ranges = Ranges(np.minimum(*ranges), np.maximum(*ranges))
        if not (ranges.upper - ranges.lower < width_before - _WORTH_A_PASS * program.scale).any():
            break
    return ranges


def _tighten_by_rows(ranges: Ranges, entries: sp.coo_array, offset: np.ndarray, rounding: np.ndarray) -> None:
    """In a row that is at most 0, no term can exceed what the least of all the others leaves. In place."""
    row = entries.row
    column = entries.col
    factor = entries.data
    least = factor * np.where(factor > 0, ranges.lower[column], ranges.upper[column])
    is_unbounded = np.isinf(least)
    least[is_unbounded] = 0
    are_others_bounded = np.bincount(row, is_unbounded, len(offset))[row] == is_unbounded
    limit = (least - (np.bincount(row, least, len(offset)) + offset)[row]) / factor
    # A huge term, such as a capacity that stands for no limit, takes digits from the sum.
    room = rounding[column] + 1e-15 * (np.bincount(row, abs(least), len(offset)) + abs(offset))[row] / abs(factor)
    is_upper = are_others_bounded & (factor > 0)
    is_lower = are_others_bounded & (factor < 0)
    np.minimum.at(ranges.upper, column[is_upper], (limit + room)[is_upper])
    np.maximum.at(ranges.lower, column[is_lower], (limit - room)[is_lower])


def _tighten_by_curves(ranges: Ranges, curves: QuadraticEqualities) -> None:
    """Each term of Weymouth's equation is monotonic in the other two. In place."""

    def tighten(term: Affine, limits: np.ndarray) -> None:
        np.maximum.at(ranges.lower, term.matrix.indices, limits[0] / term.matrix.data)
        np.minimum.at(ranges.upper, term.matrix.indices, limits[1] / term.matrix.data)

    def signed_square(term: Affine) -> np.ndarray:
        ends = np.array(term.ranges(ranges))
        return ends * abs(ends)

    tighten(
        curves.flow, _signed_root(curves.weymouth * (signed_square(curves.start) - signed_square(curves.end)[::-1]))
    )
    tighten(curves.start, _signed_root(signed_square(curves.end) + signed_square(curves.flow) / curves.weymouth))
    tighten(curves.end, _signed_root(signed_square(curves.start) - signed_square(curves.flow)[::-1] / curves.weymouth))
    least, most = curves.output.ranges(ranges)
    tighten(curves.burnt, curves.fuel * np.array([np.clip(0, least, most) ** 2, np.maximum(least**2, most**2)]))


def _signed_root(square: np.ndarray) -> np.ndarray:
    return np.sign(square) * np.sqrt(abs(square))
