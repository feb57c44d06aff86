"""The dispatch's own rows with `on` as a variable, squares as tangents, and without the pipes' law of flow."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from jccopf.chance.margins import Margins
from jccopf.dispatch.commitment.fleet import Fleet
from jccopf.elements.element import Element, following
from jccopf.elements.gas_nodes import GasNodes
from jccopf.elements.generators import Generators
from jccopf.elements.linear import CurveTerms, Linear, Weymouth
from jccopf.elements.lines import Buses
from jccopf.elements.pipes import Pipes
from jccopf.program.builder import Builder, Running, Window

_FIRST_TANGENTS = (0, 1 / 3, 2 / 3, 1)
_LEVEL_TANGENTS = 8


class CommitmentBuilder(Builder):
    """`margins` are those with every available unit on."""

    def __init__(self, fleet: Fleet, margins: Margins, chooses_shares: bool) -> None:
        super().__init__(Window(fleet.committed(fleet.available), margins), chooses_shares)
        self._fleet = fleet

    def running(self, units: Generators) -> Running:
        fleet, margins = self._fleet, self.margins
        own_shares = margins.shares[units.table] * margins.exposure.members(units).any(axis=1)
        takes_no_share = self._chooses_shares | ~own_shares.any(axis=0)
        is_settled = fleet.kept | (takes_no_share & fleet.gains_nothing_off())
        # With nothing known of its start, a unit was as it is in the first period.
        counted = np.ones(fleet.available.shape)
        counted[0] = ~np.isnan(fleet.was_on)
        must_run = np.maximum(fleet.must_run, fleet.available * is_settled)
        self._on = on = self.variable("is_on", at_least=must_run, at_most=fleet.available)
        start, stop = self.variable("start", at_least=0, at_most=counted), self.variable("stop", at_least=0)
        self.require("switches", start - stop == counted * (on - on.before(np.nan_to_num(fleet.was_on))))
        up_reach, down_reach = fleet.minimum_time_reach()
        self.require("min_up", _lately(start, up_reach) <= on)
        self.require("min_down", _lately(stop, down_reach) <= 1 - on)
        self.pay_per_hour((start * units.start_cost + stop * units.stop_cost) / self.case.period_hours)
        self._start, self._stop = start, stop

        def allowed(ramp: np.ndarray, binds: np.ndarray, at_start: np.ndarray, at_stop: np.ndarray) -> Linear:
            return (
                np.where(binds, ramp, 0) * (on - start) + at_start * start + at_stop * stop + np.where(binds, 0, np.inf)
            )

        rise_at_start = np.minimum(fleet.start_max, fleet.most - fleet.from_start)
        rise_at_stop = np.minimum(fleet.rise, -fleet.least_before)
        fall_at_start = np.minimum(fleet.fall, fleet.from_start - fleet.least)
        fall_at_stop = np.minimum(fleet.stop_max, fleet.most_before)
        rise = allowed(fleet.rise, fleet.rise_binds, rise_at_start, rise_at_stop)
        fall = allowed(fleet.fall, fleet.fall_binds, fall_at_start, fall_at_stop)
        return Running(on, rise, fall)

    def _limit_starts_and_stops(self) -> None:
        """highest ≤ p_max·on − (p_max − start_max)·start − (p_max − stop_max)·(the next period's stop).

        A unit that may start and then stop after one period gets a row for each of the two terms.
        """
        fleet = self._fleet
        highest = self.column(Generators, "p_mw") + self.column(Generators, "reserve_up_mw")
        above_capacity = highest - fleet.most * self._on
        lost_at_start = np.maximum(fleet.most - fleet.from_start - fleet.start_max, 0)
        lost_at_stop = np.maximum(fleet.most_before - fleet.stop_max, 0)
        lost_before_stop = following(lost_at_stop, 0)
        next_stop = self._stop[np.minimum(np.arange(self.case.periods) + 1, self.case.periods - 1)]
        stays_two_periods = following(fleet.minimum_time_reach()[0], 1) > 1
        at_start = above_capacity + lost_at_start * self._start + stays_two_periods * lost_before_stop * next_stop
        before_stop = above_capacity + lost_before_stop * next_stop
        has_start_row = (lost_at_start > 0) | (stays_two_periods & (lost_before_stop > 0))
        has_stop_row = ~stays_two_periods & (lost_before_stop > 0)
        self.limit("start_max_mw", at_start <= np.where(has_start_row, 0, np.inf))
        self.limit("stop_max_mw", before_stop <= np.where(has_stop_row, 0, np.inf))
        self.limit("first_stop_mw", lost_at_stop[0] * self._stop[0] <= np.where(lost_at_stop[0] > 0, 0, np.inf))

    def _shares_from(self, stated: np.ndarray, where: np.ndarray | bool) -> Linear | np.ndarray:
        kind, (on, full, island) = self._kind, self._sharing(self._kind)
        shares = self.variable("participation", at_least=0)
        if kind.table == Generators.table:  # the case must stay valid at its own shares too
            self.require("someone_has_weight", self._over_islands(lambda full: full > 0) >= self._has_weight)
        if self._chooses_shares or not self._has_weight.size:
            may = kind.may_respond() & (island >= 0) & where
            self.require("share_max", shares <= may * on)
        else:
            self._in_proportion("share", shares, kind, self._level, 1, self._top)
            self.require("share_of_unit_off", shares <= np.minimum(full * self._top[:, island], 1) * on)
            self.require("share_at_least_full", shares >= full * on)
        return shares

    def _sharing(self, kind: Element) -> tuple[Linear, np.ndarray, np.ndarray]:
        """Whether each is on, its share with every unit on, and its place among the uncertain islands, or -1."""
        members = self.margins.exposure.members(kind)
        full = self.margins.shares[kind.table] * members.any(axis=1)
        self._build(Generators.of(self.case))
        on = self._on if kind.table == Generators.table else Linear.of(1.0, full.shape)
        return on, full, (members @ np.arange(1, members.shape[1] + 1)).astype(int) - 1

    def _over_islands(self, weigh: Callable[[np.ndarray], np.ndarray]) -> Linear:
        """The sum of a function of the full shares, over all that is on in each uncertain island."""
        parts = (self._sharing(kind) for kind in self.elements if kind.table in self.margins.shares)
        count = len(self.margins.exposure.uncertain_islands)
        sums = ((weigh(full) * on).summed_by(island, count) for on, full, island in parts)
        return sum(sums, Linear.of(0.0, (self.case.periods, count)))

    @cached_property
    def _has_weight(self) -> np.ndarray:
        return 1.0 * (self.margins.shares_at_buses @ self.margins.exposure.members(Buses.of(self.case)) > 0)

    @cached_property
    def _top(self) -> np.ndarray:
        return 1 / self._fleet.least_weight_on(self.margins)

    @cached_property
    def _level(self) -> Linear:
        """1 over the weight that is on. Its tangents add nothing to the MILP, and much to its relaxation."""
        level = self.variable("level", at_least=1, at_most=self._top, among=np.zeros(self._top.shape[1], int))
        weight_on = self.variable("weight_on", among=np.zeros(self._top.shape[1], int))
        self.require("weight_on", weight_on == self._over_islands(lambda full: full))
        for number, power in enumerate(np.linspace(0, 1, _LEVEL_TANGENTS)):
            touch = self._top**power
            self.require(f"level_tangent_{number}", level >= 2 * touch - touch**2 * weight_on)
        return level

    def _in_proportion(self, name: str, part: Linear, kind: Element, level: Linear, low: int, high: np.ndarray) -> None:
        """Where one is on, its part is its full share times its island's level, which lies from low to high."""
        on, full, island = self._sharing(kind)
        self.require(f"below_level_{name}", part <= full * (level[:, island] - low * (1 - on)))
        self.require(f"above_level_{name}", part >= full * (level[:, island] - high[:, island] * (1 - on)))

    def _curtailed_move(
        self, elements: Element, shares: Linear | np.ndarray, limits: str, side: str, at: str
    ) -> Linear:
        """Its share of the whole swing, less its part of the relief that the spill brings.

        With free shares, the relief may go to any unit that has the move to lose, and the dispatch has the last word.
        """
        (whole, relief), island = self._relief(limits, side, at), self._sharing(elements)[2]
        if (id(relief), elements.table) not in self._moves:
            # The kinds that have shares are all served at once, as their parts add up to the relief.
            name, parts = f"{limits}_{side}_relief_mw", []
            level = self.variable(f"level_{name}", at_least=0, among=np.zeros(whole.shape[1], int))
            for kind in (kind for kind in self.elements if kind.table in self.margins.shares):
                own, among = f"{kind.table}_{name}", np.zeros(len(kind), int)
                part = self._moves[id(relief), kind.table] = self.variable(own, at_least=0, among=among)
                parts.append(part.summed_by(self._sharing(kind)[2], whole.shape[1]))
                if not self._chooses_shares:
                    self._in_proportion(own, part, kind, level, 0, self._top * whole)
            self.require(f"parts_of_{name}", sum(parts, -relief) == 0)
            if not self._chooses_shares:
                self.require(f"top_{name}", level <= self._top * relief)
        move = shares * (whole[:, island] * (island >= 0)) - self._moves[id(relief), elements.table]
        self.require(f"least_{limits}_{side}_move_mw", move >= 0)
        return move

    def pay_for_square(self, price: np.ndarray, variable: Linear) -> None:
        if price.any():
            self.pay_per_hour(price * self._square)

    def parabola(self, name: str, coefficient: np.ndarray, argument: Linear) -> Linear:
        return coefficient * self._square

    @cached_property
    def _square(self) -> Linear:
        """Of each generator's output: it lies above its tangents and below its chord."""
        fleet, (units, size) = self._fleet, self._fleet.curved
        least, most = fleet.least[:, units], fleet.most[:, units]
        square, p, on = self.variable("square_mw", among=units), self.column(Generators, "p_mw"), self._on

        def line_through(first: np.ndarray, second: np.ndarray) -> Linear:
            return ((first + second) * p[:, units] - first * second * on[:, units]) / size

        self.require("chord_mw", square <= line_through(least, most), units)
        for number, part in enumerate(_FIRST_TANGENTS):
            touch = least + part * (most - least)
            self.require(f"tangent_{number}_mw", square >= line_through(touch, touch), units)
        return (size * square).summed_by(units, p.shape[1])

    def curve(self, name: str, curve: CurveTerms) -> None:
        """Each pipe carries any flow up to what its ends' pressure limits could drive."""
        if not isinstance(curve, Weymouth):
            return super().curve(name, curve)
        least, most = Pipes.of(self.case).flow_range
        self.limit("flow_by_pressure_max_t_per_h", curve.flow <= most)
        self.limit("backflow_by_pressure_max_t_per_h", curve.flow >= least)
        return None

    def _add_kind(self, kind: Element) -> None:
        super()._add_kind(kind)
        if isinstance(kind, Generators):
            self._limit_starts_and_stops()
        if isinstance(kind, GasNodes):
            # What pressures add to the cost of each period, as far as dispatches have shown it.
            self.pay_per_hour(self.variable("congestion", at_least=0, among=np.zeros(1, int)))


def _lately(switch: Linear, lengths: np.ndarray) -> Linear:
    """The sum over each unit's last so many periods. `lengths` is periods x generators."""
    back = np.arange(int(lengths.max()))[:, None]
    earlier = np.arange(switch.shape[0]) - back
    return (switch[np.maximum(earlier, 0)] * ((earlier >= 0)[..., None] & (back[..., None] < lengths))).sum()
