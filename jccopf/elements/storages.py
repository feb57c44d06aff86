"""Gas storages, and the reserves that they hold for swings in fuel and in gas loads.

With the net charge `net`, and the reserves r_in and r_out:

    max(net, 0) + r_in ≤ charge_max,          max(−net, 0) + r_out ≤ discharge_max,
    level + hours·cumsum(r_in) ≤ level_max,   level − hours·cumsum(r_out) ≥ level_min.

A fuel curve f rises with the output, so the quantile of the fuel is f of the output's quantile. With an island's
shortfall S and surplus U, and the shares α of the units that name the storage:

    r_out ≥ Σ f(p + α·S) − f(p),    r_in ≥ Σ f(p) − f(p − α·U).

A storage that covers more than one source of error needs the quantile of their sum: see `storage_swings`.
The second fuels of its units add to its room on both sides.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from math import nan
from typing import ClassVar

import numpy as np

from jccopf.elements.chance import SIDES, SIGNS, ChanceConstraint, is_risk_per_limit
from jccopf.elements.columns import NODE, Number
from jccopf.elements.element import (
    REACHABLE_PART,
    Arrays,
    Breaches,
    Element,
    KindSchedule,
    Multipliers,
    Named,
    Stock,
    StockPrices,
    filled,
)
from jccopf.elements.generators import Generators
from jccopf.elements.grid import summed_by
from jccopf.elements.interfaces import ChanceMargins, ErrorExposure, ModelBuilder
from jccopf.elements.linear import Linear, Products, Swings
from jccopf.elements.loads import GasLoads
from jccopf.elements.second_fuels import SecondFuels
from jccopf.elements.storage_swings import JointSwings
from jccopf.elements.wind_farms import WindFarms

_WAYS = {"up": "charge", "down": "discharge"}


class Storages(Element):
    """Gas storages. They cover the swings of the units and gas loads that name them; several may share one.

    net_charge_t_per_h: positive into the storage.
    level_t: the gas in it after the period.
    reserve_charge_t_per_h, reserve_discharge_t_per_h: held for the errors.
    """

    table = "storages"
    element = "storage"
    is_gas = True
    columns = (
        NODE,
        Number("level_max_t", at_least=0, about="the most that it holds"),
        Number("level_start_t", at_least=0, about="what it holds before period 1"),
        Number("charge_max_t_per_h", at_least=0, about="its most injection, including the use of reserves"),
        Number("discharge_max_t_per_h", at_least=0, about="its most withdrawal, including the use of reserves"),
        Number("level_min_t", 0, at_least=0, about="the least that it holds"),
        Number("level_end_min_t", nan, at_least=0, about="the least after the last period", unset="`level_start_t`"),
        Number("charge_cost", 0, at_least=0, about="$/t"),
        Number("discharge_cost", 0, at_least=0, about="$/t"),
    )
    ordered = (
        ("level_min_t", "level_max_t"),
        ("level_min_t", "level_start_t"),
        ("level_start_t", "level_max_t"),
        ("level_end_min_t", "level_max_t"),
    )
    results = ("net_charge_t_per_h", "level_t", "reserve_charge_t_per_h", "reserve_discharge_t_per_h")
    running_sums = (("level_t", "level_start_t", "net_charge_t_per_h"),)
    is_always_written = True
    cost_parts = ("storage",)
    capacities = ("charge_max_t_per_h", "discharge_max_t_per_h")
    stocks = (Stock("level_t", "level_start_t", "level_end_min_t"),)
    chance_kind = "storage"
    reserves: ClassVar[Mapping[str, str]] = {"reserve_charge_t_per_h": "up", "reserve_discharge_t_per_h": "down"}

    @property
    def _end_target(self) -> np.ndarray:
        return filled(self.level_end_min_t, self.level_start_t)

    # What each storage covers

    def _summed_over_units(self, of_units: np.ndarray) -> np.ndarray:
        return summed_by(of_units, Generators.of(self.case).at("storage"), len(self))

    def _gas_load_errors(self, exposure: ErrorExposure) -> np.ndarray:
        """1 for each error of a gas load that each storage covers (storages x variables)."""
        loads = GasLoads.of(self.case)
        return summed_by(exposure.element_errors(loads).T, loads.at("storage"), len(self)).T

    def _error_sums(self, exposure: ErrorExposure, side: str) -> tuple[np.ndarray, np.ndarray]:
        """The sums of the errors that leave gas over (up) or call for more (down), and the storages with gas loads.

        The sums are each uncertain island's total, and then that of each such storage's gas loads.
        """
        load_errors = self._gas_load_errors(exposure)
        with_loads = np.flatnonzero(load_errors.any(axis=1))
        drawn = np.broadcast_to(load_errors[with_loads], (self.periods, len(with_loads), load_errors.shape[1]))
        return SIGNS[side] * np.concatenate([exposure.totals, -drawn], axis=1), with_loads

    def _split_sums(
        self, exposure: ErrorExposure, with_loads: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Turn values of those sums into that of each generator's island, and that of each storage's gas loads."""
        members = exposure.members(Generators.of(self.case))
        island_count = members.shape[1]
        of_loads = np.zeros((*values.shape[:-1], len(self)))
        of_loads[..., with_loads] = values[..., island_count:]
        return values[..., :island_count] @ members.T, of_loads

    def _separate_swings(self, margins: ChanceMargins, side: str) -> tuple[np.ndarray, np.ndarray]:
        """The extreme of each generator's island's error, and that of each storage's gas loads."""
        sums, with_loads = self._error_sums(margins.exposure, side)
        extremes = margins.extreme(sums, self.chance_kind, side)
        of_islands, of_loads = self._split_sums(margins.exposure, with_loads, extremes)
        return of_islands, np.maximum(of_loads, 0)

    def _joint_swings(self, exposure: ErrorExposure, side: str) -> JointSwings | None:
        """The swings of the storages that cover more than one source of error, if there are any."""
        units = Generators.of(self.case)
        load_errors = self._gas_load_errors(exposure)
        island_count = (self._summed_over_units(exposure.members(units).T) > 0).sum(axis=0)
        among = np.flatnonzero(island_count + load_errors.any(axis=1) > 1)
        return JointSwings(units, exposure, side, among, load_errors[among]) if len(among) else None

    # The program

    def most_gas(self) -> Named:
        yield "node", self.derated("discharge_max_t_per_h")

    def build(self, model: ModelBuilder) -> None:
        net = model.variable("net_charge_t_per_h")
        model.inject_gas("node", -net)
        model.target("level_end_min_t", self.hours * net.sum() >= self._end_target - self.level_start_t)
        for side, way in _WAYS.items():
            reserve = self._build_reserve(model, side)
            model.limit(f"reserve_{way}_max_t_per_h", reserve <= self.derated(f"{way}_max_t_per_h"))
            with_reserve = SIGNS[side] * net + reserve
            paid = model.variable(f"paid_{way}_t_per_h", at_least=0, at_most=f"{way}_max_t_per_h")
            model.require(f"paid_{way}_t_per_h", paid >= with_reserve)
            model.pay_per_hour(getattr(self, f"{way}_cost") * paid)
            if side == "up":
                model.running_sum("fullest_t", self.level_start_t, self.hours * with_reserve, at_most="level_max_t")
            else:
                model.running_sum("emptiest_t", self.level_start_t, -self.hours * with_reserve, at_least="level_min_t")

    def _build_reserve(self, model: ModelBuilder, side: str) -> Linear:
        """One side's reserve, with the rows that make it cover the swings."""
        name = f"reserve_{_WAYS[side]}_t_per_h"
        storage_of_unit = Generators.of(self.case).at("storage")
        joint = None
        if is_risk_per_limit(model.margins.extremes.risk(self.chance_kind, side)):
            joint = self._joint_swings(model.margins.exposure, side)
        is_separate = np.ones(len(self), bool) if joint is None else ~np.isin(np.arange(len(self)), joint.among)

        of_loads = self._separate_swings(model.margins, side)[1] * is_separate
        reserve = model.variable(name, at_least=of_loads)
        if not (storage_of_unit >= 0).any():
            return reserve

        uncovered = of_loads - reserve
        if len(second_fuels := SecondFuels.of(self.case)):
            uncovered = uncovered - second_fuels.swing_cover(model, side)
        if joint is not None:
            uncovered = uncovered + self._build_joint_swing(model, side, joint).summed_by(joint.among, len(self))
        units = np.flatnonzero((storage_of_unit >= 0) & is_separate[storage_of_unit])
        if len(units):
            self._cover_fuel(model, name, side, units, uncovered)
        else:
            model.require(name, uncovered <= 0)
        return reserve

    def _cover_fuel(self, model: ModelBuilder, name: str, side: str, among: np.ndarray, uncovered: Linear) -> None:
        """Require that `uncovered` plus the swing in fuel of the units `among` is at most 0.

        The swing is f(p + move) − f(p) or f(p) − f(p − move), which is move·(fuel_1 + fuel_2·(2·p ± move)).
        """
        units = Generators.of(self.case)
        storage = units.at("storage")[among]
        fuel_1 = units.fuel_1[among]
        fuel_2 = units.fuel_2[among]
        output = model.column(Generators, "p_mw")[:, among]
        # A shortfall raises the outputs, and so draws gas out: the storage's sides are the units' sides swapped.
        rise, fall = model.moves(Generators, self.chance_kind, SIDES[::-1])
        move = (fall if side == "up" else rise)[:, among]
        both_outputs = 2 * output - SIGNS[side] * move
        if isinstance(move, Linear):
            linear_part = (fuel_1 * move).summed_by(storage, len(self)) + uncovered
            coefficients = fuel_2[:, None] * (storage[:, None] == np.arange(len(self)))
            model.curve(name, Products(linear_part, move, both_outputs, coefficients))
        else:
            swing = move * (fuel_1 + fuel_2 * both_outputs)
            model.require(name, swing.summed_by(storage, len(self)) + uncovered <= 0)

    def _build_joint_swing(self, model: ModelBuilder, side: str, joint: JointSwings) -> Linear:
        """At least the quantile of each joint swing. It is a plain number where no unknown bears on it."""
        extremes = model.margins.extremes
        risk = extremes.risk(self.chance_kind, side)
        output = model.column(Generators, "p_mw")[:, joint.units]
        shares = model.shares_of(Generators)[:, joint.units]
        if joint.is_linear and not model.curtails and not isinstance(shares, Linear):
            _, sums, squares = joint.use(np.zeros(shares.shape), shares)
            quantile = extremes.of_quadratic(sums, squares, risk)[0]
            return Linear.of(np.maximum(quantile, 0), quantile.shape)

        farm_count = len(WindFarms.of(self.case))
        passed = model.column(WindFarms, "passed") if model.curtails else np.ones((self.periods, farm_count))
        name = f"joint_{_WAYS[side]}_t_per_h"
        swing = model.variable(name, at_least=0, among=joint.among)
        model.curve(name, Swings(swing, _side_by_side(output, shares, passed), partial(joint.near, extremes, risk)))
        return swing

    def tidied(self, dispatch: KindSchedule, margins: Arrays) -> Arrays:
        columns = {}
        for name, side in self.reserves.items():
            needed = np.maximum(margins[side] - self._second_fuel_cover(dispatch, side), 0)
            columns[name] = np.clip(getattr(dispatch, name), 0, needed)
        return columns

    def margins_of_limits(self, up: np.ndarray, down: np.ndarray) -> Arrays:
        levels = {"level_max_t": self.hours * up.cumsum(axis=0), "level_min_t": self.hours * down.cumsum(axis=0)}
        rates = {"charge_max_t_per_h": up, "discharge_max_t_per_h": down}
        return levels | rates | {f"reserve_{name}": margin for name, margin in rates.items()}

    def causes(self, relaxed: Mapping[str, np.ndarray], margins: ChanceMargins) -> Iterator[str]:
        units = Generators.of(self.case)
        least_output = units.on * units.output_range[0]
        least_slope = units.fuel_1 + 2 * units.fuel_2 * least_output
        shares = margins.shares.get(units.table, np.zeros(least_output.shape))
        set_aside = np.zeros(len(self))
        for side in SIDES:
            of_islands, of_loads = self._separate_swings(margins, side)
            swing = self._summed_over_units(shares * of_islands * least_slope) + of_loads
            risk = margins.extremes.risk(self.chance_kind, side)
            if is_risk_per_limit(risk) and (joint := self._joint_swings(margins.exposure, side)) is not None:
                _, sums, squares = joint.use(least_output[:, joint.units], shares[:, joint.units])
                swing[:, joint.among] = margins.extremes.of_quadratic(sums, squares, risk)[0]
            set_aside += self.hours * swing.sum(axis=0)
        room = self.level_max_t - self.level_min_t
        is_short = (relaxed["level_max_t"] | relaxed["level_min_t"]) & (set_aside > 0)
        if is_short.any():
            worst = int(np.where(is_short, set_aside - room, -np.inf).argmax())
            yield (
                f"Storage reserves add up over the horizon: by its end, {self.ids[worst]} must set aside "
                f"{set_aside[worst]:.4g} t or more of its {room[worst]:.4g}. Roll a shorter horizon, or enlarge the "
                "storage."
            )

    # A result

    def breaches(self, dispatch: KindSchedule) -> Breaches:
        net = dispatch.net_charge_t_per_h
        reserve_in = dispatch.reserve_charge_t_per_h
        reserve_out = dispatch.reserve_discharge_t_per_h
        too_fast_in = np.maximum(net, 0) + reserve_in - self.derated("charge_max_t_per_h")
        too_fast_out = np.maximum(-net, 0) + reserve_out - self.derated("discharge_max_t_per_h")
        yield "storage rate", [-reserve_in, -reserve_out, too_fast_in, too_fast_out]

        level = self.level_start_t + self.hours * net.cumsum(axis=0)
        too_full = level + self.hours * reserve_in.cumsum(axis=0) - self.level_max_t
        too_empty = self.level_min_t - level + self.hours * reserve_out.cumsum(axis=0)
        yield "storage level", [too_full, too_empty, self._end_target - level[-1], abs(level - dispatch.level_t)]

    def gas(self, dispatch: KindSchedule) -> Named:
        yield "node", -dispatch.net_charge_t_per_h

    def costs(self, dispatch: KindSchedule) -> Named:
        net = dispatch.net_charge_t_per_h
        yield "storage", self.charge_cost * np.maximum(net + dispatch.reserve_charge_t_per_h, 0)
        yield "storage", self.discharge_cost * np.maximum(dispatch.reserve_discharge_t_per_h - net, 0)

    def _second_fuel_cover(self, dispatch: KindSchedule, side: str) -> np.ndarray | float:
        second_fuels = SecondFuels.of(self.case)
        return second_fuels.swing_covered(dispatch.of(SecondFuels), side) if len(second_fuels) else 0.0

    def chance_constraints(self, dispatch: KindSchedule, exposure: ErrorExposure) -> Iterator[ChanceConstraint]:
        units = Generators.of(self.case)
        output = dispatch.of(Generators).p_mw
        shares = dispatch.of(Generators).participation

        def swing(
            side: str, with_loads: np.ndarray, floor: float, values: np.ndarray, periods: int | slice
        ) -> np.ndarray:
            """The gas that these values of the sums move, with each of its two parts at least `floor`."""
            of_islands, of_loads = self._split_sums(exposure, with_loads, values)
            moved = output[periods] - SIGNS[side] * shares[periods] * of_islands
            of_units = SIGNS[side] * (units.fuel(output[periods], periods) - units.fuel(moved, periods))
            return np.maximum(self._summed_over_units(of_units), floor) + np.maximum(of_loads, floor)

        for name, side in self.reserves.items():
            sums, with_loads = self._error_sums(exposure, side)
            joint = self._joint_swings(exposure, side)
            yield ChanceConstraint(
                self.chance_kind,
                side,
                self.table,
                self.ids,
                exposure=sums,
                room=getattr(dispatch, name) + self._second_fuel_cover(dispatch, side),
                use=partial(swing, side, with_loads, -np.inf),
                need=partial(swing, side, with_loads, 0.0),  # neither part may count on the other to offset it
                limit=name,
                joint=None if joint is None else joint.use(output[:, joint.units], shares[:, joint.units]),
            )

    # From one window to the next

    def stock_prices(self, dispatch: KindSchedule, multipliers: Multipliers) -> StockPrices:
        """A further tonne helps the end target and every later lower bound, and hinders every later upper bound."""
        of_bounds = multipliers[self.table, "level_min_t"] - multipliers[self.table, "level_max_t"]
        from_here_on = np.broadcast_to(of_bounds, dispatch.level_t.shape)[::-1].cumsum(axis=0)[::-1]
        price = multipliers[self.table, "level_end_min_t"] + from_here_on
        yield self.table, "level_t", price, self.level_max_t - self.level_min_t

    def reachable_targets(self) -> Arrays:
        most_gain = REACHABLE_PART * self.hours * self.derated("charge_max_t_per_h").sum(axis=0)
        return {"level_end_min_t": np.minimum(self._end_target, self.level_start_t + most_gain)}


def _side_by_side(*parts: Linear | np.ndarray) -> Linear:
    """Join arrays of periods x anything along their second axis."""
    width = sum(part.shape[1] for part in parts)
    joined = Linear.of(0.0, (parts[0].shape[0], width))
    first = 0
    for part in parts:
        if part.shape[1]:
            joined = joined + Linear.of(part, part.shape).summed_by(first + np.arange(part.shape[1]), width)
        first += part.shape[1]
    return joined
