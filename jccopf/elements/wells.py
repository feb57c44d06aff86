"""Gas bought at the wells."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from jccopf.elements.columns import IN_KG, NODE, Number, profile
from jccopf.elements.element import Breaches, Element, KindSchedule, Named
from jccopf.elements.interfaces import ModelBuilder


class Wells(Element):
    """Where gas is bought.

    flow_t_per_h: the scheduled supply.
    """

    table = "wells"
    element = "well"
    is_gas = True
    columns = (
        NODE,
        Number("flow_max_t_per_h", unit_warnings=((30_000, IN_KG),), about="its most flow"),
        Number("flow_min_t_per_h", 0, about="its least flow"),
        Number("cost", 0, about="$/t"),
        profile("limit_profile", "`flow_max_t_per_h`, which then also caps `flow_min_t_per_h`"),
        profile("cost_profile", "`cost`"),
        Number("participation", 0, at_least=0, about="its weight in replacing the fuel drawn from line pack"),
    )
    ordered = (("flow_min_t_per_h", "flow_max_t_per_h"),)
    capacities = ("flow_max_t_per_h",)
    results = ("flow_t_per_h",)
    is_always_written = True
    cost_parts = ("wells",)

    @cached_property
    def flow_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most supply in each period. The least is capped by the most."""
        most = self.derated("flow_max_t_per_h") * self.multipliers("limit_profile")
        return np.minimum(self.flow_min_t_per_h * (self.availability > 0), most), most

    @cached_property
    def price(self) -> np.ndarray:
        return self.cost * self.multipliers("cost_profile")

    def most_gas(self) -> Named:
        yield "node", self.flow_range[1]

    def build(self, model: ModelBuilder) -> None:
        flow = model.variable("flow_t_per_h")
        model.limit("flow_min_t_per_h", flow >= self.flow_range[0])
        model.limit("flow_max_t_per_h", flow <= self.flow_range[1])
        if (pressures := model.margins.pressures) is not None:
            # The wells keep some room, so that they can make good the fuel that units draw from the line pack.
            spare = np.where(pressures.leeway > 0, pressures.leeway, -np.inf)
            model.require("leeway_down_t_per_h", flow >= self.flow_range[0] + spare[0])
            model.require("leeway_up_t_per_h", flow <= self.flow_range[1] - spare[1])
        model.pay_per_hour(self.price * flow)
        model.inject_gas("node", flow)

    def breaches(self, dispatch: KindSchedule) -> Breaches:
        yield "wells", [self.flow_range[0] - dispatch.flow_t_per_h, dispatch.flow_t_per_h - self.flow_range[1]]

    def gas(self, dispatch: KindSchedule) -> Named:
        yield "node", dispatch.flow_t_per_h

    def costs(self, dispatch: KindSchedule) -> Named:
        yield "wells", self.price * dispatch.flow_t_per_h
