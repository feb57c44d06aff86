"""How the gas network answers gas that was not scheduled: the exact equations, for many paths at once.

The unknowns are the distances from the schedule: Δz of the pressures, and Δq of the flows. In each period,

    a pipe keeps q·|q| = conductance·((head_factor·z_from)² − z_to²), and packs linepack·(Δz_from + Δz_to);
    any other branch carries clip(by_start·Δz_from − by_end·Δz_to, least, most) more (see `Regulation`);
    and every node balances.

Most paths are solved by the chord method: Newton's method with the schedule's Jacobian, which all paths share, so that
a step is one product of matrices. Where that fails, as when a flow reverses, a path gets Newton's method proper, with
an active set for the branches that are at a bound. A path with no answer above vacuum has collapsed, and is NaN.

Arrays are nodes or branches x paths. The branches are the pipes, and then the others.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jccopf.elements import elements_of
from jccopf.elements.element import KindSchedule, Schedule
from jccopf.elements.elimination import Elimination
from jccopf.elements.gas_nodes import GasBranches, Regulation
from jccopf.elements.interfaces import CaseView
from jccopf.elements.pipes import Pipes

_TOLERANCE_BAR = 1e-4  # of a pipe's law; single precision allows little less
_TOLERANCE_T_PER_H = 1e-3  # of a branch's bounds. It is also the least flow at which a pipe's law is linearised
_VACUUM_BAR = 1e-2
_MOST_VACUUMS = 3  # Newton steps that end at vacuum, after which a path has collapsed; more wastes steps on lost paths
_MOST_NEWTON_STEPS = 50
_EAGER_STEPS = 6  # after these, the active set changes only at every third step: slower, but it does not cycle
_MOST_CHORD_STEPS = 16
# Chord steps go on while more than one path in this many shrinks its error to this part. One Newton step costs many.
_CHORD_PATHS = 64
_CHORD_PROGRESS = 0.8
_LEAST_FORCIBLE = 1e-5  # if less of a forced flow gets through a branch, the balances alone settle its flow
_MOST_NODES_FOR_CHORDS = 400  # their matrices are dense
_NUMBERS_AT_ONCE = 40_000  # for each array over the branches, so that the work stays in the cache
_LEAK = 1e-9  # t/h for each bar, on the diagonal, so that a node which nothing holds still has an answer


class RegulatedBranches(NamedTuple):
    """The gas branches of every kind but the pipes, and how they answer pressures that leave a schedule."""

    starts: np.ndarray
    ends: np.ndarray
    regulations: np.ndarray  # the fields of `Regulation` x periods x branches

    @classmethod
    def of(cls, case: CaseView, schedule: Schedule) -> RegulatedBranches:
        kinds = [kind for kind in elements_of(case) if isinstance(kind, GasBranches) and kind.table != Pipes.table]
        starts = np.concatenate([np.zeros(0, int), *(kind.at("from_node") for kind in kinds)])
        ends = np.concatenate([np.zeros(0, int), *(kind.at("to_node") for kind in kinds)])
        no_branches = np.zeros((len(Regulation._fields), case.periods, 0))
        by_kind = [np.broadcast_arrays(*kind.regulation(KindSchedule(schedule, kind.table))) for kind in kinds]
        return cls(starts, ends, np.concatenate([no_branches, *by_kind], axis=2))


class _Balances(NamedTuple):
    """The nodes' balances as linear systems, in the layout of an `Elimination`."""

    assembly: sp.csr_array  # from the branches' linearised flows to the systems' entries
    packing_entries: np.ndarray  # what the line pack adds to those entries
    packing: sp.csr_array  # from pressures to the t/h that they pack


class GasResponse:
    """The gas network around a schedule."""

    def __init__(self, case: CaseView, schedule: Schedule) -> None:
        pipes = Pipes.of(case)
        dispatch = KindSchedule(schedule, pipes.table)
        others = RegulatedBranches.of(case, schedule)
        self._starts = np.concatenate([pipes.at("from_node"), others.starts])
        self._ends = np.concatenate([pipes.at("to_node"), others.ends])
        self._regulations = others.regulations
        self._pressure = schedule["gas_nodes"]["pressure_bar"]
        self._flow = pipes.is_open * (dispatch.inflow_t_per_h + dispatch.outflow_t_per_h) / 2
        self._conductance = pipes.conductance
        self._head_factor = pipes.head_factor

        self._node_count = len(case.gas_nodes)
        self._elimination, self._places = _pattern(self._node_count, tuple(self._starts), tuple(self._ends))
        self._right_sides = np.array([self._elimination.place[node, -1] for node in range(self._node_count)])
        # An open pipe fills from both ends alike. One that is out is shut at its middle: each half fills from its own.
        # The four factors are of (start, start), (start, end), (end, start) and (end, end).
        if_shut = np.array([1, -1, -1, 1])[:, None] * ~pipes.is_open[:, None]
        self._packing_rates = (pipes.linepack / (2 * case.period_hours) * (1 + if_shut)).reshape(case.periods, -1)
        self._balances: dict[bytes, _Balances] = {}

    def step(self, period: int, before: np.ndarray, gas: np.ndarray) -> np.ndarray:
        """A period's Δz, from the last one's and the further gas put in. NaN where the network has no answer.

        They are as precise as `before` is. Single precision does for sampling, and is much faster.
        """
        network = self._in_period(period)
        supply = gas + network.balances.packing.astype(before.dtype, copy=False) @ before
        path_count = supply.shape[1]
        batch_size = max(64, _NUMBERS_AT_ONCE // len(self._starts))
        pressure = np.zeros_like(supply)
        flow = np.zeros((network.pipe_count, path_count), supply.dtype)
        is_unsolved = np.ones(path_count, bool)
        with np.errstate(all="ignore"):
            if self._node_count <= _MOST_NODES_FOR_CHORDS:
                chords = _ChordMethod(network, supply.dtype)
                for first in range(0, path_count, batch_size):
                    batch = slice(first, first + batch_size)
                    pressure[:, batch], flow[:, batch], is_unsolved[batch] = chords.solve(supply[:, batch])
            is_alive = np.isfinite(supply[0])
            pressure[:, ~is_alive] = np.nan
            unsolved = np.flatnonzero(is_unsolved & is_alive)
            for first in range(0, len(unsolved), batch_size):
                paths = unsolved[first : first + batch_size]
                pressure[:, paths] = _newton(network, *(part.take(paths, axis=1) for part in (supply, pressure, flow)))
        return pressure

    def _in_period(self, period: int) -> _PeriodNetwork:
        regulation = Regulation(*self._regulations[:, period, :, None])
        return _PeriodNetwork(
            starts=self._starts,
            ends=self._ends,
            pressure=self._pressure[period, :, None],
            flow=self._flow[period, :, None],
            conductance=self._conductance[period, :, None],
            head_factor=self._head_factor[:, None],
            regulation=regulation,
            balances=self._balances_for(regulation, self._packing_rates[period]),
            elimination=self._elimination,
            right_sides=self._right_sides,
        )

    def _balances_for(self, regulation: Regulation, packing_rates: np.ndarray) -> _Balances:
        """Most periods have the same balances, so each distinct set is assembled once."""
        pipe_count = self._flow.shape[1]
        at_ends = np.ones((2, len(self._starts)))  # what a t/h of flow takes from its start, and brings to its end
        at_ends[0, pipe_count:] = regulation.taken[:, 0]
        at_ends[1, pipe_count:] = regulation.delivered[:, 0]
        key = at_ends.tobytes() + packing_rates.tobytes()
        if key not in self._balances:
            size = self._elimination.size
            factors = np.array([[1, -1, -1], [-1, 1, 1]])[..., None] * at_ends[:, None]
            term_count = factors[0].size
            entries = self._places.ravel(), np.tile(range(term_count), 2)
            assembly = sp.csr_array((factors.ravel(), entries), (size, term_count))

            packing_entries = np.bincount(self._places[:, :2, :pipe_count].ravel(), packing_rates, size)
            packing_entries[self._right_sides - 1] += _LEAK  # each pivot lies just before its right side
            pipe_ends = np.stack([self._starts[:pipe_count], self._ends[:pipe_count]])
            node_pairs = np.repeat(pipe_ends, 2, axis=0).ravel(), np.tile(pipe_ends, (2, 1)).ravel()
            packing = sp.csr_array((packing_rates, node_pairs), (self._node_count, self._node_count))
            self._balances[key] = _Balances(assembly, packing_entries, packing)
        return self._balances[key]


@lru_cache(maxsize=4)
def _pattern(node_count: int, starts: tuple[int, ...], ends: tuple[int, ...]) -> tuple[Elimination, np.ndarray]:
    """The elimination, and where each branch's three terms go in the rows of its two ends (2 x 3 x branches)."""
    elimination = Elimination(node_count, np.array(starts), np.array(ends))
    places = [
        [[elimination.place[row, column] for column in (start, end, -1)] for row in (start, end)]
        for start, end in zip(starts, ends, strict=True)
    ]
    return elimination, np.moveaxis(np.array(places), 0, -1)


class _PeriodNetwork(NamedTuple):
    """The network in one period. Scheduled values are columns, so that they broadcast over the paths."""

    starts: np.ndarray
    ends: np.ndarray
    pressure: np.ndarray
    flow: np.ndarray  # of the pipes
    conductance: np.ndarray
    head_factor: np.ndarray
    regulation: Regulation
    balances: _Balances
    elimination: Elimination
    right_sides: np.ndarray

    @property
    def pipe_count(self) -> int:
        return len(self.flow)

    def at_pipe_ends(self, at_nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pressures at each pipe's start, times its head factor, and at its end."""
        return self.head_factor * at_nodes[self.starts[: self.pipe_count]], at_nodes[self.ends[: self.pipe_count]]

    def pipe_tolerance(self) -> np.ndarray:
        """The mismatch in each pipe's law, in (t/h)², that counts as none."""
        return np.maximum(_TOLERANCE_BAR * self.conductance * np.minimum(*self.at_pipe_ends(self.pressure)), 1e-12)

    def linearised_flows(
        self,
        pipe_ends: tuple[np.ndarray, np.ndarray],
        flow: np.ndarray,
        friction_saved: np.ndarray,
        active_bound: np.ndarray,
    ) -> np.ndarray:
        """Each branch's Δq near a point, as a·Δz_from − b·Δz_to + c. Returns a, b and c (3 x branches x paths).

        The point has the Δz `at_pipe_ends` and the pipes' Δq `flow`. `friction_saved` is the schedule's q·|q| less the
        point's. `active_bound` is −1 for another branch that is at its least flow, 1 at its most, and else 0.
        """
        start, end = pipe_ends
        scheduled_start, scheduled_end = self.at_pipe_ends(self.pressure)
        terms = np.empty((3, len(self.starts), start.shape[1]))
        of_pipes = terms[:, : self.pipe_count]
        inverse_flow = 1 / np.maximum(abs(self.flow + flow), _TOLERANCE_T_PER_H)
        sensitivity = self.conductance * inverse_flow
        np.multiply(sensitivity * self.head_factor, start + scheduled_start, out=of_pipes[0])
        np.multiply(sensitivity, end + scheduled_end, out=of_pipes[1])
        np.add(flow, 0.5 * (inverse_flow * friction_saved - sensitivity * (start * start - end * end)), out=of_pipes[2])

        of_others = terms[:, self.pipe_count :]
        is_free = active_bound == 0
        of_others[0] = self.regulation.by_start * is_free
        of_others[1] = self.regulation.by_end * is_free
        of_others[2] = np.where(is_free, 0, np.where(active_bound < 0, self.regulation.least, self.regulation.most))
        return terms

    def balance(self, terms: np.ndarray, supply: np.ndarray) -> np.ndarray:
        """The Δz at which every node balances, with these linearised flows."""
        systems = self.balances.assembly @ terms.reshape(-1, terms.shape[-1])
        systems += self.balances.packing_entries[:, None]
        systems[self.right_sides] += supply
        return self.elimination.solve(systems)


class _ChordMethod:
    """Newton's method with the schedule's Jacobian, held as the linear response to each *cause*.

    The causes are a t/h more at each node, a mismatch of one tolerance in each pipe's law, and a t/h forced through
    each other branch. A step measures the mismatches, and adds the response to them.
    """

    def __init__(self, network: _PeriodNetwork, dtype: np.dtype) -> None:
        nodes = self._node_count = len(network.pressure)
        pipes = self._pipe_count = network.pipe_count
        tolerance = network.pipe_tolerance()
        causes = np.eye(nodes + len(network.starts))
        forced = causes[nodes + pipes :]
        zeros = np.zeros((pipes, len(causes)))
        terms = network.linearised_flows((zeros, zeros), zeros, tolerance * causes[nodes:][:pipes], 0 * forced)
        terms[2, pipes:] = forced
        pressures = network.balance(terms, causes[:nodes])
        flows = terms[0] * pressures[network.starts] - terms[1] * pressures[network.ends] + terms[2]

        def law_factors(pressure: np.ndarray, flow: np.ndarray) -> list[np.ndarray]:
            """Three linear terms f, d and s, such that a pipe's mismatch in tolerances is d·s − f·|f|."""
            start, end = network.at_pipe_ends(pressure)
            return [flow / np.sqrt(tolerance), (start - end) * network.conductance / tolerance, start + end]

        scheduled = np.array(law_factors(network.pressure, network.flow))
        self._scheduled_factors = scheduled.astype(dtype)
        self._scheduled_mismatch = (scheduled[1] * scheduled[2] - scheduled[0] * abs(scheduled[0])).astype(dtype)
        self._factor_response = np.vstack([*law_factors(pressures, flows[:pipes]), flows[pipes:]], dtype=dtype)
        self._answer_response = np.vstack([pressures, flows[:pipes]], dtype=dtype)
        # The part of a forced flow that gets through its own branch, and what must be forced for each t/h that does.
        self._getting_through = flows[pipes:, nodes + pipes :].diagonal()[:, None].astype(dtype)
        self._forcing = np.where(self._getting_through > _LEAST_FORCIBLE, 1 / self._getting_through, 0)
        self._least = network.regulation.least.astype(dtype)
        self._most = network.regulation.most.astype(dtype)
        self._vacuum = (_VACUUM_BAR - network.pressure).astype(dtype)

    def solve(self, supply: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Δz, the pipes' Δq, and the paths on which the method failed. Those are left at the linear answer."""
        nodes = self._node_count
        pipes = self._pipe_count
        state = self._factor_response[:, :nodes] @ supply
        # These are views of the state, so each step updates them.
        law_factors = state[: 3 * pipes].reshape(3, pipes, -1)
        law_factors += self._scheduled_factors
        flow, drop, total = law_factors
        other_flows = state[3 * pipes :]

        corrections, mismatch = np.zeros((2, pipes + len(other_flows), supply.shape[1]), supply.dtype)
        last_error = np.inf
        for steps_left in range(_MOST_CHORD_STEPS, -1, -1):
            np.multiply(drop, total, out=mismatch[:pipes])
            mismatch[:pipes] -= flow * abs(flow) + self._scheduled_mismatch
            unforced = other_flows - self._getting_through * corrections[pipes:]
            lacking = np.minimum(np.maximum(unforced, self._least), self._most) - other_flows
            np.divide(lacking, _TOLERANCE_T_PER_H, out=mismatch[pipes:])
            error = abs(mismatch).max(axis=0)
            is_gaining = (error > 1) & (error < _CHORD_PROGRESS * last_error)
            if not steps_left or np.count_nonzero(is_gaining) <= len(error) // _CHORD_PATHS:
                break
            np.multiply(lacking, self._forcing, out=mismatch[pipes:])
            state += self._factor_response[:, nodes:] @ mismatch
            corrections += mismatch
            last_error = error

        has_failed = ~(error <= 1)
        corrections[:, has_failed] = 0
        answer = self._answer_response[:, :nodes] @ supply + self._answer_response[:, nodes:] @ corrections
        return answer[:nodes], answer[nodes:], has_failed | (answer[:nodes] < self._vacuum).any(axis=0)


def _newton(network: _PeriodNetwork, supply: np.ndarray, pressure: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """Δz by Newton's method, from a first Δz and the pipes' first Δq. A path leaves the batch once it is decided."""
    regulation = network.regulation
    pipes = slice(network.pipe_count)
    others = slice(network.pipe_count, None)
    tolerance = network.pipe_tolerance()
    scheduled_start, scheduled_end = network.at_pipe_ends(network.pressure)
    vacuum = _VACUUM_BAR - network.pressure

    answers = np.full(pressure.shape, np.nan)
    paths: np.ndarray = np.arange(pressure.shape[1])
    vacuum_counts = np.zeros(len(paths), int)
    active_bound: np.ndarray = np.zeros((len(regulation.least), len(paths)))
    pressure = np.maximum(pressure, vacuum)
    for step in range(_MOST_NEWTON_STEPS):
        start, end = network.at_pipe_ends(pressure)
        wanted = regulation.by_start * pressure[network.starts[others]]
        wanted -= regulation.by_end * pressure[network.ends[others]]
        whole_flow = network.flow + flow
        friction_saved = network.flow * abs(network.flow) - whole_flow * abs(whole_flow)
        if step:
            further_drop = start * (start + 2 * scheduled_start) - end * (end + 2 * scheduled_end)
            carried = np.where(active_bound == 0, wanted, np.where(active_bound < 0, regulation.least, regulation.most))
            is_above_vacuum = (pressure > vacuum).all(axis=0)
            keeps_law = abs(friction_saved + network.conductance * further_drop) <= tolerance
            keeps_bounds = abs(carried - np.clip(wanted, regulation.least, regulation.most)) <= _TOLERANCE_T_PER_H
            is_solved = is_above_vacuum & keeps_law.all(axis=0) & keeps_bounds.all(axis=0)
            vacuum_counts[paths] += ~is_above_vacuum
            is_decided = is_solved | (vacuum_counts[paths] > _MOST_VACUUMS)
            if is_decided.any():
                answers[:, paths[is_solved]] = pressure[:, is_solved]
                if is_decided.all():
                    break
                undecided = np.flatnonzero(~is_decided)
                by_path = (paths, supply, flow, active_bound, wanted, start, end, friction_saved)
                paths, supply, flow, active_bound, wanted, start, end, friction_saved = (
                    part.take(undecided, axis=-1) for part in by_path
                )
        if step < _EAGER_STEPS or step % 3 == 2:
            # A branch goes from one bound to the other only by way of being free.
            beyond = wanted - np.clip(wanted, regulation.least, regulation.most)
            violated_bound = np.sign(beyond) * (abs(beyond) > _TOLERANCE_T_PER_H / 2)
            active_bound = active_bound + np.sign(violated_bound - active_bound)
        terms = network.linearised_flows((start, end), flow, friction_saved, active_bound)
        pressure = network.balance(terms, supply)
        by_start, by_end, constant = terms[:, pipes]
        flow = by_start * pressure[network.starts[pipes]] - by_end * pressure[network.ends[pipes]] + constant
        pressure = np.maximum(pressure, vacuum)
    return answers
