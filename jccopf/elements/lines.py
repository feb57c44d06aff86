"""Buses, and the lines between them. The lines' limits are lazy rows, which `limits.lines` generates."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from math import inf, nan
from typing import Any

import numpy as np

from jccopf.elements.availability import spans
from jccopf.elements.chance import SIDES, SIGNS, ChanceConstraint
from jccopf.elements.columns import BUS_ENDS, Number, profile
from jccopf.elements.element import Arrays, Element, KindSchedule, Multipliers, Named, RowFaults, arrays_of, filled
from jccopf.elements.grid import Topology, grid_of, positions
from jccopf.elements.interfaces import ChanceMargins, ErrorExposure
from jccopf.elements.wind_farms import WindFarms
from jccopf.errors import Fault, InputError


class Buses(Element):
    """Needed only for a bus that no line reaches. With no lines and no buses, there is one bus.

    Where the table lists most buses, a line that ends at an unlisted bus with nothing else on it gets a warning.

    price: in $/MWh: what one more MWh of firm demand would cost there.
    loss_mw: with `--ac`, the losses that are drawn there: half of each line's, and what a shunt draws beyond its load.
    """

    table = "buses"
    element = "bus"
    columns = (
        Number(
            "voltage_pu",
            nan,
            above=0,
            unit_warnings=((2, "kV rather than per unit"),),
            about="AC only: the voltage that is held there, whichever of its generators are on",
            unset="it is not held",
        ),
        Number(
            "is_reference", 0, is_flag=True, about="AC only: whether it takes up the changes in its island's losses"
        ),
        Number("shunt_mvar", 0, about="AC only: the reactive power that its shunts inject at 1 per unit"),
        Number("voltage_min_pu", 0, at_least=0, about="AC only: a lower voltage is reported"),
        Number("voltage_max_pu", inf, at_least=0, about="AC only: a higher voltage is reported"),
    )
    results = ("price", "loss_mw")
    optional_results = ("loss_mw",)
    is_always_written = True

    def at(self, column: str) -> np.ndarray:
        return np.arange(len(self))

    def power(self, dispatch: KindSchedule) -> Named:
        if dispatch.loss_mw.any():
            yield "id", -dispatch.loss_mw

    def marginal_losses(self, multipliers: Multipliers) -> np.ndarray | float:
        """What the losses add to the multiplier of an injection at each bus. The DC power flow has none."""
        return 0.0


class Lines(Element):
    """Lines and transformers. Their flows are those of the DC power flow, unless `--ac` is given.

    flow_mw: positive from `from_bus`. With `--ac`, it is the mean of the active power at the two ends.
    """

    table = "lines"
    element = "line"
    columns = (
        *BUS_ENDS,
        Number(
            "reactance",
            unit_warnings=((5, "ohms or percent rather than per unit"),),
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
        Number("resistance", nan, about="AC only: per unit on 100 MVA, without the tap ratio", unset="no AC flow"),
        Number("charging", 0, about="AC only: its whole shunt susceptance, per unit on 100 MVA"),
        Number("conductance", 0, about="AC only: its whole shunt conductance, per unit on 100 MVA"),
        Number("tap_ratio", 1, above=0, about="AC only: the off-nominal ratio, at `from_bus`"),
        Number(
            "rating_mva",
            nan,
            at_least=0,
            may_be_unlimited=True,
            about="AC only: the most apparent power at either end. The limits in MW hold beside it",
            unset="the larger of its limits in MW",
        ),
    )
    results = ("flow_mw",)
    is_always_written = True
    error_sign = 0.0
    chance_kind = "line"
    capacities = ("limit_mw",)

    @classmethod
    def faults(cls, rows: Any, settings: Mapping[str, Any]) -> RowFaults:
        is_symmetric = np.isnan(rows.limit_reverse_mw)
        yield (
            is_symmetric & (rows.limit_mw < 0),
            "limit_mw",
            "it is below 0, which it may be only with a limit_reverse_mw.",
        )
        crossed = rows.limit_mw + rows.limit_reverse_mw < 0
        yield crossed, "limit_reverse_mw", "no flow keeps both this and limit_mw."
        shifted_tie = (rows.reactance == 0) & (abs(rows.shift_deg) > 0)
        yield shifted_tie, "shift_deg", "a line with no reactance may have no phase shift."

    @cached_property
    def limits(self) -> np.ndarray:
        """The most flow along each line, and against it (2 x periods x lines)."""
        return self.rated(np.stack([self.limit_mw, filled(self.limit_reverse_mw, self.limit_mw)]))

    @cached_property
    def emergency_limits(self) -> np.ndarray:
        """The limits once another line is lost (2 x periods x lines)."""
        stated = np.stack([self.limit_emergency_mw, filled(self.limit_emergency_reverse_mw, self.limit_emergency_mw)])
        return np.where(np.isnan(stated[:, None]), self.limits, self.rated(stated))

    def rated(self, stated: np.ndarray) -> np.ndarray:
        """Scale stated limits (sides x lines) to each period. A line that is out carries nothing, and has none."""
        is_limited = np.isfinite(stated[:, None]) & (self.availability > 0)
        part = self.multipliers("limit_profile") * self.availability
        return np.where(is_limited, np.where(is_limited, stated[:, None], 0) * part, np.inf)

    @cached_property
    def topology(self) -> Topology:
        is_out = self.availability == 0
        self._require_whole_islands(np.unique(is_out[is_out.any(axis=1)], axis=0))
        return Topology(grid_of(self.case), is_out)

    def check_events(self) -> None:
        """Refuse events that split an island.

        That includes surprises and events past the horizon, which a run would otherwise meet only halfway through.
        """
        events = arrays_of(self.case, "events")
        if self.table in events["table"]:
            is_outage = (np.array(events["table"]) == self.table) & (events["availability"] == 0)
            begins, ends = (times[is_outage] for times in spans(self.case, events))
            lines = positions(events["id"], self.ids)[is_outage]
            # The set of lines that are out grows only in a period in which an outage begins.
            first_periods = np.floor(begins)
            periods = np.unique(first_periods)[:, None]
            sets_out = {tuple(np.unique(lines[is_now])) for is_now in (first_periods <= periods) & (periods < ends)}
            self._require_whole_islands(np.isin(np.arange(len(self)), out) for out in sorted(sets_out))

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

    def exposure_of(self, exposure: ErrorExposure, response: np.ndarray, lines: np.ndarray, side: str) -> np.ndarray:
        """What each error takes of some lines' room on one side, given their `Exposure.response`."""
        return SIGNS[side] * exposure.flows(response, lines) - exposure.element_errors(self)[lines]

    def chance_constraints(self, dispatch: KindSchedule, exposure: ErrorExposure) -> Iterator[ChanceConstraint]:
        response = exposure.response(exposure.shares_at_buses(dispatch.schedule))
        for side, limit, name in zip(SIDES, self.limits, ("limit_mw", "reverse_limit_mw"), strict=True):
            sums = self.exposure_of(exposure, response, np.arange(len(self)), side)
            room = limit - SIGNS[side] * dispatch.flow_mw
            yield ChanceConstraint(self.chance_kind, side, self.table, self.ids, sums, room, limit=name)

    def causes(self, relaxed: Mapping[str, np.ndarray], margins: ChanceMargins) -> Iterator[str]:
        if "limit_emergency_mw" in relaxed:
            yield (
                "Nothing is redispatched after the loss of a line. You may give these lines a higher "
                "limit_emergency_mw, or list only the outages to hold."
            )
        if any(np.any(was_relaxed) for was_relaxed in relaxed.values()):
            yield from WindFarms.of(self.case).advice_on_curtailment()

    def margins_of_limits(self, up: np.ndarray, down: np.ndarray) -> Arrays:
        return {"limit_mw": up, "reverse_limit_mw": down}
