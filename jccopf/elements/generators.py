"""Generators: output, reserves, ramps, starts and stops, and the gas that they burn.

With `on` given, and highest = p + up and lowest = p − down for the output with its reserves used:

    on·p_min ≤ lowest,  highest ≤ on·p_max
    highest[t] − lowest[t−1] ≤ h·ramp_up    if the unit was on at t−1, and otherwise start_max
    highest[t−1] − lowest[t] ≤ h·ramp_down  if the unit is on at t, and otherwise stop_max
    fuel = fuel_0·on + fuel_1·p + fuel_2·p²

An outage or a derating lifts the two middle rows in the periods in which it begins and ends.
`reserve_products` says what they add to these rows.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from math import inf, nan
from typing import Any, ClassVar

import numpy as np

from jccopf.elements.availability import availability
from jccopf.elements.chance import ChanceConstraint
from jccopf.elements.columns import BUS, IN_KW, STORAGE, Number, Text, profile
from jccopf.elements.element import (
    Arrays,
    Breaches,
    Element,
    KindSchedule,
    Multipliers,
    Named,
    RowFaults,
    Stock,
    StockPrices,
    arrays_of,
    by_period,
    filled,
    following,
    is_named,
)
from jccopf.elements.grid import positions
from jccopf.elements.interfaces import ChanceMargins, ErrorExposure, ModelBuilder
from jccopf.elements.start_costs import StartCosts

_ROUNDING_MW = 1e-6
_MINIMUM_PLUS_RAMP = "the minimum plus one period's ramp"


class Generators(Element):
    """A gas-fired unit takes a share of the errors only with a `storage`, or with the case's `linepack_buffer`.

    Without either, a positive `participation` is refused. So is an island with errors that no unit can balance.

    p_mw: the scheduled output.
    reserve_up_mw, reserve_down_mw: the reserves that it holds for the errors.
    participation: its share of its island's error.
    fuel_t_per_h: at the scheduled output.
    """

    table = "generators"
    element = "generator"
    columns = (
        BUS,
        Number("p_max_mw", unit_warnings=((20_000, IN_KW),), about="its most output"),
        Number("p_min_mw", 0, about="its least output while it is on"),
        Number("cost_0", 0, about="$/h while it is on"),
        Number("cost_1", 0, about="$/MWh. Gas is paid for at the wells"),
        Number("cost_2", 0, at_least=0, about="$/h for each MW² of output"),
        Number("ramp_up_mw_per_h", inf, at_least=0, about="its fastest rise in output, including the use of reserves"),
        Number(
            "ramp_down_mw_per_h", inf, at_least=0, about="its fastest fall in output, including the use of reserves"
        ),
        Number("reserve_up_cost", 0, about="$ per MW held for an hour"),
        Number("reserve_down_cost", 0, about="$ per MW held for an hour"),
        Number(
            "participation",
            nan,
            at_least=0,
            blank_cell=0,
            about="its weight in balancing its island's errors",
            unset="0; with no such column, `p_max_mw`",
        ),
        Number("p_start_mw", nan, about="its output before period 1; 0 means off", unset="no ramp into period 1"),
        Text("gas_node", "gas_nodes", required=False, about="where it draws gas", unset="burns none"),
        STORAGE,
        Number("fuel_0", 0, about="t/h while it is on"),
        Number("fuel_1", 0, at_least=0, unit_warnings=((3, "kg or MMBtu rather than t per MWh"),), about="t/MWh"),
        Number("fuel_2", 0, at_least=0, about="t/h for each MW² of output"),
        profile("availability_profile", "`p_max_mw` and its weight; it caps `p_min_mw`, and at 0 the unit is off"),
        profile("cost_profile", "`cost_1`"),
        Number("start_cost", 0, at_least=0, about="$ for a start; only commitment uses it"),
        Number("min_up_h", 0, at_least=0, about="the least hours on; only commitment uses it"),
        Number("min_down_h", 0, at_least=0, about="the least hours off; only commitment uses it"),
        Number("on_start", nan, is_flag=True, about="whether it is on before period 1", unset="as `p_start_mw` tells"),
        profile("minimum_profile", "`p_min_mw`"),
        profile("ramp_up_profile", "`ramp_up_mw_per_h`"),
        profile("ramp_down_profile", "`ramp_down_mw_per_h`"),
        Number(
            "state_start_h", nan, at_least=0, about="how long it has been on, or off", unset="long enough to change"
        ),
        Number(
            "start_max_mw",
            nan,
            at_least=0,
            may_be_unlimited=True,
            about="its most output, with its upward reserve, in the period in which it starts",
            unset=_MINIMUM_PLUS_RAMP,
        ),
        Number(
            "stop_max_mw",
            nan,
            at_least=0,
            may_be_unlimited=True,
            about="its most output, with its upward reserve, in the last period before it stops",
            unset=_MINIMUM_PLUS_RAMP,
        ),
        Number("stop_cost", 0, at_least=0, about="$ for a stop; only commitment uses it"),
        Number("must_run", 0, is_flag=True, about="whether commitment must keep it on; an outage still stops it"),
        Text(
            "must_run_profile",
            "profiles",
            required=False,
            about="commitment must keep it on in the periods where this profile is above 0",
            unset="none",
        ),
        Number("must_take", 0, is_flag=True, about="whether it gives all that is available, and takes no share"),
        profile("maximum_profile", "`p_max_mw` and its weight. It is no outage; below its minimum, the unit is off"),
        Number(
            "start_time_h",
            nan,
            at_least=0,
            about="the notice that it needs to start. With at most 1, a run that commits may start it in settling",
            unset="only a plan starts it",
        ),
        Text("carrier", required=False, about="its fuel or kind, by which the report stacks it", unset="none"),
        Number("co2_t_per_mwh", 0, at_least=0, about="the CO2 that it emits"),
        Number("q_mvar", 0, about="AC only: its reactive output while it is on, where its bus holds no voltage"),
        Number("q_min_mvar", nan, about="AC only: a lower reactive output is reported", unset="no limit"),
        Number("q_max_mvar", nan, about="AC only: a higher reactive output is reported", unset="no limit"),
    )
    ordered = (("p_min_mw", "p_max_mw"),)
    capacities = ("p_max_mw",)
    results = ("p_mw", "reserve_up_mw", "reserve_down_mw", "participation", "fuel_t_per_h")
    is_always_written = True
    cost_parts = ("generation", "reserve")
    stocks = (Stock("p_mw", "p_start_mw"),)
    chance_kind = "reserve"
    reserves: ClassVar[Mapping[str, str]] = {"reserve_up_mw": "up", "reserve_down_mw": "down"}

    @classmethod
    def faults(cls, rows: Any, settings: Mapping[str, Any]) -> RowFaults:
        has_node = is_named(rows.gas_node)
        has_storage = is_named(rows.storage)
        has_fuel = (np.abs([rows.fuel_0, rows.fuel_1, rows.fuel_2]) > 0).any(0)
        yield has_fuel & ~has_node, "gas_node", "a unit with fuel coefficients needs a gas node to draw from."
        yield has_storage & ~has_node, "storage", "only a unit with a gas_node has a storage."
        if not settings.get("linepack_buffer"):
            cause = (
                "a gas-fired unit with no storage cannot take a share of the errors. Let it draw on the pipes with "
                "linepack_buffer = true in case.toml, give it a storage, or leave this blank."
            )
            yield has_node & ~has_storage & (rows.participation > 0), "participation", cause

    @cached_property
    def on(self) -> np.ndarray:
        """1 where the case's commitment has a unit on, and it can run."""
        committed = by_period(self.case, "commitment")[:, positions(self.ids.tolist(), self.case.commitment.columns)]
        return committed * ~self.cannot_run

    @cached_property
    def cannot_run(self) -> np.ndarray:
        """Where a unit is out, or its maximum profile is below its minimum."""
        is_below_minimum = self.p_max_mw * self.multipliers("maximum_profile") < self._minimum - _ROUNDING_MW
        return self.is_out | (is_below_minimum & is_named(self.maximum_profile))

    @cached_property
    def is_out(self) -> np.ndarray:
        """Where an event or its availability profile leaves a unit nothing to give, and nothing to draw."""
        return (self.availability == 0) | ((self.multipliers("availability_profile") == 0) & (self._minimum >= 0))

    @cached_property
    def is_must_run(self) -> np.ndarray:
        """Where commitment may not have a unit off, outages aside."""
        by_profile = is_named(self.must_run_profile) & (self.multipliers("must_run_profile") > 0)
        return by_profile | (self.must_run > 0) | (self.must_take > 0)

    @cached_property
    def was_on(self) -> np.ndarray:
        """1 or 0 for each unit's state before the first period; NaN where the case does not say.

        Unless `on_start` says otherwise, only an output of exactly 0 is off.
        """
        return filled(self.on_start, abs(np.sign(self.p_start_mw)))

    @cached_property
    def burns_gas(self) -> np.ndarray:
        return self.at("gas_node") >= 0

    @cached_property
    def _minimum(self) -> np.ndarray:
        return self.p_min_mw * self.multipliers("minimum_profile")

    @cached_property
    def output_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most output while on. The least is never more than what is available."""
        most = self.derated("p_max_mw") * self.multipliers("availability_profile") * self.multipliers("maximum_profile")
        return np.where(self.must_take > 0, most, np.minimum(self._minimum, most)), most

    @cached_property
    def marginal_cost(self) -> np.ndarray:
        return self.cost_1 * self.multipliers("cost_profile")

    def stated_ramp(self, side: str) -> np.ndarray:
        """One period's ramp, up or down, in MW. A must-take unit follows its availability, and has no ramp."""
        per_hour = getattr(self, f"ramp_{side}_mw_per_h")
        is_unlimited = np.isinf(per_hour) | (self.must_take > 0)
        ramp = self.hours * np.where(is_unlimited, 0, per_hour) * self.multipliers(f"ramp_{side}_profile")
        return np.where(is_unlimited, inf, ramp)

    @cached_property
    def _is_overruled(self) -> tuple[np.ndarray, np.ndarray]:
        """Where an outage or a derating lifts the limit on the rise into a period, and where that on the fall.

        An event does so whenever it ends or begins. An availability profile may change a little in every period, so
        it does so only where it takes the unit out, brings it back, or changes by more than a ramp could follow.
        """
        least, most = self.output_range
        events = arrays_of(self.case, "events")
        before_horizon = availability(self.case, events, self.table, self.ids, np.array([-1]))
        change_by_events = np.diff(self.availability, axis=0, prepend=before_horizon)
        event_ends = change_by_events > 0
        event_begins = change_by_events < 0
        # An event that covers the first period may be under way already: it begins only if it forces the output down.
        event_begins[0] = (self.availability[0] < 1) & (self.p_start_mw > most[0])

        # The profile is not known before the horizon, but an output outside the first period's range shows its change.
        available_mw = self.p_max_mw * self.multipliers("availability_profile")
        change_mw = np.diff(available_mw, axis=0, prepend=available_mw[:1])
        has_profile = is_named(self.availability_profile)
        running_output = np.where(has_profile & (self.was_on == 1), self.p_start_mw, nan)
        change_mw[0] = np.clip(running_output, least[0], most[0]) - running_output
        jumps_up = change_mw > self.stated_ramp("up")
        jumps_down = -change_mw > self.stated_ramp("down")

        goes_out_or_returns = self.is_out != np.vstack([before_horizon == 0, self.is_out[:-1]])
        goes_out_or_returns[0] |= self.is_out[0]
        return event_ends | jumps_up | goes_out_or_returns, event_begins | jumps_down | goes_out_or_returns

    @cached_property
    def ramps(self) -> tuple[np.ndarray, np.ndarray]:
        """The most that a unit that stays on may rise, and fall, into each period."""
        rise = np.where(self._is_overruled[0], inf, self.stated_ramp("up"))
        fall = np.where(self._is_overruled[1], inf, self.stated_ramp("down"))
        is_untied = np.isnan(self.p_start_mw)
        rise[0, is_untied] = inf
        fall[0, is_untied] = inf
        return rise, fall

    @cached_property
    def switch_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The most output of a unit that starts in each period, and the most before it of one that stops in it."""
        minimum = np.maximum(self._minimum, 0)
        minimum_before = np.vstack([minimum[0], minimum[:-1]])
        at_start = filled(self.start_max_mw, minimum + self.stated_ramp("up"))
        at_stop = filled(self.stop_max_mw, minimum_before + self.stated_ramp("down"))
        at_start = np.where(self._is_overruled[0], inf, at_start)
        at_stop = np.where(self._is_overruled[1], inf, at_stop)
        at_stop[0, np.isnan(self.p_start_mw)] = inf
        return at_start, at_stop

    @cached_property
    def ramp_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The most that each unit may rise, and fall, into each period under the commitment, starts and stops too."""
        rise, fall = self.ramps
        at_start, at_stop = self.switch_limits
        was_off = np.vstack([self.was_on, self.on[:-1]]) == 0
        return np.where(was_off, at_start, rise), np.where(self.on > 0, fall, at_stop)

    @cached_property
    def most_before_stop(self) -> np.ndarray:
        """`stop_max_mw` in each period after which the commitment stops a unit; infinite elsewhere."""
        return following(np.where(self.switches(self.on)[1], self.switch_limits[1], inf), inf)

    def switches(self, on: np.ndarray, was_on: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Where a commitment (periods x generators) starts a unit, and where it stops one.

        `was_on` is the state before it, by default the case's. Where that is NaN, the first period is no switch.
        """
        before = filled(self.was_on if was_on is None else was_on, on[0])
        change = np.diff(on, axis=0, prepend=before[None])
        return change > 0, change < 0

    def switching_cost(self, on: np.ndarray, was_on: np.ndarray | None = None) -> np.ndarray:
        """What a commitment's starts and stops cost in each period, in $. The arguments are those of `switches`."""
        starts, stops = self.switches(on, was_on)
        cost = starts @ self.start_cost + stops @ self.stop_cost
        if len(by_time_off := StartCosts.of(self.case)):
            cost = cost + (starts * by_time_off.extra_costs(on, self.was_on if was_on is None else was_on)).sum(axis=1)
        return cost

    def fuel(self, output: np.ndarray, periods: int | slice = slice(None)) -> np.ndarray:
        """The gas burnt at these outputs."""
        return self.fuel_0 * self.on[periods] + (self.fuel_1 + self.fuel_2 * output) * output

    @cached_property
    def can_respond(self) -> np.ndarray:
        """A must-take unit cannot, and a gas-fired one needs the line pack or a storage for its swings in fuel."""
        has_fuel = ~self.burns_gas | (self.at("storage") >= 0) | self.case.linepack_buffer
        return has_fuel & (self.must_take == 0)

    def may_respond(self) -> np.ndarray:
        stores = availability(self.case, arrays_of(self.case, "events"), "storages", self.case.storages.index)
        has_buffer = np.column_stack([stores > 0, np.ones(self.periods, bool)])[:, self.at("storage")]
        is_derated_to_minimum = (self.output_range[1] <= self._minimum) & (self._minimum < self.p_max_mw)
        return self.can_respond & (self.on > 0) & has_buffer & ~is_derated_to_minimum

    def share_weights(self) -> np.ndarray:
        weight = filled(self.participation, np.maximum(self.p_max_mw, 0))
        profiles = self.multipliers("availability_profile") * np.maximum(self.multipliers("maximum_profile"), 0)
        return weight * self.may_respond() * profiles * self.availability

    def most_power(self) -> Named:
        yield "bus", self.on * self.output_range[1]

    def build(self, model: ModelBuilder) -> None:
        least, most = self.output_range
        on, rise, fall = model.running(self)
        p = model.variable("p_mw")
        model.shares(where=most > least)
        more, less = model.moves(Generators, "reserve")
        up = model.reserve("reserve_up_mw", more)
        down = model.reserve("reserve_down_mw", less)
        highest = p + up
        lowest = p - down
        start = filled(self.p_start_mw, 0)
        model.output("on", on)
        ceiling = highest
        floor = lowest
        if products := model.product_reserves():
            ceiling = highest + products[0]
            floor = lowest - products[1]
            model.limit("before_stop_mw", ceiling <= self.most_before_stop)
        model.limit("p_min_mw", floor >= least * on)
        model.limit("p_max_mw", ceiling <= most * on)
        model.limit("ramp_up_mw", ceiling - lowest.before(start) <= rise, is_lazy=True)
        model.limit("ramp_down_mw", highest.before(start) - floor <= fall, is_lazy=True)
        model.pay_per_hour(self.marginal_cost * p + self.cost_0 * on)
        model.pay_per_hour(self.reserve_up_cost * up + self.reserve_down_cost * down)
        model.pay_for_square(self.cost_2, p)
        model.inject_power("bus", p)
        fuel = self.fuel_1 * p + self.fuel_0 * on
        if self.fuel_2.any():
            fuel = fuel + model.parabola("quadratic_fuel_t_per_h", self.fuel_2, p)
        model.inject_gas("gas_node", -model.output("fuel_t_per_h", fuel))

    def completed(self, dispatch: KindSchedule) -> Arrays:
        return {"fuel_t_per_h": self.fuel(dispatch.p_mw)}

    def tidied(self, dispatch: KindSchedule, margins: Arrays) -> Arrays:
        """Cut each reserve back to its need, unless it is paid for. One that is free may have drifted above it."""
        is_paid = {"up": self.reserve_up_cost < 0, "down": self.reserve_down_cost < 0}
        most = {side: np.where(is_paid[side], inf, np.maximum(margins[side], 0)) for side in is_paid}
        return {name: np.minimum(getattr(dispatch, name), most[side]) for name, side in self.reserves.items()}

    def margins_of_limits(self, up: np.ndarray, down: np.ndarray) -> Arrays:
        up_before, down_before = (np.vstack([np.zeros_like(reserve[:1]), reserve[:-1]]) for reserve in (up, down))
        ranges = {"p_max_mw": np.where(self.on > 0, up, nan), "p_min_mw": np.where(self.on > 0, down, nan)}
        return ranges | {"ramp_up_mw": up + down_before, "ramp_down_mw": down + up_before}

    def causes(self, relaxed: Mapping[str, np.ndarray], margins: ChanceMargins) -> Iterator[str]:
        yield from self._switches_out_of_reach(relaxed)
        yield from self._reserves_wider_than_ramps(relaxed, margins)

    def _switches_out_of_reach(self, relaxed: Mapping[str, np.ndarray]) -> Iterator[str]:
        starts, stops = self.switches(self.on)
        for side, switched, column, limit in zip(
            ("up", "down"), (starts, stops), ("start_max_mw", "stop_max_mw"), self.switch_limits, strict=True
        ):
            is_suspect = switched & relaxed[f"ramp_{side}_mw"] & (limit < self.p_max_mw)
            for period, unit in np.argwhere(is_suspect)[:1]:
                switch = "starts" if side == "up" else "stops"
                yield (
                    f"{self.ids[unit]} {switch} in period {period + 1}, which limits its output and upward reserve to "
                    f"{limit[period, unit]:.4g} MW. That is its {column}, by default {_MINIMUM_PLUS_RAMP}."
                )

    def _reserves_wider_than_ramps(self, relaxed: Mapping[str, np.ndarray], margins: ChanceMargins) -> Iterator[str]:
        swing = (margins.shares[self.table] * np.add(*margins.swings(self, "reserve")))[1:]
        ramp = np.add(*self.ramp_limits)[1:] / 2
        excess = np.where(relaxed["ramp_up_mw"] | relaxed["ramp_down_mw"], swing - ramp, -np.inf)
        if excess.max(initial=0) > 0:
            period, unit = np.unravel_index(excess.argmax(), excess.shape)
            yield (
                "Ramps must hold with the reserves used, which needs share × (shortfall + surplus) ≤ period_hours × "
                f"ramp. For {self.ids[unit]} that is {swing[period, unit]:.4g} MW against {ramp[period, unit]:.4g}. "
                "Use longer periods, forecasts with a shorter lead, or optimal participation."
            )

    def breaches(self, dispatch: KindSchedule) -> Breaches:
        least, most = self.output_range
        rise, fall = self.ramp_limits
        up = dispatch.reserve_up_mw
        down = dispatch.reserve_down_mw
        start = filled(self.p_start_mw, 0)
        highest = dispatch.p_mw + up
        lowest = dispatch.p_mw - down
        yield "capacity", [highest - self.on * most, self.on * least - lowest, -up, -down]
        lowest_before = np.vstack([start, lowest[:-1]])
        highest_before = np.vstack([start, highest[:-1]])
        yield "ramp", [highest - lowest_before - rise, highest_before - lowest - fall]
        yield "fuel", [abs(dispatch.fuel_t_per_h - self.fuel(dispatch.p_mw))]

    def power(self, dispatch: KindSchedule) -> Named:
        yield "bus", dispatch.p_mw

    def gas(self, dispatch: KindSchedule) -> Named:
        yield "gas_node", -dispatch.fuel_t_per_h

    def costs(self, dispatch: KindSchedule) -> Named:
        yield "generation", self.cost_0 * self.on + (self.marginal_cost + self.cost_2 * dispatch.p_mw) * dispatch.p_mw
        yield (
            "reserve",
            self.reserve_up_cost * dispatch.reserve_up_mw + self.reserve_down_cost * dispatch.reserve_down_mw,
        )

    def chance_constraints(self, dispatch: KindSchedule, exposure: ErrorExposure) -> Iterator[ChanceConstraint]:
        return self.share_constraints(dispatch, exposure)

    def stock_prices(self, dispatch: KindSchedule, multipliers: Multipliers) -> StockPrices:
        """A higher output eases the next period's ramp up, and tightens its ramp down."""
        up, down = (multipliers[self.table, f"ramp_{side}_mw"] for side in ("up", "down"))
        yield self.table, "p_mw", following(up - down + np.zeros(dispatch.p_mw.shape), 0), self.p_max_mw - self.p_min_mw
