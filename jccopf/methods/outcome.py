"""What a method is, and what it returns."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jccopf.clock import Clock
from jccopf.program.layout import Block
from jccopf.program.program import Point, Program, Status

Round = Mapping[str, float]  # a row of rounds.csv: at least round, cost and gap


@dataclass(frozen=True)
class Outcome:
    """`solved` is the method's own opinion: the exact check has the last word.

    `infeasible` means only that the method got stuck, until `Restoration` has found the limits that are short.
    """

    status: Status
    point: Point | None = None
    cost: float = math.inf
    rounds: tuple[Round, ...] = ()
    facts: Mapping[str, Any] = field(default_factory=dict)  # for the summary
    notes: tuple[str, ...] = ()  # sentences for the user
    shortages: Sequence[tuple[Block, np.ndarray]] | None = None  # what each limit lacks, in the smallest relaxation
    has_negative_gas_price: bool = False

    @property
    def is_solved(self) -> bool:
        return self.status == "solved"

    def after(self, earlier: Outcome) -> Outcome:
        """This outcome, with the rounds of an earlier run before its own."""
        return replace(self, rounds=joined_rounds(earlier.rounds, self.rounds))

    def noting(self, note: str) -> Outcome:
        return replace(self, notes=(*self.notes, note))


# It is handed a point to start from, if one is known.
Method = Callable[[Program, Point | None, Clock], Outcome]


def joined_rounds(earlier: Sequence[Round], later: Sequence[Round]) -> tuple[Round, ...]:
    """The rounds of two runs, numbered in one sequence."""
    if not earlier or not later:
        return (*earlier, *later)
    shift = earlier[-1]["round"] + 1 - later[0]["round"]
    return (*earlier, *({**row, "round": row["round"] + shift} for row in later))
