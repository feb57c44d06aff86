"""Loads of power and of gas, other than generators."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from math import nan
from typing import ClassVar

import numpy as np

from jccopf.elements.columns import BUS, IN_KG, IN_KW, NODE, STORAGE, Number, Text, profile
from jccopf.elements.element import Breaches, Element, KindSchedule, Named, filled
from jccopf.elements.interfaces import ModelBuilder
from jccopf.elements.linear import Linear


class Demands(Element):
    """A demand that may be shed where it has a `shed_cost`."""

    size: ClassVar[str]  # the column that its profile multiplies
    is_always_written = True

    @cached_property
    def demand(self) -> np.ndarray:
        return getattr(self, self.size) * self.multipliers("profile")

    @cached_property
    def sheddable(self) -> np.ndarray:
        """The most that may be shed in each period."""
        return np.maximum(self.demand, 0) * ~np.isnan(self.shed_cost)

    def expected(self) -> np.ndarray:
        return self.demand

    def _build_shed(self, model: ModelBuilder) -> Linear:
        shed = model.variable(self.results[0], at_least=0, at_most=self.sheddable, is_lazy=not self.is_gas)
        model.pay_per_hour(filled(self.shed_cost, 0) * shed)
        return shed

    def breaches(self, dispatch: KindSchedule) -> Breaches:
        shed = getattr(dispatch, self.results[0])
        yield "gas shed" if self.is_gas else "shed and spill", [shed - self.sheddable]
        yield "negative shed", [-shed]

    def costs(self, dispatch: KindSchedule) -> Named:
        yield self.cost_parts[0], filled(self.shed_cost, 0) * getattr(dispatch, self.results[0])


class Loads(Demands):
    """Demand for power.

    A history or a mixture may have one variable for an `area`. Its loads share that error in proportion to `p_mw`.

    shed_mw: the demand that is not served.
    """

    table = "loads"
    element = "load"
    size = "p_mw"
    columns = (
        BUS,
        Number("p_mw", unit_warnings=((50_000, IN_KW),), about="its demand, which may be negative"),
        profile("profile", "`p_mw`"),
        Number("shed_cost", nan, about="$/MWh", unset="no shedding"),
        Number("q_mvar", 0, about="AC only: its reactive demand, which follows its profile and is shed with it"),
        Number("is_shunt", 0, is_flag=True, about="AC only: whether `p_mw` grows with the square of the voltage"),
        Text("area", required=False, about="a name under which a history gives the total of such loads", unset="none"),
    )
    results = ("shed_mw",)
    cost_parts = ("shed_power",)
    error_sign = -1.0

    def variable_names(self) -> list[str]:
        return [*self.ids, *dict.fromkeys(filter(None, self.area))]

    def in_areas(self, names: Sequence[str]) -> np.ndarray:
        """Whether each load lies in each of these areas (loads x names)."""
        return np.array(self.area, object)[:, None] == np.array(names, object)

    def parts_of(self, variables: Sequence[str]) -> np.ndarray:
        sizes = self.p_mw[:, None] * self.in_areas(variables)
        totals = sizes.sum(axis=0)
        return super().parts_of(variables) + sizes / np.where(totals == 0, 1, totals)

    def most_power(self) -> Named:
        yield "bus", self.sheddable - self.demand

    def build(self, model: ModelBuilder) -> None:
        model.inject_power("bus", self._build_shed(model) - self.demand)

    def power(self, dispatch: KindSchedule) -> Named:
        yield "bus", dispatch.shed_mw - self.demand


class GasLoads(Demands):
    """Demand for gas, other than the generators'. An uncertain one needs a `storage`.

    shed_t_per_h: the demand that is not served.
    """

    table = "gas_loads"
    element = "gas load"
    size = "flow_t_per_h"
    is_gas = True
    columns = (
        NODE,
        Number("flow_t_per_h", unit_warnings=((10_000, IN_KG),), about="its demand"),
        profile("profile", "`flow_t_per_h`"),
        Number("shed_cost", nan, about="$/t", unset="no shedding"),
        STORAGE,
    )
    results = ("shed_t_per_h",)
    cost_parts = ("shed_gas",)
    error_sign = 0.0

    def most_gas(self) -> Named:
        yield "node", self.sheddable - self.demand

    def build(self, model: ModelBuilder) -> None:
        model.inject_gas("node", self._build_shed(model) - self.demand)

    def gas(self, dispatch: KindSchedule) -> Named:
        yield "node", dispatch.shed_t_per_h - self.demand
