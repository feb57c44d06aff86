"""Islands and the DC power flow, with every line in and with some out.

With the incidence matrix A (lines x buses) and the susceptances b = 1/reactance, the angles solve Aᵀ·diag(b)·A·θ = p,
and the flows are diag(b)·A·θ. The Laplacian is factored once by sparse LU, with one reference bus in each island.
Products with the power transfer distribution factors (PTDF), and with their transpose, are then one solve each.

After the loss of line k, line l takes on the part LODF[l, k] = T[l, k]/(1 − T[k, k]) of its flow, where T[:, k] are
the flows of a unit transfer between the ends of k. If T[k, k] is 1, the loss splits an island.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from jccopf.elements.interfaces import CaseView
from jccopf.errors import Fault, InputError

BASE_MVA = 100.0
_ONLY_PATH = 1e-8  # a line that leaves less of a transfer between its ends to the others is their only path
_LOSSES_AT_ONCE = 256  # more are solved faster together, and need a dense array of that many columns


def positions(names: pd.Series | Sequence[str], places: pd.Index) -> np.ndarray:
    """Where each name stands among the places; -1 for one that is not there."""
    position_of = {place: position for position, place in enumerate(places.tolist())}
    listed = names.tolist() if isinstance(names, pd.Series) else names
    return np.array([position_of.get(name, -1) for name in listed], dtype=int)


def selection(chosen: np.ndarray, count: int) -> sp.csr_array:
    """Members x places: 1 at each member's place, and none for a place of -1."""
    is_placed = chosen >= 0
    pointers = np.concatenate([[0], np.cumsum(is_placed)])
    return sp.csr_array((np.ones(pointers[-1]), chosen[is_placed], pointers), shape=(len(chosen), count))


def incidence(names: pd.Series | Sequence[str], places: pd.Index) -> sp.csr_array:
    """Members x places: 1 where the member sits."""
    return selection(positions(names, places), len(places))


def summed_by(values: np.ndarray, places: np.ndarray, count: int) -> np.ndarray:
    """Values (... x members) added up at each member's place (... x count). A place of -1 is none."""
    values = np.asarray(values)
    leading_shape = values.shape[:-1]
    # Each row gets count + 1 bins, of which the first collects what has no place.
    bin_count = math.prod(leading_shape) * (count + 1)
    bins = np.arange(1, bin_count + 1, count + 1)[:, None] + places
    sums = np.bincount(bins.ravel(), values.ravel(), bin_count)
    return sums.reshape(*leading_shape, count + 1)[..., 1:].astype(float)


class _FactoredLaplacian:
    """Flows through branches of given susceptance. The first node of each connected part takes up its imbalance."""

    def __init__(self, ends: sp.csr_array, susceptance: np.ndarray) -> None:
        self.part_count, self.part_of_node = connected_components(abs(ends).T @ abs(ends), directed=False)
        references = np.unique(self.part_of_node, return_index=True)[1]
        self._free_nodes = np.setdiff1d(np.arange(ends.shape[1]), references)
        self._flow_of_angle = sp.csr_array(sp.diags_array(susceptance) @ ends)[:, self._free_nodes]
        self._laplacian = sp.csc_array(ends[:, self._free_nodes].T @ self._flow_of_angle)
        self._factor()

    def _factor(self) -> None:
        try:
            self._factors = splu(self._laplacian)
        except RuntimeError:
            cause = "negative and positive reactances cancel, so that the flows are not determined."
            raise InputError(Fault("lines.csv", None, "reactance", cause)) from None

    def __getstate__(self) -> dict[str, object]:
        # SuperLU cannot be copied to a worker process.
        return {name: value for name, value in vars(self).items() if name != "_factors"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._factor()

    def flows(self, injection: np.ndarray) -> np.ndarray:
        """PTDF·injection: from nodes x n to branches x n."""
        return self._flow_of_angle @ self._factors.solve(injection[self._free_nodes])

    def transposed(self, weights: np.ndarray) -> np.ndarray:
        """PTDFᵀ·weights: from branches x n to nodes x n."""
        at_nodes = np.zeros((len(self.part_of_node), weights.shape[1]))
        at_nodes[self._free_nodes] = self._factors.solve(self._flow_of_angle.T @ weights)
        return at_nodes


class Grid:
    """The DC power flow of the lines. No dense matrix of all lines and buses is ever built.

    Buses joined by ties, which are lines with no reactance, share one angle. In a loop of ties, the flow splits as it
    would if their reactances were equal and tiny.
    """

    def __init__(self, buses: pd.Index, lines: pd.DataFrame | Mapping[str, Any]) -> None:
        self._reactance = np.array(lines["reactance"], float)
        self._shift_deg = np.array(lines["shift_deg"], float)
        self._connect(sp.csr_array(incidence(lines["from_bus"], buses) - incidence(lines["to_bus"], buses)))
        self.island_of_line: np.ndarray = self.island_of_bus[positions(lines["from_bus"], buses)]

    def _connect(self, ends: sp.csr_array) -> None:
        """Factor the ties, and the network that is left once each group of tied buses is merged into one node."""
        self._ends = ends
        self._is_tie = self._reactance == 0
        self._ties = _FactoredLaplacian(ends[self._is_tie], np.ones(self._is_tie.sum()))
        self._bus_to_group = selection(self._ties.part_of_node, self._ties.part_count)
        self._group_to_bus = sp.csr_array(self._bus_to_group.T)
        susceptance = np.divide(1, self._reactance, out=np.zeros(len(self._reactance)), where=~self._is_tie)
        self._merged = _FactoredLaplacian(sp.csr_array(ends @ self._bus_to_group), susceptance)

        self.islands: int = self._merged.part_count
        self.island_of_bus: np.ndarray = self._merged.part_of_node[self._ties.part_of_node]
        flow_at_equal_angles = -BASE_MVA * np.radians(self._shift_deg) * susceptance
        self.shift_flow: np.ndarray = flow_at_equal_angles - self.transfer((ends.T @ flow_at_equal_angles)[None])[0]

    def without(self, is_out: np.ndarray) -> Grid:
        """The grid in which these lines join nothing and carry nothing."""
        if not is_out.any():
            return self
        ends = sp.csr_array(sp.diags_array(1.0 * ~is_out) @ self._ends)
        ends.eliminate_zeros()
        grid = copy(self)
        grid._reactance = np.where(is_out, np.inf, self._reactance)
        grid._connect(ends)
        return grid

    def transfer(self, injection: np.ndarray) -> np.ndarray:
        """The change in flows (n x lines) from bus injections (n x buses). An island's first bus takes the rest."""
        if not self._is_tie.any():  # each bus is a group of its own
            return self._merged.flows(np.asarray(injection, float).T).T
        flow = self._merged.flows(self._group_to_bus @ injection.T)
        flow[self._is_tie] = self._ties.flows(injection.T - self._ends.T @ flow)
        return flow.T

    def flows(self, injection: np.ndarray) -> np.ndarray:
        """The flows (n x lines) under bus injections (n x buses), with the phase shifters."""
        return self.shift_flow + self.transfer(injection)

    def ptdf(self, lines: np.ndarray) -> np.ndarray:
        """The rows of the transfer matrix (lines x buses) for the lines at these positions."""
        unit_prices = np.zeros((len(self._is_tie), len(lines)))
        unit_prices[lines, np.arange(len(lines))] = 1
        return self.priced(unit_prices.T)

    def priced(self, prices: np.ndarray) -> np.ndarray:
        """What an injection at each bus (n x buses) pays for its flows, at these prices (n x lines)."""
        if not self._is_tie.any():
            return self._merged.transposed(prices.T).T
        on_ties = self._ties.transposed(prices.T[self._is_tie])
        return (on_ties + self._bus_to_group @ self._merged.transposed(prices.T - self._ends @ on_ties)).T

    def outage_factors(self, lost: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The LODF (lines x lost), and which losses split an island. Those have no factors."""
        factors = np.zeros((len(self._is_tie), len(lost)))
        splits = np.zeros(len(lost), bool)
        for batch in np.split(np.arange(len(lost)), range(_LOSSES_AT_ONCE, len(lost), _LOSSES_AT_ONCE)):
            transfers = self.transfer(self._ends[lost[batch]].toarray()).T
            on_other_paths = 1 - transfers[lost[batch], np.arange(len(batch))]
            splits[batch] = abs(on_other_paths) < _ONLY_PATH
            factors[:, batch] = transfers / np.where(splits[batch], np.inf, on_other_paths)
        # A tie takes all of such a transfer, even where there is another path.
        for column in np.flatnonzero(splits & self._is_tie[lost]):
            rest_of_grid = self.without(np.arange(len(factors)) == lost[column])
            if rest_of_grid.islands == self.islands:
                factors[:, column] = rest_of_grid.transfer(self._ends[lost[[column]]].toarray())[0]
                splits[column] = False
        factors[lost, np.arange(len(lost))] = -1.0 * ~splits
        return factors, splits


class Topology:
    """The grid over a horizon, in some periods of which lines are out. Its methods are `Grid`'s, a row to a period.

    A *state* is a set of lines that are out together. `states` has each one's periods, and the grid that it leaves.
    """

    def __init__(self, grid: Grid, is_out: np.ndarray) -> None:
        self.is_out = is_out
        if is_out.any():
            sets_out, self.state_of_period = np.unique(is_out, axis=0, return_inverse=True)
        else:
            sets_out = is_out[:1]
            self.state_of_period = np.zeros(len(is_out), int)
        self.states = [
            (np.flatnonzero(self.state_of_period == state), grid.without(out)) for state, out in enumerate(sets_out)
        ]

    def transfer(self, injection: np.ndarray) -> np.ndarray:
        return self._by_state("transfer", injection, self.state_of_period)

    def flows(self, injection: np.ndarray) -> np.ndarray:
        return self._by_state("flows", injection, self.state_of_period)

    def priced(self, prices: np.ndarray, states: np.ndarray | None = None) -> np.ndarray:
        """The rows of prices are those of the periods, or else of these states."""
        return self._by_state("priced", prices, self.state_of_period if states is None else states)

    def _by_state(self, name: str, rows: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Apply the grid's method of this name to each row, on the grid of that row's state."""
        methods = [getattr(grid, name) for _, grid in self.states]
        if len(methods) == 1:
            return methods[0](rows)
        by_state = np.vstack([method(rows[states == state]) for state, method in enumerate(methods)])
        return by_state[np.argsort(np.argsort(states, kind="stable"))]


def grid_of(case: CaseView) -> Grid:
    """The case's islands and power flow, factored once."""
    return case.compiled.structure.grid
