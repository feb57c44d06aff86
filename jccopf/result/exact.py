"""Check a dispatch against the exact model, from its tables alone. It sees neither the program nor its margins."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from jccopf.case.case import Case
from jccopf.chance.exposure import Exposure, chance_constraints, given_shares
from jccopf.chance.extremes import Extremes
from jccopf.elements import ELEMENTS, elements_of
from jccopf.elements.chance import SIDES, ChanceConstraint, is_risk_per_limit
from jccopf.elements.element import Breaches, Found, Schedule
from jccopf.elements.grid import grid_of, summed_by
from jccopf.elements.lines import Lines
from jccopf.elements.outages import KIND
from jccopf.result.schedule import injections

TOLERANCE = 1e-3  # MW, t/h, t or bar
TIGHT_TOLERANCES = dict.fromkeys(("weymouth", "participation", "negative shed"), 1e-6)


def worst_breaches(
    case: Case, schedule: Schedule, extremes: Extremes, free_shares: bool = False, outages: Sequence[str] | None = None
) -> dict[str, float]:
    """By how much each rule is broken at worst; 0 where it holds. `outages` are as `Exposure` takes them."""
    exposure, worst = Exposure(case, extremes.variables, outages), dict[str, float]()
    least = min(np.min(extremes.risk(KIND, side), initial=0.5) for side in SIDES)
    limits = chance_constraints(case, schedule, exposure, lambda sums: extremes.reach(sums, least))
    for name, excesses in chain(
        *(kind.breaches(Found(schedule, kind.table)) for kind in elements_of(case)),
        _networks(case, schedule),
        exposure.outages.breaches(Lines.of(case), schedule["lines"]["flow_mw"]) if exposure.outages else (),
        [("participation", list(_shares(case, schedule, exposure, free_shares)))],
        ((f"{own.kind} chance", [_lacking(own, extremes)]) for own in limits),
    ):
        worst[name] = float(np.max([worst.get(name, 0), *(np.max(excess, initial=0) for excess in excesses)]))
    return worst


def broken_rules(breaches: dict[str, float]) -> list[str]:
    # Written so that a NaN counts as broken.
    return [name for name, size in breaches.items() if not size <= TIGHT_TOLERANCES.get(name, TOLERANCE)]


def _networks(case: Case, schedule: Schedule) -> Breaches:
    grid, (power, gas) = grid_of(case), injections(case, schedule)
    yield "power balance", [abs(summed_by(power, grid.island_of_bus, grid.islands))]
    yield "gas balance", [abs(gas)]
    flow, (along, against) = Lines.of(case).topology.flows(power), Lines.of(case).limits
    yield "line flow", [flow - along, -flow - against, abs(flow - schedule["lines"]["flow_mw"])]


def _shares(case: Case, schedule: Schedule, exposure: Exposure, are_free: bool) -> Iterator[np.ndarray]:
    total = np.zeros((case.periods, len(exposure.uncertain_islands)))
    for table, given in given_shares(case).items():
        kind, shares = ELEMENTS[table].of(case), schedule[table]["participation"]
        total += shares @ exposure.members(kind)
        yield from (-shares, shares * ~kind.may_respond()) if are_free else (abs(shares - given),)
    yield abs(total - 1)


def _lacking(constraint: ChanceConstraint, extremes: Extremes) -> np.ndarray:
    """The room that each limit lacks; what is well within the tolerance is not measured more finely."""
    risk = extremes.risk(constraint.kind, constraint.side, constraint.owners)
    is_limited = ~np.isposinf(constraint.room)
    room = np.where(is_limited, constraint.room, 0)
    if constraint.use is None:
        needed = extremes.checked(constraint.exposure, risk, constraint.room + TOLERANCE / 2)
    else:
        needed = constraint.margins(lambda sums, _: extremes.checked(sums, risk, np.full(sums.shape[:2], -np.inf)))
    if constraint.joint is not None and is_risk_per_limit(risk):
        among, sums, squares = constraint.joint
        if squares.any():
            needed[:, among] = extremes.of_quadratic(sums, squares, risk)[0]
        else:
            needed[:, among] = extremes.checked(sums, risk, constraint.room[:, among] + TOLERANCE / 2)
    return np.where(is_limited, needed - room, 0)
