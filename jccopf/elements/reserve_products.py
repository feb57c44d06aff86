"""Reserve products, such as spinning reserve or regulation, and the generators that provide them.

With r ≥ 0 what a provider holds, a product asks in each period for

    Σ r + shortfall ≥ required,    required = max(requirement·profile, the largest output of any unit if it says so)

With R_up and R_down a unit's sums over all its products, and highest and lowest as in `generators`:

    on·p_min ≤ lowest − R_down,    highest + R_up ≤ on·p_max, and ≤ stop_max in the period before a stop
    (highest + R_up)[t] − lowest[t−1] ≤ h·ramp_up, or start_max
    highest[t−1] − (lowest − R_down)[t] ≤ h·ramp_down
    Σ r over the products of one direction that are due within a response time ≤ that time·ramp

So no megawatt of range or ramp serves two products, or a product and the chance reserve. A product is called from the
schedule of the period before, as in pglib-uc; it does not narrow the ramp into the next period.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from math import inf, nan
from typing import Any

import numpy as np
import pandas as pd

from jccopf.elements.chance import SIDES
from jccopf.elements.columns import Number, Text, profile
from jccopf.elements.element import Arrays, Breaches, Element, KindSchedule, Named, RowFaults, filled
from jccopf.elements.generators import Generators
from jccopf.elements.grid import summed_by
from jccopf.elements.interfaces import CaseView, ModelBuilder
from jccopf.elements.linear import Linear


class ReserveProducts(Element):
    """A reserve that is asked for beside that for the errors. reserve_providers.csv says which units may hold it.

    required_mw: what was asked for.
    shortfall_mw: the part of that which no unit holds.
    price: what one more MW of the requirement would cost for an hour, in $.
    """

    table = "reserve_products"
    element = "reserve product"
    columns = (
        Text("direction", choices=SIDES, about="whether the units must be able to raise or to lower their output"),
        Number("requirement_mw", 0, at_least=0, about="what it asks for"),
        profile("profile", "`requirement_mw`"),
        Number("largest_unit", 0, is_flag=True, about="whether it asks for at least the largest output of any unit"),
        Number("response_minutes", inf, above=0, about="a unit holds no more than it can ramp in this time"),
        Number("shortfall_cost", nan, above=0, about="$ per MW that is lacking for an hour", unset="no shortfall"),
    )
    results = ("required_mw", "shortfall_mw", "price")
    cost_parts = ("reserve",)

    @cached_property
    def _stated(self) -> np.ndarray:
        return np.maximum(self.requirement_mw * self.multipliers("profile"), 0)

    @cached_property
    def is_asked(self) -> np.ndarray:
        return (self._stated > 0) | (self.largest_unit > 0)

    def required(self, output: np.ndarray) -> np.ndarray:
        """What each product asks for at these outputs of the generators."""
        return np.maximum(self._stated, self.largest_unit * output.max(axis=1, initial=0, keepdims=True))

    def build(self, model: ModelBuilder) -> None:
        if not self.is_asked.any():
            return
        may_fall_short = self.is_asked & ~np.isnan(self.shortfall_cost)
        covered = model.variable("shortfall_mw", at_least=0, at_most=np.where(may_fall_short, inf, 0))
        model.pay_per_hour(filled(self.shortfall_cost, 0) * covered)
        providers = ReserveProviders.of(self.case)
        if providers.are_asked:
            held = model.column(ReserveProviders, "reserve_mw")
            covered = covered + held.summed_by(providers.at("product"), len(self))
        model.limit("requirement_mw", covered >= self._build_requirement(model))

    def _build_requirement(self, model: ModelBuilder) -> Linear | np.ndarray:
        following_units = np.flatnonzero(self.largest_unit)
        if not len(following_units) or not len(Generators.of(self.case)):
            return self._stated
        further = model.variable("further_mw", at_least=0, among=following_units)
        required = further.summed_by(following_units, len(self)) + self._stated
        output = model.column(Generators, "p_mw")
        product, unit = np.meshgrid(following_units, np.arange(output.shape[1]))
        model.require("largest_unit_mw", required[:, product.ravel()] >= output[:, unit.ravel()], product.ravel())
        return required

    def _held(self, dispatch: KindSchedule) -> np.ndarray:
        providers = ReserveProviders.of(self.case)
        return summed_by(dispatch.of(ReserveProviders).reserve_mw, providers.at("product"), len(self))

    def completed(self, dispatch: KindSchedule) -> Arrays:
        return {"required_mw": self.required(dispatch.of(Generators).p_mw)}

    def breaches(self, dispatch: KindSchedule) -> Breaches:
        required = self.required(dispatch.of(Generators).p_mw)
        shortfall = dispatch.shortfall_mw
        lacking = required - self._held(dispatch) - shortfall
        forbidden = shortfall * np.isnan(self.shortfall_cost)
        yield "reserve products", [lacking, -shortfall, forbidden, abs(dispatch.required_mw - required)]

    def costs(self, dispatch: KindSchedule) -> Named:
        yield "reserve", filled(self.shortfall_cost, 0) * dispatch.shortfall_mw


class ReserveProviders(Element):
    """A row makes one generator eligible for one reserve product.

    reserve_mw: what it holds of that product.
    """

    table = "reserve_providers"
    element = "reserve provider"
    columns = (
        Text("product", "reserve_products", about="what it may hold"),
        Text("generator", "generators", about="the unit that holds it"),
        Number("cost", 0, at_least=0, about="$ per MW held for an hour"),
    )
    results = ("reserve_mw",)
    cost_parts = ("reserve",)

    @classmethod
    def faults(cls, rows: Any, settings: Mapping[str, Any]) -> RowFaults:
        is_repeated = pd.MultiIndex.from_arrays([rows.product, rows.generator]).duplicated()
        yield is_repeated, "generator", "an earlier row has this generator for the same product."

    @cached_property
    def _products(self) -> ReserveProducts:
        return ReserveProducts.of(self.case)

    @cached_property
    def are_asked(self) -> bool:
        """Whether any provider has anything to hold."""
        return bool(len(self) and self._products.is_asked[:, self.at("product")].any())

    @cached_property
    def _is_up(self) -> np.ndarray:
        return np.array(self._products.direction, str)[self.at("product")] == "up"

    def units_by_side(self) -> tuple[np.ndarray, np.ndarray]:
        """Each provider's generator among those that hold upward reserve, and downward; -1 for the other side."""
        unit = self.at("generator")
        return np.where(self._is_up, unit, -1), np.where(self._is_up, -1, unit)

    def by_unit(self, reserve: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What each generator holds of all products together, up and down (periods x generators)."""
        up, down = (summed_by(reserve, units, len(Generators.of(self.case))) for units in self.units_by_side())
        return up, down

    @cached_property
    def _response_minutes(self) -> np.ndarray:
        return self._products.response_minutes[self.at("product")]

    @cached_property
    def _reach(self) -> np.ndarray:
        """How far each provider's unit can ramp within its product's response time."""
        units = Generators.of(self.case)
        up, down = (units.stated_ramp(side)[:, self.at("generator")] for side in SIDES)
        has_time_limit = np.isfinite(self._response_minutes)
        periods = np.where(has_time_limit, self._response_minutes, 1) / 60 / self.hours
        return np.where(has_time_limit, np.where(self._is_up, up, down) * periods, inf)

    @cached_property
    def _due_together(self) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of providers of one unit and direction, of which the second is due no later than the first."""
        rows = pd.DataFrame({"unit": self.at("generator"), "is_up": self._is_up, "place": np.arange(len(self))})
        pairs = rows.merge(rows, on=["unit", "is_up"])
        first = pairs["place_x"].to_numpy()
        second = pairs["place_y"].to_numpy()
        is_due = self._response_minutes[second] <= self._response_minutes[first]
        return first[is_due], second[is_due]

    def build(self, model: ModelBuilder) -> None:
        if not self.are_asked:
            return
        unit = self.at("generator")
        least, most = Generators.of(self.case).output_range
        room = (most - least)[:, unit]
        may_hold = self._products.is_asked[:, self.at("product")] & (room > 0)
        reserve = model.variable("reserve_mw", at_least=0, at_most=np.where(may_hold, inf, 0))
        model.pay_per_hour(self.cost * reserve)
        if (binds := self._reach < room).any():
            first, second = self._due_together
            due = reserve[:, second].summed_by(first, len(self))
            reach = np.where(binds, self._reach, 0) * model.column(Generators, "on")[:, unit]
            model.limit("response_mw", due <= reach + np.where(binds, 0, inf))

    def tidied(self, dispatch: KindSchedule, margins: Arrays) -> Arrays:
        """Scale each product back to its requirement. Reserve that is free may have drifted above it."""
        reserve = np.maximum(dispatch.reserve_mw, 0)
        required = self._products.required(dispatch.of(Generators).p_mw)
        held = summed_by(reserve, self.at("product"), len(self._products))
        needed_part = np.divide(required, held, out=np.ones(held.shape), where=held > required)
        return {"reserve_mw": reserve * needed_part[:, self.at("product")]}

    def breaches(self, dispatch: KindSchedule) -> Breaches:
        first, second = self._due_together
        due = summed_by(dispatch.reserve_mw[:, second], first, len(self))
        yield "reserve products", [-dispatch.reserve_mw, due - self._reach]

        units = Generators.of(self.case)
        schedule = dispatch.of(Generators)
        highest = schedule.p_mw + schedule.reserve_up_mw
        lowest = schedule.p_mw - schedule.reserve_down_mw
        up, down = self.by_unit(dispatch.reserve_mw)
        least, most = units.output_range
        rise, fall = units.ramp_limits
        start = filled(units.p_start_mw, 0)
        yield "reserve products", [highest + up - np.minimum(units.on * most, units.most_before_stop)]
        yield "reserve products", [units.on * least - lowest + down]
        yield "reserve products", [highest + up - np.vstack([start, lowest[:-1]]) - rise]
        yield "reserve products", [np.vstack([start, highest[:-1]]) - lowest + down - fall]

    def costs(self, dispatch: KindSchedule) -> Named:
        yield "reserve", self.cost * dispatch.reserve_mw


def released(case: CaseView) -> pd.DataFrame:
    """The table of products with nothing asked for. A period is settled so, since reserves are there to be used."""
    return case.reserve_products.assign(requirement_mw=0.0, largest_unit=0.0)
