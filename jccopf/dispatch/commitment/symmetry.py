"""Identical units as one group, of which a whole number runs.

Colour refinement (Grohe, Kersting, Mladenov and Selman, 2014) splits an LP's columns and rows into classes until the
members of each class cannot be told apart by their costs, their bounds or the classes that they meet. With X the sum of
each class of columns, and each class of rows added up, the quotient

    minimise c·X    subject to    (R·A·P / sizes)·X ≤ R·b,    sizes·lower ≤ X ≤ sizes·upper

has the LP's own optimum. With whole X it is a relaxation of the MILP, so its bound holds, and it has none of the
permutations that branch and cut would have to go through. Units count as identical only if the whole program says so:
their lines, shares, gas nodes and reserve products too.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jccopf.dispatch.commitment.fleet import Fleet
from jccopf.elements.element import filled
from jccopf.elements.grid import summed_by
from jccopf.program.affine import diagonal

_DIGITS = 10  # numbers that agree in so many are the same


class LinearProgram(NamedTuple):
    """minimise cost·x subject to row_lower ≤ matrix·x ≤ row_upper and lower ≤ x ≤ upper."""

    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    matrix: sp.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray


def _mixed(values: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64, a hash of 64-bit words."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))


def _hashed(*numbers: np.ndarray) -> np.ndarray:
    colours = np.ones(len(numbers[0]), np.uint64)
    for values in numbers:
        mantissa, exponent = np.frexp(np.asarray(values, float))
        colours = _mixed(colours + _mixed((np.ldexp(mantissa.round(_DIGITS), exponent) + 0.0).view(np.uint64)))
    return colours


def equitable_classes(lp: LinearProgram, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The class of each column, and of each row. Columns with different labels are never in one class."""
    matrix = lp.matrix
    weights = sp.csr_array((_hashed(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
    columns = _hashed(labels, lp.cost, lp.lower, lp.upper)
    rows = _hashed(lp.row_lower, lp.row_upper)
    count = 0
    while count < (count := 1 + int(np.count_nonzero(np.diff(np.sort(columns))))):
        rows = _mixed(rows + weights @ columns)
        columns = _mixed(columns + weights.T @ rows)
    return _numbered(columns), _numbered(rows)


def _numbered(colours: np.ndarray) -> np.ndarray:
    """Number the colours in the order in which they first come, so that the quotient keeps the LP's own order."""
    _, firsts, classes = np.unique(colours, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[classes]


class Quotient:
    """The LP over the sums of its classes of columns."""

    def __init__(self, lp: LinearProgram, labels: np.ndarray) -> None:
        self.class_of, class_of_row = equitable_classes(lp, labels)
        _, columns, self.sizes = np.unique(self.class_of, return_index=True, return_counts=True)
        _, rows, row_counts = np.unique(class_of_row, return_index=True, return_counts=True)
        means = sp.csr_array((1 / self.sizes[self.class_of], (np.arange(len(self.class_of)), self.class_of)))
        self.lp = LinearProgram(
            lp.cost[columns],
            lp.lower[columns] * self.sizes,
            lp.upper[columns] * self.sizes,
            diagonal(row_counts.astype(float)) @ lp.matrix[rows] @ means,
            lp.row_lower[rows] * row_counts,
            lp.row_upper[rows] * row_counts,
        )

    def spread(self, sums: np.ndarray) -> np.ndarray:
        """The original columns, each with an equal part of its class's sum."""
        return (sums / self.sizes)[self.class_of]


class Groups:
    """Each generator's group. Arrays are periods x generators."""

    def __init__(self, group_of: np.ndarray) -> None:
        self.group_of = np.unique(group_of, return_inverse=True)[1]
        self.sizes = np.bincount(self.group_of)[self.group_of]  # of each generator's group

    @classmethod
    def ungrouped(cls, count: int) -> Groups:
        """Each of so many generators by itself."""
        return cls(np.arange(count))

    @classmethod
    def of(cls, lp: LinearProgram, binaries: np.ndarray, may_group: np.ndarray) -> Groups:
        """The generators whose binaries are in one class in every period, among those that may be grouped."""
        candidates = cls(np.where(may_group, -1, np.arange(len(may_group))))
        classes = equitable_classes(lp, candidates.labels(binaries, len(lp.cost)))[0]
        return cls(np.unique(classes[binaries].T, axis=0, return_inverse=True)[1].ravel())

    @property
    def is_any_grouped(self) -> bool:
        return bool((self.sizes > 1).any())

    def labels(self, binaries: np.ndarray, width: int) -> np.ndarray:
        """A label for each column that keeps the groups and the periods apart."""
        labels = np.zeros(width)
        labels[binaries] = 1 + np.arange(len(binaries))[:, None] + len(binaries) * self.group_of
        return labels

    def counts(self, on: np.ndarray) -> np.ndarray:
        """How many of each generator's group are on."""
        return summed_by(on, self.group_of, len(self.group_of))[:, self.group_of]

    def assigned(self, part_on: np.ndarray, fleet: Fleet) -> np.ndarray:
        """A commitment with the same count in each group.

        Of the units whose minimum time is over, the last to have switched goes first: its start is the warmest. The
        group's own rows for the minimum times ensure that there are enough of them.
        """
        counts = np.rint(self.counts(part_on)).astype(int)
        on = np.minimum(counts, 1).astype(float)
        up_reach, down_reach = fleet.minimum_time_reach()
        for group in np.unique(self.group_of[self.sizes > 1]):
            members = np.flatnonzero(self.group_of == group)
            first = members[0]
            is_on = filled(fleet.was_on[members], np.arange(len(members)) < counts[0, first]) > 0
            since_switch = np.full(len(members), np.inf)
            for period, count in enumerate(counts[:, first]):
                change = count - is_on.sum()
                reach = (down_reach if change > 0 else up_reach)[period, members]
                order = np.lexsort((since_switch, since_switch < reach, is_on == (change > 0)))
                switched = order[: abs(change)]
                is_on[switched] = change > 0
                since_switch[switched] = 0
                since_switch += 1
                on[period, members] = is_on
        return on
