"""Buses, and the lines between them. A method adds a line's rows itself, once its limit is broken."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from math import inf, nan
from typing import TYPE_CHECKING, Any

import numpy as np

from jccopf.elements.availability import spans
from jccopf.elements.chance import SIDES, SIGNS, ChanceConstraint
from jccopf.elements.columns import BUS_ENDS, Number, profile
from jccopf.elements.element import Arrays, Element, Found, Wrongs, arrays_of, filled
from jccopf.elements.grid import Topology, grid_of, positions
from jccopf.errors import Fault, InputError

if TYPE_CHECKING:
    from jccopf.chance.exposure import Exposure
    from jccopf.chance.margins import Margins


class Buses(Element):
    """Needed only for a bus that no line reaches. With no lines and no buses, there is one bus.

    Where the table lists most buses, a line that ends at an unlisted bus with nothing else on it gets a warning.

    price: in $/MWh: what one more MWh of firm demand would cost there.
    """

    table, element = "buses", "bus"
    results, is_always_written = ("price",), True

    def at(self, column: str) -> np.ndarray:
        return np.arange(len(self))


class Lines(Element):
    """Lines and transformers, under the DC power flow.

    flow_mw: positive from `from_bus`.
    """

    table, element = "lines", "line"
    columns = (
        *BUS_ENDS,
        Number(
            "reactance",
            doubts=((5, "ohms or percent rather than per unit"),),
            about="per unit on 100 MVA, times the tap ratio. It may be negative; 0 ties the buses to one angle",
        ),
        Number("limit_mw", inf, about="the most flow, either way"),
        Number("shift_deg", 0, about="the phase shift; none on a line with no reactance"),
        Number(
            "limit_reverse_mw",
            nan,
            may_be_unlimited=True,
            about="the most flow against the line. With it, either limit may be negative, and this one `inf`",
            unset="`limit_mw`",
        ),
        Number(
            "limit_emergency_mw",
            nan,
            at_least=0,
            may_be_unlimited=True,
            about="the most flow after another line's loss. It may be above or below `limit_mw`",
            unset="`limit_mw`",
        ),
        profile("limit_profile", "the limits"),
        Number(
            "limit_emergency_reverse_mw",
            nan,
            at_least=0,
            may_be_unlimited=True,
            about="the most flow against the line after another line's loss",
            unset="`limit_emergency_mw`",
        ),
    )
    results, is_always_written = ("flow_mw",), True
    error_sign, chance_kind, capacities = 0.0, "line", ("limit_mw",)

    @classmethod
    def faults(cls, given: Any, settings: Mapping[str, Any]) -> Wrongs:
        is_even = np.isnan(given.limit_reverse_mw)
        yield is_even & (given.limit_mw < 0), "limit_mw", "it is below 0, which it may be only with a limit_reverse_mw."
        crossed = given.limit_mw + given.limit_reverse_mw < 0
        yield crossed, "limit_reverse_mw", "no flow keeps both this and limit_mw."
        shifted_tie = (given.reactance == 0) & (abs(given.shift_deg) > 0)
        yield shifted_tie, "shift_deg", "a line with no reactance may have no phase shift."

    @cached_property
    def limits(self) -> np.ndarray:
        """The most flow along each line, and against it (2 x periods x lines)."""
        return self._rated(np.stack([self.limit_mw, filled(self.limit_reverse_mw, self.limit_mw)]))

    @cached_property
    def emergency_limits(self) -> np.ndarray:
        """The same, once another line is lost."""
        stated = np.stack([self.limit_emergency_mw, filled(self.limit_emergency_reverse_mw, self.limit_emergency_mw)])
        return np.where(np.isnan(stated[:, None]), self.limits, self._rated(stated))

    def _rated(self, stated: np.ndarray) -> np.ndarray:
        """A line that is out carries nothing, and so needs no limit."""
        is_limited = np.isfinite(stated[:, None]) & (self.availability > 0)
        part = self.multipliers("limit_profile") * self.availability
        return np.where(is_limited, np.where(is_limited, stated[:, None], 0) * part, np.inf)

    @cached_property
    def topology(self) -> Topology:
        is_out = self.availability == 0
        self._require_whole_islands(np.unique(is_out[is_out.any(axis=1)], axis=0))
        return Topology(grid_of(self.case), is_out)

    def check_events(self) -> None:
        """Also those that are surprises, or lie past the horizon, which a run would meet only halfway."""
        events = arrays_of(self.case, "events")
        if self.table in events["table"]:
            own = np.flatnonzero((np.array(events["table"]) == self.table) & (events["availability"] == 0))
            (begins, ends), places = spans(self.case, events), positions(events["id"], self.ids)[own]
            first, moments = np.floor(begins[own]), np.unique(np.floor(begins[own]))[:, None]
            sets = {tuple(np.unique(places[now])) for now in (first <= moments) & (moments < ends[own])}
            self._require_whole_islands(np.isin(np.arange(len(self)), out) for out in sorted(sets))

    def _require_whole_islands(self, sets_out: Iterable[np.ndarray]) -> None:
        for is_out in sets_out:
            island = grid_of(self.case).without(is_out).island_of_bus
            if len(cut := self.ids[island[self.at("from_bus")] != island[self.at("to_bus")]]):
                cause = (
                    f"with {' and '.join(cut)} out, an island falls apart, and a case keeps its islands throughout. "
                    "Leave a line a small availability instead, and give the loads behind it a shed_cost."
                )
                raise InputError(Fault("events.csv", None, "id", cause), self.case.name)

    def expected(self) -> np.ndarray:
        return np.nan_to_num(self.limits[0], posinf=0)

    def exposure_of(self, exposure: Exposure, response: np.ndarray, lines: np.ndarray, side: str) -> np.ndarray:
        """What each error takes of some lines' room on one side, given their `Exposure.response`."""
        return SIGNS[side] * exposure.flows(response, lines) - exposure.own(self)[lines]

    def chance_constraints(self, found: Found, exposure: Exposure) -> Iterator[ChanceConstraint]:
        response = exposure.response(exposure.shares_at_buses(found.schedule))
        for side, limit, name in zip(SIDES, self.limits, ("limit_mw", "reverse_limit_mw"), strict=True):
            taken, room = (
                self.exposure_of(exposure, response, np.arange(len(self)), side),
                limit - SIGNS[side] * found.flow_mw,
            )
            yield ChanceConstraint("line", side, self.table, self.ids, taken, room, limit=name)

    def causes(self, relaxed: Mapping[str, np.ndarray], margins: Margins) -> Iterator[str]:
        if "limit_emergency_mw" in relaxed:
            ways = ["give these lines a higher limit_emergency_mw", "list only the outages to hold"]
            if self.case.curtailment == "fixed" and margins.extremes.variables:
                ways.append('set curtailment = "proportional" in case.toml, so that spill shrinks the errors')
            yield f"Nothing is redispatched after the loss of a line. You may {', or '.join(ways)}."

    def margins_of_limits(self, up: np.ndarray, down: np.ndarray) -> Arrays:
        return {"limit_mw": up, "reverse_limit_mw": down}
