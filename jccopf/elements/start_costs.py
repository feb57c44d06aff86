"""What a start costs on top of a generator's `start_cost`, by how long the generator has been off."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jccopf.elements.availability import periods_covering
from jccopf.elements.columns import Number, Text
from jccopf.elements.element import Element, RowFaults, arrays_of, filled
from jccopf.elements.grid import summed_by


class CostSteps(NamedTuple):
    """The rises in the cost of a start, as a unit cools."""

    unit: np.ndarray  # the generator's position
    off_h: np.ndarray
    rise: np.ndarray  # in $, over the step before


class StartCosts(Element):
    """A row is one step of a cost that grows as a unit cools, such as its warm or its cold start.

    A start costs the generator's `start_cost`, plus the `extra_cost` of the longest `off_h` that it has been off for.
    Where the case does not say how long a unit has been off, it is cold. Only commitment uses this table.
    """

    table = "start_costs"
    element = "start cost"
    has_id = False
    columns = (
        Text("generator", "generators", about="whose start it is"),
        Number("off_h", above=0, about="the least hours off from which it applies"),
        Number("extra_cost", at_least=0, about="$ on top of `start_cost`. It may not fall as `off_h` grows"),
    )

    @classmethod
    def faults(cls, rows: Any, settings: Mapping[str, Any]) -> RowFaults:
        unit = np.unique(rows.generator, return_inverse=True)[1]
        order = np.lexsort((rows.off_h, unit))
        is_same_unit = np.diff(unit[order]) == 0
        is_repeated = np.zeros(len(unit), bool)
        falls = np.zeros(len(unit), bool)
        with np.errstate(invalid="ignore"):
            is_repeated[order[1:]] = is_same_unit & (np.diff(rows.off_h[order]) == 0)
            falls[order[1:]] = is_same_unit & (np.diff(rows.extra_cost[order]) < 0)
        yield is_repeated, "off_h", "this generator has another row with the same time off."
        yield falls & ~is_repeated, "extra_cost", "a start may not cost less than one after a shorter time off."

    @cached_property
    def steps(self) -> CostSteps:
        """The rows that raise the cost, in order of generator and time off."""
        order = np.lexsort((self.off_h, self.at("generator")))
        unit = self.at("generator")[order]
        cost = self.extra_cost[order]
        rise = np.where(np.diff(unit, prepend=-1) == 0, np.diff(cost, prepend=0), cost)
        return CostSteps(unit[rise > 0], self.off_h[order][rise > 0], rise[rise > 0])

    def is_reached_from_before(self, periods: int, was_on: np.ndarray) -> np.ndarray:
        """Whether a unit that has not run within the horizon has been off for each step's time (periods x steps)."""
        unit, off_h, _ = self.steps
        hours_off = np.where(was_on == 0, arrays_of(self.case, "generators")["state_start_h"], np.nan)
        hours_left = off_h - np.where(was_on == 1, 0, filled(hours_off, np.inf))[unit]
        return np.arange(periods)[:, None] >= periods_covering(self.case, hours_left)

    def extra_costs(self, on: np.ndarray, was_on: np.ndarray) -> np.ndarray:
        """What a start in each period would cost on top, under a commitment (periods x generators)."""
        unit, off_h, rise = self.steps
        period = np.arange(len(on))[:, None]
        last_on = np.maximum.accumulate(np.where(on[:, unit] > 0, period, -np.inf))
        periods_off = period - 1 - np.vstack([np.full(len(unit), -np.inf), last_on[:-1]])
        has_not_run = np.isinf(periods_off)
        is_reached = periods_off >= periods_covering(self.case, off_h)
        is_reached = np.where(has_not_run, self.is_reached_from_before(len(on), was_on), is_reached)
        return summed_by(is_reached * rise, unit, on.shape[1])
