"""The limits that bind, each with its shadow price and the margin that the errors took from it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jccopf.case import series
from jccopf.case.case import Case
from jccopf.dispatch.outcome import Point
from jccopf.model.program import Key, Program
from jccopf.result.schedule import Schedule, marked_rows

# An interior-point solver leaves a little of both on every row.
_LEAST_PRICE, _MOST_SLACK = 1e-3, 2e-2
_RESERVES = (("reserve_up_mw", "up"), ("reserve_down_mw", "down"))
_STORAGE_RESERVES = (("charge", "up"), ("discharge", "down"))


def binding_limits(program: Program, point: Point, schedule: Schedule, asked: Schedule) -> pd.DataFrame:
    """A shadow price is the $ saved by one more unit of the limit, in that period alone."""
    case, margins = program.window.case, _margins(program.window.case, asked)
    marked = []
    for (table, name), ids, price, slack in _limits(program, point, schedule, asked):
        binds = (price > _LEAST_PRICE) & (slack < _MOST_SLACK)
        if name in ("p_min_mw", "p_max_mw") and table == "generators":
            binds &= series.on(case) > 0
        margin = margins.get((table, name), np.zeros(price.shape))
        marked.append((table, name, ids, binds, {"shadow_price": price, "margin": margin}))
    return marked_rows(case.periods, marked, ("shadow_price", "margin"))


def _limits(
    program: Program, point: Point, schedule: Schedule, asked: Schedule
) -> Iterator[tuple[Key, pd.Index, np.ndarray, np.ndarray]]:
    """Each limit's ids, multipliers and slack."""
    case, layout = program.window.case, program.layout
    slack = -program.rows(point.vector(program, np.zeros(len(layout.scale))))
    for block in layout.rules:
        if block.is_limit and not layout.is_equality[block.span].any():
            yield block.key, block.ids, point.multipliers[block.key], block.of(slack)
    if point.line_multipliers is not None:
        flow, limit = schedule["lines"]["flow_mw"], series.values(case.lines, "limit_mw")
        sides = (("limit_mw", flow, "up"), ("reverse_limit_mw", -flow, "down"))
        for price, (name, along, side) in zip(point.line_multipliers, sides, strict=True):
            yield ("lines", name), case.lines.index, price, limit - along - np.maximum(asked["lines"][side], 0)

    # A reserve is listed where the errors ask for one.
    prices = point.multipliers | point.curve_multipliers
    reserves = [("generators", *names) for names in _RESERVES]
    reserves += [("storages", f"reserve_{way}_t_per_h", side) for way, side in _STORAGE_RESERVES]
    for table, name, side in reserves:
        rows = [key for key in ((table, name), (table, name.replace("reserve", "gas_load"))) if key in prices]
        if rows:
            needed, price = asked[table][side], np.sum([prices[key] for key in dict.fromkeys(rows)], axis=0)
            spare = np.where(needed > _MOST_SLACK, schedule[table][name] - needed, np.inf)
            yield (table, name), getattr(case, table).index, price, spare


def _margins(case: Case, asked: Schedule) -> dict[Key, np.ndarray]:
    (up, down), (along, against), (into, out) = (
        (np.maximum(asked[table]["up"], 0), np.maximum(asked[table]["down"], 0))
        for table in ("generators", "lines", "storages")
    )
    up_before, down_before = (np.vstack([np.zeros_like(reserve[:1]), reserve[:-1]]) for reserve in (up, down))
    return {
        ("generators", "p_max_mw"): up,
        ("generators", "p_min_mw"): down,
        ("generators", "reserve_up_mw"): up,
        ("generators", "reserve_down_mw"): down,
        ("generators", "ramp_up_mw"): up + down_before,
        ("generators", "ramp_down_mw"): down + up_before,
        ("lines", "limit_mw"): along,
        ("lines", "reverse_limit_mw"): against,
        ("storages", "level_max_t"): case.period_hours * into.cumsum(axis=0),
        ("storages", "level_min_t"): case.period_hours * out.cumsum(axis=0),
        **{
            ("storages", name.format(way)): margin
            for way, margin in (("charge", into), ("discharge", out))
            for name in ("{}_max_t_per_h", "reserve_{}_max_t_per_h", "reserve_{}_t_per_h")
        },
    }
