"""A kind of element that jccopf does not have: loads that answer the errors by drawing less, or more."""

from jccopf.elements.columns import BUS, Number
from jccopf.elements.element import Element


class FlexibleLoads(Element):
    table, element = "flexible_loads", "flexible load"
    columns = (BUS, Number("p_max_mw", at_least=0), Number("value"), Number("participation", 0, at_least=0))
    capacities, cost_parts = ("p_max_mw",), ("flexibility",)
    chance_kind, reserves = "flexibility", {"reserve_up_mw": "up", "reserve_down_mw": "down"}
    results = ("p_mw", *reserves, "participation")

    def share_weights(self):
        return self.participation * self.availability

    def build(self, model):
        p, most = model.variable("p_mw"), self.derated("p_max_mw")
        model.shares()
        up, down = map(model.output, self.reserves, model.moves(FlexibleLoads, self.chance_kind))
        model.limit("p_min_mw", p - up >= 0)
        model.limit("p_max_mw", p + down <= most)
        model.pay_per_hour(self.value * (most - p))
        model.inject_power("bus", -p)

    def breaches(self, dispatch):
        too_much = dispatch.p_mw + dispatch.reserve_down_mw - self.derated("p_max_mw")
        yield "flexible loads", [dispatch.reserve_up_mw - dispatch.p_mw, too_much]

    def chance_constraints(self, dispatch, exposure):
        return self.share_constraints(dispatch, exposure)

    def power(self, dispatch):
        yield "bus", -dispatch.p_mw

    def costs(self, dispatch):
        yield "flexibility", self.value * (self.derated("p_max_mw") - dispatch.p_mw)
