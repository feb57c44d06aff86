"""Every plot by name, for the page and for notebooks."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, cast

from matplotlib.figure import Figure

from jccopf.errors import InputError, NotSolvedError, require_choice
from jccopf.files.text import StrPath
from jccopf.mixture import Mixture
from jccopf.report import costs, gas, kinds, networks, power, uncertainty
from jccopf.report.calibration import calibration_plot
from jccopf.report.canvas import Chart, own_look
from jccopf.report.densities import density_plot
from jccopf.report.expected_errors import expected_errors
from jccopf.report.operation import Operation, Subject
from jccopf.result.carriers import farms_called
from jccopf.result.result import Result
from jccopf.result.run import Run

if TYPE_CHECKING:
    from jccopf.uncertainty.backtesting import Backtest


class Plot(NamedTuple):
    """Where a plot stands on the page, and how it is drawn. Each way gives None where there is nothing to show."""

    section: str
    title: str
    of_operation: Callable[[Operation], Chart | None] | None = None
    of_result: Callable[[Result], Chart | None] | None = None
    of_run: Callable[[Run], Chart | None] | None = None
    of_subject: Callable[[Subject], Chart | None] | None = None

    def draw(self, subject: Subject) -> Chart | None:
        """The chart, by the most specific way that suits the subject."""
        if self.of_subject:
            return self.of_subject(subject)
        if self.of_result and isinstance(subject.source, Result):
            return self.of_result(subject.source)
        if self.of_run and isinstance(subject.source, Run):
            return self.of_run(subject.source)
        return self.of_operation(subject.operation) if self.of_operation and subject.operation else None


_PLOTS = {
    "dispatch": Plot("Power", "Dispatch", power.dispatch),
    "generators": Plot("Power", "Units and their reserves", power.generators),
    "line_loading": Plot("Power", "Line loading", power.line_loading),
    "line_flows": Plot("Power", "Line flows", power.line_flows),
    "gas_supply": Plot("Gas", "Gas supply", gas.gas_supply),
    "pressures": Plot("Gas", "Pressures", gas.pressures),
    "linepack": Plot("Gas", "Line pack", gas.linepack),
    "storages": Plot("Gas", "Storages", gas.storages),
    "adequacy": Plot("Uncertainty", "Demand and capacity", of_result=power.adequacy),
    "wind": Plot("Uncertainty", "Wind", uncertainty.planned_wind, of_run=uncertainty.actual_wind),
    "errors": Plot("Uncertainty", "Forecast errors", of_result=expected_errors, of_run=uncertainty.actual_errors),
    "violations": Plot(
        "Uncertainty", "Broken limits", of_result=uncertainty.sampled_violations, of_run=uncertainty.violations
    ),
    "components": Plot("Uncertainty", "Components", of_run=uncertainty.components),
    "power_prices": Plot("Prices and costs", "Power prices", costs.power_prices),
    "gas_prices": Plot("Prices and costs", "Gas prices", costs.gas_prices),
    "costs": Plot("Prices and costs", "Costs", costs.costs),
    "power_network": Plot("Networks", "Power network", of_subject=networks.power_network),
    "gas_network": Plot("Networks", "Gas network", of_subject=networks.gas_network),
    "convergence": Plot("Solver", "Convergence", of_result=costs.convergence),
    "window_costs": Plot("Solver", "Windows", of_run=costs.window_costs),
    "timing": Plot("Solver", "Time per window", of_run=costs.timing),
}


def plots() -> dict[str, Plot]:
    """All the plots by name. A further kind of element has one under the name of its table."""
    return _PLOTS | {
        kind.table: Plot(
            "Gas" if kind.is_gas else "Power", kind.table.replace("_", " ").capitalize(), partial(power.elements, kind)
        )
        for kind in kinds.with_panels()
    }


def _titled(name: str, entry: Plot, subject: Subject) -> Plot:
    """The plot of the farms is named after what they are."""
    farms = farms_called(subject.source.case)
    return entry._replace(title=farms[0].upper() + farms[1:]) if name == "wind" else entry


def charts(subject: Subject) -> Iterator[tuple[str, Plot, Chart]]:
    """Each plot that has something to show. To be used within `own_look`."""
    for name, entry in plots().items():
        if (chart := entry.draw(subject)) is not None:
            yield name, _titled(name, entry, subject), chart


def plot(result: Result | Run | Backtest | Mixture | StrPath, name: str = "dispatch") -> Figure:
    """One plot of a report, as a matplotlib Figure. A notebook shows it, and `savefig` writes it.

    result: a result or a rolling run, or its folder. A backtest gives its calibration plot, and a mixture the
        densities of its errors.
    name: such as dispatch, line_loading, pressures, power_prices, errors or power_network. A wrong one lists them all.

    >>> import jccopf
    >>> figure = jccopf.plot(jccopf.demo_case().mixture)
    >>> [axes.get_title("left") for axes in figure.axes]
    ['wind1', 'wind2']
    """
    if isinstance(result, Mixture):
        return density_plot(result)
    if hasattr(result, "calibration"):  # To import the class would load JAX.
        return calibration_plot(cast("Backtest", result))
    require_choice("name", name, plots())
    subject = Subject(cast("Result | Run | StrPath", result))
    entry = plots()[name]
    with own_look():
        if (chart := entry.draw(subject)) is not None:
            chart.suptitle(_titled(name, entry, subject).title, x=0.01, ha="left", fontsize=11, fontweight="bold")
            return chart
        others = ", ".join(other for other, *_ in charts(subject)) or "none"
    if subject.operation is None:
        raise NotSolvedError(f"There is no dispatch, and no plot {name!r}. The plots that there are: {others}.")
    raise InputError(f"There is nothing here for the plot {name!r} to show. The plots that there are: {others}.")
