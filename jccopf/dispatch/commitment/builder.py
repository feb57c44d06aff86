"""The commitment's program: the dispatch's own rows, with `on` as a binary.

Starts, stops and minimum times are in the three-binary form with Rajan and Takriti's turn-on and turn-off inequalities:

    start[t] − stop[t] = on[t] − on[t−1]
    Σ start over the last min_up periods ≤ on[t],    Σ stop over the last min_down periods ≤ 1 − on[t]

`trajectories` tightens the rows of output and cost around each start and stop.

Fixed shares depend on which units are on. With w a unit's share when all are on, and the sum over its island,

    share = w·on·level,    level = 1 / Σ w·on

The product on·level is written exactly by big-M rows, and the shares' summing to 1 then sets the level. The relief that
proportional curtailment brings to each unit's reserve is split in the same way.

The square of an output lies between its tangents and its chord. A pipe carries any flow that its ends' pressure limits
could drive. What that leaves out is added by cuts: see `approximation`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jccopf.chance.margins import Margins
from jccopf.dispatch.commitment.fleet import Fleet
from jccopf.dispatch.commitment.trajectories import Cap, Trajectories
from jccopf.elements.availability import periods_covering
from jccopf.elements.cost_curves import CostCurves
from jccopf.elements.element import Element
from jccopf.elements.gas_nodes import GasNodes
from jccopf.elements.generators import Generators
from jccopf.elements.grid import summed_by
from jccopf.elements.linear import CurveTerms, Linear, Weymouth
from jccopf.elements.lines import Buses
from jccopf.elements.pipes import Pipes
from jccopf.elements.start_costs import StartCosts
from jccopf.program.builder import Builder, Running, Window
from jccopf.program.layout import Key

IS_ON: Key = (Generators.table, "is_on")
OUTPUT: Key = (Generators.table, "p_mw")
SQUARE: Key = (Generators.table, "square_mw")  # p², over the unit's size
CONGESTION: Key = (GasNodes.table, "congestion")  # what pressures add to a period's cost, as far as cuts have shown it

# More tangents tighten the first relaxation, and make every LP larger.
_SQUARE_TANGENTS = (0, 1 / 3, 2 / 3, 1)  # as parts of a unit's range
_LEVEL_TANGENTS = 8


class _Sharers(NamedTuple):
    """The elements of one kind that answers the errors."""

    on: Linear
    weight: np.ndarray  # each one's share when every unit is on
    island: np.ndarray  # its position among the uncertain islands, or -1


class CommitmentBuilder(Builder):
    """`margins` are those with every available unit on."""

    def __init__(self, fleet: Fleet, margins: Margins, chooses_shares: bool) -> None:
        super().__init__(Window(fleet.committed(fleet.available), margins), chooses_shares)
        self._fleet = fleet
        self._island_count = len(margins.exposure.uncertain_islands)

    def _add_kind(self, kind: Element) -> None:
        if isinstance(kind, CostCurves):
            kind.build(self, self._lifts_of_segments(kind))
        else:
            super()._add_kind(kind)
        if isinstance(kind, Generators):
            self._limit_starts_and_stops()
        if isinstance(kind, GasNodes):
            self.pay_per_hour(self.variable(CONGESTION[1], at_least=0, among=np.zeros(1, int)))

    # Starts, stops and ramps

    def running(self, units: Generators) -> Running:
        fleet = self._fleet
        weight = self.margins.shares[units.table] * self.margins.exposure.members(units).any(axis=1)
        moves_no_share = self._chooses_shares | ~weight.any(axis=0)
        stays_on = fleet.kept | (moves_no_share & fleet.gains_nothing_off())
        must_run = np.maximum(fleet.must_run, fleet.available * stays_on)
        # Where nothing is known of the state before the horizon, the first period is no start and no stop.
        may_switch = np.ones(fleet.available.shape)
        may_switch[0] = ~np.isnan(fleet.was_on)

        self._on = on = self.variable(IS_ON[1], at_least=must_run, at_most=fleet.available)
        self._start = start = self.variable("start", at_least=0, at_most=may_switch)
        self._stop = stop = self.variable("stop", at_least=0)
        self.require("switches", start - stop == may_switch * (on - on.before(np.nan_to_num(fleet.was_on))))
        up_reach, down_reach = fleet.minimum_time_reach()
        self.require("min_up", _recent_sum(start, up_reach) <= on)
        self.require("min_down", _recent_sum(stop, down_reach) <= 1 - on)
        self.pay_per_hour((start * units.start_cost + stop * units.stop_cost) / self.case.period_hours)
        if fleet.restart_cost.any():
            left_off = self.variable("left_off", at_least=0)
            self.require("left_off", left_off[-1:] >= on[:1] - on[-1:])
            self.pay_per_hour(fleet.restart_cost / self.case.period_hours * left_off)
        self._pay_for_cooling()

        def ramp_limit(ramp: np.ndarray, binds: np.ndarray, at_start: np.ndarray, at_stop: np.ndarray) -> Linear:
            limit = np.where(binds, ramp, 0) * (on - start) + at_start * start + at_stop * stop
            return limit + np.where(binds, 0, np.inf)

        rise_at_start = np.minimum(fleet.start_max, fleet.most - fleet.from_start)
        rise_at_stop = np.minimum(fleet.rise, -fleet.least_before)
        fall_at_start = np.minimum(fleet.fall, fleet.from_start - fleet.least)
        fall_at_stop = np.minimum(fleet.stop_max, fleet.most_before)
        rise = ramp_limit(fleet.rise, fleet.rise_binds, rise_at_start, rise_at_stop)
        fall = ramp_limit(fleet.fall, fleet.fall_binds, fall_at_start, fall_at_stop)
        return Running(on, rise, fall)

    def _pay_for_cooling(self) -> None:
        """Every start pays as a cold one, and gets a rebate if it is matched with a recent stop.

        This is the matching formulation of Knueven, Ostrowski and Watson. Each stop serves one start, which keeps it
        exact for a group of identical units too. The time off before the horizon counts as one more stop.
        """
        fleet = self._fleet
        periods = self.case.periods
        table = StartCosts.of(self.case)
        unit, off_h, rise = table.steps
        if not len(unit):
            return
        count = len(fleet.units)
        period = np.arange(periods)[:, None]
        rebates = summed_by(rise * (period < periods_covering(self.case, off_h)), unit, count)  # by the periods off
        shortest_off = fleet.minimum_time_reach()[1].min(axis=0)
        periods_off, restarted = np.nonzero(rebates * (period >= shortest_off))
        first_rebates = summed_by(rise * ~table.is_reached_from_before(periods, fleet.was_on), unit, count)
        first_rebates *= fleet.was_on == 0
        still_warm = np.flatnonzero(first_rebates.any(axis=0))

        restart = self.variable("restart", 0, np.where(period >= periods_off, np.inf, 0), among=restarted)
        first_start = self.variable("first_start", 0, np.where(first_rebates[:, still_warm], np.inf, 0), still_warm)
        matched = restart.summed_by(restarted, count) + first_start.summed_by(still_warm, count)
        by_stop = restart[np.minimum(period + periods_off, periods - 1), np.arange(len(restarted))]
        by_stop = by_stop * (period + periods_off < periods)
        self.require("starts_matched", matched <= self._start)
        self.require("stops_matched", by_stop.summed_by(restarted, count) <= self._stop)
        self.require("one_first_start", first_start.sum() <= 1, still_warm)
        self.pay_per_hour(summed_by(rise, unit, count) / table.hours * self._start)
        self.pay_per_hour(-rebates[periods_off, restarted] / table.hours * restart)
        self.pay_per_hour(-first_rebates[:, still_warm] / table.hours * first_start)

    @cached_property
    def _trajectories(self) -> Trajectories:
        return Trajectories(self._fleet, self._start, self._stop)

    def _limit_starts_and_stops(self) -> None:
        """highest ≤ p_max·on − Σ (p_max − cap)⁺·switch, over the caps of `trajectories`.

        A unit that may start and then stop after one period gets a row for each of those two.
        """
        fleet = self._fleet
        trajectories = self._trajectories
        highest = self.column(Generators, "p_mw") + self.column(Generators, "reserve_up_mw")
        products = self.product_reserves()

        def limit(name: str, output: Linear, caps: list[Cap], is_wanted: np.ndarray | bool = True) -> None:
            losses = [np.maximum(fleet.most - cap.mw, 0) for cap in caps]
            capacity = fleet.most * self._on - sum(loss * cap.switch for loss, cap in zip(losses, caps, strict=True))
            self.limit(name, output - capacity <= np.where(is_wanted & np.any(losses, axis=0), 0, np.inf))

        ceiling = highest + products[0] if products else highest
        at_start = trajectories.at_start
        before_stop = trajectories.before_stop
        stays = trajectories.stays_two_periods
        before_later_stop = before_stop._replace(mw=np.where(stays, before_stop.mw, np.inf))
        limit("start_max_mw", ceiling, [at_start, before_later_stop, *trajectories.after_start()])
        limit("stop_max_mw", ceiling, [before_stop], ~stays)
        # Only the last period before a stop limits the products.
        if ahead := list(trajectories.ahead_of_stop()):
            is_slow = np.isfinite(np.minimum.reduce([cap.mw for cap in ahead]))
            limit("ramp_to_stop_mw", highest, [at_start, before_later_stop, *ahead], is_slow)
        lost_at_stop = np.maximum(fleet.most_before - fleet.stop_max, 0)[0]
        self.limit("first_stop_mw", lost_at_stop * self._stop[0] <= np.where(lost_at_stop > 0, 0, np.inf))

    def _lifts_of_segments(self, curves: CostCurves) -> Linear:
        """How far the cost is sure to lie above each segment's line, where a start or a stop caps the output."""
        self._build(Generators.of(self.case))
        trajectories = self._trajectories
        unit = curves.segments[0]
        at_start, before_stop, *after_start = (
            (curves.least_heights(cap.mw[:, unit]), cap.switch[:, unit])
            for cap in (trajectories.at_start, trajectories.before_stop, *trajectories.after_start())
        )
        # Where a start and a stop may fall together, only the larger of their two lifts is sure.
        beyond_start = np.maximum(before_stop[0] - at_start[0] * ~trajectories.stays_two_periods[:, unit], 0)
        return sum((lift * switch for lift, switch in (at_start, *after_start)), beyond_start * before_stop[1])

    # Shares

    def _shares_from(self, stated: np.ndarray, where: np.ndarray | bool) -> Linear | np.ndarray:
        kind = self._kind
        on, weight, island = self._sharers(kind)
        shares = self.variable("participation", at_least=0)
        if isinstance(kind, Generators):  # the committed case must be valid at its own shares too
            has_weight = self.margins.shares_at_buses @ self.margins.exposure.members(Buses.of(self.case)) > 0
            self.require("someone_has_weight", self._sum_over_those_on(lambda weight: weight > 0) >= 1.0 * has_weight)
        if self._chooses_shares or not self._island_count:
            self.require("share_max", shares <= (kind.may_respond() & (island >= 0) & where) * on)
        else:
            self._require_proportion("share", shares, kind, self._level, 1, self._most_level)
            self.require("share_of_unit_off", shares <= np.minimum(weight * self._most_level[:, island], 1) * on)
            self.require("share_at_least_full", shares >= weight * on)
        return shares

    @property
    def _sharing_kinds(self) -> list[Element]:
        return [kind for kind in self.elements if kind.table in self.margins.shares]

    def _sharers(self, kind: Element) -> _Sharers:
        members = self.margins.exposure.members(kind)
        weight = self.margins.shares[kind.table] * members.any(axis=1)
        self._build(Generators.of(self.case))
        on = self._on if isinstance(kind, Generators) else Linear.of(1.0, weight.shape)
        return _Sharers(on, weight, (members @ np.arange(1, self._island_count + 1)).astype(int) - 1)

    def _sum_over_those_on(self, of_weight: Callable[[np.ndarray], np.ndarray]) -> Linear:
        """The sum of a function of the weights, over all that is on in each uncertain island."""
        total = Linear.of(0.0, (self.case.periods, self._island_count))
        for on, weight, island in map(self._sharers, self._sharing_kinds):
            total = total + (of_weight(weight) * on).summed_by(island, self._island_count)
        return total

    def _variable_by_island(
        self, name: str, at_least: float | None = None, at_most: np.ndarray | None = None
    ) -> Linear:
        return self.variable(name, at_least, at_most, among=np.zeros(self._island_count, int))

    @cached_property
    def _most_level(self) -> np.ndarray:
        return 1 / self._fleet.least_weight_on(self.margins)

    @cached_property
    def _level(self) -> Linear:
        """1 over the weight that is on. Its tangents cut off no commitment, and tighten the relaxation much."""
        level = self._variable_by_island("level", at_least=1, at_most=self._most_level)
        weight_on = self._variable_by_island("weight_on")
        self.require("weight_on", weight_on == self._sum_over_those_on(lambda weight: weight))
        for number, power in enumerate(np.linspace(0, 1, _LEVEL_TANGENTS)):
            touch = self._most_level**power
            self.require(f"level_tangent_{number}", level >= 2 * touch - touch**2 * weight_on)
        return level

    def _require_proportion(
        self, name: str, part: Linear, kind: Element, level: Linear, least_level: float, most_level: np.ndarray
    ) -> None:
        """part = weight·level for each element that is on."""
        on, weight, island = self._sharers(kind)
        self.require(f"below_level_{name}", part <= weight * (level[:, island] - least_level * (1 - on)))
        self.require(f"above_level_{name}", part >= weight * (level[:, island] - most_level[:, island] * (1 - on)))

    def _curtailed_move(
        self, elements: Element, shares: Linear | np.ndarray, limits: str, side: str, at: str
    ) -> Linear:
        """Each element's share of the whole swing, less its part of the relief that the spill brings."""
        whole, relief = self._relief(limits, side, at)
        if (id(relief), elements.table) not in self._moves:
            self._split_relief(f"{limits}_{side}_relief_mw", whole, relief)
        island = self._sharers(elements).island
        move = shares * (whole[:, island] * (island >= 0)) - self._moves[id(relief), elements.table]
        self.require(f"least_{limits}_{side}_move_mw", move >= 0)
        return move

    def _split_relief(self, name: str, whole: np.ndarray, relief: Linear) -> None:
        """Give the elements of every kind their parts of the relief.

        With free shares, it may go to any element that has the move to lose. That is a relaxation.
        """
        level = self._variable_by_island(f"level_{name}", at_least=0)
        unassigned = relief
        for kind in self._sharing_kinds:
            part = self.variable(f"{kind.table}_{name}", at_least=0, among=np.zeros(len(kind), int))
            self._moves[id(relief), kind.table] = part
            unassigned = unassigned - part.summed_by(self._sharers(kind).island, self._island_count)
            if not self._chooses_shares:
                self._require_proportion(f"{kind.table}_{name}", part, kind, level, 0, self._most_level * whole)
        self.require(f"parts_of_{name}", unassigned == 0)
        if not self._chooses_shares:
            self.require(f"top_{name}", level <= self._most_level * relief)

    # Curves

    def pay_for_square(self, price: np.ndarray, variable: Linear) -> None:
        """The variable is the generators' output: no other kind has a square."""
        if price.any():
            self.pay_per_hour(price * self._square_of_output)

    def parabola(self, name: str, coefficient: np.ndarray, argument: Linear) -> Linear:
        return coefficient * self._square_of_output

    @cached_property
    def _square_of_output(self) -> Linear:
        fleet = self._fleet
        units = fleet.squared_units
        least = fleet.least[:, units]
        most = fleet.most[:, units]
        p = self.column(Generators, "p_mw")
        square = self.variable(SQUARE[1], among=units)

        def secant(first: np.ndarray, second: np.ndarray) -> Linear:
            """The line that meets the square at two outputs, and is 0 where the unit is off."""
            return ((first + second) * p[:, units] - first * second * self._on[:, units]) / fleet.square_sizes

        self.require("chord_mw", square <= secant(least, most), units)
        for number, part in enumerate(_SQUARE_TANGENTS):
            touch = least + part * (most - least)
            self.require(f"tangent_{number}_mw", square >= secant(touch, touch), units)
        return (fleet.square_sizes * square).summed_by(units, p.shape[1])

    def curve(self, name: str, curve: CurveTerms) -> None:
        if isinstance(curve, Weymouth):
            least, most = Pipes.of(self.case).flow_range
            self.limit("flow_by_pressure_max_t_per_h", curve.flow <= most)
            self.limit("backflow_by_pressure_max_t_per_h", curve.flow >= least)
        else:
            super().curve(name, curve)


def _recent_sum(switch: Linear, lengths: np.ndarray) -> Linear:
    """The sum over each unit's last so many periods. `lengths` is periods x generators."""
    back = np.arange(int(lengths.max()))[:, None]
    earlier = np.arange(switch.shape[0]) - back
    return (switch[np.maximum(earlier, 0)] * ((earlier >= 0)[..., None] & (back[..., None] < lengths))).sum()
