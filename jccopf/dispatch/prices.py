"""Prices at a degenerate optimum.

A price is what one more unit of demand would cost. Usually that is the balance's multiplier. Where nothing at a bus or
node is free to move, as behind an idle compressor, a whole range of multipliers is optimal, and a solver returns any
of them. The price is the highest. It is found by solving again with a little more demand everywhere, and is blank
where that demand cannot be served at all.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jccopf.backends.scaling import Backend
from jccopf.chance.exposure import Exposure
from jccopf.clock import Clock
from jccopf.dispatch.readout import gas_prices, power_prices
from jccopf.elements.grid import grid_of
from jccopf.elements.linear import Role
from jccopf.limits.lines import line_multipliers
from jccopf.limits.refinement import Dispatch
from jccopf.methods.sqp import Sqp
from jccopf.methods.switches import SwitchSearch, decided_switches
from jccopf.program.affine import Affine
from jccopf.program.builder import GAS_BALANCE, INJECTIONS, POWER_BALANCE
from jccopf.program.layout import Block
from jccopf.program.program import Point, Price, Program
from jccopf.program.sparse import row_lengths, with_data

_AT_BOUND = 1e-4  # in typical amounts
# The further demand at each bus and node, in typical amounts. Less is nearer the margin, and nearer the tolerances.
_MORE_DEMAND = 2e-4
# Demand that cannot be served is priced at so many times the dearest cost. A price of over half of that is none.
_UNSERVED = 200


def with_marginal_prices(solved: Dispatch, exposure: Exposure, backend: Backend, clock: Clock) -> Dispatch:
    program = solved.program
    point = solved.point
    case = solved.request.case
    assert program is not None and point is not None
    x = point.vector(program)
    dearest = float(np.max(abs(program.gradient(x)) * program.scale, initial=0))  # for a typical amount
    balances = [rule for rule in program.layout.rules if rule.role.is_balance]
    unserved = {rule.key: _UNSERVED * dearest / program.sizes[rule.unit] for rule in balances}
    are_absurd = any(abs(point.multipliers[key]).max() > price / 2 for key, price in unserved.items())
    if not dearest or not (are_absurd or _is_degenerate(program, x)):
        return solved

    def price_of(rule: Block) -> tuple[Price, Price] | None:
        return (None, unserved[rule.key]) if rule.role.is_balance else None

    island_sizes = np.bincount(grid_of(case).island_of_bus)
    probe = _with_more_demand(program.with_pins(decided_switches(program, x)), island_sizes).softened(price_of)
    # Of the multipliers, the start keeps only those that tell which lines bind. The last QP is then solved tightly.
    start = Point(point.values, line_multipliers(point), point.curve_multipliers)
    priced = SwitchSearch(Sqp(backend), most_proposals=0, flipping_work=0)(probe, start, clock).point or point
    schedule = dict(solved.schedule)
    for table, key, prices in (
        ("buses", POWER_BALANCE, power_prices(case, exposure.of(case), priced)),
        ("gas_nodes", GAS_BALANCE, gas_prices(case, priced)),
    ):
        if key in unserved:
            is_finite = abs(prices) * case.period_hours < unserved[key] / 2
            schedule[table] = schedule[table] | {"price": np.where(is_finite, prices, np.nan)}
    return replace(solved, schedule=schedule)


def _is_degenerate(program: Program, x: np.ndarray) -> bool:
    """Whether some balances, joined by the flows that are free to move, have no source or sink that is."""
    layout = program.layout
    matrix = program.rows.matrix
    magnitudes = with_data(matrix, abs(matrix.data))
    # A ramp, or a row that defines another unknown, may bind while all of its unknowns move together.
    is_bound = (layout.rows_with(Role.LIMIT) & ~layout.lazy_rows) | (row_lengths(matrix) == 1)
    is_binding = is_bound & (program.rows(x) > -_AT_BOUND * (magnitudes @ program.scale))
    is_free = is_binding @ magnitudes == 0
    balances = matrix[layout.is_gas_balance | layout.rows_with(Role.POWER_BALANCE)]
    incidence = with_data(balances, 1.0 * ((balances.data != 0) & is_free[balances.indices]))
    # A source or a sink enters one balance only. What it reaches spreads along the free flows, until it stops growing.
    is_source = np.ones(incidence.shape[0]) @ incidence == 1
    is_reached = incidence @ is_source > 0
    while not is_reached.all():
        is_reached_next = incidence @ (is_reached @ incidence) > 0
        if np.array_equal(is_reached_next, is_reached):
            return True
        is_reached = is_reached_next
    return False


def _with_more_demand(program: Program, island_sizes: np.ndarray) -> Program:
    """The lines' rows read the buses' injections, so they see the further demand too."""
    rows = program.rows.offset.copy()
    outputs = program.outputs.offset.copy()
    for rule in program.layout.rules:
        if rule.role.is_balance:
            count = island_sizes if rule.role is Role.POWER_BALANCE else 1
            rule.of(rows)[:] -= count * _MORE_DEMAND * program.sizes[rule.unit]
    for output in program.layout.outputs:
        if output.key == INJECTIONS:
            outputs[output.span] -= _MORE_DEMAND * program.sizes["MW"]
    return replace(program, rows=Affine(program.rows.matrix, rows), outputs=Affine(program.outputs.matrix, outputs))
