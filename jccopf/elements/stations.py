"""Compressors and regulators: the pressure changes by a ratio, in the direction of the flow.

    ratio_min·z_inlet ≤ z_outlet ≤ ratio_max·z_inlet,    outflow = (1 − fuel_fraction)·inflow.

A station that runs both ways has a 0/1 direction in each period, and one that may be shut has a 0/1 state. The ratio
rows of a direction that is not in use are relaxed by big-M terms, which are as small as the pressure bounds allow.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from jccopf.elements.columns import FLOW_MAX, FLOW_MIN, NODE_ENDS, SWITCHABLE, Number, Text
from jccopf.elements.element import Breaches, KindSchedule, Named, RowFaults, is_named
from jccopf.elements.gas_nodes import NEGLIGIBLE, GasBranches, GasNodes, Regulation
from jccopf.elements.interfaces import ModelBuilder
from jccopf.elements.linear import Linear

_DROOP = 1000.0  # t/h more for each bar that an outlet is below its scheduled ratio; the model fixes this number


class Stations(GasBranches):
    """With a blank `reverse`, gas goes one way. Otherwise it may flow back: at equal pressures, or worked on.

    inflow_t_per_h: negative where it runs in reverse.
    """

    ordered = (("ratio_min", "ratio_max"), *GasBranches.ordered)
    results = ("inflow_t_per_h",)
    capacities = ("flow_max_t_per_h",)

    @property
    def burnt_fraction(self) -> np.ndarray:
        """The part of its inflow that each station uses up."""
        return np.zeros(len(self))

    @cached_property
    def _is_two_way(self) -> np.ndarray:
        return is_named(self.reverse)

    @cached_property
    def _works_in_reverse(self) -> np.ndarray:
        return np.array([way != "bypass" for way in self.reverse], bool)

    @property
    def _forward_ratios(self) -> np.ndarray:
        """The least and the most outlet pressure over inlet pressure (2 x stations)."""
        return np.stack([self.ratio_min, self.ratio_max])

    @property
    def _reverse_ratios(self) -> np.ndarray:
        return np.where(self._works_in_reverse, self._forward_ratios, 1)

    @property
    def _reverse_delivery(self) -> np.ndarray:
        """The part of a reverse flow that reaches `from_node`. A bypass burns nothing."""
        return 1 - self.burnt_fraction * self._works_in_reverse

    @property
    def _flow_range(self) -> tuple[np.ndarray, np.ndarray]:
        least, most = self.stated_flow_range
        return np.where(self._is_two_way, least, np.maximum(least, 0)), most

    def ties(self) -> np.ndarray:
        return (self.ratio_min == 1) & (self.ratio_max == 1) & ~self.is_switchable

    def build(self, model: ModelBuilder) -> None:
        self._build_flows(model)

    def _build_flows(self, model: ModelBuilder) -> Linear:
        """Add every station's rows, and return the signed inflows."""
        shut = self.build_shut_switch(model)
        flow = Linear.of(0.0, shut.shape)
        if len(one_way := np.flatnonzero(~self._is_two_way)):
            flow = flow + self._build_one_way(model, one_way, shut[:, one_way]).summed_by(one_way, len(self))
        if len(two_way := np.flatnonzero(self._is_two_way)):
            flow = flow + self._build_two_way(model, two_way, shut[:, two_way]).summed_by(two_way, len(self))

        has_minimum = self.flow_min_t_per_h > np.where(self._is_two_way, -self.flow_max_t_per_h, 0)
        if len(among := np.flatnonzero(has_minimum)):
            least = self._flow_range[0][:, among]
            model.limit("flow_min_t_per_h", flow[:, among] >= least * (1 - shut[:, among]), among)
        if len(among := np.flatnonzero(self.is_switchable)):
            most = (self.finite_flow_bound(model) * (1 - shut))[:, among]
            model.require("open_flow_max_t_per_h", flow[:, among] <= most, among)
            model.require("open_backflow_max_t_per_h", flow[:, among] >= -most, among)
        return flow

    def _build_one_way(self, model: ModelBuilder, among: np.ndarray, shut: Linear) -> Linear:
        flow = model.variable("inflow_t_per_h", at_least=0, at_most="flow_max_t_per_h", among=among)
        self._limit_ratio(model, "ratio", among, is_forward=True, shut=shut)
        model.inject_gas("from_node", -flow, among)
        model.inject_gas("to_node", (1 - self.burnt_fraction[among]) * flow, among)
        return flow

    def _build_two_way(self, model: ModelBuilder, among: np.ndarray, shut: Linear) -> Linear:
        along = model.variable("along_t_per_h", at_least=0, among=among)
        against = model.variable("against_t_per_h", at_least=0, among=among)
        most = self.finite_flow_bound(model)[:, among]
        model.limit("two_way_flow_max_t_per_h", along + against <= self._flow_range[1][:, among], among)
        forward = model.exclusive("forward", along, against, (most, most), among)
        self._limit_ratio(model, "two_way_ratio", among, is_forward=True, shut=shut, turned=1 - forward)
        self._limit_ratio(model, "reverse_ratio", among, is_forward=False, shut=shut, turned=forward)
        model.inject_gas("from_node", self._reverse_delivery[among] * against - along, among)
        model.inject_gas("to_node", (1 - self.burnt_fraction[among]) * along - against, among)
        return model.output("two_way_inflow_t_per_h", along - against, among, column="inflow_t_per_h")

    def _limit_ratio(
        self,
        model: ModelBuilder,
        name: str,
        among: np.ndarray,
        is_forward: bool,
        shut: Linear,
        turned: Linear | float = 0.0,
    ) -> None:
        """Keep the ratio of one direction, unless the station is out, `shut`, or `turned` the other way.

        Each big M is the most that its row can be violated by. A station that is turned keeps the other direction's
        ratios, which makes that M far smaller than the pressures' bounds alone do, and the relaxation far tighter.
        """
        inlet = self.at("from_node" if is_forward else "to_node")[among]
        outlet = self.at("to_node" if is_forward else "from_node")[among]
        low, high = (self._forward_ratios if is_forward else self._reverse_ratios)[:, among]
        other_low, other_high = (self._reverse_ratios if is_forward else self._forward_ratios)[:, among]
        nodes = GasNodes.of(self.case)
        highest_outlet = nodes.pressure_max_bar[outlet]
        pressure = model.column(GasNodes, "pressure_bar")
        unlimited_if_out = np.where(self.is_open[:, among], 0, np.inf)

        shortfall = low * pressure[:, inlet] - pressure[:, outlet]
        if_shut = np.maximum(low * nodes.pressure_max_bar[inlet] - nodes.pressure_min_bar[outlet], 0)
        if_turned = np.clip((low * other_high - 1) * highest_outlet, 0, if_shut)
        model.limit(f"{name}_min_bar", shortfall <= if_shut * shut + if_turned * turned + unlimited_if_out, among)

        excess = pressure[:, outlet] - high * pressure[:, inlet]
        if_shut = np.maximum(highest_outlet - high * nodes.pressure_min_bar[inlet], 0)
        if_turned = np.clip((1 - high * other_low) * highest_outlet, 0, if_shut)
        model.limit(f"{name}_max_bar", excess <= if_shut * shut + if_turned * turned + unlimited_if_out, among)

    def breaches(self, dispatch: KindSchedule) -> Breaches:
        flow = dispatch.inflow_t_per_h
        start, end = self.ends(dispatch.of(GasNodes).pressure_bar)
        low, high = self._forward_ratios
        if_forward = np.maximum.reduce([-flow, low * start - end, end - high * start])
        low, high = self._reverse_ratios
        if_reverse = np.maximum.reduce([flow, low * end - start, start - high * end])
        either_way = np.where(self._is_two_way, np.minimum(if_forward, if_reverse), if_forward)
        least, most = self._flow_range
        if_open = np.maximum.reduce([either_way * self.is_open, least - flow, flow - most])
        if_shut = np.where(self.is_switchable, abs(flow), np.inf)
        yield self.table, [np.minimum(if_open, if_shut)]

    def regulation(self, dispatch: KindSchedule) -> Regulation:
        """Each station holds its scheduled ratio and its direction. A switchable one that is idle stays shut."""
        flow = dispatch.inflow_t_per_h
        least, most = self._flow_range
        start, end = self.ends(np.maximum(dispatch.of(GasNodes).pressure_bar, 1e-6))
        droop = _DROOP * ((most > 0) & ~(self.is_switchable & (abs(flow) <= NEGLIGIBLE)))
        forward = Regulation(droop * end / start, droop, -flow, most - flow, delivered=1 - self.burnt_fraction)
        reverse = Regulation(droop, droop * start / end, least - flow, -flow, taken=self._reverse_delivery)
        is_reversed = self._is_two_way & (flow < -NEGLIGIBLE)
        return Regulation(*(np.where(is_reversed, *parts) for parts in zip(reverse, forward, strict=True)))

    def gas(self, dispatch: KindSchedule) -> Named:
        along = np.maximum(dispatch.inflow_t_per_h, 0)
        against = np.maximum(-dispatch.inflow_t_per_h, 0)
        yield "from_node", against * self._reverse_delivery - along
        yield "to_node", along * (1 - self.burnt_fraction) - against


class Compressors(Stations):
    """They raise the pressure from `from_node` to `to_node`. A bypass burns no fuel."""

    table = "compressors"
    element = "compressor"
    is_always_written = True
    cost_parts = ("gas_transport",)
    columns = (
        *NODE_ENDS,
        Number("ratio_max", above=0, about="the most outlet pressure over inlet pressure"),
        Number("ratio_min", 1, at_least=0, about="the least outlet pressure over inlet pressure"),
        Number(
            "fuel_fraction",
            0,
            at_least=0,
            at_most=1,
            unit_warnings=((0.25, "percent rather than a fraction"),),
            about="the part of its inflow that it burns: 3% is 0.03",
        ),
        FLOW_MAX,
        Text(
            "reverse",
            required=False,
            choices=("bypass", "compress"),
            about="how gas may flow back; a bypass has equal pressures",
            unset="one way",
        ),
        FLOW_MIN,
        Number("cost", 0, at_least=0, about="$ for each tonne that it takes in, either way"),
    )

    @classmethod
    def faults(cls, rows: Any, settings: Mapping[str, Any]) -> RowFaults:
        yield rows.fuel_fraction == 1, "fuel_fraction", "it would burn all of its gas; 3% is written 0.03."

    @property
    def burnt_fraction(self) -> np.ndarray:
        return self.fuel_fraction

    def build(self, model: ModelBuilder) -> None:
        self.pay_for_transport(model, self._build_flows(model))

    def costs(self, dispatch: KindSchedule) -> Named:
        yield "gas_transport", self.cost * abs(dispatch.inflow_t_per_h)


class Regulators(Stations):
    """They lower the pressure from `from_node` to `to_node`."""

    table = "regulators"
    element = "regulator"
    columns = (
        *NODE_ENDS,
        Number("ratio_min", 0, at_least=0, about="the least outlet pressure over inlet pressure"),
        Number("ratio_max", 1, above=0, at_most=1, about="the most outlet pressure over inlet pressure"),
        FLOW_MAX,
        Text(
            "reverse",
            required=False,
            choices=("bypass", "regulate"),
            about="how gas may flow back; a bypass has equal pressures",
            unset="one way",
        ),
        FLOW_MIN,
        SWITCHABLE,
    )

    @property
    def is_switchable(self) -> np.ndarray:
        return self.switchable > 0
