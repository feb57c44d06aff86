"""Plots of prices and costs."""

from __future__ import annotations

import numpy as np

from jccopf.report import canvas
from jccopf.report.canvas import BLUE, Chart
from jccopf.report.operation import Operation
from jccopf.report.timeline import band, stack, steps
from jccopf.report.words import number

_COST_COLOURS = {
    "generation": BLUE,
    "wells": canvas.ORANGE,
    "reserve": canvas.PURPLE,
    "storage": canvas.COLOURS[3],
    "batteries": canvas.COLOURS[6],
    "links": canvas.COLOURS[4],
    "power_to_gas": canvas.GREY,
    "spill": canvas.GREEN,
    "shed_gas": canvas.COLOURS[5],
    "shed_power": canvas.RED,
}


def power_prices(operation: Operation) -> Chart | None:
    caption = "What one more MWh of demand would cost at each bus. Prices part where a line is congested."
    return _prices(operation, "buses", "buses", "$/MWh", caption)


def gas_prices(operation: Operation) -> Chart | None:
    caption = "What one more tonne of demand would cost at each gas node."
    return _prices(operation, "gas_nodes", "nodes", "$/t", caption)


def _prices(operation: Operation, table: str, places: str, unit: str, caption: str) -> Chart | None:
    price, ids = operation.schedule[table]["price"], getattr(operation.case, table).index
    if not len(ids):
        return None
    chart = operation.chart(caption)
    axes = chart.panel(unit)
    if len(ids) > 1 and np.ptp(price, axis=1).max() < 1e-4 * max(abs(price).max(), 1):
        entries = {f"all {len(ids):,} {places}": steps(axes, price[:, 0], BLUE)}
    elif len(ids) <= len(canvas.COLOURS):
        entries = {name: steps(axes, own, hue) for name, own, hue in zip(ids, price.T, canvas.COLOURS, strict=False)}
    else:
        least, low, median, high, most = np.quantile(price, [0, 0.1, 0.5, 0.9, 1], axis=1)
        entries = {
            "median": steps(axes, median, BLUE),
            "middle 80%": band(axes, low, high, BLUE, 0.35),
            f"all {len(ids):,} {places}": band(axes, least, most, BLUE, 0.14),
        }
        # A few places that shed load would flatten all the others.
        reach = 2 * max(high.max() - low.min(), 0.25 * abs(median).max(), 1)
        if max(most.max() - high.max(), low.min() - least.min()) > 2 * reach:
            axes.set_ylim(
                max(least.min() - reach / 20, low.min() - reach), min(most.max() + reach / 20, high.max() + reach)
            )
            chart.caption += f" Some run off the scale: they range from {number(least.min())} to {number(most.max())}."
    canvas.keep_flat(axes)
    chart.key(entries)
    return chart


def costs(operation: Operation) -> Chart | None:
    parts = operation.costs
    if not any(cost.any() for cost in parts.values()):
        return None
    fuel = " A gas-fired unit pays for its fuel at the wells." * bool(
        operation.total("generators", "fuel_t_per_h").any()
    )
    chart = operation.chart(f"The cost of each period, by part.{fuel}")
    axes = chart.panel("$")
    chart.key(stack(axes, [(part.replace("_", " "), parts[part], hue) for part, hue in _COST_COLOURS.items()]))
    return chart
