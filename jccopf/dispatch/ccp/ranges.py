"""The range of each unknown that the rows and the curves prove: the source of big-M values and of fixed directions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jccopf.dispatch.presolve import Presolve
from jccopf.elements.linear import Parabola, Weymouth
from jccopf.program.program import Program

_MOST_PASSES = 30
# In typical sizes: the room left for rounding, the gain that is worth another pass, and a crossing that is no rounding.
_ROUNDING, _WORTH_A_PASS, _CROSSED = 1e-10, 1e-3, 1e-5


class Ranges(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True)
class Nonconvex:
    """Where the terms of the curves lie among the unknowns, for each pipe or unit and period."""

    flow: np.ndarray
    start: np.ndarray
    end: np.ndarray
    weymouth: np.ndarray
    burnt: np.ndarray
    output: np.ndarray
    fuel: np.ndarray
    stations: np.ndarray  # the binaries of two-way stations

    @classmethod
    def of(cls, program: Program) -> Nonconvex:
        def gathered(kind: type, *terms: str) -> list[np.ndarray]:
            curves: list = [curve for curve in program.curves.values() if isinstance(curve, kind)]
            columns = [_joined([_columns(getattr(curve, term).matrix) for curve in curves]) for term in terms]
            return [*columns, _joined([curve.coefficient.ravel("F") for curve in curves])]

        stations = [
            block.places.ravel("F") for block in program.layout.variables if block.is_switch or block.name == "forward"
        ]
        return cls(
            *gathered(Weymouth, "flow", "pressure_from", "pressure_to"),
            *gathered(Parabola, "value", "argument"),
            _joined(stations),  # type: ignore[call-arg]
        )


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *arrays])


def _columns(term: sp.csr_array) -> np.ndarray:
    assert (np.diff(term.indptr) == 1).all() and (term.data == 1).all(), "a curve's terms must be plain variables"
    return term.indices


def proved_ranges(program: Program, presolve: Presolve, curves: Nonconvex) -> Ranges | None:
    """Interval propagation. None where it proves that there is no dispatch."""
    scale, live = program.layout.scale, np.flatnonzero(presolve.is_live)
    twice = live[program.layout.is_equality[live]]
    matrix = sp.vstack([program.rows.matrix[live], -program.rows.matrix[twice]], format="coo")
    matrix.eliminate_zeros()
    offset = np.concatenate([program.rows.offset[live], -program.rows.offset[twice]])
    ranges = Ranges(presolve.lower.copy(), presolve.upper.copy())
    for _ in range(_MOST_PASSES):
        before = ranges.upper - ranges.lower
        _through_rows(ranges, matrix, offset, _ROUNDING * scale)
        _through_curves(ranges, curves)
        if (ranges.lower - ranges.upper > _CROSSED * scale).any():
            return None
        # Ranges that cross by rounding would push each other further apart in every pass.
        ranges = Ranges(np.minimum(*ranges), np.maximum(*ranges))
        if not (ranges.upper - ranges.lower < before - _WORTH_A_PASS * scale).any():
            break
    return ranges


def _through_rows(ranges: Ranges, matrix: sp.coo_array, offset: np.ndarray, rounding: np.ndarray) -> None:
    """In a row that is at most 0, no term can pass what the least of all the others leaves."""
    row, column, factor = matrix.row, matrix.col, matrix.data
    least = factor * np.where(factor > 0, ranges.lower[column], ranges.upper[column])
    is_open = np.isinf(least)
    least[is_open] = 0
    is_known = np.bincount(row, is_open, len(offset))[row] == is_open
    limit = (least - (np.bincount(row, least, len(offset)) + offset)[row]) / factor
    # A huge term, such as a capacity that stands for no limit, takes digits from the sum.
    room = rounding[column] + 1e-15 * (np.bincount(row, abs(least), len(offset)) + abs(offset))[row] / abs(factor)
    above, below = is_known & (factor > 0), is_known & (factor < 0)
    np.minimum.at(ranges.upper, column[above], (limit + room)[above])
    np.maximum.at(ranges.lower, column[below], (limit - room)[below])


def _through_curves(ranges: Ranges, curves: Nonconvex) -> None:
    flow, start, end = curves.flow, curves.start, curves.end
    for own, other, narrow in ((*ranges, np.maximum), (*ranges[::-1], np.minimum)):
        narrow.at(own, flow, _signed_root(curves.weymouth * (own[start] ** 2 - other[end] ** 2)))
        narrow.at(own, start, _signed_root(own[end] ** 2 + own[flow] * abs(own[flow]) / curves.weymouth))
        narrow.at(own, end, _signed_root(own[start] ** 2 - other[flow] * abs(other[flow]) / curves.weymouth))
    low, high = ranges.lower[curves.output], ranges.upper[curves.output]
    np.maximum.at(ranges.lower, curves.burnt, curves.fuel * np.clip(0, low, high) ** 2)
    np.minimum.at(ranges.upper, curves.burnt, curves.fuel * np.maximum(low**2, high**2))


def _signed_root(square: np.ndarray) -> np.ndarray:
    return np.sign(square) * np.sqrt(abs(square))
