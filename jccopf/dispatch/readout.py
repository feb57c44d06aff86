"""From a method's point to what a result holds: its columns, its prices, and the limits that bind."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jccopf.case.case import Case, evolve
from jccopf.chance.exposure import Exposure, chance_constraints
from jccopf.elements import ELEMENTS, elements_of
from jccopf.elements.chance import SIDES, SIGNS
from jccopf.elements.element import KindSchedule, Schedule
from jccopf.elements.grid import grid_of, positions, summed_by
from jccopf.elements.linepack_buffer import piped_units
from jccopf.elements.lines import Buses, Lines
from jccopf.elements.outages import KIND, LIMITS, Outages
from jccopf.limits.lines import LIMIT_KEYS, binding_pairs
from jccopf.program.builder import GAS_BALANCE, INJECTIONS, MARGIN_ROLES, POWER_BALANCE, Window
from jccopf.program.layout import Key
from jccopf.program.program import Point, Program
from jccopf.result.schedule import Marked, MarkedRows, blank_schedule

# A limit binds if its price is above the first and its slack below the second. An interior-point solver leaves a
# little of both on every row.
_LEAST_PRICE = 1e-3
_MOST_SLACK = 2e-2
_REQUIREMENTS: Key = ("reserve_products", "requirement_mw")


class _PricedLimit(NamedTuple):
    key: Key
    ids: pd.Index
    price: np.ndarray
    slack: np.ndarray


def schedule_at(window: Window, program: Program, point: Point, keep_spare: bool = False) -> tuple[Schedule, Schedule]:
    """The result's columns, and its margins. Without `keep_spare`, what costs and serves nothing is taken out."""
    case, margins = window
    schedule = _columns_at(window, program, point)

    # Margins that the spill did not shrink, as a reserve rule's, stay whole.
    as_built = case if margins.curtails or case.curtailment == "fixed" else evolve(case, curtailment="fixed")
    asked = margins.asked(chance_constraints(as_built, schedule, margins.exposure))
    if margins.pressures is not None:
        held = margins.pressures.at(schedule["generators"]["participation"][:, piped_units(case)])
        asked["gas_nodes"] = dict(zip(SIDES, np.maximum(held, 0), strict=True))
    if not keep_spare:
        _tidy(case, schedule, asked)
    return schedule, asked


def schedule_without_errors(window: Window, program: Program, point: Point) -> Schedule:
    """The columns of a dispatch that has no uncertain variable, so that no limit needs a margin."""
    schedule = _columns_at(window, program, point)
    _tidy(window.case, schedule, {table: dict.fromkeys(SIDES, np.zeros(1)) for table in schedule})
    return schedule


def _columns_at(window: Window, program: Program, point: Point) -> Schedule:
    case, margins = window
    schedule = blank_schedule(case)
    kinds = [kind for kind in elements_of(case) if kind.results]
    for block in program.layout.outputs:
        if (column := schedule.get(block.table, {}).get(block.column)) is not None:
            column[:, slice(None) if block.among is None else block.among] = point.values[block.key]
    for kind in kinds:
        columns = schedule[kind.table]
        columns |= kind.completed(KindSchedule(schedule, kind.table))
        for name, start, rate in kind.running_sums:
            columns[name] = getattr(kind, start) + case.period_hours * columns[rate].cumsum(axis=0)
    if INJECTIONS in point.values:
        schedule["lines"]["flow_mw"] = Lines.of(case).topology.flows(point.values[INJECTIONS])
    schedule["buses"]["price"] = power_prices(case, margins.exposure, point)
    schedule["gas_nodes"]["price"] = gas_prices(case, point)
    schedule["reserve_products"]["price"] += point.multipliers.get(_REQUIREMENTS, 0) / case.period_hours
    return schedule


def _tidy(case: Case, schedule: Schedule, asked: Schedule) -> None:
    for kind in elements_of(case):
        if kind.results:
            schedule[kind.table] |= kind.tidied(KindSchedule(schedule, kind.table), asked.get(kind.table, {}))


def power_prices(case: Case, exposure: Exposure, point: Point) -> np.ndarray:
    """What one more MWh of demand at each bus would cost: its island's balance, and the lines that it loads."""
    if POWER_BALANCE not in point.multipliers:
        return np.zeros((case.periods, len(case.buses)))
    per_injection = point.multipliers[POWER_BALANCE][:, grid_of(case).island_of_bus]
    per_injection = per_injection + Buses.of(case).marginal_losses(point.multipliers)
    if LIMIT_KEYS[0] in point.multipliers:
        of_lines = point.multipliers[LIMIT_KEYS[0]] - point.multipliers[LIMIT_KEYS[1]]
        if exposure.outages is not None:
            pairs, (along, against) = binding_pairs(exposure.outages, point)
            of_lines += summed_by(along - against, pairs.line, len(case.lines))
            of_lines += summed_by(pairs.factor * (along - against), pairs.lost, len(case.lines))
        per_injection = per_injection + Lines.of(case).topology.priced(of_lines)
    return -per_injection / case.period_hours


def gas_prices(case: Case, point: Point) -> np.ndarray:
    return -point.multipliers.get(GAS_BALANCE, np.zeros((case.periods, len(case.gas_nodes)))) / case.period_hours


def binding_limits(window: Window, program: Program, point: Point, schedule: Schedule, asked: Schedule) -> MarkedRows:
    """A shadow price is the $ saved by one more unit of the limit, in that period alone.

    A reserve's shadow price includes all the limits that the reserve takes a part of. So those list that part as
    `reserved`, and not as a `margin`, and shadow price times margin counts nothing twice.
    """
    case = window.case
    margins: dict[Key, np.ndarray] = {}
    reserved: dict[Key, np.ndarray] = {}
    for table, sides in asked.items():
        kind = ELEMENTS[table].of(case)
        taken = {side: np.maximum(sides[side], 0) for side in SIDES}
        of_limits = {(table, name): part for name, part in kind.margins_of_limits(*taken.values()).items()}
        (reserved if kind.reserves else margins).update(of_limits)
        margins |= {(table, name): taken[side] for name, side in kind.reserves.items()}
    marked: list[Marked] = []
    for key, ids, price, slack in _priced_limits(case, program, point, schedule, asked):
        if not (binds := (price > _LEAST_PRICE) & (slack < _MOST_SLACK)).any():
            continue
        zeros = np.zeros(price.shape)
        columns = {"shadow_price": price, "margin": margins.get(key, zeros), "reserved": reserved.get(key, zeros)}
        is_worth_listing = ~np.isnan(columns["margin"] + columns["reserved"])
        marked.append((*key, ids, binds & is_worth_listing, columns))
    marked += _after_outages(window, point, schedule)
    return MarkedRows(case.periods, marked, ("shadow_price", "margin", "reserved"))


def binding_outages(case: Case, outages: Outages, point: Point, binding: pd.DataFrame) -> list[dict[str, str]]:
    """The pairs among the binding limits, the most expensive first."""
    pairs, _ = binding_pairs(outages, point)
    lines = case.lines.index
    prices = binding[binding["limit"].isin(LIMITS)].groupby("id")["shadow_price"].sum().sort_values(ascending=False)
    ranked = pairs.among(positions(prices.index.tolist(), pairs.ids(lines)))
    return [{"line": line, "lost": lost} for line, lost in zip(lines[ranked.line], lines[ranked.lost], strict=True)]


def _after_outages(window: Window, point: Point, schedule: Schedule) -> Iterator[Marked]:
    case, margins = window
    if margins.exposure.outages is None:
        return
    lines = Lines.of(case)
    exposure = margins.exposure.under(case, schedule)
    pairs, prices = binding_pairs(margins.exposure.outages, point)
    of_flows = exposure.flows(exposure.response(exposure.shares_at_buses(schedule)), np.arange(len(lines)))
    for price, limit, name, side in zip(prices, lines.emergency_limits, LIMITS, SIDES, strict=True):
        sums = SIGNS[side] * pairs.after(of_flows) - exposure.element_errors(lines)[pairs.line]
        margin = np.maximum(margins.extreme(sums, KIND, side, pairs.line), 0)
        slack = limit[:, pairs.line] - SIGNS[side] * pairs.after(schedule["lines"]["flow_mw"]) - margin
        columns = {"shadow_price": price, "margin": margin, "reserved": np.zeros(price.shape)}
        yield lines.table, name, pairs.ids(lines.ids), (price > _LEAST_PRICE) & (slack < _MOST_SLACK), columns


def _priced_limits(
    case: Case, program: Program, point: Point, schedule: Schedule, asked: Schedule
) -> Iterator[_PricedLimit]:
    slack = -program.rows(point.vector(program))
    for rule in program.layout.rules:
        if rule.role.is_limit and not rule.is_equality:
            yield _PricedLimit(rule.key, rule.ids, point.multipliers[rule.key], rule.of(slack))
    if LIMIT_KEYS[0] in point.multipliers:
        lines = Lines.of(case)
        for key, limit, side in zip(LIMIT_KEYS, lines.limits, SIDES, strict=True):
            room = limit - SIGNS[side] * schedule["lines"]["flow_mw"] - np.maximum(asked["lines"][side], 0)
            yield _PricedLimit(key, lines.ids, point.multipliers[key], room)

    # A reserve is listed where the errors ask for one. Its price is that of all the rows that state its margin.
    prices = point.multipliers | point.curve_multipliers
    margin_rows = [
        block for block in (*program.layout.rules, *(curve.block for curve in program.curves)) if block.role.is_margin
    ]
    for kind in elements_of(case):
        for name, side in kind.reserves.items() if kind.has_margins else ():
            needed = asked[kind.table][side]
            rows = (block for block in margin_rows if block.table == kind.table and block.role is MARGIN_ROLES[side])
            price = sum((prices[block.key] for block in rows), np.zeros(needed.shape))
            spare = np.where(needed > _MOST_SLACK, schedule[kind.table][name] - needed, np.inf)
            yield _PricedLimit((kind.table, name), kind.ids, price, spare)
