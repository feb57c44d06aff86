"""The smallest relaxation of the case's limits that gives a dispatch."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from jccopf.dispatch.directions import solve_directed
from jccopf.dispatch.lines import LineLimits
from jccopf.dispatch.outcome import Clock, Point, Status
from jccopf.model.program import Affine, Block, Program
from jccopf.model.scales import unit_of
from jccopf.result.schedule import Marked, marked_rows

_WORTH_TELLING = 2e-4
# Of two relaxations that would do, the one that points at the cause is the cheaper: a line before a lack of power, and
# a lack of power before any one unit's range.
_WEIGHTS = {
    ("islands", "balance_mw"): 3.0,
    ("generators", "p_min_mw"): 4.0,
    ("generators", "p_max_mw"): 4.0,
    ("wells", "flow_min_t_per_h"): 2.0,
    ("wells", "flow_max_t_per_h"): 2.0,
    ("gas_nodes", "balance_t_per_h"): 30.0,
}
_TIE_BREAK = 0.02
_SLACK = ("relaxations", "slack")


class Relaxed(NamedTuple):
    status: Status  # of the case as it is
    point: Point | None
    shortages: pd.DataFrame


def smallest_relaxation(program: Program, solver: str, clock: Clock) -> Relaxed:
    """An amount is what the limit lacks. For a balance, it is positive where supply is short."""
    layout, case = program.layout, program.window.case
    elastic, slacks = _elastic(program)
    outcome = solve_directed(elastic, solver, clock, None, line_price=1 / layout.sizes["MW"])
    if outcome.point is None:
        return Relaxed(outcome.status, None, marked_rows(case.periods, [], ["amount"]))
    x = outcome.point.vector(program, np.zeros(len(layout.scale)))
    amounts = -(slacks @ outcome.point.values[_SLACK])
    amounts[layout.is_equality] *= -1
    found = [(block.table, block.name, block.ids, block.of(amounts)) for block in layout.rules if block.is_limit]
    overload = np.maximum(LineLimits(program).excess(x), 0)
    found.append(("lines", "limit_mw", case.lines.index, overload.max(axis=0)))
    marked: list[Marked] = [(*where, abs(amount) > _WORTH_TELLING, {"amount": amount}) for *where, amount in found]  # type: ignore[misc]
    return Relaxed("infeasible", Point(outcome.point.values), marked_rows(case.periods, marked, ["amount"]))


def _elastic(program: Program) -> tuple[Program, sp.csr_array]:
    """The program that minimises how far its limits give way, and its rows' columns for that."""
    layout, count = program.layout, len(program.rows.offset)
    size, weight = np.ones(count), np.zeros(count)
    for block in layout.rules:
        if block.is_limit:
            size[block.span] = layout.sizes[unit_of(block.name)]
            # With no tie, the relaxation falls on few elements, not thinly on all.
            spread = 1 + _TIE_BREAK * np.linspace(0, 1, block.span.stop - block.span.start)
            weight[block.span] = _WEIGHTS.get(block.key, 1.0) * spread
    limits = np.flatnonzero((weight > 0) & np.isfinite(program.rows.offset))
    rows = np.concatenate([limits, limits[layout.is_equality[limits]]])
    extra, width = len(rows), len(layout.scale)
    signs = np.where(np.arange(extra) < len(limits), -1.0, 1.0)
    slacks = sp.csr_array((signs, (rows, np.arange(extra))), shape=(count, extra))

    def wider(term: Affine) -> Affine:
        matrix = term.matrix
        return Affine(
            sp.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], width + extra)), term.offset
        )

    def appended(blocks: tuple[Block, ...], start: int) -> tuple[Block, ...]:
        return (*blocks, Block(*_SLACK, pd.Index([]), (extra,), slice(start, start + extra)))

    itself = sp.eye_array(extra, width + extra, k=width, format="csr")
    no, outputs = np.zeros(extra, bool), program.outputs
    widened = replace(
        layout,
        variables=appended(layout.variables, width),
        rules=appended(layout.rules, count),
        outputs=appended(layout.outputs, len(outputs.offset)),
        is_equality=np.concatenate([layout.is_equality, no]),
        rare_columns=np.zeros(width + extra, bool),
        rare_rows=np.concatenate([layout.rare_rows, no]),
        row_tolerance=np.concatenate([layout.row_tolerance, np.ones(extra)]),
        scale=np.concatenate([layout.scale, size[rows]]),
    )
    matrix = sp.vstack([sp.hstack([program.rows.matrix, slacks], format="csr"), -itself], format="csr")
    elastic = Program(
        program.window,
        widened,
        Affine(matrix, np.concatenate([program.rows.offset, np.zeros(extra)])),
        {
            key: replace(curve, **{term.name: wider(getattr(curve, term.name)) for term in fields(curve)[:-1]})  # type: ignore[arg-type]
            for key, curve in program.curves.items()
        },
        Affine(sp.vstack([wider(outputs).matrix, itself], format="csr"), np.append(outputs.offset, np.zeros(extra))),
        np.concatenate([np.zeros(width), (weight / size)[rows]]),
        sp.csr_array((width + extra, width + extra)),
        0.0,
    )
    return elastic, slacks
