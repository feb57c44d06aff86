"""Short pipes and valves: gas passes either way, with no loss of pressure.

A valve that the dispatch may shut has a 0/1 unknown `shut` in each period, and these big-M rows:

    least·(1 − shut) ≤ flow ≤ most·(1 − shut),    |z_from − z_to| ≤ (the widest difference possible)·shut.
"""

from __future__ import annotations

import numpy as np

from jccopf.elements.columns import FLOW_MAX, FLOW_MIN, NODE_ENDS, SWITCHABLE, Number
from jccopf.elements.element import Breaches, KindSchedule, Named
from jccopf.elements.gas_nodes import NEGLIGIBLE, GasBranches, GasNodes, Regulation
from jccopf.elements.interfaces import ModelBuilder
from jccopf.elements.linear import Linear

# The t/h that pass for each bar between the ends, off the schedule. More keeps the two pressures closer together, and
# makes the network's equations worse conditioned.
_STIFFNESS = 1e7


class Connections(GasBranches):
    """Gas passes either way, and both ends have one pressure.

    flow_t_per_h: positive from `from_node`.
    """

    results = ("flow_t_per_h",)
    capacities = ("flow_max_t_per_h",)

    @property
    def _flow_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The stated range, or 0 for a valve that is closed for the whole horizon."""
        may_pass = self.ties() | self.is_switchable
        least, most = self.stated_flow_range
        return np.where(may_pass, least, 0), np.where(may_pass, most, 0)

    def build(self, model: ModelBuilder) -> None:
        flow = model.variable("flow_t_per_h")
        start, end = self.pressures(model)
        least, most = self._flow_range
        model.limit("flow_max_t_per_h", flow <= most)
        model.limit("backflow_max_t_per_h", flow >= np.where(self.is_switchable, np.minimum(least, 0), least))
        model.require("equal_pressures_bar", (end - start) * (self.ties() & self.is_open) == 0)
        if self.is_switchable.any():
            self._build_switching(model, flow, start - end)
        model.inject_gas("from_node", -flow)
        model.inject_gas("to_node", flow)

    def _build_switching(self, model: ModelBuilder, flow: Linear, drop: Linear) -> None:
        among = np.flatnonzero(self.is_switchable)
        shut = self.build_shut_switch(model)
        bound = self.finite_flow_bound(model)
        least = np.maximum(self._flow_range[0], -bound)
        model.require("open_flow_max_t_per_h", (flow - bound * (1 - shut))[:, among] <= 0, among)
        model.require("open_flow_min_t_per_h", (flow - least * (1 - shut))[:, among] >= 0, among)

        nodes = GasNodes.of(self.case)
        lowest_start, lowest_end = self.ends(nodes.pressure_min_bar[None])
        highest_start, highest_end = self.ends(nodes.pressure_max_bar[None])
        widest_drop = np.maximum(highest_start - lowest_end, 0)
        widest_rise = np.maximum(highest_end - lowest_start, 0)
        model.require("open_drop_bar", ((drop - widest_drop * shut) * self.is_open)[:, among] <= 0, among)
        model.require("open_rise_bar", ((-drop - widest_rise * shut) * self.is_open)[:, among] <= 0, among)

    def _pressure_difference(self, dispatch: KindSchedule) -> np.ndarray:
        start, end = self.ends(dispatch.of(GasNodes).pressure_bar)
        return abs(start - end)

    def breaches(self, dispatch: KindSchedule) -> Breaches:
        flow = dispatch.flow_t_per_h
        least, most = self._flow_range
        is_tied = (self.ties() | self.is_switchable) & self.is_open
        if_open = np.maximum.reduce([least - flow, flow - most, is_tied * self._pressure_difference(dispatch)])
        if_shut = np.where(self.is_switchable, abs(flow), np.inf)
        yield self.table.replace("_", " "), [np.minimum(if_open, if_shut)]

    def regulation(self, dispatch: KindSchedule) -> Regulation:
        """A switchable valve stays as it was scheduled."""
        flow = dispatch.flow_t_per_h
        least, most = self._flow_range
        cannot_be_open = (self._pressure_difference(dispatch) > NEGLIGIBLE) | (flow < least - NEGLIGIBLE)
        passes = (most > 0) & ~(self.is_switchable & cannot_be_open)
        stiffness = _STIFFNESS * passes
        return Regulation(stiffness, stiffness, np.where(passes, least - flow, 0), np.where(passes, most - flow, 0))

    def gas(self, dispatch: KindSchedule) -> Named:
        yield "from_node", -dispatch.flow_t_per_h
        yield "to_node", dispatch.flow_t_per_h


class ShortPipes(Connections):
    """A short pipe has no friction and holds no gas, so its two ends have the same pressure."""

    table = "short_pipes"
    element = "short pipe"
    columns = (*NODE_ENDS, FLOW_MAX, FLOW_MIN)

    def ties(self) -> np.ndarray:
        return np.ones(len(self), bool)


class Valves(Connections):
    """An open valve is a short pipe. A closed one passes nothing, and leaves the two pressures free."""

    table = "valves"
    element = "valve"
    columns = (
        *NODE_ENDS,
        Number("open", 1, at_least=0, at_most=1, is_flag=True, about="for the whole horizon, unless it is switchable"),
        FLOW_MAX,
        FLOW_MIN,
        SWITCHABLE,
    )

    @property
    def is_switchable(self) -> np.ndarray:
        return self.switchable > 0

    def ties(self) -> np.ndarray:
        return (self.open > 0) & ~self.is_switchable
