"""Gaussian elimination of many sparse systems at once, which share a pattern and need no pivoting.

The order is by minimum degree, and is worked out once for the pattern. Eliminating unknown i, with its neighbours j, k:

    a[i, :] /= a[i, i],    a[j, k] −= a[j, i]·a[i, k].

Unknowns with equally many neighbours, and none in common, form a *level*. NumPy eliminates a whole level of all the
systems in a few array operations.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

_RIGHT_SIDE = -1  # the column that holds the right-hand side


class _Level(NamedTuple):
    """Unknowns that are eliminated together: each has as many neighbours, and no two change the same entry."""

    unknowns: np.ndarray
    neighbours: np.ndarray  # unknowns x degree
    span: slice  # for each unknown: its pivot, its right side, its row, and its column
    changed: np.ndarray  # unknowns x degree x (1 + degree): each neighbour's right side and row


class Elimination:
    """A system is a column of `size` numbers. `place[i, j]` is where an entry lies, and `place[i, -1]` a right side.

    The pattern has `count` unknowns, and a pair of entries for each link from one of `starts` to one of `ends`.
    """

    def __init__(self, count: int, starts: np.ndarray, ends: np.ndarray) -> None:
        graph: dict[int, set[int]] = {unknown: set() for unknown in range(count)}
        for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
            graph[start].add(end)
            graph[end].add(start)
        self._count = count
        self.place: dict[tuple[int, int], int] = {}
        order = list(_elimination_order(graph))
        spans = [self._lay_out(level) for level in order]
        self.size = len(self.place)
        self._levels = [self._indexed(level, span) for level, span in zip(order, spans, strict=True)]

    def _lay_out(self, level: dict[int, list[int]]) -> slice:
        """Give places to the level's rows and columns, one after the other."""
        first = len(self.place)
        for unknown, neighbours in level.items():
            row = [(unknown, column) for column in (unknown, _RIGHT_SIDE, *neighbours)]
            column = [(neighbour, unknown) for neighbour in neighbours]
            for entry in row + column:
                self.place[entry] = len(self.place)
        return slice(first, len(self.place))

    def _indexed(self, level: dict[int, list[int]], span: slice) -> _Level:
        neighbours = np.array(list(level.values()), int)
        changed = [self.place[entry] for rows in level.values() for entry in product(rows, (_RIGHT_SIDE, *rows))]
        shape = (*neighbours.shape, 1 + neighbours.shape[1])
        return _Level(np.array(list(level)), neighbours, span, np.array(changed, int).reshape(shape))

    def solve(self, systems: np.ndarray) -> np.ndarray:
        """The unknowns (unknowns x systems). The systems are overwritten."""
        rows = []
        for level in self._levels:
            count, degree = level.neighbours.shape
            entries = systems[level.span].reshape(count, 2 * degree + 2, -1)
            row = entries[:, 1 : degree + 2]  # the right side comes first
            row /= entries[:, :1]
            systems[level.changed] -= entries[:, degree + 2 :, None] * row[:, None]
            rows.append(row)

        solution = np.empty((self._count, systems.shape[1]), systems.dtype)
        for level, row in zip(reversed(self._levels), reversed(rows), strict=True):
            for column, neighbour in enumerate(level.neighbours.T, start=1):
                row[:, 0] -= row[:, column] * solution[neighbour]
            solution[level.unknowns] = row[:, 0]
        return solution


def _elimination_order(graph: dict[int, set[int]]) -> Iterator[dict[int, list[int]]]:
    """Each level's unknowns, with their neighbours. It empties the graph.

    A level has the least degree, or one more where that makes it larger.
    """
    while graph:
        least_degree = min(map(len, graph.values()))
        level = max(_independent_set(graph, least_degree), _independent_set(graph, least_degree + 1), key=len)
        for unknown, neighbours in level.items():
            del graph[unknown]
            for neighbour in neighbours:
                graph[neighbour] = (graph[neighbour] | set(neighbours)) - {unknown, neighbour}
        yield level


def _independent_set(graph: dict[int, set[int]], degree: int) -> dict[int, list[int]]:
    """Greedily pick unknowns of this degree that are no neighbours of each other, and share none."""
    level = {}
    taken: set[int] = set()
    for unknown, neighbours in graph.items():
        if len(neighbours) == degree and unknown not in taken and taken.isdisjoint(neighbours):
            level[unknown] = sorted(neighbours)
            taken |= {unknown, *neighbours}
    return level
