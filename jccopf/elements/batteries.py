"""Batteries and pumped storage.

    energy[t] = retention·energy[t−1] + hours·(charge_efficiency·charge − discharge/discharge_efficiency).

At most one of charge and discharge is positive in a period. Otherwise a battery with losses could burn any surplus.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from math import nan
from typing import Any, ClassVar

import numpy as np

from jccopf.elements.chance import ChanceConstraint
from jccopf.elements.columns import BUS, Number, profile
from jccopf.elements.element import (
    REACHABLE_PART,
    TIE_BREAK_PRICE,
    Arrays,
    Breaches,
    Element,
    KindSchedule,
    Multipliers,
    Named,
    Stock,
    StockPrices,
    filled,
    following,
)
from jccopf.elements.interfaces import ChanceMargins, ErrorExposure, ModelBuilder
from jccopf.elements.linear import Linear
from jccopf.elements.loads import Loads

# The solver's tolerance is relative to the whole cost, so above this peak demand the tie-break grows with the demand.
# The cap keeps it small beside any real price.
_SMALL_SYSTEM_MW = 400.0
_MOST_TIE_BREAK_GROWTH = 25


class Batteries(Element):
    """They shift energy, and may take a share of the errors. Pumped storage is entered in the same way.

    A battery never charges and discharges in one period. Among dispatches of equal cost, it stores rather than spills.

    charge_mw, discharge_mw: at the bus.
    energy_mwh: after the period.
    reserve_up_mw, reserve_down_mw: the power held for more discharge, and for more charge. Their running sums,
        divided by `discharge_efficiency`, are kept free of the energy's range.
    participation: its share of its island's error.
    """

    table = "batteries"
    element = "battery"
    columns = (
        BUS,
        Number("energy_max_mwh", at_least=0, about="the most that it holds"),
        Number("charge_max_mw", at_least=0, about="the most that it draws, at the bus"),
        Number("discharge_max_mw", at_least=0, about="the most that it delivers, at the bus"),
        Number(
            "energy_start_mwh",
            nan,
            at_least=0,
            about="what it holds before period 1",
            unset="cyclic: as after the last period",
        ),
        Number("energy_min_mwh", 0, at_least=0, about="the least that it holds"),
        Number(
            "energy_end_min_mwh", nan, at_least=0, about="the least after the last period", unset="`energy_start_mwh`"
        ),
        Number("charge_efficiency", 1, above=0, at_most=1, about="the part of a charge that is stored"),
        Number("discharge_efficiency", 1, above=0, at_most=1, about="the part of a release that is delivered"),
        Number("standing_loss_per_h", 0, at_least=0, at_most=1, about="the part of its energy that an hour loses"),
        Number("charge_cost", 0, about="$/MWh drawn"),
        Number("discharge_cost", 0, about="$/MWh delivered"),
        Number(
            "participation",
            nan,
            at_least=0,
            about="its weight in balancing errors, as a generator's. With 0, it has a share only when optimised",
            unset="it takes no share",
        ),
        Number("reserve_up_cost", 0, at_least=0, about="$/h for each MW held for more discharge"),
        Number("reserve_down_cost", 0, at_least=0, about="$/h for each MW held for more charge"),
        profile("energy_min_profile", "`energy_min_mwh`, up to that period's maximum"),
        profile("energy_max_profile", "`energy_max_mwh`"),
    )
    ordered = tuple((f"energy_{name}_mwh", "energy_max_mwh") for name in ("min", "start", "end_min"))
    capacities = ("charge_max_mw", "discharge_max_mw")
    chance_kind = "battery"
    reserves: ClassVar[Mapping[str, str]] = {"reserve_up_mw": "up", "reserve_down_mw": "down"}
    results = ("charge_mw", "discharge_mw", "energy_mwh", *reserves, "participation")
    cost_parts = ("batteries", "reserve")
    stocks = (Stock("energy_mwh", "energy_start_mwh", "energy_end_min_mwh", "energy_max_mwh", may_be_cyclic=True),)

    @property
    def _retention(self) -> np.ndarray:
        """The part of its energy that is left after an idle period."""
        return (1 - self.standing_loss_per_h) ** self.hours

    @cached_property
    def energy_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most energy after each period."""
        most = self.energy_max_mwh * self.multipliers("energy_max_profile")
        return np.minimum(self.energy_min_mwh * self.multipliers("energy_min_profile"), most), most

    @property
    def _end_target(self) -> np.ndarray:
        """The least energy after the last period. It is capped by that period's most energy."""
        target = filled(self.energy_end_min_mwh, filled(self.energy_start_mwh, -np.inf))
        return np.minimum(target, self.energy_range[1][-1])

    @property
    def _may_gain_by_cycling(self) -> np.ndarray:
        """Which could burn energy, or earn money, by charging and discharging at once."""
        is_lossy = self.charge_efficiency * self.discharge_efficiency < 1
        return is_lossy | (self.charge_cost + self.discharge_cost < 0)

    def most_power(self) -> Named:
        yield "bus", self.derated("discharge_max_mw")

    @property
    def has_margins(self) -> bool:
        return not np.isnan(self.participation).all()

    def may_respond(self) -> np.ndarray:
        return ~np.isnan(self.participation) & (self.availability > 0)

    def share_weights(self) -> np.ndarray | None:
        return filled(self.participation, 0) * self.availability if self.has_margins else None

    def _energy_gain(self, charge: Any, discharge: Any) -> Any:
        return self.hours * (self.charge_efficiency * charge - discharge / self.discharge_efficiency)

    def build(self, model: ModelBuilder) -> None:
        charge = model.variable("charge_mw", at_least=0)
        discharge = model.variable("discharge_mw", at_least=0)
        energy = model.variable("energy_mwh")
        most_charge = self.derated("charge_max_mw")
        most_discharge = self.derated("discharge_max_mw")
        least_energy, most_energy = self.energy_range
        reserve, moved_energy = self._build_reserves(model)

        model.limit("charge_max_mw", charge + reserve["down"] <= most_charge)
        model.limit("discharge_max_mw", discharge + reserve["up"] <= most_discharge)
        model.limit("energy_min_mwh", energy - moved_energy["up"] >= least_energy)
        model.limit("energy_max_mwh", energy + moved_energy["down"] <= most_energy)
        retained = self._retention * energy.before(self.energy_start_mwh)
        model.require("energy_balance_mwh", energy == retained + self._energy_gain(charge, discharge))
        model.target("energy_end_min_mwh", energy[-1] >= self._end_target)
        # For the other batteries, doing both at once changes nothing, and `tidied` nets it out.
        if len(among := np.flatnonzero(self._may_gain_by_cycling)):
            most = most_charge[:, among], most_discharge[:, among]
            model.exclusive("charging", charge[:, among], discharge[:, among], most, among)

        model.pay_per_hour(self.charge_cost * charge + self.discharge_cost * discharge)
        model.break_ties(self._preference_for_storing(discharge, energy))
        model.inject_power("bus", discharge - charge)

    def _preference_for_storing(self, discharge: Linear, energy: Linear) -> Linear:
        """A tiny cost that breaks ties: discharge only for a gain, and store early rather than spill.

        Half of the reward for stored energy is spread over the periods, and half is for what is left at the end.
        """
        weight = np.full((self.periods, 1), 0.5 / self.periods)
        weight[-1] += 0.5
        has_start = ~np.isnan(self.energy_start_mwh)  # a cyclic battery keeps nothing for later
        stored = (energy - filled(self.energy_start_mwh, 0)) * (weight * has_start / self.hours)
        peak_demand = Loads.of(self.case).demand.sum(axis=1).max()
        price = TIE_BREAK_PRICE * np.clip(peak_demand / _SMALL_SYSTEM_MW, 1, _MOST_TIE_BREAK_GROWTH)
        return price * (discharge - stored)

    def _build_reserves(self, model: ModelBuilder) -> tuple[dict[str, Any], dict[str, Any]]:
        """By side: the reserve, and the energy that it would move if it were used in every period so far.

        A discharge that is called for, or called off, moves more energy than a charge does, so it is what counts.
        """
        reserves: dict[str, Any] = dict.fromkeys(self.reserves.values(), 0.0)
        moved_energy = dict(reserves)
        if not self.has_margins:
            return reserves, moved_energy
        model.shares()
        for (name, side), need in zip(self.reserves.items(), model.moves(Batteries, self.chance_kind), strict=True):
            reserves[side] = model.reserve(name, need)
            moved_energy[side] = model.variable(f"moved_{side}_mwh")
            moved_now = self.hours * reserves[side] / self.discharge_efficiency
            moved_before = moved_energy[side].before(np.zeros(len(self)))
            model.require(f"moved_{side}_mwh", moved_energy[side] == moved_before + moved_now)
            model.pay_per_hour(getattr(self, f"reserve_{side}_cost") * reserves[side])
        return reserves, moved_energy

    def tidied(self, dispatch: KindSchedule, margins: Arrays) -> Arrays:
        """An interior-point solver lets a lossless battery do both at once, and any hold more, where that is free."""
        both = np.minimum(dispatch.charge_mw, dispatch.discharge_mw) * ~self._may_gain_by_cycling
        columns = {"charge_mw": dispatch.charge_mw - both, "discharge_mw": dispatch.discharge_mw - both}
        for name, side in self.reserves.items():
            columns[name] = np.clip(getattr(dispatch, name), 0, np.maximum(margins.get(side, 0), 0))
        return columns

    def _moved_energy(self, reserve: np.ndarray) -> np.ndarray:
        return self.hours * reserve.cumsum(axis=0) / self.discharge_efficiency

    def margins_of_limits(self, up: np.ndarray, down: np.ndarray) -> Arrays:
        return {
            "discharge_max_mw": up,
            "charge_max_mw": down,
            "energy_min_mwh": self._moved_energy(up),
            "energy_max_mwh": self._moved_energy(down),
        }

    def causes(self, relaxed: Mapping[str, np.ndarray], margins: ChanceMargins) -> Iterator[str]:
        if not self.has_margins:
            return
        both_sides = np.maximum(margins.swings(self, self.chance_kind), 0).sum(axis=0)
        set_aside = self._moved_energy(margins.shares[self.table] * both_sides)[-1]
        least, most = self.energy_range
        room = (most - least)[-1]
        is_short = (set_aside > 0) & (relaxed["energy_min_mwh"] | relaxed["energy_max_mwh"])
        if is_short.any():
            worst = int(np.where(is_short, set_aside - room, -np.inf).argmax())
            yield (
                f"A battery's reserves add up over the horizon: {self.ids[worst]} must set aside "
                f"{set_aside[worst]:.4g} MWh of its {room[worst]:.4g}. Lower its participation, or use optimal "
                "participation."
            )

    def breaches(self, dispatch: KindSchedule) -> Breaches:
        charge = dispatch.charge_mw
        discharge = dispatch.discharge_mw
        energy = dispatch.energy_mwh
        up = dispatch.reserve_up_mw
        down = dispatch.reserve_down_mw
        too_fast = [charge + down - self.derated("charge_max_mw"), discharge + up - self.derated("discharge_max_mw")]
        yield "batteries", [-charge, -discharge, -up, -down, *too_fast]
        yield "charge and discharge at once", [np.minimum(charge, discharge)]

        energy_before = np.vstack([filled(self.energy_start_mwh, energy[-1]), energy[:-1]])
        gain = charge * self.charge_efficiency - discharge / self.discharge_efficiency
        yield "batteries", [abs(energy_before * self._retention + self.hours * gain - energy)]

        least, most = self.energy_range
        emptiest = energy - self._moved_energy(up)
        fullest = energy + self._moved_energy(down)
        yield "batteries", [least - emptiest, fullest - most, self._end_target - energy[-1]]
        if not self.has_margins:
            yield "participation", [abs(dispatch.participation)]

    def chance_constraints(self, dispatch: KindSchedule, exposure: ErrorExposure) -> Iterator[ChanceConstraint]:
        if self.has_margins:
            yield from self.share_constraints(dispatch, exposure)

    def reachable_targets(self) -> Arrays:
        most_gain = self._energy_gain(REACHABLE_PART * self.derated("charge_max_mw").sum(axis=0), 0)
        reachable = (self.energy_start_mwh + most_gain) * self._retention**self.periods
        is_lowered = ~np.isnan(self.participation) & (reachable < self._end_target)
        if not is_lowered.any():
            return {}
        return {"energy_end_min_mwh": np.where(is_lowered, reachable, self.energy_end_min_mwh)}

    def power(self, dispatch: KindSchedule) -> Named:
        yield "bus", dispatch.discharge_mw - dispatch.charge_mw

    def costs(self, dispatch: KindSchedule) -> Named:
        yield "batteries", self.charge_cost * dispatch.charge_mw + self.discharge_cost * dispatch.discharge_mw
        yield "reserve", self.reserve_up_cost * dispatch.reserve_up_mw
        yield "reserve", self.reserve_down_cost * dispatch.reserve_down_mw

    def stock_prices(self, dispatch: KindSchedule, multipliers: Multipliers) -> StockPrices:
        price_before = self._retention * multipliers[self.table, "energy_balance_mwh"]
        is_cyclic = np.isnan(self.energy_start_mwh)
        after_last = multipliers[self.table, "energy_end_min_mwh"] + price_before[0] * is_cyclic
        yield self.table, "energy_mwh", following(price_before, after_last), self.energy_max_mwh - self.energy_min_mwh
