"""Replay errors through a dispatch, and see which limits break. No quantile enters."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jccopf.case import series
from jccopf.case.case import Case
from jccopf.case.grid import incidence
from jccopf.margins.exposure import Exposure
from jccopf.result.exact import TOLERANCE
from jccopf.result.schedule import Schedule

KINDS = {"line": "lines", "reserve": "generators", "storage": "storages"}
SIDES = ("up", "down")


class Replay:
    """Arrays by kind have the two sides first: `up` is more output, flow along a line, or gas into a storage."""

    def __init__(
        self, case: Case, schedule: Schedule, variables: Sequence[str], exposure: Exposure | None = None
    ) -> None:
        self._case, self._units = case, schedule["generators"]
        self._exposure = exposure or Exposure(case, variables)
        self._response = self._exposure.response(self._units["participation"])
        self._buffers = incidence(case.generators["storage"], case.storages.index)
        flow, limit, stores = schedule["lines"]["flow_mw"], series.values(case.lines, "limit_mw"), schedule["storages"]
        self.room = {  # 2 x periods x elements
            "line": np.stack([limit - flow, limit + flow]),
            "reserve": np.stack([self._units["reserve_up_mw"], self._units["reserve_down_mw"]]),
            "storage": np.stack([stores["reserve_charge_t_per_h"], stores["reserve_discharge_t_per_h"]]),
        }

    def moves(self, period: int, errors: np.ndarray) -> np.ndarray:
        """How far each unit's output moves (samples x generators) under errors (samples x variables)."""
        exposure = self._exposure
        return -(errors @ exposure.totals.T @ exposure.unit_islands.T) * self._units["participation"][period]

    def into_storages(self, period: int, errors: np.ndarray) -> np.ndarray:
        """The gas that each storage takes in beyond its schedule (samples x storages), in t/h."""
        units, p, move = self._case.generators, self._units["p_mw"][period], self.moves(period, errors)
        more_fuel = (series.values(units, "fuel_1") + series.values(units, "fuel_2") * (2 * p + move)) * move
        return -(more_fuel @ self._buffers) - errors @ self._exposure.gas_loads.T

    def used(self, period: int, errors: np.ndarray) -> dict[str, np.ndarray]:
        """How much of each limit's room the errors take (2 x samples x elements) in one period, counted from 0."""
        flows = errors @ self._exposure.flows(self._response[period], np.arange(len(self._case.lines))).T
        change = {"line": flows, "reserve": self.moves(period, errors), "storage": self.into_storages(period, errors)}
        used = {kind: np.stack([up, -up]) for kind, up in change.items()}
        used["line"] -= errors @ self._exposure.ratings.T
        return used

    def broken(self, period: int, errors: np.ndarray) -> dict[str, np.ndarray]:
        used = self.used(period, errors)
        return {kind: used[kind] > room[:, period, None] + TOLERANCE for kind, room in self.room.items()}
