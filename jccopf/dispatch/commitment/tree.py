"""Branch and bound that first decides how many units of each size run, and only then which.

A fleet has many units that are nearly alike. If one of them is rounded, the relaxation runs a part of the next in its
place, and the cost hardly moves. So the units are put into classes of about one size, and each class gets a count

    count[class, t] = Σ on[unit, t] over the class's units

which is a whole number too. Branching on it holds for all of those units at once.

The search plunges from the open node with the least bound. It branches on the large before the small, in the middle of
the longest stretch of periods that is fractional. An integer that proved costly to round either way goes before all of
those, so that later plunges do not find that out last. Each LP starts from its parent's basis.
"""

from __future__ import annotations

import heapq
from dataclasses import dataclass, field
from typing import NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from jccopf.backends import highs
from jccopf.clock import Clock
from jccopf.dispatch.commitment import lp
from jccopf.dispatch.commitment.lp import INTEGRAL, MilpAnswer

# Sizes within a class differ by at most this factor. A wider class says less of capacity, and a narrower one of cost.
_CLASS_WIDTH = 1.3
_PRIORITY_OF_COUNTS = 10.0  # a class's count goes before a unit that is up to so many times as large
# A branch that adds more than this part of the cost has its sibling solved too, and the cheaper is followed.
_EXPENSIVE_BRANCH = 3e-4
# An integer whose branches have both added this part of the cost goes first from then on. With less, too many do.
_DECISIVE_GAIN = 1e-3


class Integers(NamedTuple):
    """The columns of an LP that must be whole, and what each stands for."""

    columns: np.ndarray
    bounds: np.ndarray  # 2 x columns
    size_mw: np.ndarray
    unit: np.ndarray  # a number for the unit, the group of units or the class
    period: np.ndarray


class Goal(NamedTuple):
    """The search looks only for what saves `least_saving`, a part of the cost, against the best that is known."""

    cost_to_beat: float
    least_saving: float
    enough: float  # it ends at a cost as low as this


@dataclass(order=True)
class _Node:
    bound: float  # its LP's cost, or its parent's while it is unsolved
    limits: np.ndarray = field(compare=False)  # 2 x integers
    basis: highspy.HighsBasis = field(compare=False)
    values: np.ndarray | None = field(compare=False, default=None)  # of the integers, once it is solved


def with_counts(model: highspy.Highs, binaries: Integers) -> Integers:
    """Add the counts to a model, for each class and period with several binaries."""
    size_class = np.rint(np.log(np.maximum(binaries.size_mw, 1)) / np.log(_CLASS_WIDTH)).astype(int)
    keys, key_of, members = np.unique(
        np.column_stack([size_class, binaries.period]), axis=0, return_inverse=True, return_counts=True
    )
    sums = sp.csr_array((np.ones(len(size_class)), (key_of.ravel(), np.arange(len(size_class)))))[members > 1]
    size_class, period = keys[members > 1].T
    count = len(period)
    width = model.getNumCol()
    bounds = (sums @ binaries.bounds.T).T
    highs.add_columns(model, np.zeros(count), *bounds)
    in_model = sp.csr_array((sums.data, binaries.columns[sums.indices], sums.indptr), (count, width))
    highs.add_rows(model, sp.hstack([in_model, -sp.eye_array(count)]), np.zeros(count), True)
    counts = Integers(
        np.arange(width, width + count, dtype=np.int32),
        bounds,
        _PRIORITY_OF_COUNTS * _CLASS_WIDTH**size_class,
        binaries.unit.max(initial=0) + 1 + size_class,
        period,
    )
    return Integers(*(np.concatenate(parts, axis=-1) for parts in zip(binaries, counts, strict=True)))


class Tree:
    def __init__(self, model: highspy.Highs, integers: Integers, goal: Goal, clock: Clock) -> None:
        self._model = model
        self._integers = integers
        self._goal = goal
        self._clock = clock
        self._open: list[_Node] = []
        self._best = MilpAnswer("not_converged")
        self._bound_of_closed = np.inf  # the least of the nodes that were pruned, or that no LP solved
        self._work = 0.0
        self._sure_gains = np.zeros(len(integers.columns))  # what both branches on each last added to the bound

    def search(self, root: MilpAnswer, most_work: float) -> MilpAnswer:
        """Search from the optimum of the model's LP. The answer has an x only if that beats the goal's cost."""
        node = self._node(root, self._integers.bounds)
        while self._work < most_work and self._clock.left > 0 and self._best.cost > self._goal.enough:
            if node is None and not self._open:
                break
            node = self._reopened(heapq.heappop(self._open)) if node is None else self._branched(node)
        unfinished = [other.bound for other in (node, *self._open) if other is not None]
        bound = min(self._bound_of_closed, self._best.cost, *unfinished)
        return self._best._replace(bound=bound, work=self._work)

    @property
    def _cutoff(self) -> float:
        cost = min(self._goal.cost_to_beat, self._best.cost)
        return cost - self._goal.least_saving * abs(cost) if np.isfinite(cost) else cost

    def _is_pruned(self, bound: float) -> bool:
        if bound >= self._cutoff:
            self._bound_of_closed = min(self._bound_of_closed, bound)
        return bound >= self._cutoff

    def _node(self, answer: MilpAnswer, limits: np.ndarray) -> _Node | None:
        """The node of a solved LP, or None if there is no need to branch on it."""
        assert answer.x is not None
        values = answer.x[self._integers.columns]
        if (abs(values - np.rint(values)) <= INTEGRAL).all():
            self._bound_of_closed = min(self._bound_of_closed, answer.cost)
            if answer.cost < min(self._goal.cost_to_beat, self._best.cost):
                self._best = answer
            return None
        return None if self._is_pruned(answer.cost) else _Node(answer.cost, limits, self._model.getBasis(), values)

    def _solved(self, limits: np.ndarray, parent_bound: float) -> _Node | None:
        model = self._model
        columns = self._integers.columns
        model.changeColsBounds(len(columns), columns, *limits)
        answer = lp.solve(model, self._clock)
        self._work += answer.work
        if answer.x is None and answer.status != "infeasible":
            self._bound_of_closed = min(self._bound_of_closed, parent_bound)
        return None if answer.x is None else self._node(answer, limits)

    def _reopened(self, node: _Node) -> _Node | None:
        if self._is_pruned(node.bound):
            return None
        self._model.setBasis(node.basis)
        return self._solved(node.limits, node.bound) if node.values is None else node

    def _branched(self, node: _Node) -> _Node | None:
        """The child to go on with, at whose basis the model is left. The other is left open."""
        assert node.values is not None
        chosen = self._choice(node.values, node.bound)
        value = node.values[chosen]
        down, up = node.limits.copy(), node.limits.copy()
        down[1, chosen] = np.floor(value)
        up[0, chosen] = np.ceil(value)
        nearer, further = (down, up) if value % 1 < 0.5 else (up, down)

        child = self._solved(nearer, node.bound)
        if child is not None and child.bound <= node.bound + _EXPENSIVE_BRANCH * abs(node.bound):
            heapq.heappush(self._open, _Node(node.bound, further, node.basis))
            return child
        self._model.setBasis(node.basis)
        sibling = self._solved(further, node.bound)
        children = sorted(each for each in (child, sibling) if each is not None)
        least_bound = children[0].bound if children else self._cutoff
        self._sure_gains[chosen] = least_bound - node.bound
        if len(children) > 1:
            heapq.heappush(self._open, children[1])
        if children and children[0] is child:
            self._model.setBasis(children[0].basis)
        return children[0] if children else None

    def _choice(self, values: np.ndarray, bound: float) -> int:
        """The integer to branch on."""
        integers = self._integers
        fraction = abs(values - np.rint(values))
        fraction[fraction <= INTEGRAL] = 0
        gains = np.where(fraction > 0, self._sure_gains, 0)
        if gains.max() > _DECISIVE_GAIN * abs(bound):
            return int(gains.argmax())
        over_horizon = np.bincount(integers.unit, fraction)[integers.unit]
        score = integers.size_mw * fraction * np.sqrt(over_horizon)
        ties = np.flatnonzero(
            (score >= (1 - INTEGRAL) * score.max()) & (integers.unit == integers.unit[score.argmax()])
        )
        return int(ties[len(ties) // 2])
