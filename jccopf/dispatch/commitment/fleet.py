"""What is known of the generators before any is committed. Arrays are periods x generators."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jccopf.case import series
from jccopf.case.case import Case, evolve

_HARDLY_ON = 1e-3


class Fleet:
    """`kept` marks the generators that keep the case's own commitment."""

    def __init__(self, case: Case, kept: np.ndarray) -> None:
        table, hours = case.generators, case.period_hours
        self.case, self.given = case, series.on(case)
        # What cannot make power is a load or a condenser, and is not there to be switched off.
        self.kept = kept | (series.values(table, "p_max_mw") <= 0)
        self.available = np.where(self.kept, self.given, 1)
        self.start_cost = series.values(table, "start_cost")
        self.least_up, self.least_down = (
            np.where(self.kept, 1, np.clip(np.ceil(series.values(table, name) / hours - 1e-9), 1, case.periods))
            for name in ("min_up_h", "min_down_h")
        )
        before = series.values(table, "p_start_mw")
        self.was_on = np.where(np.isnan(before), np.nan, before != 0)

        self.least, self.most = series.output_range(case)
        self.rise, self.fall = (hours * series.values(table, f"ramp_{side}_mw_per_h") for side in ("up", "down"))
        # The first period's ramps only narrow its range.
        self.lowest, self.highest = self.least.copy(), self.most.copy()
        self.lowest[0] = np.fmax(self.least[0], before - self.fall)
        self.highest[0] = np.where(before > 0, np.minimum(self.most[0], before + self.rise), self.most[0])
        self.rise_binds, self.fall_binds = np.zeros((2, *self.most.shape), bool)
        self.rise_binds[1:] = np.maximum(self.most[1:], 0) - self.least[:-1] > self.rise
        self.fall_binds[1:] = np.maximum(self.most[:-1], 0) - self.least[1:] > self.fall

    def gains_nothing_off(self) -> np.ndarray:
        """The units that, left on at no output, cost nothing and are as free as if they were off."""
        table = self.case.generators
        unit, _, intercept = series.cost_segments(self.case)
        idling_costs = (series.values(table, "cost_0") > 0) | (series.values(table, "fuel_0") != 0)
        idling_costs[unit[intercept > 0]] = True
        can_idle = (self.lowest <= 0) & (self.highest >= np.maximum(self.most, 0)) & (self.lowest == self.least)
        must_pay_to_start = (self.was_on == 0) & (self.start_cost > 0)
        return (can_idle & ~self.rise_binds & ~self.fall_binds).all(axis=0) & ~idling_costs & ~must_pay_to_start

    def starts(self, on: np.ndarray) -> np.ndarray:
        return np.diff(on, axis=0, prepend=np.where(np.isnan(self.was_on), on[0], self.was_on)[None]) > 0

    def rounded_up(self, part_on: np.ndarray) -> np.ndarray:
        """On wherever a unit is partly on, and for as much longer as its minimum times ask."""
        on = (part_on > _HARDLY_ON).astype(float)
        for unit in np.flatnonzero(np.maximum(self.least_up, self.least_down) > 1):
            states, was_on = on[:, unit], self.was_on[unit]
            for period in range(len(states)):
                if states[period] > was_on:
                    states[period : period + int(self.least_up[unit])] = 1
                elif states[period] < was_on and states[period : period + int(self.least_down[unit])].any():
                    states[period] = 1
                was_on = states[period]
        return on

    def committed(self, on: np.ndarray) -> Case:
        """The case with this commitment."""
        ever_off = (on == 0).any(axis=0)
        periods = pd.RangeIndex(1, len(on) + 1, name="period")
        names = pd.Index(self.case.generators.index[ever_off].tolist(), dtype=object)
        return evolve(self.case, commitment=pd.DataFrame(on[:, ever_off].astype(float), periods, names))
