"""How the generators answer the errors: with given shares, or with shares that the dispatch chooses."""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from jccopf.case import series
from jccopf.case.case import Case
from jccopf.model.component import Component, Inputs, Window


@dataclass(frozen=True)
class Response:
    """How far each unit moves up for the shortfall and down for the surplus, and the reserves that this needs."""

    component: Component
    more: cp.Expression
    less: cp.Expression
    reserve_up: cp.Expression
    reserve_down: cp.Expression


def moves(now: Window) -> tuple[np.ndarray, np.ndarray]:
    """`more` and `less` at the case's own shares."""
    return now.margins.shares * now.margins.shortfall, now.margins.shares * now.margins.surplus


def given_shares(case: Case, given: Inputs) -> Response:
    table = case.generators
    shares = given.per_period(table, lambda now: now.margins.shares)
    return Response(
        Component("generators", table.index, outputs={"participation": shares}),
        more=given.per_period(table, lambda now: moves(now)[0]),
        less=given.per_period(table, lambda now: moves(now)[1]),
        reserve_up=given.per_period(table, lambda now: np.maximum(moves(now)[0], 0)),
        reserve_down=given.per_period(table, lambda now: np.maximum(moves(now)[1], 0)),
    )


def free_shares(case: Case, given: Inputs, unit_islands: np.ndarray) -> Response:
    """`unit_islands` is generators x uncertain islands. Elsewhere the shares stay as given."""
    table, shares = case.generators, given.variable(case.generators)
    is_free = unit_islands.any(axis=1)
    least = given.per_period(table, lambda now: np.where(is_free, 0, now.margins.shares))
    # The sum keeps each share under 1, so the solver needs no bound of its own for that.
    most = given.per_period(
        table, lambda now: np.where(is_free & _may_take_part(now), np.inf, np.where(is_free, 0, now.margins.shares))
    )
    constraints = {"share_min": shares >= least, "share_max": shares <= most}
    if unit_islands.size:
        constraints["shares_sum_to_one"] = shares @ unit_islands == 1
    return Response(
        Component("generators", table.index, variables={"participation": shares}, constraints=constraints),
        more=cp.multiply(given.per_period(table, lambda now: now.margins.shortfall), shares),
        less=cp.multiply(given.per_period(table, lambda now: now.margins.surplus), shares),
        reserve_up=cp.multiply(given.per_period(table, lambda now: np.maximum(now.margins.shortfall, 0)), shares),
        reserve_down=cp.multiply(given.per_period(table, lambda now: np.maximum(now.margins.surplus, 0)), shares),
    )


def _may_take_part(now: Window) -> np.ndarray:
    least, most = series.output_range(now.case)
    return (series.on(now.case) > 0) & series.can_respond(now.case) & (most > least)
