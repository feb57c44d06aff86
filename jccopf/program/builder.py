"""What an element builds its part of the model with, and the program that all the parts make."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import fields
from typing import NamedTuple

import numpy as np
import pandas as pd

from jccopf.case.case import Case
from jccopf.chance.curtailment import CurtailedExtremes
from jccopf.chance.margins import Margins
from jccopf.elements import elements_of
from jccopf.elements.chance import SIDES
from jccopf.elements.element import Element
from jccopf.elements.gas_nodes import GasNodes
from jccopf.elements.generators import Generators
from jccopf.elements.grid import grid_of
from jccopf.elements.interfaces import Among, Bound
from jccopf.elements.linear import CurveTerms, Linear, Numbers, Parabola, Role, Rule, SharedSwings, Swings
from jccopf.elements.reserve_products import ReserveProviders
from jccopf.elements.wind_farms import WindFarms
from jccopf.program.affine import diagonal
from jccopf.program.curves import CURVES
from jccopf.program.layout import Block, Key, Layout
from jccopf.program.program import Program
from jccopf.program.sizes import typical_sizes
from jccopf.program.structure import Stack, Structure

POWER_BALANCE: Key = ("islands", "balance_mw")
GAS_BALANCE: Key = ("gas_nodes", "balance_t_per_h")
INJECTIONS: Key = ("buses", "injection_mw")

# A big-M row is a little looser than the limit beside it, so that it never takes a part of that limit's shadow price.
_BIG_M_ROOM = 1.001
MARGIN_ROLES = {"up": Role.MARGIN_UP, "down": Role.MARGIN_DOWN}
_SHORT_HORIZON = 36  # up to so many periods, a solver's own ordering factors the QP as well as ours


class Window(NamedTuple):
    """The numbers that one program is built from."""

    case: Case
    margins: Margins


class Running(NamedTuple):
    """Which generators are on, and how far each may rise and fall into each period."""

    on: Linear | np.ndarray
    rise: Linear | np.ndarray
    fall: Linear | np.ndarray


class Builder:
    """Arrays are periods x elements, and a name ends in its unit.

    A `limit` is one of the user's numbers: it is listed when it binds, and may be what a case is short of. What is
    `require`d holds whatever the numbers are. Line limits are neither: `jccopf.limits` adds them as lazy rows.
    """

    def __init__(self, window: Window, chooses_shares: bool = False, structure: Structure | None = None) -> None:
        self.window = window
        self.case, self.margins = window
        self.elements = elements_of(self.case)
        self.curtails = self.margins.curtails
        self._chooses_shares = chooses_shares
        self._structure = structure or Structure()
        self._building: list[Element] = []
        self._built: set[str] = set()
        self._unknowns = Stack()
        self._rows = Stack()
        self._outputs = Stack()
        self._curve_terms = Stack()
        self._curves: list[tuple[Block, CurveTerms, list[Block]]] = []
        self._columns: dict[Key, Linear] = {}
        self._selected_ids: dict[tuple, pd.Index] = {}
        self._injections: dict[str, list[tuple[np.ndarray, Linear]]] = defaultdict(list)
        self._shares: dict[str, Linear | np.ndarray] = {}
        # Kinds of limit that have the same risks also have the same reliefs and moves.
        self._reliefs: dict[tuple, tuple[np.ndarray, Linear]] = {}
        self._moves: dict[tuple, Linear] = {}
        self._costs: list[Linear] = []
        self._squares: list[Linear] = []
        self._tie_breaks: list[Linear] = []
        self._running_sums: list[Key] = []

    # For an element's `build`

    def variable(
        self,
        name: str,
        at_least: Bound = None,
        at_most: Bound = None,
        among: Among = None,
        is_lazy: bool = False,
        role: Role = Role.PLAIN,
    ) -> Linear:
        """One unknown for each period and element. A lazy one mostly sits at its lower bound."""
        side = self._kind.reserves.get(name)
        unknown = self.unknowns(name, self._ids(among), is_lazy, Role.RESERVE if side else role)
        for bound, keeps_to, word in ((at_least, unknown.__ge__, "least"), (at_most, unknown.__le__, "most")):
            if isinstance(bound, str):
                stated = self._kind.derated(bound) if bound in self._kind.capacities else getattr(self._kind, bound)
                stated = stated[..., slice(None) if among is None else among]
                self.limit(bound, keeps_to(stated), among)
            elif bound is not None:
                bound_role = MARGIN_ROLES[side] if side and word == "least" else Role.PLAIN
                self._add_rule(f"{word}_{name}", keeps_to(bound), among, bound_role)
        return self.output(name, unknown, among)

    def unknowns(self, name: str, ids: pd.Index, is_lazy: bool = False, role: Role = Role.PLAIN) -> Linear:
        """Free unknowns that are no column of a result."""
        shape = (self.case.periods, len(ids))
        block = self._unknowns.append(Block(self._kind.table, name, ids, shape, role=role, is_lazy=is_lazy))
        return Linear(block.places[None].astype(np.int32), np.ones((1, *shape)), np.zeros(shape))

    def switch(self, name: str, among: Among = None) -> Linear:
        """An unknown that must be 0 or 1 in each period. The method searches over its values."""
        return self.variable(name, at_least=0, at_most=1, among=among, role=Role.SWITCH)

    def exclusive(
        self, name: str, first: Linear, second: Linear, most: tuple[Numbers, Numbers], among: Among = None
    ) -> Linear:
        """Let at most one of two non-negative amounts be positive. Gives the switch, which is 1 for the first.

        `most` holds finite upper bounds on the two amounts, which other rows must enforce.
        """
        switch = self.switch(name, among)
        self._add_rule(f"{name}_first", first <= _BIG_M_ROOM * most[0] * switch, among, Role.EXCLUSION)
        self._add_rule(f"{name}_second", second <= _BIG_M_ROOM * most[1] * (1 - switch), among, Role.EXCLUSION)
        return switch

    def running_sum(
        self, name: str, start: np.ndarray, gain: Linear, at_least: Bound = None, at_most: Bound = None
    ) -> None:
        """A level that only adds up its gains. A method may leave it out until one of its bounds binds."""
        level = self.variable(name, at_least, at_most)
        self.require(name, level - level.before(start) == gain)
        self._running_sums.append((self._kind.table, name))

    def reserve(self, name: str, need: Linear | np.ndarray) -> Linear:
        """A result column of the kind's `reserves`, which is at least what the errors `need`.

        It is written as the need plus a spare part, which costs the solver nothing unless something pays for it.
        """
        spare = self.variable(f"spare_{self._kind.reserves[name]}_mw", role=Role.RESERVE)
        self.require(name, spare >= 0)
        return self.output(name, spare + need)

    def output(self, name: str, value: Linear | np.ndarray, among: Among = None, column: str = "") -> Linear:
        """Name an array, for other kinds and for `extend`. It fills the result `column`, by default of its name."""
        table = self._kind.table
        ids = self._ids(among)
        term = self._columns[table, name] = Linear.of(value, (self.case.periods, len(ids)))
        role = Role.RESERVE if name in self._kind.reserves else Role.PLAIN
        block = self._outputs.append(Block(table, name, ids, term.shape, role=role, column=column or name, among=among))
        self._outputs.add(block.places, term)
        return term

    def column(self, kind: type[Element], name: str) -> Linear:
        """A variable or an output of another kind."""
        self._build(kind.of(self.case))
        return self._columns[kind.table, name]

    def limit(self, name: str, rule: Rule, among: Among = None, is_lazy: bool = False) -> None:
        """A lazy one seldom binds, and a method may leave it out until it does."""
        self._add_rule(name, rule, among, Role.LIMIT, is_lazy)

    def target(self, name: str, rule: Rule) -> None:
        """A limit on a stock at the end of the horizon."""
        self._add_rule(name, rule, None, Role.TARGET)

    def require(self, name: str, rule: Rule, among: Among = None) -> None:
        """A rule that bears the name of one of the kind's `reserves` is that reserve's margin."""
        self._add_rule(name, rule, among, self._role_of(name))

    def curve(self, name: str, curve: CurveTerms) -> None:
        """Hand over what is not convex as data, for each method to treat in its own way."""
        table = self._kind.table
        ids = self._kind.ids
        term_blocks = []
        for field in fields(curve)[:-1]:
            term = getattr(curve, field.name)
            term_blocks.append(self._curve_terms.append(Block(table, name, ids, term.shape)))
            self._curve_terms.add(term_blocks[-1].places, term)
        self._curves.append(
            (Block(table, name, ids, term_blocks[0].shape, role=self._role_of(name)), curve, term_blocks)
        )

    def parabola(self, name: str, coefficient: np.ndarray, argument: Linear) -> Linear:
        """coefficient·argument², as an equality."""
        among = np.flatnonzero(coefficient)
        value = self.variable(name, among=among)
        self.curve(name, Parabola(value, argument[:, among], np.broadcast_to(coefficient[among], value.shape)))
        return value.summed_by(among, len(coefficient))

    def pay_per_hour(self, cost: Linear) -> None:
        self._costs.append(cost)

    def break_ties(self, cost: Linear) -> None:
        """Pay a small cost for each hour that is no part of a result's, to choose among dispatches of equal cost."""
        self.pay_per_hour(cost - cost.offset)
        self._tie_breaks.append(cost)

    def pay_for_square(self, price: np.ndarray, variable: Linear) -> None:
        """Pay price·variable² for each hour."""
        self._squares.append(price * variable)

    def inject_power(self, column: str, power: Linear, among: Among = None) -> None:
        """Inject at the buses that a column names."""
        self._inject("power", column, power, among)

    def injected_power(self) -> Linear:
        """What has been injected at each bus. It is whole only in a kind's `build_last`."""
        count = len(self.case.buses)
        at_buses = (amount.summed_by(places, count) for places, amount in self._injections["power"])
        return sum(at_buses, Linear.of(0.0, (self.case.periods, count)))

    def inject_gas(self, column: str, gas: Linear, among: Among = None) -> None:
        """Inject at the gas nodes that a column names."""
        self._inject("gas", column, gas, among)

    def running(self, units: Generators) -> Running:
        return Running(units.on, *units.ramp_limits)

    def product_reserves(self) -> tuple[Linear, Linear] | None:
        """What each generator holds of all reserve products, up and down. None where none is asked for."""
        providers = ReserveProviders.of(self.case)
        if not providers.are_asked:
            return None
        held = self.column(ReserveProviders, "reserve_mw")
        up, down = (held.summed_by(units, len(self.case.generators)) for units in providers.units_by_side())
        return up, down

    def shares(self, where: np.ndarray | bool = True) -> Linear | np.ndarray:
        """Each element's share of its island's error. Where the dispatch chooses them, only those `where` get one."""
        table = self._kind.table
        shares = self._shares[table] = self._shares_from(self.margins.shares[table], where)
        if isinstance(shares, Linear):
            self._inject("shares", "bus", shares, None)
        else:
            self.output("participation", shares)
        return shares

    def shares_of(self, kind: type[Element]) -> Linear | np.ndarray:
        self._build(kind.of(self.case))
        return self._shares[kind.table]

    def moves(self, kind: type[Element], limits: str, sides: tuple[str, ...] = SIDES) -> list[Linear | np.ndarray]:
        """Each element's share of its island's shortfall and surplus, at the risks of a kind of limit's two sides."""
        shares = self.shares_of(kind)
        elements = kind.of(self.case)
        if not self.curtails:
            return [shares * np.maximum(swing, 0) for swing in self.margins.swings(elements, limits, sides)]
        return [
            self._curtailed_move(elements, shares, limits, side, risk_side)
            for side, risk_side in zip(SIDES, sides, strict=True)
        ]

    def _curtailed_move(
        self, elements: Element, shares: Linear | np.ndarray, limits: str, side: str, risk_side: str
    ) -> Linear:
        """One of the `moves`, where the spill shrinks the errors. `risk_side` is the limits' side that it serves."""
        whole, relief = self._relief(limits, side, risk_side)
        members = self.margins.exposure.members(elements)
        swing = (whole - relief)[:, members.argmax(axis=1)] * members.any(axis=1)
        if not isinstance(shares, Linear):
            return shares * swing
        if (key := (id(relief), elements.table)) not in self._moves:
            # The move is at least shares·swing.
            name = f"{elements.table}_{limits}_{side}_move_mw"
            move = self._moves[key] = self.variable(name, at_least=0, among=np.zeros(len(elements), int))
            self.curve(name, SharedSwings(-move, shares, swing, np.eye(len(elements))))
        return self._moves[key]

    def _relief(self, limits: str, side: str, risk_side: str) -> tuple[np.ndarray, Linear]:
        """Each uncertain island's whole shortfall (up) or surplus (down), and how much of that the spill takes away."""
        exposure = self.margins.exposure
        extremes = self.margins.extremes
        count = len(exposure.uncertain_islands)
        risk = extremes.risk(limits, risk_side)
        risk = risk[:, :count] if isinstance(risk, np.ndarray) else risk  # the islands' sums come first
        if (key := (side, np.asarray(risk).tobytes())) not in self._reliefs:
            passed = self.column(WindFarms, "passed")
            totals = exposure.totals * (-1 if side == "up" else 1)
            # With no swing left, no share is better than another. So free shares have a relief of their own, which
            # no start at the given shares sets, and their search begins at the whole swing.
            name = f"{limits}_{side}_relief{'_by_shares' * self._chooses_shares}_mw"
            whole = np.maximum(extremes(totals, risk), 0)
            relief = self.variable(name, at_most=whole, among=np.zeros(count, int))
            self._reliefs[key] = whole, relief
            of_passed = CurtailedExtremes(extremes, totals, risk, exposure.farms)
            swings = (whole - relief)[:, np.tile(np.arange(count), of_passed.copies)]
            self.curve(name, Swings(swings, passed, of_passed))
        return self._reliefs[key]

    # Putting it together

    def program(self) -> Program:
        """The elements' part of the program. `jccopf.limits.formulate` adds the lazy rows."""
        for kind in self.elements:
            self._build(kind)
        for kind in self.elements:
            self._building.append(kind)
            kind.build_last(self)
            self._building.pop()
        self._add_balances()
        structure = self._structure
        width = self._unknowns.size
        hours = self.case.period_hours
        variables, rules, outputs = (tuple(stack.blocks) for stack in (self._unknowns, self._rows, self._outputs))
        layout = structure.layout(Layout(self.case.periods, variables, rules, outputs, tuple(self._running_sums)))
        terms = structure.affine("curve terms", self._curve_terms, width)
        curves = tuple(
            CURVES[type(curve)](
                block, tuple(terms[term.span] for term in term_blocks), getattr(curve, fields(curve)[-1].name)
            )
            for block, curve, term_blocks in self._curves
        )
        hessian = diagonal(2 * hours * _slopes(self._squares, width))
        hessian.eliminate_zeros()
        return Program(
            layout=layout,
            rows=structure.affine("rows", self._rows, width),
            curves=curves,
            outputs=structure.affine("outputs", self._outputs, width),
            linear_cost=hours * _slopes(self._costs, width),
            quadratic_cost=hessian,
            fixed_cost=float(hours * sum(cost.offset.sum() for cost in self._costs)),
            sizes=typical_sizes(self.case),
            tie_breaks=hours * _slopes(self._tie_breaks, width),
            separators=self._separators(layout),
        )

    @property
    def _kind(self) -> Element:
        """The kind whose `build` is running."""
        return self._building[-1]

    def _build(self, kind: Element) -> None:
        if kind.table not in self._built:
            self._built.add(kind.table)
            self._building.append(kind)
            self._add_kind(kind)
            self._building.pop()

    def _add_kind(self, kind: Element) -> None:
        kind.build(self)

    def _ids(self, among: Among) -> pd.Index:
        if among is None:
            return self._kind.ids
        if (key := (self._kind.table, among.dtype, among.tobytes())) not in self._selected_ids:
            self._selected_ids[key] = self._kind.ids[among]
        return self._selected_ids[key]

    def _role_of(self, name: str) -> Role:
        return MARGIN_ROLES.get(self._kind.reserves.get(name, ""), Role.PLAIN)

    def _add_rule(self, name: str, rule: Rule, among: Among, role: Role, is_lazy: bool = False) -> None:
        table = self._kind.table
        ids = self._ids(among)
        shape = rule.excess.shape
        block = self._rows.append(
            Block(table, name, ids, shape, role=role, is_equality=rule.is_equality, is_lazy=is_lazy)
        )
        self._rows.add(block.places, rule.excess)

    def _inject(self, what: str, column: str, amount: Linear, among: Among) -> None:
        places = self._kind.at(column)[slice(None) if among is None else among]
        if (is_placed := places >= 0).any():
            self._injections[what].append((places[is_placed], amount if is_placed.all() else amount[:, is_placed]))

    def _shares_from(self, stated: np.ndarray, where: np.ndarray | bool) -> Linear | np.ndarray:
        if not self._chooses_shares:
            return stated
        is_free = self.margins.exposure.members(self._kind).any(axis=1)
        # The sum keeps each share under 1, so the solver needs no bound of its own for that.
        most = np.where(is_free, np.where(self._kind.may_respond() & where, np.inf, 0), stated)
        return self.variable("participation", at_least=np.where(is_free, 0, stated), at_most=most)

    def _add_balances(self) -> None:
        """Power balances in each island, gas at each node, and each uncertain island's shares sum to 1."""
        buses = self.case.buses.index
        grid = grid_of(self.case)
        islands = buses[np.unique(grid.island_of_bus, return_index=True)[1]]
        self._gather("power", self._outputs, INJECTIONS, buses)
        self._gather("power", self._rows, POWER_BALANCE, islands, grid.island_of_bus, Role.POWER_BALANCE)
        self._gather("gas", self._rows, GAS_BALANCE, self.case.gas_nodes.index, role=Role.GAS_BALANCE)
        if self._injections["shares"]:
            self._gather("shares", self._outputs, ("buses", "participation"), buses)
            uncertain = self.margins.exposure.uncertain_islands
            rank = np.full(grid.islands, -1)
            rank[uncertain] = np.arange(len(uncertain))
            self._gather(
                "shares", self._rows, ("islands", "shares_sum_to_one"), islands[uncertain], rank[grid.island_of_bus]
            )
            self._rows.add(self._rows.blocks[-1].places, Linear.of(-1.0, (self.case.periods, len(uncertain))))

    def _gather(
        self,
        what: str,
        stack: Stack,
        key: Key,
        ids: pd.Index,
        groups: np.ndarray | None = None,
        role: Role = Role.PLAIN,
    ) -> None:
        """Sum the injections at each bus or node; or in the group that each belongs to, where -1 is none."""
        if not self._injections[what]:
            return
        block = Block(*key, ids, (self.case.periods, len(ids)), role=role, is_equality=stack is self._rows)
        rows = stack.append(block).places
        for places, amount in self._injections[what]:
            places = places if groups is None else groups[places]
            is_placed = places >= 0
            stack.add(rows[:, places[is_placed]], amount if is_placed.all() else amount[:, is_placed])

    def _separators(self, layout: Layout) -> tuple[np.ndarray, ...]:
        """The pressures of every few periods, where the horizon is longer than the gas network is wide."""
        nodes = len(self.case.gas_nodes)
        if not len(self.case.pipes) or layout.periods <= max(nodes, _SHORT_HORIZON):
            return ()
        return tuple(layout.variable((GasNodes.table, "pressure_bar")).places[:: max(6, nodes // 6)])


def _slopes(terms: list[Linear], width: int) -> np.ndarray:
    if not terms:
        return np.zeros(width)
    unknowns = np.concatenate([term.unknowns for term in terms], axis=None)
    return np.bincount(unknowns, np.concatenate([term.factors for term in terms], axis=None), width).astype(float)
