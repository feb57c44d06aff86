"""What is known of the generators before any is committed. Arrays are periods x generators."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from jccopf.case.case import Case, evolve
from jccopf.chance.margins import Margins
from jccopf.elements import elements_of
from jccopf.elements.availability import periods_covering
from jccopf.elements.cost_curves import CostCurves
from jccopf.elements.element import filled
from jccopf.elements.generators import Generators
from jccopf.elements.start_costs import StartCosts
from jccopf.errors import Fault, raise_faults, suggest

MOST_UNIT_PERIODS = 200_000
_HARDLY_ON = 1e-3  # a relaxed binary below this is the solver's noise
# The largest factor by which shares may grow as units stop. Past it, a unit that is on to within the solver's
# tolerance could avoid a share that matters.
_MOST_LEVEL = 1e4


def require_committable(case: Case, keep: Iterable[str]) -> None:
    ids = case.generators.index
    causes = [
        f"{name!r}, which is to be kept, is not a generator.{suggest(name, ids)}" for name in keep if name not in ids
    ]
    if "period" in ids:
        causes.append("A generator is called 'period', as the first column of commitment.csv is. Give it another id.")
    if (size := case.periods * len(ids)) > MOST_UNIT_PERIODS:
        causes.append(f"The case has {size:,} periods times generators, and commit takes {MOST_UNIT_PERIODS:,}.")
    raise_faults(Fault(None, None, None, cause) for cause in causes)


class Fleet:
    """Where each generator may and must be on, its minimum times in periods, and its limits.

    The generators that are named in `keep` stay as the case's own commitment has them. `held` (periods x generators)
    is 1 where a unit is held on, 0 where it is held off, and NaN where the choice is free.

    Where the rules conflict, they hold in this order: an outage, a held state, the minimum down time, must-run.

    With `repeats`, the horizon is followed by one that is expected to begin as this one does.
    """

    def __init__(self, case: Case, keep: Iterable[str], held: np.ndarray | None = None, repeats: bool = False) -> None:
        self.case = case
        self.units = units = Generators.of(case)
        self.was_on = units.was_on
        # What cannot make power is a load or a condenser, and is not there to be switched off.
        self.kept = units.ids.isin(list(keep)) | (units.p_max_mw <= 0)
        held = np.where(self.kept, units.on, np.nan if held is None else held)
        self.is_held_on = (held == 1) & ~units.cannot_run
        self.is_forced_off = (held == 0) | units.cannot_run
        self.least_up = np.where(self.kept, 1, np.clip(periods_covering(case, units.min_up_h), 1, case.periods))
        self.least_down = np.where(self.kept, 1, np.clip(periods_covering(case, units.min_down_h), 1, case.periods))
        self.available, self.must_run = self._bounds_of_state()
        self.restart_cost = repeats * ~self.kept * self.available[-1] * units.start_cost

        self.least, self.most = units.output_range
        self.rise, self.fall = units.ramps
        self.start_max, self.stop_max = units.switch_limits
        self.from_start = np.zeros(self.most.shape)  # the output before the first period, in that period's row
        self.from_start[0] = filled(units.p_start_mw, 0)
        self.least_before = np.vstack([self.from_start[0], self.least[:-1]])
        self.most_before = np.vstack([self.from_start[0], self.most[:-1]])
        # Where a ramp could bind at all. Elsewhere the MILP needs no row for it.
        self.rise_binds = np.maximum(self.most, 0) - self.least_before > self.rise
        self.rise_binds[0] &= self.was_on == 1
        self.fall_binds = np.maximum(self.most_before, 0) - self.least > self.fall
        # The units whose cost or fuel is quadratic, and the size that each one's square is divided by.
        self.squared_units = np.flatnonzero(units.cost_2 + units.fuel_2)
        largest_output = np.maximum(abs(self.least), abs(self.most)).max(axis=0)
        self.square_sizes = np.maximum(largest_output, 1)[self.squared_units]

    def _bounds_of_state(self) -> tuple[np.ndarray, np.ndarray]:
        """1 where a unit may be on, and 1 where it must be."""
        units = self.units
        # A minimum time that began before the horizon holds until it is over, or until an outage or a hold ends it.
        hours_left = np.where(self.was_on > 0, units.min_up_h, units.min_down_h) - units.state_start_h
        is_within = np.arange(self.case.periods)[:, None] < periods_covering(self.case, hours_left)
        stays_on = is_within & (self.was_on == 1) & ~np.logical_or.accumulate(self.is_forced_off)
        stays_off = is_within & (self.was_on == 0) & ~np.logical_or.accumulate(self.is_held_on)
        available = ~self.is_forced_off & ~stays_off

        # A must-run unit that an outage stops waits out its minimum down time.
        is_stopped = self.is_forced_off & np.vstack([self.was_on == 1, ~self.is_forced_off[:-1]])
        is_waiting = _periods_since(is_stopped) < self.least_down
        must_run = stays_on | self.is_held_on | (units.is_must_run & available & ~is_waiting)
        return available.astype(float), must_run.astype(float)

    def minimum_time_reach(self) -> tuple[np.ndarray, np.ndarray]:
        """How many periods back, each period's own included, a start still keeps a unit on, and a stop keeps it off.

        That is the minimum time, but where an outage or a hold cuts it short for a unit that had no choice.
        """
        has_to_start = (self.is_held_on | self.units.is_must_run).any(axis=0)
        has_to_stop = self.is_forced_off.any(axis=0)
        up = np.minimum(self.least_up, _periods_since(self.is_forced_off & has_to_start))
        down = np.minimum(self.least_down, _periods_since(self.is_held_on & has_to_stop))
        return np.maximum(up, 1), np.maximum(down, 1)

    def gains_nothing_off(self) -> np.ndarray:
        """The units that, left on at no output, cost nothing and are as free as if they were off."""
        units = self.units
        unit, _, intercept = CostCurves.of(self.case).segments
        idling_costs = (units.cost_0 > 0) | (units.fuel_0 != 0)
        idling_costs[unit[intercept > 0]] = True
        can_idle = (self.least <= 0) & (self.most >= 0) & ~self.rise_binds & ~self.fall_binds
        is_ever_off = (self.was_on == 0) | (self.available == 0).any(axis=0)
        has_minimum_time = (self.least_up > 1) | (self.least_down > 1)
        switching_matters = (units.start_cost > 0) | (units.stop_cost > 0) | has_minimum_time
        switching_matters[StartCosts.of(self.case).steps.unit] = True
        return can_idle.all(axis=0) & ~idling_costs & ~(is_ever_off & switching_matters)

    def cost_after_horizon(self, on: np.ndarray) -> float:
        """The starts that a horizon which repeats leaves to the next: of the units that begin on and end off."""
        return float(self.restart_cost @ np.maximum(on[0] - on[-1], 0))

    def keeps_rules(self, on: np.ndarray) -> bool:
        """Whether a commitment keeps the outages, the holds, must-run and the minimum times."""
        starts, stops = self.units.switches(on)
        up_reach, down_reach = self.minimum_time_reach()
        stops_too_soon = (on == 0) & (_periods_since(starts) < up_reach)
        starts_too_soon = (on == 1) & (_periods_since(stops) < down_reach)
        return not (stops_too_soon | starts_too_soon | (on > self.available) | (on < self.must_run)).any()

    def rounded_up(self, part_on: np.ndarray) -> np.ndarray:
        """On wherever a unit is partly on, as far as the rules allow, and for as much longer as they ask."""
        is_available = self.available > 0
        is_wanted = ((part_on > _HARDLY_ON) | (self.must_run > 0)) & is_available
        up_reach, down_reach = self.minimum_time_reach()
        until_wanted = _periods_since(is_wanted[::-1])[::-1]
        until_outage = _periods_since(~is_available[::-1])[::-1]
        next_outage = np.minimum(np.arange(len(part_on))[:, None] + until_outage, len(part_on) - 1).astype(int)
        may_start = until_outage >= np.take_along_axis(up_reach, next_outage, axis=0)
        bridges_gap = until_wanted < np.minimum(self.least_down, until_outage)

        on = np.zeros(part_on.shape)
        was_on = filled(self.was_on, is_wanted[0]) > 0
        since_switch = np.full(len(was_on), np.inf)
        for period in range(len(on)):
            stays_on = is_wanted[period] | bridges_gap[period] | (since_switch < up_reach[period])
            starts = is_wanted[period] & may_start[period] & (since_switch >= down_reach[period])
            on[period] = is_on = np.where(was_on, stays_on, starts) & is_available[period]
            since_switch = np.where(is_on == was_on, since_switch, 0) + 1
            was_on = is_on
        return on

    @property
    def all_on(self) -> np.ndarray:
        """The commitment that switches nothing off that it need not."""
        return self.rounded_up(self.available)

    def least_weight_on(self, margins: Margins) -> np.ndarray:
        """A lower bound on the part of each uncertain island's weight that is on (periods x islands).

        Its inverse is the big M of the shares. The units that are on must cover the load and the shortfall, and have
        the range for both reserves. Each of those is a fractional knapsack.
        """
        shortfall, surplus = np.maximum(margins.swings(self.units, "reserve"), 0)
        exposure = margins.exposure
        capacity = np.maximum(self.most * self.available, 0)
        bounds = []
        for members, island in zip(exposure.members(self.units).T > 0, exposure.uncertain_islands, strict=True):
            weight = margins.shares[self.units.table][:, members]
            other_weight = 1 - weight.sum(axis=1)  # of other kinds, which are always on and may hold all the reserve
            is_alone = other_weight < 1e-9
            load = self._left_to_generators(int(island)) + is_alone * shortfall[:, members].max(axis=1, initial=0)
            swing = is_alone * (not margins.curtails) * (shortfall + surplus)[:, members].max(axis=1, initial=0)
            for_one_unit = is_alone * np.where(weight > 0, weight, 1).min(axis=1, initial=1)
            for_load = _least_weight(weight, capacity[:, members], load)
            for_range = _least_weight(weight, (weight > 0) * (self.most - self.least)[:, members], swing)
            bounds.append(other_weight + np.maximum.reduce([for_one_unit, for_load, for_range]))
        return np.clip(np.transpose(bounds) * (1 - 1e-9), 1 / _MOST_LEVEL, 1)

    def _left_to_generators(self, island: int) -> np.ndarray:
        """The island's load in each period, less the most that could come from elsewhere."""
        others = (kind for kind in elements_of(self.case) if kind is not self.units)
        within = (power @ (kind.islands(column) == island) for kind in others for column, power in kind.most_power())
        return -sum(within, np.zeros(self.case.periods))

    def committed(self, on: np.ndarray) -> Case:
        """The case with this commitment."""
        ever_off = (on == 0).any(axis=0)
        periods = pd.RangeIndex(1, len(on) + 1, name="period")
        names = pd.Index(self.case.generators.index[ever_off].tolist(), dtype=object)
        return evolve(self.case, commitment=pd.DataFrame(on[:, ever_off].astype(float), periods, names))


def _periods_since(happens: np.ndarray) -> np.ndarray:
    """How many periods ago something last happened: 0 in its own period, and infinite before it ever has."""
    period = np.arange(len(happens))[:, None]
    return period - np.maximum.accumulate(np.where(happens, period, -np.inf))


def _least_weight(weight: np.ndarray, size: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The least weight, in each period, of parts of units whose sizes add up to what is wanted."""
    order = np.argsort(weight / np.maximum(size, 1e-12), axis=1)
    weight = np.take_along_axis(weight, order, axis=1)
    size = np.take_along_axis(size, order, axis=1)
    taken = np.clip(wanted[:, None] - (size.cumsum(axis=1) - size), 0, size)
    return (weight * taken / np.maximum(size, 1e-12)).sum(axis=1)
