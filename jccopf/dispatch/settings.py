"""How a dispatch is to be found."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

from jccopf.errors import InputError, require_choice
from jccopf.model.extension import Model

METHODS = ("sqp",)
PARTICIPATIONS = ("fixed", "optimal")


@dataclass(frozen=True)
class Settings:
    method: str = "sqp"
    solver: str | None = None
    participation: str = "fixed"
    time_limit: float | None = None
    extend: Callable[[Model], object] | None = None

    def __post_init__(self) -> None:
        require_choice("method", self.method, METHODS)
        require_choice("participation", self.participation, PARTICIPATIONS)
        if self.time_limit is not None and not (isinstance(self.time_limit, Real) and self.time_limit > 0):
            raise InputError(f"The time limit is {self.time_limit!r}; it must be a number of seconds above 0.")
        if self.extend is not None and not callable(self.extend):
            raise InputError("extend must be a function, which is handed the model.")

    @property
    def chooses_shares(self) -> bool:
        return self.participation == "optimal"
