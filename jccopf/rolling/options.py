"""What the user has said about a rolling horizon, checked."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TYPE_CHECKING

from jccopf.dispatch.settings import Settings
from jccopf.errors import Fault, raise_faults, require_choice
from jccopf.files.text import StrPath
from jccopf.margins.request import ErrorRequest
from jccopf.mixture import Mixture

if TYPE_CHECKING:
    from jccopf.uncertainty.model import ErrorModel

LATER_HISTORY = ("auto", "borrow", "wait")
POLICIES = ("continue", "stop")
LEAST_HISTORY = 10
MOST_WINDOWS = 10_000_000


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `roll` and `Roller`, as docs/rolling.md lists them."""

    epsilon: float = 0.05
    step: int = 1
    mixture: Mixture | StrPath | None = None
    error_model: ErrorModel | StrPath | None = None
    history_periods: int | None = None
    half_life: float | None = None
    later_history: str = "auto"
    reproducible: bool = False
    refit_every: int | None = None
    on_failure: str = "continue"
    method: str = "sqp"
    solver: str | None = None
    participation: str = "fixed"
    time_limit: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        ErrorRequest(self.epsilon, self.mixture, self.error_model, seed=self.seed)
        self.settings()
        require_choice("later_history", self.later_history, LATER_HISTORY)
        require_choice("on_failure", self.on_failure, POLICIES)
        raise_faults(Fault(None, None, None, cause) for cause in self._causes())

    def _causes(self) -> Iterator[str]:
        yield from count_causes("step", self.step, 1)
        for name, least in (("history_periods", LEAST_HISTORY), ("refit_every", 1)):
            if getattr(self, name) is not None:
                yield from count_causes(name, getattr(self, name), least)
        life = self.half_life
        if life is not None and not (isinstance(life, Real) and LEAST_HISTORY <= life <= MOST_WINDOWS):
            yield f"half_life is {life!r}; it must be a number of periods from {LEAST_HISTORY} to {MOST_WINDOWS:,}."

    def settings(self) -> Settings:
        return Settings(
            method=self.method, solver=self.solver, participation=self.participation, time_limit=self.time_limit
        )


def count_causes(name: str, value: object, least: int) -> Iterator[str]:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= MOST_WINDOWS:
        yield f"{name} is {value!r}; it must be a whole number from {least} to {MOST_WINDOWS:,}."
