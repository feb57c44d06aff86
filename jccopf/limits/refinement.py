"""What a refinement is, and the two records that it works with: what is asked for, and what came of it.

Some limits can be judged only on a solved dispatch, by sampling or by simulating it. A refinement judges the dispatch,
and either passes it on or asks for another with other margins. `jccopf.dispatch.loop` runs them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import pandas as pd

from jccopf.case.case import Case
from jccopf.chance.exposure import Exposure
from jccopf.chance.extremes import Quantiles, UncertaintySet
from jccopf.clock import Clock
from jccopf.elements.element import Schedule
from jccopf.elements.linepack_buffer import PressureMargins
from jccopf.options import Options
from jccopf.program.program import Point, Program, Status
from jccopf.result.schedule import MarkedRows


class Context(NamedTuple):
    """What stays the same while one window is refined."""

    options: Options
    exposure: Exposure
    clock: Clock
    seeks_least_epsilon: bool = False


class SoftPrices(NamedTuple):
    """The costs of lost load and lost gas, from which a relaxed plan prices the margins that it gives up."""

    lost_load: float  # $/MWh
    lost_gas: float  # $/t
    softens_limits: bool = False  # whether the case's own limits may be violated too, at a higher price


@dataclass(frozen=True)
class Request:
    """Everything that one solve depends on."""

    case: Case
    extremes: UncertaintySet
    start: Point | None = None
    chooses_shares: bool = False
    pressures: PressureMargins | None = None
    soft: SoftPrices | None = None  # for a relaxed plan
    has_fallback: bool = False  # if it fails, something else is tried, so the failure needs no explanation
    is_probe: bool = False  # all that matters is whether a dispatch exists

    @property
    def has_random_errors(self) -> bool:
        """Whether these are chance constraints on errors that are not all 0."""
        if not isinstance(self.extremes, Quantiles):
            return False
        return bool(self.extremes.mixture.covariances.any() or self.extremes.mixture.means.any())


class RiskReached(NamedTuple):
    """The least ε that a failed refinement believes it could keep, for one kind of limit or for all."""

    epsilon: float
    kind: str = ""


@dataclass(frozen=True)
class Dispatch:
    """What came of a request. One that is `solved` has passed the exact check."""

    request: Request
    status: Status
    cost: float = math.inf
    objective: float = math.inf  # the cost, with the price of whatever a relaxed plan gives up
    program: Program | None = None
    point: Point | None = None
    schedule: Schedule = field(default_factory=dict)
    margins: Schedule = field(default_factory=dict)  # what the errors ask of each limit
    # The limits that bind. For an infeasible request, they are those that press on its smallest relaxation.
    binding_rows: Callable[[], MarkedRows | None] = lambda: None
    relaxations: pd.DataFrame | None = None
    uses_slack: bool = False  # whether a relaxed plan gives anything up
    rounds: tuple[Mapping[str, float], ...] = ()
    notes: tuple[str, ...] = ()
    facts: Mapping[str, Any] = field(default_factory=dict)  # for the result's summary
    risk_reached: RiskReached | None = None

    @property
    def is_solved(self) -> bool:
        return self.status == "solved"

    def binding(self) -> pd.DataFrame | None:
        rows = self.binding_rows()
        return None if rows is None else rows.frame()

    def noting(self, *notes: str) -> Dispatch:
        return replace(self, notes=(*self.notes, *notes))

    def with_facts(self, **facts: Any) -> Dispatch:
        return replace(self, facts={**self.facts, **facts})

    def rejected(self, status: Status, *notes: str) -> Dispatch:
        """The failure that this dispatch becomes when it does not keep a refinement's limit."""
        facts = {name: fact for name, fact in self.facts.items() if name in ("solver", "sampled")}
        return Dispatch(self.request, status, rounds=self.rounds, notes=notes, facts=facts)


# A request asks for another solve. A dispatch is final for this refinement, and goes on to the one outside it.
Verdict = Request | Dispatch


class Refinement:
    """One is made for each window, and may keep what it learns from solve to solve. The defaults change nothing."""

    def begin(self, request: Request) -> Request:
        """The first request to try, given what the refinements outside this one ask for."""
        return request

    def update(self, solved: Dispatch) -> Verdict:
        """Judge a dispatch that the refinements inside this one have accepted."""
        return solved

    def retreat(self, failed: Dispatch) -> Verdict:
        """Answer a request that had no dispatch."""
        return failed
