"""What an element builds its part of the model with, and the program that all the parts make."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import fields, replace
from math import prod
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from jccopf.chance.curtailment import CurtailedExtremes
from jccopf.elements import elements_of
from jccopf.elements.chance import SIDES
from jccopf.elements.element import Element
from jccopf.elements.generators import Generators
from jccopf.elements.grid import grid_of
from jccopf.elements.linear import Curve, Linear, Numbers, Parabola, Rule, SharedSwings, Swings
from jccopf.elements.wind_farms import WindFarms
from jccopf.program.program import Affine, Block, Key, Layout, Program, Window, typical_sizes, unit_of

Bound = str | Numbers | None  # a column of the kind's table, which makes it a limit; or any numbers
Among = np.ndarray | None  # the positions of some of the kind's elements; None is all

# A big-M row is a little looser than the limit beside it, so that it never takes a part of that limit's shadow price.
_BIG_M_ROOM = 1.001


class Running(NamedTuple):
    """Which generators are on, and how far each may rise and fall into each period."""

    on: Linear | np.ndarray
    rise: Linear | np.ndarray
    fall: Linear | np.ndarray


class _Stack:
    """Named arrays laid end to end, each column by column."""

    def __init__(self) -> None:
        self.blocks: list[Block] = []
        self.size = 0
        self._entries: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._offsets: list[tuple[np.ndarray, np.ndarray]] = []

    def block(self, table: str, name: str, ids: pd.Index, shape: tuple[int, ...], **facts: object) -> Block:
        start, self.size = self.size, self.size + prod(shape)
        self.blocks.append(Block(table, name, ids, shape, slice(start, self.size), **facts))  # type: ignore[arg-type]
        return self.blocks[-1]

    def add(self, rows: np.ndarray, term: Linear) -> None:
        kept = term.factors != 0
        self._entries.append(((kept * rows)[kept], term.unknowns[kept], term.factors[kept]))
        self._offsets.append((rows.ravel(), term.offset.ravel()))

    def affine(self, width: int) -> Affine:
        if not self._entries:
            return Affine(sp.csr_array((self.size, width)), np.zeros(self.size))
        rows, columns, factors = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sp.csr_array((factors, (rows.astype(np.int32), columns)), shape=(self.size, width))
        matrix.eliminate_zeros()
        places, offsets = map(np.concatenate, zip(*self._offsets, strict=True))
        return Affine(matrix, np.bincount(places, offsets, minlength=self.size))


class Builder:
    """Arrays are periods x elements, and a name ends in its unit.

    A `limit` is one of the user's numbers: it is listed when it binds, and may be what a case is short of. What is
    `require`d holds whatever the numbers are. Line limits are in neither: a method adds them once they are broken.
    """

    def __init__(self, window: Window, chooses_shares: bool = False) -> None:
        self.window, (self.case, self.margins), self._chooses_shares = window, window, chooses_shares
        self.elements, self.curtails = elements_of(self.case), self.margins.curtails
        self._building: list[Element] = []
        self._built: set[str] = set()
        self._unknowns, self._rows, self._outputs, self._terms = _Stack(), _Stack(), _Stack(), _Stack()
        self._columns: dict[Key, Linear] = {}
        self._curves: dict[Key, tuple[Curve, list[Block]]] = {}
        self._injections: dict[str, list[tuple[np.ndarray, Linear]]] = defaultdict(list)
        self._shares: dict[str, Linear | np.ndarray] = {}
        # The kinds of limit share their reliefs and their moves where they share their risks.
        self._reliefs: dict[tuple, tuple[np.ndarray, Linear]] = {}
        self._made: dict[tuple, Linear] = {}
        self._costs: list[Linear] = []
        self._squares: list[Linear] = []
        self._sums: list[Key] = []

    # For an element's `build`

    def variable(
        self, name: str, at_least: Bound = None, at_most: Bound = None, among: Among = None, is_rare: bool = False
    ) -> Linear:
        """One for each period and element. A rare one mostly sits at its lower bound."""
        ids = self._ids(among)
        unknown = self.unknowns(name, ids, is_rare)
        for bound, sign, word in ((at_least, -1, "least"), (at_most, 1, "most")):
            if isinstance(bound, str):
                stated = self._kind.derated(bound) if bound in self._kind.capacities else getattr(self._kind, bound)
                stated = stated[..., slice(None) if among is None else among]
                self.limit(bound, sign * unknown <= sign * stated, among)
            elif bound is not None:
                self.require(f"{word}_{name}", sign * unknown <= sign * bound, among)
        return self.output(name, unknown, among)

    def unknowns(self, name: str, ids: pd.Index, is_rare: bool = False) -> Linear:
        """Free unknowns that are no column of a result."""
        block = self._unknowns.block(self._kind.table, name, ids, (self.case.periods, len(ids)), is_rare=is_rare)
        return Linear(block.places[None].astype(np.int32), np.ones((1, *block.shape)), np.zeros(block.shape))

    def switch(self, name: str, among: Among = None) -> Linear:
        """An unknown that must be 0 or 1 in each period. The method searches over its values."""
        switch = self.variable(name, at_least=0, at_most=1, among=among)
        self._unknowns.blocks[-1] = replace(self._unknowns.blocks[-1], is_switch=True)
        return switch

    def exclusive(
        self, name: str, first: Linear, second: Linear, most: tuple[Numbers, Numbers], among: Among = None
    ) -> Linear:
        """Let at most one of two non-negative amounts be positive. Gives the switch, which is 1 for the first.

        `most` holds finite upper bounds on the two amounts, which other rows must enforce.
        """
        switch = self.switch(name, among)
        self._add_rule(f"{name}_first", first <= _BIG_M_ROOM * most[0] * switch, among, is_switch=True)
        self._add_rule(f"{name}_second", second <= _BIG_M_ROOM * most[1] * (1 - switch), among, is_switch=True)
        return switch

    def running_sum(
        self, name: str, start: np.ndarray, gain: Linear, at_least: Bound = None, at_most: Bound = None
    ) -> None:
        """A level that only adds up its gains. A method may leave it out until one of its bounds binds."""
        level = self.variable(name, at_least, at_most)
        self.require(name, level - level.before(start) == gain)
        self._sums.append((self._kind.table, name))

    def output(self, name: str, value: Linear | np.ndarray, among: Among = None, column: str = "") -> Linear:
        """Name an array, for other kinds and for `extend`. It fills the result `column`, by default of its name."""
        ids = self._ids(among)
        term = self._columns[self._kind.table, name] = Linear.of(value, (self.case.periods, len(ids)))
        block = self._outputs.block(self._kind.table, name, ids, term.shape, among=among, column=column or name)
        self._outputs.add(block.places, term)
        return term

    def column(self, kind: type[Element], name: str) -> Linear:
        """A variable or an output of another kind."""
        self._build(kind.of(self.case))
        return self._columns[kind.table, name]

    def limit(self, name: str, rule: Rule, among: Among = None, is_rare: bool = False) -> None:
        """A rare one seldom binds, and a method may leave it out until it does."""
        self._add_rule(name, rule, among, is_limit=True, is_rare=is_rare)

    def require(self, name: str, rule: Rule, among: Among = None) -> None:
        self._add_rule(name, rule, among)

    def target(self, name: str, rule: Rule) -> None:
        """A limit on a stock at the end of the horizon."""
        self.limit(name, rule)

    def reserve(self, name: str, need: Linear | np.ndarray) -> Linear:
        """A result column of the kind's `reserves`, which is at least what the errors `need`."""
        spare = self.variable(f"spare_{self._kind.reserves[name]}_mw")
        self.require(name, spare >= 0)
        return self.output(name, spare + need)

    def curve(self, name: str, curve: Curve) -> None:
        """What is not convex is handed over as data, for each method to treat in its own way."""
        blocks = []
        for term in (getattr(curve, field.name) for field in fields(curve)[:-1]):
            blocks.append(self._terms.block(self._kind.table, name, self._kind.ids, term.shape))
            self._terms.add(blocks[-1].places, term)
        self._curves[self._kind.table, name] = curve, blocks

    def parabola(self, name: str, coefficient: np.ndarray, argument: Linear) -> Linear:
        """coefficient·argument², as an equality."""
        among = np.flatnonzero(coefficient)
        value = self.variable(name, among=among)
        self.curve(name, Parabola(value, argument[:, among], np.broadcast_to(coefficient[among], value.shape)))
        return value.summed_by(among, len(coefficient))

    def pay_per_hour(self, cost: Linear) -> None:
        self._costs.append(cost)

    def pay_for_square(self, price: np.ndarray, variable: Linear) -> None:
        """price·variable² for each hour."""
        self._squares.append(price * variable)

    def inject_power(self, column: str, power: Linear, among: Among = None) -> None:
        """At the buses that a column names."""
        self._inject("power", column, power, among)

    def inject_gas(self, column: str, gas: Linear, among: Among = None) -> None:
        self._inject("gas", column, gas, among)

    def running(self, units: Generators) -> Running:
        return Running(units.on, *units.ramp_limits)

    def shares(self, where: np.ndarray | bool = True) -> Linear | np.ndarray:
        """Each element's share of its island's error. Where the dispatch chooses them, only those `where` get one."""
        kind, given = self._kind, self.margins.shares[self._kind.table]
        shares = self._shares[kind.table] = self._shares_from(given, where)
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
        shares, elements = self.shares_of(kind), kind.of(self.case)
        if not self.curtails:
            return [shares * np.maximum(swing, 0) for swing in self.margins.swings(elements, limits, sides)]
        return [self._curtailed_move(elements, shares, limits, *own) for own in zip(SIDES, sides, strict=True)]

    def _curtailed_move(
        self, elements: Element, shares: Linear | np.ndarray, limits: str, side: str, at: str
    ) -> Linear:
        (whole, relief), members = self._relief(limits, side, at), self.margins.exposure.members(elements)
        swing = (whole - relief)[:, members.argmax(axis=1)] * members.any(axis=1)
        if not isinstance(shares, Linear):
            return shares * swing
        if (key := (id(relief), elements.table)) not in self._made:
            self._made[key] = self._product(f"{elements.table}_{limits}_{side}_move_mw", elements, shares, swing)
        return self._made[key]

    def _relief(self, limits: str, side: str, at: str) -> tuple[np.ndarray, Linear]:
        """Each uncertain island's whole shortfall (up) or surplus, and how much of that the spill takes away."""
        exposure, extremes = self.margins.exposure, self.margins.extremes
        risk, count = extremes.risk(limits, at), len(exposure.uncertain_islands)
        risk = risk[:, :count] if isinstance(risk, np.ndarray) else risk  # the islands' sums come first
        if (key := (side, np.asarray(risk).tobytes())) not in self._reliefs:
            passed, totals = self.column(WindFarms, "passed"), exposure.totals * (-1 if side == "up" else 1)
            # With no swing left, no share is better than another. So free shares have a relief of their own, which
            # no start at the given shares sets, and their search begins at the whole swing.
            name = f"{limits}_{side}_relief{'_by_shares' * self._chooses_shares}_mw"
            whole = np.maximum(extremes(totals, risk), 0)
            self._reliefs[key] = whole, (relief := self.variable(name, at_most=whole, among=np.zeros(count, int)))
            of_passed = CurtailedExtremes(extremes, totals, risk, exposure.farms)
            self.curve(
                name, Swings((whole - relief)[:, np.tile(np.arange(count), of_passed.copies)], passed, of_passed)
            )
        return self._reliefs[key]

    def _product(self, name: str, elements: Element, shares: Linear, swing: Linear) -> Linear:
        """At least shares·swing."""
        move = self.variable(name, at_least=0, among=np.zeros(len(elements), int))
        self.curve(name, SharedSwings(-move, shares, swing, np.eye(len(elements))))
        return move

    # Putting it together

    def program(self) -> Program:
        for kind in self.elements:
            self._build(kind)
        self._balance()
        case, width, sizes = self.case, self._unknowns.size, typical_sizes(self.case)
        variables, rules = self._unknowns.blocks, self._rows.blocks
        layout = Layout(
            tuple(variables),
            tuple(rules),
            tuple(self._outputs.blocks),
            is_equality=_spread(rules, [block.is_equality for block in rules], bool),
            rare_columns=_spread(variables, [block.is_rare for block in variables], bool),
            rare_rows=_spread(rules, [block.is_rare for block in rules], bool),
            stocks=tuple(self._sums),
            row_tolerance=_spread(rules, [_tolerance(block.name, case.periods) for block in rules], float),
            sizes=sizes,
            scale=_spread(variables, [sizes[unit_of(block.name)] for block in variables], float),
        )
        terms, curves = self._terms.affine(width), {}
        for key, (curve, blocks) in self._curves.items():
            parts = {field.name: terms.part(block.span) for field, block in zip(fields(curve), blocks, strict=False)}
            curves[key] = replace(curve, **parts)  # type: ignore[arg-type]
        linear, squares = (case.period_hours * _slopes(costs, width) for costs in (self._costs, self._squares))
        fixed, squared = case.period_hours * sum(cost.offset.sum() for cost in self._costs), np.flatnonzero(squares)
        hessian = sp.csr_array((2 * squares[squared], (squared, squared)), shape=(width, width))
        rows, outputs = self._rows.affine(width), self._outputs.affine(width)
        return Program(self.window, layout, rows, curves, outputs, linear, hessian, float(fixed))

    @property
    def _kind(self) -> Element:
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
        return self._kind.ids if among is None else self._kind.ids[among]

    def _add_rule(self, name: str, rule: Rule, among: Among, **facts: bool) -> None:
        ids, shape = self._ids(among), rule.excess.shape
        block = self._rows.block(self._kind.table, name, ids, shape, is_equality=rule.is_equality, **facts)
        self._rows.add(block.places, rule.excess)

    def _inject(self, what: str, column: str, amount: Linear, among: Among) -> None:
        places = self._kind.at(column)[slice(None) if among is None else among]
        if (is_placed := places >= 0).any():
            self._injections[what].append((places[is_placed], amount if is_placed.all() else amount[:, is_placed]))

    def _shares_from(self, given: np.ndarray, where: np.ndarray | bool) -> Linear | np.ndarray:
        if not self._chooses_shares:
            return given
        is_free = self.margins.exposure.members(self._kind).any(axis=1)
        # The sum keeps each share under 1, so the solver needs no bound of its own for that.
        most = np.where(is_free, np.where(self._kind.may_respond() & where, np.inf, 0), given)
        return self.variable("participation", at_least=np.where(is_free, 0, given), at_most=most)

    def _balance(self) -> None:
        case, grid, periods = self.case, grid_of(self.case), self.case.periods
        islands = case.buses.index[np.unique(grid.island_of_bus, return_index=True)[1]]

        def gather(what: str, stack: _Stack, key: Key, ids: pd.Index, group: np.ndarray | None, **facts: bool) -> None:
            if self._injections[what]:
                rows = stack.block(key[0], key[1], ids, (periods, len(ids)), **facts).places
                for places, amount in self._injections[what]:
                    places = places if group is None else group[places]
                    stack.add(rows[:, places[places >= 0]], amount if (places >= 0).all() else amount[:, places >= 0])

        balance = {"is_limit": True, "is_equality": True}
        gather("power", self._outputs, ("buses", "injection_mw"), case.buses.index, None)
        gather("power", self._rows, ("islands", "balance_mw"), islands, grid.island_of_bus, **balance)
        gather("gas", self._rows, ("gas_nodes", "balance_t_per_h"), case.gas_nodes.index, None, **balance)
        if self._injections["shares"]:
            gather("shares", self._outputs, ("buses", "participation"), case.buses.index, None)
            uncertain = self.margins.exposure.uncertain_islands
            group = np.full(grid.islands, -1)
            group[uncertain] = np.arange(len(uncertain))
            key, ids = ("islands", "shares_sum_to_one"), islands[uncertain]
            gather("shares", self._rows, key, ids, group[grid.island_of_bus], is_equality=True)
            self._rows.add(self._rows.blocks[-1].places, Linear.of(-1.0, (periods, len(ids))))


def _slopes(terms: list[Linear], width: int) -> np.ndarray:
    return sum((np.bincount(term.unknowns.ravel(), term.factors.ravel(), width) for term in terms), np.zeros(width))


def _tolerance(name: str, periods: int) -> float:
    # The error in a storage's level adds up over the periods. Rows with no unit are about shares.
    return {"": 1e-7, "t": 3e-4 / periods}.get(unit_of(name), 1e-4)


def _spread(blocks: list[Block], per_block: list, dtype: type) -> np.ndarray:
    return np.repeat(np.array(per_block, dtype=dtype), [block.span.stop - block.span.start for block in blocks])
