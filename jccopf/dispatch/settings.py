"""How a dispatch is to be found."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

from jccopf.dispatch.ccp.settings import CcpSettings, require_solver
from jccopf.errors import InputError, require_choice
from jccopf.model.extension import Model

METHODS = ("sqp", "ccp")
PARTICIPATIONS = ("fixed", "optimal")


@dataclass(frozen=True)
class Settings:
    method: str = "sqp"
    solver: str | None = None
    participation: str = "fixed"
    time_limit: float | None = None
    extend: Callable[[Model], object] | None = None
    ccp: CcpSettings | None = None
    certify: bool = False

    def __post_init__(self) -> None:
        require_choice("method", self.method, METHODS)
        require_choice("participation", self.participation, PARTICIPATIONS)
        if self.time_limit is not None and not (isinstance(self.time_limit, Real) and self.time_limit > 0):
            raise InputError(f"The time limit is {self.time_limit!r}; it must be a number of seconds above 0.")
        if self.extend is not None and not callable(self.extend):
            raise InputError("extend must be a function, which is handed the model.")
        if self.ccp is not None and not isinstance(self.ccp, CcpSettings):
            raise InputError(f"ccp is {self.ccp!r}; it must be a jccopf.CcpSettings.")
        if self.ccp is not None and self.method != "ccp":
            raise InputError(f"Settings of the ccp method were given, but the method is {self.method}. Choose ccp.")
        if self.method == "ccp":
            require_solver(self.ccp or CcpSettings(), self.solver)
        if self.chooses_shares and (self.method == "ccp" or self.certify):
            what = "The ccp method" if self.method == "ccp" else "A lower bound"
            raise InputError(
                f"{what} needs fixed participation: with optimal shares, the lines' quantiles and the storages' "
                "reserves are not convex. For optimal participation, use the sqp method without certify."
            )

    @property
    def chooses_shares(self) -> bool:
        return self.participation == "optimal"
