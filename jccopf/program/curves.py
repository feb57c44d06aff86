"""The rows of a program that are not convex.

Each kind of curve is a function of a few affine terms. It gives a method its value, its slopes and the convex part of
its curvature at a point, and gives a relaxation linear rows that no feasible point violates.

    Weymouth        q·|q| = w·(z_from² − z_to²)
    Parabola        value = c·argument²
    Products        linear + Σ c·left·right ≤ 0
    Swings          value ≥ extreme(arguments), such as a quantile that depends on the curtailment
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from jccopf.chance.curtailment import CurtailedExtremes
from jccopf.chance.underestimate import underestimate
from jccopf.elements import linear
from jccopf.program.affine import Affine, Ranges
from jccopf.program.layout import Block, Key
from jccopf.program.sparse import from_entries, transposed, zeros

# The mismatch at which each kind of row counts as holding: a third of what the exact check allows.
WEYMOUTH_TOLERANCE = 3e-7
FLOW_TOLERANCE = 3e-4
_LEAST_PRESSURE = 1e-3

Entries = list[tuple[np.ndarray, np.ndarray, np.ndarray]]  # of a sparse matrix: rows, columns and values


class Terms(NamedTuple):
    """A curve's terms at a point, and the position of each among the terms of all curves."""

    values: list[np.ndarray]
    places: list[np.ndarray]


@dataclass(frozen=True)
class Curve(ABC):
    """`block` names its rows. `data` is the last field of the element's declaration, such as its coefficients."""

    block: Block
    terms: tuple[Affine, ...]
    data: Any

    is_equality: ClassVar[bool] = False

    @abstractmethod
    def value(self, terms: Terms) -> np.ndarray:
        """Each row's value, which must be 0, or at most 0."""

    @abstractmethod
    def slopes(self, terms: Terms) -> Entries:
        """The Jacobian by the terms."""

    @abstractmethod
    def curvature(self, terms: Terms, multipliers: np.ndarray) -> Entries:
        """The convex part of the Hessian of multipliers·value, by the terms."""

    def secant_slopes(self, terms: Terms, typical_flow: float) -> Entries:
        """Slopes for a first step, from a point that may say nothing of the answer."""
        return self.slopes(terms)

    def tolerances(self, terms: Terms) -> np.ndarray | float:
        """The value up to which each row counts as holding."""
        return FLOW_TOLERANCE

    def gap(self, terms: Terms) -> float:
        """The paper's gap (30): the largest mismatch of a quadratic equality, relative to its larger side."""
        return 0.0

    def envelope(self, ranges: Ranges, near: np.ndarray) -> list[Affine]:
        """Rows, each at most 0, that a relaxation may use in place of the curve. They are tightest at `near`."""
        return []

    def widened(self, width: int) -> Self:
        return replace(self, terms=tuple(term.widened(width) for term in self.terms))


class WeymouthCurve(Curve):
    """Divided by the sum of the pressures, the row is q·|q|/(w·sum) − drop: convex in all three terms while q > 0."""

    is_equality = True

    @cached_property
    def coefficient(self) -> np.ndarray:
        return self.data.ravel("F")

    def value(self, terms: Terms) -> np.ndarray:
        flow, start, end = terms.values
        return flow * abs(flow) / (self.coefficient * _sum_of(start, end)) - (start - end)

    def slopes(self, terms: Terms) -> Entries:
        flow, start, end = terms.values
        # Below this flow the drop is within tolerance. A flat row would leave the flow around a loop undetermined.
        trickle = np.sqrt(WEYMOUTH_TOLERANCE * self.coefficient) * _sum_of(start, end) / 8
        return self._slopes_with(terms, np.maximum(2 * abs(flow), trickle))

    def secant_slopes(self, terms: Terms, typical_flow: float) -> Entries:
        """q·|q| becomes a secant through a typical flow, so that no pipe starts flat."""
        _, start, end = terms.values
        return self._slopes_with(terms, np.minimum(typical_flow, np.sqrt(self.coefficient) * _sum_of(start, end) / 6))

    def _slopes_with(self, terms: Terms, slope_of_square: np.ndarray) -> Entries:
        flow, start, end = terms.values
        total = _sum_of(start, end)
        friction = 1 / (self.coefficient * total)
        by_total = -friction * flow * abs(flow) / total
        slopes = (friction * slope_of_square, by_total - 1, by_total + 1)
        return [(np.arange(len(flow)), places, slope) for places, slope in zip(terms.places, slopes, strict=True)]

    def curvature(self, terms: Terms, multipliers: np.ndarray) -> Entries:
        """The Hessian of q²/sum has rank one, along (1, −q/sum, −q/sum)."""
        flow, start, end = terms.values
        total = _sum_of(start, end)
        weight = 2 * np.maximum(multipliers * np.sign(flow), 0) / (self.coefficient * total)
        axis = list(zip(terms.places, (np.ones(len(flow)), -flow / total, -flow / total), strict=True))
        return [(rows, columns, weight * first * second) for rows, first in axis for columns, second in axis]

    def tolerances(self, terms: Terms) -> np.ndarray:
        """The tolerance is relative to the higher pressure squared."""
        ends = np.maximum(terms.values[1:], _LEAST_PRESSURE)
        return WEYMOUTH_TOLERANCE * ends.max(axis=0) ** 2 / ends.sum(axis=0)

    def gap(self, terms: Terms) -> float:
        flow, start, end = terms.values
        mismatch = flow * abs(flow) / self.coefficient - start**2 + end**2
        return float(np.max(abs(mismatch) / np.maximum(np.maximum(start, end), _LEAST_PRESSURE) ** 2))


def _sum_of(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    return np.maximum(start + end, 2 * _LEAST_PRESSURE)


class ParabolaCurve(Curve):
    is_equality = True

    @cached_property
    def coefficient(self) -> np.ndarray:
        return self.data.ravel("F")

    def value(self, terms: Terms) -> np.ndarray:
        value, argument = terms.values
        return self.coefficient * argument**2 - value

    def slopes(self, terms: Terms) -> Entries:
        rows = np.arange(self.block.size)
        by_argument = 2 * self.coefficient * terms.values[1]
        return [(rows, terms.places[0], -np.ones(len(rows))), (rows, terms.places[1], by_argument)]

    def curvature(self, terms: Terms, multipliers: np.ndarray) -> Entries:
        return [(terms.places[1], terms.places[1], 2 * self.coefficient * np.maximum(multipliers, 0))]

    def gap(self, terms: Terms) -> float:
        value, argument = terms.values
        exact = self.coefficient * argument**2
        return float(np.max(abs(value - exact) / np.maximum(np.maximum(value, exact), 1)))

    def envelope(self, ranges: Ranges, near: np.ndarray) -> list[Affine]:
        """The value is at most the chord. The convex half is a cone, which the relaxation adds itself."""
        value, argument = self.terms
        least, most = argument.ranges(ranges)
        is_bounded = np.isfinite(least) & np.isfinite(most)
        least, most = np.where(is_bounded, [least, most], 0)
        chord = (argument * (least + most) - least * most) * self.coefficient
        return [(value - chord)[np.flatnonzero(is_bounded)]]


class ProductsCurve(Curve):
    """Its coefficients are products x rows, and none is negative."""

    @cached_property
    def _products(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each product that counts: its row, its position among the factors, and its coefficient."""
        coefficients = sp.coo_array(self.data)
        periods = self.block.shape[0]
        factor, row = ((index[:, None] * periods + np.arange(periods)).ravel() for index in coefficients.coords)
        return row, factor, np.repeat(coefficients.data, periods)

    def value(self, terms: Terms) -> np.ndarray:
        row, factor, weight = self._products
        linear_part, left, right = terms.values
        return linear_part + np.bincount(row, weight * left[factor] * right[factor], self.block.size)

    def slopes(self, terms: Terms) -> Entries:
        row, factor, weight = self._products
        _, left, right = terms.values
        return [
            (np.arange(self.block.size), terms.places[0], np.ones(self.block.size)),
            (row, terms.places[1][factor], weight * right[factor]),
            (row, terms.places[2][factor], weight * left[factor]),
        ]

    def curvature(self, terms: Terms, multipliers: np.ndarray) -> Entries:
        """4·left·right is (left + right)² − (left − right)², of which the first half is convex."""
        row, factor, weight = self._products
        bend = weight * np.maximum(multipliers[row], 0) / 2
        places = (terms.places[1][factor], terms.places[2][factor])
        return [(rows, columns, bend) for rows in places for columns in places]

    def envelope(self, ranges: Ranges, near: np.ndarray) -> list[Affine]:
        """Each product is at least McCormick's plane through its lower corner, and that through its upper one."""
        row, factor, weight = self._products
        linear_part, left, right = self.terms
        left = left[factor]
        right = right[factor]
        corners = np.array([left.ranges(ranges), right.ranges(ranges)])  # factor x corner x product
        is_finite = np.isfinite(corners).all(axis=0)
        corners = np.where(is_finite, corners, 0)
        below_product = np.where(is_finite, (left(near) - corners[0]) * (right(near) - corners[1]), np.inf)
        at_left, at_right = corners[:, below_product.argmin(axis=0), np.arange(len(row))]
        planes = left * at_right + right * at_left - at_left * at_right
        summing = sp.csr_array((weight, (row, np.arange(len(row)))), (self.block.size, len(row)))
        rows = linear_part + Affine(summing @ planes.matrix, summing @ planes.offset)
        is_unbounded = np.bincount(row, ~is_finite.any(axis=0), self.block.size) > 0
        return [rows[np.flatnonzero(~is_unbounded)]]


class SharedSwingsCurve(ProductsCurve):
    def curvature(self, terms: Terms, multipliers: np.ndarray) -> Entries:
        """The shares sum to 1, so their products' curvatures cancel."""
        return []


class SwingsCurve(Curve):
    """Its data is a function of the arguments (periods x n) that gives the extremes, slopes and curvature."""

    def _by_period(self, vector: np.ndarray) -> np.ndarray:
        return vector.reshape(-1, self.block.shape[0]).T

    def _near(self, terms: Terms) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.data(self._by_period(terms.values[1]))

    def value(self, terms: Terms) -> np.ndarray:
        return self._near(terms)[0].ravel("F") - terms.values[0]

    def slopes(self, terms: Terms) -> Entries:
        rows = self._by_period(np.arange(self.block.size))
        arguments = self._by_period(terms.places[1])
        return [
            _entries(rows, terms.places[0][rows], -np.ones(1)),
            _entries(rows[..., None], arguments[:, None], self._near(terms)[1]),
        ]

    def curvature(self, terms: Terms, multipliers: np.ndarray) -> Entries:
        arguments = self._by_period(terms.places[1])
        prices = np.maximum(self._by_period(multipliers), 0)
        bend = (prices[..., None, None] * self._near(terms)[2]).sum(axis=1)
        return [_entries(arguments[..., None], arguments[:, None], bend)]

    def envelope(self, ranges: Ranges, near: np.ndarray) -> list[Affine]:
        """A plane below a curtailed extreme, which is exact where nothing is spilled.

        A smaller swing only ever eases the other rows, so the relaxation may also cap it at its value with no spill.
        That gives the products of the swing a corner to be exact at.
        """
        if not isinstance(self.data, CurtailedExtremes):
            return []
        whole, slopes = underestimate(self.data.extremes, self.data.sums, self.data.risk)
        slopes = slopes[..., self.data.farms]
        value, passed = self.terms
        value = value[slice(0, whole.size)]
        rows = self._by_period(np.arange(whole.size))
        arguments = self._by_period(np.arange(len(passed)))
        by_passed = _sparse([_entries(rows[..., None], arguments[:, None], slopes)], (whole.size, len(passed)))
        plane = Affine(by_passed @ passed.matrix, by_passed @ (passed.offset - 1)) + whole.ravel("F")
        return [plane - value, value - np.maximum(whole.ravel("F"), 0)]


CURVES: dict[type, type[Curve]] = {
    linear.Weymouth: WeymouthCurve,
    linear.Parabola: ParabolaCurve,
    linear.Products: ProductsCurve,
    linear.SharedSwings: SharedSwingsCurve,
    linear.Swings: SwingsCurve,
}


class CurveStack:
    """Some curves as one vector of rows, and as functions of the program's unknowns."""

    def __init__(self, curves: Iterable[Curve], width: int) -> None:
        self.curves = tuple(curves)
        self.terms = Affine.stacked((term for curve in self.curves for term in curve.terms), width)
        self.spans: dict[Key, slice] = {}
        self._places: list[list[np.ndarray]] = []
        self.count = term_count = 0
        for curve in self.curves:
            self.spans[curve.block.key] = slice(self.count, self.count + curve.block.size)
            self.count += curve.block.size
            self._places.append([])
            for term in curve.terms:
                self._places[-1].append(term_count + np.arange(len(term)))
                term_count += len(term)
        self.is_equality = self.rows_of(*(kind for kind in CURVES.values() if kind.is_equality))
        self.is_pipe = self.rows_of(WeymouthCurve)
        self._last_point: bytes | None = None
        self._last_terms: list[tuple[Curve, Terms]] = []

    def rows_of(self, *kinds: type[Curve]) -> np.ndarray:
        """Mark the rows of these kinds of curve."""
        marks = np.array([isinstance(curve, kinds) for curve in self.curves], bool)
        return np.repeat(marks, [curve.block.size for curve in self.curves])

    def values(self, x: np.ndarray) -> np.ndarray:
        return _joined([curve.value(terms) for curve, terms in self._at(x)])

    def mismatch(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's value, and its violation in multiples of its tolerance."""
        at_x = self._at(x)
        values = [curve.value(terms) for curve, terms in at_x]
        ratio = _joined([value / curve.tolerances(terms) for value, (curve, terms) in zip(values, at_x, strict=True)])
        return _joined(values), np.where(self.is_equality, abs(ratio), np.maximum(ratio, 0))

    def jacobian(self, x: np.ndarray, typical_flow: float | None = None, is_dense: bool = False) -> Any:
        """With a typical flow, each curve gives its secant slopes."""
        entries: Entries = []
        for curve, terms in self._at(x):
            first = self.spans[curve.block.key].start
            slopes = curve.slopes(terms) if typical_flow is None else curve.secant_slopes(terms, typical_flow)
            entries += [(first + rows, columns, values) for rows, columns, values in slopes]
        shape = (self.count, len(self.terms))
        return _dense(entries, shape) @ self._dense_terms if is_dense else _sparse(entries, shape) @ self.terms.matrix

    def hessian(self, x: np.ndarray, multipliers: np.ndarray, is_dense: bool = False) -> Any:
        """The convex part of the Hessian of multipliers·values."""
        entries: Entries = []
        for curve, terms in self._at(x):
            entries += curve.curvature(terms, multipliers[self.spans[curve.block.key]])
        shape = (len(self.terms), len(self.terms))
        if is_dense:
            return self._dense_terms.T @ _dense(entries, shape) @ self._dense_terms
        return self._transposed_terms @ (_sparse(entries, shape) @ self.terms.matrix)

    def tangents(self, x: np.ndarray) -> Affine:
        """The rows, linearised at x."""
        slopes = self.jacobian(x)
        return Affine(slopes, self.values(x) - slopes @ x)

    def gap(self, x: np.ndarray) -> float:
        return max((curve.gap(terms) for curve, terms in self._at(x)), default=0.0)

    def _at(self, x: np.ndarray) -> list[tuple[Curve, Terms]]:
        """A method asks several things at one point, so the last answer is kept."""
        if (point := x.tobytes()) != self._last_point:
            values = self.terms(x)
            self._last_terms = [
                (curve, Terms([values[term] for term in places], places))
                for curve, places in zip(self.curves, self._places, strict=True)
            ]
            self._last_point = point
        return self._last_terms

    @cached_property
    def _transposed_terms(self) -> sp.csr_array:
        return transposed(self.terms.matrix)

    @cached_property
    def _dense_terms(self) -> np.ndarray:
        return self.terms.matrix.toarray()


def _joined(vectors: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *vectors])


def _entries(rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows, columns, values = np.broadcast_arrays(rows, columns, values)
    return rows.ravel(), columns.ravel(), values.ravel()


def _sparse(entries: Entries, shape: tuple[int, int]) -> sp.csr_array:
    if not entries:
        return zeros(*shape)
    rows, columns, values = (np.concatenate(part) for part in zip(*entries, strict=True))
    return from_entries(values, rows, columns, shape)


def _dense(entries: Entries, shape: tuple[int, int]) -> np.ndarray:
    if not entries:
        return np.zeros(shape)
    rows, columns, values = (np.concatenate(part) for part in zip(*entries, strict=True))
    return np.bincount(rows * shape[1] + columns, values, shape[0] * shape[1]).reshape(shape)
