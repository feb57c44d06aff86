"""Wind farms and PV plants, at their forecasts."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from jccopf.elements.columns import BUS, IN_KW, Number, Text
from jccopf.elements.element import Breaches, Element, KindSchedule, Named, by_period
from jccopf.elements.grid import positions
from jccopf.elements.interfaces import ModelBuilder


class WindFarms(Element):
    """A farm or a PV plant. Each has its forecast in profiles.csv, and is a variable of the history or mixture.

    spill_mw: the part of the forecast that is not used.
    """

    table = "wind_farms"
    element = "wind farm"
    columns = (
        BUS,
        Number("capacity_mw", at_least=0, unit_warnings=((30_000, IN_KW),), about="its size"),
        Number("spill_cost", 0, about="$ per MWh of the forecast that is not used"),
        Text(
            "carrier",
            required=False,
            about="its kind, by which the report names and stacks it",
            unset="`PV` if its id says PV or solar, else `wind`",
        ),
    )
    results = ("spill_mw",)
    is_always_written = True
    cost_parts = ("spill",)
    error_sign = 1.0

    @cached_property
    def forecast(self) -> np.ndarray:
        return by_period(self.case, "profiles")[:, positions(self.ids.tolist(), self.case.profiles.columns)]

    @property
    def curtails_in_proportion(self) -> bool:
        """Whether a farm that spills a part of its forecast spills that part of whatever blows."""
        return self.case.curtailment == "proportional" and len(self) > 0

    def passed(self, spill: np.ndarray) -> np.ndarray:
        """The part of its error that each farm passes on under proportional curtailment; 1 with no forecast."""
        return 1 - spill / np.where(self.forecast > 0, self.forecast, np.inf)

    def advice_on_curtailment(self) -> Iterator[str]:
        """A sentence for a case whose lines have no room for the errors, if spill could shrink them and may not."""
        if len(self) and not self.curtails_in_proportion:
            yield (
                'A spilled farm keeps its whole error here. Set curtailment = "proportional" in case.toml, so that '
                "spill shrinks the errors."
            )

    def expected(self) -> np.ndarray:
        return self.forecast

    def most_power(self) -> Named:
        yield "bus", self.forecast

    def build(self, model: ModelBuilder) -> None:
        if model.curtails:
            # The unknown is the part that is passed on, which is well scaled however small the forecast is.
            passed = model.variable("passed", at_least=1.0 * (self.forecast <= 0), at_most=1.0)
            spill = model.output("spill_mw", self.forecast * (1 - passed))
        else:
            spill = model.variable("spill_mw", at_least=0, at_most=self.forecast)
        model.pay_per_hour(self.spill_cost * spill)
        model.inject_power("bus", self.forecast - spill)

    def breaches(self, dispatch: KindSchedule) -> Breaches:
        yield "shed and spill", [-dispatch.spill_mw, dispatch.spill_mw - self.forecast]

    def power(self, dispatch: KindSchedule) -> Named:
        yield "bus", self.forecast - dispatch.spill_mw

    def costs(self, dispatch: KindSchedule) -> Named:
        yield "spill", self.spill_cost * dispatch.spill_mw
