"""The settings of the convex-concave procedure."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral, Real

from jccopf.errors import Fault, InputError, raise_faults, require_choice

DIRECTIONS = ("auto", "free", "held", "suggested")
SOLVERS = ("gurobi", "scip", "clarabel")


@dataclass(frozen=True, kw_only=True)
class CcpSettings:
    """How `method="ccp"` runs. The first six are those of the paper's Algorithm 2.

    rho: ρ¹, the first price of slack, in typical costs for a typical slack.
    kappa: κ, by which ρ grows after each round, up to `rho_max`.
    cost_tolerance: δ1, in $. By default, a hundred-thousandth of the relaxation's cost.
    slack_tolerance: δ2, the share of its terms that each slack may be at the end.
    max_rounds: n_max.
    directions: "free" makes every round a MISOCP, as in the paper. "held" keeps the directions after the first
        rounds. "suggested" keeps those of a continuous solve from the start. "auto" is "held", or "suggested" where
        the case is too large for SCIP and no solver is named.
    free_rounds: the MISOCPs after the relaxation, before directions are held. By default, until the exact model holds.
    mip_gap: the relative gap at which a MISOCP counts as solved.
    mip_time_limit: in seconds, for each MISOCP; None for no limit.
    warm_start: start each MISOCP from the last directions, and the first from those of a continuous solve.
    """

    rho: float = 1e-3
    kappa: float = 2.0
    rho_max: float = 1e4
    cost_tolerance: float | None = None
    slack_tolerance: float = 3e-7
    max_rounds: int = 60
    directions: str = "auto"
    free_rounds: int | None = None
    mip_gap: float = 1e-4
    mip_time_limit: float | None = 30.0
    warm_start: bool = True

    def __post_init__(self) -> None:
        require_choice("directions", self.directions, DIRECTIONS)
        raise_faults((Fault(None, None, None, cause) for cause in self._causes()), "The ccp method")

    def _causes(self) -> Iterator[str]:
        floors = {"rho": 0, "kappa": 1, "rho_max": 0, "cost_tolerance": 0, "slack_tolerance": 0, "mip_time_limit": 0}
        for name, floor in floors.items():
            value = getattr(self, name)
            is_left_out = value is None and name in ("cost_tolerance", "mip_time_limit")
            if not is_left_out and not (_is_number(value) and value > floor):
                yield f"{name} is {value!r}; it must be a finite number above {floor}."
        if _is_number(self.rho) and _is_number(self.rho_max) and self.rho > self.rho_max > 0:
            yield f"rho is {self.rho:g}; it must be at most rho_max, {self.rho_max:g}."
        if not (_is_number(self.mip_gap) and 0 <= self.mip_gap < 1):
            yield f"mip_gap is {self.mip_gap!r}; it must be at least 0 and below 1. For 0.1%, give 0.001."
        for name, least in (("max_rounds", 1), ("free_rounds", 0)):
            value = getattr(self, name)
            if (value, name) != (None, "free_rounds") and not (isinstance(value, Integral) and int(value) >= least):
                yield f"{name} is {value!r}; it must be a whole number, {least} or more."
        if self.free_rounds is not None and self.directions in ("free", "suggested"):
            yield f"free_rounds says when directions are held, so it is of no use with {self.directions} ones."
        if self.warm_start not in (True, False):
            yield f"warm_start is {self.warm_start!r}; it must be True or False."


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def require_solver(settings: CcpSettings, solver: str | None) -> None:
    if solver is None:
        return
    require_choice("The ccp method's solver", str(solver).lower(), SOLVERS)
    if str(solver).lower() == "clarabel" and settings.directions in ("free", "held"):
        raise InputError(
            f"Clarabel takes no binaries, which {settings.directions} directions need. Use scip or gurobi."
        )
