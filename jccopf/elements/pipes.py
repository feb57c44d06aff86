"""Pipes: Weymouth flow and line pack.

With the mean flow q = (inflow + outflow)/2, the pressures z, and s = 2·g·climb/a² for the sound speed a:

    q·|q|·(1 − e⁻ˢ)/s = weymouth·(e⁻ˢ·z_from² − z_to²),
    pack = linepack·(z_from + z_to),    pack[t] − pack[t−1] = hours·(inflow − outflow).

The first is the law of a level pipe, q·|q| = conductance·((head_factor·z_from)² − z_to²), with
head_factor = e^(−s/2) and conductance = weymouth·s/(1 − e⁻ˢ). So the methods need not know of the climb.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from math import nan
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.special import exprel

from jccopf.elements.columns import FLOW_MAX, FLOW_MIN, NODE_ENDS, Number
from jccopf.elements.element import (
    Breaches,
    Element,
    KindSchedule,
    Multipliers,
    Named,
    RowFaults,
    StockPrices,
    filled,
    following,
)
from jccopf.elements.gas_nodes import GasBranches, GasNodes
from jccopf.elements.grid import summed_by
from jccopf.elements.interfaces import ModelBuilder
from jccopf.elements.linear import Linear, Weymouth

_GRAVITY_M_PER_S2 = 9.80665


class Pipes(GasBranches):
    """Gas flows either way, by the pressures z at the ends.

    inflow_t_per_h: what enters at `from_node`.
    outflow_t_per_h: what leaves at `to_node`.
    linepack_t: the gas in it after the period.
    """

    table = "pipes"
    element = "pipe"
    columns = (
        *NODE_ENDS,
        Number("weymouth", above=0, about="in (t/h)²/bar²: a flow q has `q·abs(q) = weymouth·(z_from² − z_to²)`"),
        Number("linepack", 0, at_least=0, about="in t/bar: it holds `linepack·(z_from + z_to)`"),
        Number("climb_m", 0, at_least=-20_000, at_most=20_000, about="how far `to_node` lies above `from_node`"),
        Number(
            "sound_speed_m_per_s",
            nan,
            at_least=100,
            at_most=2000,
            about="of its gas: about 370 for natural gas",
            unset="only where it is level",
        ),
        FLOW_MIN,
        FLOW_MAX,
        Number("cost", 0, at_least=0, about="$ for each tonne of its mean flow, either way"),
    )
    results = ("inflow_t_per_h", "outflow_t_per_h", "linepack_t")
    is_always_written = True
    capacities = ("weymouth",)
    cost_parts = ("gas_transport",)

    @classmethod
    def faults(cls, rows: Any, settings: Mapping[str, Any]) -> RowFaults:
        lacks_speed = (abs(rows.climb_m) > 0) & np.isnan(rows.sound_speed_m_per_s)
        yield lacks_speed, "sound_speed_m_per_s", "a pipe with a climb_m needs it. It is about 370 for natural gas."

    @cached_property
    def _elevation_parameter(self) -> np.ndarray:
        """The s of the module's equations."""
        return 2 * _GRAVITY_M_PER_S2 * self.climb_m / filled(self.sound_speed_m_per_s, 1) ** 2

    @property
    def head_factor(self) -> np.ndarray:
        """z_to over z_from where the gas stands still."""
        return np.exp(-self._elevation_parameter / 2)

    @property
    def conductance(self) -> np.ndarray:
        """In each period. At the same pressures, a derated pipe carries just its available part."""
        return self.weymouth * self.availability**2 / exprel(-self._elevation_parameter)

    @property
    def flow_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most mean flow that the pressure bounds could drive."""
        nodes = GasNodes.of(self.case)
        lowest_start, lowest_end = self.ends(nodes.pressure_min_bar[None])
        highest_start, highest_end = self.ends(nodes.pressure_max_bar[None])

        def flow_between(start: np.ndarray, end: np.ndarray) -> np.ndarray:
            drop = (self.head_factor * start) ** 2 - end**2
            return np.sign(drop) * np.sqrt(self.conductance * abs(drop))

        return flow_between(lowest_start, highest_end), flow_between(highest_start, lowest_end)

    @property
    def stated_flow_range(self) -> tuple[np.ndarray, np.ndarray]:
        """A pipe's bounds are independent of each other. The law of flow, not these, is what an event derates."""
        least = filled(self.flow_min_t_per_h, -np.inf)
        least = np.where(least > 0, self.derated("flow_min_t_per_h"), least)
        return np.where(self.is_open, least, -np.inf), np.where(self.is_open, self.flow_max_t_per_h, np.inf)

    @cached_property
    def pack_start(self) -> np.ndarray | None:
        """The gas in each pipe before the first period; None on a cyclic horizon."""
        pressure = GasNodes.of(self.case).pressure_start_bar
        if np.isnan(pressure).all():
            return None
        start, end = self.ends(pressure[None])
        return self.linepack * (start + end)[0]

    @property
    def pack_end_min(self) -> float:
        """The least gas in all the pipes after the last period; no limit on a cyclic horizon."""
        if self.pack_start is None:
            return -np.inf
        return float(self.pack_start.sum()) if self.case.linepack_end_min_t is None else self.case.linepack_end_min_t

    def most_gas(self) -> Named:
        """What the pipes would give if they were emptied in one period."""
        if self.periods > 1 or self.pack_start is not None:
            yield "to_node", 2 * self.linepack * GasNodes.of(self.case).pressure_max_bar.max() / self.hours

    def build(self, model: ModelBuilder) -> None:
        flow = model.variable("flow_t_per_h")
        start, end = self.pressures(model)
        pack = model.output("linepack_t", self.linepack * (start + end))
        half_packing = (pack - pack.before(self.pack_start)) * (0.5 / self.hours)
        mean_flow = flow
        if not self.is_open.all():
            mean_flow, end = self._build_closures(model, flow, start, end)
        model.inject_gas("from_node", -model.output("inflow_t_per_h", mean_flow + half_packing))
        model.inject_gas("to_node", model.output("outflow_t_per_h", mean_flow - half_packing))

        head_factor = np.where(self.is_open, self.head_factor, 1)
        conductance = np.where(self.is_open, self.conductance, self.weymouth)
        model.curve("weymouth", Weymouth(flow, head_factor * start, end, conductance))
        if self.pack_start is not None:
            model.target("linepack_end_min_t", pack[-1].sum() >= self.pack_end_min)
        if (is_bypassed := self._is_bypassed(model.elements)).any():
            model.require("bypassed_t_per_h", flow * is_bypassed == 0)

        least, most = self.stated_flow_range
        if np.isfinite(least).any():
            model.limit("flow_min_t_per_h", flow >= least)
        if np.isfinite(most).any():
            model.limit("flow_max_t_per_h", flow <= most)
        self.pay_for_transport(model, mean_flow)

    def _build_closures(self, model: ModelBuilder, flow: Linear, start: Linear, end: Linear) -> tuple[Linear, Linear]:
        """Shut each pipe that is out at its middle, so that each half fills from its own end.

        Returns the mean of inflow and outflow, and the pressure at which the law of flow ends: in a shut pipe, that
        just before the closure.
        """
        nodes = GasNodes.of(self.case)
        is_shut = ~self.is_open
        among = np.flatnonzero(is_shut.any(axis=0))
        highest = (is_shut * self.ends(nodes.pressure_max_bar[None])[0])[:, among]
        closure = model.variable("closure_bar", at_least=0, at_most=highest, among=among).summed_by(among, len(self))
        model.require("shut_t_per_h", (flow * is_shut)[:, among] == 0, among)
        drop = start - end
        initial_start, initial_end = self.ends(nodes.pressure_start_bar[None])
        change_of_drop = drop - drop.before((initial_start - initial_end)[0])
        mean_flow = flow + change_of_drop * (is_shut * self.linepack * 0.5 / self.hours)
        return mean_flow, end * ~is_shut + closure * is_shut

    def _is_bypassed(self, elements: Sequence[Element]) -> np.ndarray:
        """Which level pipes have both ends tied to one pressure, and so carry nothing.

        Weymouth's law is flat at no flow, so Newton's method would find that only slowly.
        """
        starts = []
        ends = []
        for kind in elements:
            if isinstance(kind, GasBranches):
                is_tie = kind.ties() & kind.is_open.all(axis=0)
                starts += kind.at("from_node")[is_tie].tolist()
                ends += kind.at("to_node")[is_tie].tolist()
        if not starts:
            return np.zeros(len(self), bool)
        node_count = len(GasNodes.of(self.case))
        ties = sp.csr_array((np.ones(len(starts)), (starts, ends)), shape=(node_count, node_count))
        group_of_start, group_of_end = self.ends(connected_components(ties, directed=False)[1][None])
        return (group_of_start == group_of_end) & (self.climb_m == 0)

    def breaches(self, dispatch: KindSchedule) -> Breaches:
        start, end = self.ends(dispatch.of(GasNodes).pressure_bar)
        inflow = dispatch.inflow_t_per_h
        outflow = dispatch.outflow_t_per_h
        flow = (inflow + outflow) / 2

        friction = flow * abs(flow) / np.where(self.is_open, self.conductance, 1)
        mismatch = friction - (self.head_factor * start) ** 2 + end**2
        higher_squared = np.maximum(np.maximum(start, end) ** 2, np.finfo(float).eps)
        yield "weymouth", [self.is_open * abs(mismatch) / higher_squared]

        least, most = self.stated_flow_range
        yield "pipe flow", [least - flow, flow - most]

        initial_start = filled(self.ends(GasNodes.of(self.case).pressure_start_bar[None])[0], start[-1])
        past_the_middle = inflow - self.linepack * np.diff(start, axis=0, prepend=initial_start) / self.hours
        yield "shut pipes", [abs(past_the_middle) * ~self.is_open]

        pack = self.linepack * (start + end)
        pack_before = np.vstack([pack[-1] if self.pack_start is None else self.pack_start, pack[:-1]])
        unexplained = pack - pack_before - self.hours * (inflow - outflow)
        yield "line pack", [abs(unexplained), abs(pack - dispatch.linepack_t), self.pack_end_min - pack[-1].sum()]

    def gas(self, dispatch: KindSchedule) -> Named:
        yield "from_node", -dispatch.inflow_t_per_h
        yield "to_node", dispatch.outflow_t_per_h

    def costs(self, dispatch: KindSchedule) -> Named:
        yield "gas_transport", self.cost * abs(dispatch.inflow_t_per_h + dispatch.outflow_t_per_h) / 2

    def stock_prices(self, dispatch: KindSchedule, multipliers: Multipliers) -> StockPrices:
        """Pack that is left comes out at both ends in the next period. It is held as the nodes' pressures."""
        nodes = GasNodes.of(self.case)
        price_at_start, price_at_end = self.ends(dispatch.of(GasNodes).price)
        price_of_pack = (price_at_start + price_at_end) / 2
        after_last = price_of_pack[0] if self.pack_start is None else multipliers[self.table, "linepack_end_min_t"]
        per_bar = self.linepack * following(price_of_pack, after_last)
        price = sum(summed_by(per_bar, self.at(end.name), len(nodes)) for end in NODE_ENDS)
        yield nodes.table, "pressure_bar", np.asarray(price), nodes.pressure_max_bar - nodes.pressure_min_bar
