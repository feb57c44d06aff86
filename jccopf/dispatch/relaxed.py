"""A relaxed plan, for a window that cannot keep all its margins.

Each margin becomes a soft constraint, at a price just under that of shedding load. So a margin is given up only where,
when and as far as keeping it is impossible, or as expensive as a blackout. The stocks' end targets are soft too. What
was given up is then measured on the schedule itself.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jccopf.case.case import Case
from jccopf.chance.exposure import Exposure, chance_constraints
from jccopf.chance.margins import Margins
from jccopf.elements import ELEMENTS
from jccopf.elements.chance import SIDES
from jccopf.elements.element import Schedule
from jccopf.elements.gas_nodes import GasNodes
from jccopf.elements.generators import Generators
from jccopf.elements.grid import summed_by
from jccopf.elements.linear import Role
from jccopf.elements.linepack_buffer import LIMITS
from jccopf.elements.outages import KIND
from jccopf.elements.pipes import Pipes
from jccopf.elements.wells import Wells
from jccopf.limits.pressure_margins import CLOSE_BAR, WELL_RULES
from jccopf.limits.refinement import Dispatch, SoftPrices
from jccopf.program.builder import Window
from jccopf.program.layout import Block
from jccopf.program.program import Point, Price, Program
from jccopf.result.exact import TOLERANCE
from jccopf.result.result import Result
from jccopf.result.schedule import Marked, marked_rows

# Prices, as parts of the cost of lost load. A surplus can be spilled, so its reserve goes first.
_PRICE_BY_ROLE = {Role.MARGIN_UP: 0.9, Role.MARGIN_DOWN: 0.8, Role.TARGET: 0.95}
_OF_LIMITS = 3.0
# A tonne that is left in the pipes widens many margins at once, so each of them has a smaller price.
_OF_LINE_PACK = 0.1
_PRESSURE_MARGINS = {(GasNodes.table, name) for name in LIMITS.values()}
_LEEWAY = {(Wells.table, leeway) for _, leeway in WELL_RULES}


class RelaxedPlan(NamedTuple):
    result: Result  # it keeps every rule but those that `amounts` lists
    schedule: Schedule
    point: Point
    totals: dict[str, float]  # of what was given up over the window
    amounts: pd.DataFrame  # laid out as a result's relaxations


def softened(program: Program, window: Window, soft: SoftPrices) -> Program:
    """The program with soft margins. No reserve may fall below 0, and no pressure leave its own bounds."""
    case, margins = window
    hours = case.period_hours
    sizes = program.sizes
    # A margin on gas must give way before power is shed to keep it.
    units = Generators.of(case)
    heat_rate = (units.fuel_1 + 2 * units.fuel_2 * units.output_range[1]).max(initial=0)
    gas = min(soft.lost_gas, soft.lost_load / heat_rate) if heat_rate > 0 else soft.lost_gas
    of_margins = {"MW": soft.lost_load * hours, "MWh": soft.lost_load, "t/h": gas * hours, "t": gas}
    of_limits = of_margins | {"t/h": soft.lost_gas * hours, "t": soft.lost_gas}
    of_limits["bar"] = 10 * of_limits["t/h"] * sizes["t/h"] / sizes["bar"]

    floors = [(replace(block, name=f"floor_{block.name}", role=Role.PLAIN), -program.outputs[block.span])
              for block in program.layout.outputs if block.role is Role.RESERVE]  # fmt: skip
    if margins.pressures is not None:
        nodes = GasNodes.of(case)
        pressure = program.output(GasNodes.table, "pressure_bar")
        assert pressure is not None
        block = program.layout.rule((nodes.table, LIMITS["up"]))
        lowest, highest = (np.repeat(bound, case.periods) for bound in (nodes.pressure_min_bar, nodes.pressure_max_bar))
        floors.append((replace(block, name="bare_min_bar", is_lazy=False), -pressure + lowest))
        floors.append((replace(block, name="bare_max_bar", is_lazy=False), pressure - highest))

    def price_of(rule: Block) -> Price:
        if margins.pressures is not None and rule.key in _PRESSURE_MARGINS:
            linepack = _linepack_at_nodes(case)
            return _OF_LINE_PACK * gas * np.maximum(linepack, linepack.mean()) / case.periods
        if rule.key in _LEEWAY:
            return _OF_LINE_PACK * of_margins["t/h"]
        if rule.role in _PRICE_BY_ROLE:
            return _PRICE_BY_ROLE[rule.role] * of_margins.get(rule.unit, of_margins["MW"])
        if soft.softens_limits and rule.role is Role.LIMIT:
            return _OF_LIMITS * of_limits.get(rule.unit, of_limits["MW"])
        return None

    return program.with_rows([block for block, _ in floors], [rows for _, rows in floors]).softened(price_of)


def uses_slack(soft: Program, point: Point) -> bool:
    """Whether the point of a softened program violates any soft row."""
    x = point.vector(soft)
    of_lazy_rows = (lazy.generator(soft).violations(x) for lazy in soft.lazy)
    amounts = [x[soft.layout.columns_with(Role.SLACK)], *(amount for blocks in of_lazy_rows for _, amount in blocks)]
    return any(amount.max(initial=0) > TOLERANCE / 3 for amount in amounts)


def relaxed_plan(dispatch: Dispatch, result: Result, exposure: Exposure) -> RelaxedPlan:
    """What is given up is what each chance constraint asks for, less the room that it has."""
    assert dispatch.point is not None
    case = dispatch.request.case
    extremes = dispatch.request.extremes
    schedule = dispatch.schedule
    margins = Margins(case, extremes, exposure)
    reach = partial(extremes.reach, risk=min(np.min(extremes.risk(KIND, side)) for side in SIDES))
    tally = _Tally()
    for limit in chance_constraints(case, schedule, margins.exposure, reach):
        needed = np.where(np.isposinf(limit.room), 0, np.maximum(margins.asked([limit])[limit.table][limit.side], 0))
        lacking = np.clip(needed - limit.room, 0, needed)
        tally.add(
            limit.table, limit.kind, limit.side, limit.ids, needed, lacking * (lacking > TOLERANCE), case.period_hours
        )
    if dispatch.request.pressures is not None and dispatch.uses_slack:
        nodes = GasNodes.of(case)
        pressure = schedule[GasNodes.table]["pressure_bar"]
        for side, room in zip(
            SIDES, (nodes.pressure_max_bar - pressure, pressure - nodes.pressure_min_bar), strict=True
        ):
            needed = dispatch.margins[nodes.table][side]
            lacking = np.clip(needed - room, 0, needed)
            tally.add(
                nodes.table,
                nodes.chance_kind,
                side,
                nodes.ids,
                needed,
                lacking * (lacking > CLOSE_BAR),
                _linepack_at_nodes(case),
            )
    return RelaxedPlan(
        result, schedule, dispatch.point, tally.totals(), marked_rows(case.periods, tally.marked, ["amount"])
    )


class _Tally:
    def __init__(self) -> None:
        self.marked: list[Marked] = []
        self._sums = {"given_up_mwh": 0.0, "given_up_gas_t": 0.0}
        self._by_kind: dict[str, np.ndarray] = {}  # what is lacking, and what is needed

    def add(
        self,
        table: str,
        kind: str,
        side: str,
        ids: pd.Index,
        needed: np.ndarray,
        lacking: np.ndarray,
        to_stock: np.ndarray | float,
    ) -> None:
        """`to_stock` turns the margin's own unit into MWh or tonnes."""
        self.marked.append((table, f"{kind}_margin_{side}", ids, lacking > 0, {"amount": lacking}))
        self._sums["given_up_gas_t" if ELEMENTS[table].is_gas else "given_up_mwh"] += float((to_stock * lacking).sum())
        self._by_kind[kind] = self._by_kind.get(kind, 0) + np.array([lacking.sum(), needed.sum()])

    def totals(self) -> dict[str, float]:
        shares = (lacking / needed for lacking, needed in self._by_kind.values() if needed)
        return self._sums | {"given_up_share": max(shares, default=0.0)}


def _linepack_at_nodes(case: Case) -> np.ndarray:
    """The tonnes that the pipes hold for each bar at a node."""
    pipes = Pipes.of(case)
    at_starts, at_ends = (
        summed_by(pipes.linepack, pipes.at(end), len(case.gas_nodes)) for end in ("from_node", "to_node")
    )
    return at_starts + at_ends
