"""Gas within the hour: a schedule, simulated with several segments to a pipe and several steps to a period.

The gas that each node takes in or gives out is the schedule's, and is constant within a period. A pipe is a chain of n
equal segments, each of which is a short pipe of the usual model. In each implicit Euler step, with the pressures p,

    a segment keeps q·|q| = conductance·((head_factor·p_from)² − p_to²), and holds (linepack / n)·(p_from + p_to);
    a station holds its scheduled ratio, and an open valve or a short pipe equal pressures, whatever flow that takes;
    and every point balances.

A step is solved by Newton's method, with the flows eliminated. The squares keep their sign, so that a pipe which runs
empty shows as a negative pressure, and not as a step with no answer. With one segment and one step, the pressures are
the schedule's own.

The *points* are the gas nodes, and then the joints between the segments.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgbsv
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import spsolve
from scipy.special import exprel

from jccopf.elements.element import KindSchedule, Schedule
from jccopf.elements.gas_nodes import GasNodes, Regulation
from jccopf.elements.gas_response import RegulatedBranches
from jccopf.elements.grid import summed_by
from jccopf.elements.interfaces import CaseView
from jccopf.elements.pipes import Pipes

# For each pipe, and for each period. More of either is nearer to the continuous flow, and slower in proportion.
SEGMENTS = 6
STEPS = 6
TOLERANCE_BAR = 0.1  # a finer pressure that is no further beyond a limit keeps it

_CYCLES = 3  # a cyclic horizon is run so many times, and the last counts
# A station's `regulation` lets its outlet droop by 1 bar for each 1,000 t/h. Here the droop is a tenth of that: just
# enough for stations side by side to share a change.
_STIFFENING = 10.0
_ANCHOR = 1e4  # t/h for each bar, which hold a part of the network that has no line pack at its scheduled pressures
_LAW_TOLERANCE_BAR2 = 2e-3  # about 2e-5 bar
_LEAST_SLOPE_T_PER_H = 1e-3  # of q·|q|, which is flat at no flow
_MOST_NEWTON_STEPS = 100
_WIDEST_BAND = 60  # with a wider one, a sparse factorisation is faster than a banded one


def fine_pressures(case: CaseView, schedule: Schedule, segments: int = SEGMENTS, steps: int = STEPS) -> np.ndarray:
    """Each node's pressure at the end of each step (periods x steps x nodes). NaN from a step that had no answer."""
    nodes = GasNodes.of(case)
    scheduled = schedule[nodes.table]["pressure_bar"]
    if not Pipes.of(case).linepack.any():
        return np.repeat(scheduled[:, None], steps, axis=1)

    network = _SegmentedNetwork(case, schedule, segments, steps)
    is_cyclic = Pipes.of(case).pack_start is None
    state = network.steady_state(scheduled[-1] if is_cyclic else nodes.pressure_start_bar, -1 if is_cyclic else 0)
    pressures = np.full((case.periods, steps, len(nodes)), np.nan)
    last_cycle: dict[tuple[int, int], _State] = {}
    for _ in range(_CYCLES if is_cyclic else 1):
        pressures[:] = np.nan
        for period, step in np.ndindex(case.periods, steps):
            after = network.step(period, state, guess=last_cycle.get((period, step), state))
            if after is None:
                return pressures
            state = last_cycle[period, step] = after
            pressures[period, step] = state.pressure[: len(nodes)]
    return pressures


def excess_over_limits(case: CaseView, pressures: np.ndarray) -> np.ndarray:
    """How far the finer pressures go above each maximum, and below each minimum (2 x periods x steps x nodes)."""
    nodes = GasNodes.of(case)
    return np.stack([pressures - nodes.pressure_max_bar, nodes.pressure_min_bar - pressures])


class _State(NamedTuple):
    pressure: np.ndarray  # at each point
    flow: np.ndarray  # of each segment


class _PeriodEquations(NamedTuple):
    """The balances are (fixed entries)·p + (what the segments carry away) = supply + packing·(p a step earlier)."""

    conductance: np.ndarray
    is_open: np.ndarray
    packing: sp.csr_array
    fixed_entries: np.ndarray
    supply: np.ndarray


class _SegmentedNetwork:
    """A schedule's gas network, with its pipes cut into segments."""

    def __init__(self, case: CaseView, schedule: Schedule, segments: int, steps: int) -> None:
        self._pipes = pipes = Pipes.of(case)
        self._dispatch = KindSchedule(schedule, pipes.table)
        self._scheduled = schedule[GasNodes.table]["pressure_bar"]
        self._step_hours = case.period_hours / steps
        node_count = len(case.gas_nodes)

        # A pipe that is out is shut at its middle, which must therefore be the middle of a segment.
        self._counts = np.where(pipes.is_open.all(axis=0), segments, segments | 1)
        self._pipe = np.repeat(np.arange(len(pipes)), self._counts)
        self._rank = np.concatenate([np.arange(count) for count in self._counts])  # of each segment in its pipe
        self._is_last = self._rank == self._counts[self._pipe] - 1
        joint_after = node_count + np.arange(len(self._pipe)) - self._pipe
        self._starts = np.where(self._rank == 0, pipes.at("from_node")[self._pipe], joint_after - 1)
        self._ends = np.where(self._is_last, pipes.at("to_node")[self._pipe], joint_after)
        self._point_count = node_count + len(self._pipe) - len(pipes)
        self._head_squared = (pipes.head_factor ** (2 / self._counts))[self._pipe]

        self._other_starts, self._other_ends, self._regulations = RegulatedBranches.of(case, schedule)

        # The entries are the segments' blocks, then the other branches' blocks, and then the nodes' diagonal.
        self._segment_places = _block_places(self._starts, self._ends)
        diagonal = np.tile(np.arange(node_count), (2, 1))
        places = np.hstack([self._segment_places, _block_places(self._other_starts, self._other_ends), diagonal])
        self._systems = _FixedPattern(places, self._point_count)
        self._periods = [self._equations(period) for period in range(case.periods)]

    def steady_state(self, at_nodes: np.ndarray, period: int) -> _State:
        """The pressures along each pipe as they are in steady flow between its nodes, and a period's flows."""
        pipes = self._pipes
        counts = self._counts[self._pipe]
        start, end = (pressure[0, self._pipe] for pressure in pipes.ends(at_nodes[None]))
        along = (self._rank + 1) / counts
        # The square of the pressure falls by gravity, and by friction. In a level pipe it falls evenly.
        gravity = 2 * np.log(pipes.head_factor)[self._pipe]
        friction = (np.exp(gravity) * start**2 - end**2) * along * exprel(gravity * along) / exprel(gravity)
        after_segment = np.sqrt(np.maximum(np.exp(gravity * along) * start**2 - friction, 0))
        is_shut = ~pipes.is_open[period, self._pipe]
        after_segment = np.where(is_shut, np.where(along < 0.5, start, end), after_segment)
        flow = (self._dispatch.inflow_t_per_h[period] + self._dispatch.outflow_t_per_h[period]) / 2
        return _State(np.concatenate([at_nodes, after_segment[~self._is_last]]), flow[self._pipe] * ~is_shut)

    def step(self, period: int, before: _State, guess: _State) -> _State | None:
        """The state one step on; None if Newton's method finds none."""
        equations = self._periods[period]
        conductance = equations.conductance
        supply = equations.supply + equations.packing @ before.pressure
        entries = equations.fixed_entries.copy()
        fixed_blocks = equations.fixed_entries[: 4 * len(conductance)].reshape(4, -1)
        blocks = entries[: 4 * len(conductance)].reshape(4, -1)  # a view
        pressure = guess.pressure
        flow = guess.flow * equations.is_open
        start = pressure[self._starts]
        end = pressure[self._ends]
        for iteration in range(_MOST_NEWTON_STEPS):
            start_size = self._head_squared * abs(start)
            end_size = abs(end)
            flow_size = abs(flow)
            mismatch = start_size * start - end_size * end - flow * flow_size / conductance
            # The balances are linear, so they hold after any Newton step.
            if iteration and abs(mismatch * equations.is_open).max() <= _LAW_TOLERANCE_BAR2:
                return _State(pressure, flow)

            # Near this point, a segment carries by_start·p_from − by_end·p_to + constant.
            sensitivity = equations.is_open * conductance / (flow_size + _LEAST_SLOPE_T_PER_H / 2)
            by_start = sensitivity * start_size
            by_end = sensitivity * end_size
            constant = flow + sensitivity * mismatch / 2 - by_start * start + by_end * end
            np.add(fixed_blocks, (by_start, -by_end, -by_start, by_end), out=blocks)
            arriving = np.bincount(self._ends, constant, len(supply)) - np.bincount(self._starts, constant, len(supply))
            pressure = self._systems.solve(entries, supply + arriving)
            start = pressure[self._starts]
            end = pressure[self._ends]
            flow = by_start * start - by_end * end + constant
        return None

    def _equations(self, period: int) -> _PeriodEquations:
        pipes = self._pipes
        counts = self._counts[self._pipe]
        is_open = pipes.is_open[period, self._pipe] | (2 * self._rank + 1 != counts)
        # With this factor, segments in steady flow lose just what the whole pipe does. It is n for a level pipe.
        shortening = np.bincount(self._pipe, self._head_squared**self._rank)
        conductance = np.where(pipes.is_open[period], pipes.conductance[period], pipes.weymouth) * shortening

        # An open segment fills from both ends alike. In a shut one, each half fills from its own end.
        rate = pipes.linepack[self._pipe] / (2 * counts * self._step_hours)
        packing = (rate * (1 + np.array([1, -1, -1, 1])[:, None] * ~is_open)).ravel()
        shape = (self._point_count, self._point_count)

        # Beyond its scheduled flow, another branch carries by_start·Δp_from − by_end·Δp_to.
        regulation = Regulation(*self._regulations[:, period])
        slopes = _STIFFENING * np.stack([regulation.by_start, -regulation.by_end])
        of_others = np.concatenate([regulation.taken * slopes, -regulation.delivered * slopes]).ravel()
        anchors = _ANCHOR * self._lacks_linepack(is_open, regulation.by_end > 0)

        scheduled = self._scheduled[period]
        rows, columns = _block_places(self._other_starts, self._other_ends)
        at_nodes = anchors * scheduled + np.bincount(rows, of_others * scheduled[columns], len(scheduled))
        for column, gas in pipes.gas(self._dispatch):
            at_nodes -= summed_by(gas[period], pipes.at(column), len(scheduled))
        return _PeriodEquations(
            conductance=conductance[self._pipe],
            is_open=is_open.astype(float),
            packing=sp.csr_array((packing, tuple(self._segment_places)), shape),
            fixed_entries=np.concatenate([packing, of_others, anchors]),
            supply=np.pad(at_nodes, (0, self._point_count - len(at_nodes))),
        )

    def _lacks_linepack(self, is_open: np.ndarray, other_passes: np.ndarray) -> np.ndarray:
        """Which nodes are cut off from all line pack. Nothing but the schedule sets their pressures."""
        starts = np.concatenate([self._starts[is_open], self._other_starts[other_passes]])
        ends = np.concatenate([self._ends[is_open], self._other_ends[other_passes]])
        joined = sp.csr_array((np.ones(len(starts)), (starts, ends)), (self._point_count, self._point_count))
        _, part = connected_components(joined, directed=False)
        holds_gas = self._pipes.linepack[self._pipe] > 0
        with_linepack = part[np.concatenate([self._starts[holds_gas], self._ends[holds_gas]])]
        return ~np.isin(part[: self._scheduled.shape[1]], with_linepack)


def _block_places(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The rows and the columns of branches' entries: all (start, start), (start, end), (end, start) and (end, end)."""
    return np.array([np.concatenate([starts, starts, ends, ends]), np.concatenate([starts, ends, starts, ends])])


class _FixedPattern:
    """Linear systems whose entries always lie in the same places. Entries in one place add up.

    A gas network is nearly a tree, so in the reverse Cuthill-McKee order its matrix usually has a narrow band.
    """

    def __init__(self, places: np.ndarray, size: int) -> None:
        self._places = tuple(places)
        self._size = size
        pattern = sp.csr_array((np.ones(places.shape[1]), self._places), (size, size))
        self._order = reverse_cuthill_mckee(pattern, symmetric_mode=True).astype(int)
        self._position = np.argsort(self._order)
        rows, columns = self._position[places]
        self._band = int(abs(rows - columns).max())
        self._height = 3 * self._band + 1  # LAPACK's layout, with room for the pivoting
        self._band_places = columns * self._height + 2 * self._band + rows - columns

    def solve(self, entries: np.ndarray, right_side: np.ndarray) -> np.ndarray:
        if self._band > _WIDEST_BAND:
            return spsolve(sp.csc_array((entries, self._places), (self._size, self._size)), right_side)
        banded = np.bincount(self._band_places, entries, self._size * self._height).reshape(self._size, -1).T
        *_, answer, zero_pivot = dgbsv(self._band, self._band, banded, right_side[self._order], True, True)
        return np.full(self._size, np.nan) if zero_pivot else answer[self._position]
