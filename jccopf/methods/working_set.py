"""Which of the program's rows and columns the next subproblem holds. The rest are checked after it.

- A lazy row, such as a ramp, is left out until it is violated (row generation).
- A lazy column, such as shed load, is held at its lower bound until its reduced cost is negative (column generation).
- A running sum, such as a storage's level, is eliminated until one of its bounds binds.
"""

from __future__ import annotations

import numpy as np

from jccopf.methods.presolve import Presolve
from jccopf.program.layout import Block, with_adjacent_periods
from jccopf.program.program import Point, Program

_TOLERANCE = 1e-5
# Reduced costs, for a typical amount of the unknown, in typical costs: one releases a column, and one holds it again.
_WORTH_MOVING = 1e-6
_FIRMLY_HELD = 2e-2
# In typical sizes. Wider values take more in early, for larger QPs and fewer of them.
_AT_BOUND = 1e-4
_NEARLY_VIOLATED = 0.02
_MOVES = 0.1
_NEAR_BOUND_AT_START = 1e-2


class WorkingSet:
    """`rows` marks the rows that are in play, and `held` the lazy columns that are not."""

    def __init__(self, program: Program, presolve: Presolve, cost_unit: float) -> None:
        layout = program.layout
        self._program = program
        self._presolve = presolve
        self._cost_unit = cost_unit
        self._may_be_held = layout.lazy_columns & (presolve.lower < presolve.upper)
        self.held = self._may_be_held & np.isfinite(presolve.lower)
        self._was_released = np.zeros_like(self.held)
        self.rows = presolve.is_live & ~layout.lazy_rows

        none = np.zeros((layout.periods, 0), int)
        levels = np.hstack([none, *(layout.variable(key).places for key in layout.running_sums)])
        sums = np.hstack([none, *(layout.rule(key).places for key in layout.running_sums)])
        # Where the presolve or a further row has a say in a level, it is no mere running sum.
        uses = np.bincount(program.rows.matrix[self.rows].indices, minlength=program.width)
        is_plain = ((presolve.lower < presolve.upper)[levels] & self.rows[sums]).all(axis=0)
        is_plain &= uses[levels].sum(axis=0) < 2 * layout.periods
        self._eliminated_columns = levels[:, is_plain]
        self._eliminated_rows = sums[:, is_plain]
        self.rows[self._eliminated_rows] = False

    @property
    def left_out(self) -> np.ndarray:
        """Mark the columns that the next subproblem may not move."""
        left_out = self.held.copy()
        left_out[self._eliminated_columns] = True
        return left_out

    def start_from(self, start: Point, x: np.ndarray) -> None:
        """Take in what was binding at the start, and in the periods beside it. Held columns of x are set in place."""
        lower = self._presolve.lower
        self.held &= x - lower < _AT_BOUND * self._program.scale
        x[self.held] = lower[self.held]
        for block in self._program.layout.rules:
            if block.is_lazy and block.key in start.multipliers:
                is_wanted = with_adjacent_periods(start.multipliers[block.key] > _TOLERANCE)
                is_wanted[-1] |= self._varies(block, x)
                self.rows[block.span] |= is_wanted.ravel("F") & self._presolve.is_live[block.span]
        self._restore_levels(x, _NEAR_BOUND_AT_START)

    def _varies(self, block: Block, x: np.ndarray) -> np.ndarray:
        """A window's last period is new to its start. There, a row is wanted of any element that moves at all."""
        excess = block.of(self._program.rows(x)).clip(min=-1e30)
        later = excess[1:] if len(excess) > 1 else excess  # the first period may have no ramp
        return np.ptp(later, axis=0) > _MOVES * self._program.sizes["MW"]

    def update_levels(self, x: np.ndarray) -> None:
        """Bring the eliminated levels of x up to date, in place."""
        if self._eliminated_columns.size:
            x[self._eliminated_columns] -= self._program.rows(x)[self._eliminated_rows].cumsum(axis=0)

    def add_violated(self, x: np.ndarray) -> bool:
        """Take in the rows and levels that x violates, and then those that it nearly does. Were any violated?"""
        layout = self._program.layout
        is_out = self._presolve.is_live & ~self.rows & layout.lazy_rows
        excess = np.where(is_out, self._program.rows(x), -np.inf)
        is_violated = bool((excess > _TOLERANCE).any())
        if is_violated:
            self.rows |= excess > -_NEARLY_VIOLATED * self._program.sizes["MW"]
            # A ramp that is kept in one period is then mostly violated in the next.
            for block in (block for block in layout.rules if block.is_lazy):
                is_adjacent = with_adjacent_periods(block.of(excess) > _TOLERANCE).ravel("F")
                self.rows[block.span] |= is_adjacent & is_out[block.span]
        return self._restore_levels(x, 0) | is_violated

    def _restore_levels(self, x: np.ndarray, least_room: float) -> bool:
        columns = self._eliminated_columns
        rows = self._eliminated_rows
        room = np.minimum(x[columns] - self._presolve.lower[columns], self._presolve.upper[columns] - x[columns])
        is_restored = (room < least_room * self._program.scale[columns] - _TOLERANCE).any(axis=0)
        self.rows[rows[:, is_restored]] = True
        self._eliminated_columns = columns[:, ~is_restored]
        self._eliminated_rows = rows[:, ~is_restored]
        return bool(is_restored.any())

    def price_columns(self, x: np.ndarray, reduced_cost: np.ndarray) -> bool:
        """Release the held columns that would lower the cost, and hold idle ones again. Was any released?"""
        lower = self._presolve.lower
        scale = self._program.scale
        worth = reduced_cost * scale / self._cost_unit
        is_released = self.held & (worth < -_WORTH_MOVING)
        self._was_released |= is_released
        is_idle = (worth > _FIRMLY_HELD) & (x - lower < _AT_BOUND * scale)
        self.held = (self.held & ~is_released) | (self._may_be_held & is_idle & ~self._was_released)
        x[self.held] = lower[self.held]
        return bool(is_released.any())

    def release_all(self) -> bool:
        """Let every column move, for a subproblem that has no answer. Was any held?"""
        was_any_held = bool(self.held.any())
        self.held = np.zeros_like(self.held)
        return was_any_held
