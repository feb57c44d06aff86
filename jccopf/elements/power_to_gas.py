"""Plants that make gas from power."""

from __future__ import annotations

from jccopf.elements.columns import BUS, NODE, Number
from jccopf.elements.element import Breaches, Element, KindSchedule, Named
from jccopf.elements.interfaces import ModelBuilder


class PowerToGas(Element):
    """A plant draws power at its bus, and feeds gas in at its node.

    p_mw: the power that it draws.
    """

    table = "power_to_gas"
    element = "power-to-gas plant"
    columns = (
        BUS,
        NODE,
        Number("p_max_mw", at_least=0, about="the most power that it draws"),
        Number("gas_t_per_mwh", at_least=0, about="its yield"),
        Number("p_min_mw", 0, at_least=0, about="the least power that it draws"),
        Number("cost", 0, about="$ per MWh drawn"),
    )
    ordered = (("p_min_mw", "p_max_mw"),)
    capacities = ("p_min_mw", "p_max_mw")
    results = ("p_mw",)
    cost_parts = ("power_to_gas",)

    def most_power(self) -> Named:
        yield "bus", -self.derated("p_min_mw")

    def most_gas(self) -> Named:
        yield "node", self.gas_t_per_mwh * self.derated("p_max_mw")

    def build(self, model: ModelBuilder) -> None:
        p = model.variable("p_mw", at_least="p_min_mw", at_most="p_max_mw")
        model.pay_per_hour(self.cost * p)
        model.inject_power("bus", -p)
        model.inject_gas("node", self.gas_t_per_mwh * p)

    def breaches(self, dispatch: KindSchedule) -> Breaches:
        yield "power to gas", [self.derated("p_min_mw") - dispatch.p_mw, dispatch.p_mw - self.derated("p_max_mw")]

    def power(self, dispatch: KindSchedule) -> Named:
        yield "bus", -dispatch.p_mw

    def gas(self, dispatch: KindSchedule) -> Named:
        yield "node", self.gas_t_per_mwh * dispatch.p_mw

    def costs(self, dispatch: KindSchedule) -> Named:
        yield "power_to_gas", self.cost * dispatch.p_mw
