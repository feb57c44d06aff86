"""What the elements need from the layers above them, stated as protocols so that they import none of those layers.

`case.case.Case` is a `CaseView`, `program.builder.Builder` is a `ModelBuilder`,
`chance.margins.Margins` is a `ChanceMargins`, and `chance.exposure.Exposure` is an `ErrorExposure`.
Arrays are periods x elements unless a docstring says otherwise.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from jccopf.elements.linear import CurveTerms, Linear, Numbers, Role, Rule

if TYPE_CHECKING:
    from jccopf.elements.compiled import CompiledCase
    from jccopf.elements.element import Element, Schedule

Risk = float | np.ndarray  # the probability with which a sum of the errors may exceed its margin
Bound = str | Numbers | None  # the name of a column of the kind's table, which makes it a limit; or any numbers
Among = np.ndarray | None  # the positions of some of the kind's elements; None means all


class CaseView(Protocol):
    """A `Case`, or the `CompiledCase` that it holds. Each of its tables is an attribute, under the name of its file."""

    @property
    def compiled(self) -> CompiledCase: ...

    @property
    def periods(self) -> int: ...

    @property
    def period_hours(self) -> float: ...

    def __getattr__(self, name: str) -> Any: ...


class ErrorExposure(Protocol):
    """How the uncertain variables reach the islands, the lines and the links."""

    variables: tuple[str, ...]
    farms: np.ndarray  # the position of each wind farm among the variables
    totals: np.ndarray  # each uncertain island's total error: periods x islands x variables

    @property
    def link_flows(self) -> np.ndarray:
        """The change in each link's flow for a unit of each error (periods x links x variables)."""

    @property
    def is_link_bound_at_risk(self) -> np.ndarray:
        """Whether errors could push a link past its upper bound, and past its lower one (2 x periods x links)."""

    def under(self, case: Any, schedule: Schedule) -> ErrorExposure:
        """The exposure once the schedule's spill has scaled the farms' errors."""

    def element_errors(self, kind: Element) -> np.ndarray:
        """The part of each variable's error that falls on each element (elements x variables)."""

    def members(self, kind: Element) -> np.ndarray:
        """1 where an element lies in an uncertain island (elements x those islands)."""

    def shares_at_buses(self, schedule: Schedule) -> np.ndarray:
        """The participation factors, added up by bus."""

    def response(self, shares_at_buses: np.ndarray) -> np.ndarray:
        """The flow on each line when the buses raise their injections by their shares."""

    def flows(self, response: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """The change in these lines' flows for a unit of each error (periods x lines x variables)."""


class ErrorSet(Protocol):
    """How high sums of the errors are taken to go. Sums are given by their weights, periods x sums x variables."""

    @property
    def variables(self) -> tuple[str, ...]: ...

    def risk(self, kind: str, side: str, among: Among = None) -> Risk:
        """The risk that one side of a kind of limit is allowed."""

    def slopes(self, sums: np.ndarray, risk: Risk) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The extremes of sums of length 1, with their gradients and Hessians by the weights."""

    def of_quadratic(self, sums: np.ndarray, squares: np.ndarray, risk: Risk) -> tuple[np.ndarray, np.ndarray]:
        """The extremes of `sums·ξ + ξᵀ·squares·ξ`, and the errors ξ at which they are reached."""


class ChanceMargins(Protocol):
    """What the errors take from each limit in one window."""

    @property
    def extremes(self) -> ErrorSet: ...

    @property
    def exposure(self) -> ErrorExposure: ...

    @property
    def shares(self) -> Mapping[str, np.ndarray]:
        """The case's own participation factors, by table."""

    @property
    def pressures(self) -> Any:
        """The `PressureMargins` where line pack is the buffer, or else None."""

    def extreme(self, sums: np.ndarray, kind: str, side: str, among: Among = None) -> np.ndarray:
        """How high sums of the errors are taken to go, at the risk of one side of a kind of limit."""

    def curtailed(self, sums: np.ndarray, kind: str, side: str, among: Among = None) -> Any:
        """The same extremes, as a function of the parts of their errors that the farms pass on."""

    def swings(self, elements: Element, kind: str, sides: tuple[str, ...] = ...) -> tuple[np.ndarray, np.ndarray]:
        """The shortfall and the surplus of each element's island."""


class ModelBuilder(Protocol):
    """What an element adds its variables, rows, costs and injections to. `Builder` documents each method."""

    @property
    def margins(self) -> ChanceMargins: ...

    @property
    def elements(self) -> Sequence[Element]: ...

    @property
    def curtails(self) -> bool:
        """Whether the margins depend on the spill."""

    def variable(
        self,
        name: str,
        at_least: Bound = None,
        at_most: Bound = None,
        among: Among = None,
        is_lazy: bool = False,
        role: Role = Role.PLAIN,
    ) -> Linear: ...

    def unknowns(self, name: str, ids: pd.Index) -> Linear: ...

    def switch(self, name: str, among: Among = None) -> Linear: ...

    def exclusive(
        self, name: str, first: Linear, second: Linear, most: tuple[Numbers, Numbers], among: Among = None
    ) -> Linear: ...

    def running_sum(
        self, name: str, start: np.ndarray, gain: Linear, at_least: Bound = None, at_most: Bound = None
    ) -> None: ...

    def output(self, name: str, value: Linear | np.ndarray, among: Among = None, column: str = "") -> Linear: ...

    def column(self, kind: type[Element], name: str) -> Linear: ...

    def limit(self, name: str, rule: Rule, among: Among = None, is_lazy: bool = False) -> None: ...

    def require(self, name: str, rule: Rule, among: Among = None) -> None: ...

    def target(self, name: str, rule: Rule) -> None: ...

    def reserve(self, name: str, need: Linear | np.ndarray) -> Linear: ...

    def curve(self, name: str, curve: CurveTerms) -> None: ...

    def parabola(self, name: str, coefficient: np.ndarray, argument: Linear) -> Linear: ...

    def pay_per_hour(self, cost: Linear) -> None: ...

    def break_ties(self, cost: Linear) -> None: ...

    def pay_for_square(self, price: np.ndarray, variable: Linear) -> None: ...

    def inject_power(self, column: str, power: Linear, among: Among = None) -> None: ...

    def injected_power(self) -> Linear: ...

    def inject_gas(self, column: str, gas: Linear, among: Among = None) -> None: ...

    def running(self, units: Any) -> Any: ...

    def product_reserves(self) -> tuple[Linear, Linear] | None: ...

    def shares(self, where: np.ndarray | bool = True) -> Linear | np.ndarray: ...

    def shares_of(self, kind: type[Element]) -> Linear | np.ndarray: ...

    def moves(self, kind: type[Element], limits: str, sides: tuple[str, ...] = ...) -> list[Linear | np.ndarray]: ...
