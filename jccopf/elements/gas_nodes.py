"""Gas nodes and their pressures, and what the branches between them have in common."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from math import nan
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jccopf.elements.columns import Number
from jccopf.elements.element import Arrays, Breaches, Element, KindSchedule, RowFaults, Stock, filled
from jccopf.elements.interfaces import ChanceMargins, ModelBuilder
from jccopf.elements.linear import Linear

# A smaller flow in t/h, or difference of pressures in bar, counts as none. It is the exact check's tolerance.
NEGLIGIBLE = 1e-3


class GasNodes(Element):
    """Where pipes, stations, wells and loads meet.

    pressure_bar: the absolute pressure at the end of the period.
    price: in $/t: what one more tonne of firm demand would cost there.
    """

    table = "gas_nodes"
    element = "gas node"
    is_gas = True
    columns = (
        Number("pressure_min_bar", at_least=0, about="the least pressure"),
        Number(
            "pressure_max_bar",
            above=0,
            unit_warnings=((20_000, "Pa rather than bar"), (300, "kPa or psi rather than bar")),
            about="the most pressure",
        ),
        Number(
            "pressure_start_bar",
            nan,
            at_least=0,
            about="before period 1; for all nodes or none",
            unset="line pack is cyclic",
        ),
    )
    ordered = (("pressure_min_bar", "pressure_max_bar"),)
    results = ("pressure_bar", "price")
    is_always_written = True
    stocks = (Stock("pressure_bar", "pressure_start_bar", may_be_cyclic=True),)
    chance_kind = "pressure"

    @classmethod
    def faults(cls, rows: Any, settings: Mapping[str, Any]) -> RowFaults:
        blank = np.isnan(rows.pressure_start_bar)
        yield blank & ~blank.all(), "pressure_start_bar", "a number is needed: it is given for all nodes or none."

    @property
    def has_margins(self) -> bool:
        return self.case.linepack_buffer

    @property
    def pressure_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most pressure that a plan may count on. A refinement may tighten them in each period."""
        return self.pressure_min_bar, self.pressure_max_bar

    def room(self, pressure: np.ndarray) -> np.ndarray:
        """How far the pressures may rise, and fall, within that range (2 x periods x nodes)."""
        least, most = self.pressure_range
        return np.stack([most - pressure, pressure - least])

    def build(self, model: ModelBuilder) -> None:
        margins = model.margins.pressures
        if margins is None:
            pressure = model.variable("pressure_bar")
            least, most = self.pressure_range
            model.limit("pressure_min_bar", pressure >= least)
            model.limit("pressure_max_bar", pressure <= most)
        else:
            pressure = margins.build(model, self)
        model.require("above_vacuum_bar", pressure >= 0)

    def margins_of_limits(self, up: np.ndarray, down: np.ndarray) -> Arrays:
        return {"pressure_max_bar": up, "pressure_min_bar": down}

    def causes(self, relaxed: Mapping[str, np.ndarray], margins: ChanceMargins) -> Iterable[str]:
        return () if margins.pressures is None else margins.pressures.causes(self, relaxed)

    def breaches(self, dispatch: KindSchedule) -> Breaches:
        yield "pressure", [self.pressure_min_bar - dispatch.pressure_bar, dispatch.pressure_bar - self.pressure_max_bar]


class Regulation(NamedTuple):
    """How a branch answers pressures that leave the schedule.

    It carries `by_start·Δz_from − by_end·Δz_to` more, in t/h, but no less than `least` and no more than `most`.
    For each such tonne, `taken` leaves its start and `delivered` reaches its end.
    """

    by_start: Any
    by_end: Any
    least: Any
    most: Any
    taken: Any = 1.0
    delivered: Any = 1.0


class GasBranches(Element):
    """Elements from one gas node to another."""

    is_gas = True
    ordered: ClassVar[tuple[tuple[str, str], ...]] = (("flow_min_t_per_h", "flow_max_t_per_h"),)

    def ends(self, at_nodes: Any) -> tuple[Any, Any]:
        """Pick each branch's start and end from an array over the nodes (periods x nodes)."""
        return at_nodes[:, self.at("from_node")], at_nodes[:, self.at("to_node")]

    def pressures(self, model: ModelBuilder) -> tuple[Linear, Linear]:
        """The unknown pressures at each branch's start and end."""
        return self.ends(model.column(GasNodes, "pressure_bar"))

    @property
    def is_open(self) -> np.ndarray:
        """Whether each branch is in service in each period. One that is not passes nothing and ties no pressures."""
        return self.availability > 0

    @property
    def is_switchable(self) -> np.ndarray:
        """Which branches the dispatch may shut."""
        return np.zeros(len(self), bool)

    def ties(self) -> np.ndarray:
        """Which branches hold their two ends at one pressure whenever they are in service."""
        return np.zeros(len(self), bool)

    def regulation(self, dispatch: KindSchedule) -> Regulation:
        """How the branches answer pressures that leave the schedule. Pipes have a law of their own."""
        raise NotImplementedError

    @property
    def stated_flow_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most flow of an open branch that has a rating. A derating caps the least too."""
        most = self.derated("flow_max_t_per_h")
        return np.clip(filled(self.flow_min_t_per_h, -np.inf), -most, most), most

    def finite_flow_bound(self, model: ModelBuilder) -> np.ndarray:
        """A finite bound on the size of each flow, for big-M rows: the rating, or else all the gas that there is."""
        supply = np.zeros(self.periods)
        for kind in model.elements:
            for _, gas in kind.most_gas():
                supply = supply + np.maximum(gas, 0).sum(axis=-1)
        least, most = self.stated_flow_range
        return np.minimum(most, supply.max() + np.maximum(least, 0))

    def build_shut_switch(self, model: ModelBuilder) -> Linear:
        """1 where the dispatch shuts a branch. It is 0 for every branch that is not switchable."""
        among = np.flatnonzero(self.is_switchable)
        if not len(among):
            return Linear.of(0.0, (self.periods, len(self)))
        return (1 - model.switch("open", among)).summed_by(among, len(self))

    def pay_for_transport(self, model: ModelBuilder, flow: Linear) -> None:
        """Pay the `cost` column for the size of each flow, whichever way it runs."""
        priced = np.flatnonzero(self.cost > 0)
        if not len(priced):
            return
        size = model.variable("transported_t_per_h", among=priced)
        model.require("transported_along_t_per_h", size >= flow[:, priced], priced)
        model.require("transported_against_t_per_h", size >= -flow[:, priced], priced)
        model.pay_per_hour(self.cost[priced] * size)
