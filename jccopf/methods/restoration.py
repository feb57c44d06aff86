"""Feasibility restoration: where a method finds no dispatch, find the least by which the limits must be relaxed.

    minimise  Σ blame·violation / typical amount     subject to the program, with every limit of the case soft

If nothing need be relaxed, the method was merely stuck, and that point is a new start. Otherwise the violations are
the diagnosis. With pipes this search is local too, so it is strong evidence, and no proof.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jccopf.backends.scaling import Backend
from jccopf.clock import Clock
from jccopf.elements.linear import Role
from jccopf.methods.outcome import Method, Outcome
from jccopf.methods.sqp import Sqp
from jccopf.methods.switches import SwitchSearch
from jccopf.program.layout import GAS_UNITS, Block
from jccopf.program.program import Point, Program, slack_key

_log = logging.getLogger(__name__)

WORTH_REPORTING = 2e-4  # in the limit's own unit
# Of two relaxations that would do, the one that points at the cause is the cheaper: a line before a lack of power, and
# a lack of power before any one unit's range. Any other limit has a blame of 1.
_BLAME_BY_ROLE = {Role.POWER_BALANCE: 3.0, Role.GAS_BALANCE: 30.0}
_BLAME_BY_NAME = {
    ("generators", "p_min_mw"): 4.0,
    ("generators", "p_max_mw"): 4.0,
    ("wells", "flow_min_t_per_h"): 2.0,
    ("wells", "flow_max_t_per_h"): 2.0,
}
_TIE_BREAK = 0.02  # with no tie, the relaxation falls on few elements, and not thinly on all
_SCARCE = 1e-3  # a gas price in the relaxation, in blame for a typical amount, that is more than rounding


@dataclass(frozen=True)
class Restoration:
    """`backend` solves the relaxation. Unless it `restarts`, the method is never handed the relaxation's point."""

    method: Method
    backend: Backend
    restarts: bool = True

    def __call__(self, program: Program, start: Point | None, clock: Clock) -> Outcome:
        outcome = self.method(program, start, clock)
        if outcome.status == "not_converged" and start is not None:
            start = None
            outcome = self.method(program, None, clock).after(outcome)
        if outcome.status in ("solved", "time_limit"):
            return outcome
        _log.info("No dispatch yet: looking for the smallest relaxation that gives one")
        with clock.stage("diagnosis"):
            relaxed = smallest_relaxation(program, self.backend, clock)
        if relaxed.point is None or relaxed.shortages:
            return replace(outcome, status=relaxed.status, shortages=relaxed.shortages, point=relaxed.point)
        if self.restarts:
            outcome = self.method(program, Point(relaxed.point.values), clock).after(outcome)
        if outcome.status not in ("solved", "time_limit") and start is not None:
            outcome = self.method(program, None, clock).after(outcome)
        return replace(outcome, status="not_converged") if outcome.status == "infeasible" else outcome


def blame(limit: Block) -> float:
    """The price of violating a limit by a typical amount, in a search for the smallest relaxation."""
    return _BLAME_BY_NAME.get(limit.key, _BLAME_BY_ROLE.get(limit.role, 1.0))


def smallest_relaxation(program: Program, backend: Backend, clock: Clock) -> Outcome:
    """An `infeasible` outcome with the relaxation's point and its shortages, of which there may be none.

    Where gas is scarce, wider lines may let other units run in place of the gas-fired ones, and so take the blame. So
    a relaxation of the gas side alone is preferred, if there is one.
    """
    relaxed = _relaxation(program, lambda limit: True, backend, clock)
    if relaxed.point is None or all(limit.unit in GAS_UNITS for limit, _ in relaxed.shortages or ()):
        return relaxed
    balances = (rule for rule in program.layout.rules if rule.role is Role.GAS_BALANCE)
    highest_gas_price = max((-relaxed.point.multipliers[rule.key].min() for rule in balances), default=0)
    if highest_gas_price * program.sizes["t/h"] <= _SCARCE * _price_level(program):
        return relaxed
    of_gas = _relaxation(program, lambda limit: limit.unit in GAS_UNITS, backend, clock)
    return of_gas if of_gas.shortages else relaxed


def _relaxation(program: Program, is_soft: Callable[[Block], bool], backend: Backend, clock: Clock) -> Outcome:
    def price_of(rule: Block) -> np.ndarray | None:
        if not (rule.role.is_limit and is_soft(rule)):
            return None
        tie_break = 1 + _TIE_BREAK * np.linspace(0, 1, rule.size).reshape(rule.shape, order="F")
        return blame(rule) * tie_break / program.sizes[rule.unit]

    elastic = program.without_cost().softened(price_of)
    outcome = SwitchSearch(Sqp(backend))(elastic, None, clock)
    if outcome.point is None:
        return Outcome(outcome.status, shortages=())
    x = outcome.point.vector(elastic)
    amounts = [
        (rule, _shortage(rule, outcome.point, program)) for rule in program.layout.rules if price_of(rule) is not None
    ]
    for lazy in program.lazy:
        amounts += lazy.generator(program).violations(x[: program.width])
    shortages = [(limit, amount) for limit, amount in amounts if (abs(amount) > WORTH_REPORTING).any()]
    point = outcome.point.without_slacks()
    level = _price_level(program)
    multipliers = {key: level * prices for key, prices in point.multipliers.items()}
    of_curves = {key: level * prices for key, prices in point.curve_multipliers.items()}
    return Outcome("infeasible", Point(point.values, multipliers, of_curves), shortages=shortages)


def _price_level(program: Program) -> float:
    """The factor that brings the relaxation's multipliers to about the size of a dispatch's own."""
    return program.sizes["MW"] / 10


def _shortage(limit: Block, point: Point, program: Program) -> np.ndarray:
    """How far a limit had to be relaxed. For a balance, it is positive where supply is short."""

    def slack(sign: int) -> np.ndarray:
        # An interior-point solver leaves a little in every slack. A true one outweighs its bound's multiplier.
        value = point.values[slack_key(limit, sign)]
        multiplier = point.multipliers[slack_key(limit, sign)]
        return np.where(value > multiplier * program.sizes[limit.unit] ** 2, value, 0)

    return slack(-1) - slack(1) if limit.is_equality else slack(1)
