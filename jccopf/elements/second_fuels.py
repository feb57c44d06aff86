"""A gas-fired unit's second fuel, such as oil. It is counted in tonnes of the gas that it replaces.

With f the unit's fuel curve, and `move` its share of a shortfall:

    0 ≤ burn ≤ f(p),  burn + reserve ≤ min(burn_max, f(p + move)),  stock[t] − h·Σ reserve[..t] ≥ 0

It covers swings in fuel alongside the unit's storage. After a shortfall the unit may burn its `reserve` more, and after
a surplus up to its whole `burn` less, before the storage has to give or take any gas.
"""

from __future__ import annotations

from functools import cached_property
from math import inf

import numpy as np

from jccopf.elements.chance import SIDES
from jccopf.elements.columns import Number, Text
from jccopf.elements.element import Breaches, Element, KindSchedule, Multipliers, Named, Stock, StockPrices
from jccopf.elements.generators import Generators
from jccopf.elements.grid import summed_by
from jccopf.elements.interfaces import ModelBuilder
from jccopf.elements.linear import Linear, Products, Role

# What stands in for a storage's reserve on each of its sides: up is charging, and down is discharging.
_COVER = {"up": "burn_t_per_h", "down": "reserve_t_per_h"}


class SecondFuels(Element):
    """Another fuel of a gas-fired unit, such as oil, in tonnes of the gas that it replaces.

    It covers the unit's swings in fuel together with the unit's storage.

    burn_t_per_h: the part of the unit's fuel that is this one.
    stock_t: what is left after the period.
    reserve_t_per_h: how much more is held ready for the errors.
    """

    table = "second_fuels"
    element = "second fuel"
    is_gas = True
    columns = (
        Text("generator", "generators", needs="gas_node", about="the gas-fired unit that can burn it"),
        Number("cost", about="$/t"),
        Number("stock_start_t", at_least=0, about="the stock before period 1"),
        Number("burn_max_t_per_h", inf, at_least=0, about="the most that it burns"),
    )
    results = ("burn_t_per_h", "stock_t", "reserve_t_per_h")
    newer_results = ("reserve_t_per_h",)
    cost_parts = ("second_fuel",)
    stocks = (Stock("stock_t", "stock_start_t"),)
    capacities = ("burn_max_t_per_h",)

    def at(self, column: str) -> np.ndarray:
        """Its `gas_node` and its `storage` are those of its unit."""
        if column in ("gas_node", "storage"):
            return Generators.of(self.case).at(column)[super().at("generator")]
        return super().at(column)

    @cached_property
    def _may_hold_reserve(self) -> np.ndarray:
        return Generators.of(self.case).may_respond()[:, self.at("generator")] & (self.at("storage") >= 0)

    def most_gas(self) -> Named:
        yield "gas_node", np.minimum(self.derated("burn_max_t_per_h"), self.stock_start_t / self.hours)

    def build(self, model: ModelBuilder) -> None:
        burn = model.variable("burn_t_per_h", at_least=0)
        most_reserve = np.where(self._may_hold_reserve, inf, 0)
        reserve = model.variable("reserve_t_per_h", at_least=0, at_most=most_reserve, role=Role.RESERVE)
        stock = model.variable("stock_t")
        model.require("stock_balance_t", stock == stock.before(self.stock_start_t) - self.hours * burn)
        model.limit("stock_start_t", stock[-1] >= self.hours * reserve.sum())
        model.limit("burn_max_t_per_h", burn + reserve <= self.derated("burn_max_t_per_h"))
        fuel = model.column(Generators, "fuel_t_per_h")
        unit = self.at("generator")
        model.require("within_fuel_t_per_h", (burn.summed_by(unit, fuel.shape[1]) - fuel)[:, unit] <= 0)
        if self._may_hold_reserve.any():
            self._keep_reserve_usable(model, ((burn + reserve).summed_by(unit, fuel.shape[1]) - fuel)[:, unit])
        model.pay_per_hour(self.cost * burn)
        model.inject_gas("gas_node", burn)

    def _keep_reserve_usable(self, model: ModelBuilder, beyond_schedule: Linear) -> None:
        """What a unit's second fuels promise beyond its scheduled fuel is at most f(p + move) − f(p)."""
        units = Generators.of(self.case)
        unit = self.at("generator")
        output = model.column(Generators, "p_mw")[:, unit]
        move = model.moves(Generators, "storage", SIDES[::-1])[0][:, unit]
        linear_part = beyond_schedule - units.fuel_1[unit] * move
        if isinstance(move, Linear) and units.fuel_2[unit].any():
            ends = -(2 * output + move)
            model.curve("usable_reserve_t_per_h", Products(linear_part, move, ends, np.diag(units.fuel_2[unit])))
        elif isinstance(move, Linear):
            model.require("usable_reserve_t_per_h", linear_part <= 0)
        else:
            model.require("usable_reserve_t_per_h", linear_part <= (2 * output + move) * (units.fuel_2[unit] * move))

    def swing_cover(self, model: ModelBuilder, side: str) -> Linear:
        """The swing in t/h that second fuels take off each storage (periods x storages), on one of its sides."""
        return model.column(SecondFuels, _COVER[side]).summed_by(self.at("storage"), len(self.case.storages))

    def swing_covered(self, dispatch: KindSchedule, side: str) -> np.ndarray:
        """The same in a result."""
        return summed_by(getattr(dispatch, _COVER[side]), self.at("storage"), len(self.case.storages))

    def breaches(self, dispatch: KindSchedule) -> Breaches:
        burn = dispatch.burn_t_per_h
        reserve = dispatch.reserve_t_per_h
        fuel = dispatch.of(Generators).fuel_t_per_h
        unit = self.at("generator")
        stock = self.stock_start_t - self.hours * burn.cumsum(axis=0)
        beyond_fuel = (summed_by(burn, unit, fuel.shape[1]) - fuel)[:, unit]
        yield "second fuel", [-burn, -reserve, burn + reserve - self.derated("burn_max_t_per_h"), beyond_fuel]
        yield "second fuel", [self.hours * reserve.cumsum(axis=0) - stock, abs(stock - dispatch.stock_t)]
        yield "second fuel", [reserve * ~self._may_hold_reserve]

    def gas(self, dispatch: KindSchedule) -> Named:
        yield "gas_node", dispatch.burn_t_per_h

    def costs(self, dispatch: KindSchedule) -> Named:
        yield "second_fuel", self.cost * dispatch.burn_t_per_h

    def stock_prices(self, dispatch: KindSchedule, multipliers: Multipliers) -> StockPrices:
        """What the stock is worth beyond its cost, where the plan would use more than there is."""
        rent = multipliers[self.table, "stock_start_t"] + np.zeros(dispatch.stock_t.shape)
        yield self.table, "stock_t", rent, self.stock_start_t
