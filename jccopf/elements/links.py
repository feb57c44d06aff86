"""Controllable links, such as HVDC lines.

A flow is measured at its sending end, and `efficiency` times it arrives. A lossy link that runs both ways is written
as flow = forward − reverse, of which at most one part is positive:

    at from_bus: −forward + efficiency·reverse,    at to_bus: efficiency·forward − reverse − loss_mw.

Where a link carries the errors of an island that cannot answer them (see `link_routes`), each bound on its flow is a
chance constraint, as a line's limit is.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from jccopf.elements.chance import SIDES, SIGNS, ChanceConstraint
from jccopf.elements.columns import BUS_ENDS, Number, profile
from jccopf.elements.element import TIE_BREAK_PRICE, Arrays, Breaches, Element, KindSchedule, Named
from jccopf.elements.interfaces import ErrorExposure, ModelBuilder
from jccopf.elements.linear import Linear, Swings
from jccopf.elements.wind_farms import WindFarms

_BOUNDS = {"up": "flow_max_mw", "down": "flow_min_mw"}


class Links(Element):
    """Controllable, like an HVDC line. It loses power whichever way it runs.

    A link does not join islands. An island in which nothing takes a share of the errors sends them over its links.

    flow_mw: what is sent: from `from_bus` where it is positive, and from `to_bus` where it is negative.
    """

    table = "links"
    element = "link"
    columns = (
        *BUS_ENDS,
        Number("flow_max_mw", about="the most flow"),
        Number("flow_min_mw", 0, about="the least flow; negative if it runs both ways"),
        Number(
            "efficiency",
            1,
            above=0,
            unit_warnings=((50, "percent rather than a fraction"),),
            about="the part of the flow that arrives, either way",
        ),
        Number("loss_mw", 0, at_least=0, about="a fixed loss, which is drawn at `to_bus`"),
        Number("cost", 0, about="$ per MWh of flow. A negative flow earns it"),
        profile("flow_max_profile", "`flow_max_mw`"),
        profile("flow_min_profile", "`flow_min_mw`"),
        profile("cost_profile", "`cost`"),
    )
    ordered = (("flow_min_mw", "flow_max_mw"),)
    capacities = ("flow_min_mw", "flow_max_mw")
    results = ("flow_mw",)
    cost_parts = ("links",)
    chance_kind = "link"

    @cached_property
    def flow_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most flow in each period."""
        most = self.derated("flow_max_mw") * self.multipliers("flow_max_profile")
        return np.minimum(self.derated("flow_min_mw") * self.multipliers("flow_min_profile"), most), most

    @property
    def has_margins(self) -> bool:
        return len(self) > 0 and bool((self.islands("from_bus") != self.islands("to_bus")).any())

    @property
    def _fixed_loss(self) -> np.ndarray:
        return self.loss_mw * (self.availability > 0)

    @property
    def _price(self) -> np.ndarray:
        return self.cost * self.multipliers("cost_profile")

    def end_factors(self, is_reversed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What one MW of flow injects at `from_bus` and at `to_bus`.

        An efficiency above 1 is a conversion, such as a heat pump's, and running it backwards undoes it.
        """
        loses_in_reverse = is_reversed & (self.efficiency < 1)
        return -np.where(loses_in_reverse, self.efficiency, 1), np.where(loses_in_reverse, 1, self.efficiency)

    def _injections(self, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from_factor, to_factor = self.end_factors(flow < 0)
        return from_factor * flow, to_factor * flow - self._fixed_loss

    def most_power(self) -> Named:
        least, most = self.flow_range
        yield "from_bus", self._injections(least)[0]
        yield "to_bus", self._injections(most)[1]

    def build(self, model: ModelBuilder) -> None:
        flow = model.variable("flow_mw")
        least, most = self.flow_range
        model.limit("flow_min_mw", flow - self._build_margin(model, "down") >= least)
        model.limit("flow_max_mw", flow + self._build_margin(model, "up") <= most)
        model.pay_per_hour(self._price * flow)
        # The terms in `flow` alone are those of a forward flow. A reverse one delivers less and takes more than that.
        reverse_loss = (1 - self.efficiency) * self._build_reverse_flow(model, flow)
        model.inject_power("from_bus", -flow - reverse_loss)
        model.inject_power("to_bus", self.efficiency * flow - reverse_loss - self._fixed_loss)

    def _build_reverse_flow(self, model: ModelBuilder, flow: Linear) -> Linear | np.ndarray:
        """max(−flow, 0) for each lossy link that may run in reverse, and 0 for the others."""
        least, most = self.flow_range
        among = np.flatnonzero((self.efficiency < 1) & (least < 0).any(axis=0))
        if not len(among):
            return np.zeros(flow.shape)
        reverse = model.variable("reverse_mw", at_least=0, among=among)
        forward = model.variable("forward_mw", at_least=0, among=among)
        model.require("directed_flow_mw", flow[:, among] == forward - reverse, among)
        bounds = np.maximum(most[:, among], 0), np.maximum(-least[:, among], 0)
        model.exclusive("runs_forward", forward, reverse, bounds, among)
        # Where power is free, this keeps the relaxation from sending it both ways, and so saves the search.
        model.break_ties(TIE_BREAK_PRICE * (1 - self.efficiency[among]) * (forward + reverse))
        return reverse.summed_by(among, len(self))

    def _error_sums(self, exposure: ErrorExposure, side: str) -> tuple[np.ndarray, np.ndarray]:
        """What each error takes of each link's room on one side, and where that room is at risk."""
        is_at_risk = exposure.is_link_bound_at_risk[SIDES.index(side)]
        return SIGNS[side] * exposure.link_flows * is_at_risk[..., None], is_at_risk

    def _build_margin(self, model: ModelBuilder, side: str) -> Linear | np.ndarray:
        """How far the errors may move each flow towards one of its bounds."""
        sums, is_at_risk = self._error_sums(model.margins.exposure, side)
        margin = np.zeros(is_at_risk.shape)
        among = np.flatnonzero(is_at_risk.any(axis=0))
        if not len(among):
            return margin
        margin[:, among] = np.maximum(model.margins.extreme(sums[:, among], self.chance_kind, side, among), 0)
        if not model.curtails:
            return margin
        # The spill takes a `relief` off the whole margin.
        name = f"{side}_relief_mw"
        relief = model.variable(name, at_most=margin[:, among], among=among)
        extremes = model.margins.curtailed(sums[:, among], self.chance_kind, side, among)
        copies = np.tile(np.arange(len(among)), extremes.copies)
        model.curve(name, Swings((margin[:, among] - relief)[:, copies], model.column(WindFarms, "passed"), extremes))
        return margin - relief.summed_by(among, len(self))

    def chance_constraints(self, dispatch: KindSchedule, exposure: ErrorExposure) -> Iterator[ChanceConstraint]:
        if not self.has_margins:
            return
        least, most = self.flow_range
        for side, room in (("up", most - dispatch.flow_mw), ("down", dispatch.flow_mw - least)):
            sums, is_at_risk = self._error_sums(exposure, side)
            room_at_risk = np.where(is_at_risk, room, np.inf)
            yield ChanceConstraint(
                self.chance_kind, side, self.table, self.ids, sums, room_at_risk, limit=_BOUNDS[side]
            )

    def margins_of_limits(self, up: np.ndarray, down: np.ndarray) -> Arrays:
        return {_BOUNDS["up"]: up, _BOUNDS["down"]: down}

    def breaches(self, dispatch: KindSchedule) -> Breaches:
        least, most = self.flow_range
        yield "links", [least - dispatch.flow_mw, dispatch.flow_mw - most]

    def power(self, dispatch: KindSchedule) -> Named:
        """The losses follow from the flow alone, so a schedule in which a link makes power fails the power balance."""
        at_from_bus, at_to_bus = self._injections(dispatch.flow_mw)
        yield "from_bus", at_from_bus
        yield "to_bus", at_to_bus

    def costs(self, dispatch: KindSchedule) -> Named:
        yield "links", self._price * dispatch.flow_mw
