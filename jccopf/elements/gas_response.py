"""How the gas network answers gas that was not scheduled: the exact equations, for many paths at once.

Arrays are nodes or branches x paths. Pressures and flows are held as their distance from the schedule. Most paths
are solved with one matrix that they share. Where that fails, as when a flow reverses, they get their own.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from jccopf.elements import elements_of
from jccopf.elements.element import Found, Schedule
from jccopf.elements.elimination import Elimination
from jccopf.elements.gas_nodes import GasBranches, Regulation
from jccopf.elements.pipes import Pipes

if TYPE_CHECKING:
    from jccopf.case.case import Case

_CLOSE_BAR = 1e-4
_LEAST_BAR, _LEAST_FLOW, _LEAST_PASSED = 1e-2, 1e-3, 1e-5
_MOST_STEPS, _EAGER_STEPS, _MOST_CHORDS = 50, 6, 16
_MOST_VACUUMS = 3  # steps that end below no pressure, after which a path has collapsed
_MOST_NODES_FOR_CHORDS = 400  # their matrices are dense
_NUMBERS_AT_ONCE = 40_000  # for each array over the branches, so that the work stays in the cache


class GasResponse:
    """The network around a schedule. Its branches are the pipes, and then those that regulate a pressure."""

    def __init__(self, case: Case, schedule: Schedule) -> None:
        pipes, found = Pipes.of(case), Found(schedule, Pipes.table)
        others = [kind for kind in elements_of(case) if isinstance(kind, GasBranches) and kind is not pipes]
        self._from, self._to = (
            np.concatenate([kind.at(end) for kind in (pipes, *others)]) for end in ("from_node", "to_node")
        )
        self._pipes, self._others = slice(len(pipes)), slice(len(pipes), None)
        self._pressure = schedule["gas_nodes"]["pressure_bar"][..., None]
        self._flow = (pipes.is_open * (found.inflow_t_per_h + found.outflow_t_per_h) / 2)[..., None]
        self._weymouth = pipes.conductance[..., None]
        self._head = pipes.head_factor[:, None]
        rules = [kind.regulation(found.of(type(kind))) for kind in others]
        parts = np.concatenate([np.zeros((6, case.periods, 0)), *(np.broadcast_arrays(*own) for own in rules)], axis=2)
        self._rules = Regulation(*parts[..., None])

        nodes = len(case.gas_nodes)
        self._elimination, self._places = _pattern(nodes, tuple(self._from.tolist()), tuple(self._to.tolist()))
        self._sides = np.array([self._elimination.place[node, -1] for node in range(nodes)])
        # An open pipe fills from both ends alike. One that is out is shut at its middle: each half fills from its own.
        shut = np.array([1, -1, -1, 1])[:, None] * ~pipes.is_open[:, None]
        self._packing = (pipes.linepack / (2 * case.period_hours) * (1 + shut)).reshape(case.periods, -1)
        self._made: dict[bytes, tuple[sp.csr_array, np.ndarray, sp.csr_array]] = {}

    def step(self, period: int, before: np.ndarray, gas: np.ndarray) -> np.ndarray:
        """A period's pressures, from the last one's and the further gas put in. NaN where the network has no answer.

        They are as precise as `before` is. Single precision does for sampling, and is much faster.
        """
        given = gas + self._matrices(period)[2].astype(before.dtype, copy=False) @ before
        (nodes, paths), size = given.shape, max(64, _NUMBERS_AT_ONCE // len(self._from))
        off, more = np.zeros_like(given), np.zeros((self._flow.shape[1], paths), given.dtype)
        is_open = np.ones(paths, bool)
        with np.errstate(all="ignore"):
            if nodes <= _MOST_NODES_FOR_CHORDS:
                chords = self._chords(period, given.dtype)
                for some in (slice(first, first + size) for first in range(0, paths, size)):
                    off[:, some], more[:, some], is_open[some] = chords(given[:, some])
            is_alive = np.isfinite(given[0])
            off[:, ~is_alive], left = np.nan, np.flatnonzero(is_open & is_alive)
            for hard in (left[first : first + size] for first in range(0, len(left), size)):
                off[:, hard] = self._newton(period, *(own.take(hard, axis=1) for own in (given, off, more)))
        return off

    def _close(self, period: int) -> np.ndarray:
        """The mismatch in each pipe's law that counts as none."""
        ends = self._pressure[period, self._from[self._pipes]], self._pressure[period, self._to[self._pipes]]
        return np.maximum(_CLOSE_BAR * self._weymouth[period] * np.minimum(*ends), 1e-12)

    def _chords(self, period: int, dtype: np.dtype) -> Callable[[np.ndarray], tuple[np.ndarray, ...]]:
        """Newton's method with the schedule's matrix for every path, so that a step is one product of matrices.

        It gives the pressures, the pipes' flows, and which paths it failed on; those are left at the linear answer.
        """
        (nodes, pipes), rule, close = (len(self._sides), self._flow.shape[1]), self._rule(period), self._close(period)
        flow, branches = self._flow[period], len(self._from)
        # The causes: a t/h more at each node, a mismatch of `close` in each pipe, and a t/h forced through each other.
        causes = np.eye(nodes + branches)
        nothing, forced = np.zeros((pipes, len(causes))), causes[nodes + pipes :]
        terms = self._terms(period, *[nothing] * 3, abs(flow) + nothing, close * causes[nodes:][:pipes], 0 * forced)
        terms[2, pipes:] = forced
        off = self._solve(period, terms, causes[:nodes])
        flows = terms[0] * off[self._from] - terms[1] * off[self._to] + terms[2]

        def factors(pressure: np.ndarray, flow: np.ndarray) -> list[np.ndarray]:
            start, end = self._head * pressure[self._from[:pipes]], pressure[self._to[:pipes]]
            return [flow / np.sqrt(close), (start - end) * self._weymouth[period] / close, start + end]

        planned, passed = np.array(factors(self._pressure[period], flow)), flows[pipes:, nodes + pipes :].diagonal()
        slack = planned[1] * planned[2] - planned[0] * abs(planned[0])
        slack, planned, passed, least, most, floor = (
            own.astype(dtype)
            for own in (slack, planned, passed[:, None], rule.least, rule.most, _LEAST_BAR - self._pressure[period])
        )
        moves = np.vstack([*factors(off, flows[:pipes]), flows[pipes:]], dtype=dtype)
        ends = np.vstack([off, flows[:pipes]], dtype=dtype)
        # A flow that the balance alone settles cannot be forced.
        forcing = np.where(passed > _LEAST_PASSED, 1 / passed, 0)

        def run(given: np.ndarray) -> tuple[np.ndarray, ...]:
            at, was = moves[:, :nodes] @ given, np.inf
            (flow, drop, total), held = (of_pipes := at[: 3 * pipes].reshape(3, pipes, -1)), at[3 * pipes :]
            of_pipes += planned
            mended, wrong = np.zeros((2, branches, given.shape[1]), dtype)
            for step in range(_MOST_CHORDS, -1, -1):
                np.multiply(drop, total, out=wrong[:pipes])
                wrong[:pipes] -= flow * abs(flow) + slack
                beyond = np.minimum(np.maximum(held - passed * mended[pipes:], least), most) - held
                np.divide(beyond, _LEAST_FLOW, out=wrong[pipes:])
                error = abs(wrong).max(axis=0)
                # One step of Newton's own costs many of these, so they go on while a few paths gain by them.
                if not step or np.count_nonzero((error > 1) & (error < 0.8 * was)) <= len(error) // 64:
                    break
                np.multiply(beyond, forcing, out=wrong[pipes:])
                at += moves[:, nodes:] @ wrong
                mended += wrong
                was = error
            is_open = ~(error <= 1)
            mended[:, is_open] = 0
            found = ends[:, :nodes] @ given + ends[:, nodes:] @ mended
            return found[:nodes], found[nodes:], is_open | (found[:nodes] < floor).any(axis=0)

        return run

    def _newton(self, period: int, given: np.ndarray, off: np.ndarray, more: np.ndarray) -> np.ndarray:
        """With a matrix for each path. `stop` is -1 for a branch at its least flow, 1 at its most, and else 0."""
        pipes, others, rule, close = self._pipes, self._others, self._rule(period), self._close(period)
        scheduled, weymouth, flow0 = self._pressure[period], self._weymouth[period], self._flow[period]
        from0, to0, floor = 2 * scheduled[self._from[pipes]], 2 * scheduled[self._to[pipes]], _LEAST_BAR - scheduled
        answers, paths = np.full(off.shape, np.nan), np.arange(off.shape[1])
        stop, off = np.zeros((len(rule.least), len(paths))), np.maximum(off, floor)
        start, end, vacuums = off[self._from], off[self._to], np.zeros(len(paths), int)
        for step in range(_MOST_STEPS):
            wanted = rule.by_start * start[others] - rule.by_end * end[others]
            start, end, flow = start[pipes], end[pipes], flow0 + more
            size = abs(flow)
            lacking = flow0 * abs(flow0) - flow * size
            if step:
                mismatch = lacking + weymouth * (self._head**2 * start * (start + from0) - end * (end + to0))
                held = np.where(stop == 0, wanted, np.where(stop < 0, rule.least, rule.most))
                is_done = (abs(mismatch) <= close).all(axis=0) & (off > floor).all(axis=0)
                is_done &= (abs(held - np.clip(wanted, rule.least, rule.most)) <= _LEAST_FLOW).all(axis=0)
                vacuums[paths] += ~(off > floor).all(axis=0)
                if (is_over := is_done | (vacuums[paths] > _MOST_VACUUMS)).any():
                    answers[:, paths[is_done]], kept = off[:, is_done], np.flatnonzero(~is_over)
                    if not len(kept):
                        break
                    paths = paths[kept]
                    given, more, stop, wanted, start, end, size, lacking = (
                        own.take(kept, -1) for own in (given, more, stop, wanted, start, end, size, lacking)
                    )
            if step < _EAGER_STEPS or step % 3 == 2:  # through 0, and later not at every step, else it can cycle
                beyond = wanted - np.clip(wanted, rule.least, rule.most)
                stop = stop + np.sign(np.sign(beyond) * (abs(beyond) > _LEAST_FLOW / 2) - stop)
            terms = self._terms(period, start, end, more, size, lacking, stop)
            off = self._solve(period, terms, given)
            start, end = off[self._from], off[self._to]
            more = terms[0, pipes] * start[pipes] - terms[1, pipes] * end[pipes] + terms[2, pipes]
            if (off < floor).any():
                off = np.maximum(off, floor)
                start, end = off[self._from], off[self._to]
        return answers

    def _rule(self, period: int) -> Regulation:
        return Regulation(*(part[period] for part in self._rules))

    def _terms(self, period: int, *point: np.ndarray) -> np.ndarray:
        """Each branch's further flow near a point, as a·start − b·end + c of its pressures (3 x branches x paths)."""
        (start, end, more, size, lacking, stop), pipes, others = point, self._pipes, self._others
        rule, weymouth = self._rule(period), self._weymouth[period]
        terms, inverse = np.empty((3, len(self._from), start.shape[1])), 1 / np.maximum(size, _LEAST_FLOW)
        ease = weymouth * inverse
        np.multiply(ease * self._head**2, start + self._pressure[period, self._from[pipes]], out=terms[0, pipes])
        np.multiply(ease, end + self._pressure[period, self._to[pipes]], out=terms[1, pipes])
        np.add(more, 0.5 * (inverse * lacking - ease * ((self._head * start) ** 2 - end * end)), out=terms[2, pipes])
        terms[0, others], terms[1, others] = rule.by_start * (stop == 0), rule.by_end * (stop == 0)
        terms[2, others] = np.where(stop == 0, 0, np.where(stop < 0, rule.least, rule.most))
        return terms

    def _solve(self, period: int, terms: np.ndarray, given: np.ndarray) -> np.ndarray:
        """The pressures at which every node balances, with those flows."""
        assembly, constant, _ = self._matrices(period)
        systems = assembly @ terms.reshape(-1, terms.shape[-1])
        systems += constant[:, None]
        systems[self._sides] += given
        return self._elimination.solve(systems)

    def _matrices(self, period: int) -> tuple[sp.csr_array, np.ndarray, sp.csr_array]:
        """From the terms to the systems' entries; what those hold besides; and from pressures to the t/h packed."""
        weights, rate, size = np.ones((2, len(self._from))), self._packing[period], self._elimination.size
        weights[:, self._others] = self._rules.taken[period, :, 0], self._rules.delivered[period, :, 0]
        if (key := weights.tobytes() + rate.tobytes()) not in self._made:
            values = np.array([[1, -1, -1], [-1, 1, 1]])[..., None] * weights[:, None]
            count, nodes = values[0].size, len(self._sides)
            assembly = sp.csr_array((values.ravel(), (self._places.ravel(), np.tile(range(count), 2))), (size, count))
            constant = np.bincount(self._places[:, :2, self._pipes].ravel(), rate, size)
            constant[self._sides - 1] += 1e-9  # on the diagonal, for a node that nothing holds
            ends = np.stack([self._from[self._pipes], self._to[self._pipes]])
            pairs = np.repeat(ends, 2, axis=0).ravel(), np.tile(ends, (2, 1)).ravel()
            self._made[key] = assembly, constant, sp.csr_array((rate, pairs), (nodes, nodes))
        return self._made[key]


@lru_cache(maxsize=4)
def _pattern(nodes: int, starts: tuple[int, ...], ends: tuple[int, ...]) -> tuple[Elimination, np.ndarray]:
    """With it, where each branch's terms go in the row of its start and of its end (2 x 3 x branches)."""
    elimination = Elimination(nodes, np.array(starts), np.array(ends))
    places = [
        [[elimination.place[row, column] for column in (start, end, -1)] for row in (start, end)]
        for start, end in zip(starts, ends, strict=True)
    ]
    return elimination, np.moveaxis(np.array(places), 0, -1)
