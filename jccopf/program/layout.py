"""What a program's unknowns, rows and outputs are: their names, periods, units and roles.

A layout holds no numbers of a window, so one serves every window of a network. An array of periods x elements lies in
its vector column by column.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from math import prod

import numpy as np
import pandas as pd

from jccopf.elements.linear import Role

Key = tuple[str, str]  # a table, and a name

UNITS = {"_mw": "MW", "_mwh": "MWh", "_t_per_h": "t/h", "_t": "t", "_bar": "bar"}
UNITS |= {"_mva": "MVA", "_mvar": "MVAr", "_pu": "per unit"}  # only in what a finer judge reports
GAS_UNITS = ("t/h", "t", "bar")


@lru_cache(maxsize=1024)
def unit_of(name: str) -> str:
    """The unit that a name ends in, or "" for a pure number."""
    return next((unit for ending, unit in UNITS.items() if name.endswith(ending)), "")


@dataclass(slots=True, unsafe_hash=True)
class Block:
    """One named array among the unknowns, the rows or the outputs.

    Nothing changes it once a `Stack` has placed it. It is not frozen, because a window makes hundreds.
    """

    table: str
    name: str
    ids: pd.Index = field(compare=False)
    shape: tuple[int, ...]
    start: int = 0  # its first position in the vector
    role: Role = Role.PLAIN
    is_equality: bool = False
    is_lazy: bool = False  # a row that seldom binds, or an unknown that seldom leaves its lower bound
    column: str = ""  # the result column that an output fills
    among: np.ndarray | None = field(default=None, compare=False)  # the elements that it fills, if not all
    size: int = field(init=False, compare=False)

    def __post_init__(self) -> None:
        self.size = prod(self.shape)

    @property
    def key(self) -> Key:
        return self.table, self.name

    @property
    def unit(self) -> str:
        return unit_of(self.name)

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size)

    @property
    def places(self) -> np.ndarray:
        """The position of each entry in the vector."""
        return np.arange(self.start, self.start + self.size).reshape(self.shape, order="F")

    def of(self, vector: np.ndarray) -> np.ndarray:
        """This block's part of a vector, in its own shape."""
        return vector[self.start : self.start + self.size].reshape(self.shape, order="F")


@dataclass(frozen=True)
class Layout:
    """`running_sums` names the levels that only add up their gains. Each is an unknown and a rule of one name."""

    periods: int
    variables: tuple[Block, ...]
    rules: tuple[Block, ...]
    outputs: tuple[Block, ...]
    running_sums: tuple[Key, ...]

    def variable(self, key: Key) -> Block:
        return next(block for block in self.variables if block.key == key)

    def rule(self, key: Key) -> Block:
        return next(block for block in self.rules if block.key == key)

    def columns_with(self, role: Role) -> np.ndarray:
        """Mark the unknowns that have a role."""
        return self._roles_of_columns == role.value

    def rows_with(self, role: Role) -> np.ndarray:
        """Mark the rows that have a role."""
        return self._roles_of_rows == role.value

    @cached_property
    def _roles_of_columns(self) -> np.ndarray:
        return spread(self.variables, lambda block: block.role.value, np.int8)

    @cached_property
    def _roles_of_rows(self) -> np.ndarray:
        return spread(self.rules, lambda block: block.role.value, np.int8)

    @cached_property
    def is_switch(self) -> np.ndarray:
        return self.columns_with(Role.SWITCH)

    @cached_property
    def is_gas_balance(self) -> np.ndarray:
        return self.rows_with(Role.GAS_BALANCE)

    @cached_property
    def is_equality(self) -> np.ndarray:
        return spread(self.rules, lambda block: block.is_equality, bool)

    @cached_property
    def lazy_columns(self) -> np.ndarray:
        return spread(self.variables, lambda block: block.is_lazy, bool)

    @cached_property
    def lazy_rows(self) -> np.ndarray:
        return spread(self.rules, lambda block: block.is_lazy, bool)

    @cached_property
    def period_of_column(self) -> np.ndarray:
        """Each unknown's period, counted from 0. One that belongs to the whole horizon has the last."""
        return self._periods_of(self.variables)

    @cached_property
    def period_of_row(self) -> np.ndarray:
        """Each row's period, counted from 0. One that belongs to the whole horizon has the last."""
        return self._periods_of(self.rules)

    @cached_property
    def row_tolerance(self) -> np.ndarray:
        """How far each row may be violated. This is well within what the exact check allows."""

        def tolerance(block: Block) -> float:
            if block.unit == "t":
                return 3e-4 / self.periods  # the error in a storage's level adds up over the periods
            is_about_shares = not block.unit and block.role is not Role.EXCLUSION
            return 1e-7 if is_about_shares else 1e-4

        return spread(self.rules, tolerance, float)

    def _periods_of(self, blocks: Sequence[Block]) -> np.ndarray:
        periods = np.full(sum(block.size for block in blocks), self.periods - 1)
        for block in blocks:
            if len(block.shape) == 2:
                periods[block.span] = np.arange(block.size) % self.periods
        return periods


def spread(blocks: Sequence[Block], value_of: Callable[[Block], object], dtype: type) -> np.ndarray:
    """A vector in which every entry of a block has that block's value."""
    return np.repeat(np.array([value_of(block) for block in blocks], dtype), [block.size for block in blocks])


def with_adjacent_periods(marks: np.ndarray) -> np.ndarray:
    """The marks (... x periods x elements), and those of the periods just before and after."""
    wide = marks.copy()
    wide[..., 1:, :] |= marks[..., :-1, :]
    wide[..., :-1, :] |= marks[..., 1:, :]
    return wide
