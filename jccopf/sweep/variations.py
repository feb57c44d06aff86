"""Solve variations of a case one after another, each from the optimum of the nearest one that is solved.

A variation's position is the logarithm of the mean size of each column of its numbers, and of the spread of its
errors. The Euclidean distance between two positions then measures relative changes, whatever their units.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from jccopf.case.case import Case
from jccopf.chance.extremes import Quantiles
from jccopf.chance.request import Errors
from jccopf.options import Options
from jccopf.pipeline import Planner
from jccopf.program.program import Point
from jccopf.program.structure import Structure
from jccopf.result.result import Result

_MOST_NEIGHBOURS = 32  # optima that are kept to start from; more take memory, and are seldom nearer
_SMALLEST_SIZE = 1e-6  # stands for a size of 0, which has no logarithm


@dataclass(frozen=True)
class Variation:
    """One dispatch of a batch: a checked case, its errors and its options."""

    case: Case
    errors: Errors
    options: Options

    @cached_property
    def family(self) -> Hashable:
        """What two variations must share for one's optimum to start the other."""
        case = self.case.compiled
        ids = tuple(tuple(table.index.tolist()) for name, table in case.tables.items() if name != "events")
        places = b"".join(places.tobytes() for places in case.structure.places.values())
        return ids, places, case.periods, case.curtailment, len(case.profiles.columns), self.options.lost_lines

    @cached_property
    def position(self) -> np.ndarray:
        case = self.case.compiled
        sizes = [abs(case.padded_profiles).mean(axis=0), [1 + (case.padded_commitment == 0).sum(), self._spread()]]
        for name, table in case.tables.items():
            columns = [values for values in table.columns.values() if isinstance(values, np.ndarray)]
            if len(table) and columns and name != "events":
                sizes.append(np.where(np.isfinite(columns), np.abs(columns), 0).mean(axis=1))
        return np.log(np.maximum(np.concatenate(sizes), _SMALLEST_SIZE))

    def _spread(self) -> float:
        """About how far the errors are taken to go; 0 for a policy with no chance constraints."""
        if not isinstance(extremes := self.errors.extremes, Quantiles):
            return 0.0
        variance = np.einsum("tk,tkdd->", extremes.mixture.weights, extremes.mixture.covariances)
        return float((1 - ndtri(extremes.epsilon)) * np.sqrt(variance))


class VariationSolver:
    """All of its solves share the layouts and sparsity patterns of their programs."""

    def __init__(self, seeks_epsilon: bool) -> None:
        self._seeks_epsilon = seeks_epsilon
        self._structure = Structure()
        self._solved: deque[tuple[Variation, Point]] = deque(maxlen=_MOST_NEIGHBOURS)

    def solve(self, variation: Variation) -> Result:
        case = variation.case
        errors = variation.errors
        planner = Planner(case, errors.extremes.variables, variation.options, self._structure)
        result, point = planner.plan(
            case, errors, seeks_epsilon=self._seeks_epsilon, neighbour=self._nearest(variation)
        )
        if point is not None:
            self._solved.append((variation, point))
        return result

    def _nearest(self, variation: Variation) -> Point | None:
        relatives = [(other.position, point) for other, point in self._solved if other.family == variation.family]
        if not relatives:
            return None
        positions, points = zip(*relatives, strict=True)
        return points[np.linalg.norm(np.array(positions) - variation.position, axis=1).argmin()]


def solving_order(variations: Sequence[Variation]) -> list[int]:
    """A path through the variations, family by family, which always goes on to the nearest that is left."""
    families: dict[Hashable, list[int]] = {}
    for place, variation in enumerate(variations):
        families.setdefault(variation.family, []).append(place)
    order = []
    for places in families.values():
        positions = np.array([variations[place].position for place in places])
        positions = positions[:, np.ptp(positions, axis=0) > 0]
        is_left = np.ones(len(places), bool)
        # It begins at the edge, so that it need not jump back across the ground that it has covered.
        current = int(((positions - positions.mean(axis=0)) ** 2).sum(axis=1).argmax())
        for _ in places:
            order.append(places[current])
            is_left[current] = False
            current = int(np.where(is_left, ((positions - positions[current]) ** 2).sum(axis=1), np.inf).argmin())
    return order
