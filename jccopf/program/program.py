"""The whole optimisation problem, as sparse matrices over one vector of unknowns. A method reads nothing else.

minimise    fixed_cost + linear_cost·x + x·quadratic_cost·x / 2
subject to  rows(x) = 0, or ≤ 0
            every curve                     (not convex)
            every lazy row ≤ 0              (too many to list, so they are generated once violated)
            every switch is 0 or 1
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple, Protocol

import numpy as np
import pandas as pd
import scipy.sparse as sp

from jccopf.elements.linear import Role
from jccopf.program.affine import Affine, resized
from jccopf.program.curves import Curve, CurveStack
from jccopf.program.layout import Block, Key, Layout, spread

Status = Literal["solved", "infeasible", "not_converged", "time_limit"]
# The price, in $ for each unit, at which a block of rows may be violated. None keeps the block hard, and an infinite
# entry keeps one row hard. An equality may have two prices: for a positive value, and for a negative one.
Price = float | np.ndarray | None
Pricing = Callable[[Block], Price | tuple[Price, Price]]

# A cost is next to nothing if it is below both this part of the largest, and this amount.
_NEGLIGIBLE_PART = 1e-6
_NEGLIGIBLE_DOLLARS = 0.1

SLACKS = "slacks"  # the table of the unknowns and rows that `Program.softened` adds


@dataclass(frozen=True)
class Point:
    """Values and multipliers by name, so that they can start another program: the next window's, or a freer one."""

    values: dict[Key, np.ndarray]  # of every variable and output
    multipliers: dict[Key, np.ndarray] = field(default_factory=dict)  # of rules and lazy rows, in $ for each unit
    curve_multipliers: dict[Key, np.ndarray] = field(default_factory=dict)

    @classmethod
    def at(cls, program: Program, x: np.ndarray) -> Point:
        outputs = program.outputs(x)
        return cls({block.key: block.of(outputs) for block in program.layout.outputs})

    def vector(self, program: Program, fallback: np.ndarray | None = None) -> np.ndarray:
        """The program's unknowns. Those that this point lacks are taken from the fallback, or are 0."""
        x = np.zeros(program.width) if fallback is None else fallback.copy()
        for block in program.layout.variables:
            if block.key in self.values and self.values[block.key].size == block.size:
                x[block.span] = self.values[block.key].ravel("F")
        return x

    def is_optimum_of(self, program: Program) -> bool:
        """Whether it has the multipliers of a program like this one, and is not only a guess at the values."""
        return any(rule.key in self.multipliers for rule in program.layout.rules)

    def mapped(self, change: Callable[[np.ndarray], np.ndarray], periods: int) -> Point:
        """The point with a change made to each of its arrays of periods x elements."""

        def changed(arrays: dict[Key, np.ndarray]) -> dict[Key, np.ndarray]:
            return {
                key: change(array) if array.ndim == 2 and len(array) == periods else array
                for key, array in arrays.items()
            }

        return Point(changed(self.values), changed(self.multipliers), changed(self.curve_multipliers))

    def shifted(self, periods: int, shift: int) -> Point:
        """A guess for the window `shift` periods on. Its last periods repeat this one's last."""
        later = np.minimum(np.arange(periods) + shift, periods - 1)
        return self.mapped(lambda array: array[later], periods)

    def without_slacks(self) -> Point:
        """The part of a softened program's point that the original program has too."""
        values = {key: array for key, array in self.values.items() if key[0] != SLACKS}
        multipliers = {key: array for key, array in self.multipliers.items() if key[0] != SLACKS}
        return replace(self, values=values, multipliers=multipliers)


class Pieces(NamedTuple):
    """A convex piecewise-linear term in each of some rows. Its argument is `argument·step`."""

    argument: sp.csr_array  # rows x unknowns
    slopes: np.ndarray  # rows x 2 x pieces: as the argument rises, and as it falls
    lengths: np.ndarray  # of the pieces


class RowGenerator(Protocol):
    """The state of some lazy rows during one solve. A row is active once it has been generated."""

    price: float  # of violating a row by one unit; infinite where the rows are hard
    has_pieces: bool

    def __len__(self) -> int:
        """The number of active rows."""

    def columns_in_use(self) -> np.ndarray:
        """Mark the unknowns that any of the rows may depend on."""

    def start_from(self, start: Point) -> np.ndarray:
        """Activate the rows that bind at a point. Gives the multipliers of the active rows."""

    def values(self, x: np.ndarray) -> np.ndarray:
        """Of the active rows."""

    def slopes(self, x: np.ndarray) -> sp.csr_array:
        """Of the active rows, but for their piecewise-linear terms."""

    def pieces(self, x: np.ndarray) -> Pieces:
        """The piecewise-linear terms of the active rows, if it `has_pieces`."""

    def worst_violation(self, x: np.ndarray) -> float:
        """Of all the rows, active or not."""

    def violations(self, x: np.ndarray) -> list[tuple[Block, np.ndarray]]:
        """By how much each row is violated, under the names that a user knows."""

    def drop_slack_rows(self, x: np.ndarray) -> np.ndarray:
        """Deactivate rows that have room to spare. Marks which of the active rows are kept."""

    def add_violated(self, x: np.ndarray) -> bool:
        """Activate rows that x violates, after the active ones. Returns whether there were any."""

    def named(self, multipliers: np.ndarray) -> dict[Key, np.ndarray]:
        """The active rows' multipliers, as a `Point` holds them."""


class LazyRows(Protocol):
    """Rows that are too many to list, such as the limits of all lines after all outages."""

    def generator(self, program: Program) -> RowGenerator:
        """A generator with no active row."""

    def softened(self, price_of: Callable[[Block], Price]) -> Iterable[LazyRows]:
        """The same rows, which may be violated at a price."""

    def relaxed(self, program: Program) -> Iterable[LazyRows]:
        """Linear rows that every feasible point keeps, for a lower bound."""

    def in_full(self, program: Program) -> list[tuple[Block, np.ndarray, np.ndarray]] | None:
        """All the rows of a small program, each block with its dense matrix and offset. None unless they are linear."""


@dataclass(frozen=True)
class Program:
    layout: Layout
    rows: Affine
    curves: tuple[Curve, ...]
    outputs: Affine  # every variable, and every other array that an element has named
    linear_cost: np.ndarray
    quadratic_cost: sp.csr_array  # the Hessian
    fixed_cost: float
    sizes: Mapping[str, float]  # a typical amount of each unit, so that solvers see numbers near 1
    tie_breaks: np.ndarray  # the part of the linear cost that only chooses among equal costs, for the first unknowns
    lazy: tuple[LazyRows, ...] = ()
    separators: tuple[np.ndarray, ...] = ()  # groups of unknowns, each of which cuts the horizon in two
    pinned: np.ndarray | None = None  # for each unknown, a value that it must keep, or NaN

    @property
    def width(self) -> int:
        """The number of unknowns."""
        return len(self.linear_cost)

    @cached_property
    def scale(self) -> np.ndarray:
        """A typical size of each unknown."""
        return spread(self.layout.variables, lambda block: self.sizes[block.unit], float)

    @cached_property
    def curve_stack(self) -> CurveStack:
        return CurveStack(self.curves, self.width)

    @cached_property
    def cost_sizes(self) -> np.ndarray:
        """What a typical amount of each unknown costs, without the tie-breaks."""
        slopes = abs(self.without_tie_breaks().linear_cost) + self.quadratic_cost.diagonal() * self.scale
        return slopes * self.scale

    def typical_cost(self, among: np.ndarray | bool = True) -> float:
        """The median of those costs. Slacks count only where nothing else costs, and next to nothing never does."""
        largest = self.cost_sizes.max(initial=0)
        counts = among & (self.cost_sizes > min(_NEGLIGIBLE_PART * largest, _NEGLIGIBLE_DOLLARS))
        for usual in (counts & ~self.layout.columns_with(Role.SLACK), counts):
            if usual.any():
                return float(np.median(self.cost_sizes[usual]))
        return max(largest, 1.0)

    def cost(self, x: np.ndarray) -> float:
        return float(self.fixed_cost + x @ (self.linear_cost + self.quadratic_cost @ x / 2))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self.linear_cost + self.quadratic_cost @ x

    def output(self, table: str, name: str) -> Affine | None:
        """A variable or an output as a function of the unknowns; None where the case has no such elements."""
        block = next((block for block in self.layout.outputs if block.key == (table, name)), None)
        return None if block is None else self.outputs[block.span]

    def with_unknowns(self, blocks: Iterable[Block]) -> Program:
        """Add unknowns that cost nothing, and that no row uses yet. Each is an output too."""
        variables = _appended(self.layout.variables, blocks)
        added = variables[len(self.layout.variables) :]
        count = sum(block.size for block in added)
        width = self.width + count
        new_columns = Affine.of_columns(np.arange(self.width, width), width)
        return replace(
            self,
            layout=replace(self.layout, variables=variables, outputs=_appended(self.layout.outputs, added)),
            rows=self.rows.widened(width),
            curves=tuple(curve.widened(width) for curve in self.curves),
            outputs=Affine.stacked([self.outputs, new_columns], width),
            linear_cost=np.pad(self.linear_cost, (0, count)),
            quadratic_cost=resized(self.quadratic_cost, width),
            pinned=None if self.pinned is None else np.pad(self.pinned, (0, count), constant_values=np.nan),
        )

    def with_output(self, key: Key, output: Affine) -> Program:
        layout = replace(self.layout, outputs=_appended(self.layout.outputs, [flat_block(key, len(output))]))
        return replace(self, layout=layout, outputs=Affine.stacked([self.outputs, output], self.width))

    def with_rows(self, blocks: Iterable[Block], rows: Iterable[Affine]) -> Program:
        layout = replace(self.layout, rules=_appended(self.layout.rules, blocks))
        return replace(self, layout=layout, rows=Affine.stacked([self.rows, *rows], self.width))

    def without_cost(self) -> Program:
        """The problem of finding any feasible point. With no cost, no unknown is expected to stay at its bound."""
        variables = tuple(replace(block, is_lazy=False) for block in self.layout.variables)
        return replace(
            self,
            layout=replace(self.layout, variables=variables),
            linear_cost=np.zeros(self.width),
            quadratic_cost=sp.csr_array((self.width, self.width)),
            fixed_cost=0.0,
            tie_breaks=np.zeros(0),
        )

    def softened(self, price_of: Pricing) -> Program:
        """Give a priced slack to every rule, curve and lazy row that has a price. An equality gets one for each side.

        A curve can be softened if it is an inequality whose first term enters it with a plus sign.
        """

        def both_prices(block: Block) -> tuple[Price, Price]:
            prices = price_of(block)
            over, under = prices if isinstance(prices, tuple) else (prices, prices)
            return over, under if block.is_equality else None

        slacks = [
            _Slack(block, sign, price)
            for block in (*self.layout.rules, *(curve.block for curve in self.curves))
            for sign, price in zip((1, -1), both_prices(block), strict=True)
            if price is not None
        ]
        soft = self.with_unknowns(slack.variable for slack in slacks)
        variables = soft.layout.variables[len(self.layout.variables) :]
        prices = np.zeros(soft.width)
        for slack, variable in zip(slacks, variables, strict=True):
            prices[variable.span] = np.broadcast_to(slack.price, variable.shape).ravel("F")
        soft = replace(
            soft._with_slacks_subtracted(slacks, variables),
            linear_cost=soft.linear_cost + np.where(np.isinf(prices), 0, prices),
            lazy=tuple(part for lazy in self.lazy for part in lazy.softened(lambda block: both_prices(block)[0])),
            pinned=np.where(np.isinf(prices), 0, np.nan if soft.pinned is None else soft.pinned),
        )
        at_least_zero = -Affine.of_columns(np.arange(self.width, soft.width), soft.width)
        return soft.with_rows([replace(variable, role=Role.PLAIN) for variable in variables], [at_least_zero])

    def _with_slacks_subtracted(self, slacks: Sequence[_Slack], variables: Sequence[Block]) -> Program:
        """Subtract each slack's variable from its rows, or from the first term of its curve."""
        curves = list(self.curves)
        rows, columns, signs = ([np.zeros(0, int)] for _ in range(3))
        for slack, variable in zip(slacks, variables, strict=True):
            places = variable.places.ravel("F")
            number = next((number for number, curve in enumerate(curves) if curve.block is slack.rule), None)
            if number is None:
                rows.append(slack.rule.places.ravel("F"))
                columns.append(places)
                signs.append(np.full(len(places), float(slack.sign)))
            else:
                first, *others = curves[number].terms
                curves[number] = replace(curves[number], terms=(first - Affine.of_columns(places, self.width), *others))
        entries = (np.concatenate(signs), (np.concatenate(rows), np.concatenate(columns)))
        rows_less_slacks = Affine(self.rows.matrix - sp.csr_array(entries, self.rows.matrix.shape), self.rows.offset)
        return replace(self, rows=rows_less_slacks, curves=tuple(curves))

    def with_pins(self, values: np.ndarray) -> Program:
        """Pin further unknowns. NaN leaves one as it is."""
        return replace(self, pinned=values if self.pinned is None else np.where(np.isnan(values), self.pinned, values))

    def without_tie_breaks(self) -> Program:
        """The program whose cost is exactly that of a result."""
        tie_breaks = np.pad(self.tie_breaks, (0, self.width - len(self.tie_breaks)))
        return replace(self, linear_cost=self.linear_cost - tie_breaks, tie_breaks=np.zeros(0))


class _Slack(NamedTuple):
    rule: Block
    sign: int  # 1 where the rule's value may be positive, and -1 where it may be negative
    price: float | np.ndarray

    @property
    def variable(self) -> Block:
        return Block(*slack_key(self.rule, self.sign), self.rule.ids, self.rule.shape, role=Role.SLACK)


def slack_key(rule: Block, sign: int = 1) -> Key:
    """The name of the slack that lets a rule's value be positive (1) or negative (-1). It ends in the rule's unit."""
    return SLACKS, f"{'over' if sign > 0 else 'under'} {rule.table} {rule.name}"


def flat_block(key: Key, count: int, is_equality: bool = False) -> Block:
    """A block whose entries belong to no period or element."""
    return Block(*key, pd.Index([]), (count,), is_equality=is_equality)


def _appended(blocks: tuple[Block, ...], more: Iterable[Block]) -> tuple[Block, ...]:
    joined = list(blocks)
    for block in more:
        joined.append(replace(block, start=joined[-1].span.stop if joined else 0))
    return tuple(joined)
