"""The exact check: a dispatch against the exact model, from its tables alone.

It sees neither the program nor its margins. Each kind of element states its own rules, in `breaches`. This module adds
those that tie the kinds together: the balances, the line flows, the shares, and the chance constraints.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from jccopf.case.case import Case
from jccopf.chance.exposure import Exposure, chance_constraints, given_shares
from jccopf.chance.extremes import UncertaintySet, fingerprint
from jccopf.elements import ELEMENTS, elements_of
from jccopf.elements.chance import SIDES, ChanceConstraint, is_risk_per_limit
from jccopf.elements.element import Breaches, KindSchedule, Schedule
from jccopf.elements.grid import grid_of, summed_by
from jccopf.elements.lines import Lines
from jccopf.elements.outages import KIND as OUTAGE
from jccopf.result.schedule import injections

TOLERANCE = 1e-3  # MW, t/h, t or bar
TIGHT_TOLERANCES = dict.fromkeys(("weymouth", "participation", "negative shed"), 1e-6)


def worst_breaches(
    case: Case,
    schedule: Schedule,
    extremes: UncertaintySet,
    free_shares: bool = False,
    outages: Sequence[str] | None = None,
) -> dict[str, float]:
    """By how much each rule is violated at worst; 0 where it holds. `outages` are as `Exposure` takes them."""
    exposure = Exposure(case, extremes.variables, outages)
    worst: dict[str, float] = {}
    for rule, excesses in _all_breaches(case, schedule, extremes, exposure, free_shares):
        # NumPy's max, unlike Python's, lets a NaN through.
        worst[rule] = float(np.concatenate([[worst.get(rule, 0)], *excesses], axis=None).max())
    return worst


def broken_rules(breaches: dict[str, float]) -> list[str]:
    """The rules that are violated by more than their tolerance, or by NaN."""
    return [rule for rule, size in breaches.items() if not size <= TIGHT_TOLERANCES.get(rule, TOLERANCE)]


def _all_breaches(
    case: Case, schedule: Schedule, extremes: UncertaintySet, exposure: Exposure, free_shares: bool
) -> Breaches:
    for kind in elements_of(case):
        yield from kind.breaches(KindSchedule(schedule, kind.table))
    yield from _network_breaches(case, schedule)
    if exposure.outages is not None:
        yield from exposure.outages.breaches(Lines.of(case), schedule["lines"]["flow_mw"])
    yield "participation", list(_share_excesses(case, schedule, exposure, free_shares))

    least_risk = min(np.min(extremes.risk(OUTAGE, side), initial=0.5) for side in SIDES)
    searched: dict[tuple, np.ndarray] = {}
    for constraint in chance_constraints(case, schedule, exposure, lambda sums: extremes.reach(sums, least_risk)):
        yield f"{constraint.kind} chance", [_lacking_room(constraint, extremes, searched)]


def _network_breaches(case: Case, schedule: Schedule) -> Breaches:
    grid = grid_of(case)
    power, gas = injections(case, schedule)
    yield "power balance", [abs(summed_by(power, grid.island_of_bus, grid.islands))]
    yield "gas balance", [abs(gas)]

    lines = Lines.of(case)
    flow = lines.topology.flows(power)
    along, against = lines.limits
    yield "line flow", [flow - along, -flow - against, abs(flow - schedule["lines"]["flow_mw"])]


def _share_excesses(case: Case, schedule: Schedule, exposure: Exposure, are_free: bool) -> Iterator[np.ndarray]:
    """Shares are the case's own, or else non-negative and only on what may respond. They sum to 1 in each island."""
    total = np.zeros((case.periods, len(exposure.uncertain_islands)))
    for table, shares_of_case in given_shares(case).items():
        kind = ELEMENTS[table].of(case)
        shares = schedule[table]["participation"]
        total += shares @ exposure.members(kind)
        if are_free:
            yield -shares
            yield shares * ~kind.may_respond()
        else:
            yield abs(shares - shares_of_case)
    yield abs(total - 1)


def _lacking_room(
    constraint: ChanceConstraint, extremes: UncertaintySet, searched: dict[tuple, np.ndarray]
) -> np.ndarray:
    """The room that each limit lacks. What is well within the tolerance is not measured more finely.

    `searched` caches the extremes within one check, since reserves and storages depend on the same sums of errors.
    """
    risk = extremes.risk(constraint.kind, constraint.side, constraint.owners)

    def extreme(sums: np.ndarray, among: np.ndarray | None) -> np.ndarray:
        if (key := fingerprint(sums, risk)) not in searched:
            searched[key] = extremes.checked(sums, risk, np.full(sums.shape[:2], -np.inf))
        return searched[key]

    tolerated_room = constraint.room + TOLERANCE / 2
    if constraint.use is None:
        needed = extremes.checked(constraint.exposure, risk, tolerated_room)
    else:
        needed = constraint.margins(extreme)
    if constraint.joint is not None and is_risk_per_limit(risk):
        among, sums, squares = constraint.joint
        if squares.any():
            needed[:, among] = extremes.of_quadratic(sums, squares, risk)[0]
        else:
            needed[:, among] = extremes.checked(sums, risk, tolerated_room[:, among])
    is_limited = ~np.isposinf(constraint.room)
    return np.where(is_limited, needed - np.where(is_limited, constraint.room, 0), 0)
