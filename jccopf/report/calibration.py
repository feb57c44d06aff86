"""A backtest in pictures: its violation rates against those promised, and by hour and month."""

from __future__ import annotations

from typing import TYPE_CHECKING

from jccopf.files.atomic import atomic_file, require_writable_file
from jccopf.files.text import StrPath, as_path, file_error
from jccopf.report.canvas import BLUE, ORANGE, RED, Chart, own_look

if TYPE_CHECKING:
    from jccopf.uncertainty.backtesting import Backtest

# It is written into the file, so that a later plot knows that it may replace it.
_MARK = "jccopf calibration plot"
_TICKS = (0, 1, 2.5, 5, 10, 20, 50)


def calibration_plot(backtest: Backtest) -> Chart:
    """The rates at each promised level, and a panel for each way of grouping the periods."""
    epsilon, tables = backtest.over_time()
    curve = 100 * backtest.calibration.set_index("promised")
    curve.index *= 100
    with own_look():
        chart = Chart("How often the total error exceeded its quantiles.", (3.4 * (1 + len(tables)), 3.5))
        titles = ["Calibration", *(f"At {100 * epsilon:g}%" for _ in tables)]
        panels = chart.panels(titles, "exceeded, %")
        first, *others = panels
        for axes, table in zip(panels, [curve, *(100 * table for table in tables.values())], strict=True):
            marks = {
                side: axes.plot(table.index, table[side], ".-", color=colour)[0]
                for side, colour in (("shortfall", BLUE), ("surplus", ORANGE))
            }
        marks["promised"] = first.plot(curve.index, curve.index, "--", color=RED, linewidth=1)[0]
        for axis, scale in ((first.xaxis, first.set_xscale), (first.yaxis, first.set_yscale)):
            scale("symlog", linthresh=1, linscale=0.4)
            axis.set_ticks(_TICKS, [f"{tick:g}" for tick in _TICKS])
        first.set(xlabel="promised, %", xlim=(0, 70), ylim=(0, 70))
        for axes, (name, table) in zip(others, tables.items(), strict=True):
            axes.axhline(100 * epsilon, color=RED, linestyle="--", linewidth=1)
            axes.set(xlabel=name, ylim=(0, None), xticks=table.index[:: -(-len(table) // 4)])
        return chart.key(marks)


def write_calibration(backtest: Backtest, path: StrPath) -> None:
    """Write the plot as PNG, SVG or PDF. Only an earlier calibration plot is ever replaced."""
    if as_path(path).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise file_error(str(path), "the name of a plot must end in .png, .svg or .pdf.")
    require_writable_file(path, "calibration plot", lambda existing: _MARK.encode() in existing.read_bytes())
    with own_look(), atomic_file(path) as temporary:
        calibration_plot(backtest).savefig(temporary, dpi=150, metadata={"Creator": _MARK})
